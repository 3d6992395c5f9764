"""Results of Qiskit's samplers, in memory or as the JSON that `RuntimeEncoder` writes, and their registers."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow import _files, limits
from labshadow._arrays import Array, Bits, Ints
from labshadow.errors import InputError

#: One circuit's registers, each (..., shots, bits) with classical bit i at index i.
Registers = dict[str, Bits]


def sampler_shots(result: Any, register: str | None, width: int, notes: list[str]) -> tuple[Bits, Ints]:
    """Flat bits and offsets, one setting per pub or swept row, with classical bit i in column i."""
    try:
        pubs = [
            {name: _unpacked(each.array, each.num_bits) for name, each in pub.data.items()}
            for pub in ([result] if hasattr(result, "data") else result)
        ]
    except (AttributeError, TypeError) as error:
        raise InputError("Expected a sampler's result, such as sampler.run(circuits).result().") from error
    return register_shots(pubs, register, width, notes)


def register_shots(
    circuits: Sequence[Registers], register: str | None, width: int, notes: list[str]
) -> tuple[Bits, Ints]:
    """Flat bits and offsets from the register that was named, or from the only one that can be meant."""
    if not circuits or not all(circuits):
        raise InputError("The result must hold at least one circuit, each with a classical register.")
    names = _choose(circuits, register, width, notes)
    if any(len({each[name].shape[:-1] for name in names or each}) > 1 for each in circuits):
        raise InputError("The result's registers differ in their number of shots.")
    arrays = [np.concatenate([each[name] for name in names or each], axis=-1) for each in circuits]
    if len({array.shape[-1] for array in arrays}) != 1:
        raise InputError("The result must hold the same number of bits for each circuit.")
    shots = [array.shape[-2] for array in arrays for _ in np.ndindex(array.shape[:-2])]
    return np.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays]), np.cumsum([0, *shots])


def _choose(circuits: Sequence[Registers], register: str | None, width: int, notes: list[str]) -> list[str]:
    """The registers to join, qubit 0's first; none if each circuit has just one."""
    everyone = list(dict.fromkeys(name for each in circuits for name in each))
    shared = [name for name in everyone if all(name in each for each in circuits)]
    if register is not None:
        names = [name.strip() for name in str(register).split(",")]
        if not set(names) <= set(shared):
            raise InputError(
                f"The result has the registers {everyone}, and not every circuit has {register!r}."
            )
        return names
    if all(len(each) == 1 for each in circuits):
        return []
    if "labshadow" in shared:
        return ["labshadow"]
    sizes = {name: circuits[0][name].shape[-1] for name in shared}
    written = [name for name in everyone if any(each[name].any() for each in circuits if name in each)]
    fitting = [name for name in shared if sizes[name] == width]
    names, why = [], ""
    if len(fitting) == 1 and (fitting[0] in written or not written):
        names, why = fitting, f"no other has {width} bits"
    elif fitting and (not written or (written == ["meas"] and "meas" in fitting)):
        # measure_all() adds "meas" and leaves the circuit's own register unwritten. Any other register of
        # zeros may be a true outcome.
        names, why = written or fitting[:1], "the others hold only zeros"
    elif shared == everyone and sum(sizes.values()) == width:
        names, why = shared, f"only together do they have {width} bits"
    if not names:
        raise InputError(
            f"The result has the registers {everyone}. Choose one with --register NAME (register=), or several "
            "in the order of their qubits, as in a,b."
        )
    notes.append(
        f"Of the registers {everyone}, {','.join(names)!r} is read, since {why}; --register changes that."
    )
    return names


def _unpacked(array: Array, width: int) -> Bits:
    """A BitArray's bytes are big-endian: classical bit 0 is the lowest bit of the last one."""
    if array.dtype != np.uint8 or array.ndim < 2 or not array.size or array.shape[-1] != -(-width // 8):
        raise InputError("The result's bit arrays are damaged.")
    return np.unpackbits(array[..., ::-1], axis=-1, count=width, bitorder="little")


def encoded_registers(content: dict[str, Any]) -> tuple[list[Registers], list[Any]]:
    """Each pub's registers and circuit metadata. Unlike `RuntimeDecoder`, this imports nothing."""
    pubs = [pub["__value__"] for pub in content["__value__"]["pub_results"]]
    circuits: list[Registers] = []
    room = limits.MAX_ARRAY_BYTES // 8
    for pub in pubs:
        circuits.append({})
        for name, field in pub["data"]["__value__"]["fields"].items():
            if not isinstance(field, dict) or field.get("__type__") != "BitArray":
                continue
            packed = base64.b64decode(field["__value__"]["array"]["__value__"])
            array = zlib.decompressobj().decompress(packed, room + 1)
            room -= len(array)
            size = limits.MAX_ARRAY_BYTES - 8 * room
            limits.check("The unpacked size of the result", size, "MAX_ARRAY_BYTES", "Split it.")
            circuits[-1][name] = _unpacked(
                _files.unpack_array(array, "The result"), int(field["__value__"]["num_bits"])
            )
    return circuits, [(pub.get("metadata") or {}).get("circuit_metadata") for pub in pubs]
