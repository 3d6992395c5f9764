"""Any pure state as a tensor train in a given order of its qubits, and its overlap with a fitted train."""

from collections.abc import Sequence

import numpy as np

from labshadow import limits
from labshadow._arrays import Array
from labshadow.algebra.paulis import PAULIS, digits_of
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.evolution import Accuracy
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.errors import SizeLimitError
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.states.base import State
from labshadow.states.stabilizer_trellis import shortest_generators
from labshadow.states.tensor_train import TensorTrainState

_NEGLIGIBLE = 1e-9


def as_train(state: State, order: Sequence[int]) -> MPS:
    """The tensors of norm 1 whose site s holds the qubit `order[s]`."""
    if isinstance(state, TensorTrainState):
        tensors = _sorted(list(state.tensors), np.argsort(order)[list(state.qubits)].tolist())
    elif state.tableau is not None:
        tensors = _of_stabilizers(state, order)
    else:
        tensors = mps.from_vector(state.permuted(order).statevector, _NEGLIGIBLE)
    return mps.normalised(tensors)


def _sorted(tensors: MPS, ranks: list[int]) -> MPS:
    """By exchanging neighbours, after turning the chain round if that is nearer."""
    if np.dot(ranks[::-1], range(len(ranks))) > np.dot(ranks, range(len(ranks))):
        tensors, ranks = [tensor.T for tensor in reversed(tensors)], ranks[::-1]
    while ranks != sorted(ranks):
        tensors = mps.right_canonical(tensors)
        for site in range(len(ranks) - 1):
            if ranks[site] < ranks[site + 1]:
                mps.shift_centre(tensors, site, 1)
                continue
            pair = mps.to_dense(tensors[site : site + 2]).swapaxes(1, 2)
            tensors[site : site + 2] = _small(mps.from_dense(pair, _NEGLIGIBLE))
            ranks[site], ranks[site + 1] = ranks[site + 1], ranks[site]
    return tensors


def _of_stabilizers(state: State, order: Sequence[int]) -> MPS:
    """One of the state's bitstrings, projected by 1 + g for each generator g."""
    all_z = PauliSettings.from_bases([[2] * len(order)])
    bits = state.sample(all_z, 1, np.random.default_rng(0))[0, 0, list(order)]
    tensors = mps.product_state(list(np.eye(2, dtype=complex)[bits]))
    for x, z, phase in zip(*shortest_generators(state.tableau, order), strict=True):
        sign, letters = (1j ** int(phase - (x & z).sum())).real, PAULIS[digits_of(x, z)[list(order)]]
        turned = mps.scaled(mps.apply(mps.product_operator(list(letters)), tensors), sign)
        tensors = _small(mps.compress(mps.scaled(mps.add(tensors, turned), 0.5**0.5), _NEGLIGIBLE))
    return tensors


def _small(tensors: MPS) -> MPS:
    if mps.bond_dimension(tensors) > Accuracy.max_bond:
        raise SizeLimitError(
            f"In this order of its qubits, the target needs a tensor train with a bond above {Accuracy.max_bond}. "
            "Number the qubits along the chain, or use a shallower target."
        )
    return tensors


def projected_weight(train: TensorTrainState, target: State) -> float:
    """<target|rho|target>, where rho is the train's state on the target's qubits, which are its first ones."""
    n = target.num_qubits
    bras = iter(as_train(target, [qubit for qubit in train.qubits if qubit < n]))
    gram: Array = np.ones((1, 1, 1, 1))  # [target, train] for the ket, then for the bra
    for qubit, tensor in zip(train.qubits, train.tensors, strict=True):
        if qubit >= n:
            gram = np.einsum("abcd,bse,dsf->aecf", gram, tensor, tensor.conj(), optimize=True)
            continue
        bra = next(bras).conj()
        size = 64 * (bra.shape[2] * tensor.shape[2]) ** 2
        limits.check("The memory for this overlap", size, "MAX_ARRAY_BYTES", "Use a less entangled target.")
        for own, other in ((bra, tensor), (bra.conj(), tensor.conj())):
            gram = np.tensordot(np.tensordot(gram, own, (0, 0)), other, ((0, 3), (0, 1)))
    return float(gram.real.item())
