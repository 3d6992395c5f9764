"""The corrector on cluster states from 1,000 Pauli shots: python benchmarks/corrector_checks.py [12 24 circuit]

Each model is judged on fresh experiments by the public functions. The posterior runs on the first --chain-trials.
"""

import argparse
import time
import warnings

import numpy as np
import stim
from corrector_table import ratio
from harness import describe_machine

import labshadow as ls
from labshadow.neural import Corrector


def cluster(n, noisy=False):
    qubits = " ".join(map(str, range(n)))
    lines = [f"H {qubits}", f"DEPOLARIZE1(0.001) {qubits}" * noisy]
    for first in (0, 1):
        pairs = " ".join(f"{q} {q + 1}" for q in range(first, n - 1, 2))
        lines += [f"CZ {pairs}", f"DEPOLARIZE2(0.008) {pairs}\nZ_ERROR(0.002) {qubits}" * noisy]
    return stim.Circuit("\n".join(lines))


def row(task, seed, options):
    n = 30 if task == "circuit" else int(task)
    prior = (
        ls.priors.NoisyCircuit(cluster(n, noisy=True))
        if task == "circuit"
        else ls.priors.LocalNoise(cluster(n))
    )
    schedule, start = ls.PauliSchedule(n, 1000), time.process_time()
    model = Corrector.for_fidelity(cluster(n), prior, schedule, seed=seed, features=options.features)
    seconds, rng, rows, best = time.process_time() - start, np.random.default_rng([seed, 1]), [], []
    for states, batch in model.task.simulate(prior, schedule, np.full(options.trials, 1000), rng):
        for truth, data in zip(model.task.truths(states), batch.datasets("random"), strict=True):
            found = model.estimate(data)
            (low, high), conflict = found.interval(), any("conflict" in note for note in found.notes)
            shadow = ls.fidelity(data, cluster(n)).value
            rows.append(
                [truth, (found.value - truth) ** 2, (shadow - truth) ** 2, low <= truth <= high, conflict]
            )
            if task != "circuit" and len(best) < options.chain_trials:
                answer = ls.posterior(data, prior, seed=len(best), draws=100).fidelity(cluster(n))
                best.append([answer.value - truth, answer.value - found.value, answer.stderr])
    (truths, errors, shadows, covered, conflicts), report = np.transpose(rows), model.report
    line = (
        f"{prior}, seed {seed}: trained in {seconds:.0f} CPU s. Squared errors: corrector {errors.mean():.5f}, prior "
        f"mean {truths.var():.4f}, shadow {shadows.mean():.2g}. On its own held-out simulations of 100 to 1,000 shots: "
        f"{report.corrector:.5f}, and {report.blanked:.4f} with the shots blanked. Covers {covered.mean():.1%}; "
        f"conflicts {conflicts.mean():.1%}."
    )
    if best:
        misses, gaps, variances = np.square(best).T
        expected = 1 + gaps.mean() / variances.mean()
        line += f" Over the posterior: {ratio(errors[: len(best)], misses)}, expected {expected:.2f}."
    return line


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["12", "24", "circuit"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--features", default="auto")
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--chain-trials", type=int, default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    print(describe_machine())
    for name in arguments.tasks:
        for number in arguments.seeds:
            print(row(name, number, arguments), flush=True)
