"""Lists of circuits and sweeps, as one run."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import stim
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.quantum_info import Operator

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import Backend, StatevectorBackend
from labshadow.circuits.folding import folded
from mock_vendors import Cloud, Killed, Service
from support import (
    FIXTURES,
    READOUT,
    assert_consistent,
    exact_values,
    lopsided_circuit,
    lopsided_clifford,
    lopsided_sweep,
)

LABELS = ["Z0", "Y1", "X0 Z2"]
SWEEP = lopsided_sweep([0, 0.8, 2.1])


@pytest.mark.parametrize(
    ("backend", "schedule"),
    [
        ("statevector", ls.PauliSchedule(3, 3000, twirl=True)),
        ("statevector", ls.HaarSchedule(3, 2000)),
        ("statevector", ls.CliffordSchedule(3, 2000)),
        ("statevector", ls.ShallowSchedule(3, 2000)),
        ("aer", ls.AllBasesSchedule(3, 100)),
    ],
)
def test_each_point_measures_its_own_circuit(backend, schedule):
    series = ls.run(SWEEP, schedule, backend, seed=1)
    assert len(series) == 3 and series.coordinates["h"].tolist() == [0, 0.8, 2.1]
    assert_consistent(ls.expectation(series, LABELS), exact_values(SWEEP, LABELS))


def test_a_list_may_mix_kinds_of_circuit(here):
    circuits = [stim.Circuit("X 0 \n H 1 \n S 1 \n I 2"), lopsided_circuit(), lopsided_clifford()]
    found = ls.expectation(ls.run(circuits, ls.PauliSchedule(3, 3000), out="run", seed=1), LABELS)
    assert_consistent(found, [[-1, 1, 0], *exact_values(circuits[1:], LABELS)])
    assert np.array_equal(ls.expectation("run", LABELS).value, found.value)


def test_noisy_stim_circuits_keep_their_noise(here):
    circuits = [stim.Circuit(f"X_ERROR({rate}) 0") for rate in (0.1, 0.4)]
    path = ls.submit(circuits, ls.BasisSchedule(["Z"], 5000), calibrate=False, out="run", seed=1)
    assert_consistent(ls.expectation(ls.resume(path), "Z0"), [0.8, 0.2])


def test_settings_are_shared_or_independent_by_choice():
    schedule = ls.PauliSchedule(3, 50, seed=4)
    shared, apart = (ls.run(lopsided_sweep([0, 0], shared_settings=each), schedule) for each in (True, False))
    assert np.array_equal(shared[0].settings.bases, shared[1].settings.bases)
    assert not np.array_equal(shared[0].bits, shared[1].bits)
    assert not np.array_equal(apart[0].settings.bases, apart[1].settings.bases)


def test_values_bind_by_name_from_a_frame_or_a_vector():
    circuit, angles = QuantumCircuit(2), ParameterVector("a", 11)
    circuit.ry(angles[10], 0)
    circuit.ry(sum(angles[:10]), 1)
    table = pd.DataFrame({f"a[{k}]": [0.01 * k, 0.1 * (k == 10)] for k in reversed(range(11))})
    expected = np.cos([[0.1, 0.45], [0.1, 0]])
    assert exact_values(ls.Sweep(circuit, table), ["Z0", "Z1"]) == pytest.approx(expected)


def parametrised():
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("h"), 0)
    circuit.rzz(Parameter("g"), 0, 1)
    return circuit


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [], "empty"),
        (lambda: [QuantumCircuit(2), QuantumCircuit(3)], "same number of qubits"),
        (lambda: [QuantumCircuit(2), parametrised()], "At point = 1.*unbound"),
        (lambda: ls.Sweep(parametrised(), {"h": [1]}), "no values for 'g'"),
        (lambda: ls.Sweep(parametrised(), {"h": [1], "g": [1], "j": [1]}), "no parameter 'j'"),
        (lambda: ls.Sweep(parametrised(), {"h": [], "g": []}), "no values"),
        (lambda: ls.Sweep(parametrised(), {"h": [1, 2], "g": [1]}), "one value per point"),
        (lambda: ls.Sweep(parametrised(), {"h": [np.nan], "g": [1]}), "finite"),
        (lambda: ls.Sweep(parametrised(), {"h": ["a"], "g": [1]}), "must be numbers"),
        (lambda: ls.Sweep(parametrised(), [[1, 2, 3]]), "by name"),
        (lambda: ls.Sweep([QuantumCircuit(2)], {"value": [1]}), "cannot name"),
        (lambda: ls.Sweep.folded(QuantumCircuit(2), (1, 0.5)), "at least 1"),
        (lambda: ls.Sweep.folded(QuantumCircuit(2), (3, 3)), "different"),
        (lambda: ls.Sweep.folded(QuantumCircuit(2), (1, 1.0)), "different"),
        (lambda: ls.Sweep.folded(ls.Sweep.folded(QuantumCircuit(2))), "once"),
        (lambda: ls.Sweep.folded(stim.Circuit("CX 0 1 \n DEPOLARIZE2(0.1) 0 1")), "noisy backend"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(here, make, message):
    with pytest.raises(ls.InputError, match=message):
        ls.run(make(), ls.PauliSchedule(2, 10), out="run")
    assert not list(here.iterdir())


def test_folding_keeps_the_unitary():
    circuit = lopsided_circuit()
    circuit.iswap(2, 0)
    circuit.ccx(0, 1, 2)
    longer = folded(circuit, 5)
    assert Operator(longer).equiv(Operator(circuit))
    assert longer.num_nonlocal_gates() == 5 * circuit.num_nonlocal_gates()


def test_a_vendor_gets_every_point_in_each_job_and_buys_none_twice(here):
    service = Service(faults={("result", 1): Killed()})
    with pytest.raises(Killed):
        ls.run(SWEEP, ls.AllBasesSchedule(3, 60), Cloud(service, noisy=True, circuits=30), out="run", seed=1)
    series = ls.resume("run", Cloud(service, noisy=True, circuits=30))
    assert len(service.bought()) == len(set(service.bought())) == 4  # three of shots, and one calibration
    assert_consistent(ls.expectation(series, LABELS), exact_values(SWEEP, LABELS))


def test_a_vendor_twirls_folded_gates(here):
    sweep, seen = ls.Sweep.folded(lopsided_circuit(2), (1, 3)), []

    class Watched(Cloud):
        def run(self, circuits, **options):
            seen.extend(circuits)
            return super().run(circuits, **options)

    series = ls.run(sweep, ls.BasisSchedule(["ZX"] * 6, 300), Watched(), False, "run", seed=1)
    assert_consistent(ls.expectation(series, "X1 Z0"), exact_values(sweep, ["X1 Z0"])[:, 0])
    assert seen[-1].count_ops()["cz"] == 3 * seen[0].count_ops()["cz"]
    assert len({str(each.data) for each in seen[6:]}) > 3


def test_an_adapter_that_prepares_one_circuit_is_turned_to_each_point():
    class Apparatus(Backend):
        name = "apparatus"

        def prepare(self, request, compiled=None):
            self.flipped = len(request.circuit.data)

        def sample(self, request):
            return np.full((len(request.settings), request.shots, 1), self.flipped)

    flipped = QuantumCircuit(1)
    flipped.x(0)
    series = ls.run([flipped, QuantumCircuit(1), flipped], ls.BasisSchedule(["Z"], 5), Apparatus(), False)
    assert [point.shot_bits.mean() for point in series] == [1, 0, 1]


@may_warn("Only 1 of 2")
def test_a_run_that_stopped_has_some_of_every_point(here, monkeypatch):
    monkeypatch.setattr(StatevectorBackend, "executions_per_chunk", 1500)
    whole = ls.run(SWEEP, ls.PauliSchedule(3, 1000), "statevector", out="run", seed=1, readout=READOUT)
    manifest = json.loads((here / "run/manifest.json").read_text())
    manifest["chunks"][1] |= {"sha256": None, "calibration": None}
    (here / "run/manifest.json").write_text(json.dumps(manifest))
    (here / "run/shots-00001.npz").unlink()
    assert [point.num_shots for point in ls.load("run")] == [500] * 3
    assert all(np.array_equal(a.bits, b.bits) for a, b in zip(ls.resume("run"), whole, strict=True))


@may_warn("Only 1 of 2")
def test_stored_series_open_and_resume(here):
    shutil.copytree(FIXTURES / "series", "stored")
    truth = exact_values(lopsided_sweep([0, 1.5]), LABELS)
    assert [point.num_shots for point in ls.load("stored/run_v2")] == [540, 540]
    finished = ls.resume("stored/run_v2")
    assert [point.num_shots for point in finished] == [1080, 1080]
    for series in (finished, *(ls.load(f"stored/{name}") for name in ("saved_v1", "v1.npz", "v1.csv"))):
        assert series.coordinates["h"].tolist() == [0, 1.5] and series[1].calibrations
        assert_consistent(ls.expectation(series, LABELS), truth, max_stderr=0.25)


def test_a_plan_gives_a_list_only_for_a_series():
    lone, listed = (
        ls.plan(each, ls.PauliSchedule(3, 5), "aer") for each in (lopsided_circuit(), [lopsided_circuit()])
    )
    assert isinstance(lone.circuit, QuantumCircuit) and isinstance(lone.compiled, QuantumCircuit)
    assert listed.circuit == [lone.circuit] and len(listed.compiled) == 1
    assert (lone.manifest.format_version, lone.manifest.execution.points) == (1, [])
