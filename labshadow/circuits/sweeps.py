"""Several circuits that are measured as one experiment, and folded ones, whose gate errors are amplified."""

import copy
import math
from collections.abc import Iterator, KeysView, Mapping, Sequence, Set, ValuesView
from numbers import Real
from typing import Any

import numpy as np

from labshadow import _coordinates, limits
from labshadow._text import listing
from labshadow.errors import InputError


class Sweep:
    """A circuit for each point of a series.

    Args:
        circuit: A parametrised `QuantumCircuit`, or a list of circuits.
        values: {name: one value per point}, or a data frame. For a parametrised circuit it names each parameter,
            or is anything that Qiskit's Estimator takes, such as a (points, parameters) array. One number holds at
            every point, and a grid of points is read row by row. For a list it is any coordinates, by default
            `point` = 0, 1, 2, …
        shared_settings: Whether all points are measured in the same random settings, which makes differences
            between points more precise. Otherwise each point draws its own.

    Attributes:
        circuits, coordinates: Each point's bound circuit, and the values by name.
        folds: How many times over each point's two-qubit gates run.

    >>> from qiskit.circuit import Parameter, QuantumCircuit
    >>> circuit = QuantumCircuit(1)
    >>> _ = circuit.rx(Parameter("h"), 0)
    >>> Sweep(circuit, {"h": [0.1, 0.2, 0.3]})
    <Sweep: 3 points over h>
    """

    def __init__(self, circuit: Any, values: Any = None, *, shared_settings: bool = True) -> None:
        if not isinstance(shared_settings, bool | np.bool_):
            raise InputError(f"shared_settings must be True or False, not {shared_settings!r}.")
        self.shared_settings = bool(shared_settings)
        if isinstance(circuit, list | tuple):
            if not circuit:
                raise InputError("The list of circuits is empty. Give at least one.")
            self.circuits = tuple(circuit)
            self.coordinates = _coordinates.as_coordinates(values, len(circuit))
            _check_size(len(circuit))
        else:
            self.coordinates = _coordinates.as_coordinates(_by_parameter(circuit, values))
            _check_size(_coordinates.count_of(self.coordinates))
            self.circuits = _bound(circuit, self.coordinates)
        self.folds: tuple[float, ...] = (1,) * len(self.circuits)

    @classmethod
    def folded(
        cls, circuit: Any, factors: Sequence[float] = (1, 3, 5), *, shared_settings: bool | None = None
    ) -> "Sweep":
        """A circuit, or each point of a list or a Sweep, with its gate errors amplified by each factor.

        After routing, each two-qubit gate G becomes G (G† G)**k for the factor 2k + 1, and is twirled. For any other
        factor, some gates are folded once more than the rest (Giurgica-Tiron et al., arXiv:2005.10921). The run's
        coordinate `fold` holds the factor that was reached, and `ls.extrapolate` takes it to 0.

        >>> from qiskit import QuantumCircuit
        >>> Sweep.folded(QuantumCircuit(2), (1, 3)).coordinates["fold"].tolist()
        [1, 3]
        """
        given = list(factors) if isinstance(factors, Sequence | np.ndarray) else [None]
        valid = all(isinstance(each, Real) and 1 <= float(each) < np.inf for each in given)
        if not valid or len(set(given)) < max(len(given), 2):
            raise InputError(
                f"factors must be two or more different numbers of at least 1, such as (1, 3, 5), not {factors!r}."
            )
        given = [int(each) if each % 1 == 0 else float(each) for each in given]
        limits.check(
            "The largest folding factor", max(np.array(given)), "MAX_FOLD", "Use factors such as (1, 3, 5)."
        )
        inner = as_sweep(circuit)
        if inner is not None and _coordinates.FOLD in inner.coordinates:
            raise InputError(
                f"This sweep already has the coordinate {_coordinates.FOLD!r}. Fold it once, or rename that."
            )
        sweep = copy.copy(inner or cls([circuit]))
        _check_size(len(sweep) * len(given))
        points = np.arange(len(sweep)).repeat(len(given))
        sweep.folds = tuple(given) * len(sweep)
        sweep.circuits = tuple(sweep.circuits[point] for point in points)
        outer = _coordinates.chosen(inner.coordinates, points) if inner else {}
        sweep.coordinates = _coordinates.as_coordinates(outer | {_coordinates.FOLD: sweep.folds})
        if shared_settings is not None:
            sweep.shared_settings = bool(shared_settings)
        return sweep

    def __len__(self) -> int:
        return len(self.circuits)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.circuits)

    def __repr__(self) -> str:
        return f"<Sweep: {len(self)} points over {', '.join(self.coordinates)}>"


