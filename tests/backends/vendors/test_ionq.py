"""IonQ's own provider, against a service on the loopback address that simulates native gates."""

import json
import os
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from scipy.linalg import expm

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import QiskitBackend, Request
from labshadow.errors import BackendError
from support import PAULI, exact_values, ising_circuit

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")
ZZ = ls.BasisSchedule(["ZZ"], 100)


def native_probabilities(circuit, qubits):
    """IonQ's definitions of its gates, whose angles are in turns."""

    def axis(phase):
        return np.cos(2 * np.pi * phase) * PAULI["X"] + np.sin(2 * np.pi * phase) * PAULI["Y"]

    state = Statevector.from_int(0, 2**qubits)
    for gate in circuit:
        if gate["gate"] == "zz":
            matrix = expm(-1j * np.pi * gate["angle"] * np.kron(PAULI["Z"], PAULI["Z"]))
        else:
            matrix = expm(-1j * np.pi / {"gpi": 2, "gpi2": 4}[gate["gate"]] * axis(gate["phase"]))
        state = state.evolve(matrix, gate.get("targets") or [gate["target"]])
    return {str(outcome): chance for outcome, chance in enumerate(state.probabilities()) if chance > 1e-12}


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, content, status=200):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        server, job = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = server.statuses.pop(0) if server.statuses else 200
        if status != 429:
            server.jobs.append(job | {"status": server.fate})
        self.answer({"id": f"j{len(server.jobs) - 1}"} if status == 200 else {"message": "gateway"}, status)

    def do_GET(self):
        kind, name, *rest = self.path.partition("?")[0].strip("/").split("/")[1:]
        if kind == "backends":
            return self.answer({"qubits": 36})
        job = self.server.jobs[int(name[1:])]
        qubits, circuits = job["input"]["qubits"], circuits_of(job)
        if rest:
            results = [self.server.result or native_probabilities(each, qubits) for each in circuits]
            return self.answer({f"c{place}": each for place, each in enumerate(results)})
        return self.answer(
            {"id": name, "status": job["status"], "metadata": job["metadata"], "execution_duration_ms": 1}
            | {"failure": {"code": "SystemCancel", "error": "ion lost"}}
            | {"stats": {"qubits": qubits, "circuits": len(circuits)}}
            | {"results": {"probabilities": {"url": f"/v0.4/jobs/{name}/results/probabilities"}}}
        )


def circuits_of(job):
    return [each["circuit"] for each in job["input"].get("circuits") or [job["input"]]]


@pytest.fixture
def ionq(monkeypatch, here):
    from qiskit_ionq import IonQProvider

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/v0.4"
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("IONQ_API_URL", url)
    monkeypatch.setenv("HOME", str(here))
    server.jobs, server.statuses, server.fate, server.result = [], [], "completed", {"0": 1.0}
    server.device = lambda gates="qis": IonQProvider("made-up-key", url).get_backend(
        "qpu.forte-1", gateset=gates
    )
    yield server
    server.shutdown()
    server.server_close()


def test_folds_are_refused_where_they_would_be_optimised_away(ionq):
    with pytest.raises(ls.InputError, match='gateset="native"'):
        ls.submit(ls.Sweep.folded(ising_circuit(2, 1)), ZZ, ionq.device(), out="run")
    assert not ionq.jobs


def test_native_folds_and_twirls_reach_the_device_and_keep_the_state(ionq):
    circuit, ionq.result = ising_circuit(2, 1), None
    schedule = ls.BasisSchedule(["YZ"], 9600)
    series = ls.run(ls.Sweep.folded(circuit, (1, 3)), schedule, ionq.device("native"), False, "run", 1)
    sent = [each for job in ionq.jobs for each in circuits_of(job)]
    counts = [sum(gate["gate"] == "zz" for gate in each) for each in sent]
    assert counts == [counts[0]] * 32 + [3 * counts[0]] * 32 and counts[0]
    assert len(set(map(json.dumps, sent[32:]))) > 28
    truth = exact_values([circuit] * 2, ["Y0", "Y0 Z1"])
    assert ls.expectation(series, ["Y0", "Y0 Z1"]).value == pytest.approx(truth, abs=0.01)


