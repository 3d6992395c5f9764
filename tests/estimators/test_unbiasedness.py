"""Averaging an estimator over every setting and outcome, with Born's weights, must give the exact value."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import stim
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector, random_statevector

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.calibration import ReadoutCalibration
from labshadow.estimators.snapshots.pauli_vectors import batch_totals
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.states.targets import as_target
from support import (
    READOUT,
    ROTATION,
    all_bases,
    bits_of,
    born,
    dense_assignment,
    exact_purity,
    exact_value,
    lopsided_clifford,
    pauli_matrix,
    pauli_table,
    random_state,
    reduced,
    tensor,
)

RHO = random_state(3, seed=1)
TARGET = random_statevector(8, seed=2)
HAMILTONIAN = SparsePauliOp(["III", "IIY", "XYI", "ZIX", "YYY", "IZZ"], [0.7, -1.1, 0.5, 0.9, -0.4, 0.3])
MATRIX = random_state(2, seed=3) - random_state(2, seed=4)
EXACT = {"rel": 0, "abs": 1e-10}
_JOINT = np.random.default_rng(0).dirichlet(np.ones(4), 4).T * 0.2 + 0.8 * np.eye(4)
CORRELATED = ReadoutCalibration(((0, 2), (1,)), (_JOINT, READOUT.matrices[1]))
NOISES = pytest.mark.parametrize("noise", [None, READOUT, CORRELATED], ids=["ideal", "unequal", "correlated"])


# Parsed once, since thousands of datasets are asked.
PARSED = parse_observables([HAMILTONIAN, Operator(np.eye(8)).compose(MATRIX, [0, 2])], 3)
TARGETS = as_target(TARGET), as_target(lopsided_clifford())


def linear_estimates(data):
    return [
        *ls.expectation(data, PARSED).value,
        *(ls.fidelity(data, target).value for target in TARGETS),
        *ls.density_matrix(data, [1, 2]).value.ravel(),
    ]


def linear_truths(rho):
    return [
        np.trace(rho @ HAMILTONIAN.to_matrix()),
        np.trace(reduced(rho, [0, 2]) @ MATRIX),
        *(np.vdot(state.data, rho @ state.data) for state in (TARGET, Statevector(lopsided_clifford()))),
        *reduced(rho, [1, 2]).ravel(),
    ]


def one_shot(settings, row, outcome, noise):
    data = ls.Dataset.from_settings(settings.select(slice(row, row + 1)), bits_of([outcome], settings.width))
    return data.with_calibration(noise)


def mean_over(cases, estimator):
    return sum(weight * np.array(estimator(data)) for weight, data in cases if weight > 1e-16)


def pauli_cases(rho, noise, probabilities=None, flips=(0, 0, 0)):
    """(probability, one-shot dataset) for every basis and outcome. Noise acts on the twirled bits."""
    n, flip = len(flips), int(np.dot(flips, 2 ** np.arange(len(flips))))
    settings = PauliSettings.from_bases(all_bases(n), probabilities)
    settings = replace(settings, flips=np.tile(np.uint8(flips), (3**n, 1))) if flip else settings
    order = np.arange(2**n) ^ flip
    table = (
        pauli_table(rho)
        @ (np.eye(2**n) if noise is None else dense_assignment(noise)[np.ix_(order, order)]).T
    )
    chances = settings.probabilities[np.arange(n), settings.bases].prod(1)
    return [
        (chances[row] * p, one_shot(settings, row, outcome, noise))
        for (row, outcome), p in np.ndenumerate(table)
    ]


@may_warn("No setting measured", "Too few hits", "Too few settings")
@NOISES
@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "probabilities": {"X": [0.2, 0.5, 0.1], "Y": [0.3, 0.1, 0.6], "Z": [0.5, 0.4, 0.3]},
            "flips": (1, 0, 0),
        },
    ],
    ids=["uniform", "biased and twirled"],
)
def test_random_paulis(noise, options):
    assert mean_over(pauli_cases(RHO, noise, **options), linear_estimates) == pytest.approx(
        linear_truths(RHO), **EXACT
    )


@may_warn("Too few hits", "Too few settings")
def test_rotations_from_a_tilted_two_design():
    tilts = [Operator(ls.HaarSchedule(1, 1, seed=seed).draw().unitaries[0, 0]).data for seed in range(3)]
    cases = []
    for bases in all_bases(3):
        unitaries = [ROTATION[basis] @ tilt for basis, tilt in zip(bases, tilts, strict=True)]
        for outcome, p in enumerate(born(RHO, tensor(unitaries), READOUT)):
            cases.append(
                (
                    p / 27,
                    ls.Dataset.from_unitaries([unitaries], bits_of([outcome], 3)).with_calibration(READOUT),
                )
            )
    assert mean_over(cases, linear_estimates) == pytest.approx(linear_truths(RHO), **EXACT)


LOPSIDED_POVM = ls.POVM.from_bloch_vectors(
    [[0, 0, 1], [0, 0, -1], [0.6, 0, 0.8], [-0.6, 0, -0.8], [0, 0.8, 0.6], [0, -0.8, -0.6]],
    [0.1, 0.1, 0.25, 0.25, 0.15, 0.15],
)


@may_warn("Too few hits", "Too few settings")
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "povms",
    [
        [ls.POVM.cube(), LOPSIDED_POVM, ls.POVM.octahedron()],
        [ls.POVM.tetrahedron(), LOPSIDED_POVM, ls.POVM.tetrahedron()],
    ],
    ids=["axes", "dilated"],
)
@pytest.mark.slow
def test_povms(povms, noisy):
    drawn = ls.POVMSchedule(povms, 3).draw(0)
    picks = np.array(list(itertools.product(*(range(len(each.bras)) for each in drawn.branches))))
    settings, width = replace(drawn, picks=picks), drawn.width
    noise = (
        ReadoutCalibration.from_rates(np.linspace(0.01, 0.1, width), np.linspace(0.15, 0.02, width))
        if noisy
        else None
    )
    cases = []
    for row, chosen in enumerate(picks):
        ideal = []
        for bits in bits_of(np.arange(2**width), width):
            bra = tensor(
                each.bras[chosen[q], bits[q::3] @ 2 ** np.arange(width // 3)]
                for q, each in enumerate(drawn.branches)
            )
            ideal.append((bra @ RHO @ bra.conj()).real)
        chance = np.prod(
            [each.probabilities[pick] for each, pick in zip(drawn.branches, chosen, strict=True)]
        )
        table = dense_assignment(noise) @ ideal if noisy else ideal
        cases += [(chance * p, one_shot(settings, row, outcome, noise)) for outcome, p in enumerate(table)]
    assert mean_over(cases, linear_estimates) == pytest.approx(linear_truths(RHO), **EXACT)


def stabilizer_bases(n):
    """One Clifford for each of the equally likely bases, found by drawing until all have been seen."""
    found = {}
    drawn = ls.CliffordSchedule(n, 3000).draw(0)
    for row in range(len(drawn)):
        basis = drawn.tableau(row).inverse().to_stabilizers(canonicalize=True)
        found.setdefault(tuple(str(string)[1:] for string in basis), drawn.tableau(row))
    assert len(found) == np.prod([2**k + 1 for k in range(1, n + 1)])
    return list(found.values())


def exact_unitary(tableau):
    rough = tableau.to_unitary_matrix(endian="little").astype(complex)
    units = np.round(rough / rough.flat[np.abs(rough).argmax()])
    return units / np.linalg.norm(units[0])


def clifford_cases(rho, noise):
    tableaux = stabilizer_bases(len(rho).bit_length() - 1)
    settings = CliffordSettings.from_cliffords(tableaux)
    table = np.array([born(rho, exact_unitary(tableau), noise) for tableau in tableaux]) / len(tableaux)
    return [(p, one_shot(settings, row, outcome, noise)) for (row, outcome), p in np.ndenumerate(table)]


@may_warn("A few settings dominate", "No setting measured", "Too few hits", "Too few settings")
@pytest.mark.parametrize("noise", [None, CORRELATED], ids=["ideal", "correlated"])
@pytest.mark.slow
def test_global_cliffords(noise):
    assert mean_over(clifford_cases(RHO, noise), linear_estimates) == pytest.approx(
        linear_truths(RHO), **EXACT
    )


@may_warn("A few settings dominate")
@NOISES
def test_the_ghz_schedule_and_its_variance(noise):
    ghz = stim.Circuit("H 0\nCX 0 1 1 2")
    bases = [(2, 2, 2), (0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)]
    settings = replace(PauliSettings.from_bases(bases), ghz=True)
    rho = 0.4 * RHO + 0.6 * DensityMatrix(np.array([1, 0, 0, 0, 0, 0, 0, 1]) / 2**0.5).data
    cases = [
        (p / (6 if row else 3), one_shot(settings, row, outcome, noise))
        for row, basis in enumerate(bases)
        for outcome, p in enumerate(born(rho, tensor(ROTATION[b] for b in basis), noise))
    ]
    first, second = mean_over(cases, lambda data: ls.fidelity(data, ghz).value ** np.array([1, 2]))
    f = rho[np.ix_([0, 7], [0, 7])].sum().real / 2
    assert first == pytest.approx(f, **EXACT)
    if noise is None:
        assert second - f**2 == pytest.approx((1 + 2 * f) * (1 - f) / 2, **EXACT)


def joined(*shots):
    from labshadow.data.merging import concatenate

    return concatenate(shots)


def marginal_cases(cases, key):
    """Merge the cases that an estimator on a subsystem cannot tell apart."""
    merged = {}
    for weight, data in cases:
        merged[key(data)] = (merged.get(key(data), (0,))[0] + weight, data)
    return list(merged.values())


def on_qubits(qubits):
    return lambda data: (data.settings.bases[0, qubits].tobytes(), data.shot_bits[0, qubits].tobytes())


@may_warn("Too few shots")
@NOISES
@pytest.mark.slow
def test_shadow_purity_over_all_pairs_of_settings(noise):
    cases = marginal_cases(pauli_cases(RHO, noise), on_qubits([0, 2]))
    pairs = [(a * b, joined(first, second)) for (a, first), (b, second) in itertools.product(cases, repeat=2)]
    assert mean_over(pairs, lambda data: ls.purity(data, [0, 2]).value) == pytest.approx(
        exact_purity(RHO, [0, 2]), **EXACT
    )


@may_warn("Too few shots")
@NOISES
@pytest.mark.parametrize("probabilities", [None, {"X": 0.2, "Y": 0.3, "Z": 0.5}])
@pytest.mark.slow
def test_hamming_purity_over_all_pairs_of_shots(noise, probabilities):
    table, settings = pauli_table(RHO, noise), PauliSettings.from_bases(all_bases(3), probabilities)
    chances = settings.probabilities[np.arange(3), settings.bases].prod(1)
    total = 0
    for row, (first, second) in itertools.product(
        range(27), itertools.combinations_with_replacement(range(8), 2)
    ):
        data = ls.Dataset.from_settings(
            settings.select([row]), bits_of([[first, second]], 3)
        ).with_calibration(noise)
        weight = chances[row] * table[row, first] * table[row, second] * (1 if first == second else 2)
        total += weight * ls.purity(data, None, "hamming").value
    assert total == pytest.approx(exact_purity(RHO, [0, 1, 2]), **EXACT)


def fixed_design_mean(estimator, bases, noise, degree):
    """The exact mean of an estimator that is a sum of terms in at most `degree` independent shots.

    By its Hoeffding decomposition about a reference outcome, enumerating that many shots at a time suffices.
    """
    table = np.array([born(RHO, tensor(ROTATION[b] for b in row), noise) for row in bases])

    def value(changed):
        outcomes = [changed.get(shot, 0) for shot in range(len(bases))]
        return np.array(
            estimator(ls.Dataset.from_paulis(bases, bits_of(outcomes, 3), "fixed").with_calibration(noise))
        )

    def averaged(shots):
        every = itertools.product(range(8), repeat=len(shots))
        return sum(
            table[shots, list(each)].prod() * value(dict(zip(shots, each, strict=True))) for each in every
        )

    base = value({})
    singles = [averaged([shot]) - base for shot in range(len(bases))]
    pairs = itertools.combinations(range(len(bases)), 2) if degree == 2 else ()
    return base + sum(singles) + sum(averaged([a, b]) - base - singles[a] - singles[b] for a, b in pairs)


@may_warn("Too few hits", "Too few settings")
@NOISES
@pytest.mark.slow
def test_linear_estimators_in_an_uneven_fixed_design(noise):
    bases = np.concatenate([all_bases(3), [[2, 2, 2], [1, 0, 2], [2, 2, 2]]])
    mean = fixed_design_mean(linear_estimates, bases, noise, degree=1)
    assert mean == pytest.approx(linear_truths(RHO), **EXACT)


@may_warn("Too few shots")
@pytest.mark.parametrize("noise", [None, CORRELATED], ids=["ideal", "correlated"])
@pytest.mark.slow
def test_purity_in_an_uneven_fixed_design(noise):
    bases = [[0, 0, 2], [0, 1, 1], [1, 2, 0], [1, 2, 2], [1, 0, 0], [2, 1, 1], [2, 0, 2]]
    mean = fixed_design_mean(
        lambda data: [ls.purity(data, [0], m).value for m in ("shadow", "hamming")], bases, noise, 2
    )
    assert mean == pytest.approx([exact_purity(RHO, [0])] * 2, **EXACT)


@may_warn("Too few shots")
@pytest.mark.parametrize("method", ["shadow", "hamming"])
def test_fixed_purity_of_three_qubits_is_the_sum_of_unbiased_squares(method):
    bases = np.concatenate([all_bases(3), all_bases(3)[:5]])
    bits = np.random.default_rng(0).integers(2, size=(len(bases), 3, 3))
    expected = 0
    for pauli in itertools.product(range(-1, 3), repeat=3):
        support = np.array(pauli) >= 0
        match = (bases[:, support] == np.array(pauli)[support]).all(1)
        strata = (
            [match]
            if method == "shadow"
            else [(bases == row).all(1) for row in np.unique(bases[match], axis=0)]
        )
        values = [(1 - 2 * bits[stratum][..., support]).prod(2).ravel() for stratum in strata]
        expected += (
            np.mean([np.mean([a * b for a, b in itertools.permutations(each, 2)]) for each in values]) / 8
        )
    assert ls.purity(ls.Dataset.from_paulis(bases, bits, "fixed"), None, method).value == pytest.approx(
        expected, **EXACT
    )


def dense_snapshots(data, qubits):
    """Each setting's mean snapshot by the textbook formula."""
    n, states = data.num_qubits, []
    for row, shots in enumerate(data.bits):
        if data.settings.kind == "clifford":
            bras = exact_unitary(data.settings.tableau(row))[shots @ 2 ** np.arange(n)]
            states.append(reduced((2**n + 1) * bras.conj().T @ bras / len(shots) - np.eye(2**n), qubits))
        else:
            unitaries = (
                data.settings.unitaries[row]
                if data.settings.kind == "unitary"
                else [ROTATION[b] for b in data.settings.bases[row]]
            )
            factors = (
                [
                    3 * np.outer(unitaries[q][bits[q]].conj(), unitaries[q][bits[q]]) - np.eye(2)
                    for q in qubits
                ]
                for bits in shots
            )
            states.append(np.mean([tensor(each) for each in factors], axis=0))
    return np.array(states)


