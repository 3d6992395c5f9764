"""Neural-network state tomography by cross-entropy, the baseline for NSQST, and the schedules of both."""

from typing import Any

import numpy as np

from labshadow._arrays import as_count
from labshadow._seeds import resolve_seed
from labshadow.data.dataset import Dataset
from labshadow.errors import InputError, warn
from labshadow.estimators.uncertainty import as_dataset
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.measurements.ensembles.pauli_schedules import BasisSchedule
from labshadow.neural.nsqst.likelihood import Likelihood
from labshadow.neural.nsqst.network import Architecture, WaveFunction
from labshadow.neural.nsqst.state import FitRecord, NeuralState
from labshadow.neural.nsqst.training import Options, as_device, validated
from labshadow.states.stabilizer_amplitudes import check_register


class ComputationalSchedule(BasisSchedule):
    """Every qubit in Z: the shots for pre-training. Other options are those of `Schedule`.

    >>> ComputationalSchedule(3, shots=3000).draw().bases.tolist()
    [[2, 2, 2]]
    """

    def __init__(self, num_qubits: int, shots: int = 3000, seed: int | None = None, **options: Any) -> None:
        check_register(as_count(num_qubits, "num_qubits"))
        super().__init__(np.full((1, int(num_qubits)), 2), shots, seed, **options)


class NearlyDiagonalSchedule(BasisSchedule):
    """The 4n - 3 bases of NNQST: all Z, and XX, XY, YX and YY on each pair of neighbours with Z elsewhere.

    `shots` is per basis. Other options are those of `Schedule`.

    >>> NearlyDiagonalSchedule(6).settings
    21
    """

    def __init__(self, num_qubits: int, shots: int = 512, seed: int | None = None, **options: Any) -> None:
        n = as_count(num_qubits, "num_qubits", least=2)
        check_register(n)
        bases = np.full((4 * n - 3, n), 2)
        for left in range(n - 1):
            bases[1 + 4 * left : 5 + 4 * left, left : left + 2] = [[0, 0], [0, 1], [1, 0], [1, 1]]
        super().__init__(bases, shots, seed, **options)


def fit_nnqst(
    data: Dataset,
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
    result has no held-out fidelity: judge it with `measured_fidelity` on Clifford shadows. Readout errors are
    not corrected. The network's arguments, `steps`, `learning_rate`, `patience` and `restarts` are as in
    `fit_nsqst`, and `holdout` (0.1) is the share of shots for validation.

    >>> import labshadow as ls, stim
    >>> bell = stim.Circuit("H 0\\nS 0\\nCX 0 1")
    >>> state = fit_nnqst(ls.run(bell, NearlyDiagonalSchedule(2), seed=1), seed=1, steps=200, restarts=0)
    >>> round(state.fidelity(bell).value, 1)
    1.0
    """
    if not isinstance(as_dataset(data).settings, PauliSettings):
        raise InputError(
            f"NNQST needs shots in Pauli bases, but the data hold {data.settings.kind} settings. Measure with "
            "labshadow.neural.NearlyDiagonalSchedule, or give Clifford shadows to fit_nsqst."
        )
    check_register(data.num_qubits)
    sizes = {"width": width, "layers": layers, "heads": heads}
    shape = validated(Architecture, {"num_qubits": data.num_qubits, "separate": separate, **sizes})
    chosen, seed, place = (
        validated(Options, {"holdout": 0.1, **options}),
        resolve_seed(seed),
        as_device(device),
    )
    rng, likelihood = np.random.default_rng(seed), Likelihood.of_bases(data)
    training, validation = likelihood.split(chosen.holdout, rng)
    keeper, interrupted = likelihood.keeper(validation), False
    notes = ["NNQST does not use the calibration, so readout errors bias the model."] * bool(
        data.calibrations
    )
    try:
        for _ in range(1 + chosen.restarts):
            network = WaveFunction(shape, int(rng.integers(2**62))).to(place)
            # With equal phases the model is |+…+>, for which half of all X outcomes are impossible.
            network.phase_head.data = network.tensor(rng.normal(size=network.phase_head.shape))
            objective = likelihood.objective(network, training, rng)
            keeper.train(network, objective, chosen.steps, chosen.learning_rate, chosen.patience)
    except KeyboardInterrupt:
        if keeper.network is None:
            raise
        interrupted = True
        notes.append("The fit was interrupted. This is its best model so far.")
    for note in notes:
        warn(note)
    record = FitRecord(
        method="nnqst",
        architecture=shape,
        options=chosen.model_dump(),
        seed=seed,
        history=keeper.history,
        kept=keeper.kept,
        interrupted=interrupted,
        notes=tuple(notes),
    )
    return NeuralState(keeper.network or network, record)
