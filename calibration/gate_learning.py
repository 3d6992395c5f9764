"""Fitting a `GateModel` to the shots of its rows, and checking the fit.

Each block's own fidelities are fitted first. The errors that join two blocks then follow from the covariance of their
readings.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from labshadow._arrays import Array, Floats, Ints
from labshadow._progress import track
from labshadow.calibration.correlations import BATCHES, Crosstalk
from labshadow.calibration.gate_model import CLASHES, NO_SIGNAL, GateModel, Layer
from labshadow.calibration.gate_rows import ELEMENTS, Block, LearningShots, blocks_of, pauli_paths
from labshadow.thresholds import GATE_MODEL_ALARM

#: Of a layer's depths, these are first left out of the fit, to test it.
_HELD_OUT = [2, 3]
#: A layer that leaves less than this of some Pauli shows no signal.
_LEAST_FIDELITY = 0.2
_ON_ONE = np.insert(CLASHES, 0, 0, axis=1)
#: (Paulis, errors), both numbered a + 4b and without the identity: whether they anticommute.
_CLASHES = np.abs(_ON_ONE[:, None, :, None] - _ON_ONE[:, None]).reshape(16, 16)[1:, 1:]


class Readings(NamedTuple):
    """The three Paulis of a block that are certain without noise. A row's `kinds` are 16 × depth index + first Pauli.

    `values` are ±1 for each shot, +1 without errors, and 0 where a Pauli was not read. `supports` marks the qubits that
    each kind ends on, and `paths` has what it is after each gate.
    """

    kinds: Ints
    values: Array
    supports: Array
    paths: list[Ints]

    @classmethod
    def of(cls, block: Block, shots: LearningShots) -> "Readings":
        """From the rows of one layer."""
        depths, numbers = np.unique(shots.depths, return_inverse=True)
        paths, signs = zip(
            *(pauli_paths(block.images, block.signs, depth) for depth in depths.tolist()), strict=True
        )
        last, bits = np.concatenate([each[-1] for each in paths]), list(block.bits)
        starts, chosen = shots.starts[:, bits].astype(np.int64), ELEMENTS & block.mask
        paulis = ((starts // 2 + 1) @ [1, 4])[:, None] & chosen * [1, 1, block.mask == 15]
        kinds = 16 * numbers[:, None] + paulis
        letters = last[kinds][..., None] >> np.array([0, 2]) & 3
        is_read = ((letters == 0) | (letters == shots.bases[:, None, bits] + 1)).all(2) & (paulis > 0)
        minus = (starts % 2) @ np.array([[1, 0, 1], [0, 1, 1]]) % 2
        factors = (np.concatenate(signs)[kinds] * (1 - 2 * minus) * is_read).astype(np.int8)[shots.rows]
        for on, bit in zip((letters > 0).T, bits, strict=True):
            read = (1 - 2 * shots.bits[:, bit].astype(np.int8)) * (1 - shots.lost[:, bit].astype(np.int8))
            factors *= np.where(on.T[shots.rows], read[:, None], np.int8(1))
        supports = np.zeros((len(last), shots.bits.shape[1]), bool)
        supports[last & 3 > 0, bits[0]] = supports[last >> 2 > 0, bits[1]] = True
        return cls(kinds, factors, supports, list(paths))

    def clashes(self, side: int) -> Iterator[Floats]:
        """For each depth, (depth, 16, 3): whether a kind anticommutes with X, Y or Z on a qubit, after each gate."""
        return (CLASHES[path >> 2 * side & 3] for path in self.paths)


class Decay(NamedTuple):
    """Kinds of reading whose mean is `scale` × exp(`slopes` @ parameters) - `offset`, from (batches, kinds) sums.

    `scale` is a factor of the readout, which moves by the relative `scale_shifts` with each batch.
    """

    sums: Floats
    counts: Floats
    slopes: Floats
    scale: Floats
    scale_shifts: Floats
    offset: Floats
    variances: Floats | None = None

    def solved(self) -> tuple[Floats, Floats]:
        """The parameters by the Gauss-Newton method, and (parameters, batches) shifts by the jackknife."""
        sums, counts, found = self.sums.sum(0), self.counts.sum(0), np.zeros(self.slopes.shape[1])
        ridge = np.eye(len(found))
        for _ in range(40):
            level = self.scale * np.exp((self.slopes @ found).clip(max=5))
            # The floor keeps a few nearly certain kinds from taking all the weight.
            variances = (1 - level**2).clip(0.01) if self.variances is None else self.variances
            gradients, means = self.slopes * level[:, None], level - self.offset
            weighted = gradients / variances[:, None]
            curvature = (weighted.T * counts) @ gradients + ridge
            found += (step := np.linalg.solve(curvature, (sums - counts * means) @ weighted).clip(-0.1, 0.1))
            if np.abs(step).max() < 1e-8:
                break
        others = curvature - (weighted.T * self.counts[:, None]) @ gradients
        pulls = (self.sums - self.counts * means) @ weighted
        shifts = np.linalg.solve(others, pulls[..., None])[..., 0].T * (1 - 1 / BATCHES) ** 0.5
        return found, shifts - np.linalg.solve(curvature, (weighted.T * counts * level) @ self.scale_shifts)


@dataclass(eq=False)
class _LayerFit:
    """The fit to one layer's `shots`."""

    shots: LearningShots
    blocks: list[Block]
    readout: Crosstalk

    def __post_init__(self) -> None:
        self.readings = [Readings.of(block, self.shots) for block in self.blocks]
        self.sums = [
            (self.shots.per_row(each.values), self.shots.per_row(each.values != 0)) for each in self.readings
        ]
        self.decays = [self._decay(*each) for each in zip(self.readings, self.sums, strict=True)]
        self.solutions = [each.solved() for each in self.decays]
        self.means = [
            _means(decay, found) for decay, (found, _) in zip(self.decays, self.solutions, strict=True)
        ]
        self.residuals = [
            (each.values - means[each.kinds][self.shots.rows] * (each.values != 0)).astype(np.float32)
            for each, means in zip(self.readings, self.means, strict=True)
        ]

    def _by_batch(self, kinds: Ints, values: Floats, size: int) -> Floats:
        cells = self.shots.batches[:, None] * size + kinds.reshape(len(kinds), -1)
        return np.bincount(cells.ravel(), values.ravel(), BATCHES * size).reshape(BATCHES, size).astype(float)

    def _decay(self, readings: Readings, sums: tuple[Floats, Floats]) -> Decay:
        visits = np.concatenate([np.eye(16)[path].sum(0) for path in readings.paths])[:, 1:]
        totals, counts = (self._by_batch(readings.kinds, each, len(visits)) for each in sums)
        return Decay(totals, counts, visits, *self.readout.factors_and_shifts(readings.supports), np.zeros(1))

    def own_rates(self, place: int) -> Floats:
        """(4, 4, 1 + batches): a block's rates by its second and first letter, with the joining errors in them."""
        logarithms, kept = np.column_stack(self.solutions[place]), slice(self.blocks[place].mask)
        rates = np.zeros((16, 1 + BATCHES))
        rates[1:][kept] = np.linalg.solve(-2 * _CLASHES[kept, kept], logarithms[kept])
        return rates.reshape(4, 4, -1)

    def joining_rates(self, first: int, second: int, sides: Sequence[tuple[int, int]]) -> Floats:
        """(edges, 3, 3, 1 + batches) for edges that join these `sides` of two blocks.

        An error on both flips both readings, so it cancels in their product.
        """
        one, other = self.readings[first], self.readings[second]
        pairs = 16 * one.kinds[:, :, None] + other.kinds[:, None] % 16
        used, kinds = np.unique(pairs, return_inverse=True)
        mine, theirs = used // 16, used // 256 * 16 + used % 16
        products = self.residuals[first][:, :, None] * self.residuals[second][:, None]
        both = (one.values != 0)[:, :, None] & (other.values != 0)[:, None]
        sums, counts = (
            self._by_batch(kinds, self.shots.per_row(each), len(used)) for each in (products, both)
        )
        slopes = []
        for a, b in sides:
            clashes = zip(one.clashes(a), other.clashes(b), strict=True)
            slopes.append(np.concatenate([4 * np.einsum("tpa,tqb->pqab", *each) for each in clashes]))
        factors, shifts = self.readout.factors_and_shifts(one.supports[mine] | other.supports[theirs])
        own = (self.decays[first], mine), (self.decays[second], theirs)
        ratio = factors / np.prod([decay.scale[kind] for decay, kind in own], 0)
        shifts -= sum(decay.scale_shifts[kind] for decay, kind in own)
        means = np.array([self.means[first][mine], self.means[second][theirs]])
        table = np.hstack([each.reshape(-1, 9)[used] for each in slopes])
        variances = (1 - means**2).clip(0.01).prod(0)
        decay = Decay(sums, counts, table, ratio * means.prod(0), shifts, means.prod(0), variances)
        return np.column_stack(decay.solved()).reshape(len(sides), 3, 3, -1)

    def has_signal(self) -> bool:
        """Whether the readings decay from what the layer should give, as opposed to being noise."""
        return all(found.min() > np.log(_LEAST_FIDELITY) for found, _ in self.solutions)

    def unseen_depths(self) -> Floats:
        """How many standard errors the held-out depths lie from a fit without them: in each block, and in all."""
        scores, places = [], np.arange(len(self.decays[0].slopes)) // 16
        held = places[:, None] == _HELD_OUT
        for decay in self.decays:
            seen = ~held.any(1)
            found, shifts = decay._replace(sums=decay.sums * seen, counts=decay.counts * seen).solved()
            means, counts = _means(decay, found), decay.counts.sum(0)
            parts = (decay.sums - decay.counts * means) * means @ held
            moved = (decay.slopes @ shifts + decay.scale_shifts).T * counts * means**2 @ held
            noise = counts * means**2 * (1 - means**2).clip(1 / counts.clip(1)) @ held
            scores.append(np.vstack([parts.sum(0), noise, parts - parts.mean(0) - moved]))
        every = np.array([*scores, sum(scores)])
        variances = np.maximum(every[:, 1], np.square(every[:, 2:]).sum(1))
        return np.asarray(every[:, 0] / variances.clip(1e-300) ** 0.5)

    @cached_property
    def _deviations(self) -> Floats:
        """(shots, blocks): above 0 where a block erred less than usual."""
        each = zip(self.residuals, self.means, self.readings, strict=True)
        return np.stack(
            [np.vecdot(own, means[readings.kinds][self.shots.rows]) for own, means, readings in each], 1
        )

    def distant_errors(self, joined: set[tuple[int, int]]) -> Floats:
        """By how many standard errors two blocks that no edge joins err together too often: each pair, and all."""
        if not (apart := [pair for pair in combinations(range(len(self.blocks)), 2) if pair not in joined]):
            return np.zeros(1)
        deviations, owners = self._deviations, self.shots.batches[self.shots.rows]
        products = np.array([(own := deviations[owners == batch]).T @ own for batch in range(BATCHES)])
        parts = products[:, *np.transpose(apart)]
        parts = np.column_stack([parts, parts.sum(1)])
        return np.asarray(parts.sum(0) / np.linalg.norm(parts, axis=0).clip(1e-300))

    def changes(self) -> Floats:
        """How many standard errors each job lies from the fit to all."""
        totals = self.shots.per_row(self._deviations.sum(1))
        variances = np.bincount(self.shots.jobs, totals**2)
        return np.asarray(np.bincount(self.shots.jobs, totals) / variances.clip(1e-300) ** 0.5)


