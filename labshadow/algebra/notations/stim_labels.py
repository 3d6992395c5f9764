"""Stim's dense labels, which look like Qiskit's but have qubit 0 leftmost."""

import re
from collections.abc import Callable
from typing import Any

from labshadow.algebra.notations.pauli_sums import PauliSum, dense_string
from labshadow.caveats import warn

_STIM = re.compile(r"([+-]?)(i?)([IXYZ_]*)")


def stim_string(text: str) -> PauliSum | None:
    """Stim's dense form, such as "-X_Z", in which qubit 0 is leftmost."""
    if not (match := _STIM.fullmatch(text)):
        return None
    return PauliSum({}).add(dense_string(match[3]), (-1 if match[1] == "-" else 1) * (1j if match[2] else 1))


def in_one_order(labels: list[Any]) -> list[Any]:
    """Stim prints "_" only where a string has an identity, so labels such as "+XYZ" beside those are its too."""
    marked = [each for each in labels if isinstance(each, str) and "_" in each]
    if not any(re.fullmatch(r"[+-]?[XYZ_]+", each) for each in marked):
        return labels
    turned = list(labels)
    for index, each in enumerate(labels):
        if isinstance(each, str) and (match := re.fullmatch(r"\+?(-?)([XYZ]+)", each)):
            turned[index] = match[1] + match[2][::-1]
            if each[0] not in "+-" and turned[index] != each:
                warn(
                    "assumed",
                    'Beside labels with "_", those without I are also read as in Stim, with qubit 0 leftmost.',
                )
    return turned


def note_doubtful_order(label: str, note: Callable[[str], None]) -> None:
    """Stim and Cirq print a leading plus and Qiskit does not, but without a "_" that proves nothing."""
    if re.fullmatch(r"\+[IXYZ]+", label) and label[1:] != label[:0:-1]:
        note(
            'A label such as "+XYZ" is read with qubit 0 rightmost. If Stim or Cirq printed it, qubit 0 is leftmost: '
            'write stim.PauliString("+XYZ"), or pass the object.'
        )
