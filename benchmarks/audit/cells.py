"""Running one experiment's cells, and judging them. A cell is one question put to one experiment many times."""

import time
import zlib
from dataclasses import asdict, dataclass, field

import numpy as np
from experiments import DEPENDENT
from scipy.stats import binom, chi2, t

import labshadow as ls
from labshadow.algebra.observables import parse_observables
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.thresholds import AMPLE_HITS

#: This says which duals were used. It neither excuses a miss nor counts as an alarm.
_NOTICE = "plain-duals"
#: The caveats of the checks on the shots themselves.
CHECKS = ("dependent-shots", "settings-disagree", "out-of-range")
#: A cell fails a limit only if chance alone would give its result less often than this.
LEVEL = 1e-3
#: Where fewer shots than this disagree with the rest, the error bar is near its floor, which is wide by design.
_FEW_FLIPS = 25


@dataclass
class Cell:
    """`hits` and `hit_shots` are the expected settings and shots on the rarest Pauli. The lists are by repeat."""

    experiment: dict
    question: str
    assumes: bool
    hits: float
    hit_shots: float
    refusal: str = ""
    seconds: float = 0.0
    errors: list = field(default_factory=list)
    stderrs: list = field(default_factory=list)
    dofs: list = field(default_factory=list)
    covered: list = field(default_factory=list)
    warned: list = field(default_factory=list)
    alarms: list = field(default_factory=list)

    @property
    def repeats(self):
        return len(self.errors)

    @property
    def answered(self):
        return np.isfinite(self.errors)

    @property
    def refused(self):
        return not self.answered.any()

    @property
    def silent_misses(self):
        return int((self.answered & ~np.array(self.covered) & ~np.array(self.warned)).sum())

    @property
    def real_error(self):
        return float(np.sqrt(np.mean(np.square(self.errors)[self.answered])))

    @property
    def width(self):
        """The root mean square of the error bars, over the real error."""
        return float(np.sqrt(np.mean(np.square(self.stderrs)[self.answered])) / max(self.real_error, 1e-300))

    @property
    def well_sampled(self):
        return not (self.assumes or self.refused or self.dependent) and self.hits >= AMPLE_HITS

    @property
    def dependent(self):
        return self.experiment["noise"] in DEPENDENT

    @property
    def can_be_seen(self):
        """Noise that a setting's shots share shows only where each basis has ten settings, on average."""
        schedule, (settings, _) = self.experiment["schedule"], self.experiment["shape"]
        repeated = (
            schedule.startswith(("PauliSchedule", "BasisSchedule"))
            and settings >= 10 * 3 ** self.experiment["qubits"]
        )
        return repeated or self.experiment["noise"] != "shared"

    @property
    def near_certain(self):
        """Whether almost all shots agree, as on an eigenstate. No interval can then miss 2% of the time."""
        return (
            self.real_error < _FEW_FLIPS**0.5 * 2 / self.hit_shots
            and np.nanmedian(self.dofs) < 2 * _FEW_FLIPS
        )

    def faults(self):
        """The limits that this cell breaks by more than its own sampling error."""
        if self.refused or not self.can_be_seen:
            return []
        count, found = int(self.answered.sum()), {}
        found["silent misses"] = binom.sf(self.silent_misses - 1, count, 0.08)
        if self.well_sampled:
            misses = count - int(np.sum(self.covered))
            found["warns"] = binom.sf(np.sum(self.warned) - 1, self.repeats, 0.05)
            found["false alarms"] = binom.sf(np.sum(self.alarms) - 1, self.repeats, 0.01)
            found["covers too little"] = binom.sf(misses - 1, count, 0.08)
            if not self.near_certain:
                found["covers too much"] = binom.cdf(misses, count, 0.02)
                found["too wide"] = chi2.cdf(count * (1.5 / self.width) ** 2, count)
                found["too narrow"] = chi2.sf(count / (1.5 * self.width) ** 2, count)
        return [name for name, chance in found.items() if chance < LEVEL]


