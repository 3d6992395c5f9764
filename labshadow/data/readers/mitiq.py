"""The pair of lists that Mitiq's `shadow_quantum_processing` returns. Qubit 0 is leftmost in both."""

from typing import Any

import numpy as np

from labshadow._arrays import Bits, as_array, as_bits
from labshadow.errors import InputError
from labshadow.measurements.ensembles.pauli import as_bases


def is_mitiq_pair(content: Any) -> bool:
    """Whether parsed JSON is a list of outcomes followed by a list of Pauli strings."""
    return (
        isinstance(content, list)
        and len(content) == 2
        and all(isinstance(each, list) and each for each in content)
        and all(isinstance(each, str) and each.isalpha() for each in content[1])
    )


def mitiq_arrays(outcomes: Any, pauli_strings: Any = None) -> tuple[Bits, Bits]:
    """Bases and bits, each (shots, qubits). Early versions of Mitiq give eigenvalues in place of bitstrings."""
    try:
        outcomes, pauli_strings = outcomes if pauli_strings is None else (outcomes, pauli_strings)
    except (TypeError, ValueError):
        raise InputError('Expected Mitiq\'s pair of lists, such as (["01", "11"], ["XZ", "ZY"]).') from None
    array = as_array(outcomes, "Mitiq's outcomes")
    if array.dtype.kind in "US" and array.ndim == 1:
        strings = array.astype(str).tolist()
        if wrong := [each for each in strings if each.strip("01") or len(each) != len(strings[0])]:
            raise InputError(f"Mitiq's first list holds bitstrings of one length, not {wrong[0][:40]!r}.")
        array = np.array([[int(bit) for bit in each] for each in strings])
    elif array.dtype.kind in "if" and np.isin(array, (1, -1)).all():
        array = array < 0
    bases, bits = as_bases(pauli_strings), as_bits(array, "Mitiq's outcomes")
    if bits.shape != bases.shape:
        raise InputError(
            f"Mitiq's lists must match, but the outcomes have shape {bits.shape} and the Pauli strings "
            f"{bases.shape}."
        )
    return bases, bits
