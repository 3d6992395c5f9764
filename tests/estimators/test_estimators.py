"""Fast paths against general ones, every form of observable, and what the data cannot answer."""

import itertools

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import (
    Clifford,
    DensityMatrix,
    Pauli,
    PauliList,
    SparseObservable,
    SparsePauliOp,
    StabilizerState,
    Statevector,
    random_statevector,
)

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.calibration import ReadoutCalibration
from labshadow.errors import SizeLimitError
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.linear.fidelities import projector
from labshadow.estimators.nonlinear import pair_statistics
from labshadow.estimators.nonlinear.u_statistics import subsets, u_variances
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.states.targets import as_target
from support import (
    PAULI,
    ROTATION,
    assert_consistent,
    exact_value,
    lopsided_circuit,
    lopsided_clifford,
    pauli_matrix,
    pauli_table,
    random_state,
    reduced,
    sample_paulis,
)

RHO = random_state(3, seed=1)
DATA = sample_paulis(pauli_table(RHO), 2000, 3, np.random.default_rng(0))
seeds = st.integers(0, 10**6)


def ragged_data(seed, n, settings, most_shots):
    rng = np.random.default_rng(seed)
    shots = rng.integers(1, most_shots + 1, settings)
    bits = rng.integers(2, size=(shots.sum(), n), dtype=np.uint8)
    return ls.Dataset.from_shots(
        PauliSettings.from_bases(rng.integers(3, size=(settings, n))),
        bits,
        np.append(0, shots.cumsum()),
        "random",
    )


@may_warn("Too few hits")
@given(seeds, st.sampled_from([3, 9, 70]), st.integers(60, 200), st.sampled_from([1, 3, 80]))
def test_packed_general_and_plain_means_agree(seed, n, settings, most_shots):
    data, rng = ragged_data(seed, n, settings, most_shots), np.random.default_rng(seed)
    terms = {(0, 1): 0.7, (n - 1, 0): -1.2, (n - 1, 2): 0.4}
    observable = {f"{'XYZ'[basis]}{qubit}": weight for (qubit, basis), weight in terms.items()}
    bases, shots = np.repeat(data.settings.bases, data.shots_per_setting, axis=0), data.shots_per_setting
    values = sum(
        3 * weight * (bases[:, q] == b) * (1.0 - 2 * data.shot_bits[:, q]) for (q, b), weight in terms.items()
    )
    residuals = np.add.reduceat(values, data.offsets[:-1]) - shots * values.mean()
    packed = ls.expectation(data, observable)
    assert packed.value == pytest.approx(values.mean())
    assert packed.stderr == pytest.approx(
        np.sqrt((residuals**2).sum() * settings / (settings - 1)) / len(values)
    )
    several = [observable, f"Z0 Y{n - 1}", f"X{rng.integers(1, n)} Z0 - 2"]
    perfect = data.with_calibration(ReadoutCalibration.from_rates(np.zeros(n), np.zeros(n)))
    for method in ("shadow", "matched"):
        fast, general = (ls.expectation(each, several, method) for each in (data, perfect))
        assert np.allclose([fast.value, fast.stderr], [general.value, general.stderr], equal_nan=True)


def test_pauli_data_as_unitaries_give_the_same_answers():
    general = ls.Dataset.from_unitaries(np.array(ROTATION)[DATA.settings.bases], DATA.bits)
    for estimator in (
        lambda d: ls.expectation(d, "Y0 X1 - Z2"),
        lambda d: ls.purity(d, None, "shadow"),
        lambda d: ls.purity(d, [2, 0], "hamming"),
    ):
        assert (estimator(general).value, estimator(general).stderr) == pytest.approx(
            (estimator(DATA).value, estimator(DATA).stderr)
        )


