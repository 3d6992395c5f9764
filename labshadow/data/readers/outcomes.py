"""Outcomes other than plain bits, on their way in. Readers mask lost qubits, and `as_outcomes` checks them all."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, as_array, as_bits, by_dimension, without_lost
from labshadow.caveats import warn
from labshadow.data.extras import as_record
from labshadow.data.shots import Data
from labshadow.errors import InputError

LOST_HINT = " If a value such as 2 marks a lost qubit, name it with --lost 2 (lost=2)."
NEEDS_DETECTOR = (
    "need a detector. Pass calibration=ReadoutCalibration.from_signals(prepared, signals), or --calibration with "
    'a file from "labshadow calibrate --signals".'
)


def is_detector(calibration: Any) -> bool:
    """Whether a calibration reads signals."""
    return bool(getattr(calibration, "clouds", False))


def lost_digit(lost: Any) -> str:
    """The character for a lost qubit in bitstrings; none without `lost`."""
    if lost is not None and not (isinstance(lost, Real) and lost in range(2, 10)):
        raise InputError(f"In bitstrings, lost must be a digit from 2 to 9, not {lost!r}.")
    return "" if lost is None else f"{float(lost):g}"


def masked(values: Any, name: str, lost: Any) -> Array:
    """An array, which is a masked one if any qubit is lost."""
    values, marks = without_lost(values, name, lost)
    return as_array(values, name) if marks is None else np.ma.array(values, mask=marks)


def masked_bits(values: Array, name: str) -> Bits:
    """`as_bits`, with any mask kept."""
    plain, marks = without_lost(values, name)
    bits = as_bits(plain, name, f"{LOST_HINT} Signals {NEEDS_DETECTOR}")
    return bits if marks is None else np.ma.array(bits, mask=marks)


def refuse_lost_bit(lost: Any) -> None:
    """Among bits, neither value can also mean a loss."""
    if isinstance(lost, Real) and lost in (0, 1):
        raise InputError(
            f"lost={lost} is one of the two bits, so only the other would be left. Mark lost qubits with another "
            "value, such as 2, or with a mask."
        )


def as_outcomes(values: Any, lost: Any = None, detector: Any = None) -> tuple[Bits, dict[str, Array]]:
    """`as_record` of bits, or of signals if there is a detector. Either is refused where the other is expected."""
    if not is_detector(detector):
        refuse_lost_bit(lost)
        if np.iscomplexobj(values := masked(values, "bits", lost)):
            raise InputError(f"The outcomes are IQ points, which {NEEDS_DETECTOR}")
        return as_record(values, "bits")
    bits, extras = as_record(values, "signals", lost, analog=True)
    signals, counted = extras["signals"], [each for each in detector.clouds if each.kind == "counts"]
    if lost is not None and lost >= 0 and not all(each.are_strays(np.array(float(lost))) for each in counted):
        raise InputError(
            f"lost={lost} is a count that a qubit can give. Mark lost qubits with -1, or with a mask."
        )
    if signals.size and signals.dtype.kind != "c" and signals.max() == 1 and np.isin(signals, (0, 1)).all():
        text = (
            "The calibration is a detector of signals, but the outcomes are all 0 or 1{}. If they are bits, read them "
            "without it, and attach it afterwards: with with_calibration, or to the imported run."
        )
        if signals.dtype.kind != "f" and not counted:
            raise InputError(text.format(""))
        warn("assumed", text.format(", and are taken as signals"))
    return bits, extras


def as_register(values: Array, lost: Any, calibration: Any) -> tuple[Bits, dict[str, Array]]:
    """`as_outcomes` for a Qiskit result, whose type tells bits from IQ points."""
    if np.iscomplexobj(values):
        return as_outcomes(values, lost, calibration)
    if lost is not None:
        raise InputError(
            "This result holds only zeros and ones, so no value marks a lost qubit. Leave out --lost (lost=)."
        )
    return values, {}


def with_extras(data: Data, extras: Mapping[str, Array]) -> Data:
    """New data with the extras of `as_outcomes`, whose shots are in the same order."""
    flat = {name: each.reshape(data.shot_bits.shape) for name, each in extras.items()}
    return replace(data, extras=flat) if flat else data


def as_iq(values: Any, axes: int) -> Array:
    """Complex (..., shots, bits), with so many leading axes, from that or from pairs of I and Q."""
    array = as_array(values, "The IQ points")
    if array.dtype.kind in "iuf" and array.shape[-1:] == (2,):
        array = array[..., 0] + 1j * array[..., 1]
    if array.dtype.kind == "c" and array.ndim == axes + 1:
        raise InputError(
            'The result holds averaged IQ values, but single shots are needed. Run it with meas_type="kerneled", or '
            'with meas_return="single".'
        )
    if array.dtype.kind != "c" or array.ndim != axes + 2 or not array.size:
        raise InputError(
            f"The result holds neither bits nor IQ points, but {array.dtype} of shape {array.shape}."
        )
    return array


def xarray_parts(array: Any, bases: Any = None) -> tuple[Any, Array]:
    """The bases, if there are any, and the (settings, shots, qubits) values of a DataArray."""
    if not hasattr(array, "dims") or not hasattr(array, "dtype"):
        raise InputError(
            f'Expected an xarray DataArray, not {type(array).__name__}. From a Dataset, choose one, as in ds["bits"].'
        )
    whole = array if "shot" in array.dims else array.drop_vars("shot", errors="ignore").expand_dims("shot")
    values = by_dimension(whole, "The array", ("setting", "shot", "qubit"))
    if hasattr(bases, "dims"):
        try:  # this aligns their labels
            array, bases = array.assign_coords(bases=bases), "bases"
        except ValueError as error:
            raise InputError(f"bases does not fit the array: {error}") from error
    names = [name for name in array.coords if str(name).lower() in ("basis", "bases", "recipes")]
    if bases is None and len(names) > 1:
        raise InputError(
            f"Both {names[0]!r} and {names[1]!r} could be the bases. Choose with bases={names[0]!r}."
        )
    if bases is None:
        labels = "setting" in array.coords and not "".join(map(str, array["setting"].values)).strip("XYZxyz")
        bases = names[0] if names else "setting" if labels else None
    used = bases if isinstance(bases, str) else None
    if used is not None:
        if used not in array.coords:
            raise InputError(f"The array has no coordinate {used!r}, only {list(array.coords)}.")
        dims = ("setting",) if array[used].dims == ("setting",) else ("setting", "qubit")
        bases = by_dimension(array[used], f"The coordinate {used!r}", dims)
        bases = bases[:, None] if bases.ndim == 1 and bases.dtype.kind in "iuf" else bases
    others = [name for name, each in array.coords.items() if each.ndim and name not in (used, *array.dims)]
    if others:
        warn(
            "assumed",
            f"The coordinates {others} are not used, and shots are pooled whatever their values. For lost qubits, pass "
            "array.where(present) with lost=np.nan. array.drop_vars confirms that they do not matter.",
        )
    return bases, values
