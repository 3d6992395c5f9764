"""The result files of IBM's services, old and new, and of Amazon Braket. Classical bit i is qubit i."""

import zlib
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Ints, as_bits, as_count
from labshadow.data.dataset import Dataset
from labshadow.data.readers.columns import listed, option_hint
from labshadow.data.readers.counts import (
    Registers,
    encoded_registers,
    measured_width,
    register_shots,
    repeat_shots,
    require_room_for_shots,
)
from labshadow.data.readers.leftovers import Rows, account_for
from labshadow.data.readers.outcomes import as_iq, as_register, with_extras
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.roles import ROLES, claim
from labshadow.data.readers.tables.datasets import take_circuit_as_setting
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.data.readers.tables.records import fields_of, flat_table
from labshadow.errors import InputError

_ASK_FOR_BASES = 'Give each circuit metadata={"basis": "XZ"} before it runs, or use "labshadow ingest"'


@dataclass
class Results:
    """Each circuit's registers, and a table with a row of metadata for each circuit that `where` keeps."""

    source: str
    circuits: list[Registers]
    metadata: Table

    def shots(self, width: int) -> tuple[Array, Ints]:
        """Flat bits or IQ points, and offsets."""
        reading = self.metadata.reading
        kept = [self.circuits[number - 1] for number, _ in self.metadata.rows]
        return register_shots(kept, reading.take("register"), width, reading.notes)

    def account(self, bases: Sequence[Hashable]) -> None:
        """Judge the metadata that has no role."""
        table = self.metadata
        cells = {column: table.values(column) for column in table.spare}
        account_for(table.found, cells, Rows(bases, range(len(bases)), None, True), table.reading)


def read_results(results: Results) -> Dataset:
    """A dataset from circuits whose metadata names their bases."""
    table, reading = results.metadata, results.metadata.reading
    if results.source == "Braket":
        raise reading.error(
            "this is an Amazon Braket result, which holds bits without their bases. Pass its measurements and "
            'the bases to Dataset.from_paulis, or use "labshadow ingest" if it ran an exported schedule.'
        )
    if "basis" not in table.columns:
        keys = f" If one of {listed(table.header)} is the basis, use {option_hint('basis', 'NAME')}."
        raise reading.error(
            f"this {results.source} result does not say which basis each circuit measured. {_ASK_FOR_BASES} "
            f"or Dataset.from_sampler(result, bases).{keys * bool(table.header)}"
        )
    bases = table.bases()
    take_circuit_as_setting(table, bases)
    results.account(bases)
    bits, offsets = results.shots(len(bases[0]))
    if len(bases) != len(offsets) - 1:
        raise reading.error("a circuit was swept over parameters. Use Dataset.from_sampler(result, bases).")
    if bits.shape[1] != len(bases[0]):
        raise reading.error(
            f"the bases have {len(bases[0])} letters, but each shot has {bits.shape[1]} bits."
        )
    width, notes = measured_width(bases)
    reading.notes += notes
    measured = [each[:width] for each in bases]
    bits, extras = as_register(
        np.ascontiguousarray(bits[:, :width]), reading.take("lost"), reading.calibration
    )
    return with_extras(reading.pauli_data(measured, bits, offsets), extras)


def read_result_file(content: Any, reading: Reading) -> Results | None:
    """The results in parsed JSON, or None if it is not a result file. A list holds one file's worth per job."""
    jobs = [_unwrapped(job) for job in (content if isinstance(content, list) else [content])]
    sources = {_source(job) for job in jobs}
    if len(sources) != 1 or (source := sources.pop()) is None:
        return None
    reader = {"sampler": encoded_registers, "Braket": _braket, "IBM": _ibm}[source]
    circuits, metadata = [], []
    try:
        if source == "IBM":
            tables = (each["data"].get("counts") or {} for job in jobs for each in job["results"])
            require_room_for_shots(sum(n for each in tables for n in each.values() if type(n) is int), 1)
        for job in jobs:
            own, described = reader(job)
            circuits += own
            metadata += [each if isinstance(each, dict) else {} for each in described]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError, zlib.error) as error:
        raise reading.error(f"the saved {source} result is damaged or incomplete ({error!r}).") from error
    if not circuits:
        raise reading.error(f"the saved {source} result holds no circuit.")
    reading.unit = "circuit"
    names, values = fields_of(metadata, reading)
    found = claim(names, reading, {role: ROLES[role] for role in ("basis", "setting")}, noun="metadata key")
    table = flat_table(found, values, reading)
    table.demote("bitstring")
    table.select()
    return Results(source, circuits, table)


def quasi_records(content: Any) -> list[dict[str, Any]] | None:
    """Records of probabilities from the result of IBM's first sampler, or None if this is not one."""
    if not isinstance(content, dict) or not isinstance(tables := content.get("quasi_dists"), list):
        return None
    metadata = content.get("metadata")
    if not isinstance(metadata, list) or len(metadata) != len(tables):
        metadata = [{}] * len(tables)
    return [
        (own if isinstance(own, dict) else {}) | {"probabilities": table}
        for own, table in zip(metadata, tables, strict=True)
    ]


def _unwrapped(job: Any) -> Any:
    """A Qiskit `Result` as its dictionary, from the object or from what `RuntimeEncoder` makes of it."""
    if is_result(job):
        return job.to_dict()
    return job.get("__value__") if isinstance(job, dict) and job.get("__type__") == "Result" else job


