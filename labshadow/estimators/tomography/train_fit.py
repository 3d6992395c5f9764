"""Tomography of a chain from local shots: the likeliest tensor train, with bonds that held-out shots support."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, NonNegativeInt

from labshadow import _files, limits
from labshadow._arrays import Bits, Complexes, Floats, as_count, as_qubits
from labshadow._progress import progress
from labshadow._seeds import resolve_seed
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.caveats import Caveat, issue
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.distinct import distinct_rows
from labshadow.data.opening import DataOrPath
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.assessing import answered
from labshadow.estimators.duals.blocks import depolarised
from labshadow.estimators.duals.outcomes import Outcomes, Sites, sites_of, state_duals
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import FitFile, fingerprint
from labshadow.estimators.model_values import ModelValue, fidelity_of_model, purity_of_model, sums_of_model
from labshadow.estimators.tomography.fitted import FittedState, JudgedRecord, LocalSplit, judge_by_paulis
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.states import tensor_train_fits as fits
from labshadow.states.targets import as_target
from labshadow.states.tensor_train import TensorTrainState, projected_weight
from labshadow.thresholds import CLEAR, GOOD_FIDELITY, SCHMIDT_CUTS

#: (depolarising strength, rounds). A blurred likelihood has no zeros, and is led by few-qubit correlations, so the
#: fit finds its way on any length of chain. It is then sharpened step by step.
_ANNEALING = (0.5, 3), (0.15, 3), (0.03, 2)
_POLISHING_ROUNDS, _FINAL_ROUNDS = 3, 8
MAX_BOND = 8


class Trial(BaseModel):
    """One choice of bonds, and its mean log-likelihood per validation shot, less that of the maximally mixed state."""

    bonds: tuple[int, ...]
    validation: float


class TrainRecord(JudgedRecord):
    """All that is saved beside the tensors. Site s holds `qubits[s]`, and numbers from `num_qubits` on purify."""

    format: Literal["labshadow-fitted-mps"] = "labshadow-fitted-mps"
    num_qubits: int = Field(ge=1)
    qubits: tuple[NonNegativeInt, ...]
    bonds: tuple[int, ...]
    history: tuple[Trial, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class FittedMPS(FittedState):
    """A pure or mixed state from `fit_mps`, which has an example, or from `FittedMPS.load`.

    Every prediction is an exact property of the model. A pure one also serves as the target of a fidelity.
    """

    train: TensorTrainState
    record: TrainRecord

    @property
    def num_qubits(self) -> int:
        return self.record.num_qubits

    @property
    def mixed(self) -> bool:
        """Whether it was fitted with `mixed=True`."""
        return self.train.num_qubits > self.num_qubits

    @property
    def bonds(self) -> tuple[int, ...]:
        """The bond that was chosen between each qubit and the next."""
        return self.record.bonds

    def as_target(self) -> TensorTrainState:
        """The pure state."""
        if self.mixed:
            raise UnanswerableError(
                "A mixed model has no amplitudes, and cannot be a target. Use its density_matrix, or fit with "
                "mixed=False."
            )
        return self.train

    def _amplitudes(self, bits: Bits) -> Complexes:
        return np.asarray(mps.entries(self.as_target().tensors, bits[:, list(self.train.qubits)]), complex)

    def sample(self, shots: int, seed: int | None = None) -> Bits:
        """(shots, qubits): independent, exact samples in the computational basis."""
        shots, all_z = as_count(shots, "shots"), PauliSettings.from_bases([[2] * self.num_qubits])
        limits.check("The samples in bytes", 4 * shots * self.num_qubits, "MAX_ARRAY_BYTES", "Draw fewer.")
        return np.asarray(self.train.sample(all_z, shots, np.random.default_rng(resolve_seed(seed)))[0])

    def statevector(self) -> Any:
        """The state as a Qiskit `Statevector`. `np.asarray` gives its amplitudes, qubit 0 as the lowest bit."""
        from qiskit.quantum_info import Statevector

        return Statevector(self.as_target().statevector.copy())

    def density_matrix(self, qubits: Any = None) -> Complexes:
        """The model's state on up to eight qubits, with the first as the lowest bit."""
        return self.train.density_matrix(as_qubits(qubits, self.num_qubits))

    def expectation(self, observables: Any) -> ModelValue:
        """The model's value of Pauli sums of any weight, written as for `ls.expectation`.

        The interval is for the measured state, and holds all that the `held_out_fidelity` allows.
        """
        parsed = parse_observables(observables, self.num_qubits)
        unseen = self.train.num_qubits - self.num_qubits
        terms = self.train.expectations(np.pad(parsed.terms, ((0, 0), (0, unseen))))
        values = parsed.coefficients @ terms + parsed.constants
        exact = Estimate(values, np.zeros(len(values)), method="model, exact", names=parsed.names)
        found = sums_of_model(exact, parsed, terms, self._least_fidelity)
        return answered(found, parsed).noting(*self.notes)

    def fidelity(self, target: Any) -> ModelValue:
        """The model's fidelity to any target that `ls.fidelity` takes, with an interval as in `expectation`."""
        state = as_target(target, self.num_qubits)
        dense = not self.mixed and state.tableau is None and not isinstance(state, TensorTrainState)
        value = self.train.squared_overlap(state) if dense else projected_weight(self.train, state)
        return fidelity_of_model(min(value, 1.0), None, self._least_fidelity).noting(*self.notes)

    def purity(self, qubits: Any = None) -> ModelValue:
        """The model's tr(rho²) on some qubits, by default all, with an interval as in `expectation`."""
        chosen = as_qubits(qubits, self.num_qubits)
        return purity_of_model(self.train.purity(chosen), chosen, self._least_fidelity).noting(*self.notes)

    def plot(self, path: _files.PathLike | None = None) -> Any:
        """The bonds as a Matplotlib figure, which is also written to a new file if `path` is given."""
        from labshadow.estimators.tomography.plots import plot_bonds

        trials = [(sum(each.bonds), each.validation) for each in self.record.history]
        return plot_bonds(self.bonds, trials, path)

    def save(self, path: _files.PathLike, *, overwrite: bool = False) -> None:
        """Write one npz file of plain arrays."""
        arrays = {f"site_{s}": np.stack([each.real, each.imag]) for s, each in enumerate(self.train.tensors)}
        FitFile.write(path, self.record, arrays, overwrite)

    @classmethod
    def load(cls, path: _files.PathLike) -> "FittedMPS":
        """Read a file that `save` wrote."""
        file = FitFile(path, TrainRecord, "a fitted tensor train. Make one with ls.fit_mps")
        record, tensors, bond = file.record, [], 1
        sites = len(record.qubits)
        complete = sorted(record.qubits) == list(range(sites)) and sites >= record.num_qubits
        file.require(complete, "its qubits are wrong")
        for site in range(sites):
            real, imaginary = file.floats(f"site_{site}", 2, bond, 2, 1 if site == sites - 1 else None)
            tensors.append(real + 1j * imaginary)
            bond = real.shape[2]
        tensors = mps.right_canonical(tensors)
        file.require(abs(np.linalg.norm(tensors[0]) - 1) < 1e-6, "its state is not normalised")
        return cls(TensorTrainState(tensors, record.qubits), record)

    def __repr__(self) -> str:
        return self._describe(f"{'mixed' if self.mixed else 'pure'}, bond {max(self.bonds, default=1)}")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A state as in `tensor_train_fits`, with the log-likelihood ratio of each validation unit."""

    state: MPS
    scores: Floats

    @property
    def bonds(self) -> list[int]:
        """The inner ones."""
        return [len(tensor) for tensor in self.state[1:]]

    @property
    def score(self) -> float:
        """Of all validation units together."""
        return float(self.scores.sum())


class _Shots:
    """Distinct outcomes, and the noisy effects behind them."""

    def __init__(self, data: Dataset, sites: Sites) -> None:
        self.outcomes = Outcomes.for_likelihood(data, sites)
        rows, self._counts = distinct_rows(self.outcomes.indices.T[::-1])
        self._indices, self.effects = self.outcomes.indices[rows], self.outcomes.mean_effects
        self._chances = [table[:, 0].clip(1e-12) for table in self.effects]

    def _matrices(self, blur: float) -> list[Floats]:
        return fits.effect_matrices([depolarised(table, blur) for table in self.effects])

    def fit(self, start: MPS, blur: float, rounds: int) -> MPS:
        size = 8 * len(self._indices) * sum(len(tensor) ** 2 for tensor in start)
        fix = "Use fewer shots, or a smaller max_bond."
        limits.check("The memory for this fit", size, "MAX_ARRAY_BYTES", fix)
        likelihood = fits.Likelihood(self._indices, self._counts, self._matrices(blur), self._chances, 1e-30)
        return fits.fit_state(likelihood, start, rounds)

    def scores(self, state: MPS, blur: float) -> Floats:
        relative = [e / q[:, None, None] for e, q in zip(self._matrices(blur), self._chances, strict=True)]
        ratios = mps.entries(fits.outcome_probabilities(state, relative), self.outcomes.indices)
        return np.add.reduceat(np.log(ratios.clip(1e-300)), self.outcomes.offsets[:-1])

    def densities(self) -> list[Complexes]:
        """A rough state of each site."""
        columns = zip(self.outcomes.indices.T, self.effects, strict=True)
        return [from_pauli_vector(state_duals(table)[column].mean(0)) for column, table in columns]


class TrainSearch:
    """Bonds are doubled, and then cut back to what rises above the noise, for as long as validation gains."""

    def __init__(self, split: LocalSplit, rng: np.random.Generator) -> None:
        self._split, self._rng, self.sites = split, rng, sites_of(split.training, None)
        self._training = _Shots(split.training, self.sites)
        self._validation = _Shots(split.validation, self.sites)
        #: No outcome may be impossible, and so little blurring is lost in the shot noise.
        self.blur = min(0.01, 10 / split.training.num_shots)
        self.tried: list[Candidate] = []

    def run(self, max_bond: int, purifying: int) -> Candidate:
        """The best of the `tried` candidates."""
        with progress("Fitting a tensor train", None) as advance:
            densities = self._training.densities()
            state = fits.near_product_state(densities, min(2, max_bond), self._rng, purifying)
            for blur, rounds in _ANNEALING:
                state = self._training.fit(state, blur, rounds)
            best = self._cut_back(state, advance)
            while (bonds := self.doubled(best, max_bond)) != best.bonds:
                state = fits.widened(best.state, bonds, purifying, self._rng)
                for blur, rounds in _ANNEALING[1:]:
                    state = self._training.fit(state, blur, rounds)
                earlier, found = best, self._cut_back(state, advance)
                best = max(earlier, found, key=lambda each: each.score)
                filled = np.equal(found.bonds, bonds) & np.greater(bonds, earlier.bonds)
                if best is earlier or not filled.any():
                    break
        return best

    def doubled(self, best: Candidate, max_bond: int) -> list[int]:
        """Each bond twice as large, as far as the limit and the ends of the chain allow."""
        sizes = np.log2([tensor[0, ..., 0].size for tensor in best.state]).cumsum()
        room = 2 ** np.minimum(np.minimum(sizes, sizes[-1] - sizes)[:-1], 30)
        return [round(min(2 * bond, most, max_bond)) for bond, most in zip(best.bonds, room, strict=True)]

    def _cut_back(self, state: MPS, advance: Callable[[float], None]) -> Candidate:
        found: list[Candidate] = []
        for cut in SCHMIDT_CUTS:
            weight = min(0.25, cut / self._split.training.num_shots)
            smaller = fits.pruned(found[-1].state if found else state, weight)
            if not found or [len(tensor) for tensor in smaller[1:]] != found[-1].bonds:
                found.append(self.polished(smaller))
                advance(1)
            if len(found) > 1 and found[-1].score < found[-2].score - 10:
                break
        self.tried += found
        return max(found, key=lambda each: each.score)

    def polished(self, state: MPS) -> Candidate:
        """After some more rounds on the training shots."""
        state = self._training.fit(state, self.blur, _POLISHING_ROUNDS)
        return Candidate(state, self._validation.scores(state, self.blur))

    def mixed_rival(self, pure: Candidate) -> Candidate:
        """What the same bonds reach if the state may be mixed."""
        return self.polished(fits.widened(pure.state, pure.bonds, 2, self._rng))

    def finished(self, best: Candidate) -> TensorTrainState:
        """With the bonds chosen, the validation shots join the fit."""
        return self.as_train(_Shots(self._split.fitted, self.sites).fit(best.state, self.blur, _FINAL_ROUNDS))

    def as_train(self, state: MPS) -> TensorTrainState:
        """With one qubit on each site. Purifying legs become further qubits, numbered after the measured ones."""
        tensors, qubits, spare = [], list[int](), self._split.training.num_qubits
        for number, (site, tensor) in enumerate(zip(self.sites, state, strict=True)):
            own = [*site[::-1], *[spare + number] * (tensor.shape[2] > 1)]
            tensors += mps.from_dense(tensor.reshape(len(tensor), *[2] * len(own), -1))
            qubits += own
        return TensorTrainState(mps.right_canonical(tensors), qubits)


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
    data, seed, max_bond = detected(data), resolve_seed(seed), as_count(max_bond, "max_bond")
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
    shots = split.validation.num_shots
    record = TrainRecord(
        num_qubits=data.num_qubits,
        qubits=train.qubits,
        bonds=tuple(best.bonds),
        seed=seed,
        history=tuple(Trial(bonds=tuple(e.bonds), validation=e.score / shots) for e in search.tried),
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
    if gains.mean() <= CLEAR * gains.std(ddof=1) / len(gains) ** 0.5:
        return ()
    weight = projected_weight(search.as_train(rival.state), search.as_train(pure.state))
    if weight > GOOD_FIDELITY:
        return ()
    noise = "" if calibrated else " Uncalibrated readout errors look the same."
    text = (
        f"The data look too mixed for a pure state: a mixed one explains held-out shots clearly better, and has a "
        f"fidelity of {weight:.2f} with this model. Its predictions are not those of the measured state. Use "
        f"ls.fit_mps with mixed=True.{noise}"
    )
    return (Caveat("too-mixed", text),)
