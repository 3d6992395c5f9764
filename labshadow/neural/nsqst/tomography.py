"""Neural-shadow quantum state tomography (Wei, Coish, Ronagh and Muschik), and its baseline by cross-entropy."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._files import PathLike
from labshadow._records import validated
from labshadow._seeds import resolve_seed
from labshadow.caveats import Caveat, warn
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.opening import DataOrPath
from labshadow.errors import InputError, refuse_existing
from labshadow.estimators.fit_files import fingerprint
from labshadow.estimators.tomography.fitted import Verdict, judge_by_paulis
from labshadow.neural.nsqst.course import Course
from labshadow.neural.nsqst.fitting import ShadowFit
from labshadow.neural.nsqst.from_local import LocalFit
from labshadow.neural.nsqst.likelihood import BasisLikelihood
from labshadow.neural.nsqst.network import Architecture, WaveFunction, as_device
from labshadow.neural.nsqst.shadows import as_shadows
from labshadow.neural.nsqst.start import searchable
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.nsqst.training import FitOptions, ShadowFitOptions
from labshadow.states.stabilizer_amplitudes import check_register

#: Up to this size, "auto" sums overlaps over all strings.
_EXACT_QUBITS = 10


def fit_nsqst(
    data: DataOrPath,
    seed: int | None = None,
    *,
    pretraining: DataOrPath | None = None,
    fresh: Callable[[int], Dataset] | None = None,
    separate: bool = False,
    width: int = 32,
    layers: int = 2,
    heads: int = 4,
    device: Any = "cpu",
    checkpoint: PathLike | None = None,
    **options: Any,
) -> NeuralState:
    """Fit a pure neural state psi to global Clifford shadows, or to the shots of any local schedule.

    On local shots it starts from the train of `ls.fit_mps`, and on up to 14 qubits raises their calibrated likelihood
    further. On Cliffords the loss is the estimated infidelity 1 - mean_j [|<phi_j|psi>|²/f - (1/f - 1)/d], with
    snapshots phi_j = U_j†|b_j> and f = 1/(d + 1) without noise (Wei, Coish, Ronagh and Muschik, Eq. 11). Noise only
    scales its gradient, so the fit needs no calibration; the held-out fidelity uses one if it is there.
    Pre-training does need one on a noisy device. Ctrl-C returns the best model so far.

    Args:
        data: A Dataset, or the path of a run. So is `pretraining`.
        pretraining: Local shots, to which a tensor train is fitted as the start. If all are in the computational
            basis, they fix p(s) instead, and the shadows teach only the phases.
        fresh: From a batch number, further shadows. It is called every `fresh_every` steps of the first
            attempt, and all batches are kept in the result's `data`.
        separate: One transformer for p(s) and another for the phases. Pre-training implies it.
        width, layers, heads: The transformer's size.
        device: A torch device.
        checkpoint: A new file that holds the best model so far, and at the end the result.
        options: `overlaps` ("auto", "exact", "sampled" or "sparse"), `samples` (5000 per draw from the
            model), `start` ("spectral" or "random"), `steps` (400 per stage), `learning_rate` (0.01),
            `patience` (100 steps without progress in validation), `restarts` (at most 2), `holdout` (0.2 of
            the settings, half for validation and half for the test) and `fresh_every` (20).

    >>> import labshadow as ls, stim
    >>> bell = stim.Circuit("H 0\\nS 0\\nCX 0 1")
    >>> state = fit_nsqst(ls.run(bell, ls.CliffordSchedule(2, settings=2000), seed=1), seed=1, steps=60)
    >>> round(state.fidelity(bell).value, 1), round(state.expectation("X0 Y1").value, 1)
    (1.0, 1.0)
    """
    data = detected(data)
    n, seed = data.num_qubits, resolve_seed(seed)
    check_register(n)
    pretraining = None if pretraining is None else _as_pretraining(pretraining, n)
    only_z = pretraining is not None and _is_computational(pretraining)
    sizes = {"width": width, "layers": layers, "heads": heads}
    shape = validated(Architecture, {"num_qubits": n, "separate": separate or only_z, **sizes})
    if checkpoint is not None:
        refuse_existing(Path(checkpoint))
    if data.settings.local is not None:
        if pretraining is not None or fresh is not None:
            raise InputError(
                "pretraining and fresh go with Clifford shadows. Pool local shots with a + b instead."
            )
        plain = validated(FitOptions, options)
        return LocalFit(data, shape, plain, as_device(device), seed, checkpoint).result()
    data, local = as_shadows(data), pretraining is not None and not only_z
    chosen = _resolved(validated(ShadowFitOptions, options), n, pretrained=only_z, local=local)
    if local and (fresh is not None or chosen.start == "random"):
        raise InputError('Local pre-training is the start, so it goes with neither fresh nor start="random".')
    strings = 2**n if chosen.overlaps == "exact" else min(2**n, 2 * chosen.samples)
    size, fix = shape.gradient_bytes(strings), "Use a smaller network, or fewer samples."
    limits.check("The memory for one gradient in bytes", size, "MAX_ARRAY_BYTES", fix)
    if fresh is not None and not callable(fresh):
        raise InputError(
            "fresh must be a function from a batch number to a Dataset, such as one that calls ls.run."
        )
    course = data, shape, chosen, as_device(device), seed, checkpoint
    fit = ShadowFit(*course, pretraining=pretraining, only_z=only_z, fresh=fresh)
    if pretraining is None and not searchable(fit.split.training):
        problem = (
            f"On {n} qubits, a fit without pre-training needs exponentially many samples and is likely to fail. "
            "Pass pretraining= with shots from ls.PauliSchedule or labshadow.neural.ComputationalSchedule"
        )
        if options.get("overlaps") != "sampled":
            raise InputError(f'{problem}, or overlaps="sampled" to try regardless.')
        warn("not-converged", f"{problem}.")
    if pretraining is not None and data.calibrations and not pretraining.calibrations:
        text = (
            "The pre-training shots have no calibration, so readout errors bias the probabilities. "
            "Pass pretraining.with_calibration(data.calibration)."
        )
        fit.notes.append(Caveat("uncorrected-noise", text))
    return fit.result()


def _resolved(options: ShadowFitOptions, n: int, *, pretrained: bool, local: bool) -> ShadowFitOptions:
    overlaps = options.overlaps
    if overlaps == "auto":
        most = limits.MAX_NSQST_EXACT_QUBITS if local else _EXACT_QUBITS
        overlaps = "exact" if n <= most else "sparse" if pretrained else "sampled"
    if overlaps == "exact":
        fix = 'Use overlaps="sampled" or "sparse".'
        limits.check("The number of qubits for exact overlaps", n, "MAX_NSQST_EXACT_QUBITS", fix)
    if overlaps == "sparse" and not pretrained:
        raise InputError(
            'overlaps="sparse" trains only the phases. Pass pretraining= with shots in the computational basis.'
        )
    return options.model_copy(update={"overlaps": overlaps})


def _as_pretraining(given: Any, num_qubits: int) -> Dataset:
    shots = detected(given) if isinstance(given, Dataset | str | os.PathLike) else None
    if shots is None or shots.settings.local is None:
        raise InputError(
            "pretraining must be a Dataset or a run with each qubit measured on its own. Take one with "
            "ls.PauliSchedule or labshadow.neural.ComputationalSchedule."
        )
    if shots.num_qubits != num_qubits:
        raise InputError(f"pretraining has {shots.num_qubits} qubits, but the shadows have {num_qubits}.")
    return shots


def _is_computational(shots: Dataset) -> bool:
    paulis = None if shots.mixes_paulis else shots.settings.paulis
    return paulis is not None and bool((paulis.bases == 2).all())


def fit_nnqst(
    data: DataOrPath,
    seed: int | None = None,
    *,
    separate: bool = False,
    width: int = 32,
    layers: int = 2,
    heads: int = 4,
    device: Any = "cpu",
    **options: Any,
) -> NeuralState:
    """Fit a pure neural state to Pauli shots by minimising the mean of -log |<s, basis|psi>|².

    This is NNQST (Torlai and others, as in Eq. 4 of Wei, Coish, Ronagh and Muschik). It cannot learn a
    phase that its bases do not see, such as that of a GHZ state, and its loss does not reveal that. So the
    fit warns if held-out shots disagree with the model, and also if they cannot confirm it: then judge it with
    `measured_fidelity` on Clifford shadows. Readout errors are not corrected. The network's arguments, `steps`,
    `learning_rate`, `patience` and `restarts` are as in `fit_nsqst`. `holdout` (0.1) is the share of shots that
    are set aside, half for validation and half for that test.

    >>> import labshadow as ls, stim
    >>> from labshadow.neural import NearlyDiagonalSchedule
    >>> bell = stim.Circuit("H 0\\nS 0\\nCX 0 1")
    >>> state = fit_nnqst(ls.run(bell, NearlyDiagonalSchedule(2), seed=1), seed=1, steps=200, restarts=0)
    >>> round(state.fidelity(bell).value, 1)
    1.0
    """
    data = detected(data)
    if data.settings.nominal.paulis is None:
        raise InputError(
            f"NNQST needs shots in Pauli bases, but the data hold {data.settings.kind} settings. Measure with "
            "labshadow.neural.NearlyDiagonalSchedule, or give Clifford shadows to fit_nsqst."
        )
    check_register(data.num_qubits)
    sizes = {"width": width, "layers": layers, "heads": heads}
    shape = validated(Architecture, {"num_qubits": data.num_qubits, "separate": separate, **sizes})
    chosen, seed = validated(FitOptions, {"holdout": 0.1, **options}), resolve_seed(seed)
    return _BasisFit(data, shape, chosen, as_device(device), seed).result()


class _BasisFit(Course[FitOptions]):
    """Attempts from random phases, on a likelihood that ignores readout errors."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._likelihood = likelihood = BasisLikelihood.of_bases(self.data)
        used, held = likelihood.split(self.options.holdout, self.rng)
        self._training, self._test = used, np.sort(held[1::2])
        self.selector = likelihood.selector(held[::2])
        self._last: WaveFunction | None = None
        if self.data.calibrations:
            text = "NNQST does not use the calibration, so readout errors bias the model."
            self.notes.append(Caveat("uncorrected-noise", text))

    def _train(self) -> None:
        options, rng = self.options, self.rng
        for _ in range(1 + options.restarts):
            network = WaveFunction(self.shape, int(rng.integers(2**62))).to(self.device)
            # With equal phases the model is |+…+>, for which half of all X outcomes are impossible.
            network.phase_head.data = network.tensor(rng.normal(size=network.phase_head.shape))
            objective = self._likelihood.objective(network, self._training, rng)
            self.selector.train(network, objective, options)
            self._last = network

    def _best(self, *, interrupted: bool) -> NeuralState | None:
        if (network := self.selector.network or self._last) is None:
            return None
        used = [fingerprint(self.data)]
        return self._state(network, None, method="nnqst", interrupted=interrupted, fitted_on=used)

    def _judge(self, state: NeuralState) -> Verdict:
        whole = state.as_target() if state.num_qubits <= limits.MAX_MATRIX_QUBITS else None
        return judge_by_paulis(self.data.pick_shots(self._test), partial(state.expectation, seed=0), whole)
