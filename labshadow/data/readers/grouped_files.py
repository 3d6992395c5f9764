"""Files whose arrays stand in groups or structs: HDF5, and MATLAB's, which are HDF5 from version 7.3 on."""

import io
import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array
from labshadow.data.readers.columns import listed, role_of
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.roles import ROLES
from labshadow.errors import require_extra

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: Attributes that libraries write for themselves.
_INTERNAL = ("MATLAB_", "H5PATH", "DIMENSION_", "REFERENCE_LIST", "CLASS", "_")
_MATLAB_HEADER_BYTES = 128
_MATLAB_COMPRESSED = 15


def grouped_arrays(content: bytes, reading: Reading) -> tuple[dict[str, Array], str] | None:
    """One group's arrays by their paths, and "MATLAB" or "HDF5"; None for any other kind of file."""
    if _is_hdf5(content):
        arrays, origin = _hdf5_arrays(content, reading)
    elif _is_matlab(content):
        arrays, origin = _matlab_arrays(content, reading), "MATLAB"
    else:
        return None
    arrays = _one_group(arrays, reading)
    if origin == "MATLAB":
        arrays = {path: _without_padding(path, array) for path, array in arrays.items()}
    return arrays, origin


def _one_group(arrays: dict[str, Array], reading: Reading) -> dict[str, Array]:
    """The arrays of the group that `sheet` names, with those above it; or all, if only one group has outcomes."""
    parents = {path: path.rpartition("/")[0] for path in arrays}
    if (wanted := reading.take("sheet")) is not None:
        group = str(wanted).strip("/")
        if not any(f"{parent}/".startswith(f"{group}/") for parent in parents.values()):
            groups = sorted(set(parents.values()) - {""})
            raise reading.error(f"there is no group {wanted!r}. The groups are {listed(groups) or 'none'}.")
        arrays = {
            path: array
            for path, array in arrays.items()
            if path.startswith(f"{group}/") or not parents[path] or group.startswith(f"{parents[path]}/")
        }
    holders = {parents[path] for path in arrays if role_of(path.rpartition("/")[2], ROLES) == "bitstring"}
    if len(holders) > 1 and "bitstring" not in reading.chosen:
        raise reading.error(
            f"the groups {listed(sorted(holders))} each hold outcomes. Choose one with --sheet NAME (sheet=)."
        )
    return arrays


def _without_padding(path: str, array: Array) -> Array:
    """MATLAB has no scalars: a single number is a 1 × 1 matrix."""
    shaped = role_of(path.rpartition("/")[2], ROLES) in ("basis", "bitstring")
    if array.size == 1 and not shaped:
        return array.reshape(())
    return array.ravel() if array.ndim == 2 and len(array) == 1 and not shaped else array


def _is_hdf5(content: bytes) -> bool:
    """The signature follows a block that the writer may fill as it likes, as MATLAB does."""
    return any(content[start : start + 8] == _HDF5_SIGNATURE for start in (0, 512, 1024, 2048, 4096))


def _hdf5_arrays(content: bytes, reading: Reading) -> tuple[dict[str, Array], str]:
    """Arrays by their paths, and "MATLAB" or "HDF5". Links are not followed, and no other file is opened."""
    h5py = require_extra("h5py", "hdf5")
    with reading.unpacking("HDF5 file"), h5py.File(io.BytesIO(content), "r") as file:
        items: dict[str, Any] = {"": file}
        file.visititems(items.__setitem__)
        datasets = {path: item for path, item in items.items() if isinstance(item, h5py.Dataset)}
        limits.check_unpacked("the arrays", sum(map(_declared_bytes, datasets.values())), len(content))
        arrays = {}
        for path, item in items.items():
            if path.startswith("#"):  # MATLAB keeps the contents of cells there
                continue
            if path in datasets and item.shape is not None:
                arrays[path] = _array(item, file, content.startswith(b"MATLAB"), reading)
            elif isinstance(item, h5py.Group):
                links = (name for name in item if not isinstance(item.get(name, getlink=True), h5py.HardLink))
                arrays |= {f"{path}/link to {name}".lstrip("/"): np.array(None) for name in links}
        for path, item in items.items():
            for name in item.attrs if not path.startswith("#") else ():
                if not name.startswith(_INTERNAL):
                    full, value = f"{path}/{name}".lstrip("/"), _decoded(np.asarray(item.attrs[name]))
                    arrays[f"{full} attribute" if full in arrays else full] = value
        classed = any("MATLAB_class" in each.attrs for each in datasets.values())
        return arrays, "MATLAB" if classed or content.startswith(b"MATLAB") else "HDF5"


