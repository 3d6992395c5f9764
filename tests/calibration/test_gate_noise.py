"""Gate noise, learned in the run and absorbed into the question. The truth is the ideal circuit's dense state."""

import json
import os
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Operator, Pauli, PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from scipy.linalg import block_diag, expm

import labshadow as ls
from apparatus import GateLab
from labshadow.algebra.observables import parse_observables
from labshadow.calibration import CalibrationPlan, GateModel
from labshadow.errors import BackendError, InputError, SizeLimitError, UnanswerableError
from labshadow.estimators.mitigation.absorbing import Absorber
from support import (
    FIXTURES,
    assert_consistent,
    exact_purity,
    exact_value,
    pauli_table,
    random_state,
    reduced,
    sample_paulis,
)

LEARN, LABELS = CalibrationPlan(gates=True), ["Z0 Z1", "X1", "Y1 Z2", "X0 X1 X2"]
ERRORS = {(0, 1): {"IX": 0.015, "ZY": 0.01, "XI": 0.005}, (1, 2): {"ZZ": 0.015, "IY": 0.02}}


def steps(count=3, angle=0.5):
    circuit = QuantumCircuit(3)
    for _ in range(count):
        circuit.ry(angle, range(3))
        circuit.rz(0.4, [0, 2])
        circuit.rx(0.3, 1)
        circuit.cx([0, 1], [1, 2])
    circuit.u(0.9, 0.4, -0.7, [0, 2])
    return circuit


IDEAL = DensityMatrix(steps()).data
TRUTH = [exact_value(IDEAL, label) for label in LABELS]


def device():
    model = NoiseModel()
    for pair, errors in ERRORS.items():
        model.add_quantum_error(pauli_error([*errors.items(), ("II", 1 - sum(errors.values()))]), "cx", pair)
    for qubit in range(3):
        model.add_readout_error([[0.99, 0.01], [0.02 * qubit + 0.02, 0.98 - 0.02 * qubit]], [qubit])
    return AerSimulator(noise_model=model)


def overrotation(pair):
    return [expm(-1j * (0.09 * Pauli("XZ").to_matrix() + 0.05 * pair[1] * Pauli("IX").to_matrix()))]


@pytest.fixture(scope="module")
def data():
    return ls.run(
        steps(), ls.PauliSchedule(3, 4000, 25), device(), replace(LEARN, gate_shots=100_000), seed=1
    )


def test_mitigated_estimates_are_those_of_the_ideal_circuit(data):
    ideal, plain = data.mitigated(), ls.expectation(data, LABELS, "matched")
    assert (np.abs(plain.value - TRUTH) > 8 * plain.stderr).any()
    assert_consistent(found := ls.expectation(ideal, LABELS, "matched"), TRUTH, max_stderr=0.03)
    assert found.method.startswith("mitigated") and found.codes == ("mitigated",)
    assert_consistent(ls.purity(ideal, [0, 1]), exact_purity(IDEAL, [0, 1]), max_stderr=0.03)
    assert_consistent(ls.renyi_entropy(ideal, [2]), -np.log2(exact_purity(IDEAL, [2])), max_stderr=0.04)
    assert_consistent(ls.fidelity(ideal, steps(), "matched"), 1, max_stderr=0.02)
    state = ls.density_matrix(ideal, [0, 2])
    assert np.abs(state.value - reduced(IDEAL, [0, 2])).max() < 4 * np.abs(state.stderr).max() < 0.08


def test_the_learned_total_rates_are_those_of_the_device(data):
    for layer in data.calibration.gates.layers:
        rate, stderr = layer.total_rate
        assert abs(rate - sum(ERRORS[layer.gates[0].qubits].values())) < 4 * stderr < 0.01


def one_gate(pair):
    circuit = QuantumCircuit(3)
    circuit.cx(*pair)
    return circuit