def as_sweep(circuit: Any) -> Sweep | None:
    """A Sweep, or one of a list of circuits; None for anything else."""
    if isinstance(circuit, list | tuple):
        return Sweep(circuit)
    return circuit if isinstance(circuit, Sweep) else None


def as_points(circuit: Any) -> Sweep:
    """`as_sweep`, with a lone circuit as a sweep of one point without coordinates."""
    if (sweep := as_sweep(circuit)) is None:
        sweep = Sweep([circuit])
        sweep.coordinates = {}
    return sweep


def _check_size(points: int) -> None:
    limits.check("The number of points", points, "MAX_POINTS", "Split the sweep into several runs.")


def _by_parameter(circuit: Any, values: Any) -> Any:
    """Qiskit's forms of parameter values, as one list for each parameter. Anything else stays as it is."""
    own = [parameter.name for parameter in getattr(circuit, "parameters", ())]
    if type(values).__name__ == "BindingsArray":
        values = values.data
    named = list(values.items()) if isinstance(values, Mapping) else [(tuple(own), values)]
    unordered = any(isinstance(each, Mapping | Set) and not isinstance(each, KeysView) for _, each in named)
    if not own or values is None or hasattr(values, "columns") or unordered:
        return values
    columns: dict[Any, Any] = {}
    for key, given in named:
        vector = [
            name for name in own if isinstance(key, str) and name.startswith(f"{key}[") and key not in own
        ]
        several = vector or isinstance(key, tuple) or type(key).__name__ == "ParameterVector"
        names = vector or [getattr(each, "name", each) for each in (key if several else [key])]
        table = np.array(
            list(given) if isinstance(given, Iterator | KeysView | ValuesView) else given, object
        )
        if len(names) == 1 and (table.shape[-1:] != (1,) or (table.ndim == 1 and not several)):
            table = table[..., None]
        if table.shape[-1:] != (len(names),):
            raise InputError(
                f"The parameters {listing(map(str, names))} need a row of {len(names)} values for each point, not the "
                f'shape {table.shape}. Or give the values by name, as in {{"t": [0, 1, 2]}}.'
            )
        if twice := [name for place, name in enumerate(names) if name in columns or name in names[:place]]:
            raise InputError(f"{twice[0]!r} is given twice. Give each parameter once.")
        columns |= {name: table[..., place] for place, name in enumerate(names)}
    shapes = [column.shape for column in columns.values()]
    if len({shape for shape in shapes if len(shape) == 1}) > 1:
        # `as_coordinates` refuses these, and names their lengths.
        return {name: column.ravel().tolist() for name, column in columns.items()}
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"The values have the shapes {shapes}, which make no one grid of points.") from None
    _check_size(math.prod(shape))
    return {name: np.broadcast_to(column, shape).ravel().tolist() for name, column in columns.items()}


def _bound(circuit: Any, coordinates: _coordinates.Coordinates) -> tuple[Any, ...]:
    from qiskit import QuantumCircuit

    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"A Sweep takes a parametrised QuantumCircuit or a list of circuits, not {type(circuit).__name__}."
        )
    own = [parameter.name for parameter in circuit.parameters]
    has = f"Its parameters: {listing(own) or 'none'}."
    if unknown := [name for name in coordinates if name not in own]:
        raise InputError(f"The circuit has no parameter {listing(map(repr, unknown))}. {has}")
    if missing := [name for name in own if name not in coordinates]:
        raise InputError(
            f"The sweep gives no values for {listing(map(repr, missing))}. Add them, or bind them first."
        )
    if text := [name for name, values in coordinates.items() if values.dtype.kind == "U"]:
        raise InputError(f"The values of the parameter {text[0]!r} must be numbers.")
    try:
        rows = np.transpose([coordinates[name] * 1.0 for name in own])
        return tuple(map(circuit.assign_parameters, rows))
    except Exception as error:  # Qiskit raises whatever an expression trips over, such as a division by zero
        raise InputError(f"The circuit cannot take these values: {error}") from error
