"""Zero-noise extrapolation and distillation, against dense density matrices."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CSXGate, RZZGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import AerBackend
from support import (
    READOUT,
    REFERENCE_DATA,
    assert_consistent,
    coverage,
    exact_values,
    ising_circuit,
    lopsided_sweep,
    needs_reference_data,
    pauli_matrix,
    pauli_table,
    random_state,
    sample_paulis,
)

FACTORS = np.array([1, 3, 5])


def mean_zz(n):
    return SparsePauliOp.from_sparse_list([("ZZ", [q, q + 1], 1 / (n - 1)) for q in range(n - 1)], n)


def noisy_cx(error):
    noise = NoiseModel(["cx", "rz", "sx", "x"])
    noise.add_all_qubit_quantum_error(error, "cx")
    return AerBackend(AerSimulator(noise_model=noise), optimization_level=1)


@may_warn("The model misses")
def test_the_six_qubit_ising_case():
    circuit = transpile(ising_circuit(6, 5), basis_gates=["cx", "rz", "rx"], optimization_level=0)
    assert Statevector(circuit).expectation_value(mean_zz(6)) == pytest.approx(0.4109, abs=5e-5)
    backend = noisy_cx(depolarizing_error(0.008, 2))
    series = ls.run(ls.Sweep.folded(circuit), ls.BasisSchedule(["Z" * 6], 200_000), backend, False, seed=1)
    found = ls.expectation(series, mean_zz(6))
    assert_consistent(found, [0.3437, 0.2413, 0.1703], max_stderr=0.0015)
    assert_consistent(ls.extrapolate(found), 0.4094, max_stderr=0.003)
    assert_consistent(ls.extrapolate(found, "linear"), 0.3818, max_stderr=0.002)
    data = ls.run(circuit, ls.AllBasesSchedule(6, 200), backend, False, seed=1)
    assert_consistent(ls.distilled(data, mean_zz(6)), 0.4132, max_stderr=0.015)


def test_twirling_makes_a_coherent_error_grow_smoothly():
    circuit = ising_circuit(2, 1, np.pi / 2, 0)
    circuit.cx(0, 1)
    circuit.rx(np.pi / 2, 1)
    error = np.diag(np.exp(-0.2j * np.array([1, -1, 1, -1])))
    circuit = transpile(circuit, basis_gates=["cx", "rz", "sx"], optimization_level=1)
    series = ls.run(
        ls.Sweep.folded(circuit),
        ls.AllBasesSchedule(2, 20_000),
        noisy_cx(coherent_unitary_error(error)),
        False,
        seed=1,
    )
    labels = ["X0 Z1", "Y0 X1", "Y0 Z1", "X0 X1", "Y0", "X0 Y1", "Y0 Y1"]
    ideal = exact_values([circuit], labels)
    assert np.abs(ideal).max() > 0.99
    assert_consistent(ls.expectation(series, labels), ideal * np.cos(0.4) ** FACTORS[:, None])


@pytest.mark.parametrize(
    ("gate", "noisy", "is_even"),
    [
        (RZZGate(0.3), ["rzz"], True),
        (RZZGate(0.3, label="own"), ["own"], True),
        (CSXGate(), ["csx"], False),
        (CSXGate(), ["csx", "cx"], False),
    ],
)
def test_folding_scales_a_models_noise_or_is_refused(gate, noisy, is_even):
    noise, circuit = NoiseModel([gate.name, "cx", "u"]), QuantumCircuit(2)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), noisy)
    circuit.append(gate, [0, 1])
    backend = AerBackend(AerSimulator(noise_model=noise), optimization_level=0)
    arguments = ls.Sweep.folded(circuit), ls.BasisSchedule(["ZZ"], 20_000), backend, False
    if is_even:
        assert_consistent(ls.expectation(ls.run(*arguments, seed=1), "Z0"), 0.9**FACTORS)
    else:
        with pytest.raises(ls.InputError, match="scale it wrongly"):
            ls.run(*arguments)


def test_linear_and_richardson_have_the_published_weights():
    values, errors = np.array([0.7, 0.5, 0.4]), np.full(3, 0.02)
    for model, weights in (("linear", [13 / 12, 1 / 3, -5 / 12]), ("richardson", [15 / 8, -5 / 4, 3 / 8])):
        result = ls.extrapolate(ls.Estimate(values[::-1], errors[::-1]), model, factors=(5, 3, 1))
        assert (result.value, result.stderr) == pytest.approx(
            (values @ weights, np.linalg.norm(errors * weights))
        )
    assert result.spread == pytest.approx(np.ptp(list(result.models.values())))
    assert "mitigated" in repr(result) and "mitigated" in repr(2 * result + 1) and "bias" in result.notes[0]


@may_warn("The model misses")
def test_an_exponential_covers_where_it_is_the_truth():
    rng, errors = np.random.default_rng(1), np.array([0.01, 0.02, 0.01])
    measured = [rng.normal(-0.8 * np.exp(-0.2 * FACTORS), errors) for _ in range(400)]
    results = [ls.extrapolate(ls.Estimate(each, errors), factors=FACTORS) for each in measured]
    assert 0.92 <= coverage(results, -0.8) <= 0.98


@pytest.mark.parametrize("values", [[0.02, 0.01, 0.012], [0.3, 0.1, -0.1], [0.9, 0.004, 0.002]])
def test_an_unsound_exponential_falls_back_on_a_line(values):
    with pytest.warns(ls.LabshadowWarning) as caught:
        result = ls.extrapolate(ls.Estimate(np.array(values), np.full(3, 0.01)), factors=FACTORS)
    assert "unsound" in str(caught[0].message) and result.method == "mitigated, linear"
    assert result.value == pytest.approx(np.polyfit(FACTORS, values, 1)[1])


def test_a_model_that_misses_the_points_is_named():
    with pytest.warns(ls.LabshadowWarning, match="misses the points"):
        ls.extrapolate(ls.Estimate(np.array([0.8, 0.4, 0.38]), np.full(3, 0.005)), factors=FACTORS)


@may_warn("An exponential is unsound", "The model misses the points of purity")
def test_each_point_of_a_sweep_and_any_estimate_is_extrapolated():
    sweep, labels = lopsided_sweep([0.2, 1.4]), ["Z0", "Y1", "Z2"]
    backend = noisy_cx(depolarizing_error(0.02, 2))
    series = ls.run(ls.Sweep.folded(sweep), ls.AllBasesSchedule(3, 4000), backend, False, seed=1)
    result = ls.extrapolate(ls.expectation(series, labels))
    assert list(result.coordinates) == ["h"] and result.value.shape == (2, 3) and len(result.to_frame()) == 6
    assert result.value == pytest.approx(exact_values(sweep, labels), abs=0.03)
    assert result["Y1"][1].measured == pytest.approx(ls.expectation(series[3:], "Y1").value)
    purity = ls.purity(series)
    assert (np.abs(1 - ls.extrapolate(purity).value) < (1 - purity.value[::3]) / 3).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ls.Estimate(0.5, 0.1),), "folded series"),
        ((ls.Estimate(np.ones(3), np.ones(3)),), "factors="),
        ((ls.Estimate(np.ones(3), np.ones(3)), "cubic"), "model"),
    ],
)
def test_what_cannot_be_extrapolated_is_refused(arguments, message):
    with pytest.raises(ls.InputError, match=message):
        ls.extrapolate(*arguments)


def distilled_value(rho, label, copies):
    power = np.linalg.matrix_power(rho, copies)
    return (np.trace(pauli_matrix(label, 3) @ power) / np.trace(power)).real


@pytest.mark.parametrize("copies", [2, 3])
def test_distillation_of_a_calibrated_mixed_state(copies):
    rho, labels = 0.7 * random_state(3, 1, 1) + 0.3 * random_state(3, 2, 4), ["Y0", "Z1 X2", "X0 Y1 Z2"]
    data = sample_paulis(pauli_table(rho, READOUT), 20_000, 20, np.random.default_rng(1)).with_calibration(
        READOUT
    )
    found = ls.distilled(data, labels, copies)
    assert_consistent(found, [distilled_value(rho, label, copies) for label in labels], max_stderr=0.025)
    assert "mitigated" in found.method and "bias" in found.notes[0]


@pytest.mark.parametrize(("settings", "shots", "design"), [(3000, 1, "random"), (27, 100, "fixed")])
@pytest.mark.slow
def test_distillation_covers_and_combines_with_the_plain_value(settings, shots, design):
    rho, rng = 0.8 * random_state(3, 1, 1) + 0.2 * np.eye(8) / 8, np.random.default_rng(2)
    table, results, gains = pauli_table(rho), [], []
    for _ in range(200):
        data = sample_paulis(table, settings, shots, rng, design)
        results.append(ls.distilled(data, "Z1"))
        gains.append(results[-1] - ls.expectation(data, "Z1"))
    assert 0.92 <= coverage(results, distilled_value(rho, "Z1", 2)) <= 0.985
    assert 0.91 <= coverage(gains, distilled_value(rho, "Z1", 2) - distilled_value(rho, "Z1", 1)) <= 0.99


def test_distillation_is_refused_beyond_ten_qubits():
    data = ls.run(ising_circuit(11, 1), ls.PauliSchedule(11, 100), seed=1)
    with pytest.raises(ls.InputError, match="MAX_DISTILLED_QUBITS"):
        ls.distilled(data, "Z0")


@may_warn("The model misses")
def test_an_entropy_is_extrapolated_through_its_purity():
    backend = noisy_cx(depolarizing_error(0.03, 2))
    series = ls.run(
        ls.Sweep.folded(lopsided_sweep([0.7])), ls.AllBasesSchedule(3, 3000), backend, False, seed=1
    )
    entropy, purity = ls.extrapolate(ls.renyi_entropy(series)), ls.extrapolate(ls.purity(series))
    assert entropy.value == pytest.approx(-np.log2(purity.value)) and abs(entropy.value) < 0.15
    assert entropy.stderr == pytest.approx((-np.log2(purity)).stderr, rel=0.02)
    assert entropy.measured[0] == pytest.approx(ls.renyi_entropy(series).value)
    assert ls.report.plot_extrapolation(entropy).lines[0].get_ydata()[0] < 0.5


def repeated_cx(count, angle=np.pi):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    for _ in range(count):
        circuit.cx(0, 1)
        circuit.barrier()
    return circuit


@pytest.fixture(scope="module")
def depolarised():
    """Every quantity decays exactly exponentially, by 0.95 for each gate."""
    sweep = ls.Sweep.folded(repeated_cx(5, 1.0), (1, 1.5, 2.2, 3))
    return ls.run(sweep, ls.AllBasesSchedule(2, 30_000), noisy_cx(depolarizing_error(0.05, 2)), False, seed=1)


def test_some_gates_are_folded_and_the_fit_uses_the_factor_reached(depolarised):
    assert depolarised.coordinates["fold"] == pytest.approx([1, 1.4, 2.2, 3])
    assert_consistent(found := ls.expectation(depolarised, "Z0 Z1"), 0.95 ** np.array([5, 7, 11, 15]))
    assert_consistent(ls.extrapolate(found), 1, max_stderr=0.01)


@pytest.mark.parametrize("model", ["auto", "exponential", "linear", "richardson"])
@pytest.mark.parametrize("constant", [-7.88, -0.5, 2])
@may_warn("The model misses")
def test_a_constant_shifts_every_extrapolated_value_by_itself(depolarised, model, constant):
    series = ls.Series(
        [point.pick_shots(slice(0, None, 30)) for point in depolarised], depolarised.coordinates
    )
    plain = ls.extrapolate(ls.expectation(series, "Z1 + 0.3 X0 X1"), model)
    for shifted in (
        ls.expectation(series, f"{constant} + Z1 + 0.3 X0 X1"),
        ls.expectation(series, "Z1 + 0.3 X0 X1") + constant,
    ):
        found = ls.extrapolate(shifted, model)
        assert (found.value - constant, found.stderr) == pytest.approx(
            (plain.value, plain.stderr), abs=1e-6 * plain.stderr
        )
        assert {name: each - constant for name, each in found.models.items()} == pytest.approx(plain.models)


def test_each_quantity_decays_towards_its_value_on_the_mixed_state(depolarised):
    ideal = repeated_cx(5, 1.0)
    for found, truth in (
        (ls.fidelity(depolarised, ideal), 1),
        (ls.purity(depolarised), 1),
        (ls.expectation(depolarised, "11"), np.sin(0.5) ** 2),
        (ls.renyi_entropy(depolarised, [0]), -np.log2((1 + np.cos(1) ** 2) / 2)),
    ):
        assert_consistent(ls.extrapolate(found), truth, sigmas=3.5, max_stderr=0.02)


def test_a_ratio_gets_a_polynomial(depolarised):
    ratio = ls.expectation(depolarised, "Z1") / ls.expectation(depolarised, "Z0 Z1")
    assert ls.extrapolate(ratio).method == "mitigated, richardson"
    assert_consistent(ls.extrapolate(ratio), np.cos(1))


def test_a_poor_point_has_little_weight():
    factors, values, errors = (
        np.arange(1, 5),
        np.array([0.9, 0.8, 0.7, 0.1]),
        np.array([1e-3, 1e-3, 1e-3, 0.5]),
    )
    line, covariance = np.polyfit(factors, values, 1, w=1 / errors, cov="unscaled")
    found = ls.extrapolate(ls.Estimate(values, errors), "linear", factors=factors)
    assert (found.value, found.stderr) == pytest.approx((line[1], covariance[1, 1] ** 0.5))


def test_a_misfit_that_only_the_covariance_shows_is_named():
    rng = np.random.default_rng(1)
    bases = rng.integers(3, size=(300, 1, 1))  # shared by the points, so most of their error is common
    chances = [np.where(bases == 2, (0.55 - 0.5 * np.exp(-0.45 * factor)) / 2, 0.5) for factor in FACTORS]
    points = [ls.Dataset.from_paulis(bases[:, 0], rng.random((300, 200, 1)) < each) for each in chances]
    found = ls.expectation(ls.Series(points, {"fold": FACTORS}), "Z0")
    ls.extrapolate(ls.Estimate(found.value, found.stderr), factors=FACTORS)
    with pytest.warns(ls.LabshadowWarning, match="misses the points"):
        ls.extrapolate(found)


def test_nothing_is_called_mitigated_without_a_gate_to_fold(here):
    with pytest.warns(ls.LabshadowWarning, match="nothing to fold"):
        ls.run(
            ls.Sweep.folded([repeated_cx(0), repeated_cx(1)]),
            ls.BasisSchedule(["ZZ"], 2000),
            noisy_cx(depolarizing_error(0.05, 2)),
            False,
            "run",
            1,
        )
    with pytest.warns(ls.LabshadowWarning, match="no two-qubit gate to fold for Z0 at point = 0,"):
        found = ls.extrapolate(ls.expectation("run", "Z0"))
    assert ["mitigated" in repr(each) for each in found] == [False, True]


def test_distilling_part_of_an_entangled_state_warns():
    data = ls.run(repeated_cx(1, 1.0), ls.AllBasesSchedule(1, 500, qubits=[0]), seed=1)
    with pytest.warns(ls.LabshadowWarning, match="qubits that were not measured"):
        ls.distilled(data, "Z0")
    ls.distilled(ls.run(repeated_cx(0, 1.0), ls.AllBasesSchedule(1, 500, qubits=[0]), seed=1), "Z0")


@needs_reference_data
@may_warn("The model misses")
def test_the_linear_fits_of_kim_et_al():
    measured, fits = (
        np.loadtxt(REFERENCE_DATA / "ibm_utility" / f"fig3b_experiment_{name}.txt", delimiter=",")
        for name in ("unmit", "mit")
    )
    values = measured[:, 1:].T
    found = ls.extrapolate(ls.Estimate(values, np.full(values.shape, 0.01)), "linear", factors=(1, 1.2, 1.6))
    assert found.value == pytest.approx(fits[:, 1], abs=1e-6)
