"""What a shot can hold beside its bits: lost qubits, signals and heralds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, as_bits, pack_bits, unpack_bits, without_lost
from labshadow.calibration.signals import as_signals

#: What a dataset can hold beside its bits, each with a row for every shot.
EXTRAS = ("lost", "signals", "heralds")


def as_record(
    values: Any, name: str, lost: Any = None, *, analog: bool = False
) -> tuple[Bits, dict[str, Array]]:
    """Checked outcomes as bits and extras, in their own shape. Signals have the bits 0 until a detector reads them."""
    values, marks = without_lost(values, name, lost)
    extras = {} if marks is None else {"lost": np.ascontiguousarray(marks).view(np.uint8)}
    if analog:
        signals = as_signals(values, name)
        return np.zeros(signals.shape, np.uint8), extras | {"signals": signals}
    hint = " Name a lost qubit's value with lost=. Signals need calibration=ReadoutCalibration.from_signals(...)."
    return as_bits(values, name, hint), extras


def joined_extras(parts: Sequence[tuple[Bits, Mapping[str, Array]]]) -> dict[str, Array]:
    """The extras of several parts, joined. Any part may have lost qubits; the rest is kept if all parts have it."""
    joined: dict[str, Array] = {}
    for name in EXTRAS:
        arrays = [extras[name] for _, extras in parts if name in extras]
        if arrays and name == "lost":
            arrays = [extras.get(name, np.zeros_like(bits)) for bits, extras in parts]
        if len(arrays) == len(parts) and len({each.shape[1] for each in arrays}) == 1:
            joined[name] = np.concatenate(arrays)
    return joined


def encode_extras(extras: Mapping[str, Array]) -> dict[str, Array]:
    """As arrays for a shots file. A mask that marks nothing is left out."""
    kept = {name: array for name, array in extras.items() if name != "lost" or array.any()}
    return {name: array if name == "signals" else pack_bits(array) for name, array in kept.items()}


def decode_extras(arrays: Mapping[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
    """The inverse of `encode_extras`, beside bits of this shape. What does not fit raises ValueError."""
    extras = {name: arrays[name] for name in EXTRAS if name in arrays}
    if "lost" in extras:
        extras["lost"] = unpack_bits(extras["lost"], shape[1])
    if "heralds" in extras:
        extras["heralds"] = unpack_bits(extras["heralds"], 8 * extras["heralds"].shape[-1])
    signals = extras.get("signals", np.broadcast_to(0, shape))
    if signals.shape != shape or any(array.shape[:-1] != shape[:1] for array in extras.values()):
        raise ValueError("the signals, losses or heralds do not fit the shots")
    return extras
