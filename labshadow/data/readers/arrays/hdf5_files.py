"""The arrays and attributes of an HDF5 file, which may be one of MATLAB's version 7.3."""

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array
from labshadow.data.readers.reading import Reading
from labshadow.errors import LabshadowError, require_extra

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: Attributes that libraries write for themselves.
_INTERNAL = ("MATLAB_", "H5PATH", "DIMENSION_", "REFERENCE_LIST", "CLASS", "_")


def is_hdf5(content: bytes) -> bool:
    """The signature follows a block that the writer may fill as it likes, as MATLAB does."""
    return any(content[start : start + 8] == _SIGNATURE for start in (0, 512, 1024, 2048, 4096))


def hdf5_arrays(content: bytes, reading: Reading) -> tuple[dict[str, Array], str]:
    """Arrays by their paths, and "MATLAB" or "HDF5". Links are not followed, and no other file is opened."""
    h5py = require_extra("h5py", "hdf5")
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            items: dict[str, Any] = {"": file}
            file.visititems(items.__setitem__)
            datasets = {path: item for path, item in items.items() if isinstance(item, h5py.Dataset)}
            _check_size(sum(_declared_bytes(item) for item in datasets.values()))
            arrays = {}
            for path, item in items.items():
                if path.startswith("#"):  # MATLAB keeps the contents of cells there
                    continue
                if path in datasets and item.shape is not None:
                    arrays[path] = _array(item, file, content.startswith(b"MATLAB"), reading)
                elif isinstance(item, h5py.Group):
                    links = (
                        name for name in item if not isinstance(item.get(name, getlink=True), h5py.HardLink)
                    )
                    arrays |= {f"{path}/link to {name}".lstrip("/"): np.array(None) for name in links}
            for path, item in items.items():
                for name, value in _attributes(item) if not path.startswith("#") else ():
                    full = f"{path}/{name}".lstrip("/")
                    arrays[f"{full} attribute" if full in arrays else full] = value
            matlab = content.startswith(b"MATLAB") or any(
                "MATLAB_class" in each.attrs for each in datasets.values()
            )
            return arrays, "MATLAB" if matlab else "HDF5"
    except LabshadowError:
        raise
    except Exception as error:  # h5py passes on the library's errors under many classes
        raise reading.error(f"this is not a readable HDF5 file ({error}).") from error


def _declared_bytes(dataset: Any) -> int:
    return math.prod(dataset.shape or ()) * max(int(dataset.dtype.itemsize), 1)


def _check_size(size: int) -> None:
    limits.check("The unpacked size of the arrays", size, "MAX_ARRAY_BYTES", "Split the file.")


def _attributes(item: Any) -> Iterator[tuple[str, Array]]:
    for name in item.attrs:
        if not name.startswith(_INTERNAL):
            yield name, _decoded(np.asarray(item.attrs[name]))


def _decoded(array: Array) -> Array:
    """Strings of varying length arrive as objects, and complex numbers may arrive as pairs."""
    if array.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i")):
        real, imaginary = (array[name] for name in array.dtype.names or ())
        return np.asarray(real + 1j * imaginary)
    if array.dtype.kind == "O" and array.size and all(isinstance(each, bytes | str) for each in array.flat):
        _check_size(4 * array.size * max(map(len, array.flat)))
        texts = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in array.flat]
        return np.array(texts).reshape(array.shape)
    return array


def _array(dataset: Any, file: Any, matlab: bool, reading: Reading, *, in_cell: bool = False) -> Array:
    if dataset.is_virtual or dataset.external:
        raise reading.error(f"{dataset.name!r} is stored in another file. Save all arrays in one.")
    array, kind = _decoded(np.asarray(dataset[()])), dataset.attrs.get("MATLAB_class")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind is None and not matlab:
        return array
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    array = array.T  # MATLAB stores columns first, so HDF5 shows its axes reversed
    if kind == "char":
        return np.array(["".join(map(chr, row)).rstrip() for row in np.atleast_2d(array).tolist()])
    if kind == "cell":
        targets = [] if in_cell else [file[reference] for reference in array.flat]
        if not targets or not all(each.attrs.get("MATLAB_class") in (b"char", "char") for each in targets):
            return np.array(None)
        _check_size(2 * len(targets) * max(map(_declared_bytes, targets)))
        return np.concatenate([_array(each, file, True, reading, in_cell=True).ravel() for each in targets])
    return array.astype(bool) if kind == "logical" else array