@given(seeds, st.integers(1, 5), st.sampled_from([1, 40]))
def test_purity_by_vectors_and_by_pairs(seed, k, most_shots):
    data = ragged_data(seed, 5, 30, most_shots).with_calibration(
        ReadoutCalibration.from_rates(np.linspace(0, 0.1, 5), [0.05] * 5)
    )
    qubits = tuple(np.random.default_rng(seed).permutation(5)[:k].tolist())
    vectors = pair_statistics.sums_by_vectors(data, qubits, np.arange(31))
    pairs = pair_statistics.sums_by_pairs(data, qubits, np.arange(31))
    apart = ~np.eye(30, dtype=bool)
    assert np.allclose(vectors.rows, pairs.rows) and np.allclose(vectors.gram[apart], pairs.gram[apart])


@may_warn("Too few shots")
def test_large_subsystems_fall_back_to_pairs():
    data = ragged_data(1, 30, 12, 1)
    bases, bits = data.settings.bases, data.shot_bits
    kernel = [
        np.where(bases[a] != bases[b], 0.5, np.where(bits[a] == bits[b], 5, -4)).prod()
        for a, b in itertools.combinations(range(12), 2)
    ]
    with pytest.warns(ls.LabshadowWarning, match="Too few shots"):
        assert ls.purity(data).value == pytest.approx(np.mean(kernel))
    two = ls.Dataset.from_paulis(bases, np.stack([bits, bits ^ (np.arange(30) < 3)], axis=1))
    assert ls.purity(two, None, "hamming").value == pytest.approx(2.0**30 * (-2.0) ** -3)


@may_warn("No setting measured")
@pytest.mark.parametrize("kind", [ls.PauliSchedule, ls.HaarSchedule, ls.CliffordSchedule])
def test_fidelity_kernels_against_the_pauli_expansion(kind):
    joint = np.random.default_rng(0).dirichlet(np.ones(4), 4).T * 0.2 + 0.8 * np.eye(4)
    single = np.array([[0.97, 0.1], [0.03, 0.9]])
    readout = ReadoutCalibration(
        ((0, 3), (1,), (2,), (4,)), (joint, single, single.T / single.T.sum(0), single)
    )
    data = ls.run(lopsided_circuit(5), kind(5, 200, 2, twirl=True), "statevector", readout, seed=1)
    for target in (random_statevector(32, seed=1), lopsided_clifford(5)):
        assert ls.fidelity(data, target).value == pytest.approx(
            ls.expectation(data, projector(as_target(target))).value
        )


@pytest.mark.slow
def test_fidelity_of_a_long_stabilizer_chain_from_local_settings():
    chain = stim.Circuit("H 0\n" + "\n".join(f"CX {q} {q + 1}" for q in range(9)) + "\nS 3\nSQRT_X 7\nX 1")
    data = ls.run(chain + stim.Circuit("X_ERROR(0.3) 4"), ls.PauliSchedule(10, 5000), seed=1)
    found = ls.fidelity(data, chain)
    assert found.value == pytest.approx(ls.fidelity(data, as_target(chain).statevector).value)
    assert_consistent(found, 0.7, max_stderr=0.3)
    with pytest.warns(ls.LabshadowWarning, match="CliffordSchedule"):
        assert ls.fidelity(data.select(slice(50)), chain).stderr == np.inf


def test_every_form_of_target():
    circuit = lopsided_clifford()
    tableau = as_target(circuit).tableau
    forms = [
        circuit,
        Statevector(circuit),
        Statevector(circuit).data.tolist(),
        Clifford(circuit),
        StabilizerState(circuit),
        tableau,
        tableau.to_circuit(),
        DensityMatrix(circuit),
    ]
    assert [ls.fidelity(DATA, form).value for form in forms] == pytest.approx(
        [ls.expectation(DATA, DensityMatrix(circuit)).value] * 8
    )
    for bad, message in (
        (RHO, "pure state"),
        ([1, 1, 0, 0, 0, 0, 0, 0], "norm"),
        ([1, 0], "has 1 qubits"),
        (stim.Circuit("X_ERROR(0.1) 2"), "noise"),
    ):
        with pytest.raises(ls.InputError, match=message):
            ls.fidelity(DATA, bad)


