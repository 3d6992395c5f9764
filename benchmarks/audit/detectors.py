"""Experiments on the imperfect apparatus: does the suitable plan correct a fault, and does the default one find it?"""

import itertools
import zlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from experiments import Experiment
from imperfect_apparatus import Apparatus
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp
from questions import QUESTIONS, Question

import labshadow as ls
from labshadow.calibration import CalibrationPlan

#: Each qubit's share of a fault's size.
_SHARES = (1.25, 0.75, 1.0, 0.5)
#: A fault's size, and what a plan needs to correct it.
_FAULTS = {
    "overlong": (0.04, "effects"),
    "tilted": (0.04, "effects"),
    "skewed": (0.04, "effects"),
    "warm": (0.02, "preparation"),
    "crosstalk": (0.04, "crosstalk"),
    "flicker": (0.01, "crosstalk"),
    "decay": (0.04, None),
    "loss": (0.05, None),
}
CASES = {
    **{name: (name,) for name in _FAULTS if name != "flicker"},
    "crosstalk": ("crosstalk", "flicker"),
    "together": tuple(name for name in _FAULTS if name != "skewed"),
}
ASKED = (
    Question(
        "expectation",
        "exposed Pauli",
        "matched",
        lambda e, data, _: ls.expectation(data, e.exposed_pauli, "matched"),
        lambda e: e.value_of(e.exposed_pauli),
        paulis=lambda e: e.exposed_pauli,
    ),
    QUESTIONS["purity of 2, auto"],
    QUESTIONS["fidelity, shadow"],
)
#: The caveat by which the default plan reports a fault.
CODES = dict.fromkeys(("crosstalk", "flicker"), "correlated-readout")
CODES |= dict.fromkeys(("overlong", "tilted", "skewed"), "faulty-pulses")
_SIZES = (0.002, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.1, 0.12, 0.15, 0.2, 0.3)


@dataclass(frozen=True)
class Imperfect(Experiment):
    """Its `noise` is one of the `CASES`. It has the suitable plan if it is `corrected`, and else the default."""

    corrected: bool = True

    @cached_property
    def faults(self) -> dict[str, float]:
        return {name: _FAULTS[name][0] for name in CASES[self.noise]}

    @cached_property
    def rho(self) -> np.ndarray:
        """Warm qubits belong to the state. The random state is also mixed with a complex one of full rank."""
        size, rates = 2**self.qubits, self.faults.get("warm", 0) * np.array(_SHARES[: self.qubits])
        gates = np.linalg.qr(np.column_stack([self.target.statevector, np.eye(size)]))[0]
        rho = gates * reduce(np.kron, [[1 - rate, rate] for rate in rates[::-1]]) @ gates.conj().T
        root = np.random.default_rng(size).normal(size=(size, size, 2)) @ [1, 1j]
        share = 0.15 * (self.state == "random")
        return (1 - share) * rho + share * root @ root.conj().T / np.linalg.norm(root) ** 2

    @cached_property
    def apparatus(self) -> Apparatus:
        return Apparatus(self.rho, self.faults, _SHARES[: self.qubits])

    @cached_property
    def exposed_pauli(self) -> SparsePauliOp:
        """The Pauli on several qubits that the pulses move by most error bars, or else the one furthest from 0.

        A state's largest Paulis hardly move under a small turn, and would cover with no correction at all.
        """
        turns = self.apparatus.pulses(np.array([[[1, 1], [-1, 1]], [[1, -1j], [-1j, 1]]])[:, None] / 2**0.5)
        axes = dict(zip("XY", turns.conj().swapaxes(2, 3) * [1, -1] @ turns, strict=True))

        def exposure(label: str) -> float:
            parts = [axes[p][~q] if p in axes else Pauli(p).to_matrix() for q, p in enumerate(label)]
            seen, true = np.trace(self.apparatus.rho @ reduce(np.kron, parts)), self.value_of(Pauli(label))
            return round((abs(seen - true) + abs(true) / 1000) * 3 ** (label.count("I") / 2), 9)

        labels = map("".join, itertools.product("IXYZ", repeat=self.qubits))
        return SparsePauliOp(max((each for each in labels if len(each.replace("I", "")) > 1), key=exposure))

    def measure(self, rng: np.random.Generator) -> ls.Dataset:
        needs = {_FAULTS[name][1] for name in self.faults if self.corrected} - {None}
        plan = CalibrationPlan(self.shape[0] * self.shape[1] // 10, **dict.fromkeys(needs, True))
        with ls.caveats.collected():  # the estimates repeat those that matter
            seed = int(rng.integers(2**62))
            return ls.run(QuantumCircuit(self.qubits), self.plan, self.apparatus, plan, seed=seed)


def imperfect_experiments(corrected: bool = True) -> Iterator[Imperfect]:
    """Each case in a random and a fixed design, which take the two states in turn."""
    for number, case in enumerate(CASES):
        states = ("GHZ", "random") if number % 2 == 0 else ("random", "GHZ")
        if case != "skewed":  # too slight for that design's error bars
            yield Imperfect("PauliSchedule", states[0], 3, case, (2000, 10), corrected)
        # A fault of the pulses needs more shots in each basis than the others, to stand out.
        qubits, shape = (3, (1000, 50)) if CODES.get(case) == "faulty-pulses" else (4, (2000, 10))
        yield Imperfect("AllBasesSchedule", states[1], qubits, case, shape, corrected)


def alarms(faults: Mapping[str, float], shares: tuple[float, ...], seed: int) -> Iterator[set[str]]:
    """Run after run with the default plan: which of the `CODES` an estimate on all qubits carries."""
    experiment = Experiment("PauliSchedule", "product", len(shares), "none", (100, 10))
    rng = np.random.default_rng([seed, zlib.crc32(repr(faults).encode())])
    apparatus, circuit = Apparatus(experiment.rho, faults, shares), QuantumCircuit(len(shares))
    while True:
        with ls.caveats.collected():
            data = ls.run(circuit, experiment.plan, apparatus, seed=int(rng.integers(2**62)))
            estimate = ls.expectation(data, experiment.energy)
        yield set(estimate.codes) & set(CODES.values())


def smallest_found(fault: str, repeats: int, seed: int) -> tuple[float, float] | None:
    """The least of the sizes that 92% of runs find on one qubit of four, and the share of runs that do."""
    rates = {}

    def is_found(size: float) -> bool:
        missed = 0
        for codes in itertools.islice(alarms({fault: size}, (1, 0, 0, 0), seed), repeats):
            missed += CODES[fault] not in codes
            if missed > 0.08 * repeats:
                return False
        rates[size] = 1 - missed / repeats
        return True

    bisect_left(_SIZES, True, key=is_found)
    return min(rates.items(), default=None)


def report_alarms(repeats: int, seed: int) -> None:
    print("\nThe default plan, with a fault on one qubit of four:")
    for fault in CODES:
        found = smallest_found(fault, repeats, seed)
        text = "{:.1%} is found in {:.1%} of runs".format(*found) if found else f"unseen at {_SIZES[-1]:.0%}"
        print(f"  {fault:12}{text}", flush=True)
    others = {name: size for name, (size, _) in _FAULTS.items() if name not in CODES}
    for name, faults, runs in (("a sound apparatus", {}, 5 * repeats), (", ".join(others), others, repeats)):
        count = sum(map(bool, itertools.islice(alarms(faults, _SHARES, seed), runs)))
        print(f"False alarms with {name}: {count} of {runs} runs", flush=True)