@cache
def with_barriers():
    """So that each single-qubit gate has one place among the layers' errors."""
    circuit = QuantumCircuit(3)
    for op in steps().data:
        circuit.barrier()
        circuit.append(op)
    return ls.plan(circuit, ls.PauliSchedule(3, 10), GateLab(None), LEARN).manifest.provenance.layered


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(LABELS))
def test_the_absorbed_observable_undoes_any_sparse_noise(seed, label):
    rng, rho, layers = np.random.default_rng(seed), DensityMatrix.from_label("000"), [(0, 1), (1, 2)]
    names = [
        *("I" + a + b for a, b in product("IXYZ", "XYZ")),
        *(a + b + "I" for a, b in product("IXYZ", "XYZ")),
    ]
    rates = rng.exponential(0.002, (2, len(names)))
    for op in (circuit := steps()).data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in op.qubits)
        rho = rho.evolve(Operator(op.operation), list(qubits))
        for name, rate in zip(names, rates[qubits[0]], strict=True) if len(qubits) == 2 else ():
            rho = (1 + np.exp(-2 * rate)) / 2 * rho + (1 - np.exp(-2 * rate)) / 2 * rho.evolve(
                Operator(Pauli(name))
            )
    maps = [PauliLindbladMap.from_list(list(zip(names, row, strict=True))) for row in rates]
    model = GateModel.from_pauli_lindblad_maps(list(map(one_gate, layers)), maps)
    (part,) = Absorber(with_barriers(), model).parts(parse_observables(label, 3), 1e-9)
    values = [
        rho.expectation_value(Pauli("".join("IXYZ"[k] for k in term[::-1]))).real for term in part.terms
    ]
    assert part.coefficients @ values == pytest.approx(exact_value(IDEAL, label), abs=1e-7)


def test_rounding_adds_no_bias_and_knows_its_variance():
    from labshadow.algebra.absorption import rounded

    rng = np.random.default_rng(2)
    values = rng.exponential(size=2000) ** 3 / 1000
    trials = [rounded(values, 0.01, np.inf, rng) for _ in range(400)]
    sums = [kept.sum() for _, kept, _ in trials]
    assert len(trials[0][0]) < 1000 and abs(np.mean(sums) - values.sum()) < 4 * np.std(sums) / 20
    assert np.var(sums) == pytest.approx(trials[0][2], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "runs"), [(device, 16), (lambda: GateLab(overrotation), 0)], ids=["pauli", "coherent"]
)
def test_intervals_cover_with_few_learning_shots(backend, runs):
    """LABSHADOW_RUNS=100 pytest -s makes this a long run, which also covers coherent errors."""
    if not (runs := int(os.environ.get("LABSHADOW_RUNS", runs))):
        pytest.skip("needs LABSHADOW_RUNS")
    plan, truth, scores = replace(LEARN, gate_shots=10_000), [*TRUTH[:2], exact_purity(IDEAL, [0, 1])], []
    for seed in range(runs):
        with ls.caveats.collected():
            ideal = ls.run(steps(), ls.PauliSchedule(3, 600, 100), backend(), plan, seed=seed).mitigated()
            found = [*ls.expectation(ideal, LABELS[:2], "matched"), ls.purity(ideal, [0, 1], "matched")]
        scores.append([(each.value - exact) / each.stderr for each, exact in zip(found, truth, strict=True)])
    print("within 1.96 error bars:", np.mean(np.abs(scores) < 1.96, axis=0), "mean", np.mean(scores, axis=0))
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_an_adapter_is_sent_twirls_that_remove_coherent_errors():
    lab, schedule = GateLab(overrotation), ls.AllBasesSchedule(3, 3000)
    planned = ls.plan(steps(), schedule, lab, LEARN)
    data = ls.run(steps(), schedule, lab, LEARN, seed=2)
    assert lab.shots == planned.executions
    assert_consistent(ls.expectation(data.mitigated(), LABELS), TRUTH, max_stderr=0.04)
    bare = ls.expectation(ls.run(steps(), schedule, lab, seed=2), LABELS)
    assert np.abs(bare.value - TRUTH).max() > 0.15


def test_an_adapter_that_ignores_the_learning_circuits_is_refused_before_it_measures():
    class Deaf(GateLab):
        def sample(self, request):
            assert request.reference
            return super().sample(replace(request, circuit=QuantumCircuit(3)))

    with pytest.raises(BackendError, match=r"must run request\.circuit"):
        ls.run(steps(), ls.PauliSchedule(3, 100, 10), Deaf(overrotation), LEARN, seed=1)


def test_noise_that_changes_between_jobs_warns_in_every_estimate():
    class Drifting(GateLab):
        executions_per_chunk = 1000

        def prepare(self, request, compiled=None):
            if not request.reference and self.shots > 15_000:
                self.known, self.noise = (
                    {},
                    lambda _: [0.9**0.5 * np.eye(4), 0.1**0.5 * Pauli("XY").to_matrix()],
                )

    data = ls.run(steps(1), ls.PauliSchedule(3, 100, 20), Drifting(lambda _: [np.eye(4)]), LEARN, seed=1)
    with ls.caveats.collected():
        assert "noise-misfit" in ls.purity(data.mitigated(), [0]).codes
        assert "changed between jobs" in " ".join(ls.expectation(data.mitigated(), "Z0").notes)


