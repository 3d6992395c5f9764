"""JSON files of counts, of arrays, or of a saved sampler result."""

import json
import re
from typing import Any

import numpy as np

from labshadow._arrays import Bits, Ints
from labshadow.data.array_files import read_arrays
from labshadow.data.cells import clean, heading, read_basis, read_bitstring, read_counts
from labshadow.data.counts import repeat_shots
from labshadow.data.dataset import Dataset
from labshadow.data.reading import Reading
from labshadow.data.sampler_results import encoded_shots, is_encoded_result

_NOT_SPACE = re.compile(r"\S")
_EXAMPLE = '{"XZ": {"01": 480, "11": 520}}'


def parse_json(text: str, reading: Reading) -> Any:
    """One JSON value, or a list of those on its lines. A repeated key is refused, since JSON would drop one."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        seen: dict[str, Any] = {}
        for key, value in pairs:
            if key in seen:
                raise reading.error(
                    f"the key {key[:40]!r} appears twice in one object. Add the two up, or use a list."
                )
            seen[key] = value
        return seen

    decoder, values, position = json.JSONDecoder(object_pairs_hook=unique), [], 0
    try:
        while start := _NOT_SPACE.search(text, position):
            value, position = decoder.raw_decode(text, start.start())
            values.append(value)
    except json.JSONDecodeError as error:
        raise reading.error(f"not valid JSON: {error.msg}.", error.lineno) from error
    except RecursionError as error:
        raise reading.error("the JSON is nested too deeply.") from error
    return values[0] if len(values) == 1 else values


def by_heading(record: Any) -> dict[str, Any]:
    """An object's fields, whatever their case and spacing; nothing for other values."""
    return {heading(key): value for key, value in record.items()} if isinstance(record, dict) else {}


def counted_shots(tables: list[Any], width: int, reading: Reading) -> tuple[Bits, Ints]:
    """Flat bits and offsets from one {bitstring: count} per setting."""
    step, owners, strings, cells = reading.steps()[1], [], [], []
    for setting, table in enumerate(tables):
        if not isinstance(table, dict) or not table:
            raise reading.error(f'setting {setting} needs counts such as {{"01": 480, "11": 520}}.')
        owners += [setting] * len(table)
        strings += [read_bitstring(clean(key), width, reading)[::step] for key in table]
        cells += [(0, clean(count) if isinstance(count, str) else f"{count!r}") for count in table.values()]
    bits, offsets = repeat_shots(owners, strings, read_counts(cells, reading))
    if not np.diff(offsets).all():
        raise reading.error(f"setting {np.diff(offsets).argmin()} has no shots. Leave it out.")
    return bits, offsets


def read_json(text: str, reading: Reading) -> Dataset:
    """A dataset from any of the JSON layouts in docs/your-data.md."""
    content = parse_json(text, reading)
    if is_encoded_result(content):
        bits, offsets, metadata = encoded_shots(content)
        labels = [by_heading(each).get("basis") for each in metadata]
        if None in labels or len(labels) != len(offsets) - 1:
            raise reading.error(
                'a sampler result does not say its bases. Give each circuit metadata={"basis": "XZ"}, '
                'or use Dataset.from_sampler or "labshadow ingest".'
            )
        bases = [read_basis(str(label), bits.shape[1], reading)[:: reading.steps()[0]] for label in labels]
        return reading.pauli_data(bases, bits, offsets)
    fields = by_heading(content)
    for name in ("design", "bit_order", "probabilities"):
        if heading(name) in fields:
            reading.declare(name, fields[heading(name)])
    if "bits" in fields:
        return read_arrays(fields, reading)
    body = next((fields[key] for key in ("counts", "settings", "data") if key in fields), content)
    if isinstance(body, list):
        records = [by_heading(record) for record in body]
        pairs = [
            (each.get("basis", each.get("bases", each.get("setting"))), each.get("counts"))
            for each in records
        ]
    else:
        options = ("design", "bitorder", "probabilities")
        pairs = (
            [pair for pair in body.items() if heading(pair[0]) not in options]
            if isinstance(body, dict)
            else []
        )
    if not pairs or not all(isinstance(label, str) for label, _ in pairs):
        raise reading.error(
            f'expected counts such as {_EXAMPLE}, or a list of {{"basis": ..., "counts": ...}}.'
        )
    width = len(read_basis(clean(str(pairs[0][0])), None, reading))
    bases = [read_basis(clean(str(label)), width, reading)[:: reading.steps()[0]] for label, _ in pairs]
    return reading.pauli_data(bases, *counted_shots([table for _, table in pairs], width, reading), "fixed")
