"""Right bits from any backend's counts, or an error."""

from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import QiskitBackend, Terms
from labshadow.backends.contract import check_backend
from labshadow.errors import BackendError
from mock_vendors import KEY, Cloud, Device, Service


def flipped():
    circuit = QuantumCircuit(3)
    circuit.x(0)
    return circuit


def test_a_remote_backend_with_binary_memory_keeps_the_contract():
    service = Service()
    report = check_backend(lambda: Cloud(service, memory=True, circuits=4), shots=100)
    assert "queue" in report.passed and not report.refused and "retrieve" in service.steps
    assert report.shots == sum(each["shots"] for job in service.jobs.values() for each in job["results"])


@may_warn("The circuit's .* mid-circuit")
@pytest.mark.parametrize("keys", ["hex", "int", "binary", "spaced"])
@pytest.mark.parametrize("written", [False, True])
def test_every_form_of_key_beside_the_circuits_own_registers(keys, written):
    circuit = flipped()
    circuit.add_register(ClassicalRegister(1, "a"), ClassicalRegister(2, "b"))
    if written:
        circuit.measure([0, 1], [2, 0])
        circuit.x([0, 1])
    data = ls.run(circuit, ls.BasisSchedule(["ZZZ"], 3), Device(keys=keys), False, remote=False)
    assert data.bits.tolist() == [[[0, 1, 0] if written else [1, 0, 0]] * 3]


@may_warn("No output directory")
def test_results_are_put_back_in_the_order_sent():
    device = Cloud()
    device.tamper = lambda results: results[::-1]
    bits = ls.run(flipped(), ls.BasisSchedule(["ZZZ", "XXX"], 40), device, False).bits
    assert (bits[0] == [1, 0, 0]).all() and bits[1].any(axis=0).all()


def with_counts(counts):
    return lambda results: [results[0], {**results[1], "data": {} if counts is None else {"counts": counts}}]


@may_warn("No output directory")
@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (lambda results: [], "0 of the 2 circuits"),
        (lambda results: results[:1], "1 of the 2 circuits"),
        (lambda results: [results[0]] * 2, "other circuits"),
        (lambda results: [{**each, "success": False} for each in results], "no counts"),
        (with_counts({"001": 5}), "5 shots, not the 4"),
        (with_counts({"001": 2.5, "000": 1.5}), "whole numbers"),
        (with_counts({"01": 4}), "not one of the 3"),
        (with_counts({"0x8": 4}), "not one of the 3"),
    ],
)
def test_a_bad_result_is_an_error(tamper, message, remote):
    device = Cloud()
    device.tamper = tamper
    with pytest.raises(BackendError, match=message):
        ls.run(flipped(), ls.PauliSchedule(3, 2, 4), device, False, remote=remote, optimization_level=0)
    assert len(device.service.jobs) == 1


def test_a_simulator_that_seeds_every_circuit_alike_repeats_no_draws():
    class Seeded(BasicSimulator):
        def run(self, circuits, **options):
            job = super().run(circuits, **options)
            first = job.result().results[0].data
            for each in job.result().results:
                each.data = first
            return job

    assert check_backend(Seeded(), checks=["fresh_draws"]).passed


def test_a_seed_in_a_remote_backends_options_is_not_used_for_every_job():
    class Seeded(Cloud):
        def draws(self, options):
            seed = options.get("seed_simulator", self.options.seed_simulator)
            return super().draws(options) if seed is None else np.random.default_rng(seed)

    device = Seeded()
    device.options.update_options(seed_simulator=7)
    assert check_backend(device, checks=["fresh_draws"]).passed


def test_a_local_backend_splits_its_own_jobs(here):
    device = Device(circuits=4)
    ls.run(flipped(), ls.PauliSchedule(3, 7, 10), device, False, remote=False, shots_per_job=30)
    assert [len(job["results"]) for job in device.service.jobs.values()] == [3, 3, 1]
    assert not list(here.iterdir())


@may_warn("The provider of")
def test_what_is_remote():
    class Hosted(GenericBackendV2):
        def retrieve_job(self, job_id): ...

    class HostedAer(AerSimulator):
        def retrieve_job(self, job_id): ...

    backends = [BasicSimulator(), GenericBackendV2(2), Hosted(2), HostedAer(), Device(), Cloud()]
    plans = [ls.plan(QuantumCircuit(1), ls.PauliSchedule(1, 1), backend, False) for backend in backends]
    assert [plan.backend.queued for plan in plans] == [False, False, True, True, True, True]


def test_declared_limits_and_prices():
    validated, aqt, ionq, configured, braket = Device(circuits=7), Device(), Device(), Device(), Cloud()
    validated.options.set_validator("shots", (10, 500))
    aqt.MAX_SHOTS, ionq._max_shots = 2000, 10_000
    configured.configuration = lambda: SimpleNamespace(max_shots=300, max_experiments=20)
    service = SimpleNamespace(shotsRange=(100, 5000), deviceCost=SimpleNamespace(price=0.08, unit="shot"))
    braket._device = SimpleNamespace(properties=SimpleNamespace(service=service, action={}))
    assert [QiskitBackend(each).terms for each in (validated, aqt, ionq, configured)] == [
        Terms(min_shots=10, max_shots=500, circuits_per_job=7),
        Terms(max_shots=2000),
        Terms(max_shots=10_000),
        Terms(max_shots=300, circuits_per_job=20),
    ]
    assert QiskitBackend(braket).terms.price(10_000, 100) == 83_000
    braket._device.properties.action["set"] = SimpleNamespace(
        maximumExecutables=100, maximumTotalShots=200_000
    )
    assert QiskitBackend(braket).terms.price(50, 5000) == 20_000.6


@pytest.mark.parametrize("step", ["before run", "status", "result"])
def test_credentials_reach_neither_the_error_nor_the_disk(step, here, monkeypatch):
    monkeypatch.setenv("ACME_API_KEY", "hidden-one")
    fault = RuntimeError(
        f"denied {KEY} hidden-one Bearer hidden2 'token': 'hidden3' x://me:hidden4@y?key=hidden5"
    )
    device = Cloud(Service(faults={(step, count): fault for count in range(9)}))
    with pytest.raises(BackendError, match="denied") as raised:
        ls.run(flipped(), ls.PauliSchedule(3, 2), device, False, "run")
    text = str(raised.value) + (here / "run" / "manifest.json").read_text()
    assert KEY not in text and "hidden" not in text and raised.value.__cause__ is None


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("tamper", "shots"),
    [
        (lambda results: [results[0], {**results[1], "success": False}], [4]),
        (with_counts(None), [4]),
        (with_counts({}), [4]),
        (with_counts({"001": 3}), [3, 4]),
    ],
)
def test_the_shots_that_came_back_are_used(tamper, shots, remote):
    device, schedule = Cloud(), ls.PauliSchedule(3, 2, 4)
    device.tamper = tamper
    with pytest.warns(ls.LabshadowWarning, match=f"Only {sum(shots)} of the 8 shots"):
        ls.run(flipped(), schedule, device, False, "run", remote=remote, optimization_level=0)
    assert sorted(ls.resume("run", device).shots_per_setting) == shots and len(device.service.jobs) == 1
