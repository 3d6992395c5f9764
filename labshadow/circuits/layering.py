"""A circuit as layers of two-qubit Cliffords between single-qubit gates, which is how its noise is learned."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from labshadow._arrays import Complexes
from labshadow.algebra.paulis import PAULIS
from labshadow.circuits.states import Placed
from labshadow.circuits.twirling import euler_angles, is_entangling, twirls_of
from labshadow.circuits.wires import wires_of
from labshadow.errors import InputError


@dataclass(frozen=True, eq=False)
class Layering:
    """`singles[t]` runs before the gates `layers[t]`, which share no wire, and the last of them ends the circuit."""

    singles: list[list[Placed]]
    layers: list[list[Placed]]

    @classmethod
    def of(cls, circuit: Any, wires: Sequence[int], end: int | None = None) -> "Layering":
        """The instructions before `end`, in few distinct layers. No gate crosses a barrier or leaves the `wires`."""
        ops = [(op, tuple(wires_of(circuit, op))) for op in circuit.data[:end]]
        cliffords: set[Any] = set()
        for op, own in ops:
            _require_learnable(op, own, set(wires), cliffords)
        # A CZ is the same gate from either side, but would make another layer.
        seen: dict[frozenset[int], Placed] = {}
        ops = [
            seen.setdefault(frozenset(own), (op, own)) if op.name == "cz" and not op.label else (op, own)
            for op, own in ops
        ]
        return min((_scheduled(ops, in_rounds) for in_rounds in (False, True)), key=lambda each: each.size)

    @cached_property
    def size(self) -> tuple[int, int]:
        """The number of distinct layers, and of all."""
        kinds = {frozenset((op.name, op.label, own) for op, own in layer) for layer in self.layers}
        return len(kinds), len(self.layers)

    def onto(self, circuit: Any, wires: Sequence[int]) -> Any:
        """Append the gates to an empty circuit, with a barrier on these wires after each layer."""
        for singles, layer in zip(self.singles, [*self.layers, []], strict=True):
            for op, own in (*singles, *layer):
                circuit.append(op.operation, own, copy=False)
            if layer:
                circuit.barrier(list(wires))
        return circuit

    def unitaries(self, wires: Sequence[int]) -> Complexes:
        """(layers + 1, wires, 2, 2): the product of each wire's single-qubit gates."""
        found = np.tile(np.eye(2, dtype=complex), (len(self.singles), len(wires), 1, 1))
        for stage, singles in zip(found, self.singles, strict=True):
            for op, (wire,) in singles:
                place = list(wires).index(wire)
                stage[place] = op.matrix @ stage[place]
        return found

    def twirled(
        self, blank: Any, wires: Sequence[int], starts: Complexes, rng: np.random.Generator
    ) -> Iterator[Any]:
        """For each row of (rows, wires, 2, 2) unitaries to start with, the circuit with a random twirl of every layer.

        Each wire gets one gate between two layers, whatever the twirl, so that its noise belongs to the layer.
        """
        from qiskit.circuit import ParameterVector

        template = blank.copy_empty_like()
        angles = iter(ParameterVector("twirl", 3 * len(wires) * len(self.singles)))
        unitaries = np.tile(self.unitaries(wires), (len(starts), 1, 1, 1, 1))
        unitaries[:, 0] = unitaries[:, 0] @ starts
        for stage, layer in enumerate([*self.layers, []]):
            for wire in wires:
                template.u(next(angles), next(angles), next(angles), wire)
            before = rng.integers(4, size=(len(starts), len(wires))) * bool(layer)
            after = before.copy()
            for op, own in layer:
                template.append(op.operation, own, copy=False)
                first, second = map(list(wires).index, own)
                images = twirls_of(op)[before[:, first] + 4 * before[:, second], 1]
                after[:, second], after[:, first] = np.divmod(images, 4)
            template.barrier(list(wires))
            unitaries[:, stage] = PAULIS[before] @ unitaries[:, stage]
            unitaries[:, stage + 1 : stage + 2] = unitaries[:, stage + 1 : stage + 2] @ PAULIS[after][:, None]
        before_z, polar, after_z = euler_angles(unitaries)
        rows = np.stack([polar - np.pi, after_z - np.pi, before_z], axis=-1).reshape(len(starts), -1)
        return map(template.assign_parameters, rows)


def _require_learnable(op: Any, own: tuple[int, ...], wires: set[int], cliffords: set[Any]) -> None:
    if op.name == "barrier":
        return
    if not op.is_standard_gate() or op.is_parameterized():
        raise InputError(
            f"Gate noise is learned for circuits of Qiskit's standard gates, and this one has {op.name!r}. Leave out "
            "feedback, resets, delays and mid-circuit measurements, or extrapolate with ls.Sweep.folded."
        )
    if not wires.issuperset(own):
        raise InputError(
            f"Gates act on qubits {sorted(set(own) - wires)}, which are not measured, and removing their noise needs "
            "every such qubit. Measure all qubits, and choose a connected layout so that routing uses no others."
        )
    if is_entangling(op) and (key := (op.name, *op.params)) not in cliffords:
        if len(own) != 2 or len(twirls_of(op)) != 16:
            raise InputError(
                f"The gate {op.name} cannot be twirled, since it is no two-qubit Clifford. Transpile the circuit to "
                "cx, cz or ecr and single-qubit gates, and do without fractional gates."
            )
        cliffords.add(key)


def _scheduled(ops: Sequence[Placed], in_rounds: bool) -> Layering:
    """Each gate as early as it can be. `in_rounds` lets a pair run again only once no other pair lags behind."""
    queues: dict[int, deque[int]] = {}
    for place, (_, own) in enumerate(ops):
        for wire in own:
            queues.setdefault(wire, deque()).append(place)
    found, times = Layering([[]], []), Counter[frozenset[int]]()
    while heads := Counter(queue[0] for queue in queues.values() if queue):
        ready = [place for place, count in sorted(heads.items()) if count == len(ops[place][1])]
        taken = [place for place in ready if len(ops[place][1]) == 1 or ops[place][0].name == "barrier"]
        if not taken:
            least = min(times[frozenset(ops[place][1])] for place in ready)
            taken = [place for place in ready if not in_rounds or times[frozenset(ops[place][1])] == least]
            times.update(frozenset(ops[place][1]) for place in taken)
            found.layers.append(sorted((ops[place] for place in taken), key=lambda gate: gate[1]))
            found.singles.append([])
        elif any(ops[place][0].name == "barrier" for place in taken):
            times.clear()
        for op, own in (ops[place] for place in taken):
            found.singles[-1] += [(op, own)] * (len(own) == 1 and op.name != "barrier")
            for wire in own:
                queues[wire].popleft()
    return found


def measurement_start(template: Any) -> int:
    """Where the layer that measures begins, in a template whose qubits are all measured."""
    return int([place for place, op in enumerate(template.data) if op.name == "barrier"][-2])


def in_layers(template: Any, wires: Sequence[int]) -> Any:
    """A template that reads these wires, with barriers that keep its layers apart."""
    end = measurement_start(template)
    layered = Layering.of(template, wires, end).onto(template.copy_empty_like(), wires)
    for op in template.data[end:]:
        layered.append(op, copy=False)
    return layered
