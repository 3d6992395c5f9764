"""Neural-network state tomography by cross-entropy, the baseline for NSQST."""

from functools import partial
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._records import validated
from labshadow._seeds import resolve_seed
from labshadow.caveats import Caveat
from labshadow.data.opening import DataOrPath, one_state
from labshadow.errors import InputError
from labshadow.estimators.tomography.verdict import Verdict, judge_by_paulis
from labshadow.neural.nsqst.course import Course
from labshadow.neural.nsqst.likelihood import BasisLikelihood
from labshadow.neural.nsqst.network import Architecture, WaveFunction, as_device
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.nsqst.training import FitOptions
from labshadow.states.stabilizer_amplitudes import check_register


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
    data = one_state(data)
    if data.settings.paulis is None:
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
        used, held = likelihood.split_shots(self.options.holdout, self.rng)
        self._training, self._test = likelihood.outcome_of[used], np.sort(held[1::2])
        self.selector = likelihood.selector(likelihood.outcome_of[held[::2]])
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
            self.selector.train(network, objective, options.steps, options.learning_rate, options.patience)
            self._last = network

    def _best(self, *, interrupted: bool) -> NeuralState | None:
        network = self.selector.network or self._last
        return (
            None if network is None else self._state(network, None, method="nnqst", interrupted=interrupted)
        )

    def _judge(self, state: NeuralState) -> Verdict:
        whole = state.as_target() if state.num_qubits <= limits.MAX_MATRIX_QUBITS else None
        return judge_by_paulis(self.data.pick_shots(self._test), partial(state.expectation, seed=0), whole)
