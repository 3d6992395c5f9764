"""The fidelity of a long chain, as a product of the overlaps of its short stretches with the target's."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product

import numpy as np

from labshadow._memo import remembering
from labshadow.algebra.paulis import pauli_digits, to_pauli_vector
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.drift import steadiness_caveats, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.density_matrices import mean_snapshot
from labshadow.estimators.nonlinear.factorized import Stretch, factorized, stretches
from labshadow.estimators.snapshots.pauli_vectors import subsystem
from labshadow.states.base import State
from labshadow.thresholds import LEAST_HELD, STEADY_VALUE


@remembering()
def factorized_fidelity(
    data: Dataset, state: State, places: Sequence[int], *, block: int | None = None
) -> Estimate:
    """For a target whose qubit j is the data's qubit `places[j]`, and whose own order is that of the chain."""
    chain = subsystem(data, places)
    overlap = partial(_overlap, data, state, chain)
    unseen = partial(_unseen_faults, data, state, chain)
    found, size = factorized(data, chain, overlap, block, "fidelity", order=1, unseen=unseen)
    held = math.prod(
        state.purity(each) ** power for each, power in stretches(range(len(chain)), size).items()
    )
    message = f"Blocks of {size} are too small for this target: by them its own fidelity would be {held:.3g}, not 1."
    if not LEAST_HELD < held < 1 / LEAST_HELD:
        raise UnanswerableError(f"{message} Use a larger block, a shallower circuit or another method.")
    biased = abs(held - 1) * found.value > found.stderr / 2 + 1e-9
    found = found.noting(*[Caveat("factorized", f"{message} Try a larger block.")] * biased)
    return with_steadiness(found, steadiness_caveats(data, chain))


def _unseen_faults(data: Dataset, state: State, chain: Sequence[int], factors: Iterable[Stretch]) -> float:
    """Shots that all agree do not prove a perfect state.

    A fault on one qubit shows only in shots that measure a steady Pauli which it flips. Three such shots can be
    missing by chance, and that is two error bars.
    """
    rarities: dict[tuple[int, int], float] = {}
    for qubits in factors:
        values = to_pauli_vector(state.density_matrix([chain.index(qubit) for qubit in qubits]))
        steady = np.flatnonzero(np.abs(values) > STEADY_VALUE)[1:]
        if not len(steady):
            continue
        terms = np.zeros((len(steady), data.num_qubits), np.uint8)
        terms[:, list(qubits)] = pauli_digits(steady, len(qubits))
        own = data.settings.rarities(terms)
        for qubit, fault in product(qubits, (1, 2, 3)):
            flipped = own[(terms[:, qubit] > 0) & (terms[:, qubit] != fault)]
            rarities[qubit, fault] = flipped.min(initial=rarities.get((qubit, fault), math.inf))
    return 1.5 * max([3, *filter(math.isfinite, rarities.values())]) / data.num_shots


def _overlap(data: Dataset, state: State, chain: Sequence[int], qubits: Stretch) -> Estimate:
    target = state.density_matrix([chain.index(qubit) for qubit in qubits])
    overlap: Estimate = (mean_snapshot(data, qubits) * target.T).sum().real
    return overlap