def random_data(kind, settings, shots, n=4, seed=0):
    return ls.Dataset.from_settings(
        kind(n, settings).draw(seed), np.random.default_rng(seed).integers(2, size=(settings, shots, n))
    )


KINDS = pytest.mark.parametrize("kind", [ls.PauliSchedule, ls.HaarSchedule, ls.CliffordSchedule])


@may_warn("Too few shots", "Too few settings")
@KINDS
def test_nonlinear_estimators_are_u_statistics_of_the_unbiased_snapshots(kind):
    """With the enumerations above, products over distinct settings are unbiased by independence."""
    data, other, qubits = random_data(kind, 6, 3), random_data(ls.PauliSchedule, 6, 2, seed=1), [0, 1, 3]
    states, theirs = dense_snapshots(data, qubits), dense_snapshots(other, qubits)
    transposed = states.reshape(6, 4, 2, 4, 2).swapaxes(2, 4).reshape(6, 8, 8)

    def moment(matrices, order):
        return np.mean(
            [np.trace(np.linalg.multi_dot(each)).real for each in itertools.permutations(matrices, order)]
        )

    totals, shots = batch_totals(data, qubits, np.arange(6))
    assert from_pauli_vector(totals / shots) == pytest.approx(states, **EXACT)
    assert ls.purity(data, qubits, "shadow").value == pytest.approx(moment(states, 2), **EXACT)
    for order in (2, 3, 4, 5):
        assert ls.trace_moment(data, qubits, order).value == pytest.approx(moment(states, order), rel=1e-10)
    assert ls.partial_transpose_moment(data, [0], [3, 1]).value == pytest.approx(
        moment(transposed, 3), rel=1e-10
    )
    squared = np.mean(
        [np.trace(a @ b).real * np.trace(c @ d).real for a, b, c, d in itertools.permutations(states, 4)]
    )
    assert ls.p3_test(data, [0], [1, 3]).value == pytest.approx(squared - moment(transposed, 3), rel=1e-10)
    cross = np.mean([np.trace(states[a] @ theirs[b]).real for a, b in np.ndindex(6, 6)])
    assert ls.overlap(data, other, qubits).value == pytest.approx(cross, **EXACT)


