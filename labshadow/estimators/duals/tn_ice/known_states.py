"""Exact outcome probabilities, as an MPS, of a state that the user knows."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, as_array
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.errors import InputError
from labshadow.estimators.duals.blocks import SMOOTHING, depolarised
from labshadow.estimators.duals.outcomes import Sites, state_duals
from labshadow.states import tensor_train_fits as mps_states
from labshadow.states.targets import as_target

_NEGLIGIBLE_AMPLITUDE = 1e-8


def as_purified_mps(state: Any, max_bond: int | None = None) -> MPS:
    """A normalised (left, 2, purifying, right) tensor per qubit, from such a list or from any pure target."""
    if isinstance(state, list | tuple) and state and np.ndim(state[0]) >= 3:
        tensors = [as_array(tensor, "Each tensor of the state", complex) for tensor in state]
        bonds = [(1, 1), *((len(tensor), tensor.shape[-1]) for tensor in tensors if tensor.ndim), (1, 1)]
        shaped = all(tensor.ndim in (3, 4) and tensor.shape[1] == 2 and tensor.size for tensor in tensors)
        if not shaped or any(before[1] != after[0] for before, after in pairwise(bonds)):
            raise InputError(
                "An MPS is one (left, 2, right) or (left, 2, purifying, right) array per qubit, qubit 0 "
                "first, with matching bonds and end bonds of size 1."
            )
        chain = [tensor.reshape(len(tensor), -1, tensor.shape[-1]) for tensor in tensors]
        if not (all(np.isfinite(tensor).all() for tensor in chain) and mps.norm(chain) > 0):
            raise InputError("The MPS must be finite and not zero.")
        chain = mps.compress(chain, _NEGLIGIBLE_AMPLITUDE, max_bond)
    else:
        chain = mps.from_vector(as_target(state).statevector, _NEGLIGIBLE_AMPLITUDE, max_bond)
    chain[-1] = chain[-1] / np.linalg.norm(chain[-1])
    return [tensor.reshape(len(tensor), 2, -1, tensor.shape[-1]) for tensor in chain]


def probabilities_on(state: MPS, sites: Sites, effects: Sequence[Floats]) -> MPS:
    """The outcome probabilities on some sites, with all other qubits traced out."""
    if scattered := [site for site in sites if site[-1] - site[0] >= len(site)]:
        raise InputError(
            f"Exact probabilities need the qubits with correlated readout, {list(scattered[0])}, to be "
            "neighbours. Renumber them, or fit to data."
        )
    size = 16.0 * mps.bond_dimension(state) ** 4 * max(map(len, effects)) * (len(state) + 4)
    limits.check(
        "The size in bytes of the outcome probabilities", size, "MAX_ARRAY_BYTES", "Lower state_bond."
    )
    paulis = mps_states.outcome_probabilities(state, mps_states.effect_matrices([np.eye(4)] * len(state)))
    chain, done = [], 0
    for site, table in zip(sites, effects, strict=True):
        joined = mps.to_dense(paulis[site[0] : site[-1] + 1])
        joined = joined.transpose(0, *range(len(site), 0, -1), -1).reshape(len(joined), table.shape[1], -1)
        for skipped in reversed(paulis[done : site[0]]):
            joined = np.tensordot(skipped[:, 0], joined, 1)
        chain.append(table @ joined)
        done = site[-1] + 1
    for skipped in paulis[done:]:
        chain[-1] = chain[-1] @ skipped[:, 0]
    return chain


def site_states(probabilities: MPS, effects: Sequence[Floats]) -> list[Floats]:
    """Each site's smoothed reduced state, as far as its effects reveal it."""
    lefts, rights = mps.partial_sums([tensor.sum(axis=1) for tensor in probabilities])
    return [
        depolarised((tensor @ right).T @ left @ state_duals(table), SMOOTHING)
        for left, tensor, right, table in zip(lefts, probabilities, rights, effects, strict=True)
    ]
