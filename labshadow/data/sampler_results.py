"""Results of Qiskit's samplers, in memory or as the JSON that `RuntimeEncoder` writes."""

import base64
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from labshadow import _files, limits
from labshadow._arrays import Array, Bits, Ints
from labshadow.errors import InputError


def sampler_shots(result: Any, register: str | None = None) -> tuple[Bits, Ints]:
    """Flat bits and offsets, one setting per pub or swept row, with classical bit i in column i."""
    try:
        pubs = [dict(pub.data.items()) for pub in ([result] if hasattr(result, "data") else result)]
        chosen = [_register(pub, register) for pub in pubs]
        return _flatten([(each.array, each.num_bits) for each in chosen])
    except (AttributeError, TypeError) as error:
        raise InputError("Expected a sampler's result, such as sampler.run(circuits).result().") from error


def _register(registers: dict[str, Any], name: str | None) -> Any:
    if name is None and "labshadow" in registers:
        name = "labshadow"
    if name not in registers and (name is not None or len(registers) != 1):
        raise InputError(f"The result has the registers {list(registers)}. Choose one with register=.")
    return registers[name or next(iter(registers))]


def _flatten(arrays: list[tuple[Array, int]]) -> tuple[Bits, Ints]:
    """A BitArray's bytes are big-endian: classical bit 0 is the lowest bit of the last one."""
    if len({width for _, width in arrays}) != 1:
        raise InputError("The result must hold at least one pub, and the same number of bits in each.")
    width = arrays[0][1]
    if any(
        a.dtype != np.uint8 or a.ndim < 2 or not a.size or a.shape[-1] != -(-width // 8) for a, _ in arrays
    ):
        raise InputError("The result's bit arrays are damaged.")
    packed = np.concatenate([array.reshape(-1, array.shape[-1]) for array, _ in arrays])
    shots = [array.shape[-2] for array, _ in arrays for _ in np.ndindex(array.shape[:-2])]
    return np.unpackbits(packed[:, ::-1], axis=1, count=width, bitorder="little"), np.cumsum([0, *shots])


def is_encoded_result(content: Any) -> bool:
    """Whether parsed JSON is a saved sampler result."""
    return isinstance(content, dict) and content.get("__type__") == "PrimitiveResult"


def encoded_shots(content: dict[str, Any]) -> tuple[Bits, Ints, list[Any]]:
    """Flat bits, offsets, and each pub's circuit metadata. Unlike `RuntimeDecoder`, this imports nothing."""
    try:
        pubs = [pub["__value__"] for pub in content["__value__"]["pub_results"]]
        arrays = [_register(pub["data"]["__value__"]["fields"], None)["__value__"] for pub in pubs]
        bits, offsets = _flatten(list(_decoded(arrays)))
        return bits, offsets, [(pub.get("metadata") or {}).get("circuit_metadata") for pub in pubs]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, zlib.error) as error:
        raise InputError(f"The saved sampler result is damaged ({error!r}).") from error


def _decoded(arrays: list[dict[str, Any]]) -> Iterator[tuple[Array, int]]:
    room = limits.MAX_ARRAY_BYTES // 8
    for each in arrays:
        content = zlib.decompressobj().decompress(base64.b64decode(each["array"]["__value__"]), room + 1)
        room -= len(content)
        limits.check(
            "The unpacked size of the result",
            limits.MAX_ARRAY_BYTES - 8 * room,
            "MAX_ARRAY_BYTES",
            "Split it.",
        )
        yield _files.unpack_array(content, "The result"), int(each["num_bits"])
