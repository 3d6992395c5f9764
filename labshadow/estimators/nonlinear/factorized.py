"""tr(rho sigma) of a long chain, from the same quantity on short stretches of it.

With the chain cut into blocks I_1 … I_R, it is Π f(I_j I_j+1) / Π f(I_j), the second product over the inner blocks
(Vermersch et al., arXiv:2311.08108). That is exact if nothing links the two sides of a block, and can be wrong by any
factor otherwise. So the answer is checked against another block size, and against distant correlations.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise, product

import numpy as np

from labshadow import limits
from labshadow._arrays import as_count
from labshadow._memo import remembering
from labshadow._progress import track
from labshadow._text import with_error
from labshadow.algebra.paulis import pauli_digits, to_pauli_vector
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.errors import SizeLimitError, UnanswerableError
from labshadow.estimators.designs import best
from labshadow.estimators.drift import steadiness_caveats, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.intervals import Tails
from labshadow.estimators.linear.density_matrices import mean_snapshot
from labshadow.estimators.nonlinear.distant_correlations import distant_correlation
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.estimators.snapshots.pauli_vectors import subsystem
from labshadow.estimators.stacking import stacked
from labshadow.states.base import State
from labshadow.thresholds import CLEAR, FEW_HITS, HOPELESS_ERROR, LEAST_HELD, STEADY_VALUE

Stretch = tuple[int, ...]

#: By default the larger of these block sizes is checked against the smaller.
_USUAL_BLOCKS = 2, 3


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
    """The product and the block size that gave it.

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
        if (
            block is None
            and rival is not None
            and rival.stderr < HOPELESS_ERROR
            and "few-hits" not in rival.codes
        ):
            own, rival, size, other = rival, own, other, size
    notes: list[str] = []
    if len(chain) > 2 * size:
        notes += _disagreement(own, rival, size, other, name) or distant_correlation(data, chain, size, name)
    if own.stderr > HOPELESS_ERROR:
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
        (*own.notes, *(Caveat("factorized", text) for text in notes)),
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
    few = any(subsystem_hits(best(data, each), each) < FEW_HITS for each in powers)
    few = few or "few-hits" in factors.codes or bool((factors.value < 3 * factors.stderr).any())
    note = Caveat(
        "few-hits",
        f"Too few settings for reliable factors on {2 * block} qubits. Take more, or a smaller block.",
    )
    dependent = [each for each in factors.notes if each.code == "dependent-shots"][:1]
    value = np.log(factors.value) @ list(powers.values())
    return Estimate(
        value, linear.stderr, linear.dof, notes=(*[note] * few, *dependent), sources=linear.error_sources
    )


def _disagreement(own: Estimate, rival: Estimate | None, size: int, other: int, name: str) -> list[str]:
    difference = None if rival is None else own - rival
    if rival is not None and difference is not None and abs(difference.value) > CLEAR * difference.stderr:
        shown = [
            with_error(math.exp(each.value), math.exp(each.value) * each.stderr) for each in (own, rival)
        ]
        return [
            f"The factorized {name} depends on the block size: {shown[0]} with blocks of {size}, and {shown[1]} with "
            f"blocks of {other}. Correlations reach past a block, so it can be far off. Try a larger block."
        ]
    if difference is None or not difference.stderr < HOPELESS_ERROR:
        return [
            f"The factorized {name} could not be checked against blocks of {other}, for lack of shots. It holds only "
            f"if no correlation reaches past {size} qubits."
        ]
    return []


@remembering()
def factorized_fidelity(
    data: Dataset, state: State, places: Sequence[int], *, block: int | None = None
) -> Estimate:
    """For a target whose qubit j is the data's qubit `places[j]`, and whose own order is that of the chain."""
    chain = subsystem(data, places)
    overlap = partial(_overlap, data, state, chain)
    unseen = partial(_unseen_faults, data, state, chain)
    found, size = factorized(data, chain, overlap, block, "fidelity", order=1, unseen=unseen)
    held = math.prod(
        state.purity(each) ** power for each, power in stretches(range(len(chain)), size).items()
    )
    message = f"Blocks of {size} are too small for this target: by them its own fidelity would be {held:.3g}, not 1."
    if not LEAST_HELD < held < 1 / LEAST_HELD:
        raise UnanswerableError(f"{message} Use a larger block, a shallower circuit or another method.")
    biased = abs(held - 1) * found.value > found.stderr / 2 + 1e-9
    found = found.noting(*[Caveat("factorized", f"{message} Try a larger block.")] * biased)
    return with_steadiness(found, steadiness_caveats(data, chain))


def _unseen_faults(data: Dataset, state: State, chain: Sequence[int], factors: Iterable[Stretch]) -> float:
    """Shots that all agree do not prove a perfect state.

    A fault on one qubit shows only in shots that measure a steady Pauli which it flips. Three such shots can be
    missing by chance, and that is two error bars.
    """
    rarities: dict[tuple[int, int], float] = {}
    for qubits in factors:
        values = to_pauli_vector(state.density_matrix([chain.index(qubit) for qubit in qubits]))
        steady = np.flatnonzero(np.abs(values) > STEADY_VALUE)[1:]
        if not len(steady):
            continue
        terms = np.zeros((len(steady), data.num_qubits), np.uint8)
        terms[:, list(qubits)] = pauli_digits(steady, len(qubits))
        own = data.settings.rarities(terms)
        for qubit, fault in product(qubits, (1, 2, 3)):
            flipped = own[(terms[:, qubit] > 0) & (terms[:, qubit] != fault)]
            rarities[qubit, fault] = flipped.min(initial=rarities.get((qubit, fault), math.inf))
    return 1.5 * max([3, *filter(math.isfinite, rarities.values())]) / data.num_shots


def _overlap(data: Dataset, state: State, chain: Sequence[int], qubits: Stretch) -> Estimate:
    target = state.density_matrix([chain.index(qubit) for qubit in qubits])
    overlap: Estimate = (mean_snapshot(data, qubits) * target.T).sum().real
    return overlap
