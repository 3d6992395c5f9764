"""Qiskit's labels with projectors, such as "0+Z". Many of them also read as numbers or sums."""

import re
from typing import Any

from labshadow.algebra.notations.pauli_sums import PauliSum, in_one_order, placed_letters
from labshadow.algebra.notations.printed_sums import read_sum
from labshadow.caveats import warn
from labshadow.errors import InputError

_LABEL = re.compile(r"[IXYZ01+\-rl]+")
_NUMBERED = re.compile(r"(?:[+-]?[IXYZ](?:0|1[01]*+))++")
_LIKE_BITS = re.compile(r"^[01][IXYZ01]+$|(?<![\w.,])(?<![eE][+-])0[01]++(?![\w.])")


def told_apart(labels: list[Any], width: int, *, bare: bool) -> list[Any]:
    """The labels, with a `PauliSum` in the place of each one that holds Qiskit's projectors.

    Such a label has one of Qiskit's letters for each qubit of the register. Two kinds are read as Paulis all the same:
    one with a leading sign, if the labels are `bare` of coefficients; and one with qubit numbers, such as "Z0" on two
    qubits, unless the labels beside it are Qiskit's.
    """
    if (turned := in_one_order(labels)) is not labels:
        return turned
    fitting = [
        each for each in labels if isinstance(each, str) and len(each) == width and _LABEL.fullmatch(each)
    ]
    as_sum = {each: _is_a_sum(each, width) for each in fitting if each.strip("IXYZ")}
    signed = {each for each in as_sum if as_sum[each] and bare and each[0] in "+-"}
    numbered = {each for each in as_sum if as_sum[each] and _NUMBERED.fullmatch(each)}
    all_fit, projectors = len(fitting) == len(labels), as_sum.keys() - signed - numbered
    if all_fit and (projectors or (not bare and len(numbered) < len(set(fitting)))):
        doubtful = set() if projectors else numbered
        projectors |= numbered - signed
    else:
        doubtful = {each for each in numbered if (len(each) > 2 if bare else all_fit)}
    if bare:
        doubtful |= signed | {each for each in projectors if as_sum[each] and re.search("[IXYZ]", each)}
    if doubtful:
        label = min(doubtful)
        readings = "Qiskit's label, whose 0, 1, + and - are projectors", "Paulis with qubit numbers or signs"
        taken, other = readings if label in projectors else readings[::-1]
        warn(
            "assumed",
            f"On {width} qubits, {label!r} is read as {taken}, and not as {other}. Write it with a space, as in "
            f"{label + ' '!r}, for the Paulis, or as SparseObservable({label!r}) for the projectors.",
        )
    others = (each for each in labels if isinstance(each, str) and each not in projectors)
    if digits := next(filter(_LIKE_BITS.search, others), None):
        warn(
            "assumed",
            f"The zeros and ones in {digits[:40]!r} are read as a number. A projector needs a label of its own, with a "
            f"letter for each of the {width} qubits.",
        )
    read = {label: placed_letters(label[::-1], range(width)) for label in projectors}
    return [read.get(each, each) if isinstance(each, str) else each for each in labels] if read else labels


def _is_a_sum(label: str, width: int) -> bool:
    try:
        total: PauliSum = read_sum(label)
    except InputError:
        return False
    return total.width <= width
