"""Absorbing the inverse of a circuit's Pauli noise into an observable (Filippov et al., arXiv:2307.11740).

Let O_t be the observable carried back to just after layer t of the ideal circuit, and N_t the noise there. The absorbed
observable is O + D, where D is carried forward from 0: each layer's gates turn it, and then D <- N_t^-1 (D + O_t) -
O_t. D is as small as the noise, and so is the harm of any term that O_t loses.

Small terms are *rounded*: one below a threshold is raised to it or dropped, at random and without bias. The variance of
that is counted, as if each such Pauli had the value ±1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Ints, Words
from labshadow._jit import kernel

#: No more terms than this are kept, which holds every Pauli of eight qubits. Fewer than the second are never rounded.
_MOST_TERMS, _FEW_TERMS = 70_000, 1000
_MIXER = np.uint64(0x9E3779B97F4A7C15)
WAY_OUT = "Use a shallower circuit or a lighter observable, or extrapolate with ls.Sweep.folded."


class NoisyLayer(NamedTuple):
    """Cliffords on some `pairs` of qubits, as `images` and `signs` of the Paulis a + 4b, and the noise after them.

    A Pauli's inverse fidelity is exp of the sum of `singles[qubit, letter]` and `joint[edge, letter, letter]`.
    """

    pairs: Ints
    images: Ints
    signs: Floats
    singles: Floats
    joint: Floats


class NoisyCircuit(NamedTuple):
    """`rotations[t]` are the (qubits, 3, 3) turns of Bloch vectors after `layers[order[t]]`. Noise may join `edges`."""

    layers: Sequence[NoisyLayer]
    order: Sequence[int]
    rotations: Floats
    edges: Ints


class Absorbed(NamedTuple):
    """The new observable, and the variance of its rounding.

    `slopes` takes the terms' means to the value's derivatives by each distinct layer's `singles` and `joint`.
    """

    terms: Bits
    coefficients: Floats
    variance: float
    slopes: Callable[[Floats], tuple[Floats, Floats]]


@kernel
def _groups(words: Words, word: int, mask: np.uint64) -> tuple[Ints, Ints]:
    """Each row's group, and each group's first row. Rows are grouped if equal, with one `word` seen through `mask`."""
    size = 16
    while size < 2 * len(words):
        size *= 2
    table = np.full(size, -1, np.int32)
    labels, firsts = np.empty(len(words), np.int64), np.empty(len(words), np.int64)
    masks, count = np.full(words.shape[1], ~np.uint64(0)), 0
    masks[word] = mask
    for row in range(len(words)):
        code = np.uint64(0)
        for w in range(words.shape[1]):
            code = (code ^ (words[row, w] & masks[w])) * _MIXER
            code ^= code >> np.uint64(29)
        slot = np.int64((code * _MIXER) >> np.uint64(34)) & (size - 1)
        while table[slot] >= 0:
            differing = np.uint64(0)
            for w in range(words.shape[1]):
                differing |= (words[row, w] ^ words[firsts[table[slot]], w]) & masks[w]
            if not differing:
                break
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            table[slot], firsts[count] = count, row
            count += 1
        labels[row] = table[slot]
    return labels, firsts[:count]


@kernel
def _rotated(
    terms: Bits, labels: Ints, firsts: Ints, qubit: int, rotation: Floats
) -> tuple[Bits, Array, Array, Array]:
    """The terms after one qubit's rotation, and the rows of the sparse matrix that gives their coefficients."""
    members = np.full((len(firsts), 4), -1, np.int32)
    for row in range(len(terms)):
        members[labels[row], terms[row, qubit]] = row
    found = np.empty((4 * len(firsts), terms.shape[1]), np.uint8)
    starts = np.zeros(4 * len(firsts) + 1, np.int32)
    columns, entries = np.empty(3 * len(terms), np.int32), np.empty(3 * len(terms))
    count = size = 0
    for group in range(len(firsts)):
        for letter in range(4):
            for before in range(4):
                if members[group, before] >= 0 and abs(rotation[letter, before]) > 1e-12:
                    columns[size], entries[size] = members[group, before], rotation[letter, before]
                    size += 1
            if size > starts[count]:
                for place in range(terms.shape[1]):
                    found[count, place] = terms[firsts[group], place]
                found[count, qubit], starts[count + 1] = letter, size
                count += 1
    return found[:count], entries[:size].copy(), columns[:size].copy(), starts[: count + 1].copy()


