"""How often 95% credible intervals hold states drawn from the prior, and how often the warnings fire.

python benchmarks/bayesian_coverage.py
"""

import argparse
import time
import warnings

import numpy as np
import stim
from harness import describe_machine

import labshadow as ls
from labshadow.algebra.observables import parse_observables
from labshadow.calibration import ReadoutCalibration
from labshadow.estimators.bayesian.priors import simulate
from labshadow.states.draws import StateDraws
from labshadow.states.targets import as_target

GHZ = as_target(stim.Circuit("H 0 \n CX 0 1 1 2"))
BELL = as_target(np.array([0.8, 0, 0.36j, 0.48]))


def readout(n, shots=None):
    return ReadoutCalibration.from_rates([0.02, 0.07, 0.04][:n], [0.1, 0.03, 0.08][:n], shots=shots)


def measure(states, schedule, calibration, rng):
    settings = schedule.draw(int(rng.integers(2**62)))
    rows = settings.select(np.arange(len(settings)).repeat(schedule.shots))
    bits = simulate(states, rows, np.zeros(len(rows), int), calibration, rng)
    data = ls.Dataset.from_settings(
        settings, bits.reshape(len(settings), schedule.shots, -1), schedule.design
    )
    return data.with_calibration(calibration)


def coverage(arguments, rng):
    priors, tetrahedron = ls.priors, ls.POVMSchedule(ls.POVM.tetrahedron(), 2, 100)
    cases = [
        (priors.Depolarized(GHZ), ls.PauliSchedule(3, 100), readout(3)),
        (priors.Depolarized(GHZ, 0.1), ls.GHZFidelitySchedule(3, 100), None),
        (priors.Depolarized(GHZ), ls.CliffordSchedule(3, 10), readout(3)),
        (priors.Depolarized(GHZ, 0.1), ls.AllBasesSchedule(3, 300), readout(3, shots=1000)),
        (priors.HaarPure(), ls.CliffordSchedule(3, 50), None),
        (priors.HilbertSchmidt(), ls.HaarSchedule(2, 100), readout(2)),
        (priors.HilbertSchmidt(), ls.AllBasesSchedule(2, 1000), readout(2, shots=300)),
        (priors.Bures(), tetrahedron, None),
        (priors.TargetMixture(BELL), ls.PauliSchedule(2, 100), readout(2)),
    ]
    print(
        "| prior | schedule | readout | trials | fidelity | Z0 Y1 + X0 | purity | warnings |\n"
        + "|---" * 8
        + "|"
    )
    for prior, schedule, calibration in cases:
        n, covered = schedule.num_qubits, []
        target, observable = GHZ if n == 3 else BELL, parse_observables("Z0 Y1 + X0", n)
        by_quadrature = isinstance(prior, priors.Depolarized)
        trials = arguments.trials * (3 if by_quadrature else 1)
        for trial in range(trials):
            state = prior.draw(n, 1, rng)
            result = ls.posterior(measure(state, schedule, calibration, rng), prior, seed=trial)
            estimates = result.fidelity(target), result.expectation(observable), result.purity()
            truths = (
                state.fidelities(target)[0],
                state.expectations(observable)[0, 0],
                state.purities(range(n))[0],
            )
            ends = np.array([estimate.interval(0.95) for estimate in estimates])
            inside = (ends[:, 0] - 1e-9 <= truths) & (truths <= ends[:, 1] + 1e-9)
            # A prior can fix a quantity, such as the purity of a pure state.
            inside = np.where(ends[:, 1] - ends[:, 0] > 1e-9, inside, np.nan)
            covered.append([*inside, any(estimate.notes for estimate in estimates)])
        noise = "ideal" if calibration is None else "uncertain" if calibration.counts else "known"
        rates = ["" if np.isnan(rate) else f"{rate:.1%}" for rate in np.mean(covered, 0)]
        plan = f"{schedule.name}, {n} qubits, {schedule.settings} × {schedule.shots}"
        print("|", " | ".join([repr(prior), plan, noise, str(trials), *rates]), "|", flush=True)


def conflicts(arguments, rng):
    bad_states = {
        "depolarised": StateDraws(3, np.array([3 / 7]), GHZ),
        "dephased": StateDraws.of_factors(np.eye(8, dtype=complex)[None, :, [0, 7]] / 2**0.5),
    }
    print("\nWarnings for a state of fidelity 0.5 under Depolarized(GHZ, 0.1), at 100 shots\n")
    print("| state | schedule | no bit flips | bit flips of 0.1 |\n" + "|---" * 4 + "|")
    for name, state in bad_states.items():
        for schedule in (
            ls.GHZFidelitySchedule(3, 100),
            ls.CliffordSchedule(3, 100),
            ls.PauliSchedule(3, 100),
        ):
            rates = []
            for calibration in (None, ReadoutCalibration.from_rates([0.1] * 3, [0.1] * 3)):
                runs = (measure(state, schedule, calibration, rng) for _ in range(arguments.trials))
                notes = [
                    ls.posterior(data, ls.priors.Depolarized(GHZ, 0.1)).fidelity(GHZ).notes for data in runs
                ]
                rates.append(f"{np.mean([bool(each) for each in notes]):.1%}")
            print("|", " | ".join([name, schedule.name, *rates]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=300, help="quadrature gets three times as many")
    parser.add_argument("--only", choices=["coverage", "conflicts"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    print(describe_machine(), "\n")
    for part in (coverage, conflicts):
        if arguments.only in (None, part.__name__):
            part(arguments, np.random.default_rng(1))
    print(f"\n{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