@may_warn("Too few shots")
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_third_moment_and_overlap_over_all_settings(noisy):
    noise, sigma = READOUT if noisy else None, random_state(3, seed=9)
    mine, theirs = (marginal_cases(pauli_cases(state, noise), on_qubits([1])) for state in (RHO, sigma))
    triples = [
        (np.prod([w for w, _ in each]), joined(*(d for _, d in each)))
        for each in itertools.product(mine, repeat=3)
    ]
    rho = reduced(RHO, [1])
    assert mean_over(triples, lambda d: ls.trace_moment(d, [1]).value) == pytest.approx(
        np.trace(rho @ rho @ rho), **EXACT
    )
    pairs = [
        [(a * b, joined(x, y)) for (a, x), (b, y) in itertools.product(each, repeat=2)]
        for each in (mine, theirs)
    ]
    mean = sum(a * b * ls.overlap(x, y, [1]).value for (a, x), (b, y) in itertools.product(*pairs))
    assert mean == pytest.approx(np.trace(rho @ reduced(sigma, [1])), **EXACT)


@may_warn("No setting measured", "Too few hits")
def test_each_sign_of_each_basis():
    for letter, sign in itertools.product("XYZ", (1, -1)):
        rho = (np.eye(2) + sign * pauli_matrix(f"{letter}0", 1)) / 2
        mean = mean_over(
            pauli_cases(rho, None, flips=(0,)), lambda data: ls.expectation(data, ["X0", "Y0", "Z0"]).value
        )
        assert mean == pytest.approx([exact_value(rho, f"{each}0") for each in "XYZ"], **EXACT)