@kernel
def _add_up(
    terms: Bits, edges: Ints, singles: Floats, joint: Floats, numbers: Floats, into_tables: bool
) -> None:
    """Add each term's entries of the tables to its number, or its number to those entries."""
    for row in range(len(terms)):
        for qubit in range(len(singles)):
            if into_tables:
                singles[qubit, terms[row, qubit]] += numbers[row]
            else:
                numbers[row] += singles[qubit, terms[row, qubit]]
        for edge in range(len(edges)):
            first, second = terms[row, edges[edge, 0]], terms[row, edges[edge, 1]]
            if into_tables:
                joint[edge, first, second] += numbers[row]
            else:
                numbers[row] += joint[edge, first, second]


def rounded(
    values: Floats, variance: float, most: float, rng: np.random.Generator
) -> tuple[Ints, Floats, float]:
    """The places and values that rounding keeps, and the variance that it adds.

    That is at most `variance`, unless more than `most` terms would then remain.
    """
    sizes = np.abs(values)
    levels = (2 * np.log2(sizes + 1e-30) + 200).astype(np.int64).clip(0, 299)
    counts, sums, squares = (np.bincount(levels, each, 300).cumsum() for each in (None, sizes, sizes**2))
    tops = 2 ** ((np.arange(300) - 199) / 2)
    allowed = (tops * sums - squares <= variance) & (tops < sizes.max(initial=0))
    level = max(int(allowed.sum()) - 1, int(np.sum(len(values) - counts + sums / tops > most)), 0)
    kept = np.flatnonzero(sizes >= tops[level] * rng.random(len(values)))
    added = float(tops[level] * sums[level] - squares[level])
    return kept, np.copysign(np.maximum(sizes[kept], tops[level]), values[kept]), added


def _require_room(stored_bytes: int) -> None:
    limits.check("The memory to absorb this noise", 3 * stored_bytes, "MAX_ARRAY_BYTES", WAY_OUT)


