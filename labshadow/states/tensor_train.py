"""A pure state as a tensor train, also called a matrix product state. It suits long chains of little entanglement."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Words, as_array
from labshadow._imports import class_names
from labshadow.algebra.paulis import PAULIS, from_pauli_vector
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.evolution import Accuracy, Evolution
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.circuits.states import is_unitary, refuse_opaque, unitary_steps
from labshadow.errors import InputError, SizeLimitError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import Z_EFFECTS, PauliSettings
from labshadow.states.base import Blocks, State
from labshadow.states.chain_sampling import QubitMeasurement, as_shot_bits, sample_train
from labshadow.states.dense import DenseState, dense_work
from labshadow.states.stabilizer_amplitudes import pack_strings
from labshadow.states.stabilizer_trellis import shortest_generators
from labshadow.states.tensor_train_fits import outcome_probabilities

#: Up to this many qubits amplitudes are quick. Beyond, a train is quicker up to this bond.
_FEW_QUBITS, _SMALL_BOND = 16, 32
_ENTRIES_AT_ONCE = 2**18
_Z_BRAS = np.eye(2, dtype=complex)[None]
_NEGLIGIBLE = 1e-9


class TensorTrainState(State):
    """Right-canonical (left bond, 2, right bond) `tensors` of norm 1. Site s holds the qubit `qubits[s]`.

    Settings on fewer qubits measure the first ones.

    >>> bell = from_arrays([np.eye(2).reshape(1, 2, 2) / 2**0.5, np.eye(2).reshape(2, 2, 1)])
    >>> round(bell.purity([0]), 6), bell.expectations(np.array([[2, 2]])).round(6).tolist()
    (0.5, [-1.0])
    """

    def __init__(self, tensors: MPS, qubits: Sequence[int] | None = None, truncation: float = 0.0) -> None:
        self.tensors = [np.ascontiguousarray(tensor, complex) for tensor in tensors]
        self.qubits, self.truncation = tuple(range(len(tensors)) if qubits is None else qubits), truncation
        self._sites = np.argsort(self.qubits)

    @property
    def num_qubits(self) -> int:
        return len(self.tensors)

    @cached_property
    def statevector(self) -> Complexes:
        fix = 'Use local settings, such as Paulis, and for a fidelity method="factorized".'
        limits.check("The number of qubits of a state vector", self.num_qubits, "MAX_STATEVECTOR_QUBITS", fix)
        return mps.to_dense(self.tensors)[0, ..., 0].transpose(self._sites[::-1]).ravel()

    def permuted(self, order: Sequence[int]) -> "TensorTrainState":
        return TensorTrainState(self.tensors, np.argsort(order)[list(self.qubits)].tolist(), self.truncation)

    def needs_amplitudes(self, settings: Settings) -> bool:
        return settings.local is None

    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        if (local := settings.local) is None:
            return DenseState(self.statevector).sample(settings, shots, rng)
        n, ignored = local.num_qubits, QubitMeasurement(np.zeros(len(local), np.uint8), Z_EFFECTS, _Z_BRAS)
        measurements = [
            QubitMeasurement(local.choices(q), local.effects(q), local.bras(q)) if q < n else ignored
            for q in self.qubits
        ]
        outcomes = sample_train(self.tensors, None, measurements, shots, rng)
        return as_shot_bits(outcomes[:, self._sites[:n]], len(local), local.width)

    @cached_property
    def _lefts(self) -> list[Complexes]:
        """What stands to the left of each site once those qubits are traced out, as [bra, ket]."""
        lefts = [np.ones((1, 1), complex)]
        for tensor in self.tensors[:-1]:
            lefts.append(_with_operators(lefts[-1][None], tensor, PAULIS[:1])[0])
        return lefts

    def contract(self, blocks: Blocks, values: Sequence[Floats]) -> Floats:
        if len(blocks) < self.num_qubits:
            return DenseState(self.statevector).contract(blocks, values)
        by_qubit = {qubit: each for (qubit,), each in zip(blocks, values, strict=True)}
        count = values[0].shape[1]
        step, totals = max(1, _ENTRIES_AT_ONCE // mps.bond_dimension(self.tensors) ** 2), np.empty(count)
        for start in range(0, count, step):
            lefts = np.ones((min(step, count - start), 1, 1), complex)
            for qubit, tensor in zip(self.qubits, self.tensors, strict=True):
                operators = np.tensordot(by_qubit[qubit][:, start : start + step], PAULIS, (0, 0))
                lefts = _with_operators(lefts, tensor, operators)
            totals[start : start + step] = lefts[:, 0, 0].real
        return totals

    def contraction_work(self, blocks: Blocks, operators: int) -> float:
        if len(blocks) < self.num_qubits:
            return dense_work(self.num_qubits, operators)
        return 16.0 * operators * sum(tensor.size * max(tensor.shape) + 50 for tensor in self.tensors)

    def expectations(self, terms: Bits) -> Floats:
        blocks = tuple((qubit,) for qubit in range(self.num_qubits))
        return self.contract(blocks, [np.eye(4)[:, column] for column in terms.T])

    def density_matrix(self, qubits: Sequence[int]) -> Complexes:
        limits.check("The number of qubits kept", len(qubits), "MAX_MATRIX_QUBITS", "Ask for fewer.")
        size = 32 * 4 ** len(qubits) * mps.bond_dimension(self.tensors) ** 2
        limits.check("The memory for this reduced state", size, "MAX_ARRAY_BYTES", "Ask for fewer qubits.")
        sites = self._sites[list(qubits)]
        lefts = self._lefts[sites.min()][None]
        for site in range(sites.min(), sites.max() + 1):
            letters = PAULIS if site in sites else PAULIS[:1]
            lefts = np.vstack([_with_operators(lefts, self.tensors[site], each[None]) for each in letters])
        # The last site is the first axis, as the last qubit must be.
        vector = np.einsum("pii->p", lefts).real.reshape([4] * len(sites))
        return from_pauli_vector(vector.transpose(np.argsort(np.argsort(-sites))[::-1]).ravel())

    def purity(self, qubits: Sequence[int]) -> float:
        sites = self._sites[list(qubits)]
        span = range(sites.min(), sites.max() + 1)
        work = 16.0 * len(span) * mps.bond_dimension(self.tensors) ** 6
        if len(sites) <= limits.MAX_MATRIX_QUBITS and 4.0 ** len(sites) < work ** (1 / 2):
            return float(np.linalg.norm(self.density_matrix(qubits)) ** 2)
        limits.check("The work for this purity", work, "MAX_OPERATIONS", "Ask for fewer qubits.")
        # Half the sum of the squared Paulis, qubit by qubit, on bonds as `outcome_probabilities` lays them out.
        left = self._lefts[span[0]].T
        both = np.outer(*[(left.real - left.imag).ravel()] * 2)
        for site in span:
            letters = PAULIS / 2**0.5 if site in sites else PAULIS[:1]
            (transfer,) = outcome_probabilities([self.tensors[site][:, :, None]], [letters])
            both = np.tensordot(transfer, np.tensordot(both, transfer, 1), ((0, 1), (0, 1)))
        trace = np.eye(self.tensors[span[-1]].shape[2]).ravel()
        return float(trace @ both @ trace)

    def squared_overlap(self, other: State) -> float:
        if not isinstance(other, TensorTrainState) or other.qubits != self.qubits:
            return super().squared_overlap(other)
        return float(abs(mps.inner([tensor.conj() for tensor in self.tensors], other.tensors)) ** 2)

    def support(
        self, most: int, samples: int, rng: np.random.Generator
    ) -> tuple[Words, Complexes, Array | None]:
        if self.num_qubits <= _FEW_QUBITS:
            return super().support(most, samples, rng)
        bits = self.sample(PauliSettings.from_bases([[2] * self.num_qubits]), samples, rng)[0]
        strings, firsts, counts = np.unique(pack_strings(bits), return_index=True, return_counts=True)
        amplitudes = mps.entries(self.tensors, bits[firsts][:, list(self.qubits)])
        return strings, amplitudes, None if np.vdot(amplitudes, amplitudes).real > 1 - 1e-12 else counts

    def first_qubits(self, count: int) -> "TensorTrainState | None":
        """The state of the first qubits; None if they are entangled with the others."""
        if count == self.num_qubits:
            return self
        if self.purity(range(count, self.num_qubits)) < 1 - 1e-7:
            return None
        left: Array = np.ones((1, 1, 1))
        kept, carried = [], np.ones((1, 1))
        for qubit, tensor in zip(self.qubits, self.tensors, strict=True):
            operator = PAULIS[:1]
            if qubit < count:
                kept.append(np.tensordot(carried, tensor, 1))
                carried = np.eye(tensor.shape[2])
            else:  # any outcome that can occur leaves the same state, so take the likelier
                projectors = np.tensordot(Z_EFFECTS[0], PAULIS, 1)
                chances = _with_operators(left.repeat(2, 0), tensor, projectors).trace(0, 1, 2).real
                bit = int(chances.argmax())
                operator = projectors[[bit]] / chances[bit]
                carried = carried @ tensor[:, bit] / chances[bit] ** 0.5
            left = _with_operators(left, tensor, operator)
        kept[-1] = kept[-1] @ carried
        qubits = [qubit for qubit in self.qubits if qubit < count]
        return TensorTrainState(mps.right_canonical(kept), qubits, self.truncation)


def _with_operators(lefts: Complexes, tensor: Complexes, operators: Array) -> Complexes:
    """(operators, bra bond, ket bond) one site further, with a 2 × 2 operator for each or one for all."""
    left, _, right = tensor.shape
    kets = (lefts.reshape(-1, left) @ tensor.reshape(left, -1)).reshape(len(lefts), left, 2, right)
    acted = operators[:, None, :, :1] * kets[:, :, :1] + operators[:, None, :, 1:] * kets[:, :, 1:]
    return np.tensordot(acted, tensor.conj(), ((1, 2), (0, 1))).swapaxes(1, 2)


def evolution_of(circuit: Any) -> Evolution:
    """Of the amplitudes, for a unitary circuit."""
    refuse_opaque(circuit)
    return Evolution(unitary_steps(circuit), circuit.num_qubits, np.array([1, 0j]))


def from_circuit(circuit: Any, accuracy: Accuracy) -> TensorTrainState:
    """What a unitary circuit prepares."""
    train = evolution_of(circuit).train(accuracy, exact=True)
    return TensorTrainState(train.tensors, train.wires, train.truncation)


def suits_train(circuit: Any) -> bool:
    """Whether a circuit is unitary, and either too wide for amplitudes or sure to be quicker as an exact train."""
    if circuit.num_qubits <= _FEW_QUBITS or not is_unitary(circuit):
        return False
    if circuit.num_qubits > limits.MAX_STATEVECTOR_QUBITS:
        return True
    small_gates = all(len(op.qubits) <= 3 or op.name == "barrier" for op in circuit.data)
    return small_gates and evolution_of(circuit).largest_bond <= _SMALL_BOND


def is_train(target: Any) -> bool:
    """Whether a target is quimb's `MatrixProductState`, or a list of arrays of which one has three axes."""
    if isinstance(target, list | tuple):
        return any(getattr(each, "ndim", None) == 3 for each in target)
    return "MatrixProductState" in class_names(target)


