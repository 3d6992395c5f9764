"""tr(rho sigma) of a long chain, from the same quantity on short stretches of it.

With the chain cut into blocks I_1 … I_R, it is Π f(I_j I_j+1) / Π f(I_j), the second product over the inner blocks
(Vermersch et al., arXiv:2311.08108). That is exact if nothing links the two sides of a block, and can be wrong by any
factor otherwise. So the answer is checked against another block size, and against distant correlations.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from labshadow import limits
from labshadow._arrays import as_count
from labshadow._progress import track
from labshadow._text import with_error
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.errors import SizeLimitError, UnanswerableError
from labshadow.estimators.designs import best
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.intervals import Tails
from labshadow.estimators.nonlinear.distant_correlations import distant_correlation
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.estimators.stacking import stacked
from labshadow.thresholds import CLEAR, FEW_HITS, HOPELESS_ERROR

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