def _means(decay: Decay, parameters: Floats) -> Floats:
    return np.asarray(decay.scale * np.exp(decay.slopes @ parameters))


def first_signal(layer: Layer, qubits: Sequence[int], shots: LearningShots) -> float:
    """The mean reading of some rows of one layer, which is near 0 if their circuits were not run."""
    gates = blocks_of(layer, qubits)[: len(layer)]
    values = np.concatenate([Readings.of(block, shots).values for block in gates])
    return float(values.sum() / max(np.count_nonzero(values), 1))


def learned(
    gates: Sequence[Layer], qubits: Sequence[int], shots: LearningShots, device: str | None
) -> GateModel:
    """The model of these layers, from shots that read these qubits."""
    blank, readout, misfits = GateModel.blank(qubits, gates), shots.readout(), []
    table, sorted_place = np.zeros((*blank.rates.shape, 1 + BATCHES)), np.argsort(np.argsort(qubits))
    for number, layer in enumerate(track(gates, "Learning gate noise", len(gates))):
        own_shots = shots.select((shots.layers == number) & (shots.depths > 0))
        fit = _LayerFit(own_shots, blocks_of(layer, qubits), readout)
        singles, pairs = blank.split(table[number])
        place_of = {
            qubits[bit]: (place, block.bits.index(bit))
            for place, block in enumerate(fit.blocks)
            for bit in block.bits
        }
        for place, block in enumerate(fit.blocks):
            own, (first, second) = fit.own_rates(place), (qubits[bit] for bit in block.bits)
            singles[sorted_place[block.bits[0]]] += own[0, 1:]
            singles[sorted_place[block.bits[1]]] += own[1:, 0]
            if first != second:
                edge = min(first, second), max(first, second)
                pairs[blank.edges.index(edge)] = own[1:, 1:].swapaxes(0, int(first < second))
        joining: dict[tuple[int, int], list[int]] = {}
        for index, edge in enumerate(blank.edges):
            if (ends := sorted(place_of[qubit][0] for qubit in edge))[0] != ends[1]:
                joining.setdefault((ends[0], ends[1]), []).append(index)
        for (one, other), indices in joining.items():
            ends_of = [sorted(blank.edges[index], key=place_of.__getitem__) for index in indices]
            found = fit.joining_rates(one, other, [(place_of[a][1], place_of[b][1]) for a, b in ends_of])
            for index, (a, b), own in zip(indices, ends_of, found, strict=True):
                pairs[index] = own.swapaxes(0, int(a > b))
                singles[blank.qubits.index(a)] -= own.sum(1)
                singles[blank.qubits.index(b)] -= own.sum(0)
        misfits += [f"layer {number} {text}" for text in _misfits(fit, set(joining), len(gates))]
    return replace(
        blank,
        rates=table[..., 0],
        shifts=table[..., 1:],
        identity=readout.identity,
        device=device,
        misfits=tuple(misfits),
        readout=readout,
        readout_qubits=tuple(qubits),
    )


def _misfits(fit: _LayerFit, joined: set[tuple[int, int]], layers: int) -> Iterator[str]:
    if not fit.has_signal():
        yield NO_SIGNAL
        return
    tests = {
        "misses depths that it was not fitted to, as under leakage or drift": np.abs(fit.unseen_depths()),
        "has errors that join qubits without a gate between them": fit.distant_errors(joined),
        "changed between jobs": np.abs(fit.changes()),
    }
    for text, scores in tests.items():
        # The scores' own errors come from few batches, which widens their tails.
        least = -ndtri(GATE_MODEL_ALARM / (2 * len(tests) * layers * scores.size))
        if scores.max() > least * (1 + least**2 / (4 * BATCHES)):
            yield text
