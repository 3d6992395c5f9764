"""What is believed about the state before the shots. `ls.posterior` and the corrector take the same priors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import stim
from scipy.special import ndtr, softmax

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints, as_array, as_count
from labshadow._seeds import resolve_seed
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.preparation import as_preparation
from labshadow.data.effects import with_noise
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.measured import MeasuredBases
from labshadow.states.base import State
from labshadow.states.draws import StateDraws
from labshadow.states.pauli_noise import CircuitDraws, Faults, NoisyDraws
from labshadow.states.targets import as_target

__all__ = [
    "Bures",
    "Depolarized",
    "HaarPure",
    "HilbertSchmidt",
    "LocalNoise",
    "NoisyCircuit",
    "Prior",
    "Sampler",
    "TargetMixture",
]

Pullback = Callable[[Array], Floats]
#: How many consecutive states share one draw from the calibration's uncertainty.
_STATES_PER_CALIBRATION = 8
_RADIAL_TILT = 8


class Prior(ABC):
    """A distribution over states. `target` is the pure state that it is centred on, if any."""

    target: State | None = None

    @abstractmethod
    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        """`count` states, in compact form."""

    def sample(self, num_qubits: int, seed: int | None = None) -> Complexes:
        """The density matrix of one random state.

        >>> import labshadow as ls
        >>> round(float(ls.priors.Bures().sample(2, seed=1).trace().real), 6)
        1.0
        """
        n = as_count(num_qubits, "num_qubits")
        draws = as_prior(self, n).draw(n, 1, np.random.default_rng(resolve_seed(seed)))
        return draws.mean(np.ones(1), range(n))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def as_prior(prior: Any, num_qubits: int) -> Prior:
    """The argument, if it is a prior for this many qubits."""
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior must be an object from ls.priors, such as ls.priors.Depolarized(target) or "
            f"ls.priors.Bures(), not {prior!r}."
        )
    if prior.target is not None:
        as_target(prior.target, num_qubits)
    return prior


def _require_room(size: int, fix: str) -> None:
    limits.check("The size of the prior's states in bytes", size, "MAX_ARRAY_BYTES", fix)


class LatentPrior(Prior):
    """A prior that Markov chains can explore: a smooth map from standard normal *latents* to X, for rho = X X†.

    A pullback turns a gradient in X into one in the latents.
    """

    @abstractmethod
    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        """The number of latents, and how many of the first ones matter only through their direction."""

    @abstractmethod
    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        """Unit-norm factors (rows, dimension, rank) for rows of latents, and their pullback."""

    def tilt(self, latent: Floats, dimension: int) -> tuple[Floats, Floats]:
        """A log-weight on the latents that leaves the law of the state unchanged, and its gradient.

        It keeps a gradient sampler away from the latents at which `factor` is singular.
        """
        head = latent[:, : self.latent_sizes(dimension)[1]]
        squares, gradient = np.vecdot(head, head), np.zeros(latent.shape)
        gradient[:, : head.shape[1]] = 2 * _RADIAL_TILT / squares[:, None] * head
        return _RADIAL_TILT * np.log(squares), gradient

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        size, _ = self.latent_sizes(2**num_qubits)
        _require_room(24 * size * count, "Use fewer qubits, or Depolarized, which needs no matrices.")
        return StateDraws.of_factors(self.factor(rng.standard_normal((count, size)), 2**num_qubits)[0])


def _as_matrices(latent: Floats, dimension: int) -> Complexes:
    return np.ascontiguousarray(latent).view(complex).reshape(len(latent), dimension, -1)


def _as_latent(matrices: Array) -> Floats:
    return np.ascontiguousarray(matrices, complex).reshape(len(matrices), -1).view(float)


def _real_inner(first: Array, second: Array) -> Floats:
    """Re tr(A† B) for each row of two stacks of matrices, shaped to multiply them."""
    return np.asarray(np.vecdot(_as_latent(first), _as_latent(second))[:, None, None])


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _normalized(matrices: Complexes) -> tuple[Complexes, Callable[[Array], Array]]:
    scale = _real_inner(matrices, matrices) ** -0.5
    unit = matrices * scale
    return unit, lambda gradient: (gradient - unit * _real_inner(unit, gradient)) * scale


class HilbertSchmidt(LatentPrior):
    """rho ∝ G G† for a square complex Gaussian G: flat over all mixed states, with purity near 2 / 2**n.

    With `rank`, G has only that many columns, which favours purer states and samples faster.

    >>> int(np.linalg.matrix_rank(HilbertSchmidt(rank=2).sample(3, seed=1)))
    2
    """

    def __init__(self, rank: int | None = None) -> None:
        self.rank = None if rank is None else as_count(rank, "rank")

    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        size = 2 * dimension * (self.rank or dimension)
        return size, size

    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        unit, pull = _normalized(_as_matrices(latent, dimension))
        return unit, lambda gradient: _as_latent(pull(gradient))

    def __repr__(self) -> str:
        return f"HilbertSchmidt({'' if self.rank is None else f'rank={self.rank}'})"


class HaarPure(HilbertSchmidt):
    """Every pure state is equally likely. No device makes pure states, so this suits simulations best.

    >>> state = HaarPure().sample(3, seed=1)
    >>> bool(np.allclose(state @ state, state))
    True
    """

    def __init__(self) -> None:
        super().__init__(rank=1)

    def __repr__(self) -> str:
        return "HaarPure()"


class Bures(LatentPrior):
    """rho ∝ (1 + U) G G† (1 + U†) for a Haar unitary U: mixed states, purer than `HilbertSchmidt`'s.

    >>> Bures().sample(2, seed=1).shape
    (4, 4)
    """

    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        return 4 * dimension**2, 2 * dimension**2

    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        half = 2 * dimension**2
        gaussian = _as_matrices(latent[:, :half], dimension)
        # The unitary part of a Gaussian matrix is Haar-random. A diverged trajectory brings NaN.
        left, singular, right = np.linalg.svd(_as_matrices(np.nan_to_num(latent[:, half:]), dimension))
        shift = np.eye(dimension) + left @ right
        unit, pull = _normalized(shift @ gaussian)

        def pullback(gradient: Array) -> Floats:
            product = pull(gradient)
            turn = _adjoint(left) @ product @ _adjoint(right @ gaussian)
            turn = (turn - _adjoint(turn)) / (singular[:, :, None] + singular[:, None, :])
            return np.hstack([_as_latent(_adjoint(shift) @ product), _as_latent(left @ turn @ right)])

        return unit, pullback

    def tilt(self, latent: Floats, dimension: int) -> tuple[Floats, Floats]:
        values, gradient = super().tilt(latent, dimension)
        half = 2 * dimension**2
        turn = _as_matrices(latent[:, half:], dimension)  # its singular values do not affect U
        gradient[:, half:] = 2 * dimension * _as_latent(_adjoint(np.linalg.inv(turn)))
        return values + 2 * dimension * np.linalg.slogdet(turn)[1], gradient


class TargetPrior(Prior):
    """A pure target with a weight of noise, the strength, that is uniform between 0 and `max_strength`."""

    target: State
    max_strength: float

    def __init__(self, target: Any, max_strength: float = 1.0) -> None:
        self.target = as_target(target)
        if not (isinstance(max_strength, Real) and 0 < float(max_strength) <= 1):
            raise InputError(f"max_strength must be above 0 and at most 1, not {max_strength!r}.")
        self.max_strength = float(max_strength)

    def _target_weights(self, count: int, rng: np.random.Generator) -> Floats:
        return 1 - self.max_strength * rng.random(count)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(<{self.target.num_qubits} qubits>, max_strength={self.max_strength:g})"


class Depolarized(TargetPrior):
    """rho = (1 - s) |target><target| + s / 2**n, with s uniform between 0 and `max_strength`.

    The target is anything that `ls.fidelity` takes. With one parameter, the posterior is a quadrature.

    >>> Depolarized([1, 0], max_strength=0.2)
    Depolarized(<1 qubits>, max_strength=0.2)
    """

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        return StateDraws(num_qubits, self._target_weights(count, rng), self.target)


class TargetMixture(TargetPrior, LatentPrior):
    """rho = (1 - s) |target><target| + s omega, with s uniform up to `max_strength` and omega from `noise`.

    `noise` is `HilbertSchmidt()` unless `HaarPure()`, `Bures()` or a lower rank is given. Unlike
    `Depolarized`, this prior with `max_strength=1` rules out no state.

    >>> bool(TargetMixture([1, 0], max_strength=0.2).sample(1, seed=1)[0, 0].real > 0.8)
    True
    """

    #: Draws share their omegas once these would hold more numbers than this.
    _NOISE_BUDGET = 2**20

    def __init__(self, target: Any, max_strength: float = 1.0, noise: LatentPrior | None = None) -> None:
        super().__init__(target, max_strength)
        self.noise = HilbertSchmidt() if noise is None else noise
        if not isinstance(self.noise, HilbertSchmidt | Bures):
            raise InputError(f"noise must be HilbertSchmidt(), HaarPure() or Bures(), not {noise!r}.")

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        distinct = min(count, max(1, self._NOISE_BUDGET // self.noise.latent_sizes(2**num_qubits)[0]))
        noise = self.noise.draw(num_qubits, distinct, rng)
        return StateDraws(num_qubits, self._target_weights(count, rng), self.target, noise.factors)

    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        size, scale_free = self.noise.latent_sizes(dimension)
        return size + 1, scale_free

    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        noise, pull = self.noise.factor(latent[:, :-1], dimension)
        score = latent[:, -1, None, None].clip(-30, 30)
        lost = np.sqrt(self.max_strength * ndtr(score))
        kept = np.sqrt(1 - self.max_strength + self.max_strength * ndtr(-score))
        target = np.broadcast_to(self.target.statevector[:, None], (len(latent), dimension, 1))

        def pullback(gradient: Array) -> Floats:
            by_target, by_noise = gradient[..., :1], gradient[..., 1:]
            slope = _real_inner(noise, by_noise) / lost - _real_inner(target, by_target) / kept
            slope *= self.max_strength * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / 2
            return np.hstack([pull(lost * by_noise), slope[:, 0]])

        return np.concatenate([kept * target, lost * noise], axis=2), pullback

    def tilt(self, latent: Floats, dimension: int) -> tuple[Floats, Floats]:
        values, gradient = self.noise.tilt(latent[:, :-1], dimension)
        return values, np.hstack([gradient, np.zeros((len(latent), 1))])

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, noise={self.noise!r})"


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
        self._faults = Faults.of(preparation.circuit)
        self.target, self.spread, self.scatter = self._faults.target, float(spread), float(scatter)

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        faults = self._faults
        _require_room(24 * count * len(faults.rates), "Use a shorter circuit.")
        own = self.scatter ** rng.standard_normal((count, faults.channels.max() + 1))
        rates = self.spread ** rng.standard_normal((count, 1)) * own[:, faults.channels] * faults.rates
        seed = int(rng.integers(2**62))
        return CircuitDraws(num_qubits, np.ones(count), self.target, faults=faults, rates=rates, seed=seed)

    def __repr__(self) -> str:
        return f"NoisyCircuit(<{self.target.num_qubits} qubits>, spread={self.spread:g}, scatter={self.scatter:g})"


class Sampler(Prior):
    """Your own prior: `function(rng)` returns one random state, as amplitudes or a density matrix.

    The corrector needs nothing more. `ls.posterior` weights the samples by their likelihood, which works
    for few parameters or few shots. `target`, if given, is the state that the samples cluster around.

    >>> tilted = Sampler(lambda rng: np.array([1, np.exp(0.3j * rng.normal())]) / 2**0.5)
    >>> tilted.sample(1, seed=1).diagonal().real.round(3)
    array([0.5, 0.5])
    """

    def __init__(self, function: Callable[[np.random.Generator], Any], target: Any = None) -> None:
        if not callable(function):
            raise InputError("Sampler takes a function of a NumPy Generator that returns one state.")
        self.function = function
        self.target = None if target is None else as_target(target)

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        dimension = 2**num_qubits
        factors = [_factor_of(self.function(rng), dimension)]
        _require_room(32 * factors[0].size * count, "Use fewer draws.")
        factors += [_factor_of(self.function(rng), dimension) for _ in range(count - 1)]
        padded = np.zeros((count, dimension, max(each.shape[1] for each in factors)), complex)
        for index, each in enumerate(factors):
            padded[index, :, : each.shape[1]] = each
        return StateDraws.of_factors(padded)

    def __repr__(self) -> str:
        return f"Sampler({getattr(self.function, '__name__', 'function')})"


def _factor_of(state: Any, dimension: int) -> Complexes:
    array = as_array(state, "The sampler's state", complex)
    if array.shape not in ((dimension,), (dimension, dimension)) or not np.isfinite(array).all():
        raise InputError(
            f"The sampler must return {dimension} finite amplitudes or a {dimension} by {dimension} density "
            f"matrix, but gave shape {array.shape}."
        )
    factor = array[:, None]
    if array.ndim == 2:
        values, vectors = np.linalg.eigh(array)
        if values[0] < -1e-6 or np.abs(array - array.conj().T).max() > 1e-6:
            raise InputError("The sampler gave a matrix that is not Hermitian and positive, so not a state.")
        factor = vectors * np.sqrt(values.clip(0))
    norm = np.linalg.norm(factor)
    if abs(norm - 1) > 1e-5:
        raise InputError(f"The sampler gave a state of trace {norm**2:.6g}. Normalise it.")
    return np.asarray(factor / norm)


def simulate(
    states: StateDraws,
    settings: Settings,
    owners: Ints,
    calibration: ReadoutCalibration | None,
    rng: np.random.Generator,
) -> Bits:
    """One shot per setting, on the state `owners[setting]`, in rising order.

    The readout is not the calibration itself, but draws of what could have produced its counts.
    """
    turned = calibration is not None and bool(calibration.effects)  # then each draw has axes of its own
    bits = (
        np.empty((len(settings), settings.width), np.uint8)
        if turned
        else states.sample(settings, owners, rng)
    )
    if calibration is None:
        return bits
    uncertain = calibration.counts is not None or calibration.damping is not None
    groups = owners // _STATES_PER_CALIBRATION if uncertain else 0 * owners
    for rows in np.split(np.arange(len(bits)), np.flatnonzero(np.diff(groups)) + 1):
        own, device = settings.select(rows), calibration.resample(rng) if turned else calibration
        if turned and own.paulis is not None:
            bits[rows] = states.sample(MeasuredBases.of(own.paulis, device.transfers), owners[rows], rng)
        bits[rows] = with_noise(bits[rows], own, device, rng)
    return bits
