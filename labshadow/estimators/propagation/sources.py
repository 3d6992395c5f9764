"""An estimate as a function of the values that estimators returned, to first order."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from labshadow._arrays import Array, Floats
from labshadow.errors import InputError
from labshadow.estimators.propagation.models import ErrorModel


@dataclass(frozen=True, eq=False)
class Origin:
    """The result of one call, or a hand-made estimate. Its *entries* are its numbers, real parts before imaginary.

    Attributes:
        model: None if the entries are independent of each other and of everything else.
        standalone: What it is, if nothing is known of its covariance with anything.
        token: The same in copies, also in other processes.
    """

    value: Any
    stderr: Any
    dof: Any
    names: tuple[str, ...]
    model: ErrorModel | None = None
    standalone: str | None = None
    token: bytes = field(default_factory=lambda: os.urandom(16))

    def entries(self, numbers: Any) -> Floats:
        """Something of the value's shape, as one real number per entry."""
        flat = np.broadcast_to(numbers, np.shape(self.value)).ravel()
        if not np.iscomplexobj(self.value):
            return flat.astype(float)
        return np.concatenate([flat.real, flat.imag if np.iscomplexobj(flat) else flat]).astype(float)

    @cached_property
    def errors(self) -> Floats:
        """Each entry's standard error."""
        return self.entries(self.stderr)

    @cached_property
    def identity(self) -> Any:
        """The derivatives of the flattened value by the entries."""
        same = eye_array(np.size(self.value), format="csr")
        return hstack([same, 1j * same], format="csr") if np.iscomplexobj(self.value) else same


class _Stretch(NamedTuple):
    """Stands for `Origin.identity` from row `start` on, among `rows` rows. It is built only when needed."""

    start: int
    rows: int

    def matrix(self, origin: Origin) -> Any:
        return eye_array(self.rows, np.size(origin.value), k=-self.start, format="csr") @ origin.identity


@dataclass(frozen=True, eq=False)
class Sources:
    """For each origin, the sparse matrix of derivatives of an estimate's flattened value by the origin's entries.

    Attributes:
        matrices: None stands for `Origin.identity`.
        rows: If given, the estimate's numbers are these rows of the matrices. Indexing then copies no matrix.
        stderr: The error that these sources were recorded for, where that is known.
    """

    origins: tuple[Origin, ...]
    matrices: tuple[Any, ...]
    rows: Array | None = None
    stderr: Any = None

    @cached_property
    def derivatives(self) -> list[tuple[Origin, Any]]:
        """Each origin with its matrix."""
        pairs = zip(self.origins, self.matrices, strict=True)
        built = (
            (origin, each.matrix(origin) if isinstance(each, _Stretch) else each) for origin, each in pairs
        )
        whole = [(origin, origin.identity if matrix is None else matrix) for origin, matrix in built]
        return whole if self.rows is None else [(origin, each[self.rows.ravel()]) for origin, each in whole]

    def indexed(self, shape: tuple[int, ...], index: Any) -> "Sources":
        """The sources of `value[index]`."""
        return Sources(self.origins, self.matrices, np.array(self._numbered(shape)[index]))

    def broadcast(self, shape: tuple[int, ...], larger: tuple[int, ...]) -> "Sources":
        """The sources of the value, broadcast to a larger shape."""
        rows = np.broadcast_to(self._numbered(shape), larger)
        return self if shape == larger else Sources(self.origins, self.matrices, rows)

    def _numbered(self, shape: tuple[int, ...]) -> Array:
        return (np.arange(math.prod(shape)) if self.rows is None else self.rows).reshape(shape)

    def mapped(self, matrix: Any) -> "Sources":
        """The sources of `matrix @ value`."""
        return _collected((origin, matrix @ each) for origin, each in self.derivatives)

    def scaled(self, factors: Any) -> "Sources":
        """The sources of the value with each number times its factor."""
        return self.mapped(diags_array(np.ravel(factors) * 1.0, format="csr"))

    @property
    def real(self) -> "Sources":
        """The sources of the value's real part."""
        return _collected((origin, each.real) for origin, each in self.derivatives)

    @property
    def imag(self) -> "Sources":
        """The sources of the value's imaginary part."""
        return _collected((origin, each.imag) for origin, each in self.derivatives)

    @staticmethod
    def total(parts: Iterable["Sources"]) -> "Sources":
        """The sources of a sum."""
        return _collected(pair for part in parts for pair in part.derivatives)

    @staticmethod
    def stacked(parts: Sequence["Sources"], sizes: Sequence[int]) -> "Sources":
        """The sources of flattened values of these sizes, one after another."""
        starts, rows_in_all = np.cumsum([0, *sizes[:-1]]).tolist(), sum(sizes)
        whole = [
            p.origins[0] for p in parts if len(p.origins) == 1 and p.matrices[0] is None and p.rows is None
        ]
        if len({origin.token for origin in whole}) == len(parts):
            return Sources(tuple(whole), tuple(_Stretch(start, rows_in_all) for start in starts))
        pieces: dict[bytes, tuple[Origin, list[Any], list[Array]]] = {}
        for part, start, size in zip(parts, starts, sizes, strict=True):
            for origin, matrix in part.derivatives:
                _, matrices, rows = pieces.setdefault(origin.token, (origin, [], []))
                matrices.append(matrix)
                rows.append(start + np.arange(size))
        placing = eye_array(rows_in_all, format="csc")
        return _collected(
            (origin, placing[:, np.concatenate(rows)] @ vstack(matrices))
            for origin, matrices, rows in pieces.values()
        )

    def recorded_for(self, stderr: Any) -> "Sources | None":
        """These sources, unless they were recorded for another error, which someone has since replaced."""
        if self.stderr is None:
            return replace(self, stderr=stderr)
        return self if self.stderr is stderr or np.array_equal(self.stderr, stderr, equal_nan=True) else None

    @property
    def standalone(self) -> str | None:
        """What the first origin is that cannot be combined, if there is one."""
        return next((origin.standalone for origin in self.origins if origin.standalone), None)

    def require_combinable(self, *, across_values: bool = False) -> None:
        """Raise if an error, or with `across_values` a covariance, would need a covariance that is unknown."""
        if self.standalone is None:
            return
        uncertain = hstack([abs(each)[:, origin.errors != 0] for origin, each in self.derivatives]) > 0
        most = np.count_nonzero(uncertain.sum(axis=0)) if across_values else uncertain.sum(axis=1).max()
        if most > 1 or not all(origin.standalone for origin in self.origins):
            raise InputError(
                f"{self.standalone} cannot be combined with another estimate, because their covariance is "
                "unknown. It can be scaled and shifted by numbers. Ask for the whole quantity in one call, or wrap "
                "each part in ls.Estimate(value, stderr) if you know them to be independent."
            )


def _collected(pairs: Iterable[tuple[Origin, Any]]) -> Sources:
    """Add up the matrices of each origin."""
    found: dict[bytes, tuple[Origin, Any]] = {}
    for origin, matrix in pairs:
        total = found[origin.token][1] + matrix if origin.token in found else matrix
        found[origin.token] = origin, csr_array(total, copy=True)
    for _, matrix in found.values():
        matrix.eliminate_zeros()
    return Sources(tuple(each[0] for each in found.values()), tuple(each[1] for each in found.values()))