def is_result(value: Any) -> bool:
    """Whether this is the `Result` of a Qiskit backend's job."""
    return hasattr(value, "results") and hasattr(value, "to_dict")


def _source(job: Any) -> str | None:
    if not isinstance(job, dict):
        return None
    if job.get("__type__") == "PrimitiveResult":
        return "sampler"
    if "braketSchemaHeader" in job or {"measurements", "measuredQubits"} <= job.keys():
        return "Braket"
    results = job.get("results")
    if isinstance(results, list) and results and all(isinstance(each, dict) for each in results):
        return "IBM" if isinstance(results[0].get("data"), dict) and "basis" not in results[0] else None
    return None


def _braket(job: dict[str, Any]) -> tuple[list[Registers], list[Any]]:
    if not job.get("measurements"):
        raise InputError("This Amazon Braket result holds no bases, and no list of measurements either.")
    bits = as_bits(job["measurements"], "measurements")
    order = np.argsort(job.get("measuredQubits") or range(bits.shape[1]))
    return [{"measurements": bits.reshape(len(bits), len(order))[:, order]}], [{}]


def _ibm(job: dict[str, Any]) -> tuple[list[Registers], list[Any]]:
    """`Result.to_dict()` has counts or memory of all classical bits. The REST API has samples per register."""
    circuits, metadata = [], []
    for number, result in enumerate(job["results"], 1):
        if result.get("success") is False:
            raise InputError(f"Circuit {number} of the result failed ({result.get('status')}).")
        data, header = result["data"], result.get("header") or {}
        sampled = {name: each for name, each in data.items() if isinstance(each, dict) and "samples" in each}
        if sampled:
            registers = {name: _samples(each["samples"], each["num_bits"]) for name, each in sampled.items()}
            circuits.append(registers)
            metadata.append((result.get("metadata") or {}).get("circuit_metadata"))
        else:
            circuits.append(_old_registers(result, number))
            metadata.append(header.get("metadata"))
    return circuits, metadata


def _old_registers(result: dict[str, Any], number: int) -> Registers:
    data, header = result["data"], result.get("header") or {}
    level = result.get("meas_level", 2)
    if level != 2 and (level != 1 or result.get("meas_return") == "avg"):
        raise InputError(
            f"Circuit {number} of the result holds {'averaged IQ values' if level == 1 else 'raw traces'}, but single "
            'shots are needed. Run it with meas_level=2, or with meas_level=1 and meas_return="single".'
        )
    if level == 1:
        points = as_iq(data["memory"], 0)
        return _split(points, {"memory_slots": points.shape[1]} | header, result, number)
    if not (data.get("counts") or data.get("memory")):
        others = [name for name, each in data.items() if each]
        raise InputError(f"Circuit {number} of the result has no counts or classified shots, only {others}.")
    width = (
        header["memory_slots"] if "memory_slots" in header else sum(size for _, size in header["creg_sizes"])
    )
    width = as_count(width, "memory_slots")
    counts: Counter[str] = Counter()
    for key, count in (data.get("counts") or {}).items():
        counts[_string(key, width)] += as_count(count, f"The count of {key} in circuit {number}", least=0)
    if data.get("memory"):
        bits = _samples(data["memory"], width)
        if counts and +counts != Counter(_string(each, width) for each in data["memory"]):
            raise InputError(f"The 'counts' and the 'memory' of circuit {number} disagree.")
    else:
        bits = repeat_shots([0] * len(counts), list(counts), list(counts.values()))[0]
    return _split(bits, header, result, number)


def _split(bits: Array, header: dict[str, Any], result: dict[str, Any], number: int) -> Registers:
    """The registers among the (shots, classical bits) outcomes of one circuit."""
    sizes = header.get("creg_sizes") or [["memory", header["memory_slots"]]]
    if not len(bits) or (isinstance(result.get("shots"), int) and result["shots"] != len(bits)):
        raise InputError(
            f"Circuit {number} has {len(bits):,} outcomes, but 'shots' says {result.get('shots')}."
        )
    ends = np.cumsum([as_count(size, "A register's size") for _, size in sizes])
    if ends[-1] != bits.shape[1]:
        raise InputError(f"The 'creg_sizes' of circuit {number} do not add up to its 'memory_slots'.")
    parts = np.split(bits, ends[:-1], axis=-1)
    return {str(name): part for (name, _), part in zip(sizes, parts, strict=True)}


def _string(outcome: str, width: int) -> str:
    """A hexadecimal or binary outcome with classical bit 0 first."""
    limits.check("The number of classical bits", width, "MAX_QUBITS", "Is the result damaged?")
    value = int(outcome.replace(" ", ""), 16 if outcome.lower().startswith("0x") else 2)
    if value < 0 or value >> width:
        raise InputError(f"The outcome {outcome[:40]!r} does not fit in {width} bits.")
    return format(value, f"0{width}b")[::-1]


def _samples(samples: Any, width: int) -> Bits:
    array, width = np.array(samples, object), as_count(width, "num_bits")
    limits.check("shots × bits", array.size * width, "MAX_ARRAY_BYTES", "Split the result.")
    strings = {outcome: _string(outcome, width) for outcome in set(array.flat)}
    bits = repeat_shots([0] * array.size, [strings[outcome] for outcome in array.flat], None)[0]
    return bits.reshape(len(array), *array.shape[1:], width)
