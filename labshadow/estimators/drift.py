"""Whether the state changed between the jobs of a run, or between runs that were merged."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from labshadow._arrays import Floats
from labshadow._memo import recall
from labshadow._text import with_error
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected, detector_caveats
from labshadow.data.effects import dead_qubits, require_alive
from labshadow.data.opening import DataOrPath
from labshadow.errors import UnanswerableError
from labshadow.estimators.dependence import dependence_caveats
from labshadow.estimators.estimate import AnyEstimate, Estimate
from labshadow.estimators.linear.means import designed_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.thresholds import FALSE_ALARM

#: Up to this many qubits, every Pauli is tested.
_EVERY_PAULI = 3
#: Up to this many subsystems of a list are each tested on their own.
_OWN_TESTS = 8
_SETTINGS_CHECKED = 500


@dataclass(frozen=True, eq=False, repr=False)
class Drift:
    """The result of `drift`.

    Attributes:
        parts: For each job, or stretch of consecutive jobs, the estimates of all the quantities.
        jobs: The first and the last job of each part, counted from 0.
        p_values: For each quantity, the chance that a steady state would differ this much between the parts.
    """

    parts: tuple[Estimate, ...]
    jobs: tuple[tuple[int, int], ...]
    p_values: Floats

    @property
    def names(self) -> tuple[str, ...]:
        """The quantities."""
        return self.parts[0].names

    @property
    def p_value(self) -> float:
        """The least of the `p_values`, times their number (Bonferroni's correction)."""
        return float(min(1.0, self.p_values.min() * len(self.p_values)))

    @property
    def changed(self) -> bool:
        """Whether `p_value` is below 0.001."""
        return self.p_value < FALSE_ALARM

    @property
    def labels(self) -> list[str]:
        """Each part's jobs, as text."""
        return [str(first) if first == last else f"{first} to {last}" for first, last in self.jobs]

    @property
    def notes(self) -> tuple[Caveat, ...]:
        """The warning, if the state changed."""
        if not self.changed:
            return ()
        worst = int(self.p_values.argmin())
        values, errors, _ = _numbers(self.parts)[:, :, worst]
        known = np.flatnonzero(np.isfinite(values + errors))
        ends = sorted(
            {known[(values + 2 * errors)[known].argmin()], known[(values - 2 * errors)[known].argmax()]}
        )
        seen = " but ".join(
            f"{with_error(values[end], errors[end])} in part {self.labels[end]}" for end in ends
        )
        text = (
            f"The state changed between jobs or merged runs: {self.names[worst]} is {seen}. Estimates mix these "
            "states. See ls.drift(data), and analyse the parts separately."
        )
        return (Caveat("state-changed", text, ""),)

    def __repr__(self) -> str:
        verdict = f"{self.names[int(self.p_values.argmin())]} changed" if self.changed else "no change seen"
        return f"<Drift over {len(self.parts)} parts: {verdict}, p = {self.p_value:.2g}>"


def drift(data: DataOrPath, observables: Any = None) -> Drift:
    """Test whether the state was the same in all jobs of a run, or in all runs that were merged.

    Each observable is estimated in each job with that job's calibration, and Cochran's Q = sum((value - mean)² /
    stderr²) is compared with chi-squared (Biometrics 10, 101). More than eight jobs are grouped in time. By default
    the observables are the Paulis on one qubit and on neighbours, and X, Y and Z on all. Estimators run this test
    by themselves, and warn.

    >>> import labshadow as ls
    >>> early, late = (ls.Dataset.from_counts({"X": {"0": zeros, "1": 1000 - zeros}}) for zeros in (990, 700))
    >>> result = drift(early + late)
    >>> result.changed, [round(part["X0"].value, 2) for part in result.parts]
    (True, [0.98, 0.4])
    """
    data = detected(data, with_loss=True)
    if observables is None:
        parsed = _probes(data, range(data.num_qubits))
    else:
        parsed = parse_observables(observables, data.num_qubits).listed
        require_alive(data, parsed.support)
    result = None if parsed is None or not parsed.support else drift_of(Source(data), parsed)
    if result is None:
        raise UnanswerableError(
            "Drift is tested between jobs, on qubits that are alive, and these data hold only one job or no such "
            "qubit. Merge runs with a + b, or run with several jobs."
        )
    if observables is not None and np.isnan(_numbers(result.parts)[0]).all(0).any():
        raise UnanswerableError(
            "No job can answer some of these observables, so their drift cannot be tested."
        )
    return result


def drift_of(source: Source, observables: Observables) -> Drift | None:
    """The test on some observables; None for a single job."""
    return compare_jobs(source, lambda part: designed_mean(part, observables))


def compare_jobs(source: Source, estimator: Callable[[Source], Estimate]) -> Drift | None:
    """The test on what `estimator` gives in each part; None for a single job."""
    parts = source.by_jobs()
    if not parts:
        return None
    estimates = tuple(replace(estimator(part), notes=()) for part in parts.values())
    values, errors, dof = _numbers(estimates)
    known = np.isfinite(values + errors) & (errors > 0)
    weights = np.where(known, errors, np.inf) ** -2.0
    centre = (weights * np.where(known, values, 0)).sum(0) / weights.sum(0).clip(1e-300)
    distances = np.where(known, np.abs(values - centre), 0) * np.sqrt(weights)
    # An error bar that rests on few shots is itself uncertain, so each distance is judged by its own Student's t.
    scores = ndtri(stdtr(np.clip(np.nan_to_num(dof), 1, 1e9), -distances).clip(1e-300))
    chances = chdtrc(np.maximum(known.sum(0) - 1, 1), (scores**2).sum(0))
    return Drift(estimates, tuple(parts), chances)


def data_caveats(
    data: Dataset,
    qubits: Iterable[int],
    sets: Iterable[Iterable[int]],
    changes: Drift | None,
    *,
    is_mean: bool = False,
) -> tuple[Caveat, ...]:
    """What an error bar on `qubits` may leave out: changes, dependence in some `sets` of them, and readout faults."""
    listed = [list(each) for each in sets]
    unsteady = (changes and changes.notes) or dependence_caveats(data, listed, is_mean=is_mean)
    return (
        unsteady
        + tuple(detector_caveats(data, qubits, listed))
        + recall("draw", [data], partial(_draw_caveats, data))
    )


def _draw_caveats(data: Dataset) -> tuple[Caveat, ...]:
    """Settings that were selected by their bases, or merged, may no longer be the draw that they were."""
    settings = data.settings
    if not data.has_drawn_settings or settings.local is None or settings.takes_axes_as_given:
        return ()
    some = np.random.default_rng(0).choice(
        len(settings), min(len(settings), _SETTINGS_CHECKED), replace=False
    )
    doubt = settings.select(some).doubt()
    return () if doubt is None or doubt in data.provenance.notes else (Caveat("not-random", doubt, ""),)


def steadiness_caveats(data: Dataset, qubits: Iterable[int]) -> tuple[Caveat, ...]:
    """`data_caveats` for a quantity that involves all Paulis on some qubits."""
    qubits = list(qubits)
    probes = _probes(data, qubits) if len(data.job_shots) > 1 else None
    result = None if probes is None else drift_of(Source(data), probes)
    return data_caveats(data, qubits, [*pairwise(qubits), qubits], result)


def steadiness_check(
    data: Dataset, subsystems: Sequence[Sequence[int]]
) -> Callable[[Sequence[int]], tuple[Caveat, ...]]:
    """`steadiness_caveats` for each of these subsystems. Many share one test, or their false alarms would add up."""
    if len(subsystems) <= _OWN_TESTS:
        return partial(steadiness_caveats, data)
    notes = steadiness_caveats(data, sorted({qubit for each in subsystems for qubit in each}))
    return lambda _: notes


def with_steadiness(estimate: AnyEstimate, caveats: tuple[Caveat, ...]) -> AnyEstimate:
    """With those caveats, which explain any dependence that the estimate's own error bar has found."""
    if not caveats:
        return estimate
    explained = any(
        each.code in ("state-changed", "settings-disagree", "dependent-shots") for each in caveats
    )
    kept = (note for note in estimate.notes if not (explained and note.code == "dependent-shots"))
    return replace(estimate, notes=(*kept, *caveats))


def _numbers(parts: Sequence[Estimate]) -> Floats:
    """(value, stderr, dof; parts; quantities)."""
    return np.stack(
        [np.reshape(np.broadcast_arrays(p.value, p.stderr, p.dof), (3, -1)) for p in parts], axis=1
    )


def _probes(data: Dataset, qubits: Iterable[int]) -> Observables | None:
    alive = sorted(set(qubits) - set(dead_qubits(data)))
    groups: list[Sequence[int]] = [[qubit] for qubit in alive]
    groups += [*pairwise(alive), *([alive[::2], alive] if len(alive) == _EVERY_PAULI else [])]
    strings = [(group, letters) for group in groups for letters in product("XYZ", repeat=len(group))]
    strings += [(alive, (letter,) * len(alive)) for letter in "XYZ" if len(alive) > _EVERY_PAULI]
    labels = [" ".join(map("{}{}".format, letters, group)) for group, letters in strings]
    return parse_observables(labels, data.num_qubits) if labels else None
