"""Bias and coverage of local duals and TN-ICE on the ground state of H2, over repeated experiments.

With noise, every repeat also draws a calibration of its own from finitely many shots.
"""

import argparse
import json
import time
import warnings
from functools import reduce

import numpy as np
from harness import OUTPUT, describe_machine, peak_megabytes
from molecules import FILES, ground_state, read_hamiltonian

import labshadow as ls
from labshadow.calibration import ReadoutCalibration

CALIBRATION_SHOTS = 20_000
_BRAS = np.array([[1, 1], [1, -1], [1, -1j], [1, 1j], [2**0.5, 0], [0, 2**0.5]]) / 2**0.5


def outcome_probabilities(state, up, down):
    """Of all 6**n outcomes, with qubit 0 as the last axis and the bit as the faster half of each."""
    amplitudes = reduce(lambda array, _: np.tensordot(array, _BRAS, (0, 1)), up, state.reshape([2] * len(up)))
    probabilities = np.abs(amplitudes) ** 2
    for u, d in zip(up[::-1], down[::-1], strict=True):
        probabilities = np.tensordot(probabilities, np.kron(np.eye(3), [[1 - u, d], [u, 1 - d]]), (0, 1))
    return probabilities / probabilities.sum()


def repeat(hamiltonian, method, shots, noisy, repeats):
    (energy, state), n = ground_state(hamiltonian), hamiltonian.num_qubits
    rng = np.random.default_rng([shots, noisy])
    up, down = noisy * np.linspace(0.005, 0.02, n), noisy * np.linspace(0.06, 0.02, n)
    probabilities, estimates, start = outcome_probabilities(state, up, down), [], time.process_time()
    for _ in range(repeats):
        drawn = rng.choice(probabilities.size, shots, p=probabilities.ravel())
        outcomes = np.transpose(np.unravel_index(drawn, probabilities.shape)[::-1])
        data = ls.Dataset.from_paulis(outcomes // 2, outcomes % 2)
        if noisy:
            rates = rng.binomial(CALIBRATION_SHOTS, [up, down]) / CALIBRATION_SHOTS
            data = data.with_calibration(ReadoutCalibration.from_rates(*rates, shots=CALIBRATION_SHOTS))
        estimates.append(ls.expectation(data, hamiltonian, method=method))
    errors = np.array([each.value for each in estimates]) - energy
    return {
        "method": method,
        "shots": shots,
        "noisy": noisy,
        "coverage": np.mean([low <= energy <= high for low, high in (each.interval() for each in estimates)]),
        "bias": errors.mean(),
        "bias_in_standard_errors": errors.mean() / errors.std(ddof=1) * repeats**0.5,
        "variance": errors.var(ddof=1) * shots,
        "reported_variance": np.mean([each.stderr**2 for each in estimates]) * shots,
        "fell_back": np.mean([any("gain" in note for note in each.notes) for each in estimates]),
        "cpu_seconds_each": (time.process_time() - start) / repeats,
        "megabytes": peak_megabytes(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--molecule", default="H2 (4)", choices=list(FILES)[:2])
    parser.add_argument("--methods", nargs="+", default=["local_duals", "tn_ice"])
    parser.add_argument("--shots", nargs="+", type=int, default=[1000, 100_000])
    parser.add_argument("--repeats", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    hamiltonian, results = read_hamiltonian(arguments.folder, arguments.molecule), []
    print(describe_machine())
    for method in arguments.methods:
        for shots in arguments.shots:
            for noisy in (False, True):
                results.append(repeat(hamiltonian, method, shots, noisy, arguments.repeats))
                shown = (
                    f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in results[-1].items()
                )
                print(", ".join(shown), flush=True)
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / "optimised_duals_coverage.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