def from_arrays(target: Any) -> TensorTrainState:
    """A checked state from whatever `is_train`."""
    given = target if isinstance(target, list | tuple) else _quimb_arrays(target)
    tensors = [as_array(each, "The target's tensors", complex) for each in given]
    bonds = [1, *(each.shape[-1] if each.ndim else 0 for each in tensors[:-1]), 1]
    for site, tensor in enumerate(tensors):
        shaped = tensor.shape == (bonds[site], 2, bonds[site + 1]) and tensor.size
        if not (shaped and np.isfinite(tensor).all()):
            raise InputError(
                "A tensor train needs one finite array (left bond, 2, right bond) for each qubit, with bonds of 1 at "
                f"the ends, but that of qubit {site} has shape {tensor.shape}. From quimb, pass the state itself."
            )
    limits.check("The number of qubits", len(tensors), "MAX_QUBITS", "Use fewer.")
    tensors = mps.right_canonical(tensors)
    if not abs((norm := np.linalg.norm(tensors[0])) - 1) < 1e-5:
        raise InputError(f"The target has norm {norm:.6g}. Normalise it.")
    return TensorTrainState(mps.scaled(tensors, 1 / float(norm)))


def _quimb_arrays(state: Any) -> MPS:
    """By the names of the indices, since quimb keeps the axes in no fixed order."""
    if state.cyclic:
        raise InputError("The target is a tensor train on a ring. Give one with open ends.")
    arrays = []
    for site in range(state.L):
        left, right = (
            sorted(state[site].bonds(state[other])) if 0 <= other < state.L else []
            for other in (site - 1, site + 1)
        )
        array = np.asarray(state[site].transpose(*left, state.site_ind(site), *right).data)
        arrays.append(array.reshape(int(np.prod(array.shape[: len(left)])), array.shape[len(left)], -1))
    return mps.scaled(arrays, 10.0**state.exponent)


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
    for string in shortest_generators(state.tableau, order):
        letters = [PAULIS[string[qubit]] for qubit in order]
        turned = mps.scaled(mps.apply(mps.product_operator(letters), tensors), string.sign.real)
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
