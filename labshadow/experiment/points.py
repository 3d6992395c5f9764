"""The circuits of a run, checked, with the settings that each is measured in. An ordinary run has one point."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import stim

from labshadow import _coordinates, limits
from labshadow._seeds import child_seed
from labshadow.backends.base import Backend, Request
from labshadow.caveats import warn
from labshadow.circuits.files import circuit_text
from labshadow.circuits.folding import folded, reached
from labshadow.circuits.preparation import Preparation, as_preparation
from labshadow.circuits.states import lists_noise
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.sweeps import Sweep
from labshadow.circuits.wires import joined_to
from labshadow.data.provenance import Provenance
from labshadow.data.store.manifest import Point
from labshadow.errors import InputError
from labshadow.measurements.schedules import Schedule


@dataclass(frozen=True, eq=False)
class PlannedPoint:
    """A normalised circuit, the request that holds all its settings, and what is recorded of both."""

    preparation: Preparation
    request: Request
    provenance: Provenance

    def for_backend(self, backend: Backend, folds: bool) -> "PlannedPoint":
        """With its circuit already folded, for a backend that does not route."""
        if backend.routes or not folds:
            return self
        longer = folded(self.request.circuit, self.request.fold)
        return replace(self, request=replace(self.request, circuit=longer, fold=1))

    def record(self, backend: Backend, foldable_gates: int | None) -> Point:
        """For the manifest of a series."""
        fields = {"circuit", "circuit_sha256", "permutation", "schedule", "partners", "registers", "layered"}
        own = self.provenance.model_dump(mode="json", include=fields) | {"foldable_gates": foldable_gates}
        own["physical_qubits"] = backend.qubits_read_at(self.request.point)
        return Point(wires=list(self.request.qubits), fold=self.request.fold, provenance=own)


def measured_part(preparation: Preparation, schedule: Schedule) -> tuple[tuple[int, ...], Provenance]:
    """The wire behind each of the schedule's qubits, and what is recorded of both. Its notes are not yet issued."""
    circuit, wires = preparation.circuit, preparation.wires(schedule.num_qubits, schedule.qubits)
    if wires is None:
        raise InputError(
            f"The schedule has {schedule.num_qubits} qubits and the circuit has {len(preparation.logical)}. "
            "Make them agree, or name the measured ones with the schedule's qubits=[...]."
        )
    described, notes = schedule.describe(), preparation.notes(schedule.num_qubits, schedule.qubits)
    if schedule.qubits is None and wires != preparation.logical:
        described["qubits"] = tuple(map(preparation.logical.index, wires))
    unnamed = isinstance(circuit, stim.Circuit) or circuit.name.startswith("circuit-")
    cregs = getattr(circuit, "cregs", ())
    registers = {register.name: [circuit.find_bit(bit).index for bit in register] for register in cregs}
    return wires, Provenance(
        name=None if unnamed else circuit.name,
        circuit=circuit_text(circuit),
        circuit_sha256=preparation.sha256,
        permutation=preparation.permutation,
        schedule=described,
        notes=notes,
        registers=registers or None,
        partners=len(joined_to(circuit, wires).intersection(preparation.logical) - set(wires)),
    )


def reached_factors(sweep: Sweep, gates: Sequence[int]) -> _coordinates.Coordinates:
    """A folded sweep's coordinates, for points with these numbers of foldable gates."""
    factors, size = list(map(reached, sweep.folds, gates)), len(set(sweep.folds))
    for start in range(0, len(sweep), size):
        if len(set(own := factors[start : start + size])) < size:
            raise InputError(
                f"With {gates[start]} two-qubit gates, the factors {list(sweep.folds[:size])} can only be reached as "
                f"{[float(round(each, 3)) for each in own]}. Choose factors at least {2 / gates[start]:.3g} apart."
            )
    if not all(gates):
        where = "the circuit has" if len(sweep) == size or not any(gates) else "some points have"
        warn(
            "circuit",
            f"There is nothing to fold where {where} no two-qubit gate, so no error is amplified there.",
        )
    whole = all(each % 1 == 0 for each in factors)
    return sweep.coordinates | {_coordinates.FOLD: np.array(factors, int if whole else float)}


def planned_points(sweep: Sweep, schedule: Schedule, seed: int) -> list[PlannedPoint]:
    """Each point, checked and with its settings drawn."""
    size = len(sweep) * schedule.settings * schedule.shots * schedule.num_qubits
    limits.check(
        "points × settings × shots × qubits", size, "MAX_ARRAY_BYTES", "Split the sweep into several runs."
    )
    preparations, points, shared = _preparations(sweep), [], schedule.draw(seed)
    for number, (prepared, fold) in enumerate(zip(preparations, sweep.folds, strict=True)):
        own, settings = schedule, shared
        if not sweep.shared_settings:
            own = copy.copy(schedule)
            own.seed = child_seed(seed if schedule.seed is None else schedule.seed, 5, number)
            settings = own.draw()
        wires, source = measured_part(prepared, own)
        if fold > 1:  # it prepares another state, which must not be merged with the plain one
            source = source.model_copy(update={"circuit_sha256": f"{source.circuit_sha256} folded {fold}"})
        request = Request(
            prepared.circuit, wires, settings, schedule.shots, child_seed(seed, 2), point=number, fold=fold
        )
        points.append(PlannedPoint(prepared, request, source))
    warn("circuit", *(note for point in points for note in point.provenance.notes))
    return points


def _preparations(sweep: Sweep) -> list[Preparation]:
    """One kind of circuit and one width at all points. Equal circuits share their preparation."""
    all_stim = all(isinstance(circuit, stim.Circuit) for circuit in sweep) and max(sweep.folds) == 1
    known: dict[int, Preparation] = {}
    for number, circuit in enumerate(sweep):
        if id(circuit) in known:
            continue
        try:
            prepared = as_preparation(circuit)
            if max(sweep.folds) > 1 and lists_noise(prepared.circuit):
                raise InputError(
                    "Folding repeats gates, and not the noise that a circuit lists. Use a noisy backend."
                )
            if not all_stim:
                prepared = replace(prepared, circuit=as_qiskit(prepared.circuit))
            known[id(circuit)] = prepared
        except InputError as error:
            if not sweep.coordinates:
                raise
            point = _coordinates.label(_coordinates.at(sweep.coordinates, number))
            raise InputError(f"At {point}: {error}") from error
    if len(widths := {len(each.logical) for each in known.values()}) > 1:
        raise InputError(
            f"The circuits of a series must all have the same number of qubits, not {sorted(widths)}. Add idle qubits "
            "to the narrower ones, or run them apart."
        )
    return [known[id(circuit)] for circuit in sweep]
