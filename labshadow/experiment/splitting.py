"""Sharing a run's shots out over gate twirls, and its settings and points over chunks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labshadow._seeds import child_seed
from labshadow.backends.base import Backend, Request
from labshadow.caveats import warn
from labshadow.data.ordering import row_hashes
from labshadow.data.store.manifest import Execution
from labshadow.estimators.linear.robust import reference_settings
from labshadow.experiment.chunks import ChunkWork
from labshadow.thresholds import FEW_HITS, GATE_TWIRLS, MOST_GATE_TWIRLS, READOUT_TWIRLS, SHOTS_PER_TWIRL


def over_twirls(
    requests: Sequence[Request],
    backend: Backend,
    fixed: bool,
    wanted: int | None,
    flips_seed: int | None = None,
) -> list[Request]:
    """The requests of a run that averages over twirls, with the shots rounded up so that all twirls get equally many.

    A drawn setting is a sampling unit, whatever twirls it holds. A chosen basis is repeated, with one twirl each time.
    With a `flips_seed` that holds for the readout twirl too.
    """
    settings, shots, terms = requests[0].settings, requests[0].shots, backend.terms
    if not fixed:
        most = min(wanted or GATE_TWIRLS, backend.twirls_per_setting, shots)
        twirls, each = _least_rounding(shots, range(most, most // 2, -1))
        return [replace(request, shots=twirls * each, twirls=twirls) for request in requests]
    rarest = int(np.unique(row_hashes(*replace(settings, flips=None).content()), return_counts=True)[1].min())
    fewest = -(-(wanted or GATE_TWIRLS) // rarest)
    if wanted is None and terms is None:  # no price depends on the number of circuits
        most, each = (MOST_GATE_TWIRLS, SHOTS_PER_TWIRL) if flips_seed is None else READOUT_TWIRLS
        fewest = max(fewest, min(shots // each, most // rarest))
    room = shots // (terms.min_shots if terms else 1)
    repeats, each = _least_rounding(
        shots, range(min(fewest, room), min(fewest if wanted else 2 * fewest, room) + 1)
    )
    if rarest * repeats < FEW_HITS and each > 1:
        warn(
            "schedule",
            f"Some bases get only {rarest * repeats} twirls, whose {each:,} shots share any coherent error or bias. "
            "The error bars cannot show that. Take more shots, or ask for more twirls.",
        )
    found, rng = [], np.random.default_rng(flips_seed or 0)
    for own in (_repeated(request, repeats, each) for request in requests):
        fresh = own.settings
        if flips_seed is not None:
            fresh = replace(fresh, flips=rng.integers(2, size=(len(fresh), fresh.width), dtype=np.uint8))
        found.append(replace(own, settings=fresh, twirls=1 if backend.twirls_per_setting else None))
    return found


def interleaved(requests: Sequence[Request], backend: Backend) -> list[Request]:
    """A fixed design with a part of every basis in each job, so that the jobs' mean calibration suits all bases."""
    first = requests[0]
    jobs = -(-len(first.settings) * len(requests) // backend.settings_per_chunk(first))
    most = first.shots // (backend.terms.min_shots if backend.terms else 1)
    repeats, each = _least_rounding(first.shots, range(min(jobs, most), min(2 * jobs - 1, most) + 1))
    return [_repeated(own, repeats, each) for own in requests]


def _least_rounding(shots: int, counts: range) -> tuple[int, int]:
    """The number of equal parts that wastes the fewest shots in rounding up, and the shots of each part."""
    count = min(counts, key=lambda each: -shots % each)
    return count, -(-shots // count)


def _repeated(request: Request, repeats: int, shots: int) -> Request:
    return replace(
        request, settings=request.settings.followed_by([request.settings] * (repeats - 1)), shots=shots
    )


def _dealt(requests: Sequence[Request], most: int) -> list[list[int]]:
    """Groups of at most so many points. Each spans the sweep, and keeps a circuit's folds together if it can."""
    size = len({request.fold for request in requests})
    size = size if size <= most and not len(requests) % size else 1
    families = np.arange(len(requests)).reshape(-1, size)
    hands = -(-len(families) // (most // size))
    return [families[hand::hands].ravel().tolist() for hand in range(hands)]


def split_into_chunks(
    execution: Execution,
    requests: Sequence[Request],
    backend: Backend,
    synthesis: str = "full",
    first: int = 0,
) -> list[ChunkWork]:
    """Chunks of nearly equal size, holding the Cliffords that will really run.

    Each has a slice of every point with equally many settings. If one job cannot hold so many circuits, groups of
    points take turns.
    """
    chunks: list[ChunkWork] = []
    for size in sorted({len(request.settings) for request in requests}):
        alike = [request for request in requests if len(request.settings) == size]
        chunks += _chunks_of(execution, alike, backend, synthesis, first + len(chunks))
    calibration = execution.calibration
    if calibration is not None and calibration.gates and not calibration.shared:
        calibration.gates.jobs = len(chunks)
    if calibration is not None and calibration.shared:
        readout = ChunkWork(execution, len(chunks), chunks[0].settings, None, True)
        whole = readout.planned([requests[0].circuit])
        patterns = sum(len(each.settings) for each in whole)
        jobs = backend.terms.jobs(patterns, whole[0].shots) if backend.terms else 1
        for part in range(jobs):
            span = patterns * part // jobs, patterns * (part + 1) // jobs
            chunks.append(replace(readout, index=first + len(chunks), rows=span))
    return chunks


def _chunks_of(
    execution: Execution, requests: Sequence[Request], backend: Backend, synthesis: str, first: int
) -> list[ChunkWork]:
    total, one_job = len(requests[0].settings), backend.most_settings(requests)
    hands = _dealt(requests, backend.most_points(requests))
    points = max(map(len, hands))
    usual = -(-total * points // backend.settings_per_chunk(requests[0]))
    if execution.layered and backend.twirls_per_setting:
        usual *= 2  # the deep circuits that learn gate noise need room in a job too
    count = min(total, max(usual, -(-total // (one_job // points)) if one_job else 1))
    chunks: list[ChunkWork] = []
    for turn in range(count):
        rows = slice(total * turn // count, total * (turn + 1) // count)
        for hand in hands:
            slices, reference = [requests[point].settings.select(rows) for point in hand], None
            if (cliffords := slices[0].cliffords) is not None:
                seeds = [child_seed(execution.seed, 3, first + turn, part) for part in range(3)]
                if execution.calibration is not None and execution.calibration.damping:
                    reference = backend.realize(reference_settings(cliffords, seeds[0]), synthesis, seeds[1])
                slices = [backend.realize(each.require_cliffords(), synthesis, seeds[2]) for each in slices]
            settings = slices[0].followed_by(slices[1:])
            own = [requests[place].point for place in hand] if len(hand) < len(execution.points) else None
            chunks.append(ChunkWork(execution, first + len(chunks), settings, reference, hand=own))
    return chunks
