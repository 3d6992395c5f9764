"""The search for correlations that reach too far along a chain for the factorized method."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.special import stdtr

from labshadow._arrays import Bits, Ints
from labshadow._text import with_error
from labshadow.algebra.observables import of_paulis
from labshadow.data.dataset import Dataset
from labshadow.estimators.linear.means import designed_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan
from labshadow.thresholds import DISTANT_CORRELATION, FALSE_ALARM

#: The search for one takes at most this many pairs of qubits, and this many of a qubit and three neighbours.
_MOST_PAIRS, _MOST_STRINGS = 2000, 400
#: The letters of the Paulis on up to three neighbours, from the first qubit on.
_STRINGS = np.array([each for each in product(range(4), repeat=3) if each[0]], np.uint8)


def distant_correlation(data: Dataset, chain: Sequence[int], block: int, name: str) -> list[str]:
    """Every block size gives one wrong answer for a GHZ state or a ring, but distant qubits are correlated there.

    In a cluster state no two qubits are, so one side of each correlation is a Pauli on up to three neighbours.
    """
    numbers, pairs = np.unique(_distant_pairs(len(chain), 2 * block), return_inverse=True)
    near, (strings, singles) = _terms(data.num_qubits, chain, numbers), pairs.reshape(-1, 2).T
    source, both = Source(data), of_paulis(near[strings] + near[singles])
    alone, joint = designed_mean(source, of_paulis(near)), designed_mean(source, both)
    settings, shots = source.term_sums(TermPlan.of_each(both.terms)).hits[both.coefficients.indices].T
    left, right = alone.value[strings], alone.value[singles]
    with np.errstate(all="ignore"):
        connected = np.nan_to_num(joint.value - left * right)
        error = np.sqrt(
            joint.stderr**2 + (left * alone.stderr[singles]) ** 2 + (right * alone.stderr[strings]) ** 2
        )
        # A perfect correlation shows no spread of its own, so it is judged by that of independent qubits.
        independent = np.sqrt((1 - (left * right) ** 2) / shots)
        dof = np.where(independent > error, settings - 1, joint.dof).clip(1, 1e9)
        chances = 2 * stdtr(dof, -np.abs(connected) / np.fmax(error, independent)) * len(strings)
    strength = np.abs(connected) * (chances < FALSE_ALARM)
    if strength.max() < DISTANT_CORRELATION:
        return []
    worst = int(strength.argmax())
    first, second = alone.names[strings[worst]], alone.names[singles[worst]]
    return [
        f"The factorized {name} can be far off: {first} and {second} have the connected correlation "
        f"{with_error(connected[worst], error[worst])}, which reaches past two blocks."
    ]


def _distant_pairs(n: int, distance: int) -> Ints:
    """Pairs of Paulis that are at least this far apart, the second on one qubit.

    A Pauli is numbered by the place where it starts, and then by its row of `_STRINGS`. If there are too many
    pairs, those that join the ends are kept first.
    """
    reach = 2 - (_STRINGS[:, ::-1] > 0).argmax(1)
    singles, longer = np.flatnonzero(reach == 0), np.flatnonzero(reach)
    places = np.argwhere(np.abs(np.subtract.outer(range(n), range(n))) >= distance)
    places = np.random.default_rng(0).permutation(places)
    places = places[np.argsort(np.ptp(places, axis=1) < n - 5, kind="stable")]
    kept = []
    for chosen, strings in (
        (places[places[:, 0] < places[:, 1]][:_MOST_PAIRS], singles),
        (places[:_MOST_STRINGS], longer),
    ):
        rows = np.array(list(product(strings, singles)))
        start, other = chosen.T[..., None]
        end = start + reach[rows[:, 0]]
        apart = (end < n) & (np.maximum(other - end, start - other) >= distance)
        kept.append((len(_STRINGS) * chosen[:, None] + rows)[apart])
    return np.concatenate(kept)


def _terms(num_qubits: int, chain: Sequence[int], numbers: Ints) -> Bits:
    """The Pauli digits, on the whole register, of each Pauli that `_distant_pairs` numbered."""
    starts, rows = np.divmod(numbers, len(_STRINGS))
    letters = np.zeros((len(numbers), len(chain) + 2), np.uint8)
    np.put_along_axis(letters, starts[:, None] + np.arange(3), _STRINGS[rows], axis=1)
    terms = np.zeros((len(numbers), num_qubits), np.uint8)
    terms[:, list(chain)] = letters[:, : len(chain)]
    return terms
