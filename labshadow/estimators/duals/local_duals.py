"""Duals weighted by the data, on small blocks of correlated qubits.

For effects E_k and a state with outcome probabilities p_k, the duals D_k = F^-1(E_k) / p_k, with
F(X) = sum_k tr(X E_k) E_k / p_k, have the least variance for every observable. They are unbiased
whatever the p_k, as long as those do not come from the shots being averaged. See Mangini and Cavalcanti,
"Low variance estimations of many observables with tensor networks", Section 4, for the background.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeInt

from labshadow import _files, limits
from labshadow._arrays import Floats, Ints, as_count
from labshadow._progress import track
from labshadow._records import Header
from labshadow._seeds import resolve_seed
from labshadow._text import listing
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.opening import DataOrPath, DataOrSeries
from labshadow.data.ordering import shuffled
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators import splitting
from labshadow.estimators.duals.blocks import MAX_BLOCK_SIZE, BlockStates, fit_blocks
from labshadow.estimators.duals.outcomes import Outcomes, fingerprints, sites_of
from labshadow.estimators.duals.values import (
    DualsModel,
    FoldTotals,
    RunningSums,
    best_fits,
    combined_totals,
    unit_totals,
)
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import FitFile
from labshadow.estimators.linear.expectations import checked_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.series import over_points
from labshadow.thresholds import LEAST_UNITS

Places = Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]


def estimate_with_local_duals(
    data: Dataset,
    observables: Observables,
    *,
    block_size: int | None = None,
    folds: int = 5,
    seed: int | None = 0,
) -> Estimate:
    """`ls.expectation(..., method="local_duals")`: each fold is averaged with duals fitted to the others.

    Args:
        block_size: The most qubits in a block, 1 to 4. By default each observable gets the size, or the
            canonical duals, with the least variance on held-out settings.
        folds: The number of folds.
        seed: Fixes which settings fall in which fold.

    >>> rng = np.random.default_rng(1)
    >>> bases = rng.integers(3, size=(3000, 4))
    >>> data = Dataset.from_paulis(bases, (bases != 2) * rng.integers(2, size=bases.shape))  # |0000>
    >>> estimate = estimate_with_local_duals(data, parse_observables("Z0 Z1 Z2 Z3", 4))
    >>> bool(estimate.stderr[0] < 0.01)  # canonical duals give 0.16
    True
    """
    sizes = range(MAX_BLOCK_SIZE + 1) if block_size is None else [as_block_size(block_size)]
    folds, seed = as_count(folds, "folds", least=2), resolve_seed(seed)
    rng, fitted = np.random.default_rng(seed), list[FoldTotals]()
    outcomes = Outcomes.of(shuffled(data), sites_of(data, observables.support))
    running, canonical_folds = RunningSums(observables), np.zeros(len(observables))
    if outcomes.num_units < max(LEAST_UNITS, folds):
        canonical, rows = BlockStates.maximally_mixed(outcomes.sites), np.arange(len(observables))
        running.add(canonical, outcomes)
        fitted.append(_fold_totals([(canonical, rows)], observables))
        notes = [f"{outcomes.num_units} settings are too few to fit duals to, so canonical duals were used."]
    else:
        for fold in track(splitting.folds(outcomes.num_units, folds, rng), "Fitting duals", folds):
            others, own = map(outcomes.select, fold)
            chosen = choose_sizes(others, observables, sizes, rng)
            needed = np.unique(chosen).tolist()
            rows_of = [np.flatnonzero(chosen == size) for size in needed]
            fits = list(zip(fit_blocks(others, needed), rows_of, strict=True))
            for fit, rows in fits:
                running.add(fit, own, rows)
            fitted.append(_fold_totals(fits, observables))
            canonical_folds += chosen == 0
        names = np.array(observables.names, object)[canonical_folds > folds / 2]
        note = f"Held-out settings showed no gain for {listing(names)}, so most folds used canonical duals."
        notes = [note] if len(names) else []
    estimate = running.estimate(outcomes, DualsModel([data], outcomes.sites, fitted, seed), "local_duals")
    return replace(estimate, notes=(*(Caveat("plain-duals", text) for text in notes), *estimate.notes))


def _fold_totals(fits: Sequence[tuple[BlockStates, Ints]], observables: Observables) -> FoldTotals:
    # Copies of the fits keep their small states, and not the large tables of duals.
    return partial(combined_totals, [(replace(fit), rows) for fit, rows in fits], observables)


def choose_sizes(
    outcomes: Outcomes, observables: Observables, sizes: Sequence[int], rng: np.random.Generator
) -> Ints:
    """For each observable, the block size whose fit to half of the units does best on the other half."""
    if len(sizes) == 1:
        return np.full(len(observables), sizes[0])
    training, validation = outcomes.split(0.5, rng)
    return np.asarray(np.array(sizes)[best_fits(fit_blocks(training, sizes), validation, observables)])


def as_block_size(block_size: int) -> int:
    """A checked number of qubits per block."""
    size = as_count(block_size, "block_size")
    if size > MAX_BLOCK_SIZE:
        raise InputError(f"block_size must be at most {MAX_BLOCK_SIZE}, not {size}. For more, use TN-ICE.")
    return size


def require_other_shots(data: Dataset, fitted_on: str) -> None:
    """Refuse the very shots that a fit was made from."""
    if fitted_on in fingerprints(data):
        raise InputError(
            "These are the shots that the estimator was fitted to, so its answer would be biased. Apply it "
            "to another run, or use ls.expectation (labshadow estimate --method), which cross-fits."
        )


@dataclass(frozen=True, eq=False, repr=False)
class LocalDuals:
    """Duals fitted to one run, for any observables on later runs.

    They stay unbiased if the state, the calibration or the schedule changes; only the variance suffers.

    >>> def shots_of_zeros(seed):
    ...     rng = np.random.default_rng(seed)
    ...     bases = rng.integers(3, size=(3000, 3))
    ...     return Dataset.from_paulis(bases, (bases != 2) * rng.integers(2, size=bases.shape))
    >>> duals = LocalDuals.fit(shots_of_zeros(1), block_size=1)
    >>> duals.blocks, round(float(duals.values(shots_of_zeros(2), "Z0 Z1 Z2").mean()), 2)
    ([(0,), (1,), (2,)], 1.0)
    """

    _fit: BlockStates
    _fitted_on: str

    @classmethod
    def fit(
        cls,
        data: DataOrPath,
        observables: Any = None,
        *,
        block_size: int | None = None,
        qubits: Iterable[int] | None = None,
        seed: int | None = 0,
    ) -> "LocalDuals":
        """Fit `qubits`, by default all. Without a `block_size`, take the one that held-out settings favour
        for most of `observables`, or 2 if there are none."""
        data = detected(data)
        outcomes = Outcomes.of(shuffled(data), sites_of(data, qubits))
        if outcomes.num_units < LEAST_UNITS:
            raise UnanswerableError(f"Fitting duals needs at least {LEAST_UNITS} settings. Take more.")
        size = 2 if block_size is None else as_block_size(block_size)
        if block_size is None and observables is not None:
            parsed, rng = _covered(observables, data, outcomes), np.random.default_rng(resolve_seed(seed))
            size = int(np.bincount(choose_sizes(outcomes, parsed, range(MAX_BLOCK_SIZE + 1), rng)).argmax())
        return cls(fit_blocks(outcomes, [size])[0], fingerprints(data)[0])

    @classmethod
    def load(cls, path: _files.PathLike) -> "LocalDuals":
        """Read a file that `save` wrote."""
        file = FitFile(path, LocalDualsRecord, "a file of local duals. Make one with LocalDuals.save")
        return cls(block_states(file), file.record.fitted_on)

    def save(self, path: _files.PathLike, *, overwrite: bool = False) -> None:
        """Write one npz file."""
        fit = self._fit
        record = LocalDualsRecord(sites=fit.sites, blocks=fit.blocks, fitted_on=self._fitted_on)
        FitFile.write(path, record, {f"state_{b}": state for b, state in enumerate(fit.states)}, overwrite)

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        """The qubits that were fitted together."""
        return self._fit.qubits

    def values(self, data: DataOrPath, observables: Any) -> Floats:
        """Each sampling unit's own estimate: (units,), or (observables, units) for a list."""
        data = detected(data)
        outcomes = self._outcomes(data)
        parsed = _covered(observables, data, outcomes)
        values = unit_totals(self._fit, outcomes, parsed) / outcomes.shots + parsed.constants[:, None]
        return np.asarray(parsed.as_asked(np.asarray(values)))

    @over_points("data")
    def estimate(self, data: DataOrSeries, observables: Any) -> Estimate:
        """Estimate observables, given as for `ls.expectation`, on shots that the fit has not seen."""
        data = detected(data)
        outcomes = self._outcomes(data)
        require_other_shots(data, self._fitted_on)
        parsed = _covered(observables, data, outcomes)
        running = RunningSums(parsed)
        running.add(self._fit, outcomes)
        fitted = [_fold_totals([(self._fit, np.arange(len(parsed)))], parsed)]
        found = running.estimate(outcomes, DualsModel([data], outcomes.sites, fitted), "local_duals")
        return checked_mean(found, Source(data), parsed)

    def _outcomes(self, data: Dataset) -> Outcomes:
        if (last := max(map(max, self._fit.sites))) >= data.num_qubits:
            raise InputError(
                f"The duals were fitted up to qubit {last}, but the data have {data.num_qubits} qubits. Fit again."
            )
        return Outcomes.of(data, self._fit.sites)

    def __repr__(self) -> str:
        return f"<LocalDuals on the blocks {listing(map(str, self.blocks))}>"


