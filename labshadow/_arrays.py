"""Array types, and the checks that turn loose input into them."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labshadow.errors import InputError

Array = NDArray[Any]
Bits = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Complexes = NDArray[np.complex128]


def as_array(values: Any, name: str, dtype: Any = None) -> Array:
    """`np.asarray`, with a clear error for ragged or non-numeric input, and for a mask, which that would drop."""
    if _is_masked(values):
        raise InputError(
            f"{name} has masked entries, which would count as known. Only outcomes can be masked, for lost qubits."
        )
    try:
        return np.asarray(values, dtype=dtype)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from error


def _is_masked(values: Any) -> bool:
    if not isinstance(values, list | tuple):
        return isinstance(values, np.ndarray) and bool(np.any(getattr(values, "mask", False)))
    first = values
    while isinstance(first, list | tuple) and first:
        first = first[0]
    return isinstance(first, np.ndarray) and any(map(_is_masked, values))  # lists of plain numbers are long


def by_dimension(array: Any, name: str, dims: Sequence[str]) -> Any:
    """The values of an xarray DataArray with these dimensions, in this order. Any other array is left as it is."""
    if not hasattr(array, "dims"):
        return array
    if set(array.dims) != set(dims) or not hasattr(array, "dtype"):
        raise InputError(
            f"{name} must be a DataArray with the dimensions {', '.join(dims)}, in any order, not {list(array.dims)}. "
            "Rename them with rename, and choose along any others with sel."
        )
    labels = array["qubit"].values.tolist() if "qubit" in dims else []
    if any(str(label).lower() not in (f"{j}", f"q{j}") for j, label in enumerate(labels)):
        raise InputError(
            f"{name} has the qubits {labels[:12]}, but labshadow numbers them from 0, in order. Use "
            'sortby("qubit") if they are out of order, and drop_vars("qubit") to take them as they stand.'
        )
    return array.transpose(*dims).values


def without_lost(values: Any, name: str, lost: Any = None) -> tuple[Any, Array | None]:
    """Outcomes with 0 where they are masked or have the value `lost`; and those places, if there are any."""
    if lost is None and not _is_masked(values):
        return values, None
    if lost is not None and not isinstance(lost, Real):
        raise InputError(
            f"lost must be the number that marks a lost qubit, not {lost!r}. Or pass a masked array."
        )

    def parts(nested: Any, part: Callable[[Any], Any]) -> Any:
        return [parts(each, part) for each in nested] if isinstance(nested, list | tuple) else part(nested)

    masked = _is_masked(values)
    array = as_array(parts(values, np.ma.getdata) if masked else values, name)
    marks = as_array(parts(values, np.ma.getmaskarray), name) if masked else np.zeros(array.shape, bool)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}.")
    if lost is not None:
        marks = marks | (np.isnan(array) if math.isnan(lost) else array == lost)
    return (np.where(marks, array.dtype.type(0), array), marks) if marks.any() else (array, None)


def as_digits(values: Any, name: str, base: int, hint: str) -> Bits:
    """A private uint8 copy of an array whose entries are whole numbers below `base`."""
    array = as_array(values, name)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers, not {array.dtype}. {hint}")
    if array.size:
        whole = array.dtype.kind != "f" or bool((array == np.rint(array)).all())
        if not whole or array.min() < 0 or array.max() >= base:
            wrong = array[~np.isin(array, np.arange(base))].flat[0]
            raise InputError(f"{name} holds {wrong}, but only 0 to {base - 1} are allowed. {hint}")
    return array.astype(np.uint8, order="C")


def as_bits(values: Any, name: str, hint: str = "") -> Bits:
    """A private uint8 copy of an array of zeros and ones."""
    return as_digits(values, name, 2, f"Bits are 0 or 1; for eigenvalues ±1 pass (1 - values) // 2.{hint}")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return operator.index(value)


def as_qubits(qubits: int | Iterable[int] | None, num_qubits: int) -> tuple[int, ...]:
    """Distinct qubit indices within a register; None means all of them."""
    if qubits is None:
        return tuple(range(num_qubits))
    try:
        chosen = tuple(map(operator.index, qubits if isinstance(qubits, Iterable) else [qubits]))
    except TypeError:
        raise InputError(f"qubits must be a list of qubit indices, not {qubits!r}.") from None
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"qubits must name at least one qubit and none twice, not {list(chosen)}.")
    if min(chosen) < 0 or max(chosen) >= num_qubits:
        raise InputError(f"qubits {list(chosen)} must lie in 0 to {num_qubits - 1}.")
    return chosen


def as_choice(value: str, name: str, choices: Iterable[str]) -> str:
    """One of a few names."""
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def ranges(starts: Array, lengths: Array) -> Ints:
    """The ranges `start .. start + length`, one after another."""
    ends = np.cumsum(lengths)
    return np.asarray(np.repeat(starts - (ends - lengths), lengths) + np.arange(lengths.sum()), np.int64)


def pack_bits(bits: Array) -> Bits:
    """Pack the last axis, lowest bit first."""
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack_bits(packed: Array, count: int) -> Bits:
    """The inverse of `pack_bits`."""
    if packed.shape[-1:] != (-(-count // 8),):
        raise ValueError(f"rows of {count} bits were expected")
    return np.unpackbits(packed, axis=-1, count=count, bitorder="little")


def strings(digits: Bits, alphabet: str = "01") -> list[str]:
    """Rows of digits as strings with qubit 0 rightmost."""
    letters = np.frombuffer(alphabet.encode(), np.uint8)[digits[:, ::-1]]
    return [
        each.decode() for each in np.ascontiguousarray(letters).view(f"S{digits.shape[1]}").ravel().tolist()
    ]


def kron(factors: Iterable[Array]) -> Array:
    """The Kronecker product, with the first factor as the highest digit."""
    return reduce(lambda high, low: np.kron(high, low), factors)


def in_qubit_order(array: Array, name: str, bit_order: str) -> Array:
    """A list of strings as (strings, qubits) characters. `bit_order` says at which end they have qubit 0."""
    step = 1 if as_choice(bit_order, "bit_order", ("left", "right")) == "left" else -1
    if array.dtype.kind in "USO" and array.ndim == 1 and array.size:
        text = np.ascontiguousarray(array.astype(str))
        return text.view("U1").reshape(len(text), -1)[:, ::step]
    if step < 0:
        raise InputError(f"bit_order is for strings, but {name} is an array, whose column j is qubit j.")
    return array
