"""What an estimator may be given as its data, and the one place where a path becomes data."""

import os
from pathlib import Path
from typing import Any

from labshadow import _coordinates
from labshadow.data.dataset import Dataset
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import StoredSeries
from labshadow.data.store.manifest import DETECTOR_VERSION
from labshadow.data.store.series import is_saved_series, point_name
from labshadow.errors import InputError

#: What every estimator takes: a Dataset, or the path of a run or of a file that `ls.load` reads.
DataOrPath = Dataset | str | os.PathLike[str]
#: Most also take a Series, or its path.
DataOrSeries = DataOrPath | Series


def opened(data: Any) -> Dataset | Series:
    """The argument, or the data at a path."""
    if isinstance(data, str | os.PathLike):
        from labshadow.data.readers.files import load  # the readers are slow to import

        return load(data)
    if not isinstance(data, Dataset | Series):
        raise InputError(
            f"data must be a Dataset or the path of a run, not {type(data).__name__}. Get one from ls.run or ls.load."
        )
    return data


def is_stored(data: Any) -> bool:
    """Whether this is the path of a run or of a saved series."""
    return isinstance(data, str | os.PathLike) and RunDirectory.is_at(data)


def for_workers(data: Any) -> Dataset | Series | StoredSeries | Path:
    """`opened`, but what Dask's workers can read for themselves is left on disk."""
    if not is_stored(data):
        return opened(data)
    if stored := StoredSeries.at(path := Path(data).resolve()):
        return stored
    return opened(path) if RunDirectory.open(path).manifest.coordinates else path


def stored_qubits(path: Any) -> int:
    """The number of qubits of what `is_stored`, without reading its shots."""
    run = RunDirectory.open(Path(path, point_name(0)) if is_saved_series(path) else path)
    return run.manifest.ensemble.num_qubits


def streamable(data: Any) -> Dataset | Series | RunDirectory:
    """`opened`, but a stored run of one state is left on disk, unless its detector needs all its shots."""
    is_run = is_stored(data) and not is_saved_series(data)
    run = RunDirectory.open(data) if is_run else data
    if isinstance(run, RunDirectory) and not run.manifest.coordinates:
        return run if run.manifest.format_version < DETECTOR_VERSION else opened(run.path)
    return opened(data)


def one_state(data: Any) -> Dataset:
    """`opened`, unless that is a Series."""
    if isinstance(found := opened(data), Series):
        name, value = next(iter(_coordinates.at(found.coordinates, 0).items()))
        raise InputError(
            f"This takes the data of one state, and these are a series of {len(found)}. Choose a point, with series[0] "
            f"or --where {name}={value}."
        )
    return found
