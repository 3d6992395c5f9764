"""The audit's states, noises, shapes and schedules, with the truth from dense density matrices."""

import inspect
import itertools
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import stim
from qiskit.circuit.library import RGate
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, SparsePauliOp, Statevector, partial_trace
from scipy.stats import binom

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.states.pauli_noise import draw_errors, sample_with_errors
from labshadow.states.targets import as_target

STATES = ("product", "GHZ", "W", "cluster", "random", "nearly mixed")
#: Under the last two, shots are not independent: those of a setting share a rotation, or a qubit fails in bursts.
NOISES = ("none", "readout", "dephasing", "shared", "lasting")
DEPENDENT = NOISES[3:]
SHAPES = ((30, 1000), (100, 100), (500, 150), (10_000, 1))
SIZES = tuple(range(2, 9))
#: The share of the random state in those that are mixed with white noise.
_SIGNAL = {"nearly mixed": 0.1, "mixed": 0.75}
_CALIBRATION_SHOTS = 4000
#: The angles in radians by which each setting may turn qubit 0, and their chances.
_TURNS, _TURN_CHANCES = 0.2 * np.arange(-4, 5), binom.pmf(np.arange(9), 8, 0.5)
#: The share of the time for which qubit 0 is depolarised, and the mean number of shots in one burst.
_BURST_SHARE, _BURST_SHOTS = 0.1, 100


def schedule_classes():
    """Every schedule that the package exports."""
    exported = (getattr(ls, name) for name in dir(ls) if name.endswith("Schedule"))
    return {
        each.__name__: each for each in exported if inspect.isclass(each) and not inspect.isabstract(each)
    }


def schedule_variants():
    """Each class, and a second POVM, because one runs with ancillas and the other without.

    The second list of bases repeats every basis equally often.
    """
    return sorted([*schedule_classes(), "POVMSchedule (cube)", "BasisSchedule (repeated)"])


