"""Local checks: the light stabilizers of a target, which a random Pauli shot has a fair chance to measure.

A check holds on the target, so each one that a shot finds violated shows an error near its qubits. Heavy stabilizers
are each too rare to be named, but together they hold nearly half the information, so a shot also has their letters.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import stim

from labshadow._arrays import Array, Bits, Floats, Ints, Words
from labshadow._jit import kernel, popcount
from labshadow.algebra.stabilizers import pack_words, rows_of_strings
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import row_hashes
from labshadow.states.stabilizer_trellis import shortest_generators

#: The heaviest check, which uniform Paulis measure in one shot of 243; and the most checks for each qubit and in all.
_HEAVIEST, _PER_QUBIT, _MOST = 5, 5, 256
#: Heavy stabilizers are found on registers that fit one word.
_WORD = 64
TOTALS = 8


def local_checks(tableau: stim.Tableau) -> list[str]:
    """The lightest of two sets of generators, and of the products of those that overlap.

    >>> local_checks(stim.Circuit("H 0 \\n CX 0 1").to_tableau())
    ['+XX', '+ZZ', '-YY']
    """
    n = len(tableau)
    strings = [*map(tableau.z_output, range(n)), *shortest_generators(tableau, range(n))]
    kept = _lightest(strings, min(2 * n, _MOST))
    for _ in range(2):
        placed = [(string, set(string.pauli_indices())) for string in kept]
        products = [a * b for (a, on_a), (b, on_b) in combinations(placed, 2) if on_a & on_b]
        light = [each for each in products if each.weight <= _HEAVIEST]
        kept = _lightest(kept + light, min(_PER_QUBIT * n, _MOST))
    return [str(string) for string in kept if string.weight <= _HEAVIEST]


def _lightest(strings: Sequence[stim.PauliString], most: int) -> list[stim.PauliString]:
    distinct = {str(string): string for string in strings if string.weight}
    order = sorted(distinct.values(), key=lambda each: (each.weight, np.ptp(each.pauli_indices()), str(each)))
    return order[:most]


def check_outcomes(data: Dataset, checks: Sequence[str]) -> Array:
    """(shots, checks) for Pauli data with one shot per row: 1 if it held, -1 if not, and 0 if it was not measured."""
    bases, bits = data.settings.nominal.require_bases().T.copy(), data.shot_bits.T.copy()
    outcomes = np.zeros((len(checks), data.num_shots), np.int8)
    for row, text in zip(outcomes, checks, strict=True):
        qubits = [qubit for qubit, letter in enumerate(text[1:]) if letter != "_"]
        measured = np.all([bases[qubit] == "XYZ".index(text[1 + qubit]) for qubit in qubits], axis=0)
        odd = np.bitwise_xor.reduce(bits[qubits]) ^ (text[0] == "-")
        row[:] = measured * (1 - 2 * odd.astype(np.int8))
    return np.ascontiguousarray(outcomes.T)


def shot_rows(data: Dataset, checks: Sequence[str], tableau: stim.Tableau) -> Array:
    """`check_outcomes`, then for all the stabilizers that held, and all that failed: their number, Xs, Ys and Zs."""
    totals, bases = np.zeros((data.num_shots, TOTALS), np.int8), data.settings.nominal.require_bases()
    if len(tableau) <= _WORD:
        rows, phases = rows_of_strings(tableau.to_stabilizers())
        has_x, has_z, bits = [pack_words(each)[:, 0] for each in (bases < 2, bases > 0, data.shot_bits)]
        _count_letters(rows.reshape(-1, 2), phases, has_x, has_z, bits, totals)
    return np.hstack([check_outcomes(data, checks), totals])


@kernel
def _count_letters(rows: Words, phases: Bits, has_x: Words, has_z: Words, bits: Words, totals: Array) -> None:
    """Find light generators of the stabilizers that each shot measured, and count their letters."""
    n, one = len(rows), np.uint64(1)
    x, z, clash = np.empty(n, np.uint64), np.empty(n, np.uint64), np.empty(n, np.uint64)
    phase, supports, failed = np.empty(n, np.int64), np.empty(n, np.uint64), np.empty(n, np.int64)
    for shot in range(len(bits)):
        found = 0
        for i in range(n):
            x[i], z[i], phase[i] = rows[i, 0], rows[i, 1], phases[i]
            clash[i] = (x[i] & has_z[shot]) ^ (z[i] & has_x[shot])
        for i in range(n):
            pivot = clash[i] & (~clash[i] + one)
            for j in range(i + 1, n):
                if clash[j] & pivot:
                    phase[j] += phase[i] + 2 * popcount(z[j] & x[i])
                    x[j], z[j], clash[j] = x[j] ^ x[i], z[j] ^ z[i], clash[j] ^ clash[i]
            if not pivot:
                supports[found] = x[i] | z[i]
                sign = (phase[i] - popcount(x[i] & z[i])) // 2
                failed[found] = (sign + popcount(bits[shot] & supports[found])) & 1
                found += 1
        lighter = found > 1
        while lighter:
            lighter = False
            for i in range(found):
                for j in range(found):
                    if i != j and popcount(supports[i] ^ supports[j]) < popcount(supports[i]):
                        supports[i], failed[i] = supports[i] ^ supports[j], failed[i] ^ failed[j]
                        lighter = True
        for i in range(found):
            first, on_x, on_z = 4 * failed[i], supports[i] & has_x[shot], supports[i] & has_z[shot]
            counts = 1, popcount(on_x & ~on_z), popcount(on_x & on_z), popcount(on_z & ~on_x)
            for column in range(4):
                totals[shot, first + column] = min(totals[shot, first + column] + counts[column], 127)


def distinct_outcomes(outcomes: Array, owners: Ints) -> tuple[Array, Array, Ints]:
    """Each experiment's distinct rows, how often each occurred, and their number in each experiment."""
    keys = owners.astype(np.uint64) << np.uint64(48) | row_hashes(outcomes) >> np.uint64(16)
    _, firsts, repeats = np.unique(keys, return_index=True, return_counts=True)
    return outcomes[firsts], repeats.astype(np.float32), np.bincount(owners[firsts])


def check_features(rows: Array) -> Array:
    """From `shot_rows`: which checks were measured, which were violated, the totals, and the failed letters' shares."""
    outcomes, totals = rows[..., :-TOTALS], rows[..., -TOTALS:].astype(np.float32)
    failed = totals[..., -3:]
    shares = totals[..., -4:-3] * failed / failed.sum(-1, keepdims=True).clip(1)
    return np.concatenate([outcomes != 0, outcomes < 0, totals, shares], axis=-1, dtype=np.float32)


def violation_statistics(outcomes: Array, repeats: Array, counts: Ints) -> Floats:
    """For each experiment: the share of violated checks, and how far its worst check stands out, in standard errors."""
    starts = counts.cumsum() - counts
    seen, violated = (
        np.add.reduceat(each * repeats[:, None], starts) for each in (outcomes != 0, outcomes < 0)
    )
    share = ((violated.sum(1) + 1) / (seen.sum(1) + 2))[:, None]
    excess = 2 * (np.sqrt(violated + 3 / 8) - np.sqrt(seen * share + 3 / 8))
    return np.column_stack([share, excess.max(1)]).astype(float)
