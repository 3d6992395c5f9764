"""Sums over data in memory, over a stored run one chunk at a time, or over a Dask cluster."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._dask import spread
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import chunks_are_jobs, load_head, load_run, read_chunk
from labshadow.estimators.linear.term_sums import TermPlan, TermSums, term_sums

_SHOTS_PER_TASK = 2**17
_MOST_STRETCHES = 8


class Source:
    """`head` has the data's kind, design and calibrations, but perhaps only some of its shots."""

    def __init__(self, data: Dataset | RunDirectory, client: Any = None) -> None:
        self.client, self._run = client, data if isinstance(data, RunDirectory) else None
        self._chunks = self._run.arrived() if self._run else []
        self.head = data if isinstance(data, Dataset) else load_head(data)

    @property
    def num_settings(self) -> int:
        """The number of settings in all the data. Each shot of a plain dilation counts as one."""
        if self.head.settings.single_setting:
            return self.num_shots
        return sum(chunk.settings for chunk in self._chunks) if self._run else self.head.num_settings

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

    def remembered(self) -> Callable[[], Dataset] | None:
        """For a stored run, a way to get all the data later, which holds no client and no shots."""
        return partial(load_run, self._run, quiet=True) if self._run else None

    def term_sums(self, plan: TermPlan) -> TermSums:
        """The sums of a plan over all the data."""
        if self._run is None and self.client is None:
            return term_sums(self.head, plan)
        pooled, tasks = self.head.settings.single_setting, list[tuple[Any, int]]()
        if self._run is None:
            spans = self.head.spans(_SHOTS_PER_TASK)
            tasks = [(self.head.select(s), self.head.offsets[s.start] if pooled else s.start) for s in spans]
        else:
            sizes = [chunk.shots if pooled else chunk.settings for chunk in self._chunks]
            tasks = [
                ((self._run, c.index), first)
                for c, first in zip(self._chunks, accumulate(sizes, initial=0), strict=False)
            ]
        results = spread(partial(_sums_of, plan=plan), tasks, self.client)
        return TermSums.joined(track(results, "Estimating", len(tasks)))


def _stretches(jobs: int) -> list[tuple[int, int]]:
    groups = np.array_split(np.arange(jobs), min(jobs, _MOST_STRETCHES)) if jobs > 1 else []
    return [(int(group[0]), int(group[-1])) for group in groups]


def _sums_of(task: tuple[Dataset | tuple[RunDirectory, int], int], plan: TermPlan) -> TermSums:
    data, earlier = task
    return term_sums(data if isinstance(data, Dataset) else read_chunk(*data), plan, int(earlier))
