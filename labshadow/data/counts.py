"""Counts per setting, expanded into shots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, Ints, as_count
from labshadow.errors import InputError
from labshadow.measurements.settings import as_bases


def expand_counts(counts: Any) -> tuple[Bits, Bits, Ints]:
    """Bases, flat bits and offsets from {basis: {bitstring: count}} in Qiskit's order."""
    try:
        pairs = [
            (label, dict(table))
            for label, table in (counts.items() if isinstance(counts, Mapping) else counts)
        ]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or not all(isinstance(label, str) for label, _ in pairs):
        raise InputError('counts must look like {"XZ": {"01": 480, "11": 520}}, with at least one basis.')
    bases = as_bases([label[::-1] for label, _ in pairs])
    owners, strings, repeats = [], [], []
    for setting, (label, table) in enumerate(pairs):
        for key, count in table.items():
            string = key.replace(" ", "") if isinstance(key, str) else ""
            if len(string) != len(label) or string.strip("01"):
                raise InputError(
                    f"Basis {label} has the outcome {key!r}; expected a string of {len(label)} bits."
                )
            owners.append(setting)
            strings.append(string[::-1])
            repeats.append(as_count(count, f"The count of {key} in basis {label}", least=0))
        if not any(table.values()):
            raise InputError(f"Basis {label} has no shots. Leave it out.")
    return bases, *repeat_shots(owners, strings, repeats)


def repeat_shots(
    owners: Sequence[int], strings: Sequence[str], repeats: Sequence[int] | None
) -> tuple[Bits, Ints]:
    """Flat bits and offsets from checked bitstrings (qubit 0 first), the setting of each, and its count."""
    size = (len(strings) if repeats is None else sum(repeats)) * len(strings[0])
    limits.check("shots × qubits", size, "MAX_ARRAY_BYTES", "Split the counts into several datasets.")
    limits.check(
        "The memory to order these shots", 32 * size / len(strings[0]), "MAX_ARRAY_BYTES", "Split the counts."
    )
    distinct = np.frombuffer("".join(strings).encode(), np.uint8).reshape(len(strings), -1) - ord("0")
    rows, settings = np.arange(len(strings)), np.asarray(owners)
    if repeats is not None:
        # Counts have no order. Estimators that batch shots need a random one, whatever the order of the keys.
        rows = np.lexsort([*distinct.T, settings])
        rows = np.random.default_rng(0).permutation(np.repeat(rows, np.asarray(repeats, np.int64)[rows]))
    rows = rows[np.argsort(settings[rows], kind="stable")]
    return distinct[rows], np.searchsorted(settings[rows], np.arange(settings.max() + 2))