def make_schedule(variant, n, settings, shots, energy):
    """A class with unusual arguments fails here until it is given them, so it cannot be left out."""
    kind = schedule_classes()[variant.split()[0]]
    wanted = inspect.signature(kind).parameters
    every = np.array(list(itertools.product(range(3), repeat=n)))
    known = {
        "num_qubits": n,
        "settings": settings,
        "shots": shots if {"settings", "bases", "theta"} & set(wanted) else max(1, settings * shots // 3**n),
        "observables": energy,
        "uniform_share": 0.2,
        "theta": np.arccos(np.random.default_rng(n).uniform(-1, 1, (settings, n))),
        "phi": np.random.default_rng(n + 1).uniform(0, 2 * np.pi, (settings, n)),
        "povm": ls.POVM.cube() if "cube" in variant else ls.POVM.tetrahedron(),
        "bases": np.resize(every, (settings, n))
        if "repeated" in variant
        else np.random.default_rng(n).integers(3, size=(settings, n)),
    }
    return kind(**{name: value for name, value in known.items() if name in wanted})


def _target(name, n):
    rng = np.random.default_rng(n)
    if name == "product":  # along the axes, where the tails are heaviest
        return stim.Circuit("\n".join(f"{('X', 'H', 'SQRT_X')[q % 3]} {q}" for q in range(n)))
    if name == "GHZ":
        return stim.Circuit("\n".join(["H 0", *(f"CX {q} {q + 1}" for q in range(n - 1))]))
    if name == "cluster":
        return stim.Circuit(
            "\n".join([*(f"H {q}" for q in range(n)), *(f"CZ {q} {q + 1}" for q in range(n - 1))])
        )
    vector = rng.normal(size=(2**n, 2)) @ [1, 1j]
    if name == "W":
        vector = np.zeros(2**n, complex)
        vector[2 ** np.arange(n)] = np.exp(0.4j * np.arange(n))
    return vector / np.linalg.norm(vector)


@dataclass(frozen=True)
class Experiment:
    """One schedule on one noisy state."""

    schedule: str
    state: str
    qubits: int
    noise: str
    shape: tuple[int, int]

    @cached_property
    def target(self):
        return as_target(_target(self.state, self.qubits))

    @cached_property
    def dephasing(self):
        """Each qubit's chance of a Z error."""
        return np.linspace(0.01, 0.04, self.qubits) * (self.noise == "dephasing")

    @cached_property
    def turned(self):
        """The target under each of the rotations that a setting may have."""
        state = Statevector(self.target.statevector)
        return [as_target(state.evolve(RGate(turn, 1.0), [0]).data) for turn in _TURNS]

    @cached_property
    def rho(self):
        rho = DensityMatrix(self.target.statevector)
        if self.noise == "shared":
            rho = sum(
                (
                    p * DensityMatrix(each.statevector)
                    for p, each in zip(_TURN_CHANCES, self.turned, strict=True)
                ),
                0 * rho,
            )
        if self.noise == "lasting":
            flipped = sum((rho.evolve(Pauli(letter), [0]) for letter in "XYZ"), rho)
            rho = (1 - _BURST_SHARE) * rho + _BURST_SHARE / 4 * flipped
        for qubit, rate in enumerate(self.dephasing):
            rho = rho.evolve(Kraus([(1 - rate) ** 0.5 * np.eye(2), rate**0.5 * np.diag([1, -1])]), [qubit])
        signal = _SIGNAL.get(self.state, 1)
        return signal * rho.data + (1 - signal) * np.eye(2**self.qubits) / 2**self.qubits

    def reduced(self, count):
        """The state of the first qubits."""
        others = list(range(count, self.qubits))
        return partial_trace(DensityMatrix(self.rho), others).data if others else self.rho

    def value_of(self, operator):
        return float(np.trace(self.rho @ operator.to_matrix()).real)

    @cached_property
    def energy(self):
        """A chain with unequal ZZ, XX and YY couplings, in a tilted field."""
        n = self.qubits
        terms = [
            (p * 2, [q, q + 1], c) for q in range(n - 1) for p, c in (("Z", 1.0), ("X", 0.6), ("Y", -0.3))
        ]
        terms += [(p, [q], c) for q in range(n) for p, c in (("Z", 0.4), ("X", -0.5))]
        return SparsePauliOp.from_sparse_list(terms, n)

    def largest_pauli(self, weight):
        """Of the Paulis on all of the first `weight` qubits, the one with the largest expectation."""
        terms = SparsePauliOp.from_operator(self.reduced(weight), atol=0, rtol=0)
        full = [(-round(abs(c), 9), p) for p, c in terms.to_list() if "I" not in p]
        return SparsePauliOp(Pauli("I" * (self.qubits - weight) + (min(full)[1] if full else "Z" * weight)))

    @cached_property
    def plan(self):
        return make_schedule(self.schedule, self.qubits, *self.shape, self.energy)

    def measure(self, rng):
        """One repeat: new settings, new shots and, with readout noise, a new calibration of limited precision."""
        settings, shots = self.plan.draw(int(rng.integers(2**62))), self.plan.shots
        if settings.single_setting:
            settings, shots = settings.select(slice(1)), shots * len(settings)
        rates = np.broadcast_to(np.outer(self.dephasing, [0, 0, 1]), (len(settings), shots, self.qubits, 3))
        if self.noise == "lasting":
            rates = np.zeros(rates.shape)
            rates[..., 0, :] = _bursts(len(settings) * shots, rng).reshape(-1, shots, 1) / 4
        if self.noise in ("dephasing", "lasting"):
            bits = sample_with_errors(self.target, settings, draw_errors(rates, rng), rng)
        elif self.noise == "shared":
            bits = np.zeros((len(settings), shots, settings.width), np.uint8)
            turns = rng.choice(len(_TURNS), len(settings), p=_TURN_CHANCES)
            for turn in np.unique(turns):
                bits[turns == turn] = self.turned[turn].sample(settings.select(turns == turn), shots, rng)
        else:
            bits = self.target.sample(settings, shots, rng)
        if self.state in _SIGNAL:
            mixed = rng.random(bits.shape[:2]) > _SIGNAL[self.state]
            bits = np.where(mixed[..., None], rng.integers(2, size=bits.shape, dtype=np.uint8), bits)
        if self.noise != "readout":
            return ls.Dataset.from_settings(settings, bits, self.plan.design)
        errors = np.linspace([0.01, 0.06], [0.03, 0.02], settings.width).T
        bits = bits ^ (rng.random(bits.shape) < np.where(bits, errors[1], errors[0]))
        wrong = rng.binomial(_CALIBRATION_SHOTS, errors) / _CALIBRATION_SHOTS
        calibration = ReadoutCalibration.from_rates(*wrong, shots=_CALIBRATION_SHOTS)
        return ls.Dataset.from_settings(settings, bits, self.plan.design).with_calibration(calibration)


def _bursts(count, rng):
    """Which of some consecutive shots lie in a burst. Bursts and the gaps between them have geometric lengths."""
    ends = np.array([_BURST_SHARE / (1 - _BURST_SHARE), 1]) / _BURST_SHOTS
    states = (np.arange(10 + count // 10) + (rng.random() < _BURST_SHARE)) % 2
    return np.repeat(states, rng.geometric(ends[states]))[:count]


def partial_transpose(rho):
    """On qubit 0."""
    half = len(rho) // 2
    return rho.reshape(half, 2, half, 2).swapaxes(1, 3).reshape(rho.shape)


def moment(rho, order):
    return float(np.trace(reduce(np.matmul, [rho] * order)).real)
