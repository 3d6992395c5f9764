"""The kit fails on broken adapters, and passes a noisy one when told."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import labshadow as ls
from labshadow.backends import Backend, QiskitBackend
from labshadow.backends.contract import BackendContract, ContractError, check_backend, contract_shots
from mock_vendors import Cloud


class Trap(Backend):
    """Sound, unless given a flaw. It only turns single qubits."""

    def __init__(self, flaw=None, noise=0):
        self.flaw, self.noise = flaw, noise

    def sample(self, request):
        if self.flaw == "no twirl":
            request = replace(request, settings=replace(request.settings, flips=None))
        if request.reference and self.flaw == "empty reference":
            request = replace(request, circuit=request.circuit.copy_empty_like())
        if request.reference and self.flaw == "reference in Z":
            return request.settings.flips_or_zeros()[:, None].repeat(request.shots, 1)
        assert not (request.reference and self.flaw == "strict" and request.circuit.data)
        rng, shots = np.random.default_rng(1 if self.flaw == "one seed" else request.seed), []
        for rotations in request.unitaries():
            state = Statevector(self.first if self.flaw == "stale circuit" else request.circuit)
            for qubit, rotation in zip(request.qubits, rotations, strict=True):
                state = state.evolve(rotation.conj() if self.flaw == "sign of Y" else rotation, [qubit])
            read = sorted(request.qubits) if self.flaw == "sorted qubits" else request.qubits
            rng = np.random.default_rng(request.seed) if self.flaw == "one seed a job" else rng
            outcomes = rng.choice(2 ** len(read), request.shots, p=state.probabilities(read))
            outcomes = np.sort(outcomes) if self.flaw == "sorted shots" else outcomes
            shots.append(outcomes[:, None] >> np.arange(len(read)) & 1)
        bits = np.array(shots) ^ (rng.random(np.shape(shots)) < self.noise)
        return {"reversed": bits[..., ::-1], "zeros": 0 * bits, "signs": 1 - 2 * bits}.get(self.flaw, bits)

    def prepare(self, request, compiled=None):
        self.first = request.circuit


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ("reversed", "bit_order"),
        ("zeros", "Every bit is 0"),
        ("signs", "other than 0 and 1"),
        ("sign of Y", "sign_of_y"),
        ("no twirl", "check twirl"),
        ("stale circuit", "calibration"),
        ("one seed", "draws are repeated"),
        ("one seed a job", "draws are repeated"),
        ("sorted shots", "runs of equal outcomes"),
        ("sorted qubits", "check (pauli|haar|povm_axes)"),
    ],
)
def test_a_broken_adapter_fails(flaw, message, noise):
    with pytest.raises(ContractError, match=message):
        check_backend(Trap(flaw), noise=noise)


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(
    ("flaw", "names"),
    [
        ("empty reference", {"reference_circuit"}),
        ("strict", {"reference_circuit"}),
        ("reference in Z", {"reference_bases", "reference_circuit"}),
    ],
)
def test_an_adapter_that_relies_on_earlier_promises_is_only_reported(flaw, names, noise):
    report = check_backend(Trap(flaw), noise=noise, num_qubits=2)
    assert set(report.refused) == names | {"clifford", "povm_dilation"}
    assert "CalibrationPlan(effects=True) will refuse it" in str(report)
    tests = type("Tests", (BackendContract,), {"make_backend": lambda _: Trap(flaw), "noise": noise})()
    for name in names:
        getattr(tests, f"test_{name}")()
        tests.required = [name]
        with pytest.raises(ContractError, match=f"fails the check {name}"):
            getattr(tests, f"test_{name}")()


def test_noise_passes_only_when_told():
    with pytest.raises(ContractError, match="bit_order"):
        check_backend(Trap(noise=0.05))
    report = check_backend(Trap(noise=0.05), noise=0.15)
    assert set(report.refused) == {"clifford", "povm_dilation"}
    assert report.shots == contract_shots(Trap()) - 10 * 400
    with pytest.raises(ls.InputError, match="between 0 and"):
        check_backend(Trap("zeros"), noise=0.9)


@pytest.mark.parametrize("num_qubits", [2, 3])
def test_small_devices(num_qubits):
    assert len(check_backend(Trap(), num_qubits=num_qubits).passed) == 11


def test_the_mixin_wants_refusals_declared():
    class Tests(BackendContract):
        unsupported = ("haar", "povm_dilation")
        make_backend = Trap

    Tests().test_povm_dilation()
    for test in (Tests().test_clifford, Tests().test_haar):
        with pytest.raises(ContractError, match="unsupported"):
            test()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"searchable": True, "find": lambda self, tag: []}, "find must"),
        ({"cancel": lambda self, job_id: self._job(job_id).cancel()}, "cancel must"),
        ({"submit": lambda self, requests, tag: 7}, "as text"),
    ],
)
def test_a_broken_queue_fails(members, message):
    with pytest.raises(ContractError, match=message):
        check_backend(type("Broken", (QiskitBackend,), members)(Cloud()), checks=["queue"])


def test_jobs_that_a_new_adapter_cannot_reach_fail():
    with pytest.raises(ContractError, match="is lost"):
        check_backend(Cloud, checks=["queue"])
