"""AQT's own provider, with its offline device. It needs an older Qiskit, so `.ci/run` gives it its own place."""

import pytest

import labshadow as ls
from support import assert_consistent, exact_values, ising_circuit

provider = pytest.importorskip("qiskit_aqt_provider")


def test_folds_and_twirls_reach_the_device_and_keep_the_state(monkeypatch):
    device, circuit, sent = provider.AQTProvider().offline.ideal(), ising_circuit(2, 1), []
    run = type(device).run

    def recording(self, circuits, **options):
        sent.extend(circuits)
        return run(self, circuits, **options)

    monkeypatch.setattr(type(device), "run", recording)
    series = ls.run(ls.Sweep.folded(circuit, (1, 3)), ls.BasisSchedule(["YZ"], 1920), device, False, seed=1)
    gates = [each.count_ops()["rxx"] for each in sent]
    assert sorted(gates) == [gates[0]] * 32 + [3 * gates[0]] * 32
    assert len({str([op.params for op in each.data]) for each in sent}) > 32
    assert_consistent(ls.expectation(series, ["Y0", "Y0 Z1"]), exact_values([circuit] * 2, ["Y0", "Y0 Z1"]))
