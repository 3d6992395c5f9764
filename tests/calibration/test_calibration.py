from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.paulis import to_pauli_vector
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.data.effects import outcome_effects, outcome_indices, shot_effects
from labshadow.data.provenance import Provenance
from labshadow.estimators.propagation.shifts import calibration_variance
from support import (
    READOUT,
    assert_consistent,
    exact_value,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
)

RHO = random_state(3, seed=1)
_TOGETHER = 0.85 * np.eye(4) + 0.15 * np.eye(4)[::-1]
CORRELATED = ReadoutCalibration(((0, 2), (1,)), (_TOGETHER, READOUT.matrices[1]))


def calibration_shots(readout, shots, seed, groups=()):
    prepared = np.repeat(CalibrationPlan(shots, groups).patterns(readout.num_qubits, 10), 10, axis=0)
    return prepared, readout.misread(prepared, np.random.default_rng(seed))


def test_rates_are_recovered_without_false_alarms():
    truth = ReadoutCalibration.from_rates(np.linspace(0.001, 0.1, 40), np.linspace(0.15, 0.002, 40))
    for seed in range(10):
        fitted = ReadoutCalibration.from_shots(*calibration_shots(truth, 500, seed))
        errors = np.column_stack([fitted.p1_given_0 - truth.p1_given_0, fitted.p0_given_1 - truth.p0_given_1])
        assert np.all(np.abs(errors) < 6 * fitted.rate_stderr) and not fitted.correlated_pairs


def test_patterns_do_not_grow_and_cover_every_group():
    assert len(CalibrationPlan().patterns(3, 128)) == len(CalibrationPlan().patterns(1000, 128)) == 32
    for shots_each in (1, 100, 10_000):
        patterns = CalibrationPlan(groups=[(0, 16, 32), (5, 9)]).patterns(40, shots_each)
        assert np.all(patterns.mean(0) == 0.5) and len(patterns) * shots_each >= 4096
        assert len(np.unique(patterns[:, [0, 16, 32]], axis=0)) == 8


def test_correlated_errors_warn_and_groups_correct_them():
    with pytest.warns(ls.LabshadowWarning, match=r"correlated between qubits \(0, 2\)"):
        alone = ls.run(
            lopsided_circuit(), ls.AllBasesSchedule(3, 4000), "statevector", seed=1, readout=CORRELATED
        )
    grouped = ls.run(
        lopsided_circuit(),
        ls.AllBasesSchedule(3, 4000),
        "statevector",
        CalibrationPlan(groups=[(2, 0)]),
        seed=1,
        readout=CORRELATED,
    )
    truth = exact_value(DensityMatrix(lopsided_circuit()).data, "Z0 Z2")
    with pytest.warns(ls.LabshadowWarning, match="correlated"):
        assert abs(ls.expectation(alone, "Z0 Z2").value - truth) > 0.15
    assert not grouped.calibration.correlated_pairs
    assert_consistent(ls.expectation(grouped, "Z0 Z2"), truth, max_stderr=0.02)


@may_warn("Readout errors are correlated")
def test_crosstalk_from_a_neighbours_state_warns():
    prepared, measured = calibration_shots(READOUT, 2000, 1)
    measured[:, 1] |= prepared[:, 2] & (np.random.default_rng(2).random(len(prepared)) < 0.1)
    assert ReadoutCalibration.from_shots(prepared, measured).correlated_pairs == ((1, 2),)


def test_perfect_and_tiny_calibrations():
    prepared = np.repeat(np.uint8([[0, 0, 0], [1, 1, 1]]), 100, axis=0)
    perfect = ReadoutCalibration.from_shots(prepared, prepared)
    data = sample_paulis(pauli_table(RHO), 500, 1, np.random.default_rng(0))
    raw, calibrated = (ls.expectation(each, "Z0 Y2") for each in (data, data.with_calibration(perfect)))
    assert calibrated.value == pytest.approx(raw.value) and calibrated.stderr > raw.stderr
    assert ReadoutCalibration.from_shots(prepared[[0, -1]], prepared[[0, -1]]).dead_qubits == (0, 1, 2)
    with pytest.raises(ls.InputError, match="never prepared in 1"):
        ReadoutCalibration.from_shots(prepared[:1], prepared[:1])


