"""Shots from the counts in a Qiskit result. Per-shot memory is never read, since providers disagree on its form."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from labshadow._arrays import Bits
from labshadow._seeds import child_seed
from labshadow.backends.base import Request
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.errors import BackendError, MissingResultError

_OUR_NAME = re.compile(r"labshadow_[0-9a-f]+_\d+")


def circuit_names(request: Request, rows: range) -> list[str]:
    """Names that any process can work out again, and that differ between the jobs of a run."""
    return [f"labshadow_{request.seed:x}_{row}" for row in rows]


def own_clbits(request: Request) -> int:
    """How many classical bits are sent before the readout's. Those of a circuit that uses none are left out."""
    circuit = as_qiskit(request.circuit)
    return int(circuit.num_clbits) if any(op.clbits for op in circuit.data) else 0


def bits_of_job(result: Any, requests: Sequence[Request], rows: Sequence[range]) -> list[Bits]:
    """(rows, shots, bits) for these rows of each request. The same result always gives the same bits."""
    parts = list(zip(requests, rows, strict=True))
    experiments = iter(_in_sent_order(result, [name for part in parts for name in circuit_names(*part)]))
    return [_bits_from_counts(islice(experiments, len(own)), request, own) for request, own in parts]


def _bits_from_counts(experiments: Iterable[Any], request: Request, rows: range) -> Bits:
    width, below = request.settings.width, own_clbits(request)
    size, bits = -(-width // 8), np.empty((len(rows), request.shots, width), np.uint8)
    for place, experiment in enumerate(experiments):
        counts = _counts_of(experiment, place, request.shots)
        pairs = sorted((_readout(key, width, below), int(count)) for key, count in counts.items())
        packed = np.frombuffer(b"".join(value.to_bytes(size, "little") for value, _ in pairs), np.uint8)
        outcomes = np.unpackbits(packed.reshape(-1, size), axis=1, count=width, bitorder="little")
        # Estimators split a setting's shots into batches, so equal outcomes must not stand together.
        rng = np.random.default_rng(child_seed(request.seed, 0, rows[place]))
        bits[place] = outcomes[rng.permutation(np.repeat(np.arange(len(pairs)), [n for _, n in pairs]))]
    return bits


def _field(holder: Any, name: str) -> Any:
    return holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)


def _name_of(experiment: Any) -> str | None:
    """The name that we gave its circuit, if the provider kept that anywhere."""
    header, data = _field(experiment, "header"), _field(experiment, "data")
    found = (
        _field(header, "name"),
        *(_field(_field(each, "metadata"), "labshadow") for each in (header, data)),
    )
    return next((name for name in found if isinstance(name, str) and _OUR_NAME.fullmatch(name)), None)


def _in_sent_order(result: Any, names: list[str]) -> list[Any]:
    experiments = list(getattr(result, "results", None) or ())
    if len(experiments) < len(names):
        raise MissingResultError(f"The result holds {len(experiments)} of the {len(names)} circuits sent.")
    found = [_name_of(each) for each in experiments]
    if len(found) == len(names):
        if all(name in (None, sent) for name, sent in zip(found, names, strict=True)):
            return experiments
        if set(found) == set(names):
            by_name = dict(zip(found, experiments, strict=True))
            return [by_name[name] for name in names]
    raise BackendError(
        "The result is of other circuits than those sent. Check that the job's id is the right one."
    )


def _counts_of(experiment: Any, place: int, shots: int) -> Mapping[Any, Any]:
    counts = _field(_field(experiment, "data"), "counts")
    if _field(experiment, "success") is False or not isinstance(counts, Mapping) or not counts:
        raise MissingResultError(f"The result has no counts for circuit {place}.")
    if not all(isinstance(count, Real) and float(count) >= 0 and count % 1 == 0 for count in counts.values()):
        raise BackendError(
            f"The counts of circuit {place} are not whole numbers of shots. Turn off the provider's error mitigation."
        )
    if (total := sum(counts.values())) != shots:
        raise (MissingResultError if total < shots else BackendError)(
            f"Circuit {place} came back with {total:,} shots, not the {shots:,} asked for. Check the provider's shot "
            "limits, and turn off its postselection and error mitigation."
        )
    return counts


def _readout(key: Any, width: int, below: int) -> int:
    """The value of the last register, which stands leftmost in a string and highest in a number."""
    value = -1
    if isinstance(key, Integral):
        value = int(key)
    elif isinstance(key, str) and re.fullmatch("0x[0-9a-f]+|0b[01]+", key, re.IGNORECASE):
        value = int(key, 0)
    elif isinstance(key, str) and re.fullmatch("[01][01 ]*", key):
        registers = key.split()
        if sum(map(len, registers)) == width + below and (len(registers) == 1 or len(registers[0]) == width):
            value = int("".join(registers), 2)
    if not 0 <= value < 1 << (width + below):
        raise BackendError(
            f"The outcome {key!r} is not one of the {width + below} classical bits that were sent. A provider that "
            "departs from Qiskit's form of counts needs an adapter: subclass labshadow.backends.Backend."
        )
    return value >> below