class Heating(GateLab):
    """Each gate is worse than the last."""

    def sample(self, request):
        bits, gates = super().sample(request), request.circuit.count_ops().get("cx", 0)
        return bits ^ (
            2 * np.random.default_rng([1, request.seed]).random(bits.shape) - 1
            > np.power([0.99, 1, 1], gates**2)
        )


class Reaching(GateLab):
    def operators(self, n, op, qubits):
        kraus = super().operators(n, op, qubits)
        return expm(-0.15j * Pauli("XIX").to_matrix()) @ kraus if len(qubits) == 2 else kraus


@pytest.mark.parametrize(
    ("lab", "misfit"), [(Heating, "misses depths"), (Reaching, "without a gate between")]
)
def test_noise_outside_the_model_is_found(lab, misfit):
    plan = replace(LEARN, gate_shots=50_000)
    data = ls.run(one_gate((0, 1)), ls.PauliSchedule(3, 10), lab(lambda _: [np.eye(4)]), plan, seed=1)
    assert misfit in " ".join(data.calibration.gates.misfits)


@pytest.mark.parametrize("backend", ["fake_fez", "fake_manila", "fake_sherbrooke", "aer", "statevector"])
def test_the_layers_that_are_stored_make_the_circuits_state(backend):
    """Also its last single-qubit gates, which twirling merges into the measurement."""
    layered = ls.plan(steps(), ls.PauliSchedule(3, 10), backend, LEARN).manifest.provenance.layered
    table = np.einsum("a,b,c->abc", *[[1.0, 0, 0, 1]] * 3)
    for singles, number in zip(layered.singles, [*layered.order, None], strict=True):
        for axis, single in enumerate(singles):
            turn = block_diag(1, np.reshape(layered.rotations[single], (3, 3)))
            table = np.moveaxis(np.tensordot(turn, table, (1, axis)), 0, axis)
        for gate in () if number is None else layered.layers[number]:
            axes = [layered.qubits.index(qubit) for qubit in gate.qubits[::-1]]
            turn = (np.eye(16)[:, gate.images] * gate.signs).reshape(4, 4, 4, 4)
            table = np.moveaxis(np.tensordot(turn, table, ([2, 3], axes)), [0, 1], axes)
    assert [table[3, 3, 0], table[0, 1, 0], table[0, 2, 3], table[1, 1, 1]] == pytest.approx(TRUTH, abs=1e-6)


def test_one_model_serves_a_sweep_on_a_routed_device(tmp_path):
    angle, angles = Parameter("angle"), [0.3, 0.8]
    circuit = steps(2, angle)
    circuit.cx(0, 2)
    sweep = ls.Sweep(circuit, {"angle": angles})
    ls.run(sweep, ls.AllBasesSchedule(3, 2000), "fake_manila", LEARN, tmp_path, seed=3)
    series = ls.load(tmp_path).mitigated()
    truth = [exact_value(DensityMatrix(circuit.assign_parameters([each])).data, "Z0 Z2") for each in angles]
    assert_consistent(ls.expectation(series, "Z0 Z2"), truth, max_stderr=0.03)
    assert np.array_equal(*(point.calibration.gates.rates for point in series))


def test_a_saved_model_is_reused_and_goes_through_qiskit(data, tmp_path):
    data.calibration.gates.save(tmp_path / "gates.json")
    model = GateModel.load(tmp_path / "gates.json")
    schedule, plan = ls.AllBasesSchedule(3, 3000), CalibrationPlan(gates=model)
    assert (
        ls.plan(steps(4), schedule, device(), plan).executions
        < ls.plan(steps(4), schedule, device(), LEARN).executions
    )
    deeper = ls.run(steps(4), schedule, device(), plan, seed=4).mitigated()
    truth = [exact_value(DensityMatrix(steps(4)).data, label) for label in LABELS]
    assert_consistent(ls.expectation(deeper, LABELS), truth, max_stderr=0.04)
    layers = [one_gate(layer.gates[0].qubits) for layer in model.layers]
    exact = GateModel.from_pauli_lindblad_maps(layers, model.to_pauli_lindblad_maps())
    own, other = (ls.expectation(data.mitigated(each), "Z0 Z1", "matched") for each in (None, exact))
    assert other.value == pytest.approx(own.value, abs=1e-3) and other.stderr != own.stderr
    with pytest.raises(InputError, match="lacks the layer"):
        ls.plan(one_gate((2, 0)), schedule, GateLab(overrotation), CalibrationPlan(gates=exact))