def test_every_form_of_observable():
    matrix = pauli_matrix("Y0 Z1", 3)
    forms = [
        "Y0 Z1",
        "z1  y0",
        "Y_0*Z_1",
        "IZY",
        "ZY",
        Pauli("IZY"),
        SparsePauliOp("IZY"),
        SparseObservable("IZY"),
        matrix,
        matrix.tolist(),
        {"Y0 Z1": 1},
        "2 IZY - Y0 Z1",
    ]
    single = ls.expectation(DATA, "Y0 Z1")
    assert isinstance(single.value, float) and all(isinstance(end, float) for end in single.interval())
    assert_consistent(single, exact_value(RHO, "Y0 Z1"))
    assert [ls.expectation(DATA, form).value for form in forms] == pytest.approx([single.value] * len(forms))
    assert ls.expectation(DATA, forms).stderr == pytest.approx([single.stderr] * len(forms))
    assert ls.expectation(DATA, np.kron(PAULI["Y"], PAULI["Z"]), qubits=[1, 0]).value == pytest.approx(
        single.value
    )
    listed = ls.expectation(DATA, PauliList(["IZY", "-IZY", "III"]))
    assert listed.value == pytest.approx([single.value, -single.value, 1]) and listed.stderr[2] == 0
    assert (
        listed["Y0 Z1"].value == listed[0].value and [each.value for each in listed] == listed.value.tolist()
    )
    assert ls.expectation(DATA, {"mine": "IZY"}).names == ("mine",) and ls.expectation(
        DATA, ["IZY"]
    ).value.shape == (1,)
    assert ls.expectation(DATA, SparseObservable("II0")).value == pytest.approx(
        ls.expectation(DATA, "0.5 + 0.5 Z0").value
    )
    assert ls.expectation(DATA, "X0 - X0").value == 0


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        ("Z3", "acts on 4 qubits"),
        ("XIXI", "acts on 4 qubits"),
        (SparsePauliOp("XXXX"), "acts on 4 qubits"),
        (np.eye(16), "acts on 4 qubits"),
        ("X0 Y0", "twice"),
        ("Q0", "Cannot read"),
        ("", "Cannot read"),
        ("iX", "Cannot read"),
        ("X0 Y", "every letter"),
        (Pauli("iXZ"), "not Hermitian"),
        (SparsePauliOp(["X"], [1j]), "not Hermitian"),
        ([[0, 1], [0, 0]], "not Hermitian"),
        (np.eye(3), "2..k"),
        (np.full((2, 2), np.nan), "NaN"),
        ([], "empty"),
        (None, "must be a label"),
    ],
)
def test_bad_observables(observable, message):
    with pytest.raises(ls.InputError, match=message):
        ls.expectation(DATA, observable)


def test_long_lists_of_labels_are_read_like_single_ones():
    labels = [
        f"{a}{i} {b}{j}" for i, j in itertools.permutations(range(3), 2) for a in "XYZ" for b in "XYZ"
    ] * 2
    assert ls.expectation(DATA, labels).value == pytest.approx(
        ls.expectation(DATA, [f"1 {each}" for each in labels]).value
    )
    for bad, message in (("X0 Y0", "twice"), ("X3", "acts on 4")):
        with pytest.raises(ls.InputError, match=message):
            ls.expectation(DATA, [*labels, bad])


