"""Estimates as rows of a table: their names, and their .csv and .json files."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files, _text
from labshadow.errors import InputError


def entry_names(given: tuple[str, ...], shape: tuple[int, ...]) -> list[str]:
    """A name for each number of an array, from a name for each number, for each matrix or for all."""
    if len(shape) > 2 and len(given) == shape[0]:
        return [f"{name}{list(index)}" for name in given for index in np.ndindex(shape[1:])]
    if len(given) == math.prod(shape):
        return list(given)
    stem = given[0] if len(given) == 1 else ""
    return [f"{stem}{list(index) or ''}" for index in np.ndindex(shape)]


def records_as_json(records: list[dict[str, Any]], notes: tuple[str, ...] = ()) -> str:
    """{"estimates": [...], "notes": [...]}, with null for NaN and infinity, which JSON lacks."""
    plain = [
        {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in record.items()}
        for record in records
    ]
    return json.dumps({"estimates": plain, "notes": list(notes)}, indent=1)


def save_records(path: _files.PathLike, records: list[dict[str, Any]], notes: tuple[str, ...] = ()) -> None:
    """Write estimates to a new .csv or .json file."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json"):
        raise InputError(f"Estimates are saved as .csv or .json, so {path} needs one of those endings.")
    keys = dict.fromkeys(key for record in records for key in record)
    rows = ([record.get(key, "") for key in keys] for record in records)
    text = _text.csv_table(keys, rows) if suffix == ".csv" else records_as_json(records, notes)
    _files.write_bytes(path, text.encode())
