"""Error bars: the spread over sampling units, and the calibration's own uncertainty."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from labshadow._arrays import Array, Floats
from labshadow._progress import track
from labshadow.calibration.readout import STEP
from labshadow.data.dataset import Dataset
from labshadow.data.effects import block_bits, readout_blocks
from labshadow.data.readers.files import load
from labshadow.data.series import Series, one_state
from labshadow.errors import InputError
from labshadow.estimators.propagation.shifts import Shifts, calibration_steps

#: Fewer informative units than this make a normal interval unreliable.
FEW_HITS = 10
#: A quantity is well sampled if the design expects this many hits on its rarest Pauli.
AMPLE_HITS = 30
#: Settings weigh about alike if their effective number is above this share of their number.
EVEN = 0.8
#: What a draw is known to lack counts as this many standard errors, so that a 95% interval reaches past it.
SHORTFALL_ERRORS = 1.5

#: What every estimator takes: a Dataset, or the path of a run or of a file that `ls.load` reads.
DataOrPath = Dataset | str | os.PathLike[str]
#: Most also take a Series, or its path.
DataOrSeries = DataOrPath | Series


def as_dataset(data: Any) -> Dataset:
    """The argument if it is a Dataset, or the data at a path. Reassign it, so that a path is read only once."""
    if isinstance(data, str | os.PathLike | Series):
        return one_state(data if isinstance(data, Series) else load(data))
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
    mean = totals.sum() / shots.sum()
    # About the mean, the moments also show a few odd units among many that agree.
    moments = unit_moments(totals - mean * shots, shots)
    return mean, *mean_per_shot(moments, len(shots), shots.sum(), float(shots @ shots))[1:]


def calibration_variance(
    data: Dataset, qubits: Iterable[int] | None, estimator: Callable[[Dataset], Any]
) -> Any:
    """The variance that the calibration's finite shots add to `estimator(data)`, by the delta method.

    The estimator is called again for each uncertain parameter of the qubits, so it should return a bare
    value or array. Exact and absent calibrations add nothing.
    """
    changes = _calibration_changes(data, qubits, estimator)
    return sum((sum(s**2 for s in shares.values()) * change**2 for shares, change in changes), 0.0) / STEP**2


def calibration_shifts(
    data: Dataset, qubits: Iterable[int] | None, estimator: Callable[[Dataset], Any]
) -> Shifts:
    """`calibration_variance` parameter by parameter, for the flattened values. It also gives covariances."""
    found = [
        (cause, share * np.ravel(change))
        for shares, change in _calibration_changes(data, qubits, estimator)
        for cause, share in shares.items()
    ]
    return Shifts.from_changes(np.array([each[1] for each in found]), [each[0] for each in found])


def _calibration_changes(
    data: Dataset, qubits: Iterable[int] | None, estimator: Callable[[Dataset], Any]
) -> Iterator[tuple[dict[int, float], Any]]:
    """For each small step of the calibrations: each cause's share in it, and the change in the estimator."""
    if data.epochs is None:
        return
    if (
        data.settings.cliffords is not None
    ):  # they spread a subsystem's Paulis over the readout of other qubits
        qubits = None
    bits = [bit for block in readout_blocks(data, qubits) for bit in block_bits(data, block)]
    kept = data.calibrations
    steps = [list(calibration_steps(calibration, bits)) for calibration in kept]
    if not any(steps):
        return
    moves: list[tuple[dict[int, float], list[Any]]] = []
    if data.design == "random" and _alike(data):
        # Every job measures the same quantity, so one pass moves all, and each has its share of the shots.
        shares = np.bincount(data.epochs, data.shots_per_setting, len(kept)) / data.num_shots
        for together in zip(*steps, strict=True):
            causes: dict[int, float] = {}
            for (cause, _), share in zip(together, shares, strict=True):
                causes[cause] = causes.get(cause, 0) + float(share)
            moves.append((causes, [moved for _, moved in together]))
    else:
        for job, own in enumerate(steps):
            moves += [({cause: 1.0}, [*kept[:job], moved, *kept[job + 1 :]]) for cause, moved in own]
    centre = estimator(data)
    for causes, calibrations in track(moves, "Calibration error", len(moves)):
        yield causes, estimator(data.recalibrated(calibrations)) - centre


def _alike(data: Dataset) -> bool:
    """Whether all calibrations have the same model and nearly the same number of shots."""
    shots = [each.counts[0].sum() if each.counts else 0 for each in data.calibrations]
    models = {(each.groups, each.damping is None) for each in data.calibrations}
    return len(models) == 1 and max(shots) <= 1.25 * min(shots)
