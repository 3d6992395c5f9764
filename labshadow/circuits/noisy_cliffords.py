"""A transpiled Clifford circuit and its noise, written for Stim.

An optimising transpiler leaves gates that are no Cliffords, such as a turn by any angle before a CZ and its inverse
after. So each wire carries a *tilt*: the rotation by which its true state differs from Stim's. Noise is seen through
the tilts, and then replaced by its average over Pauli twirls.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import cache, reduce

import numpy as np
import stim

from labshadow._arrays import Floats, kron
from labshadow.circuits.states import Noise, Placed, channel_steps, embedded

#: Whether two Paulis commute.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
_COLLAPSES = {"measure": "M", "reset": "R"}
#: The rounding that a transpiler's angles may have gathered.
_TOLERANCE = 1e-7
#: A tilt is a 4 × 4 matrix on Pauli vectors, kept as bytes so that it can be looked up.
_UPRIGHT = np.eye(4).tobytes()
#: Stim's text, and the tilts that the wires are left with.
_Written = tuple[str, list[bytes]]


class Translator:
    """Writes instructions for Stim, and remembers the text of each group of gates."""

    def __init__(self, noise: Noise, num_wires: int) -> None:
        self._noise, self._num_wires = noise, num_wires
        self._known: dict[Hashable, _Written | None] = {}

    def circuit(self, instructions: Iterable[Placed], kept: Sequence[int] = ()) -> stim.Circuit | None:
        """None unless they are a Clifford, as far as their measurements and the `kept` wires show."""
        lines, tilts = [f"I {self._num_wires - 1}"], [_UPRIGHT] * self._num_wires
        for group in _groups(instructions):
            if not all(op.is_standard_gate() or op.name in (*_COLLAPSES, "delay") for op, _ in group):
                return None
            wires = group[0][1]
            before = tuple(tilts[wire] for wire in wires)
            if (key := (before, *map(_identity, group))) not in self._known:
                write = self._collapse if group[0][0].name in _COLLAPSES else self._gates
                self._known[key] = write(group, kron(np.frombuffer(t).reshape(4, 4) for t in before[::-1]))
            if (written := self._known[key]) is None:
                return None
            lines.append(written[0])
            for wire, tilt in zip(wires, written[1], strict=True):
                tilts[wire] = tilt
        return stim.Circuit("\n".join(lines)) if all(tilts[wire] == _UPRIGHT for wire in kept) else None

    def _gates(self, group: list[Placed], before: Floats) -> _Written | None:
        wires = group[0][1]
        ideal, noisy = (
            reduce(lambda product, step: embedded(step.matrix, step.wires, wires) @ product, steps, before)
            for steps in (channel_steps(group), channel_steps(group, self._noise))
        )
        tilts = [_tilt(ideal, place) for place in range(len(wires))]
        after = kron(tilts[::-1])
        clifford = np.rint(seen := after.T @ ideal)
        if np.abs(seen - clifford).max() > _TOLERANCE or (np.abs(clifford).sum(0) != 1).any():
            return None
        gates = _stim_gates(clifford.astype(np.int8).tobytes(), len(wires))
        lines = [f"{name} {' '.join(str(wires[each]) for each in targets)}" for name, targets in gates]
        lines.append(_pauli_channel(after.T @ noisy @ ideal.T @ after, wires))
        return "\n".join(lines), [tilt.tobytes() for tilt in tilts]

    def _collapse(self, group: list[Placed], tilt: Floats) -> _Written | None:
        ((op, wires),) = group
        error, text = self._noise(op, wires), f"{_COLLAPSES[op.name]} {wires[0]}"
        error = np.eye(4) if error is None else error
        if op.name == "reset":
            return f"{text}\n{_pauli_channel(error, wires)}", [_UPRIGHT]
        if np.abs(tilt[1:3, 3]).max() > _TOLERANCE:
            return None
        return f"{_pauli_channel(tilt.T @ error @ tilt, wires)}\n{text}", [_UPRIGHT]


def _identity(placed: Placed) -> Hashable:
    op, wires = placed
    return op.name, op.label, op.operation.unit if op.name == "delay" else None, wires, *op.params


def _groups(instructions: Iterable[Placed]) -> list[list[Placed]]:
    """Each is a measurement, a reset, a run of gates on one wire, or a pair's gates from its first to its last."""
    groups: list[list[Placed]] = []
    waiting: dict[int, list[Placed]] = {}
    pairs: dict[int, list[Placed] | None] = {}
    for op, wires in instructions:
        if len(wires) == 1 and op.name not in _COLLAPSES:
            waiting.setdefault(wires[0], []).append((op, wires))
            continue
        runs = [waiting.pop(wire) for wire in wires if wire in waiting]
        if len(wires) == 2 and (shared := pairs.get(wires[0])) and shared is pairs.get(wires[1]):
            shared.extend([*(each for run in runs for each in run), (op, wires)])
        else:
            groups += [*runs, [(op, wires)]]
            pairs.update(dict.fromkeys(wires, groups[-1] if len(wires) == 2 else None))
    return [*groups, *waiting.values()]


def _tilt(matrix: Floats, place: int) -> Floats:
    """A tilted Clifford maps Paulis to products of tilted axes. Those nearest to Z and to X are given these names."""
    vectors = np.moveaxis(matrix.reshape(-1, 4, len(matrix)), 1 - place, -1).reshape(-1, 4)[:, 1:]
    norms = np.linalg.norm(vectors, axis=1)
    axes = vectors[norms > 0.4] / norms[norms > 0.4, None]
    axes = np.vstack([axes, -axes])
    z = axes[axes[:, 2].argmax()]
    x = axes[(axes[:, 0] - 4 * np.abs(axes @ z)).argmax()]
    tilt = np.eye(4)
    if np.abs((turned := np.column_stack([x, np.cross(z, x), z])) - np.eye(3)).max() > _TOLERANCE:
        tilt[1:, 1:] = turned
    return tilt


@cache
def _stim_gates(clifford: bytes, n: int) -> list[tuple[str, list[int]]]:
    """The gates and targets of the Clifford with this matrix on Pauli vectors."""
    matrix, images = np.frombuffer(clifford, np.int8).reshape(4**n, -1), list[stim.PauliString]()
    for column in (matrix[:, letter * 4**qubit] for letter in (1, 3) for qubit in range(n)):
        image = int(np.abs(column).argmax())
        images.append(stim.PauliString([image >> 2 * qubit & 3 for qubit in range(n)]) * int(column[image]))
    gates = stim.Tableau.from_conjugated_generators(xs=images[:n], zs=images[n:]).to_circuit()
    return [(each.name, [target.value for target in each.targets_copy()]) for each in gates.flattened()]


def _pauli_channel(error: Floats, wires: tuple[int, ...]) -> str:
    chances = (kron([_SIGNS / 4] * len(wires)) @ error.diagonal())[1:].clip(0)
    if chances.max() < 1e-12:
        return ""
    listed = ",".join(f"{each:.9f}" for each in chances * (1 - 1e-7))
    # Stim lists a pair's errors with the first qubit as the highest digit.
    return f"PAULI_CHANNEL_{len(wires)}({listed}) {' '.join(map(str, reversed(wires)))}"
