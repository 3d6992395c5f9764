"""Pooling datasets."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from labshadow._arrays import Words
from labshadow.caveats import warn
from labshadow.data.ordering import coincide_beyond_chance, content_hash, row_hashes
from labshadow.data.shots import Data, Shots
from labshadow.errors import InputError

#: Below this many settings, two independent draws can agree by chance.
_COINCIDENCE = 40
#: The logarithm of a chance so small that independent runs are not refused for it.
_LOG_NEVER = -14


def concatenate(datasets: Sequence[Data]) -> Data:
    """Join datasets that are known to be compatible, such as the chunks of one run."""
    first = datasets[0]
    if len(datasets) == 1:
        return first
    distinct = {each.fingerprint: each for data in datasets for each in data.calibrations}
    number = {fingerprint: index for index, fingerprint in enumerate(distinct)}
    epochs = [
        np.array([number[each.fingerprint] for each in data.calibrations])[data.epochs]
        for data in datasets
        if data.epochs is not None
    ]
    joined = replace(
        first,
        settings=first.settings.followed_by([data.settings for data in datasets[1:]]),
        shot_bits=np.concatenate([data.shot_bits for data in datasets]),
        offsets=np.concatenate([[0], *(data.shots_per_setting for data in datasets)]).cumsum(),
        calibrations=tuple(distinct.values()),
        epochs=np.concatenate(epochs) if epochs else None,
    )
    if joined.settings.single_setting and len(distinct) < 2:
        return replace(joined.select(slice(1)), shot_bits=joined.shot_bits, offsets=joined.offsets[[0, -1]])
    return joined


def merge(datasets: Sequence[Data]) -> Data:
    """Check that runs measure one state in one way, independently, and join them."""
    if not all(isinstance(data, Shots) for data in datasets):
        raise InputError("Only datasets can be merged.")
    for first, second in itertools.combinations(datasets, 2):
        if obstacle := _obstacle(first, second):
            raise InputError(f"These datasets cannot be merged: {obstacle}")
    sources = [data.provenance for data in datasets]
    if len({source.backend for source in sources} - {None}) > 1:
        warn(
            "unchecked-merge",
            "The merged runs come from different backends, so estimates describe their average state.",
        )
    if any(
        source.backend and source.schedule and not (source.circuit or source.circuit_sha256)
        for source in sources
    ):
        warn(
            "unchecked-merge",
            "A merged run does not record its circuit, so nothing checks that all measure the same state.",
        )
    fields = {
        name: value if all(getattr(source, name) == value for source in sources) else None
        for name, value in sources[0]
    }
    for name in ("circuit", "circuit_sha256", "permutation"):  # so that a further merge is checked too
        fields[name] = next(filter(None, (getattr(source, name) for source in sources)), None)
    if fields["schedule"] is None and (
        known := next((data for data in datasets if data.provenance.schedule), None)
    ):
        fields["schedule"] = {"qubits": (known.provenance.schedule or {}).get("qubits")}
    fields["versions"] = sources[0].versions
    fields["job_ids"] = sum((source.job_ids for source in sources), ())
    fields["job_shots"] = sum((data.job_shots for data in datasets), ())
    fields["notes"] = tuple(dict.fromkeys(note for source in sources for note in source.notes))
    return replace(concatenate(datasets), provenance=sources[0].model_copy(update=fields))


def _obstacle(first: Shots, second: Shots) -> str | None:
    shapes = [f"{d.design} {d.settings.kind} settings on {d.num_qubits} qubits" for d in (first, second)]
    if shapes[0] != shapes[1]:
        return f"one has {shapes[0]}, the other {shapes[1]}."
    if not first.settings.same_ensemble(second.settings):
        one, other = (data.settings.record() for data in (first, second))
        numbers = [f" ({k} {v} and {other[k]})" for k, v in one.items() if type(v) is int and v != other[k]]
        return f"their settings were drawn from different distributions{''.join(numbers)}."
    if bool(first.calibrations) != bool(second.calibrations):
        return "only one is calibrated. Calibrate both, or merge their raw() forms."
    mine, theirs = first.provenance, second.provenance
    known = "circuit_sha256" if mine.circuit_sha256 and theirs.circuit_sha256 else "circuit"
    if len({getattr(mine, known), getattr(theirs, known)} - {None}) > 1:
        return "they measure different circuits."
    if mine.schedule and theirs.schedule and _circuit_qubits(first) != _circuit_qubits(second):
        return "they measure different qubits of the circuit."
    if first is second or _same_varied_shots(first, second):
        return "they hold the same shots, which would be counted twice."
    if first.design == "random" and (same_draw(first, second) or partly_same_draw(first, second)):
        return "they share their random settings, so they are not independent. Use different seeds."
    return None


def _circuit_qubits(data: Shots) -> list[int]:
    return list((data.provenance.schedule or {}).get("qubits") or range(data.num_qubits))


def _same_varied_shots(first: Shots, second: Shots) -> bool:
    if first.num_shots != second.num_shots or content_hash(first) != content_hash(second):
        return False
    return int(np.count_nonzero(first.shot_bits != first.shot_bits[0])) > _COINCIDENCE


def same_draw(first: Shots, second: Shots) -> bool:
    """Whether two datasets share random settings: from the start, as one seed gives, or in another order."""
    mine, theirs = (getattr(data.settings, data.settings.row_fields[0]) for data in (first, second))
    count = min(len(mine), len(theirs))
    enough = _COINCIDENCE // 4 if same_seed(first, second) else _COINCIDENCE
    if np.array_equal(mine[:count], theirs[:count]) and np.count_nonzero(mine[:count] != mine[0]) > enough:
        return True
    keys = np.sort(row_hashes(mine)), np.sort(row_hashes(theirs))
    if np.array_equal(*keys) and _log_chance_of_equal_tallies(keys[0]) < _LOG_NEVER:
        return True
    return coincide_beyond_chance(*keys)


def partly_same_draw(first: Shots, second: Shots) -> bool:
    """Whether one seed gave both their choices, at different sizes.

    Choices are drawn qubit by qubit. Qubit 0 then agrees row by row, and the others in rows that are displaced.
    """
    if not (_has_drawn_choices(first) and _has_drawn_choices(second)):
        return False
    sizes = {(data.provenance.schedule or {}).get("settings") for data in (first, second)}
    if same_seed(first, second) and len(sizes - {None}) > 1:
        return not same_draw(first, second)
    count = min(first.num_settings, second.num_settings)
    mine, theirs = (
        [data.settings.require_local().choices(qubit)[:count] for qubit in (0, 1)] for data in (first, second)
    )
    varied = int(np.count_nonzero(np.diff(mine[0]))) > _COINCIDENCE
    return varied and np.array_equal(mine[0], theirs[0]) and not np.array_equal(mine[1], theirs[1])


def _has_drawn_choices(data: Shots) -> bool:
    """Whether each of two or more qubits drew its measurement from a finite set."""
    local = data.settings.local
    if local is None or local.single_setting or data.design != "random" or data.num_qubits < 2:
        return False
    return local.choice_probabilities(0) is not None


def _log_chance_of_equal_tallies(keys: Words) -> float:
    """The chance that two copies of these settings, dealt at random into halves, give two copies again."""
    counts = np.append(np.unique(keys, return_counts=True)[1], len(keys))
    ways = gammaln(2 * counts + 1) - 2 * gammaln(counts + 1)
    return float(ways[:-1].sum() - ways[-1])


def same_seed(first: Shots, second: Shots) -> bool:
    """Whether both record that their settings were drawn with one seed."""
    own = [(data.provenance.schedule or {}).get("seed") for data in (first, second)]
    seeds = [
        data.provenance.seed if seed is None else seed
        for data, seed in zip((first, second), own, strict=True)
    ]
    return seeds[0] is not None and seeds[0] == seeds[1]