def _covered(observables: Any, data: Dataset, outcomes: Outcomes) -> Observables:
    parsed = parse_observables(observables, data.num_qubits)
    if missing := sorted(set(parsed.support).difference(*outcomes.sites)):
        raise InputError(f"The duals were not fitted to qubits {missing}. Fit them with those qubits.")
    return parsed


class DualsRecord(Header):
    """The sites and the blocks that the stored states belong to, and the fingerprint of the shots behind them."""

    sites: Annotated[tuple[Places, ...], Field(min_length=1)]
    blocks: tuple[Places, ...]
    fitted_on: str


class LocalDualsRecord(DualsRecord):
    """Everything but the states."""

    format: Literal["labshadow-local-duals"] = "labshadow-local-duals"


def block_states(file: FitFile[Any]) -> BlockStates:
    """The state of each block, from a file with a `DualsRecord`."""
    sites, blocks = file.record.sites, file.record.blocks
    qubits = [qubit for site in sites for qubit in site]
    valid = len(set(qubits)) == len(qubits) and max(qubits) < limits.MAX_QUBITS
    file.require(valid, "its sites are not valid")
    file.require(sorted(sum(blocks, ())) == list(range(len(sites))), "its blocks do not cover its sites")
    widths = [sum(len(sites[place]) for place in block) for block in blocks]
    file.require(max(widths) <= max(MAX_BLOCK_SIZE, *map(len, sites)), "a block is too large")
    states = tuple(file.floats(f"state_{place}", 4**width) for place, width in enumerate(widths))
    positive = all(np.linalg.eigvalsh(from_pauli_vector(each))[0] > 0 for each in states)
    file.require(positive, "a state is not positive")
    return BlockStates(sites, blocks, states)
