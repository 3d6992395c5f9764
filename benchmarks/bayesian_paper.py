"""The findings of Lukens, Law and Bennink at D = 32: Pictures 1 and 2, pseudo-likelihoods, informative prior.

    python benchmarks/bayesian_paper.py

The paper measures after Haar-random unitaries. Here they are random Cliffords, which have the same shadow,
and the paper's basis is turned by one random unitary so that the true state is not a stabilizer state.
Prints a table and a verdict on each finding, and draws benchmarks/output/bayesian_paper.png.
"""

import argparse
import time
import warnings
from collections import defaultdict

import numpy as np
from harness import OUTPUT, describe_machine
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy.stats import unitary_group

import labshadow as ls

QUBITS, DIMENSION = 5, 32
QUANTITIES = ("λ0 = 1", "λ1 = 1/2", "λ2 = 0", "random projector")
SHADOW, BORN, FROBENIUS = "shadow", "Born, Haar prior", "Frobenius"
ORIENTED, ONLY_ONE, INFORMED = "oriented, all three", "oriented, λ1 only", "Born, depolarised prior"


def one_trial(sizes, rng):
    """For each method and number of measurements: four estimates, and tr(mean state × shadow). Also the truths."""
    basis = unitary_group.rvs(DIMENSION, random_state=rng).T
    half = basis[0] / 2**0.5 + basis[1:].sum(0) / (2 * (DIMENSION - 1)) ** 0.5
    vectors = np.array([basis[0], half, basis[1], unitary_group.rvs(DIMENSION, random_state=rng)[0]])
    projectors = [np.outer(vector, vector.conj()) for vector in vectors]
    settings = ls.CliffordSchedule(QUBITS, max(sizes)).draw(int(rng.integers(2**62)))
    edges = settings.outcome_probabilities(basis[0]).cumsum(1)[:, :-1]
    outcomes = (rng.random((len(edges), 1)) > edges).sum(1)
    everything = ls.Dataset.from_settings(settings, outcomes[:, None] >> np.arange(QUBITS) & 1)
    pure = {"prior": ls.priors.HaarPure(), "draws": 100}
    methods = {
        BORN: pure,
        FROBENIUS: {**pure, "likelihood": "frobenius"},
        ORIENTED: {**pure, "likelihood": "observables", "observables": projectors[:3]},
        ONLY_ONE: {**pure, "likelihood": "observables", "observables": projectors[1]},
        INFORMED: {"prior": ls.priors.Depolarized(basis[0])},
    }
    results = {}
    for size in sizes:
        data = everything.select(slice(size))
        states = {SHADOW: (ls.density_matrix(data).value, 1.0)}
        for name, options in methods.items():
            posterior = ls.posterior(data, seed=int(rng.integers(2**62)), **options)
            states[name] = posterior.mean_state(), posterior.r_hat
        for name, (state, r_hat) in states.items():
            values = [np.vdot(operator, state).real for operator in (*projectors, states[SHADOW][0])]
            results[name, size] = [*values, r_hat]
    return results, np.abs(vectors.conj() @ basis[0]) ** 2


def findings(values, errors, sizes):
    """The paper's claims, each with whether it holds here."""
    few, most = sizes[0], sizes[-1]
    like_shadow = np.array([errors[ORIENTED, size][:3] / errors[SHADOW, size][:3] for size in sizes])
    oriented = np.array([values[ORIENTED, size][:, :3] for size in sizes])
    return {
        "The shadow's errors are near 1e-3 at 1,000 measurements": errors[SHADOW, most].max() * most < 4,
        "Picture 1: with few measurements the shadow beats the Haar posterior on λ0 and λ1": (
            errors[SHADOW, few][:2] < errors[BORN, few][:2]
        ).all(),
        "Picture 1: the posterior always beats the shadow on λ2": all(
            errors[BORN, size][2] < errors[SHADOW, size][2] for size in sizes
        ),
        "Picture 2: the posterior always beats the shadow on a random projector": all(
            errors[BORN, size][3] < errors[SHADOW, size][3] for size in sizes
        ),
        "The Frobenius pseudo-likelihood does not reach λ0 as fast as the shadow": all(
            errors[FROBENIUS, size][0] > errors[SHADOW, size][0] for size in sizes[:2]
        ),
        "Its mean state overlaps the shadow by more than 1": all(
            values[FROBENIUS, size][:, 4].mean() > 1 for size in sizes
        ),
        "The observable-oriented one is physical, and errs at most 1.5 times as much as the shadow": (
            like_shadow.max() < 1.5 and oriented.min() >= 0 and oriented.max() <= 1
        ),
        "Given λ1 only, it puts λ0 near 1/4": abs(values[ONLY_ONE, most][:, 0].mean() - 0.25) < 0.05,
        "The informative prior beats the shadow on all three": all(
            (errors[INFORMED, size][:3] < errors[SHADOW, size][:3]).all() for size in sizes
        ),
    }


def draw(errors, sizes, path):
    figure = Figure(figsize=(13, 4), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, 4, sharey=True)):
        for name in dict.fromkeys(name for name, _ in errors):
            style = {"color": "black", "linestyle": "--", "zorder": 3} if name == SHADOW else {"marker": "o"}
            axes.loglog(sizes, [errors[name, size][index] for size in sizes], label=name, **style)
        axes.set(title=f"Picture {1 + index // 3}: {QUANTITIES[index]}", xlabel="measurements")
        axes.set_xticks(sizes, map(str, sizes))
        axes.xaxis.set_minor_formatter(NullFormatter())
    figure.axes[0].set_ylabel("mean squared error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--measurements", type=int, nargs="+", default=[50, 200, 1000])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    sizes, rng = sorted(arguments.measurements), np.random.default_rng(1)
    values, truths = defaultdict(list), []
    for _ in range(arguments.trials):
        results, truth = one_trial(sizes, rng)
        truths.append(truth)
        for key, row in results.items():
            values[key].append(row)
    values = {key: np.array(rows) for key, rows in values.items()}
    errors = {key: ((rows[:, :4] - truths) ** 2).mean(0) for key, rows in values.items()}
    print(describe_machine(), f"\n\nMean squared errors over {arguments.trials} trials\n")
    print(
        "| method | measurements |", " | ".join(QUANTITIES), "| mean λ0 | worst R-hat |\n" + "|---" * 8 + "|"
    )
    for key in sorted(errors):
        cells = [*key, *(f"{each:.1e}" for each in errors[key])]
        cells += [f"{values[key][:, 0].mean():.3f}", f"{values[key][:, 5].max():.2f}"]
        print("|", " | ".join(map(str, cells)), "|")
    print()
    for claim, holds in findings(values, errors, sizes).items():
        print("holds:" if holds else "FAILS:", claim)
    OUTPUT.mkdir(exist_ok=True)
    draw(errors, sizes, OUTPUT / "bayesian_paper.png")
    print(f"\n{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
