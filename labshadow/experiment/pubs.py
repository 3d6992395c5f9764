"""From the pubs of Qiskit's Estimator to the points and observables of a run, and from its data to their results."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import DataBin, PubResult

from labshadow._arrays import Floats, Ints
from labshadow.algebra.observables import parse_observables
from labshadow.circuits.wires import on_physical_qubits
from labshadow.data.dataset import Dataset
from labshadow.estimators.combining import covariance
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.stacking import gathered

#: The covariance matrix of a pub with more values is left out.
_MOST_COVARIANCES = 2048


def on_wires(circuit: Any) -> Any:
    """Observables name a transpiled circuit's wires, and not its qubits from before."""
    return circuit if circuit.layout is None else on_physical_qubits(circuit.copy())


class _Layout(NamedTuple):
    """A pub's `points`; and for each of its values, the constant and the place among their answers, or -1."""

    points: range
    constants: Floats
    places: Ints


class Batch:
    """Numbered pubs of one width and precision. Each row of a pub's parameters that needs shots is a point.

    Attributes:
        qubits, observables: The wires that are measured, and all observables on those, without their constants.
        circuits, values, asked: For each point: its bound circuit, its parameters and the rows of its observables.
    """

    def __init__(self, pubs: Mapping[int, Any], also_read: Callable[[Any], Iterable[int]]) -> None:
        self.pubs, self.first = pubs, next(iter(pubs.values()))
        listed = [pub.observables.ravel().sparse_observables_array().tolist() for pub in pubs.values()]
        parsed = parse_observables(
            [each for own in listed for each in own] or ["I"], self.first.circuit.num_qubits
        )
        self.qubits = sorted(set(parsed.support).union(*(also_read(pub.circuit) for pub in pubs.values())))
        self.observables = replace(parsed, terms=parsed.terms[:, self.qubits], constants=0 * parsed.constants)
        self.circuits, self.values, self.asked = list[Any](), list[Floats](), list[list[int]]()
        # Equal sums are measured and estimated once.
        known, rows = dict[bytes, int](), (parsed.coefficients[[row]] for row in range(len(parsed)))
        firsts = [
            known.setdefault(row.indices.tobytes() + row.data.tobytes(), n) if row.nnz else -1
            for n, row in enumerate(rows)
        ]
        starts = np.cumsum([0, *map(len, listed)])
        self._layouts = [
            self._added(pub, np.array(firsts[start:], int), parsed.constants[start:])
            for pub, start in zip(pubs.values(), starts, strict=False)
        ]

    def _added(self, pub: Any, rows: Ints, constants: Floats) -> _Layout:
        bindings, circuit, first = pub.parameter_values, on_wires(pub.circuit), len(self.asked)
        which, where = (
            np.broadcast_to(np.arange(each.size).reshape(each.shape), pub.shape).ravel()
            for each in (pub.observables, bindings)
        )
        values = bindings.as_array(circuit.parameters).reshape(bindings.size, circuit.num_parameters)
        rows, places = rows[which], np.full(len(which), -1)
        for binding in np.unique(where[rows >= 0]):
            asked, own = np.unique(rows[here := (where == binding) & (rows >= 0)], return_inverse=True)
            places[here] = places.max() + 1 + own
            self.asked.append(asked.tolist())
            self.values.append(values[binding])
            self.circuits.append(
                circuit.assign_parameters(values[binding]) if circuit.parameters else circuit
            )
        return _Layout(range(first, len(self.asked)), constants[which], places)

    def results(self, data: Sequence[Dataset], path: Path | None) -> dict[int, Any]:
        """Each pub's, by its number, from the data of the points."""
        found = {}
        for (number, pub), (points, constants, places) in zip(self.pubs.items(), self._layouts, strict=True):
            answers = [
                expectation(data[each], self.observables.select(np.array(self.asked[each])), "auto")
                for each in points
            ]
            own = gathered([*answers, Estimate(0.0, 0.0)], places)
            metadata = {
                "target_precision": pub.precision,
                "circuit_metadata": pub.circuit.metadata,
                "shots": sum(data[each].num_shots for each in points),
                "covariance": covariance(own) if 0 < len(places) <= _MOST_COVARIANCES else None,
                "notes": list(own.notes),
                "run": path and str(path),
            }
            evs, stds = (each.reshape(pub.shape) for each in (own.value + constants, own.stderr))
            found[number] = PubResult(DataBin(evs=evs, stds=stds, shape=pub.shape), metadata)
        return found
