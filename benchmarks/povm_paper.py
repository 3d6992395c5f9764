"""Table I, Example 1 and Figures 2 and 3 of Nguyen et al., PRL 129, 220502: python benchmarks/povm_paper.py"""

import matplotlib.pyplot as plt
import numpy as np
from harness import OUTPUT, timed

import labshadow as ls
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.measurements.povm import POLYTOPES

RNG = np.random.default_rng(0)
STANDARD = {"tetrahedron": ls.POVM.tetrahedron(), "octahedron": ls.POVM.octahedron()}


def projectors(*shape):
    axes = RNG.normal(size=(*shape, 3))
    return from_pauli_vector(np.insert(axes / np.linalg.norm(axes, axis=-1, keepdims=True), 0, 1, axis=-1))


def kappa(povm, observables):
    return max(ls.shadow_norm_squared(povm, each) for each in observables)


def anneal(observables, outcomes, steps=60_000):
    """The paper's Appendix G, on Pauli coefficients: move weight between two effects, by Metropolis' rule."""
    from labshadow.algebra.paulis import to_pauli_vector

    targets = to_pauli_vector(np.array(observables)).T / 2

    def energy(effects):
        moments = effects.T @ (np.linalg.pinv(effects).T @ targets) ** 2
        return (moments[0] + np.linalg.norm(moments[1:], axis=0)).max()

    effects = np.zeros((outcomes, 4))
    effects[:, 0], effects[:4, 1:] = (
        1 / outcomes,
        to_pauli_vector(STANDARD["tetrahedron"].effects)[:, 1:] / outcomes,
    )
    current = energy(effects)
    for temperature in np.geomspace(0.1, 1e-7, steps):
        moved, pair = effects.copy(), RNG.choice(outcomes, 2, replace=False)
        moved[pair] += np.outer([1, -1], RNG.normal(size=4)) * 0.1 * temperature**0.5
        if np.all(moved[pair, 0] >= np.linalg.norm(moved[pair, 1:], axis=1)):
            proposed = energy(moved)
            if proposed - current < -temperature * np.log(RNG.random()):
                effects, current = moved, proposed
    return current


print("Table I: snapshots are a E + b")
for name in POLYTOPES[1:]:
    povm = ls.POVM.named(name)
    print(
        "  {:18} N = {:2}  a = {:4.1f}  b = {:4.1f}".format(
            name, povm.num_outcomes, *povm.symmetric_coefficients()
        )
    )

print("Example 1: squared shadow norm with the tetrahedron, the octahedron and the optimised POVM")
for name, povm in STANDARD.items():
    observables = povm.num_outcomes / 2 * povm.effects
    povms = [*STANDARD.values(), ls.optimize_povm(observables, seed=1)]
    print(f"  projectors of the {name}: " + ", ".join(f"{kappa(each, observables):.3f}" for each in povms))

print("optimize_povm beside annealing, on random projectors")
for count, outcomes in ((4, 4), (8, 6), (16, 8)):
    observables = projectors(count)
    ours, fast = timed(lambda: kappa(ls.optimize_povm(observables, outcomes, seed=1), observables))  # noqa: B023
    theirs, slow = timed(lambda: anneal(observables, outcomes))  # noqa: B023
    print(
        f"  {count} projectors, N = {outcomes}: {ours:.3f} in {fast:.1f} s; annealing {theirs:.3f} in {slow:.1f} s"
    )

figure, ((depolarised, misread), (single, product)) = plt.subplots(
    2, 2, figsize=(10, 7.5), layout="constrained"
)
many = projectors(128)
for color, (name, povm) in zip(("C0", "C1"), STANDARD.items(), strict=True):
    strengths, rates = np.linspace(0, 0.6, 13), np.linspace(0, 0.2, 11)
    depolarised.plot(
        strengths, [kappa(povm.depolarized(p), many) for p in strengths], color=color, label=name
    )
    for asymmetry, style in ((0, "-"), (0.5, "--")):
        norms = [
            kappa(povm.with_readout_error(q * (1 + asymmetry), q * (1 - asymmetry)), many) for q in rates
        ]
        misread.plot(rates, norms, style, color=color, label=f"{name}, asymmetry {asymmetry}")
depolarised.set(
    title="Figure 2: 128 random projectors", xlabel="depolarisation", ylabel="squared shadow norm"
)
misread.set(title="Figure 2, inset", xlabel="mean readout error", ylabel="squared shadow norm")

for ax, sizes, sets in (
    (single, (2, 4, 8, 16, 32, 64), lambda size: projectors(size, 1)),
    (product, (2, 4, 8, 16, 32, 64), lambda size: projectors(size, size)),
):
    rows = []
    for size in sizes:
        observables = sets(size)
        povms = [
            *STANDARD.values(),
            *(ls.optimize_povm(observables, n, seed=1, restarts=3) for n in (4, 6, 8)),
        ]
        rows.append([kappa(povm, observables) ** (1 / observables.shape[1]) for povm in povms])
    ax.semilogx(
        sizes, rows, "o-", base=2, ms=4, label=[*STANDARD, *(f"optimised, {n} outcomes" for n in (4, 6, 8))]
    )
single.set(title="Figure 3c: random projectors", xlabel="observables", ylabel="squared shadow norm")
product.set(
    title="Figure 3d: products of projectors", xlabel="qubits = observables", ylabel="squared norm per qubit"
)
for ax in figure.axes:
    ax.legend(frameon=False, fontsize=8)
OUTPUT.mkdir(exist_ok=True)
figure.savefig(OUTPUT / "povm_paper.png", dpi=110)
print(f"Wrote {OUTPUT / 'povm_paper.png'}")
