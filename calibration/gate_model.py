"""The noise of layers of two-qubit gates, as a sparse Pauli model (van den Berg et al., Nature Physics 19, 1116).

After each layer, Pauli errors on single qubits and on coupled pairs occur at small *rates*. A Pauli then decays by its
*fidelity* exp(-2 Σ rate), summed over the errors that anticommute with it. Qubits go by the device's own numbers.
"""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, NonNegativeInt

from labshadow import _files
from labshadow._arrays import Floats, Ints
from labshadow._seeds import seed_of
from labshadow.calibration.correlations import BATCHES, Crosstalk, CrosstalkRecord
from labshadow.errors import InputError

Edge = tuple[NonNegativeInt, NonNegativeInt]
#: Whether I, X, Y or Z anticommutes with X, Y or Z.
CLASHES: Floats = np.vstack([np.zeros(3), 1 - np.eye(3)])
#: The same for two qubits: (4, 4, 3, 3), for the letters of a Pauli and then those of an error on both.
PAIR_CLASHES: Floats = np.abs(CLASHES[:, None, :, None] - CLASHES[:, None])
#: An entry of `GateModel.misfits` ends in this text if the model cannot be used at all.
NO_SIGNAL = "leaves no signal, as when a qubit is dead or an adapter ignores reference circuits"
_SIXTEEN = Field(min_length=16, max_length=16)


class Gate(BaseModel):
    """A two-qubit Clifford. It turns the Pauli a + 4b, with a on its first qubit, into `signs` times `images`."""

    model_config = ConfigDict(frozen=True)
    name: str
    qubits: Edge
    params: tuple[FiniteFloat, ...] = ()
    label: str | None = None
    images: Annotated[tuple[Annotated[int, Field(ge=0, lt=16)], ...], _SIXTEEN]
    signs: Annotated[tuple[Literal[-1, 1], ...], _SIXTEEN]

    @classmethod
    def of(cls, op: Any, qubits: Iterable[int]) -> "Gate":
        """From an instruction of a Qiskit circuit."""
        from qiskit.quantum_info import PTM, Operator

        matrix = PTM(Operator(op.operation)).data.real if op.is_standard_gate() else np.zeros((1, 1))
        if matrix.shape != (16, 16) or not np.allclose(np.abs(matrix).max(0), 1):
            raise InputError(
                f"A layer holds standard two-qubit Cliffords, such as cx, and {op.name!r} is none."
            )
        known = {
            "images": np.abs(matrix).argmax(0).tolist(),
            "signs": np.rint(matrix.sum(0)).astype(int).tolist(),
        }
        return cls.model_validate(
            {"name": op.name, "qubits": qubits, "params": op.params, "label": op.label, **known}
        )

    def __repr__(self) -> str:
        return f"{self.name}{self.qubits}"


Layer = tuple[Gate, ...]


def layer_key(layer: Layer) -> frozenset[Any]:
    """Equal for the same gates on the same qubits. A CZ is the same from either side."""
    return frozenset(
        (
            gate.label,
            gate.images,
            gate.signs,
            tuple(sorted(gate.qubits)) if gate.name == "cz" else gate.qubits,
        )
        for gate in layer
    )


class LayeredCircuit(BaseModel):
    """What a run was sent: `layers[order[t]]` follows the single-qubit `rotations[singles[t][j]]` of `qubits[j]`.

    `qubits[j]` is behind bit j of a shot. A rotation is the 3 × 3 matrix, row by row, that turns a Bloch vector.
    """

    model_config = ConfigDict(frozen=True)
    qubits: tuple[NonNegativeInt, ...]
    layers: tuple[Layer, ...]
    order: tuple[NonNegativeInt, ...]
    rotations: tuple[Annotated[tuple[FiniteFloat, ...], Field(min_length=9, max_length=9)], ...]
    singles: tuple[tuple[NonNegativeInt, ...], ...]