def _hits(experiment, question, data):
    """The expected units, and shots, that measure the question's rarest Pauli."""
    qubits = range(min(question.span or experiment.qubits, experiment.qubits))
    terms = question.paulis and parse_observables(question.paulis(experiment), experiment.qubits).terms
    if data.design == "fixed":
        bases, shots = data.settings.bases, data.shots_per_setting
        if terms is not None:
            least = min(shots[((bases + 1 == term) | (term == 0)).all(1)].sum() for term in terms)
        else:
            least = np.bincount(bases[:, qubits] @ 3 ** np.array(qubits), shots, 3 ** len(qubits)).min()
        fitted = question.method in (
            "local_duals",
            "tn_ice",
        )  # their unit is one shot in every basis, in folds
        return float(min(least, shots.min() / 2) if fitted else least), float(least)
    units = data.by_unit().num_settings
    hits = subsystem_hits(data, qubits) if terms is None else units / data.settings.rarities(terms).max()
    shots = hits * data.num_shots / units
    if question.estimator not in ("expectation", "fidelity", "density_matrix"):
        hits = min(hits, data.num_shots**2 / 2 / 7 ** len(qubits))  # these need pairs of shots that hit alike
    return float(hits), float(shots)


def _ask(question, experiment, data, other, truth, cell):
    start = time.process_time()
    with ls.caveats.collected() as caveats:
        try:
            estimate = question.ask(experiment, data, other)
            low, high = estimate.interval(0.95)
            row = (
                estimate.value - truth,
                estimate.stderr,
                float(estimate.dof),
                bool(low - 1e-9 <= truth <= high + 1e-9),
            )
        except ls.LabshadowError as error:
            row, cell.refusal = (np.nan, np.nan, np.nan, False), str(error)
    codes = {each.code for each in caveats if not each.is_quiet} - {_NOTICE}
    columns = cell.errors, cell.stderrs, cell.dofs, cell.covered, cell.warned, cell.alarms
    for column, entry in zip(columns, (*row, bool(codes), bool(codes & set(CHECKS))), strict=True):
        column.append(entry)
    cell.seconds += time.process_time() - start


def run_cells(experiment, questions, repeats, seconds=np.inf, seed=0):
    """Put the questions to `repeats` datasets. A question stops early once it has used its `seconds`."""
    rng = np.random.default_rng([seed, zlib.crc32(repr(experiment).encode())])
    other = experiment.measure(rng)
    truths = {question.name: question.truth(experiment) for question in questions}
    cells = {
        q.name: Cell(asdict(experiment), q.name, q.assumes, *_hits(experiment, q, other)) for q in questions
    }

    def is_open(question):
        cell = cells[question.name]
        return cell.seconds < seconds * (3 if question.slow else 1) and not (
            cell.repeats >= 3 and cell.refused
        )

    for _ in range(repeats):
        if not (waiting := list(filter(is_open, questions))):
            break
        data = experiment.measure(rng)
        for question in waiting:
            _ask(question, experiment, data, other, truths[question.name], cells[question.name])
        other = data
    return list(cells.values())


def auto_ratios(cells):
    """For each well-sampled cell of "auto": its real error over the best named method's, on the repeats of both.

    Yields the cell, that method's cell, the ratio, and the chance of such a ratio if the true one were 1.15.
    """
    groups = {}
    for cell in cells:
        groups.setdefault((repr(cell.experiment), cell.question.rpartition(", ")[0]), []).append(cell)
    for group in groups.values():
        auto = next((cell for cell in group if cell.question.endswith(", auto") and cell.well_sampled), None)
        rivals = [
            _compared(auto, cell) for cell in group if auto and cell is not auto and cell.answered.all()
        ]
        if rivals:
            yield auto, *min(rivals, key=lambda each: (round(each[2], 2), -each[1]))


def _compared(auto, rival):
    count = min(auto.repeats, rival.repeats)
    # No error counts as less than one flipped shot's.
    mine, theirs = (np.square(cell.errors[:count]) + (2 / auto.hit_shots) ** 2 for cell in (auto, rival))
    excess = mine - 1.15**2 * theirs
    chance = (
        1.0
        if count < 3 or not excess.std()
        else t.sf(excess.mean() / excess.std(ddof=1) * count**0.5, count - 1)
    )
    return rival, float(np.sqrt(mine.mean() / theirs.mean())), float(chance)