def test_a_dead_qubit_blocks_only_what_touches_it():
    dead = ReadoutCalibration.from_rates([0.01, 0.5, 0.03], [0.15, 0.5, 0.1])
    data = sample_paulis(pauli_table(RHO, dead), 5000, 1, np.random.default_rng(0)).with_calibration(dead)
    with pytest.warns(ls.LabshadowWarning, match="qubit 1 is dead"):
        found = ls.expectation(data, ["Z0 Y2", "Z1", "X0"])
    assert np.isnan(found.value[1])
    assert_consistent(found[[0, 2]], [exact_value(RHO, "Z0 Y2"), exact_value(RHO, "X0")])
    assert ls.purity(data, [0, 2]).stderr < 0.1
    for question in (
        lambda: ls.expectation(data, "Z1"),
        lambda: ls.purity(data),
        lambda: ls.fidelity(data, lopsided_circuit()),
    ):
        with pytest.raises(ls.UnanswerableError, match="qubit 1"):
            question()


def test_stale_and_foreign_calibrations_warn():
    now = datetime.now(UTC)
    data = ls.Dataset.from_counts({"ZZ": {"00": 5}})
    data = replace(data, provenance=Provenance(backend="ibm_a", physical_qubits=(3, 4), time=now))
    here = {"device": "ibm_a", "physical_qubits": (3, 4), "time": now}
    assert not data.with_calibration(ReadoutCalibration.from_rates([0, 0], [0, 0], **here)).provenance.notes
    for change, message in (
        ({"device": "ibm_b"}, "from ibm_b"),
        ({"physical_qubits": (5, 6)}, r"\[5, 6\]"),
        ({"time": now - timedelta(days=3)}, "stale"),
    ):
        with pytest.warns(ls.LabshadowWarning, match=message):
            data.with_calibration(ReadoutCalibration.from_rates([0, 0], [0, 0], **here | change))
    with pytest.raises(ls.InputError, match="covers 3 qubits"):
        data.with_calibration(READOUT)


@pytest.mark.parametrize("rates", [([0.1], [0.1, 0.2]), ([5], [2]), ([np.nan], [0]), ([], []), (["a"], [0])])
def test_bad_rates(rates):
    with pytest.raises(ls.InputError, match="rate"):
        ReadoutCalibration.from_rates(*rates)


def test_record_round_trip(here):
    original = ReadoutCalibration.from_shots(
        *calibration_shots(CORRELATED, 400, 1, [(0, 2)]), groups=[(0, 2)], device="d", job_id="j"
    )
    original.save("cal.json")
    assert ReadoutCalibration.load("cal.json").fingerprint == original.fingerprint
    with pytest.raises(FileExistsError):
        original.save("cal.json")
    (here / "later.json").write_text(
        (here / "cal.json").read_text().replace('"format_version": 1', '"format_version": 3')
    )
    with pytest.raises(ls.InputError, match="Upgrade"):
        ReadoutCalibration.load("later.json")


@pytest.mark.parametrize("kind", [ls.PauliSchedule, ls.HaarSchedule, ls.CliffordSchedule])
@pytest.mark.slow
def test_the_delta_method_matches_resampled_calibrations(kind):
    fitted = ReadoutCalibration.from_shots(*calibration_shots(CORRELATED, 4000, 1, [(0, 2)]), groups=[(0, 2)])
    data = ls.run(
        lopsided_circuit(), kind(3, 300, 3, twirl=True), "statevector", fitted, seed=1, readout=CORRELATED
    )
    exact, rng = replace(fitted, counts=None), np.random.default_rng(0)
    observable = "Z0 Z2 + 0.5 Y1 - X0"
    added = (
        ls.expectation(data, observable).stderr ** 2
        - ls.expectation(data.with_calibration(exact), observable).stderr ** 2
    )
    draws = [
        ls.expectation(data.with_calibration(replace(fitted.resample(rng), counts=None)), observable).value
        for _ in range(400)
    ]
    assert added == pytest.approx(np.var(draws), rel=0.25)
    assert calibration_variance(
        data,
        None,
        lambda d: ls.expectation(d.recalibrated([replace(d.calibration, counts=None)]), observable).value,
    ) == pytest.approx(added, rel=0.01)


