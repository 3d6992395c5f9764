"""Global rotations, given angles and true unitaries, against dense matrices."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from scipy.spatial.transform import Rotation

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.measurements.povm import rotations_to
from support import (
    FIXTURES,
    READOUT,
    assert_consistent,
    bits_of,
    born,
    coverage,
    draw_outcomes,
    exact_purity,
    exact_value,
    lopsided_circuit,
    random_state,
    tensor,
)

RHO = 0.8 * random_state(3, seed=4, rank=1) + 0.2 * random_state(3, seed=5)
GHZ = np.outer(*[np.array([1, 0, 0, 0, 0, 0, 0, 1]) / 2**0.5] * 2)
SYMMETRIC = [["X1"], ["Z0 Z2"], ["X0 Y1", "Y0 X1"], ["Z0 Z1 Z2"], ["X0 X1 Y2", "X0 Y1 X2", "Y0 X1 X2", "Y2"]]
SUMS = [" + ".join(terms) for terms in SYMMETRIC]
#: Pulses that are 8% too long, for X, Y and Z.
TILTED = rotations_to(np.array([0.54, 0.54, 0]) * np.pi, np.array([0, 0.5, 0]) * np.pi)


def truths(rho):
    return [sum(exact_value(rho, term) for term in terms) for terms in SYMMETRIC]


def table_of(rho, unitaries, readout=None):
    return np.array([born(rho, tensor(row), readout) for row in unitaries])


def measured(unitaries, shots, rng, design="random", rho=RHO, readout=None):
    bits = bits_of(draw_outcomes(table_of(rho, unitaries, readout), shots, rng), 3)
    return ls.Dataset.from_unitaries(unitaries, bits, design)


def haar(count, seed):
    return ls.HaarSchedule(3, count, seed=seed).draw().unitaries


@pytest.fixture(scope="module")
def beam():
    return measured(haar(1500, 1)[:, [0, 0, 0]], 20, np.random.default_rng(1))


def test_global_rotations_are_recognised_and_give_the_symmetric_sums(beam):
    assert_consistent(ls.expectation(beam, SUMS), truths(RHO), sigmas=3.5, max_stderr=0.08)
    assert_consistent(ls.fidelity(beam, np.eye(8)[0]), RHO[0, 0].real, max_stderr=0.01)
    assert_consistent(
        ls.expectation(beam, {"0I1": 1, "III": 0}, "auto"), (RHO[1, 1] + RHO[3, 3]).real, max_stderr=0.01
    )
    with pytest.raises(ls.UnanswerableError, match="symmetric"):
        ls.expectation(beam, "X0 Y1 - Y0 X1")
    with pytest.warns(ls.LabshadowWarning, match="do not determine X0 Z1"):
        assert np.isnan(ls.expectation(beam, ["X0 Z1", "X0 X1"]).value).tolist() == [True, False]


def test_one_qubit_under_a_global_beam_is_measured_as_by_haar_rotations(beam):
    for method in ("auto", "shadow", "hamming"):
        assert_consistent(ls.purity(beam, [1], method), exact_purity(RHO, [1]), max_stderr=0.03)
    assert_consistent(2 * ls.density_matrix(beam, [2])[1, 0].imag, exact_value(RHO, "Y2"))


REFUSED = [
    *(lambda d, m=m: ls.purity(d, [0, 1], m) for m in ("auto", "shadow", "hamming", "matched")),
    *(
        lambda d, m=m: ls.expectation(d, "Z0 Z1", m)
        for m in ("matched", "median_of_means", "local_duals", "tn_ice")
    ),
    lambda d: ls.expectation(d, "Z0 Z1", "split"),
    lambda d: ls.purity(d, method="factorized", block=1),
    lambda d: ls.fidelity(d, lopsided_circuit(), "factorized", block=1),
    lambda d: ls.fidelity(d, lopsided_circuit()),
    lambda d: ls.density_matrix(d, [0, 2]),
    lambda d: ls.overlap(d, d),
    lambda d: ls.distilled(d, "Z0 Z1"),
    lambda d: ls.mutual_information(d, [0], [1]),
    lambda d: ls.p3_test(d, [0], [1]),
    ls.trace_moment,
    ls.renyi_entropy,
]


@pytest.mark.parametrize("design", ["random", "fixed"])
@pytest.mark.parametrize("question", REFUSED)
def test_what_needs_snapshots_is_refused(design, question):
    with pytest.raises(ls.UnanswerableError):
        question(measured(haar(100, 1)[:, [0, 0, 0]], 5, np.random.default_rng(1), design))


@given(st.integers(0, 1000), st.integers(27, 40))
def test_exact_frequencies_on_any_axes_give_the_exact_values(seed, count):
    """Each outcome is repeated in proportion to its chance, so only the rounding of the counts is left."""
    unitaries = haar(count + 30, seed)
    counts = np.rint(table_of(RHO, unitaries, READOUT) * (2000 + 50 * np.arange(count + 30)[:, None])).astype(
        int
    )
    bits = bits_of(np.repeat(np.tile(np.arange(8), len(counts)), counts.ravel()), 3)
    settings = ls.Dataset.from_unitaries(unitaries, np.zeros((len(counts), 3)), "fixed").settings
    data = ls.Dataset.from_shots(settings, bits, np.cumsum([0, *counts.sum(1)]), "fixed")
    found = ls.expectation(data.with_calibration(READOUT), "2 + X0 Y1 - 0.5 Z0 Y1 X2")
    assert found.value == pytest.approx(
        2 + exact_value(RHO, "X0 Y1") - 0.5 * exact_value(RHO, "Z0 Y1 X2"), abs=2e-3
    )


def test_pauli_bases_given_as_other_axes_have_the_matched_means_and_errors():
    bases = np.array(list(itertools.product(range(3), repeat=3)))
    opposite = rotations_to(np.array([0.5, 0.5, 1]) * np.pi, np.array([1, 1.5, 0]) * np.pi)
    data = measured(opposite[bases], 200, np.random.default_rng(2), "fixed")
    same, labels = ls.Dataset.from_paulis(bases, 1 - data.bits, "fixed"), ["X0 Y1 - Z2 + 0.3 X0", "Y0 Z1 X2"]
    found, matched = ls.expectation(data, labels), ls.expectation(same, labels)
    assert found.value == pytest.approx(matched.value) and found.method == "least_squares"
    assert ls.covariance(found) == pytest.approx(ls.covariance(matched), rel=0.02, abs=1e-6)


def test_true_unitaries_correct_long_pulses():
    rng = np.random.default_rng(3)
    bases = rng.integers(3, size=(3000, 3))
    data = measured(TILTED[bases], 20, rng, rho=np.diag(np.eye(8)[0]))
    assert ls.expectation(ls.Dataset.from_paulis(bases, data.bits), "X0").value < -0.1
    assert_consistent(ls.expectation(data, ["X0", "Y0 Z1"]), [0, 0], sigmas=3.5, max_stderr=0.02)
    data = measured(TILTED[bases], 20, rng)
    assert_consistent(ls.purity(data, [0, 2]), exact_purity(RHO, [0, 2]), max_stderr=0.03)


@pytest.mark.parametrize("kind", ["two of three", "turned", "Paulis", "sorted Paulis"])
def test_other_shared_rotations_are_recognised(kind):
    rng, unitaries = np.random.default_rng(4), haar(300, 2)[:, [0, 1, 0]]
    if kind == "turned":
        unitaries[:, 2] = unitaries[:, 2] @ rotations_to(np.array(1.0), np.array(0.4))
    elif "Paulis" in kind:
        bases = (
            rng.integers(3, size=(300, 3))[:, [0, 1, 0]]
            if kind == "Paulis"
            else np.arange(900).reshape(-1, 3) // 300
        )
        unitaries = rotations_to(np.array([0.5, 0.5, 0]) * np.pi, np.array([0, 0.5, 0]) * np.pi)[bases]
    with ls.caveats.silenced("not-random"):
        data = measured(unitaries, 30, rng, rho=np.diag(np.eye(8)[0]))
    assert_consistent(ls.expectation(data, "Z0" if kind == "turned" else "Z0 Z2"), 1, max_stderr=0.02)
    with pytest.raises(ls.UnanswerableError):
        ls.purity(data, [0, 2])


@pytest.mark.parametrize("count", [5, 20, 100, 3000])
def test_independent_rotations_stay_what_they_are(count):
    for seed in range(10):
        for unitaries in (haar(count, seed), ls.PauliSchedule(3, count, seed=seed).draw().rotations()):
            assert ls.Dataset.from_unitaries(unitaries, np.zeros((count, 3))).settings.kind == "unitary"


def test_rounded_angles_answer_within_their_rounding_and_no_further():
    data = ls.run(
        lopsided_circuit(1), ls.AngleSchedule([[1.5708], [1.57079]], [[0], [0]], shots=4000), seed=1
    )
    assert_consistent(ls.expectation(data, "X0"), np.sin(0.5) * np.cos(1.1), max_stderr=0.012)
    with pytest.raises(ls.UnanswerableError, match="do not determine"):
        ls.expectation(data, "Z0")
    with pytest.raises(ls.UnanswerableError, match="do not determine"):
        ls.expectation(
            ls.run(lopsided_circuit(1), ls.AngleSchedule([[1.55]], [[0]], shots=100), seed=1), "X0"
        )


def test_a_lone_shot_shows_no_scatter_and_says_so():
    with pytest.warns(ls.LabshadowWarning, match="Too few"):
        assert (
            ls.expectation(
                ls.Dataset.from_unitaries(haar(3, 1)[:, :1], [[0], [1], [0]], "fixed"), "X0"
            ).stderr
            > 1
        )


@pytest.mark.parametrize("ending", ["", ".csv", ".npz"])
@pytest.mark.parametrize("kind", ["global", "angles"])
def test_the_schedules_run_calibrate_and_come_back(here, kind, ending):
    polar, azimuth = np.random.default_rng(5).uniform(0, np.pi, (2, 60, 3))
    options = {"shots": 100, "twirl": True}
    schedule = (
        ls.GlobalSchedule(3, 60, **options)
        if kind == "global"
        else ls.AngleSchedule(polar, 2 * azimuth, **options)
    )
    data = ls.run(lopsided_circuit(), schedule, calibrate=True, out="run", seed=1)
    found = ls.expectation(data, SUMS)
    assert_consistent(found, truths(Statevector(lopsided_circuit()).to_operator().data), max_stderr=0.3)
    if ending:
        data.export(f"run{ending}")
    again = ls.expectation(f"run{ending}", SUMS)
    assert (again.value, again.stderr) == (pytest.approx(found.value), pytest.approx(found.stderr))


def test_a_stored_run_of_given_axes_opens():
    """Qubit 0 has the mean 0.8 along Z, and 0.5 halfway to X."""
    assert ls.expectation(FIXTURES / "axes_v1", "X0 Z1").value == pytest.approx(0.5 * 2**0.5 - 0.8)


def test_angles_of_pauli_bases_or_of_a_haar_draw_allow_every_estimator():
    bases = np.array(list(itertools.product(range(3), repeat=2)))
    axes = Rotation.random(1200, 1).apply([0, 0, 1]).reshape(600, 2, 3)
    for schedule in (
        ls.AngleSchedule(np.pi / 2 * (bases < 2), np.pi / 2 * (bases == 1), 500),
        ls.AngleSchedule(
            np.arccos(axes[..., 2]), np.arctan2(axes[..., 1], axes[..., 0]), 20, design="random"
        ),
    ):
        assert_consistent(ls.purity(ls.run(lopsided_circuit(2), schedule, seed=1)), 1, max_stderr=0.06)


@pytest.mark.parametrize(
    ("theta", "phi", "message"),
    [([0, 1], [0, 1], "settings, qubits"), ([[90]], [[0]], "radians"), ([[np.nan]], [[0]], "finite")],
)
def test_bad_angles_are_refused(theta, phi, message):
    with pytest.raises(ls.InputError, match=message):
        ls.AngleSchedule(theta, phi)


@may_warn("Too few")
@pytest.mark.slow
@pytest.mark.parametrize(("rho", "count", "shots"), [(RHO, 12, 300), (GHZ, 400, 1)])
def test_intervals_cover_with_an_uncertain_calibration(rho, count, shots):
    rng, unitaries, found = np.random.default_rng(6), haar(count, 3)[:, [0, 0, 0]], []
    table = table_of(rho, unitaries, READOUT)
    for _ in range(200):
        rates = rng.binomial(500, [READOUT.p1_given_0, READOUT.p0_given_1]) / 500
        data = ls.Dataset.from_unitaries(unitaries, bits_of(draw_outcomes(table, shots, rng), 3))
        found.append(
            ls.expectation(data.with_calibration(ReadoutCalibration.from_rates(*rates, shots=500)), SUMS)
        )
    shares = [coverage([each[row] for each in found], truth) for row, truth in enumerate(truths(rho))]
    assert 0.93 <= np.mean(shares) <= 0.98 and min(shares) >= 0.9


def tilted_qubit(angle):
    return np.outer(*[[np.cos(angle / 2), np.sin(angle / 2)]] * 2)


@may_warn("These rotations do not look")
@pytest.mark.parametrize("kind", ["jitter", "unequal", "uniform theta", "one crooked beam"])
def test_uneven_rotations_bias_neither_means_nor_purities(kind):
    rng, rho = np.random.default_rng(7), tensor([tilted_qubit(angle) for angle in (0.3, 1.2, 0.7)])
    bases = rng.choice(3, (600, 3), p=[0.29, 0.29, 0.42] if kind == "unequal" else None)
    polar, azimuth = np.array([1.69, 1.69, 0.12])[bases], np.array([0, 1.57, 0])[bases]
    if kind == "jitter":
        polar = polar + rng.normal(0, 0.003, polar.shape)
    elif kind == "uniform theta":
        polar, azimuth = rng.uniform(0, np.pi, (2, 600, 3)) * [[[1]], [[2]]]
    unitaries = rotations_to(polar, azimuth)[:, [0, 0, 0] if kind == "one crooked beam" else [0, 1, 2]]
    data = measured(unitaries, 300, rng, rho=rho)
    found = [*ls.expectation(data, ["X0", "Z1"]).value, ls.purity(data, [2]).value]
    # The draw adds no error once its own spread is used, so these are far within their error bars.
    assert found == pytest.approx([exact_value(rho, "X0"), exact_value(rho, "Z1"), 1], abs=0.015)


def test_small_imports_and_copied_settings_are_recognised_too():
    assert measured(haar(5, 1)[:, [0, 0, 0]], 5, np.random.default_rng(1)).settings.kind == "axes"
    with pytest.warns(ls.LabshadowWarning, match="repeated"):
        copies = measured(haar(300, 1).repeat(3, axis=0), 1, np.random.default_rng(1))
    with pytest.raises(ls.UnanswerableError):
        ls.purity(copies, [0])


@pytest.mark.parametrize("kind", [ls.HaarSchedule, ls.PauliSchedule])
def test_settings_that_were_selected_by_their_axes_warn(kind):
    data = ls.run(lopsided_circuit(), kind(3, 600), seed=1)
    near_z = np.abs(np.abs(data.settings.rotations()[:, 0, 0, 0]) ** 2 - 0.5) > 0.25
    with ls.caveats.collected():
        assert "not-random" in ls.expectation(data.select(near_z), "Z1").codes
        assert "not-random" not in ls.expectation(data.select(slice(300)), "Z1").codes


def test_drift_of_what_no_job_determines_is_refused():
    first, second = (
        measured(haar(50, seed)[:, [0, 0, 0]], 5, np.random.default_rng(seed)) for seed in (1, 2)
    )
    assert not ls.drift(first + second, "X0 X1").changed
    with pytest.raises(ls.UnanswerableError, match="No job"):
        ls.drift(first + second, "X0 Y1")
