"""Tomography of a chain from local shots: the likeliest tensor train."""

from numbers import Real

import numpy as np

from labshadow import limits
from labshadow._arrays import as_count
from labshadow._seeds import resolve_seed
from labshadow.caveats import Caveat, issue
from labshadow.data.opening import DataOrPath, one_state
from labshadow.errors import InputError
from labshadow.estimators.tomography.fitted import fingerprint
from labshadow.estimators.tomography.splits import LocalSplit
from labshadow.estimators.tomography.train_model import FittedMPS, TrainRecord, Trial
from labshadow.estimators.tomography.train_search import Candidate, TrainSearch
from labshadow.estimators.tomography.verdict import GOOD, judge_by_paulis
from labshadow.states.train_overlaps import projected_weight

MAX_BOND = 8
#: A mixed rival counts if it validates better by this many standard errors.
_CLEARLY = 3


def fit_mps(
    data: DataOrPath,
    seed: int | None = None,
    *,
    mixed: bool = False,
    max_bond: int = MAX_BOND,
    holdout: float = 0.2,
) -> FittedMPS:
    """Fit a tensor train (a matrix product state) to the shots of any local schedule.

    It maximises the sum over shots of log tr(rho E), where E is the shot's effect with its calibrated readout errors
    (docs/tomography.md). A mixed state is a train with a further, unseen qubit on each site. The
    qubits must be numbered along the chain.

    Args:
        mixed: Whether the state may be mixed. A pure fit warns if a mixed one explains held-out shots clearly better.
        max_bond: The largest bond to try. Each bond is chosen on held-out shots, and time grows with its fourth power.
        holdout: The share of the settings that is set aside, half to choose the bonds and half to judge the result.

    >>> import labshadow as ls, stim
    >>> bell = stim.Circuit("H 0\\nS 0\\nCX 0 1")
    >>> state = fit_mps(ls.run(bell, ls.PauliSchedule(2, settings=2000), seed=1), seed=1)
    >>> state.bonds, round(state.fidelity(bell).value, 2), round(state.expectation("X0 Y1").value, 1)
    ((2,), 1.0, 1.0)
    """
    data, seed, max_bond = one_state(data), resolve_seed(seed), as_count(max_bond, "max_bond")
    if data.settings.local is None:
        raise InputError(
            f"fit_mps needs each qubit to be measured on its own, but the data hold {data.settings.kind} settings. "
            "Measure with ls.PauliSchedule, or give Clifford shadows to labshadow.neural.fit_nsqst."
        )
    if not (isinstance(holdout, Real) and 0 < holdout < 1):
        raise InputError(f"holdout must lie between 0 and 1, not {holdout!r}.")
    if not isinstance(mixed, bool | np.bool_):
        raise InputError(f"mixed must be True or False, not {mixed!r}.")
    limits.check("The number of qubits", data.num_qubits, "MAX_FITTED_QUBITS", "Fit parts of the chain.")
    limits.check("max_bond", max_bond, "MAX_FITTED_BOND", "Use a smaller one.")
    rng = np.random.default_rng(seed)
    split = LocalSplit.of(data, holdout, rng)
    search = TrainSearch(split, rng)
    best = search.run(max_bond, 2 if mixed else 1)
    train = search.finished(best)
    notes = () if mixed else too_mixed_notes(search, best, bool(data.calibrations))
    if max_bond in best.bonds and search.doubled(best, max_bond + 1) != search.doubled(best, max_bond):
        full = f"A bond has reached max_bond={max_bond}, so the state may be more entangled than the model. Raise it."
        notes += (Caveat("not-converged", full),)
    record = TrainRecord(
        num_qubits=data.num_qubits,
        qubits=train.qubits,
        bonds=tuple(best.bonds),
        seed=seed,
        history=tuple(
            Trial(bonds=tuple(e.bonds), validation=e.score / split.validation.num_shots) for e in search.tried
        ),
        fitted_on=(fingerprint(data),),
    )
    predict = FittedMPS(train, record).expectation
    held_out, doubts = judge_by_paulis(split.test, predict, None if mixed else train, pure=not mixed)
    state = FittedMPS(train, record.judged(data, held_out, *notes, *doubts))
    issue(*state.notes)
    return state


def too_mixed_notes(search: TrainSearch, pure: Candidate, calibrated: bool) -> tuple[Caveat, ...]:
    """The warning, if a mixed train explains the validation shots clearly better than this pure one."""
    rival = search.mixed_rival(pure)
    gains = rival.scores - pure.scores
    if gains.mean() <= _CLEARLY * gains.std(ddof=1) / len(gains) ** 0.5:
        return ()
    if (weight := projected_weight(search.as_train(rival.state), search.as_train(pure.state))) > GOOD:
        return ()
    noise = "" if calibrated else " Uncalibrated readout errors look the same."
    text = (
        f"The data look too mixed for a pure state: a mixed one explains held-out shots clearly better, and has a "
        f"fidelity of {weight:.2f} with this model. Its predictions are not those of the measured state. Use "
        f"ls.fit_mps with mixed=True.{noise}"
    )
    return (Caveat("too-mixed", text),)
