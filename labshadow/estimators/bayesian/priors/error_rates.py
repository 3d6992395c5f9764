"""Priors over the rates of a device's Pauli errors."""

from numbers import Real
from typing import Any

import numpy as np
import stim
from scipy.special import ndtr, softmax

from labshadow import limits
from labshadow._arrays import Array, Floats
from labshadow.circuits.preparation import as_preparation
from labshadow.errors import InputError
from labshadow.estimators.bayesian.priors.base import Prior, Pullback
from labshadow.states.base import State
from labshadow.states.circuit_noise import CircuitDraws, Faults
from labshadow.states.draws import StateDraws
from labshadow.states.pauli_noise import NoisyDraws
from labshadow.states.targets import as_target


class LocalNoise(Prior):
    """The target with unequal X, Y and Z errors on each qubit. This is the prior to use for hardware.

    A qubit's typical total error, the level, is uniform between 0 and `max_rate`. The device splits it between X, Y
    and Z in shares that can be very uneven, as under dephasing. Each qubit's three rates then scatter about those
    by a factor of 1.6. A stabilizer target needs nothing of size 2**n.

    >>> import stim
    >>> LocalNoise(stim.Circuit("H 0 \\n CX 0 1"), max_rate=0.1)
    LocalNoise(<2 qubits>, max_rate=0.1)
    """

    target: State
    max_rate: float
    #: The standard deviations of the logarithms of the device's shares, and of each qubit's own factors.
    _BIAS, _SCATTER = 1.75, 0.5
    #: No qubit's total error reaches 1/2, where a Pauli would be damped to 0.
    _CEILING = 0.499

    def __init__(self, target: Any, max_rate: float = 0.05) -> None:
        self.target = as_target(target)
        if not (isinstance(max_rate, Real) and 0 < float(max_rate) <= 0.5):
            raise InputError(
                f"max_rate is the error of one qubit, above 0 and at most 0.5, not {max_rate!r}."
            )
        self.max_rate = float(max_rate)

    @property
    def latent_size(self) -> int:
        """One latent for the level, three for the shares, and three for each qubit."""
        return 4 + 3 * self.target.num_qubits

    def rates(self, latent: Floats) -> tuple[Floats, Pullback]:
        """The (rows, qubits, 3) chances of X, Y and Z errors for rows of latents, and their pullback."""
        latent = np.nan_to_num(latent).clip(-30, 30)  # a diverged trajectory brings anything
        score, shares = latent[:, 0], softmax(self._BIAS * latent[:, 1:4], axis=1)
        scatter = np.exp(self._SCATTER * latent[:, 4:] - self._SCATTER**2 / 2).reshape(len(latent), -1, 3)
        raw = self.max_rate * ndtr(score)[:, None, None] * shares[:, None] * scatter
        total = raw.sum(2, keepdims=True).clip(1e-300) / self._CEILING
        capped = np.tanh(total)
        rates = raw * (capped / total)

        def pullback(gradient: Array) -> Floats:
            logs = gradient * rates
            logs += logs.sum(2, keepdims=True) * ((1 - capped**2) / capped - 1 / total) * raw / self._CEILING
            by_axis, overall = logs.sum(1), logs.sum((1, 2))[:, None]
            level = overall * (np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / ndtr(score))[:, None]
            bias = self._BIAS * (by_axis - shares * overall)
            return np.hstack([level, bias, self._SCATTER * logs.reshape(len(logs), -1)])

        return rates, pullback

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        return NoisyDraws.of(self.target, self.rates(rng.standard_normal((count, self.latent_size)))[0])

    def __repr__(self) -> str:
        return f"LocalNoise(<{self.target.num_qubits} qubits>, max_rate={self.max_rate:g})"


class NoisyCircuit(Prior):
    """Your own noisy `stim.Circuit` of up to 64 qubits, whose error rates are known only roughly. For the corrector.

    All rates share one unknown factor, whose standard deviation is a factor of `spread`. Each noise channel on each
    qubit or pair has a further factor of its own, of `scatter`. Both are log-normal, around the rates as written.

    >>> NoisyCircuit(stim.Circuit("H 0 \\n CX 0 1 \\n DEPOLARIZE2(0.01) 0 1"), spread=3)
    NoisyCircuit(<2 qubits>, spread=3, scatter=1.5)
    """

    target: State

    def __init__(self, circuit: stim.Circuit, spread: float = 2.0, scatter: float = 1.5) -> None:
        if not isinstance(circuit, stim.Circuit):
            raise InputError(
                f"NoisyCircuit takes a stim.Circuit with noise channels, not {type(circuit).__name__}."
            )
        for name, factor in (("spread", spread), ("scatter", scatter)):
            if not (isinstance(factor, Real) and 1 <= float(factor) <= 10):
                raise InputError(
                    f"{name} is a factor from 1, for rates that are known, to 10, not {factor!r}."
                )
        preparation = as_preparation(circuit)
        if list(preparation.logical) != list(range(circuit.num_qubits)):
            raise InputError(
                "The circuit measures only some qubits, or in another order. Remove its measurements."
            )
        self._faults, self.spread, self.scatter = (
            Faults.of(preparation.circuit),
            float(spread),
            float(scatter),
        )
        self.target = self._faults.target

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        faults, fix = self._faults, "Use a shorter circuit."
        limits.check(
            "The size of the prior's states in bytes", 24 * count * len(faults.rates), "MAX_ARRAY_BYTES", fix
        )
        own = self.scatter ** rng.standard_normal((count, faults.channels.max() + 1))
        rates = self.spread ** rng.standard_normal((count, 1)) * own[:, faults.channels] * faults.rates
        seed = int(rng.integers(2**62))
        return CircuitDraws(
            self.target.num_qubits, np.ones(count), self.target, faults=faults, rates=rates, seed=seed
        )

    def __repr__(self) -> str:
        return f"NoisyCircuit(<{self.target.num_qubits} qubits>, spread={self.spread:g}, scatter={self.scatter:g})"
