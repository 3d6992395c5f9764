"""95% intervals must hold the truth in 92% to 98% of repeated experiments."""

import numpy as np
import pytest
import stim
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import Request, StatevectorBackend
from labshadow.calibration import ReadoutCalibration
from support import (
    READOUT,
    coverage,
    exact_purity,
    exact_value,
    lopsided_circuit,
    pauli_table,
    random_state,
    reduced,
    sample_paulis,
)

REPEATS = 600
PURE = DensityMatrix(lopsided_circuit()).data
RHO = 0.75 * PURE + 0.25 * random_state(3, seed=1)
HAMILTONIAN = SparsePauliOp(["IIZ", "IZZ", "ZZZ", "XYI", "IYI", "ZIZ"], [1.0, 0.9, 0.8, -0.6, 0.5, 0.7])
OBSERVABLES = ["Z0", "Y0 X1", "X0 Y1 Z2", HAMILTONIAN]


def values_on(rho):
    return [
        *(exact_value(rho, label) for label in OBSERVABLES[:3]),
        np.trace(rho @ HAMILTONIAN.to_matrix()).real,
    ]


def assert_covered(datasets, estimator, truth):
    estimates = [estimator(data) for data in datasets]
    covered = coverage(estimates, np.array(truth))
    assert np.all((covered >= 0.92) & (covered <= 0.98)), covered
    return np.array([estimate.value for estimate in estimates])


def assert_unbiased(values, truth):
    assert np.all(np.abs(values.mean(0) - truth) < 4 * values.std(0) / len(values) ** 0.5)


@may_warn("No setting measured", "Too few hits", "Too few settings")
@pytest.mark.parametrize("design", ["random", "fixed"])
@pytest.mark.parametrize(("settings", "shots"), [(1080, 1), (216, 100)])
@pytest.mark.slow
def test_expectations_and_purities(design, settings, shots):
    rng, table = np.random.default_rng(1), pauli_table(RHO)
    settings = 27 if design == "fixed" and shots > 1 else settings
    datasets = [sample_paulis(table, settings, shots, rng, design) for _ in range(REPEATS)]
    assert_covered(datasets, lambda data: ls.expectation(data, OBSERVABLES), values_on(RHO))
    for method in ("shadow", "hamming") if shots > 1 or design == "fixed" else ("shadow",):
        for qubits in ([0, 2], [0, 1, 2]):
            assert_covered(
                datasets, lambda data, q=qubits, m=method: ls.purity(data, q, m), exact_purity(RHO, qubits)
            )


@may_warn("Too few hits")
@pytest.mark.parametrize(("settings", "shots"), [(2000, 1), (400, 10), (400, 1000)])
@pytest.mark.slow
def test_other_linear_methods(settings, shots):
    rng, table = np.random.default_rng(2), pauli_table(RHO)
    draw = (sample_paulis(table, settings, shots, rng) for _ in range(REPEATS if shots < 1000 else 300))
    if shots == 1000:
        assert_covered(draw, lambda data: ls.expectation(data, OBSERVABLES[:2]), values_on(RHO)[:2])
        return
    datasets = list(draw)
    assert_covered(datasets, lambda data: ls.expectation(data, OBSERVABLES, "matched"), values_on(RHO))
    assert_covered(
        datasets, lambda data: ls.expectation(data, HAMILTONIAN, "median_of_means"), values_on(RHO)[3]
    )
    state = Statevector(lopsided_circuit())
    assert_covered(datasets, lambda data: ls.fidelity(data, state), np.trace(RHO @ PURE).real)


def test_purity_where_second_order_noise_dominates():
    rng, rho = np.random.default_rng(3), 0.2 * PURE + 0.8 * np.eye(8) / 8
    table = pauli_table(rho)
    for design, settings in (("random", 300), ("fixed", 270)):
        datasets = (sample_paulis(table, settings, 1, rng, design) for _ in range(REPEATS))
        assert_covered(datasets, ls.purity, exact_purity(rho, [0, 1, 2]))


@pytest.mark.parametrize(("design", "settings", "shots"), [("random", 3000, 2), ("fixed", 27, 500)])
@pytest.mark.slow
def test_a_calibration_from_only_300_shots(design, settings, shots):
    rng, table = np.random.default_rng(4), pauli_table(RHO, READOUT)
    prepared = np.repeat(np.uint8([[0, 0, 0], [1, 1, 1]]), 300, axis=0)
    datasets = [
        sample_paulis(table, settings, shots, rng, design).with_calibration(
            ReadoutCalibration.from_shots(prepared, READOUT.misread(prepared, rng))
        )
        for _ in range(REPEATS)
    ]
    assert_unbiased(
        assert_covered(datasets, lambda data: ls.expectation(data, OBSERVABLES), values_on(RHO)),
        values_on(RHO),
    )
    if design == "fixed":
        assert_covered(datasets, lambda data: ls.purity(data, [0, 2]), exact_purity(RHO, [0, 2]))
        certain = [
            data.with_calibration(ReadoutCalibration(data.calibration.groups, data.calibration.matrices))
            for data in datasets
        ]
        assert coverage([ls.expectation(data, "Z0") for data in certain], values_on(RHO)[0]) < 0.88