def test_bad_arguments():
    for call, message in [
        (lambda: ls.expectation(DATA, "Z0", "magic"), "method must be"),
        (lambda: ls.expectation(DATA, "Z0", batches=3), "options: none"),
        (lambda: ls.expectation(DATA, "Z0", "median_of_means", batches=5000), "only 2000"),
        (lambda: ls.expectation(DATA.bits, "Z0"), "must be a Dataset"),
        (lambda: ls.purity(DATA, [0, 0]), "none twice"),
        (lambda: ls.purity(DATA, [3]), "0 to 2"),
        (lambda: ls.trace_moment(DATA, [0], 0), "order"),
        (lambda: ls.p3_test(DATA, [0, 1], [1]), "overlap"),
        (lambda: ls.expectation(DATA, "Z0").interval(95), "level"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            call()


def test_covariance_between_terms_counts():
    data = ls.run(stim.Circuit("H 0\nCX 0 1"), ls.BasisSchedule(["ZZ"], 1000), seed=1)
    alone = ls.expectation(data, "Z0").stderr
    assert ls.expectation(data, "Z0 + Z1").stderr == pytest.approx(2 * alone)
    assert ls.expectation(data, "Z0 - Z1").stderr < alone / 10


def test_what_no_setting_measured_is_said():
    fixed = ls.Dataset.from_counts({"ZZ": {"00": 50, "11": 50}})
    for question in (
        lambda: ls.expectation(fixed, "X0"),
        lambda: ls.expectation(fixed, "Z0 + X1"),
        lambda: ls.purity(fixed),
        lambda: ls.density_matrix(fixed),
    ):
        with pytest.raises(ls.UnanswerableError, match=r"X\d"):
            question()
    with pytest.warns(ls.LabshadowWarning, match="No setting measured X0"):
        assert np.isnan(ls.expectation(fixed, ["Z0", "X0"]).value).tolist() == [False, True]
    assert ls.expectation(fixed, "Z0 Z1").stderr > 0
    wide, heavy = ragged_data(0, 20, 200, 1), "X" * 20
    with pytest.warns(ls.LabshadowWarning, match="cannot answer"):
        assert ls.expectation(wide, heavy).stderr == np.inf
    with pytest.warns(ls.LabshadowWarning, match="allows for"):
        assert ls.expectation(wide, f"Z0 + 2 {heavy}").stderr > 2
    with pytest.warns(ls.LabshadowWarning, match="Too few hits"):
        ls.expectation(wide, " ".join(f"{'XYZ'[b]}{q}" for q, b in enumerate(wide.settings.bases[0, :5])))
    with pytest.raises(ls.UnanswerableError):
        ls.expectation(wide, heavy, "matched")


@may_warn("Too few hits")
def test_a_term_hit_less_often_than_expected_keeps_its_error_bar():
    bases = np.tile([[0], [1]], (30, 1))
    bases[:4] = 2
    scarce = ls.expectation(ls.Dataset.from_paulis(bases, np.zeros_like(bases)), "Z0")
    assert scarce.stderr == pytest.approx(np.sqrt(3 / 60), rel=0.05) and "Too few hits" in scarce.notes[0]


def test_questions_that_a_schedule_cannot_answer():
    def data(schedule):
        return ls.run(lopsided_circuit(), schedule, seed=1)

    never_y = data(ls.PauliSchedule(3, 50, probabilities={"X": 0.5, "Z": 0.5}))
    for question, message in [
        (lambda: ls.expectation(never_y, "Z0 + Y1"), "No setting measured Y1"),
        (lambda: ls.purity(never_y), "never measures Y"),
        (lambda: ls.purity(data(ls.PauliSchedule(3, 50)), None, "hamming"), "two or more"),
        (lambda: ls.purity(data(ls.CliffordSchedule(3, 50, 2)), None, "hamming"), "local measurements"),
        (
            lambda: ls.purity(
                data(ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 50, 2, twirl=True)), None, "hamming"
            ),
            "axes",
        ),
        (lambda: ls.expectation(data(ls.HaarSchedule(3, 50)), "Z0", "matched"), "Only Pauli"),
        (lambda: ls.fidelity(data(ls.GHZFidelitySchedule(3, 50)), lopsided_circuit()), "No setting measured"),
    ]:
        with pytest.raises(ls.UnanswerableError, match=message):
            question()


@may_warn("Too few hits")
@given(st.integers(1, 100), st.integers(1, 100))
def test_median_of_means_uses_exactly_its_batches(settings, batches):
    data, batches = DATA.select(slice(settings)), min(batches, settings)
    labels = batch_labels(data, batches, [0])
    assert len(np.unique(labels)) == batches and np.ptp(np.bincount(labels)) <= 1
    means = 3 * (data.settings.bases[:, 0] == 2) * (1 - 2.0 * data.bits[..., 0]).mean(1)
    expected = np.median([means[labels == batch].mean() for batch in range(batches)])
    assert ls.expectation(data, "Z0", "median_of_means", batches=batches).value == pytest.approx(expected)


def test_projection_and_entropy_on_pure_and_maximally_mixed_states():
    data = ls.run(stim.Circuit("H 0\nCX 0 1\nS 1"), ls.PauliSchedule(2, 3000), seed=1)
    truth = np.outer([1, 0, 0, 1j], [1, 0, 0, -1j]) / 2
    raw, projected = (ls.density_matrix(data, physical=physical).value for physical in (False, True))
    assert np.linalg.eigvalsh(raw)[0] < 0 <= np.linalg.eigvalsh(projected)[0] + 1e-12 and np.trace(
        projected
    ) == pytest.approx(1)
    assert np.linalg.norm(projected - truth) <= np.linalg.norm(raw - truth) < 0.15
    assert_consistent(ls.renyi_entropy(data, [0]), 1)
    assert_consistent(ls.renyi_entropy(data), 0)
    entropy = ls.renyi_entropy(data)
    assert entropy.interval() == pytest.approx(-np.log2(ls.purity(data).interval())[::-1])
    swapped = ls.density_matrix(DATA, [2, 0]).value.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)
    assert np.abs(swapped - reduced(RHO, [0, 2])).max() < 0.06


