"""Matrix product states and operators, as lists of plain arrays.

A state's site tensor is (left bond, physical, right bond). An operator's is
(left bond, output, input, right bond). Both end bonds have size 1.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from labshadow._arrays import Array
from labshadow._jit import kernel

Tensor: TypeAlias = Array
MPS: TypeAlias = list[Tensor]
MPO: TypeAlias = list[Tensor]

ROUNDING = 1e-14
"""Singular values below this share of the largest are rounding noise."""

_SHOTS_PER_CHUNK = 16_384


def bond_dimension(state: MPS) -> int:
    """The largest bond dimension along the chain."""
    return max(int(tensor.shape[-1]) for tensor in state)


def product_state(vectors: Sequence[Tensor]) -> MPS:
    """The tensor product of one vector per site."""
    return [np.asarray(vector)[None, :, None] for vector in vectors]


def product_operator(matrices: Sequence[Tensor]) -> MPO:
    """The tensor product of one (output, input) matrix per site."""
    return [np.asarray(matrix)[None, :, :, None] for matrix in matrices]


def scaled(chain: MPS, factor: float) -> MPS:
    """A state or an operator times a number."""
    return [chain[0] * factor, *chain[1:]]


def add(first: MPS, second: MPS) -> MPS:
    """The sum of two states, or of two operators. Their bonds add up."""
    total = []
    for a, b in zip(first, second, strict=True):
        shape = len(a) + len(b), *a.shape[1:-1], a.shape[-1] + b.shape[-1]
        tensor = np.zeros(shape, np.result_type(a, b, float))
        tensor[: len(a), ..., : a.shape[-1]] = a
        tensor[len(a) :, ..., a.shape[-1] :] = b
        total.append(tensor)
    total[0] = total[0].sum(axis=0, keepdims=True)
    total[-1] = total[-1].sum(axis=-1, keepdims=True)
    return total


def apply_at_site(operator: Tensor, tensor: Tensor) -> Tensor:
    """One site of an operator times a state. The operator's bond is the slower index."""
    left, outputs, inputs, _ = operator.shape
    product = operator.transpose(0, 1, 3, 2).reshape(left, 1, -1, inputs) @ tensor
    return np.asarray(product).reshape(left * len(tensor), outputs, -1)


def apply(operator: MPO, state: MPS) -> MPS:
    """An operator times a state. Their bonds multiply."""
    return [apply_at_site(a, b) for a, b in zip(operator, state, strict=True)]


def shift_centre(state: MPS, site: int, step: int) -> None:
    """Move the orthogonality centre from `site` to `site + step` by QR, in place (step is 1 or -1)."""
    left, size, right = state[site].shape
    if step == 1:
        isometry, rest = np.linalg.qr(state[site].reshape(-1, right))
        state[site] = isometry.reshape(left, size, -1)
        state[site + 1] = np.tensordot(rest, state[site + 1], 1)
    else:
        isometry, rest = np.linalg.qr(state[site].reshape(left, -1).T)
        state[site] = isometry.T.reshape(-1, size, right)
        state[site - 1] = state[site - 1] @ rest.T


def right_canonical(state: MPS) -> MPS:
    """The same state with an isometry at every site but the first."""
    state = list(state)
    for site in range(len(state) - 1, 0, -1):
        shift_centre(state, site, -1)
    return state


def normalised(state: MPS) -> MPS:
    """The state in right-canonical form, with norm 1."""
    first, *others = right_canonical(state)
    return [first / np.linalg.norm(first), *others]


def norm(state: MPS) -> float:
    """The 2-norm. It is taken by QR, so a difference of nearly equal states keeps its digits."""
    return float(np.linalg.norm(right_canonical(state)[0]))


def inner(first: MPS, second: MPS) -> Any:
    """The sum of the products of two states' entries, with neither conjugated."""
    overlap = np.ones((1, 1))
    for a, b in zip(first, second, strict=True):
        overlap = np.tensordot(a, np.tensordot(overlap, b, 1), ((0, 1), (0, 1)))
    return overlap[0, 0].item()


