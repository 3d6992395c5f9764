"""Shallow shadows: a random Clifford on each qubit, then a few brickwork layers of random two-qubit Cliffords."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Words, as_count
from labshadow._jit import in_stripes
from labshadow.algebra.observables import Observables
from labshadow.measurements.ensembles import brickwork
from labshadow.measurements.ensembles.base import (
    LARGEST_WEIGHT,
    DampingModel,
    TableauSettings,
    empty_tableaux,
)
from labshadow.measurements.ensembles.clifford_synthesis import TWIRLS, Gates, in_order
from labshadow.measurements.schedules import Schedule

#: The damping model couples at most this many neighbouring pairs of the first layer.
_WIDEST_FEATURE = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class ShallowSettings(TableauSettings):
    """`singles` numbers each qubit's first Clifford, and `gates` the two-qubit ones, as in `brickwork`."""

    kind = "shallow"
    row_fields = ("tableaux", "signs", "singles", "gates")
    keeps_order = True
    tableaux: Words
    signs: Bits
    singles: Bits
    gates: Array
    depth: int

    @classmethod
    def of(cls, singles: Bits, gates: Array, depth: int) -> Self:
        """The settings with these gates."""
        count, n = singles.shape
        tableaux, signs = empty_tableaux(n, count), np.empty((count, 2 * n), np.uint8)
        fixed = np.array(brickwork.pairs_of(n, depth), np.int64), *brickwork.action_tables()
        in_stripes(
            lambda a, b: brickwork.fill_tableaux(singles[a:b], gates[a:b], *fixed, tableaux[a:b], signs[a:b]),
            count,
            n**2 * (2 + depth),
        )
        return cls(tableaux=tableaux, signs=signs, singles=singles, gates=gates, depth=depth)

    @classmethod
    def random(cls, num_qubits: int, depth: int, count: int, rng: np.random.Generator) -> Self:
        """Uniformly random gates."""
        # Each depth has its own stream, drawn row by row, so that one seed shares whole settings or none.
        own = np.random.default_rng([int(rng.integers(2**62)), num_qubits, depth])
        pairs = len(brickwork.pairs_of(num_qubits, depth))
        numbers = own.integers(brickwork.PAIR_CLIFFORDS, size=(count, num_qubits + pairs), dtype=np.uint16)
        singles = (numbers[:, :num_qubits] % brickwork.SINGLE_CLIFFORDS).astype(np.uint8)
        return cls.of(singles, numbers[:, num_qubits:].copy(), depth)

    def more(self, count: int, rng: np.random.Generator) -> Self:
        return self.random(self.num_qubits, self.depth, count, rng)

    def inverse_weights(self, supports: Array) -> Floats:
        return 1 / np.maximum(brickwork.hit_rates(supports, self.depth), 1 / LARGEST_WEIGHT)

    def damping_model(self) -> DampingModel:
        return _damping_model(self.num_qubits, self.depth)

    def circuit(self, row: int, order: Sequence[int], on_line: bool) -> Any:
        gates: Gates = [(name, (qubit,)) for qubit, k in enumerate(self.singles[row]) for name in TWIRLS[k]]
        for low, number in zip(brickwork.pairs_of(self.num_qubits, self.depth), self.gates[row], strict=True):
            pair = brickwork.pair_gates(int(number))
            gates += [(name, tuple(low + wire for wire in wires)) for name, wires in pair]
        return self.twirled(in_order(gates, order), row, order)

    def record(self) -> dict[str, Any]:
        return {"depth": self.depth}

    def encode(self) -> dict[str, Array]:
        return {"singles": self.singles, "gates": self.gates}

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        singles, gates = arrays["singles"], arrays["gates"]
        depth, n = _as_depth(record["depth"]), record["num_qubits"]
        pairs = len(brickwork.pairs_of(n, depth))
        if (
            (singles.shape, gates.shape) != ((len(singles), n), (len(singles), pairs))
            or singles.dtype != np.uint8
            or gates.dtype != np.uint16
            or singles.max() >= brickwork.SINGLE_CLIFFORDS
            or gates.max(initial=0) >= brickwork.PAIR_CLIFFORDS
        ):
            raise ValueError("the gates do not fit the brickwork")
        return cls.of(singles, gates, depth)


@cache
def _damping_model(num_qubits: int, depth: int) -> DampingModel:
    """Noise damps a Pauli by a factor for each qubit and each first-layer pair that it meets, and for nearby pairs.

    That is exact at depth 1. Deeper layers couple pairs, ever more weakly with their distance.
    """
    singles = [((qubit,),) for qubit in range(num_qubits)]
    pairs = [tuple(range(low, min(low + 2, num_qubits))) for low in range(0, num_qubits, 2)]
    reach = min(depth, _WIDEST_FEATURE)
    coupled = [
        (first, *others)
        for place, first in enumerate(pairs)
        for count in range(reach)
        for others in itertools.combinations(pairs[place + 1 : place + reach], count)
    ]
    width = 2 * max(reach, 1)
    starts = range(0, max(num_qubits - width + 2, 1), 2)
    windows = [range(low, min(low + width, num_qubits)) for low in starts]
    return DampingModel(f"depth-{depth} shallow", tuple(dict.fromkeys([*singles, *coupled])), tuple(windows))


def _as_depth(depth: Any) -> int:
    checked = as_count(depth, "depth", least=0)
    limits.check("The depth", checked, "MAX_BRICKWORK_DEPTH", "Use fewer layers, or a CliffordSchedule.")
    return checked


class ShallowSchedule(Schedule):
    """A random Clifford on each qubit, then `depth` brickwork layers of random two-qubit Cliffords.

    Layer 1 pairs the measured qubits (0, 1), (2, 3), …, layer 2 pairs (1, 2), (3, 4), …, and so on in turn. A Pauli P
    is estimated as <b|U P U†|b> / w, where w is the chance that a setting measures it (Bertoni et al.,
    and Hu et al., arXiv:2402.17911). At depth 1, w is 5**-k for a Pauli that meets k pairs, where single-qubit
    bases have 3**-weight. Other options are those of `Schedule`.

    >>> ShallowSchedule(8, settings=5, seed=1).draw().inverse_weights(np.ones((1, 8), bool)).round()
    array([625.])
    """

    name = "shallow"

    def __init__(
        self,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        depth: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        self.depth = _as_depth(depth)

    def _draw(self, rng: np.random.Generator) -> ShallowSettings:
        return ShallowSettings.random(self.num_qubits, self.depth, self.settings, rng)

    def norm_bounds(self, observables: Observables) -> Floats:
        """1 / w for one Pauli, and the triangle inequality for a sum."""
        norms = np.maximum(brickwork.hit_rates(observables.terms > 0, self.depth), 1 / LARGEST_WEIGHT) ** -0.5
        return np.asarray((abs(observables.coefficients) @ norms) ** 2)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "depth": self.depth}