def test_a_run_to_a_precision_reaches_it_after_mitigation(tmp_path):
    energy = "Z0 Z1 + 0.5 X1"
    ideal = ls.run_to_precision(steps(), energy, 0.01, device(), out=tmp_path / "run", seed=5, mitigate=True)
    assert_consistent(
        found := ls.expectation(ideal, energy, "auto"), TRUTH[0] + TRUTH[1] / 2, max_stderr=0.0125
    )
    assert found.stderr > 0.007 and ls.resume(tmp_path / "run").is_mitigated
    with pytest.warns(ls.LabshadowWarning, match=r"call mitigated\(\) again"):
        ideal.save(tmp_path / "copy")


def test_the_plan_foresees_the_cost_of_mitigation(data):
    plan = CalibrationPlan(gates=data.calibration.gates)
    cost = ls.plan(steps(), ls.PauliSchedule(3, 20_000), device(), plan, observables="X1").mitigation
    ideal = ls.run(steps(), ls.PauliSchedule(3, 20_000), device(), plan, seed=6).mitigated()
    seen = ls.expectation(ideal, "X1").stderr ** 2 / ls.expectation(ideal.raw(), "X1").stderr ** 2
    assert cost.factor > 1.1 and cost.factor == pytest.approx(seen, rel=0.5)


def test_what_cannot_be_mitigated_is_refused(data):
    with pytest.raises(UnanswerableError, match="gates=True"):
        ls.Dataset.from_counts({"Z": {"0": 5}}).mitigated()
    with pytest.raises(UnanswerableError, match="Post-selection"):
        data.postselect({0: 1}).mitigated()
    for question in (lambda d: ls.trace_moment(d, [0], 3), ls.fit_mps, lambda d: ls.overlap(d, d, [0])):
        with pytest.raises(UnanswerableError, match="itigated"):
            question(data.mitigated())
    strong = replace(data.calibration.gates, rates=data.calibration.gates.rates + 0.05)
    with pytest.raises(SizeLimitError, match="too strong"):
        ls.expectation(data.mitigated(strong), "Z0 Z1")
    feedback = QuantumCircuit(3, 1).compose(steps(1))
    feedback.measure(0, 0)
    with feedback.if_test((0, 1)):
        feedback.x(1)
    crooked = QuantumCircuit(3)
    crooked.rzz(0.3, 0, 1)
    for circuit, reason in ((feedback, "measure"), (crooked, "rzz")):
        with pytest.raises(InputError, match=reason), ls.caveats.collected():
            ls.plan(circuit, ls.PauliSchedule(3, 10), GateLab(overrotation), LEARN)


def test_the_command_line_learns_reuses_and_mitigates(command, here):
    from qiskit import qasm3

    (here / "steps.qasm").write_text(qasm3.dumps(steps()))
    run = ["run", "steps.qasm", "--backend", "fake_manila", "--settings", 2000, "--seed", 1]
    command(*run, "--gates", "--out", "first")
    command(*run, "--gate-model", "first", "--out", "second")
    value = ls.expectation(ls.load("second").mitigated(), "Z0 Z1").value
    _, printed, _ = command("estimate", "second", "--mitigate", "-o", "Z0 Z1", "--json")
    assert json.loads(printed)["estimates"][0]["value"] == pytest.approx(value)
    assert "sum of squares" in command("estimate", "first", "--sum-of-squares", "-o", "Z0", "-o", "X1")[1]


@pytest.mark.parametrize("design", ["random", "fixed"])
def test_a_sum_of_squares_is_unbiased_where_squaring_is_not(design):
    rho, rng, labels = random_state(3, seed=3), np.random.default_rng(7), [*LABELS[:3], "Z0", "Y2", "X0 X2"]
    samples = [sample_paulis(pauli_table(rho), 81, 2, rng, design) for _ in range(100)]
    with ls.caveats.collected():
        found = [ls.sum_of_squares(each, labels).value for each in samples]
        naive = [np.square(ls.expectation(each, labels).value).sum() for each in samples]
    truth, error = sum(exact_value(rho, label) ** 2 for label in labels), np.std(found) / 10
    assert abs(np.mean(found) - truth) < 3.5 * error < np.mean(naive) - truth


def test_a_stored_run_with_gate_noise_opens():
    data = ls.load(FIXTURES / "gates_v5")
    assert_consistent(ls.expectation(data.mitigated(), LABELS[:2], "matched"), TRUTH[:2], max_stderr=0.12)
    assert np.allclose(GateModel.load(FIXTURES / "gate_model_v1.json").rates, data.calibration.gates.rates)