def _declared_bytes(dataset: Any) -> int:
    return math.prod(dataset.shape or ()) * max(int(dataset.dtype.itemsize), 1)


def _check_size(size: int) -> None:
    limits.check("The unpacked size of the arrays", size, "MAX_ARRAY_BYTES", "Split the file.")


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


def _is_matlab(content: bytes) -> bool:
    """Whether these are the bytes of a MAT-file of version 5 or later."""
    return content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI") and b"\0" in content[:256]


def _matlab_arrays(content: bytes, reading: Reading) -> dict[str, Array]:
    """Arrays by name. The fields of a struct have names such as "run/bits"."""
    from scipy.io import loadmat, whosmat

    with reading.unpacking("MATLAB file"):
        limits.check_unpacked("the arrays", _unpacked_bytes(content), len(content))
        listing = whosmat(io.BytesIO(content))
        _check_size(8 * (entries := sum(math.prod(shape) for _, shape, _ in listing)))
        limits.check_unpacked("the arrays", entries, len(content))
        kinds = {name: kind for name, _, kind in listing}
        # SciPy only warns of a variable that repeats, or that it cannot read and replaces with a text.
        if repeated := [name for name, count in Counter(name for name, _, _ in listing).items() if count > 1]:
            raise ValueError(f"the variable {repeated[0]!r} appears twice")
        variables = {name: each for name, each in loadmat(io.BytesIO(content)).items() if name[:2] != "__"}
        if damaged := [f"{name}: {each}" for name, each in variables.items() if isinstance(each, str)]:
            raise ValueError(damaged[0])
        return {
            path: array.astype(bool) if kinds.get(path) == "logical" else array
            for name, value in variables.items()
            for path, array in _flattened(name, value)
        }


def _unpacked_bytes(content: bytes) -> int:
    """The size of all variables, found without keeping any. It stops counting once past the limit."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    position, total = _MATLAB_HEADER_BYTES, 0
    most = min(limits.MAX_ARRAY_BYTES, 2**25 + limits.MAX_EXPANSION * len(content))
    while position + tag.size <= len(content) and total <= most:
        kind, size = tag.unpack_from(content, position)
        position += tag.size + size
        if kind != _MATLAB_COMPRESSED:
            total += size
            continue
        stream, pending = zlib.decompressobj(), content[position - size : position]
        while pending and not stream.eof and total <= most:
            total += len(stream.decompress(pending, 2**24))
            pending = stream.unconsumed_tail
    return total


def _flattened(path: str, value: Any) -> Iterator[tuple[str, Array]]:
    if type(value).__name__ == "MatlabOpaque":
        yield "a string or table object, which must be saved as char or as numbers", np.array(None)
    elif type(value) is not np.ndarray:
        yield path, np.array(None)
    elif value.dtype.names:
        for index, item in enumerate(value.flat, 1):
            for field in value.dtype.names:
                yield from _flattened(f"{path}{f'({index})' * (value.size > 1)}/{field}", item[field])
    elif value.dtype.kind == "O":
        lines = (getattr(each, "shape", 0) == (1,) and each.dtype.kind == "U" for each in value.flat)
        yield path, np.concatenate(list(value.flat)) if value.size and all(lines) else np.array(None)
    else:
        yield path, value
