"""A local cluster on the loopback address."""

import os
import signal
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from qiskit.circuit import Parameter

import labshadow as ls
from labshadow.backends import StatevectorBackend
from labshadow.data.store.directory import RunDirectory
from support import READOUT, lopsided_circuit

ASKED = ["Z0", "Y0 X1", "X2 - 0.5 Z0 Z1"]
OPTIONS = {"backend": "statevector", "seed": 1, "readout": READOUT}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def killer(marker):
    class DieOnce(WorkerPlugin):
        """Kills the first worker that starts a third task."""

        name, started = "die-once", 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started == 3 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    return DieOnce()


@pytest.mark.slow
def test_runs_and_estimates_are_the_same_with_a_worker_killed_midway(client, command, here, monkeypatch):
    monkeypatch.setattr(StatevectorBackend, "executions_per_chunk", 200)
    schedule = ls.PauliSchedule(3, 1200, 2)
    alone = ls.run(lopsided_circuit(), schedule, **OPTIONS)
    client.register_plugin(killer(here / "killed-running"))
    spread = ls.run(lopsided_circuit(), schedule, out="run", client=client, **OPTIONS)
    assert np.array_equal(spread.bits, alone.bits)
    client.register_plugin(killer(here / "killed-estimating"))
    for method in ("shadow", "matched"):
        expected = ls.expectation(alone, ASKED, method)
        for source in ("run", alone):
            found = ls.expectation(source, ASKED, method, client=client)
            assert np.allclose([found.value, found.stderr], [expected.value, expected.stderr], rtol=1e-9)
    assert (here / "killed-running").exists() and (here / "killed-estimating").exists()
    arguments = ["estimate", "run", "-o", "Y0 X1", "--json"]
    assert command(*arguments, "--scheduler", client.scheduler.address)[1] == command(*arguments)[1]


def assert_same(found, expected):
    assert (found.names, found.notes, found.method) == (expected.names, expected.notes, expected.method)
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-9)
    np.testing.assert_allclose(found.interval(), expected.interval(), rtol=1e-9)
    np.testing.assert_allclose(ls.covariance(found), ls.covariance(expected), rtol=1e-7, atol=1e-15)


@pytest.mark.slow
def test_points_subsystems_and_polynomials_are_the_same_on_workers(client, command, here, monkeypatch):
    monkeypatch.setattr(StatevectorBackend, "executions_per_chunk", 4000)
    circuit = lopsided_circuit()
    circuit.rxx(Parameter("t"), 0, 2)
    sweep, subsystems = ls.Sweep(circuit, {"t": np.linspace(0, 1, 13)}), [[0], [2, 1], [0, 1]]
    series = ls.run(sweep, ls.PauliSchedule(3, 1500), out="series", **OPTIONS)
    series.save("saved")
    series[3].save("one")
    questions = [
        partial(ls.expectation, observables=ASKED, method="auto"),
        partial(ls.renyi_entropy, qubits=subsystems),
        partial(ls.fisher_information, generator="Z0 + Z1"),
        partial(ls.polynomial, function=lambda a, b: np.trace(a @ b.T).real, qubits=[0, 2]),
    ]
    cases = [("series", each) for each in questions] + [("one", each) for each in questions[1:]]
    cases += [("saved", questions[1]), (series, partial(ls.fidelity, target=sweep))]
    expected = [question(source) for source, question in cases]
    client.register_plugin(killer(here / "killed"))
    with monkeypatch.context() as patch:
        patch.delattr(RunDirectory, "read_shots")  # only workers may read
        found = [question(source, client=client) for source, question in cases]
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)
    assert (here / "killed").exists() and np.abs((found[1] - expected[1]).stderr).max() < 1e-9
    for run in ("series", "one"):
        arguments = ["estimate", run, "--purity", "0", "--purity", "1,2", "--asymmetry", "0,1"]
        assert command(*arguments, "--scheduler", client.scheduler.address)[1] == command(*arguments)[1]


def test_what_cannot_be_spread_is_refused(client):
    from qiskit_aer import AerSimulator

    with pytest.raises(ls.InputError, match="Leave out the client"):
        ls.run(lopsided_circuit(), ls.PauliSchedule(3, 5), AerSimulator(), client=client)
    with pytest.raises(ls.InputError, match="Leave out the client"):
        ls.expectation(ls.Dataset.from_counts({"Z": {"0": 20}}), "Z0", "median_of_means", client=client)
