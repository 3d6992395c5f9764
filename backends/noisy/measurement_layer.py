"""A transpiled template, cut into the preparation that all settings share and each qubit's noisy measurement."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Floats, kron
from labshadow.backends.noisy.channels import GateNoise
from labshadow.circuits.steps import ZERO, Placed, channel_steps, elementary
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import LocalSettings
from labshadow.measurements.ensembles.layers import qubit_angles
from labshadow.states.chain_sampling import QubitMeasurement

_Z_ROTATIONS = ("rz", "p", "u1")
#: A turn about Z is the first of these, plus the second times its cosine and the third times its sine.
_TURN = np.zeros((3, 4, 4))
_TURN[0, [0, 3], [0, 3]], _TURN[1, [1, 2], [1, 2]], _TURN[2, [2, 1], [1, 2]] = 1, 1, (1, -1)


class MeasurementLayer:
    """The cut of a template that reads `width` bits of `num_qubits` qubits. It raises `InputError` if there is none.

    Attributes:
        preparation: The instructions that no setting changes.
        wires: The wire that holds each measured qubit after them.
    """

    def __init__(self, template: Any, num_qubits: int, width: int, noise: GateNoise) -> None:
        self.preparation: list[Placed] = []
        self._noise, first_bit = noise, template.num_clbits - width
        late: list[Placed] = []
        group: dict[int, frozenset[int]] = {}
        read: dict[int, int] = {}
        for op, wires in elementary(template):
            if op.name == "measure" and (bit := template.find_bit(op.clbits[0]).index) >= first_bit:
                read[bit - first_bit] = wires[0]
                group.setdefault(wires[0], frozenset(wires))
            elif op.is_parameterized() or not group.keys().isdisjoint(wires):
                joined = frozenset(wires).union(*(group.get(wire, ()) for wire in wires))
                group.update(dict.fromkeys(joined, joined))
                late.append((op, wires))
            else:
                self.preparation.append((op, wires))
        touched, self.wires = {wire for _, wires in self.preparation for wire in wires}, []
        self._read = [[read[bit] for bit in range(qubit, width, num_qubits)] for qubit in range(num_qubits)]
        self._gates: dict[frozenset[int], list[Placed]] = {frozenset(own): [] for own in self._read}
        for own in self._read:
            if group[own[0]] != set(own) or len(held := touched.intersection(own)) > 1:
                raise InputError("Routing has spread a qubit's measurement over other qubits.")
            self.wires.append(held.pop() if held else own[0])
        for op, wires in late:
            if group[wires[0]] not in self._gates or (op.is_parameterized() and not _is_turn(op)):
                raise InputError("The measurement's angles are not those of rotations about Z.")
            self._gates[group[wires[0]]].append((op, wires))

    def measurements(self, settings: LocalSettings) -> list[QubitMeasurement]:
        """What each qubit's bits measure, before any twirl is undone: gates, their noise and readout errors."""
        return [self._measurement(settings, qubit) for qubit in range(len(self.wires))]

    def _measurement(self, settings: LocalSettings, qubit: int) -> QubitMeasurement:
        (angles, choices), own = qubit_angles(settings, qubit), self._read[qubit]
        effects = kron(map(self._readout, reversed(own)))[None].repeat(len(angles), 0)
        for op, wires in reversed(self._gates[frozenset(own)]):
            if not op.is_parameterized():
                effects = effects @ _embedded(
                    channel_steps([(op, wires)], self._noise.of)[0].matrix, wires, own
                )
                continue
            if (error := self._noise.of(op, wires)) is not None:
                effects = effects @ _embedded(error, wires, own)
            (parameter,) = op.params[0].parameters
            offset, further = (float(op.params[0].bind({parameter: value})) for value in (0, 1))
            turns = offset + (further - offset) * angles[:, parameter.index % angles.shape[1], None, None]
            steady, along, across = (effects @ _embedded(part, wires, own) for part in _TURN)
            effects = steady + along * np.cos(turns) + across * np.sin(turns)
        if len(own) > 1:  # the ancilla begins in |0>
            pairs = effects.reshape(*effects.shape[:2], 4, 4)
            effects = ZERO @ pairs if self.wires[qubit] == own[0] else pairs @ ZERO
        return QubitMeasurement(choices, effects)

    def _readout(self, wire: int) -> Floats:
        effects = self._noise.readout(wire) @ [[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]]
        error = self._noise("measure", (wire,))
        return np.asarray(effects if error is None else effects @ error)


def _is_turn(op: Any) -> bool:
    return op.name in _Z_ROTATIONS and len(op.params[0].parameters) == 1


def _embedded(matrix: Floats, wires: Sequence[int], own: Sequence[int]) -> Floats:
    """A matrix on some of a qubit's `own` wires, as one on all of them."""
    if len(wires) < len(own):
        return kron([np.eye(4), matrix] if wires[0] == own[0] else [matrix, np.eye(4)])
    return matrix if wires[0] == own[0] else matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
