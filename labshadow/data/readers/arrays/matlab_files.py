"""The variables of a MATLAB file up to version 7, read by SciPy. Version 7.3 is HDF5."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array
from labshadow.data.readers.reading import Reading
from labshadow.errors import LabshadowError

_HEADER_BYTES = 128
_COMPRESSED = 15


def is_matlab(content: bytes) -> bool:
    """Whether these are the bytes of a MAT-file of version 5 or later."""
    return content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI") and b"\0" in content[:256]


def matlab_arrays(content: bytes, reading: Reading) -> dict[str, Array]:
    """Arrays by name. The fields of a struct have names such as "run/bits"."""
    from scipy.io import loadmat, whosmat

    try:
        _check_size(_unpacked_bytes(content))
        _check_size(sum(8 * math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(content))))
        with warnings.catch_warnings():
            warnings.simplefilter(
                "error"
            )  # SciPy only warns of a variable that it cannot read or that repeats
            variables = loadmat(io.BytesIO(content))
        logical = {name for name, _, kind in whosmat(io.BytesIO(content)) if kind == "logical"}
        return {
            path: array.astype(bool) if path in logical else array
            for name, value in variables.items()
            if not name.startswith("__")
            for path, array in _flattened(name, value)
        }
    except LabshadowError:
        raise
    except Exception as error:  # SciPy's reader fails in many ways on a damaged file
        raise reading.error(f"this is not a readable MATLAB file ({error}).") from error


def _check_size(size: int) -> None:
    limits.check("The unpacked size of the variables", size, "MAX_ARRAY_BYTES", "Split the file.")


def _unpacked_bytes(content: bytes) -> int:
    """The size of all variables, found without keeping any. It stops counting once past the limit."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    position, total = _HEADER_BYTES, 0
    while position + tag.size <= len(content) and total <= limits.MAX_ARRAY_BYTES:
        kind, size = tag.unpack_from(content, position)
        position += tag.size + size
        if kind != _COMPRESSED:
            total += size
            continue
        stream, pending = zlib.decompressobj(), content[position - size : position]
        while pending and not stream.eof and total <= limits.MAX_ARRAY_BYTES:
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
        texts = value.size and all(
            getattr(each, "shape", 0) == (1,) and each.dtype.kind == "U" for each in value.flat
        )
        yield path, np.concatenate(list(value.flat)) if texts else np.array(None)
    else:
        yield path, value
