"""Mean squared errors of the corrector and its rivals, on fresh simulated experiments.

    python benchmarks/corrector_table.py                  # wide priors, then the paper's tasks
    python benchmarks/corrector_table.py --suite variants # the paper's encoding and the direct output
    python benchmarks/corrector_table.py --suite architecture # its own network on its 3-qubit tasks

One model per task serves both 10 and 100 shots. Every column comes from the public functions. Where Markov
chains give the posterior, it runs on the first --chain-trials experiments, and so do its ratios.
The expected ratio, 1 + mean (corrector - posterior mean)² / mean posterior variance, is the same number with
far less sampling noise.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import stim
from harness import OUTPUT, describe_machine

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.neural.corrector.corrector import PAPER, Corrector

HEADER = (
    "| task | shots | raw shadow | calibrated shadow | prior mean | corrector | posterior | corrector / prior mean "
    "| corrector / posterior | expected ratio | 95% coverage | conflicts | training CPU s (wall) |"
)


@dataclass
class Case:
    label: str
    quantity: str
    prior: object
    schedule: object
    flips: float = 0.0
    options: dict = field(default_factory=dict)


def ghz(n):
    return stim.Circuit("H 0\n" + "".join(f"CX {q} {q + 1}\n" for q in range(n - 1)))


def paper_cases(all_sizes):
    sizes = {"fidelity": (3, 4, 5, 6, 7), "purity": (2, 4, 6, 8)}
    for quantity, ensemble, flips in itertools.product(sizes, ("Pauli", "Clifford"), (0.0, 0.1)):
        for n in sizes[quantity] if all_sizes else (sizes[quantity][0], sizes[quantity][-1]):
            fidelity = quantity == "fidelity"
            prior = ls.priors.Depolarized(ghz(n), 0.1) if fidelity else ls.priors.TargetMixture(ghz(n))
            local = ls.GHZFidelitySchedule if fidelity else ls.PauliSchedule
            schedule = (local if ensemble == "Pauli" else ls.CliffordSchedule)(n, 100)
            yield Case(f"{quantity}, {ensemble}, n={n}, flips {flips}", quantity, prior, schedule, flips)


def wide_cases(_all_sizes):
    priors = [
        ("Depolarized", ls.priors.Depolarized(ghz(3)), 3, 0.0),
        ("Depolarized", ls.priors.Depolarized(ghz(5)), 5, 0.1),
        ("TargetMixture", ls.priors.TargetMixture(ghz(3)), 3, 0.1),
        ("HaarPure", ls.priors.HaarPure(), 3, 0.0),
        ("HilbertSchmidt", ls.priors.HilbertSchmidt(), 3, 0.0),
        ("Bures", ls.priors.Bures(), 2, 0.1),
    ]
    for name, prior, n, flips in priors:
        yield Case(
            f"fidelity, {name}, n={n}, flips {flips}", "fidelity", prior, ls.PauliSchedule(n, 100), flips
        )


def variant_cases(_all_sizes):
    variants = {
        "paper's encoding": {"features": "paper"},
        "paper's encoding, direct": {"features": "paper", "output": "direct"},
    }
    for name, options in variants.items():
        prior, schedule = ls.priors.Depolarized(ghz(3), 0.1), ls.GHZFidelitySchedule(3, 100)
        yield Case(f"fidelity, Pauli, n=3, {name}", "fidelity", prior, schedule, options=options)


def architecture_cases(_all_sizes):
    return (replace(case, options=PAPER) for case in paper_cases(False) if "n=3" in case.label)


SUITES = {
    "paper": paper_cases,
    "wide": wide_cases,
    "variants": variant_cases,
    "architecture": architecture_cases,
}


def ratio(errors, others):
    """The ratio of two paired mean squared errors, with its standard error."""
    value = errors.mean() / others.mean()
    return f"{value:.3f} ± {np.std(errors - value * others) / others.mean() / len(errors) ** 0.5:.3f}"


def rows(case, arguments):
    n = case.schedule.num_qubits
    calibration = ReadoutCalibration.from_rates([case.flips] * n, [case.flips] * n) if case.flips else None
    subject = ghz(n) if case.quantity == "fidelity" else list(range(n // 2))
    wall, cpu = time.perf_counter(), time.process_time()
    trainer = getattr(Corrector, f"for_{case.quantity}")
    model = trainer(subject, case.prior, case.schedule, calibration, seed=arguments.seed, **case.options)
    cost = f"{time.process_time() - cpu:.0f} ({time.perf_counter() - wall:.0f}), {model.report.epochs} epochs"
    rng, shadow = np.random.default_rng([arguments.seed, 1]), getattr(ls, case.quantity)
    prior_mean = model.task.truths(case.prior.draw(n, 50_000, rng)).mean()
    by_quadrature = isinstance(case.prior, ls.priors.Depolarized)
    posterior_trials = arguments.trials if by_quadrature else arguments.chain_trials * (n <= 3)
    for shots in (10, 100):
        misses, exact, covered, conflicts = [], [], [], []
        for states, batch in model.task.simulate(
            case.prior, case.schedule, np.full(arguments.trials, shots), rng
        ):
            for truth, data in zip(
                model.task.truths(states), batch.datasets(case.schedule.design), strict=True
            ):
                estimate, calibrated = model.estimate(data), shadow(data, subject).value
                raw = shadow(data.raw(), subject).value if calibration else calibrated
                misses.append(np.array([raw, calibrated, prior_mean, estimate.value]) - truth)
                low, high = estimate.interval(0.95)
                covered.append(low <= truth <= high)
                conflicts.append(bool(estimate.notes))
                if len(exact) < posterior_trials:
                    posterior = ls.posterior(data, case.prior, seed=len(exact), draws=100)
                    answer = getattr(posterior, case.quantity)(subject)
                    exact.append([answer.value - truth, answer.value - estimate.value, answer.stderr])
        errors, (best, gaps, variances) = np.square(misses), np.square(exact).reshape(-1, 3).T
        cells = [
            case.label,
            shots,
            *(f"{each:.2e}" for each in errors.mean(0)),
            f"{best.mean():.2e}" if exact else "",
            ratio(errors[:, 3], errors[:, 2]),
            ratio(errors[: len(best), 3], best) if exact else "",
            f"{1 + gaps.mean() / variances.mean():.3f}" if exact else "",
            f"{np.mean(covered):.1%}",
            f"{np.mean(conflicts):.1%}",
            cost,
        ]
        yield "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--suite", nargs="+", choices=SUITES, default=["wide", "paper"])
    parser.add_argument(
        "--all-sizes", action="store_true", help="every register of the paper, not just the ends"
    )
    parser.add_argument("--only", default="", help="run the tasks whose label holds this text")
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--chain-trials", type=int, default=80)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    OUTPUT.mkdir(exist_ok=True)
    lines = [describe_machine(), "", HEADER, "|---" * (HEADER.count("|") - 1) + "|"]
    print(*lines, sep="\n")
    for suite in arguments.suite:
        for case in SUITES[suite](arguments.all_sizes):
            for line in rows(case, arguments) if arguments.only in case.label else ():
                print(line, flush=True)
                lines.append(line)
    (OUTPUT / f"corrector_{'_'.join(arguments.suite)}.md").write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