def test_a_reference_state_is_one_native_pulse_or_refused(ionq):
    circuit, ionq.result = QuantumCircuit(2), None
    circuit.rx(-np.pi, 0)
    circuit.ry(np.pi / 2, 1)
    request = Request(circuit, (0, 1), ls.BasisSchedule(["ZX"]).draw(), 5, 1, reference=True)
    with pytest.raises(ls.InputError, match="may be merged"):
        QiskitBackend(ionq.device()).check([request])
    adapter = QiskitBackend(ionq.device("native"))
    adapter.prepare(replace(request, reference=False))
    assert adapter.sample(request).tolist() == [[[1, 0]] * 5]
    (sent,) = circuits_of(ionq.jobs[0])
    assert {(gate["gate"], gate["phase"]) for gate in sent[:2]} == {("gpi", 0.5), ("gpi2", 0.25)}


def test_the_run_and_its_calibration_have_the_same_options(ionq):
    options = {"job_settings": {"compilation": {"opt": 0}}}
    ls.submit(ising_circuit(2, 1), ZZ, ionq.device(), out="run", run_options=options)
    expected = {"compilation": {"opt": 0}, "error_mitigation": {"debiasing": False}}
    assert [job["settings"] for job in ionq.jobs] == [expected] * 2
    assert len({job["shots"] >= 500 for job in ionq.jobs}) == 2


@may_warn("Chunk 0 is sent again")
@pytest.mark.parametrize("cancel", [False, True])
def test_a_failed_job_can_be_cancelled_or_sent_again(ionq, cancel):
    ionq.fate = "failed"
    ls.submit(ising_circuit(2, 1), ZZ, ionq.device(), False, "run")
    with pytest.raises(BackendError, match="ion lost"):
        ls.resume("run", ionq.device())
    if cancel:
        ls.cancel("run", ionq.device())
    ionq.fate = "completed"
    assert ls.resume("run", ionq.device(), resubmit=True).num_shots == 100
    assert [job["status"] for job in ionq.jobs].count("completed") == 1


def test_a_request_that_may_have_been_accepted_is_not_repeated(ionq):
    ionq.statuses = [504, 504]
    with pytest.raises(BackendError, match="--adopt"):
        ls.submit(ising_circuit(2, 1), ZZ, ionq.device(), False, "run")
    assert ls.resume("run", ionq.device(), adopt={0: "j0"}).num_shots == 100 and len(ionq.jobs) == 1


def test_a_request_that_was_turned_away_is_repeated(ionq):
    ionq.statuses = [429]
    assert (
        ls.run(ising_circuit(2, 1), ZZ, ionq.device(), False, "run").num_shots == 100 and len(ionq.jobs) == 1
    )


def test_counts_that_were_rounded_are_used(ionq):
    ionq.result = dict.fromkeys("012", 1 / 3)
    data = ls.run(ising_circuit(2, 1), ls.BasisSchedule(["ZZ"], 1000), ionq.device(), False, "run")
    assert data.num_shots == 999 and ls.expectation(data, "Z0").value == pytest.approx(1 / 3)


def test_jobs_keep_to_limits_that_users_can_change(ionq):
    arguments = QuantumCircuit(2), ls.PauliSchedule(2, 20_000), ionq.device(), False
    assert ls.plan(*arguments).jobs == 4 and ls.plan(*arguments, circuits_per_job=10_000).jobs == 2
    ls.submit(
        ising_circuit(4, 2), ls.PauliSchedule(4, 40, 10), ionq.device(), False, "run", gates_per_job=500
    )
    gates = [sum(map(len, circuits_of(job))) for job in ionq.jobs]
    assert len(gates) > 1 and max(gates) <= 500
