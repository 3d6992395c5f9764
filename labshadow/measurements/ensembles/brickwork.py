"""Brickwork layers of random two-qubit Cliffords: their gates, and how they spread a Pauli.

Only a Pauli's support matters. A random two-qubit Clifford leaves an empty pair empty, and sends any other to the
supports 10, 01 and 11 with chances 1/5, 1/5 and 3/5. A Pauli that ends with weight k is a Z string with chance 3**-k.
"""

from functools import cache, reduce

import numpy as np
import stim

from labshadow._arrays import Array, Bits, Floats, Ints, Words
from labshadow._jit import kernel
from labshadow.measurements.ensembles.clifford_synthesis import TWIRLS, Gates, tableau_of

SINGLE_CLIFFORDS = len(TWIRLS)
PAIR_CLIFFORDS = 11_520
_CZ: Gates = [("cz", (0, 1))]
_TURN: Gates = [("h", (0,)), ("h", (1,))]
#: The rotations that cycle X, Y and Z.
_CYCLES = ((), ("s", "h"), ("h", "sdg"))
#: [in left, in right, out left, out right]
_SPREAD = np.zeros((2, 2, 2, 2))
_SPREAD[...] = [[0, 1 / 5], [1 / 5, 3 / 5]]
_SPREAD[0, 0] = [[1, 0], [0, 0]]
_READ = np.array([1, 1 / 3])


def pairs_of(num_qubits: int, depth: int) -> list[int]:
    """The lower qubit of each gate, layer after layer. Layer 1 pairs (0, 1), (2, 3), … and layer 2 (1, 2), …."""
    return [qubit for layer in range(depth) for qubit in range(layer % 2, num_qubits - 1, 2)]


def pair_gates(number: int) -> Gates:
    """Two-qubit Clifford `number` with the fewest CZs, 1.5 on average. Stored runs rely on this numbering.

    Single-qubit Cliffords come first. Then come no CZ, three for a swap, or one or two and a cycle on each qubit.
    """
    shape, singles = divmod(number, SINGLE_CLIFFORDS**2)
    gates: Gates = [
        (name, (wire,)) for wire, k in enumerate(divmod(singles, SINGLE_CLIFFORDS)) for name in TWIRLS[k]
    ]
    if shape < 2:
        return gates + (_CZ + _TURN + _CZ + _TURN + _CZ) * shape
    twice, cycles = divmod(shape - 2, 9)
    last: Gates = [(name, (wire,)) for wire, k in enumerate(divmod(cycles, 3)) for name in _CYCLES[k]]
    return gates + _CZ + (_TURN + _CZ) * twice + last


def _action(tableau: stim.Tableau) -> list[int]:
    """For each Pauli, coded as x + 2z per qubit in base 4: its image, plus 16 if the sign is minus."""
    width, codes = len(tableau), []
    for code in range(4**width):
        image = tableau(stim.PauliString("".join("IXZY"[code >> 2 * q & 3] for q in range(width))))
        codes.append(sum((0, 1, 3, 2)[image[q]] << 2 * q for q in range(width)) + 16 * (image.sign == -1))
    return codes


@cache
def action_tables() -> tuple[Bits, Bits]:
    """`_action` of every single-qubit Clifford, and of every two-qubit one."""
    singles = np.array(
        [_action(tableau_of([(name, (0,)) for name in each], [0])) for each in TWIRLS], np.uint8
    )
    left, right = singles[:, None, None, :], singles[None, :, :, None]
    both = ((left & 3) | (right & 3) << 2 | (left ^ right) & 16).reshape(-1, 16)
    shapes = np.array([_action(tableau_of(pair_gates(k * len(both)), [0, 1])) for k in range(20)], np.uint8)
    return singles, np.asarray(shapes[:, both & 15] ^ both & 16, np.uint8).reshape(PAIR_CLIFFORDS, 16)


@kernel
def fill_tableaux(
    singles: Bits,
    gates: Array,
    pairs: Ints,
    single_table: Bits,
    pair_table: Bits,
    tableaux: Words,
    signs: Bits,
) -> None:
    """Follow each X and Z through each setting's gates."""
    n, half = singles.shape[1], tableaux.shape[2] // 2
    codes = np.zeros(n, np.uint8)
    for setting in range(len(singles)):
        for row in range(2 * n):
            image = single_table[singles[setting, row % n], 1 + row // n]
            codes[row % n], minus = image & 3, image >> 4
            for gate, low in enumerate(pairs):
                if codes[low] | codes[low + 1]:
                    image = pair_table[gates[setting, gate], codes[low] + 4 * codes[low + 1]]
                    codes[low], codes[low + 1], minus = image & 3, image >> 2 & 3, minus ^ image >> 4
            signs[setting, row] = minus
            for qubit in range(n):
                place = np.uint64(qubit % 64)
                tableaux[setting, row, qubit // 64] |= np.uint64(codes[qubit] & 1) << place
                tableaux[setting, row, half + qubit // 64] |= np.uint64(codes[qubit] >> 1) << place
                codes[qubit] = 0


@cache
def _site(roles: tuple[int, ...]) -> Floats:
    """[occupied, left bond, right bond] for a qubit that in each layer is idle (0), a gate's left (1) or right (2).

    A gate's bond carries the input and the output of its left qubit, and its right qubit holds the chances.
    """
    carried = np.einsum("ia,oc->ioac", np.eye(2), np.eye(2)).reshape(2, 2, 1, 4)
    decided = _SPREAD.transpose(1, 3, 0, 2).reshape(2, 2, 4, 1)
    steps = [(np.eye(2).reshape(2, 2, 1, 1), carried, decided)[role] for role in roles]

    def then(early: Floats, late: Floats) -> Floats:
        joined = np.einsum("imab,mocd->ioacbd", early, late)
        return np.asarray(joined.reshape(2, 2, joined.shape[2] * joined.shape[3], -1))

    return np.asarray(np.einsum("ioab,o->iab", reduce(then, steps, np.eye(2).reshape(2, 2, 1, 1)), _READ))


def hit_rates(supports: Array, depth: int) -> Floats:
    """The chance that a setting measures a Pauli, for (Paulis, qubits) supports: contracted along the line."""
    n = supports.shape[1]
    packed = np.packbits(supports, axis=1)
    _, firsts, kinds = np.unique(np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel(), True, True)
    lefts = [[qubit + 1 < n and (qubit - layer) % 2 == 0 for layer in range(depth)] for qubit in range(n)]
    roles = [
        tuple(a + 2 * (q > 0 and b) for a, b in zip(lefts[q], lefts[q - 1], strict=True)) for q in range(n)
    ]
    rates, step = np.empty(len(firsts)), 2**22 >> (depth + 1)
    for start in range(0, len(firsts), step):
        some = supports[firsts[start : start + step]].astype(bool)
        bonds = np.ones((len(some), 1))
        for qubit in range(n):
            empty, occupied = _site(roles[qubit])
            bonds = np.where(some[:, qubit, None], bonds @ occupied, bonds @ empty)
        rates[start : start + step] = bonds[:, 0]
    return np.asarray(rates[kinds])
