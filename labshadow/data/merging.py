"""Pooling datasets."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labshadow._arrays import Ints
from labshadow.caveats import collected, warn
from labshadow.data.extras import joined_extras
from labshadow.data.kinship import numbered
from labshadow.data.lineage import Lineage
from labshadow.data.shots import Data, Shots
from labshadow.errors import InputError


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
        lineage=Lineage.joined([data.lineage for data in datasets]),
        extras=joined_extras([(data.shot_bits, data.extras) for data in datasets]),
        unconditioned=None,
    )
    if joined.settings.single_setting and len(distinct) < 2:
        whole = joined.lineage.select(slice(1), slice(None))
        return replace(
            joined.select(slice(1)),
            shot_bits=joined.shot_bits,
            offsets=joined.offsets[[0, -1]],
            lineage=whole,
            extras=joined.extras,
        )
    return joined


def merge(datasets: Sequence[Data]) -> Data:
    """Check that runs measure one state in one way, independently, and join them."""
    if not all(isinstance(data, Shots) for data in datasets):
        raise InputError("Only datasets can be merged.")
    obstacles = itertools.starmap(_obstacle, itertools.combinations(datasets, 2))
    if obstacle := next(filter(None, obstacles), None) or _dependence(datasets):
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
        schedules := [source.schedule for source in sources if source.schedule]
    ):
        fields["schedule"] = {"qubits": schedules[0].get("qubits")}
    fields["versions"] = sources[0].versions
    if any(source.kept for source in sources):
        shares, errors = np.array([source.kept or (1, 0) for source in sources]).T
        asked = np.array([data.num_shots for data in datasets]) / shares
        fields["kept"] = (
            float(asked @ shares / asked.sum()),
            float(np.linalg.norm(asked * errors) / asked.sum()),
        )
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
    if len({_kinds_of_record(data) for data in (first, second)}) > 1:
        return "only one has signals, measured effects, crosstalk or learned gates, or their post-selections differ."
    if first.mixes_paulis and first.design == "fixed" and not _same_mix(first, second):
        return (
            "their measured effects or crosstalk are pooled, which needs the same bases in both. Merge their raw() "
            "forms, and attach one calibration."
        )
    mine, theirs = first.provenance, second.provenance
    known = "circuit_sha256" if mine.circuit_sha256 and theirs.circuit_sha256 else "circuit"
    if len({getattr(mine, known), getattr(theirs, known)} - {None}) > 1:
        return "they measure different circuits."
    if mine.schedule and theirs.schedule and _circuit_qubits(first) != _circuit_qubits(second):
        return "they measure different qubits of the circuit."
    return None


def _kinds_of_record(data: Shots) -> tuple[object, ...]:
    last, source = data.calibration, data.provenance
    calibrated = last and (tuple(each.twirled for each in last.effects[:1]), last.crosstalk is None)
    return (
        data.signals is None,
        data.is_mitigated,
        bool(last and last.gates),
        calibrated,
        repr(sorted((source.condition or {}).items())),
    )


def _same_mix(first: Shots, second: Shots) -> bool:
    """Whether the two have one calibration, or the same bases."""
    if len({each.fingerprint for data in (first, second) for each in data.calibrations}) == 1:
        return True
    mine, theirs = (np.unique(data.settings.basis_rows(data.num_qubits), axis=0) for data in (first, second))
    return np.array_equal(mine, theirs)


def _circuit_qubits(data: Shots) -> list[int]:
    return list((data.provenance.schedule or {}).get("qubits") or range(data.num_qubits))


def _dependence(datasets: Sequence[Shots]) -> str | None:
    with collected():  # what is only a doubt in an error bar is no obstacle here
        draws, shots = zip(*numbered(datasets, sure=True), strict=True)
    if _overlap(shots):
        return "they hold the same shots, which would be counted twice. Merge each run only once."
    if datasets[0].has_drawn_settings and _overlap(draws):
        return "they share their random settings, so they are not independent. Use different seeds."
    return None


def _overlap(numbers: Sequence[Ints]) -> bool:
    return bool(np.bincount(np.concatenate([np.unique(each) for each in numbers])).max() > 1)
