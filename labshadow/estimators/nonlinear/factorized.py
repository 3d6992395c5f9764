"""tr(rho sigma) of a long chain, from the same quantity on short stretches of it.

With the chain cut into blocks I_1 … I_R, it is Π f(I_j I_j+1) / Π f(I_j), the second product over the inner blocks
(Vermersch et al., arXiv:2311.08108). That is exact if nothing links the two sides of a block, and can be wrong by any
factor otherwise. So the answer is checked against another block size, and against distant correlations.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise, product

import numpy as np
from scipy.special import stdtr

from labshadow import limits
from labshadow._arrays import Bits, Ints, as_count
from labshadow._progress import track
from labshadow._text import with_error
from labshadow.algebra.observables import from_terms
from labshadow.data.dataset import Dataset
from labshadow.errors import InputError, SizeLimitError, UnanswerableError
from labshadow.estimators.drift import FALSE_ALARM
from labshadow.estimators.estimate import Estimate, Tails, stacked
from labshadow.estimators.linear.means import designed_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.estimators.uncertainty import FEW_HITS

Stretch = tuple[int, ...]

#: By default the larger of these block sizes is checked against the smaller.
_USUAL_BLOCKS = 2, 3
#: Above this relative error, a product gives only the order of magnitude.
_ROUGH = 0.5
#: Two block sizes disagree from this many standard errors of their difference.
_DISAGREEMENT = 3
#: A distant correlation counts from this size.
_CORRELATED = 0.1
#: The search for one takes at most this many pairs of qubits, and this many of a qubit and three neighbours.
_MOST_PAIRS, _MOST_STRINGS = 2000, 400
#: The letters of the Paulis on up to three neighbours, from the first qubit on.
_STRINGS = np.array([each for each in product(range(4), repeat=3) if each[0]], np.uint8)


def require_no_block(method: str, block: int | None) -> None:
    """Refuse a block size that would be ignored."""
    if block is not None and method != "factorized":
        raise InputError('block belongs to method="factorized".')


def stretches(chain: Sequence[int], block: int) -> dict[Stretch, int]:
    """The qubits of each factor, and its power.

    >>> stretches(range(5), 2)
    {(0, 1, 2, 3): 1, (2, 3, 4): 1, (2, 3): -1}
    """
    blocks = [tuple(chain[start : start + block]) for start in range(0, len(chain), block)]
    pairs = [left + right for left, right in pairwise(blocks)] or blocks
    return dict.fromkeys(pairs, 1) | dict.fromkeys(blocks[1:-1], -1)


def factorized(
    data: Dataset,
    chain: Sequence[int],
    factor: Callable[[Stretch], Estimate],
    block: int | None,
    name: str,
    *,
    order: int,
    unseen: Callable[[Iterable[Stretch]], float] = lambda _: 0.0,
) -> tuple[Estimate, int]:
    """The product and the block size that gave it. Its caveats are in `notes`, and not yet issued.

    `factor` estimates the quantity on some qubits, as a mean over `order` shots at a time. `unseen` gives the
    relative error from faults that are too rare for these stretches to have shown them.
    """
    data.settings.require_local("The factorized method")
    largest = (limits.MAX_PAULI_VECTOR_QUBITS if order == 2 else limits.MAX_MATRIX_QUBITS) // 2
    if block is not None and as_count(block, "block") > largest:
        raise SizeLimitError(f"block can be at most {largest} here, since two blocks are estimated together.")
    size, other = _USUAL_BLOCKS if block is None else (block, block + 1 if block < largest else block - 1)
    own, rival = _logarithm(data, chain, factor, unseen, size), None
    if len(chain) > 2 * size:
        with suppress(UnanswerableError, SizeLimitError):
            rival = _logarithm(data, chain, factor, unseen, other)
        if block is None and rival is not None and rival.stderr < _ROUGH and not rival.notes:
            own, rival, size, other = rival, own, other, size
    notes = list(own.notes)
    if len(chain) > 2 * size:
        notes += _disagreement(own, rival, size, other, name) or _distant_correlation(data, chain, size, name)
    if own.stderr > _ROUGH:
        notes.append(f"The shots give only the order of magnitude of the factorized {name}. Take more.")
    value, spread = math.exp(own.value), min(max(own.stderr, 1e-9), 10)
    # The product is log-normal and about unbiased, so its logarithm lies low by half its variance.
    below, above = np.expm1(min(spread, 1) ** 2 / 2 + np.array([-2, 2]) * spread) / (2 * spread)
    estimate = Estimate(
        value,
        value * own.stderr,
        own.dof,
        f"factorized (blocks of {size})",
        (name,),
        tuple(notes),
        tails=Tails(-below, above, 0.0, 1.0),
        sources=own.error_sources.scaled(value),
    )
    return estimate, size


def _logarithm(
    data: Dataset,
    chain: Sequence[int],
    factor: Callable[[Stretch], Estimate],
    unseen: Callable[[Iterable[Stretch]], float],
    block: int,
) -> Estimate:
    powers = stretches(chain, block)
    factors = stacked([factor(each) for each in track(powers, f"Blocks of {block}", len(powers))])
    if not (factors.value > 0).all():
        worst = int(np.argmin(factors.value))
        raise UnanswerableError(
            f"On qubits {list(list(powers)[worst])}, a factor came out as "
            f"{with_error(factors.value[worst], factors.stderr[worst])}, and the factorized method needs all to be "
            "positive. Take more shots, or a smaller block."
        )
    slopes = np.array(list(powers.values())) / factors.value
    linear = (factors * slopes).sum() + Estimate(0.0, unseen(powers))
    few = any(subsystem_hits(data, each) < FEW_HITS for each in powers) and "matched" not in factors.method
    few = few or bool(factors.notes) or bool((factors.value < 3 * factors.stderr).any())
    note = f"Too few settings for reliable factors on {2 * block} qubits. Take more, or a smaller block."
    value = np.log(factors.value) @ list(powers.values())
    return Estimate(value, linear.stderr, linear.dof, notes=(note,) * few, sources=linear.error_sources)


def _disagreement(own: Estimate, rival: Estimate | None, size: int, other: int, name: str) -> list[str]:
    difference = None if rival is None else own - rival
    if (
        rival is not None
        and difference is not None
        and abs(difference.value) > _DISAGREEMENT * difference.stderr
    ):
        shown = [
            with_error(math.exp(each.value), math.exp(each.value) * each.stderr) for each in (own, rival)
        ]
        return [
            f"The factorized {name} depends on the block size: {shown[0]} with blocks of {size}, and {shown[1]} with "
            f"blocks of {other}. Correlations reach past a block, so it can be far off. Try a larger block."
        ]
    if difference is None or not difference.stderr < _ROUGH:
        return [
            f"The factorized {name} could not be checked against blocks of {other}, for lack of shots. It holds only "
            f"if no correlation reaches past {size} qubits."
        ]
    return []


def _distant_correlation(data: Dataset, chain: Sequence[int], block: int, name: str) -> list[str]:
    """Every block size gives one wrong answer for a GHZ state or a ring, but distant qubits are correlated there.

    In a cluster state no two qubits are, so one side of each correlation is a Pauli on up to three neighbours.
    """
    numbers, pairs = np.unique(_distant_pairs(len(chain), 2 * block), return_inverse=True)
    near, (strings, singles) = _letters(len(chain), numbers), pairs.reshape(-1, 2).T
    (alone, _), (joint, hits) = (_paulis(data, chain, each) for each in (near, near[strings] + near[singles]))
    left, right = alone.value[strings], alone.value[singles]
    with np.errstate(all="ignore"):
        connected = np.nan_to_num(joint.value - left * right)
        error = np.sqrt(
            joint.stderr**2 + (left * alone.stderr[singles]) ** 2 + (right * alone.stderr[strings]) ** 2
        )
        # A perfect correlation shows no spread of its own, so it is judged by that of independent qubits.
        independent = np.sqrt((1 - (left * right) ** 2) / hits[:, 1])
        dof = np.where(independent > error, hits[:, 0] - 1, joint.dof).clip(1, 1e9)
        chances = 2 * stdtr(dof, -np.abs(connected) / np.fmax(error, independent)) * len(strings)
    strength = np.abs(connected) * (chances < FALSE_ALARM)
    if strength.max() < _CORRELATED:
        return []
    worst = int(strength.argmax())
    first, second = (
        " ".join(f"{' XYZ'[letter]}{qubit}" for letter, qubit in zip(near[row], chain, strict=True) if letter)
        for row in (strings[worst], singles[worst])
    )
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


def _letters(n: int, numbers: Ints) -> Bits:
    """The letters on the chain of each Pauli that `_distant_pairs` numbered."""
    starts, rows = np.divmod(numbers, len(_STRINGS))
    letters = np.zeros((len(numbers), n + 2), np.uint8)
    np.put_along_axis(letters, starts[:, None] + np.arange(3), _STRINGS[rows], axis=1)
    return letters[:, :n]


def _paulis(data: Dataset, chain: Sequence[int], letters: Bits) -> tuple[Estimate, Ints]:
    """The Pauli that each row of `letters` names on the chain, and how many settings and shots measured it."""
    terms, rows = np.zeros((len(letters), data.num_qubits), np.uint8), np.arange(len(letters))
    terms[:, list(chain)] = letters
    observables = from_terms(terms, np.ones(len(terms)), rows, [""] * len(terms), single=False)
    source = Source(data)
    hits = source.term_sums(TermPlan.of_each(observables.terms)).hits
    return designed_mean(source, observables), hits[observables.coefficients.indices]
