"""Effective samples per second at D = 256 with 1,000 measurements, beside a plain NumPy pCN loop.

    python benchmarks/bayesian_speed.py

Both sample the Haar-pure posterior of the same Clifford data, and one formula gives both their effective
sample sizes. labshadow's time is the whole call, with warm-up and building the effects. The plain loop is
given its effects, its step size is tuned, and its warm-up is not counted.
"""

import argparse
import time

import numpy as np
from harness import describe_machine

import labshadow as ls
from labshadow.estimators.bayesian.samplers import convergence
from labshadow.estimators.bayesian.shot_likelihoods import effect_bras
from labshadow.states.targets import as_target

QUBITS, DIMENSION, MEASUREMENTS, THINNING = 8, 256, 1000, 100


def plain_pcn(bras, x, step, steps, rng, adapt=False):
    """Returns every hundredth state of one chain, and the step size."""

    def log_likelihood(x):
        return np.log(np.abs(bras @ x) ** 2).sum() - len(bras) * np.log(np.vdot(x, x).real)

    current, kept, accepted = log_likelihood(x), [], 0
    for index in range(1, steps + 1):
        proposal = np.sqrt(1 - step**2) * x + step * rng.standard_normal(2 * len(x)).view(complex)
        value = log_likelihood(proposal)
        if np.log(rng.random()) < value - current:
            x, current, accepted = proposal, value, accepted + 1
        if index % THINNING == 0:
            kept.append(x)
            step, accepted = step * np.exp(adapt * 0.3 * (accepted / THINNING - 0.25)), 0
    return np.array(kept), step


def report(name, traces, cpu, wall):
    """Print a row for (projectors, chains, draws), and return each projector's effective samples per second."""
    qualities = [convergence(trace[None]) for trace in traces]
    sizes = np.array([each.effective_sample_size for each in qualities])
    cells = [name, f"{cpu:.1f} ({wall:.1f})", f"{traces[0].mean():.3f} ± {traces[0].std():.3f}"]
    cells += [f"{max(each.r_hat for each in qualities):.3f}", ", ".join(f"{size:.0f}" for size in sizes)]
    print("|", " | ".join(cells), "|", ", ".join(f"{size / cpu:.1f}" for size in sizes), "|", flush=True)
    return sizes / cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plain-steps", type=int, default=600_000)
    arguments = parser.parse_args()
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.standard_normal((DIMENSION, 2 * DIMENSION)).view(complex))[0].T
    vectors = [basis[0], basis[0] / 2**0.5 + basis[1:].sum(0) / (2 * (DIMENSION - 1)) ** 0.5, basis[1]]
    settings = ls.CliffordSchedule(QUBITS, MEASUREMENTS, seed=1).draw()
    outcomes = np.array([rng.choice(DIMENSION, p=row) for row in settings.outcome_probabilities(basis[0])])
    data = ls.Dataset.from_settings(settings, outcomes[:, None] >> np.arange(QUBITS) & 1)
    sample = ls.posterior  # imports are not timed
    print(describe_machine(), "\n")
    print("| sampler | CPU s (wall) | λ0 | R-hat | effective samples of λ0, λ1, λ2 | per CPU second |")
    print("|---" * 6 + "|")

    cpu, wall = time.process_time(), time.perf_counter()
    posterior = sample(data, ls.priors.HaarPure(), seed=1)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    traces = np.array([posterior.draws.fidelities(as_target(vector)) for vector in vectors])
    ours = report("labshadow", traces.reshape(3, posterior.chains, -1), cpu, wall)

    bras = effect_bras(data)
    warm, step = plain_pcn(
        bras, rng.standard_normal(2 * DIMENSION).view(complex), 0.1, 50_000, rng, adapt=True
    )
    cpu, wall = time.process_time(), time.perf_counter()
    states, _ = plain_pcn(bras, warm[-1], step, arguments.plain_steps, rng)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    traces = np.abs(np.conj(vectors) @ states.T) ** 2 / np.vecdot(states, states).real
    plain = report("plain NumPy pCN", traces[:, None], cpu, wall)
    print("\nSpeed-up for λ0, λ1, λ2:", ", ".join(f"{each:.0f}×" for each in ours / plain))


if __name__ == "__main__":
    main()