def repeated(schedule, circuit, readout=None, repeats=REPEATS):
    """Datasets straight from the simulator, without a run's bookkeeping."""
    backend, qubits = StatevectorBackend(readout), tuple(range(schedule.num_qubits))
    backend.prepare(Request(circuit, qubits, schedule.draw(0), 1, 0))
    for seed in range(repeats):
        settings = schedule.draw(seed)
        bits = backend.sample(Request(circuit, qubits, settings, schedule.shots, seed))
        yield ls.Dataset.from_settings(settings, bits, schedule.design).with_calibration(readout)


@may_warn("No setting measured")
@pytest.mark.parametrize(
    "schedule",
    [
        ls.HaarSchedule(3, 400, 4),
        ls.CliffordSchedule(3, 400, 4),
        ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 1000),
        ls.POVMSchedule(ls.POVM.icosahedron(), 3, 400, 4),
        ls.LocallyBiasedSchedule(HAMILTONIAN, 3, 1500, uniform_share=0.5),
    ],
    ids=["haar", "clifford", "tetrahedron", "icosahedron", "biased"],
)
@pytest.mark.slow
@may_warn("No state gives")  # of a pure state, one value in some hundreds is three error bars above 1
def test_other_schedules_with_readout_noise(schedule):
    width = schedule.draw(0).width
    readout = ReadoutCalibration.from_rates(np.linspace(0.01, 0.06, width), np.linspace(0.1, 0.02, width))
    datasets, state = list(repeated(schedule, lopsided_circuit(), readout)), Statevector(lopsided_circuit())
    assert_unbiased(
        assert_covered(datasets, lambda d: ls.expectation(d, OBSERVABLES), values_on(PURE)), values_on(PURE)
    )
    assert_unbiased(assert_covered(datasets, lambda data: ls.fidelity(data, state), 1), 1)
    if schedule.name == "clifford":
        assert_covered(datasets, lambda data: ls.purity(data, [0, 2]), exact_purity(PURE, [0, 2]))


@pytest.mark.slow
def test_derandomized_and_ghz_schedules():
    datasets = repeated(ls.DerandomizedSchedule(HAMILTONIAN, 3, 300), lopsided_circuit(), READOUT)
    assert_covered(datasets, lambda data: ls.expectation(data, HAMILTONIAN), values_on(PURE)[3])
    from qiskit import QuantumCircuit

    tilted = QuantumCircuit(3)
    tilted.u(1.1, 0.8, 0, 0)
    tilted.cx([0, 1], [1, 2])
    truth = abs(Statevector(tilted).data[[0, 7]].sum()) ** 2 / 2
    datasets = repeated(ls.GHZFidelitySchedule(3, 200, 5), tilted, READOUT)
    assert_covered(datasets, lambda data: ls.fidelity(data, stim.Circuit("H 0\nCX 0 1 1 2")), truth)


@pytest.mark.parametrize(("design", "settings", "shots"), [("random", 600, 3), ("fixed", 27, 100)])
@pytest.mark.slow
def test_batch_shadow_estimators(design, settings, shots):
    rng, sigma = np.random.default_rng(5), 0.5 * PURE + 0.5 * random_state(3, seed=2)
    tables = pauli_table(RHO), pauli_table(sigma)
    pairs = [[sample_paulis(table, settings, shots, rng, design) for table in tables] for _ in range(400)]
    rho, sigma = reduced(RHO, [0, 2]), reduced(sigma, [0, 2])
    transposed = np.linalg.eigvalsh(rho.reshape(2, 2, 2, 2).swapaxes(1, 3).reshape(4, 4))
    cross = np.trace(rho @ sigma).real
    checks = [
        (lambda p: ls.trace_moment(p[0], [0, 2], batches=16), np.trace(rho @ rho @ rho).real),
        (lambda p: ls.partial_transpose_moment(p[0], [0], [2], batches=16), (transposed**3).sum()),
        (
            lambda p: ls.p3_test(p[0], [0], [2], batches=16),
            (transposed**2).sum() ** 2 - (transposed**3).sum(),
        ),
        (lambda p: ls.overlap(*p, [0, 2]), cross),
        (
            lambda p: ls.cross_fidelity(*p, [0, 2]),
            cross / max(np.linalg.norm(rho), np.linalg.norm(sigma)) ** 2,
        ),
    ]
    for estimator, truth in checks:
        assert_covered(pairs, estimator, truth)
    ends = np.array([ls.density_matrix(first, [0, 2]).interval() for first, _ in pairs[:100]])
    assert 0.92 <= np.mean((ends[:, 0].real <= rho.real) & (rho.real <= ends[:, 1].real)) <= 0.98