def test_separate_calibrations_average_down_and_a_shared_one_does_not():
    rng, table = np.random.default_rng(0), pauli_table(DensityMatrix(lopsided_circuit()).data, READOUT)
    parts = [sample_paulis(table, 3000, 1, rng) for _ in range(4)]
    own = [
        ReadoutCalibration.from_rates(READOUT.p1_given_0, READOUT.p0_given_1, shots=300, job_id=str(job))
        for job in range(4)
    ]

    def added(calibrations, estimator):
        first, *rest = (part.with_calibration(each) for part, each in zip(parts, calibrations, strict=True))
        return (
            estimator(first.merge(*rest)).stderr ** 2
            - estimator(first.merge(*rest).with_calibration(READOUT)).stderr ** 2
        )

    for estimator in (lambda data: ls.expectation(data, "Z0"), lambda data: ls.purity(data, [0])):
        assert added(own, estimator) == pytest.approx(added([own[0]] * 4, estimator) / 4, rel=0.05)


def test_noisy_effects_give_the_noisy_distribution():
    data = sample_paulis(pauli_table(RHO), 50, 2, np.random.default_rng(0)).with_calibration(CORRELATED)
    table, state = pauli_table(RHO, CORRELATED), to_pauli_vector(RHO)
    expected = table[np.repeat(data.settings.bases @ [9, 3, 1], 2), data.shot_bits @ [1, 2, 4]]
    assert 27 * (outcome_effects(data, [0, 1, 2]) @ state)[outcome_indices(data, [0, 1, 2])] == pytest.approx(
        expected
    )
    pair, single = shot_effects(data)
    assert np.einsum(
        "zyx,zxs,ys->s", state.reshape(4, 4, 4), pair.values.reshape(4, 4, -1), single.values
    ) == pytest.approx(expected)


@may_warn("Too few shots")
@pytest.mark.slow
def test_a_hundred_calibrated_qubits_need_little_memory():
    import tracemalloc

    readout = ReadoutCalibration.from_rates(np.linspace(0.01, 0.15, 100), np.linspace(0.15, 0.01, 100))
    data = ls.run(
        stim.Circuit("H 3\nCX 3 98\nX 98\nI 99"), ls.PauliSchedule(100, 20_000), seed=1, readout=readout
    )
    ls.purity(data.select(slice(50)), [3, 98]), ls.expectation(data.select(slice(50)), "Z3")  # compile first
    tracemalloc.start()
    found = ls.expectation(data, "Z3 Z98"), ls.purity(data, [3, 98])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_consistent(found[0], -1)
    assert_consistent(found[1], 1)
    assert peak < 50e6


@pytest.mark.slow
def test_robust_shadows_with_the_shallow_synthesis():
    """Gate noise damps light Paulis less than heavy ones there, and so does readout: one factor cannot do."""
    noise, circuit = NoiseModel(), QuantumCircuit(4)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.04, 2), ["cx", "cz"])
    for qubit, (up, down) in enumerate([(0.1, 0.1), (0.05, 0.14), (0.12, 0.06), (0.1, 0.1)]):
        noise.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    circuit.h(range(4))
    circuit.s(1)
    schedule = ls.CliffordSchedule(4, 1000, 200, synthesis="shallow")
    data = ls.run(
        circuit,
        schedule,
        AerSimulator(noise_model=noise, method="density_matrix"),
        CalibrationPlan(20_000),
        seed=1,
    )
    labels = ["X0", "Y1", "X3", "X0 Y1", "X0 X3", "Y1 X2 X3", "X0 Y1 X2 X3"]
    raw = ls.expectation(data.raw(), labels, "matched")
    assert raw.value[0] - raw.value[-1] > 5 * np.hypot(raw.stderr[0], raw.stderr[-1])
    readout_only = ls.expectation(
        data.with_calibration(replace(data.calibration, damping=None)), labels, "matched"
    )
    assert np.all(readout_only.value < 1 - 5 * readout_only.stderr)
    assert readout_only.value[0] - readout_only.value[-1] > 4 * np.hypot(*readout_only.stderr[[0, -1]])
    assert_consistent(ls.expectation(data, labels, "matched"), 1, sigmas=3.5, max_stderr=0.05)
    assert_consistent(ls.fidelity(data, circuit), 1, max_stderr=0.06)
    assert ls.fidelity(data, Statevector(circuit)).value == pytest.approx(ls.fidelity(data, circuit).value)
