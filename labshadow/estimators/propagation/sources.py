"""An estimate as a function of the values that estimators returned, to first order."""

import math
import os
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from labshadow._arrays import Array, Floats, Words
from labshadow.data.ordering import row_hashes
from labshadow.errors import InputError
from labshadow.estimators.propagation.error_model import ErrorModel


@dataclass(frozen=True, eq=False)
class Origin:
    """The result of one call, or a hand-made estimate. Its *entries* are its numbers, real parts before imaginary.

    Attributes:
        model: None if the entries are independent of each other and of everything else.
        standalone: What it is, if nothing is known of its covariance with anything.
        factors: If it only stands for the bias of some products, the sources of their two factors.
        token: The same in copies, also in other processes.
    """

    value: Any
    stderr: Any
    dof: Any
    names: tuple[str, ...]
    model: ErrorModel | None = None
    standalone: str | None = None
    factors: "tuple[Sources, Sources] | None" = None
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
    def causes(self) -> Words:
        """Of each entry's own noise. The same question, asked twice of the same shots, has one cause."""
        names = np.resize([zlib.crc32(name.encode()) for name in self.names], len(self.errors))
        return row_hashes(names, self.entries(self.value).astype(np.float32))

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
        parts: Each origin with its matrix, by token. Unless the matrices are `built`, None stands for
            `Origin.identity`, and a `_Stretch` for that among other rows.
        rows: If given, the estimate's numbers are these rows of the matrices. Indexing then copies no matrix.
        stderr: The error that these sources were recorded for, where that is known.
        standalone: What an origin is that cannot be combined, if there is one.
        has_products: Whether any origin has `factors`.
    """

    parts: dict[bytes, tuple[Origin, Any]] = field(default_factory=dict)
    built: bool = True
    rows: Array | None = None
    stderr: Any = None
    standalone: str | None = None
    has_products: bool = False

    @classmethod
    def of(cls, origin: Origin) -> "Sources":
        """Those of the origin's own value."""
        return cls(
            {origin.token: (origin, None)},
            built=False,
            stderr=origin.stderr,
            standalone=origin.standalone,
            has_products=bool(origin.factors),
        )

    @property
    def origins(self) -> list[Origin]:
        """The results that the estimate was made from."""
        return [origin for origin, _ in self.parts.values()]

    @property
    def first_order(self) -> "Sources":
        """Without the bias of products."""
        if not self.has_products:
            return self
        parts = {token: part for token, part in self.parts.items() if not part[0].factors}
        return replace(self, parts=parts, has_products=False)

    @cached_property
    def _matrices(self) -> dict[bytes, tuple[Origin, Any]]:
        if self.built and self.rows is None:
            return self.parts
        whole = {}
        for token, (origin, each) in self.parts.items():
            matrix = origin.identity if each is None else each
            if isinstance(matrix, _Stretch):
                matrix = matrix.matrix(origin)
            whole[token] = origin, matrix if self.rows is None else matrix[self.rows.ravel()]
        return whole

    @property
    def derivatives(self) -> Collection[tuple[Origin, Any]]:
        """Each origin with its matrix."""
        return self._matrices.values()

    def indexed(self, shape: tuple[int, ...], index: Any) -> "Sources":
        """The sources of `value[index]`."""
        return replace(self, rows=np.array(self._numbered(shape)[index]), stderr=None)

    def broadcast(self, shape: tuple[int, ...], larger: tuple[int, ...]) -> "Sources":
        """The sources of the value, broadcast to a larger shape."""
        if shape == larger:
            return self
        return replace(self, rows=np.broadcast_to(self._numbered(shape), larger), stderr=None)

    def _numbered(self, shape: tuple[int, ...]) -> Array:
        return (np.arange(math.prod(shape)) if self.rows is None else self.rows).reshape(shape)

    def mapped(self, matrix: Any) -> "Sources":
        """The sources of `matrix @ value`."""
        return _collected((origin, matrix @ each) for origin, each in self.derivatives)

    def scaled(self, factors: Any) -> "Sources":
        """The sources of the value with each number times its factor, or with all times one."""
        if np.all(factors == 1):
            return replace(self, stderr=None)
        if not np.ndim(factors):
            return _collected((origin, factors * each) for origin, each in self.derivatives)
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
        """The sources of a sum. It copies only the matrices of origins that the parts share, so long sums are quick."""
        found: dict[bytes, tuple[Origin, Any]] = {}
        standalone, has_products = None, False
        for part in parts:
            own = part._matrices
            shared = (
                [each[token] for token in found.keys() & own.keys() for each in (found, own)] if found else []
            )
            found.update(own)
            found.update(_collected(shared).parts)
            standalone, has_products = standalone or part.standalone, has_products or part.has_products
        return Sources(found, standalone=standalone, has_products=has_products)

    @staticmethod
    def stacked(parts: Sequence["Sources"], sizes: Sequence[int]) -> "Sources":
        """The sources of flattened values of these sizes, one after another."""
        starts, rows_in_all = np.cumsum([0, *sizes[:-1]]).tolist(), sum(sizes)
        whole = {
            token: (origin, _Stretch(start, rows_in_all))
            for part, start in zip(parts, starts, strict=True)
            for token, (origin, matrix) in part.parts.items()
            if matrix is None and part.rows is None
        }
        if len(whole) == len(parts):
            return _of_parts(whole, built=False)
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
    return _of_parts(found, built=True)


def _of_parts(parts: dict[bytes, tuple[Origin, Any]], *, built: bool) -> Sources:
    origins = [origin for origin, _ in parts.values()]
    standalone = next(filter(None, (origin.standalone for origin in origins)), None)
    return Sources(
        parts, built, standalone=standalone, has_products=any(origin.factors for origin in origins)
    )