@dataclass(eq=False)
class _Sum:
    """A Pauli sum on its way through a circuit. With a `tape`, it lists the linear maps that it has been through."""

    terms: Bits
    values: Floats
    #: The variance that each rounding may add, and what all have added.
    allowed: float
    rng: np.random.Generator
    tape: list[Any] | None = None
    variance: float = 0.0
    _rounded_to: int = field(default=0, init=False)
    _taped: int = field(default=0, init=False)

    def _record(self, entries: Array, columns: Array, starts: Array) -> Any:
        matrix = csr_array((entries, columns, starts), (len(starts) - 1, len(self.values)))
        if self.tape is not None:
            self._taped += 12 * len(entries) + 4 * len(starts)
            _require_room(self._taped)
            self.tape.append(matrix)
        return matrix

    def rotate(self, rotations: Floats) -> None:
        """Turn each qubit by its (4, 4) matrix."""
        turned = np.abs(rotations - np.eye(4)).max((1, 2)) > 1e-12
        present = np.bitwise_or.reduce(self.terms.view(np.uint64)).view(np.uint8)[: len(turned)] > 0
        for qubit in np.flatnonzero(turned & present).tolist():
            hidden = np.where(np.arange(8) == qubit % 8, 0, 255).astype(np.uint8).view(np.uint64)[0]
            groups = _groups(self.terms.view(np.uint64), qubit // 8, hidden)
            self.terms, *matrix = _rotated(self.terms, *groups, qubit, rotations[qubit])
            self.values = self._record(*matrix) @ self.values
            if len(self.values) > min(max(_FEW_TERMS, 2 * self._rounded_to), 1.5 * _MOST_TERMS):
                self._round()

    def _round(self) -> None:
        kept, values, added = rounded(self.values, self.allowed, _MOST_TERMS, self.rng)
        self._record(np.ones(len(kept)), kept, np.arange(len(kept) + 1))
        self.terms, self.values, self._rounded_to = self.terms[kept], values, len(kept)
        self.variance += added

    def entangle(self, layer: NoisyLayer, *, backwards: bool = False) -> None:
        """Through a layer's gates."""
        self.terms, factors = self.terms.copy(), np.ones(len(self.values))
        for (first, second), images, signs in zip(layer.pairs, layer.images, layer.signs, strict=True):
            before = self.terms[:, first] + 4 * self.terms[:, second]
            after = (np.argsort(images) if backwards else images).astype(np.uint8)[before]
            self.terms[:, first], self.terms[:, second] = after & 3, after >> 2
            factors *= signs[after if backwards else before]
        self.values = (
            self._record(factors, np.arange(len(factors)), np.arange(len(factors) + 1)) @ self.values
        )

    def add(self, terms: Bits, values: Floats) -> tuple[Any, Array]:
        """Add another sum. Returns the matrix from the old terms to the new ones, and the other's values on those."""
        both, old = np.vstack([self.terms, terms]), len(self.values)
        labels, firsts = _groups(both.view(np.uint64), 0, ~np.uint64(0))
        matrix = csr_array((np.ones(old), (labels[:old], np.arange(old))), (len(firsts), old))
        other = np.bincount(labels[old:], values, len(firsts))
        self.terms, self.values = both[firsts], matrix @ self.values + other
        return matrix, other


def _light_cone(circuit: NoisyCircuit, terms: Bits) -> Ints:
    """The qubits that the observable reaches, back to the start and forward again."""
    reached = np.asarray(terms.any(0))
    for number in (*circuit.order[::-1], *circuit.order):
        pairs = circuit.layers[number].pairs
        reached[pairs[reached[pairs].any(1)]] = True
    return np.flatnonzero(reached)


def absorbed(
    circuit: NoisyCircuit, terms: Bits, values: Floats, error: float, rng: np.random.Generator
) -> Absorbed:
    """The observable whose value on the noisy state is this one's on the ideal state, rounded by about `error`."""
    n, cone = terms.shape[1], _light_cone(circuit, terms)
    column = np.full(n, len(cone))  # a spare one, which stays I
    column[cone] = np.arange(len(cone))
    near = np.isin(circuit.edges, cone).any(1)
    edges, layers = column[circuit.edges[near]], []
    for layer in circuit.layers:
        inside = np.isin(layer.pairs, cone).all(1)
        gates = column[layer.pairs[inside]], layer.images[inside], layer.signs[inside]
        layers.append(NoisyLayer(*gates, layer.singles[cone], layer.joint[near]))
    rotations = np.tile(np.eye(4), (len(circuit.order), len(cone), 1, 1))
    rotations[..., 1:, 1:] = circuit.rotations[:, cone]
    start = np.zeros((len(terms), -(-(len(cone) + (len(cone) < n)) // 8) * 8), np.uint8)
    start[:, : len(cone)] = terms[:, cone]
    allowed = error**2 / (4 * len(circuit.order) + 1)
    ideal, earlier = _Sum(start, values, allowed, rng), []
    for number, rotation in zip(circuit.order[::-1], rotations[::-1], strict=True):
        ideal.rotate(rotation.mT)
        earlier.append((ideal.terms, ideal.values))
        ideal.entangle(layers[number], backwards=True)
        _require_room(len(earlier) * ideal.terms.nbytes)
    change = _Sum(start[:0], values[:0], allowed, rng, tape := [])
    for number, rotation in zip(circuit.order, rotations, strict=True):
        change.entangle(layers[number])
        matrix, other = change.add(*earlier.pop())
        exponents = np.zeros(len(other))
        _add_up(change.terms, edges, layers[number].singles, layers[number].joint, exponents, False)
        whole = change.values * (gains := np.exp(exponents))
        tape += [matrix * gains[:, None], (number, change.terms, whole)]
        change.values = whole - other
        change.rotate(rotation)
    tape.append(change.add(start, values)[0])

    def slopes(means: Floats) -> tuple[Floats, Floats]:
        singles, joint = np.zeros((len(layers), len(cone), 4)), np.zeros((len(layers), len(edges), 4, 4))
        for step in reversed(tape):
            if isinstance(step, tuple):
                _add_up(step[1], edges, singles[step[0]], joint[step[0]], step[2] * means, True)
            else:
                means = means @ step
        found = np.zeros((len(layers), n, 4)), np.zeros((len(layers), len(circuit.edges), 4, 4))
        found[0][:, cone], found[1][:, near] = singles, joint
        return found

    found = np.zeros((len(change.values), n), np.uint8)
    found[:, cone] = change.terms[:, : len(cone)]
    return Absorbed(found, change.values, ideal.variance + change.variance, slopes)