def partial_sums(matrices: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """For each matrix of a chain, the product of those to its left, and of those to its right."""
    lefts, rights = [np.ones(1)], [np.ones(1)]
    for forward, backward in zip(matrices[:-1], matrices[:0:-1], strict=True):
        lefts.append(lefts[-1] @ forward)
        rights.append(backward @ rights[-1])
    return lefts, rights[::-1]


def split(matrix: Tensor, tolerance: float = ROUNDING, max_bond: int | None = None) -> tuple[Tensor, Tensor]:
    """An isometry and a remainder whose product is `matrix`, less its small singular values."""
    try:
        isometry, singular, rest = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the quick algorithm can fail on many equal singular values
        from scipy.linalg import svd

        isometry, singular, rest = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    keep = max(1, int(np.count_nonzero(singular[:max_bond] > tolerance * singular[0])))
    return isometry[:, :keep], singular[:keep, None] * rest[:keep]


def compress(state: MPS, tolerance: float = ROUNDING, max_bond: int | None = None) -> MPS:
    """The state with singular values below `tolerance` times the largest dropped at each bond."""
    state = right_canonical(state)
    for site in range(len(state) - 1):
        left, size, right = state[site].shape
        isometry, rest = split(state[site].reshape(-1, right), tolerance, max_bond)
        state[site] = isometry.reshape(left, size, -1)
        state[site + 1] = np.tensordot(rest, state[site + 1], 1)
    return state


def from_dense(array: Tensor, tolerance: float = ROUNDING, max_bond: int | None = None) -> MPS:
    """Split an array of shape (left bond, site, ..., site, right bond) into its sites."""
    state = []
    for size in array.shape[1:-2]:
        left, later = len(array), array.shape[2:]
        isometry, rest = split(array.reshape(left * size, -1), tolerance, max_bond)
        state.append(isometry.reshape(left, size, -1))
        array = rest.reshape(-1, *later)
    return [*state, array]


def from_vector(amplitudes: Tensor, tolerance: float = ROUNDING, max_bond: int | None = None) -> MPS:
    """From 2**n amplitudes. Site j holds bit j of their index."""
    qubits = len(amplitudes).bit_length() - 1
    return from_dense(amplitudes.reshape([2] * qubits).T[None, ..., None], tolerance, max_bond)


def to_dense(state: MPS) -> Tensor:
    """Join sites into one array of shape (left bond, site, ..., site, right bond)."""
    array = state[0]
    for tensor in state[1:]:
        array = np.tensordot(array, tensor, 1)
    return array


def from_entries(indices: Tensor, values: Tensor, sizes: Sequence[int]) -> MPS:
    """The sparse vector with `values` at the rows of `indices`, at its smallest exact bonds.

    The distinct tails of the rows are an orthonormal basis of everything to the right of a
    site, so one pass of SVDs compresses a sum of Pauli strings without ever expanding it.
    """
    tails, position = np.unique(indices, axis=0, return_inverse=True)
    rest = np.bincount(position.ravel(), values, len(tails))[None, :]
    state = []
    for size in sizes[:-1]:
        heads = tails[:, 0]
        tails, position = np.unique(tails[:, 1:], axis=0, return_inverse=True)
        array = np.zeros((len(rest), size, len(tails)))
        array[:, heads, position.ravel()] = rest
        isometry, rest = split(array.reshape(-1, len(tails)))
        state.append(isometry.reshape(len(array), size, -1))
    last = np.zeros((len(rest), sizes[-1], 1))
    last[:, tails[:, 0], 0] = rest
    return [*state, last]


def entries(state: MPS, indices: Tensor) -> Tensor:
    """The entries of a state at each row of `indices`, which is (rows, sites)."""
    values = np.empty(len(indices), np.result_type(float, *state))
    for start in range(0, len(indices), _SHOTS_PER_CHUNK):
        chunk = indices[start : start + _SHOTS_PER_CHUNK]
        vectors = np.ones((1, 1), values.dtype)
        for tensor, level in zip(state, prefix_levels(chunk, [t.shape[1] for t in state]), strict=True):
            vectors = level.extend(vectors, tensor)
        values[start : start + len(chunk)] = vectors[level.of_row, 0]
    return values


class Prefixes:
    """The distinct prefixes of some index rows, one site longer than their `parents`.

    Rows that share a prefix share its partial product, which is most of the work on a
    short chain. Prefixes are ordered by their last index, so each index is one matrix product.
    """

    def __init__(self, parents: Tensor, num_parents: int, column: Tensor, size: int) -> None:
        codes = column.astype(np.intp) * num_parents + parents
        present = np.zeros(size * num_parents, dtype=bool)
        present[codes] = True
        distinct = np.flatnonzero(present)
        #: For each row, its prefix before this site and after it.
        self.behind, self.of_row = parents, (np.cumsum(present, dtype=np.int32) - 1)[codes]
        self.parent = (distinct % num_parents).astype(np.int32)
        edges = np.searchsorted(distinct, np.arange(size + 1) * num_parents)
        self.runs = [slice(edges[index], edges[index + 1]) for index in range(size)]

    def __len__(self) -> int:
        return len(self.parent)

    def extend(self, vectors: Tensor, tensor: Tensor) -> Tensor:
        """Each prefix's row vector, from its parent's and the site's tensor."""
        extended = np.empty((len(self), tensor.shape[2]), dtype=vectors.dtype)
        matrices = np.ascontiguousarray(tensor.transpose(1, 0, 2), dtype=vectors.dtype)
        for matrix, run in zip(matrices, self.runs, strict=True):
            np.matmul(vectors.take(self.parent[run], axis=0), matrix, out=extended[run])
        return extended

    def pull_back(self, vectors: Tensor, tensor: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Backpropagate through `extend`: from the gradient in its result, those in its two arguments."""
        in_vectors, in_tensor = np.zeros_like(vectors), np.empty(tensor.shape)
        for index, run in enumerate(self.runs):
            in_tensor[:, index] = vectors.take(self.parent[run], axis=0).T @ slopes[run]
            _add_rows(in_vectors, self.parent[run], slopes[run] @ tensor[:, index].T.astype(vectors.dtype))
        return in_vectors, in_tensor


def prefix_levels(indices: Tensor, sizes: Sequence[int]) -> Iterator[Prefixes]:
    """The prefixes of (rows, sites) indices that end at each site. Site s has `sizes[s]` values."""
    parents, count = np.zeros(len(indices), dtype=np.int32), 1
    for column, size in zip(indices.T, sizes, strict=True):
        yield (level := Prefixes(parents, count, column, size))
        parents, count = level.of_row, len(level)


@kernel
def _add_rows(totals: Tensor, places: Tensor, rows: Tensor) -> None:
    """`totals[places] += rows`, which NumPy does several times more slowly for short rows."""
    for row, place in enumerate(places):
        for column in range(rows.shape[1]):
            totals[place, column] += rows[row, column]
