"""Sums over data in memory, over a stored run one chunk at a time, or over a Dask cluster."""

import copy
import operator
import os
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._dask import spread
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import chunks_are_jobs, load_head, load_run, read_chunk
from labshadow.estimators.linear.term_sums import TermPlan, TermSums, term_sums
from labshadow.estimators.uncertainty import as_dataset

_SHOTS_PER_TASK = 2**17
_MOST_STRETCHES = 8


class Source:
    """`head` has the data's kind, design and calibrations, but perhaps only some of its shots."""

    def __init__(self, data: Dataset | str | os.PathLike[str], client: Any = None) -> None:
        self.client = client
        self._run = (
            None if isinstance(data, Dataset) or not RunDirectory.is_at(data) else RunDirectory.open(data)
        )
        self._chunks = self._run.arrived() if self._run else []
        self.head = (
            data if isinstance(data, Dataset) else load_head(self._run) if self._run else as_dataset(data)
        )

    @property
    def num_shots(self) -> int:
        """The number of shots in all the data."""
        return sum(chunk.shots for chunk in self._chunks) if self._run else self.head.num_shots

    @property
    def fits_in_memory(self) -> bool:
        """Whether `whole` is within the size limit, and the work was not handed to a cluster."""
        return self.client is None and self.num_shots * self.head.settings.width <= limits.MAX_ARRAY_BYTES

    def by_jobs(self) -> dict[tuple[int, int], "Source"]:
        """Up to eight stretches of consecutive jobs, by their first and last job. A single job gives none."""
        if self._run is not None and chunks_are_jobs(self._run):
            parts = {}
            for first, last in _stretches(len(self._chunks)):
                part = parts[first, last] = copy.copy(self)
                part._chunks = self._chunks[first : last + 1]
            return parts
        if len(self.head.provenance.job_shots) < 2 or not self.fits_in_memory:
            return {}
        data = self.whole()
        rows = data.by_unit() if data.settings.single_setting else data
        edges = np.searchsorted(rows.offsets, np.cumsum([0, *data.job_shots]))
        return {
            (a, b): Source(rows.select(slice(edges[a], edges[b + 1]))) for a, b in _stretches(len(edges) - 1)
        }

    def whole(self) -> Dataset:
        """All the data, in memory."""
        return load_run(self._run, quiet=True) if self._run else self.head

    def remembered(self) -> Callable[[], Dataset]:
        """A way to get all the data later, which holds no client, and no shots of a stored run."""
        if self._run is None:
            return partial(as_dataset, self.head)
        return partial(load_run, RunDirectory(self._run.path.absolute(), self._run.manifest), quiet=True)

    def term_sums(self, plan: TermPlan) -> TermSums:
        """The sums of a plan over all the data."""
        if self._run is None and self.client is None:
            return term_sums(self.head, plan)
        tasks: list[Any]
        if self._run is None:
            tasks = [self.head.select(span) for span in self.head.spans(_SHOTS_PER_TASK)]
        else:
            tasks = [(self._run, chunk.index) for chunk in self._chunks]
        results = spread(partial(_sums_of, plan=plan), tasks, self.client)
        return reduce(operator.add, track(results, "Estimating", len(tasks)))


def _stretches(jobs: int) -> list[tuple[int, int]]:
    groups = np.array_split(np.arange(jobs), min(jobs, _MOST_STRETCHES)) if jobs > 1 else []
    return [(int(group[0]), int(group[-1])) for group in groups]


def _sums_of(task: Dataset | tuple[RunDirectory, int], plan: TermPlan) -> TermSums:
    return term_sums(task if isinstance(task, Dataset) else read_chunk(*task), plan)