def test_cross_fidelity_of_a_mixed_state_with_itself_is_one_even_with_shared_settings():
    circuit, schedule = stim.Circuit("H 0\nCX 0 1\nDEPOLARIZE1(0.3) 0"), ls.PauliSchedule(2, 128, 200, seed=1)
    first, second = (ls.run(circuit, schedule, seed=seed) for seed in (1, 2))
    assert_consistent(ls.cross_fidelity(first, second, normalization="geometric"), 1, max_stderr=0.02)
    assert_consistent(ls.overlap(first, second), 0.7**2 + 3 * 0.1**2)


def test_u_variance_is_the_textbook_one_for_a_mean_and_unbiased_for_products():
    rng = np.random.default_rng(0)
    sample = rng.normal(size=20)
    assert u_variances(sample, 20, 1)[0] == pytest.approx(sample.var(ddof=1) / 20)
    kernels = [rng.normal(1, 1, 12)[subsets(12, 3)].prod(1) for _ in range(3000)]
    assert np.mean([u_variances(each, 12, 3)[0] for each in kernels]) == pytest.approx(
        np.var(np.mean(kernels, axis=1)), rel=0.15
    )


@given(seeds, st.integers(1, 4))
def test_pauli_vectors(seed, n):
    rho = random_state(n, seed)
    vector = to_pauli_vector(rho)
    assert np.allclose(from_pauli_vector(vector), rho)
    assert vector[2 * 4 ** (n - 1)] == pytest.approx(exact_value(rho, f"Y{n - 1}"))


def test_limits_refuse_before_allocating():
    wide = ragged_data(0, 40, 50, 1)
    with ls.caveats.silenced("shared-draw"):
        many = wide.select(np.zeros(10**6, int))
    for call in (
        lambda: ls.density_matrix(wide),
        lambda: ls.trace_moment(wide),
        lambda: ls.trace_moment(wide, [0], order=40),
        lambda: ls.purity(many),
        lambda: ls.overlap(wide, wide),
        lambda: ls.AllBasesSchedule(30),
        lambda: ls.Dataset.from_counts({"Z": {"0": 10**12}}),
    ):
        with pytest.raises(SizeLimitError, match=r"labshadow\.limits"):
            call()
