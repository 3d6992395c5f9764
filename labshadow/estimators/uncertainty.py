"""Error bars: the spread over sampling units, and the calibration's own uncertainty."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from labshadow._arrays import Array, Floats
from labshadow._progress import track
from labshadow.calibration.readout import STEP
from labshadow.data.dataset import Dataset
from labshadow.data.effects import block_bits, readout_blocks
from labshadow.data.readers.files import load
from labshadow.errors import InputError

#: Fewer informative units than this make a normal interval unreliable.
FEW_HITS = 10

#: What every estimator takes: a Dataset, or the path of a run or of a file that `ls.load` reads.
DataOrPath = Dataset | str | os.PathLike[str]


def as_dataset(data: Any) -> Dataset:
    """The argument if it is a Dataset, or the data at a path. Reassign it, so that a path is read only once."""
    if isinstance(data, str | os.PathLike):
        return load(data)
    if not isinstance(data, Dataset):
        raise InputError(
            f"data must be a Dataset or the path of a run, not {type(data).__name__}. "
            "Get one from ls.run or ls.load."
        )
    return data


def unit_moments(totals: Array, shots: Array) -> Floats:
    """The sums of Y, Y², YK and Y⁴ over units with total Y in K shots. They add up over chunks."""
    return np.stack([totals.sum(-1), (totals**2).sum(-1), totals @ shots, (totals**4).sum(-1)], axis=-1)


def mean_per_shot(moments: Floats, units: int, shots: float, squared_shots: float) -> tuple[Any, Any, Any]:
    """The mean, its variance from the spread over units, and Satterthwaite's degrees of freedom."""
    total, squares, weighted, fourths = np.moveaxis(moments, -1, 0)
    mean = total / shots
    if units < 2:
        return mean, np.full_like(mean, np.inf), np.ones_like(mean)
    spread = np.maximum(squares - 2 * mean * weighted + mean**2 * squared_shots, 0)
    with np.errstate(all="ignore"):
        dof = np.fmin(units - 1, 2 / np.maximum(fourths / squares**2 - 1 / units, 0))
    return mean, spread / shots**2 * units / (units - 1), dof


def mean_of_units(totals: Floats, shots: Array) -> tuple[float, float, float]:
    """`mean_per_shot` for units whose totals are at hand."""
    return mean_per_shot(unit_moments(totals, shots), len(shots), shots.sum(), float(shots @ shots))


def calibration_variance(
    data: Dataset, qubits: Iterable[int] | None, estimator: Callable[[Dataset], Any]
) -> Any:
    """The variance that the calibration's finite shots add to `estimator(data)`, by the delta method.

    The estimator is called again for each uncertain parameter of the qubits, so it should return a bare
    value or array. Exact and absent calibrations add nothing.
    """
    bits = [bit for block in readout_blocks(data, qubits) for bit in block_bits(data, block)]
    variations = [list(calibration.variations(bits)) for calibration in data.calibrations]
    if data.epochs is None or not any(variations):
        return 0.0
    if data.design == "random" and _alike(data):
        # Every job measures the same quantity, so one pass moves all; their errors are independent.
        shares = np.bincount(data.epochs, data.shots_per_setting) / data.num_shots
        moved, scale = list(zip(*variations, strict=True)), float(shares @ shares)
    else:
        kept = data.calibrations
        moved = [(*kept[:e], each, *kept[e + 1 :]) for e, own in enumerate(variations) for each in own]
        scale = 1.0
    centre = estimator(data)
    shifts = (
        estimator(data.recalibrated(each)) - centre for each in track(moved, "Calibration error", len(moved))
    )
    return scale * sum(shift**2 for shift in shifts) / STEP**2


def _alike(data: Dataset) -> bool:
    """Whether all calibrations have the same model and nearly the same number of shots."""
    shots = [each.counts[0].sum() if each.counts else 0 for each in data.calibrations]
    models = {(each.groups, each.damping is None) for each in data.calibrations}
    return len(models) == 1 and max(shots) <= 1.25 * min(shots)
