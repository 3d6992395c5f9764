"""Analog signals and crosstalk at scale, and the variance that signals save beside the best threshold.

python benchmarks/detectors.py
"""

import itertools
import json
import sys

import numpy as np
from harness import describe_machine, in_fresh_process, peak_megabytes, timed
from qiskit import QuantumCircuit
from scipy.special import ndtri

import labshadow as ls
from labshadow.calibration import CalibrationPlan, ReadoutCalibration

rng = np.random.default_rng(1)


def variances():
    """For one qubit of a Pauli with mean 0, beside D'Anjou and Coish's formula."""
    models = {
        f"Gaussian clouds, {p:.0%} overlap": (p, f) for p, f in ((0.02, 1.064), (0.05, 1.175), (0.1, 1.411))
    }
    for name, (overlap, formula) in (models | {"Photons, 1 dark and 6 bright": (None, 1.27)}).items():
        bits = rng.integers(2, size=(2, 400_000, 1))
        signals = rng.normal(-2 * ndtri(overlap) * bits) if overlap else rng.poisson(1 + 5 * bits)
        detector = ReadoutCalibration.from_signals(bits[0], signals[0])
        data = ls.Dataset.from_paulis(["Z"], signals[1:], "fixed", calibration=detector)
        threshold = ls.Dataset.from_paulis(["Z"], data.bits, "fixed").with_calibration(detector)
        # The calibration's error does not depend on the data's size, so it is taken out.
        found = (ls.expectation(each, "Z0").error_sources.origins[0].model for each in (data, threshold))
        analog, best = (data.num_shots * each.seen.variance[0] for each in found)
        print(f"{name}: analog {analog:.3f} (formula {formula}), threshold {best:.3f}")


def million():
    """IQ points of |0…0> on 20 qubits, in a million random bases."""

    def points(bits):
        signals = rng.normal(size=(*bits.shape, 2)).view(complex)[..., 0]
        signals.real += 3.0 * bits
        return signals

    prepared, bases = rng.integers(2, size=(100_000, 20)), rng.integers(3, size=(10**6, 20), dtype=np.uint8)
    detector, learning = timed(lambda: ReadoutCalibration.from_signals(prepared, points(prepared)))
    signals = points(rng.integers(2, size=bases.shape, dtype=np.uint8) * (bases < 2))
    pairs = itertools.product(itertools.combinations(range(20), 2), itertools.product("XYZ", repeat=2))
    labels = [f"{a}{i} {b}{j}" for (i, j), (a, b) in pairs]
    ls.expectation(
        ls.Dataset.from_paulis(bases[:9000], signals[:9000], calibration=detector), labels
    )  # compiles
    data, reading = timed(lambda: ls.Dataset.from_paulis(bases, signals, calibration=detector))
    found, estimating = timed(lambda: ls.expectation(data, labels))
    low, high, truth = *found.interval(), np.array([label.count("Z") == 2 for label in labels])
    covered = np.mean((low <= truth) & (truth <= high))
    seconds = {"learning": learning, "reading": reading, "estimating": estimating}
    print(json.dumps({"seconds": seconds, "megabytes": peak_megabytes(), "covered": covered}))


class Chain(ls.backends.Backend):
    """Basis states on a chain, where a bright site makes a dark neighbour read bright in 5% of the shots."""

    def __init__(self, bits):
        self.bits = bits

    def sample(self, request):
        ones = np.abs(request.unitaries()[:, None, :, 1, 0]) ** 2
        bits = rng.random((len(ones), request.shots, len(self.bits))) < ones.round(9)
        bits ^= self.bits * (not request.reference)
        bright = np.pad(bits, [(0, 0), (0, 0), (1, 1)]).astype(int)
        wrong = np.where(bits, 0.02, 0.005 + 0.05 * (bright[..., 2:] + bright[..., :-2]))
        return bits ^ (rng.random(bits.shape) < wrong)


def chain():
    bits, schedule = rng.random(100) < 0.5, ls.BasisSchedule(["Z" * 100], 50_000)
    labels, truth = [f"Z{q} Z{q + 1}" for q in range(99)], 1 - 2.0 * np.diff(bits)
    for name, plan in (("default", CalibrationPlan()), ("crosstalk=True", CalibrationPlan(crosstalk=True))):
        with ls.caveats.collected():
            data, running = timed(
                lambda plan=plan: ls.run(QuantumCircuit(100), schedule, Chain(bits), plan, seed=1)
            )
            found, seconds = timed(lambda data=data: ls.expectation(data, labels), repeats=2)
        errors = found.value - truth
        print(
            f"99 ZZ on 100 qubits, {name}: run {running:.1f} s, estimate {seconds:.2f} s, "
            f"rms error {np.sqrt(np.mean(errors**2)):.3f}, error bar {found.stderr.mean():.3f}"
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["million"]:
        million()
    else:
        print(describe_machine())
        variances()
        print("All 1,710 weight-2 Paulis of a million shots:", in_fresh_process(__file__, "million"))
        chain()