class GateModelRecord(BaseModel):
    """The JSON form of a `GateModel`. `shifts` are little-endian 32-bit floats in base 64."""

    format: Literal["labshadow-gate-model"] = "labshadow-gate-model"
    format_version: int = 1
    qubits: tuple[NonNegativeInt, ...]
    edges: tuple[Edge, ...]
    gates: tuple[Layer, ...]
    rates: list[list[FiniteFloat]]
    shifts: str = ""
    identity: NonNegativeInt = 0
    device: str | None = None
    misfits: tuple[str, ...] = ()
    readout: CrosstalkRecord | None = None
    readout_qubits: tuple[NonNegativeInt, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class LearnedLayer:
    """One layer's `gates`. The `generators` are its errors, such as "X3 Z4", each with a rate and a fidelity."""

    gates: Layer
    generators: tuple[str, ...]
    rates: Floats
    rate_stderr: Floats
    fidelities: Floats
    fidelity_stderr: Floats
    #: The sum of the rates, which is about the chance of any error, and its standard error.
    total_rate: tuple[float, float]

    def __repr__(self) -> str:
        rate, stderr = self.total_rate
        return f"<LearnedLayer: {len(self.gates)} gates, total rate {rate:.4f} ± {stderr:.4f}>"


@dataclass(frozen=True, eq=False, repr=False)
class GateModel:
    """The learned noise of a run's layers: `data.calibration.gates`. `layers` describes it.

    Attributes:
        rates: (layers, generators): three for each of the `qubits`, then nine for each of the `edges`. A rate may be
            negative. Clipping it would be a bias, and part of a layer's noise cannot be told from that of the readout.
        shifts: (layers, generators, batches): how the rates move with each independent batch of the shots.
        misfits: The checks that the fit failed.
        readout: The readout errors of `readout_qubits` that go with these rates.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.quantum_info import PauliLindbladMap
    >>> layer = QuantumCircuit(2)
    >>> _ = layer.cz(0, 1)
    >>> GateModel.from_pauli_lindblad_maps([layer], [PauliLindbladMap.from_list([("IX", 0.01)])]).layers
    (<LearnedLayer: 1 gates, total rate 0.0100 ± 0.0000>,)
    """

    qubits: tuple[int, ...]
    edges: tuple[tuple[int, int], ...]
    gates: tuple[Layer, ...]
    rates: Floats
    shifts: Floats
    identity: int = 0
    device: str | None = None
    misfits: tuple[str, ...] = ()
    readout: Crosstalk | None = None
    readout_qubits: tuple[int, ...] = ()

    @cached_property
    def generators(self) -> list[tuple[str, tuple[int, ...]]]:
        """The letters and the qubits of each."""
        pairs = [(a + b, edge) for edge in self.edges for a, b in product("XYZ", repeat=2)]
        return [*((letter, (qubit,)) for qubit in self.qubits for letter in "XYZ"), *pairs]

    @property
    def causes(self) -> Ints:
        """An identity for each independent source of its error: its own batches of shots, then its readout's."""
        return np.add.outer([self.identity, (self.readout or self).identity], np.arange(BATCHES)).ravel()

    def split(self, rates: Floats) -> tuple[Floats, Floats]:
        """(generators, ...) numbers as (qubits, 3, ...) and (edges, 3, 3, ...)."""
        singles, pairs = np.split(rates, [3 * len(self.qubits)])
        return singles.reshape(-1, 3, *rates.shape[1:]), pairs.reshape(-1, 3, 3, *rates.shape[1:])

    def _log_fidelities(self, rates: Floats) -> Floats:
        """For each generator as a Pauli, from (generators, ...) rates."""
        (singles, pairs), ends = self.split(rates), np.searchsorted(self.qubits, self.edges).reshape(-1, 2)
        singles = singles.copy()
        np.add.at(singles, ends[:, 0], pairs.sum(2))
        np.add.at(singles, ends[:, 1], pairs.sum(1))
        alone = np.einsum("pg,qg...->qp...", CLASHES[1:], singles)
        both = np.einsum("pg,rh,egh...->epr...", CLASHES[1:], CLASHES[1:], pairs)
        together = alone[ends[:, 0], :, None] + alone[ends[:, 1], None] - 2 * both
        return np.concatenate([-2 * each.reshape(-1, *rates.shape[1:]) for each in (alone, together)])

    @cached_property
    def layers(self) -> tuple[LearnedLayer, ...]:
        """Each distinct layer, with its rates and fidelities."""
        names = tuple(" ".join(map("{}{}".format, *each)) for each in self.generators)
        found = []
        for gates, rates, shifts in zip(self.gates, self.rates, self.shifts, strict=True):
            fidelities = np.exp(self._log_fidelities(rates))
            rate_stderr = np.linalg.norm(shifts, axis=-1)
            fidelity_stderr = fidelities * np.linalg.norm(self._log_fidelities(shifts), axis=-1)
            total = float(rates.sum()), float(np.linalg.norm(shifts.sum(0), axis=-1))
            found.append(LearnedLayer(gates, names, rates, rate_stderr, fidelities, fidelity_stderr, total))
        return tuple(found)

    def numbers_of(self, circuit: LayeredCircuit) -> list[int]:
        """Which of the model's layers each distinct one of a circuit is. One that it lacks is refused."""
        known = {layer_key(layer): number for number, layer in enumerate(self.gates)}
        for layer in circuit.layers:
            if layer_key(layer) not in known or not set(circuit.qubits) <= set(self.qubits):
                raise InputError(
                    f"The gate model lacks the layer {list(layer[:6])} on qubits {list(circuit.qubits[:12])}. Use the "
                    "layout that it was learned on, or learn another with CalibrationPlan(gates=True)."
                )
        return [known[layer_key(layer)] for layer in circuit.layers]

    @classmethod
    def pooled(cls, models: Sequence["GateModel"], shares: Floats) -> "GateModel":
        """The mean of runs that have these shares of the data, and the same layers."""
        first, readouts = models[0], [each.readout for each in models if each.readout]
        if len({(each.gates, each.qubits, each.edges, each.readout_qubits) for each in models}) > 1:
            raise InputError("These runs learned different layers. Mitigate each, and average the estimates.")
        identity = seed_of(np.array([each.causes for each in models], np.uint64).tobytes())
        return replace(
            first,
            rates=np.tensordot(shares, [each.rates for each in models], 1),
            shifts=np.tensordot(shares, [each.shifts for each in models], 1),
            identity=identity,
            misfits=tuple(dict.fromkeys(text for each in models for text in each.misfits)),
            readout=Crosstalk.pooled(readouts, shares, identity) if readouts else None,
        )

    def to_pauli_lindblad_maps(self) -> list[Any]:
        """Each layer's noise, which follows its gates, as a Qiskit `PauliLindbladMap` on the device's qubits."""
        from qiskit.quantum_info import PauliLindbladMap

        terms = (
            [(*each, rate) for each, rate in zip(self.generators, row, strict=True)]
            for row in self.rates.tolist()
        )
        return [PauliLindbladMap.from_sparse_list(each, max(self.qubits) + 1) for each in terms]

    @classmethod
    def from_pauli_lindblad_maps(cls, layers: Sequence[Any], maps: Sequence[Any]) -> "GateModel":
        """From circuits of one layer each, and the noise that follows each. Both are on the device's qubits.

        The rates count as exact.
        """
        if not len(maps) or len(layers) != len(maps) or not all(hasattr(each, "rates") for each in maps):
            raise InputError(
                "Give a list of layers as circuits, and a list with one PauliLindbladMap for each."
            )
        gates = []
        for circuit, noise in zip(layers, maps, strict=True):
            ops = (op for op in circuit.data if op.name != "barrier")
            gates.append(
                tuple(Gate.of(op, [circuit.find_bit(qubit).index for qubit in op.qubits]) for op in ops)
            )
            used = [qubit for gate in gates[-1] for qubit in gate.qubits]
            if len(set(used)) < len(used) or noise.num_qubits != circuit.num_qubits:
                raise InputError(
                    "A layer's gates must share no qubit, and its map must be as wide as its circuit."
                )
        terms = [[term for term in noise.to_sparse_list() if term[0]] for noise in maps]
        if heavy := [qubits for each in terms for _, qubits, _ in each if len(qubits) > 2]:
            raise InputError(
                f"A sparse model has errors on one or two qubits, and one here is on {heavy[0]}."
            )
        edges = {(qubits[0], qubits[1]) for each in terms for _, qubits, _ in each if len(qubits) == 2}
        blank = cls.blank(range(max(each.num_qubits for each in maps)), gates, edges)
        places = {each: place for place, each in enumerate(blank.generators)}
        for row, own in zip(blank.rates, terms, strict=True):
            for letters, qubits, rate in own:
                row[places[letters, tuple(qubits)]] += rate
        return blank

    @classmethod
    def blank(
        cls, qubits: Iterable[int], gates: Sequence[Layer], edges: Iterable[tuple[int, int]] = ()
    ) -> "GateModel":
        """Without noise, on the pairs that the gates join and on any more `edges`."""
        pairs = {(min(gate.qubits), max(gate.qubits)) for layer in gates for gate in layer} | set(edges)
        shape = len(gates), 3 * len(own := tuple(sorted(qubits))) + 9 * len(pairs)
        return cls(own, tuple(sorted(pairs)), tuple(gates), np.zeros(shape), np.zeros((*shape, BATCHES)))

    def to_record(self) -> GateModelRecord:
        """The stored form."""
        plain = ("qubits", "edges", "gates", "identity", "device", "misfits", "readout_qubits")
        shifts = self.shifts.astype("<f4").tobytes() if self.shifts.any() else b""
        return GateModelRecord(
            **{name: getattr(self, name) for name in plain},
            rates=self.rates.tolist(),
            shifts=base64.b64encode(shifts).decode(),
            readout=self.readout.to_record() if self.readout else None,
        )

    @classmethod
    def from_record(cls, record: GateModelRecord) -> "GateModel":
        """The inverse of `to_record`."""
        blank = cls.blank(record.qubits, record.gates, record.edges)
        try:
            rates = np.array(record.rates, float).reshape(blank.rates.shape)
            shifts = np.frombuffer(base64.b64decode(record.shifts), "<f4") if record.shifts else blank.shifts
            shifts = shifts.reshape(blank.shifts.shape).astype(float)
            ends = {qubit for edge in blank.edges for qubit in edge}
            if (blank.qubits, blank.edges) != (record.qubits, record.edges) or not ends <= set(blank.qubits):
                raise ValueError("its gates are not on its qubits")
        except ValueError as error:
            raise InputError(f"The gate model is damaged: {error}.") from error
        readout = (
            Crosstalk.from_record(record.readout, len(record.readout_qubits)) if record.readout else None
        )
        plain = {name: getattr(record, name) for name in ("identity", "device", "misfits", "readout_qubits")}
        return replace(blank, rates=rates, shifts=shifts, readout=readout, **plain)

    def save(self, path: _files.PathLike) -> None:
        """Write a new JSON file."""
        _files.write_bytes(path, self.to_record().model_dump_json().encode())

    @classmethod
    def load(cls, path: _files.PathLike) -> "GateModel":
        """Read a file that `save` wrote."""
        return cls.from_record(_files.parse_record(GateModelRecord, _files.read_bytes(path), path))

    def __repr__(self) -> str:
        totals = ", ".join(f"{each.total_rate[0]:.3g}" for each in self.layers[:8])
        return f"<GateModel: {len(self.gates)} layers on {len(self.qubits)} qubits, total rates {totals}>"
