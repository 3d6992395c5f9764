"""`load`: a run, or any file that an importer reads, recognised by its content."""

from pathlib import Path
from typing import Any

from labshadow import _files
from labshadow._arrays import as_choice
from labshadow.data.array_files import read_arrays, read_stacked
from labshadow.data.cells import without_wrapping
from labshadow.data.dataset import Dataset
from labshadow.data.huang import is_huang, read_huang
from labshadow.data.json_files import read_json
from labshadow.data.reading import BIT_ORDERS, Reading
from labshadow.data.storage import RunDirectory
from labshadow.data.tables import read_table
from labshadow.errors import InputError, warn


def load(
    path: _files.PathLike,
    *,
    design: str | None = None,
    bit_order: str | None = None,
    probabilities: Any = None,
    skip_damaged: bool = False,
) -> Dataset:
    """Read a run directory, or import CSV, TSV, JSON, npz, npy or Huang's text (see docs/your-data.md).

    Whatever a file leaves open is settled by its format's convention, with a warning that says how.

    Args:
        design: "random" or "fixed".
        bit_order: Where qubit 0 stands in strings: "right", "left", or "mixed" for left in bases only.
        probabilities: Those of a biased random schedule, by name as in `PauliSchedule`.
        skip_damaged: Leave out a run's damaged chunks, where otherwise they are an error.

    >>> _ = Path("counts.csv").write_text("basis,bitstring,count\\nXZ,01,480\\nXZ,11,520")
    >>> load("counts.csv", design="fixed", bit_order="right")
    <Dataset: 2 qubits, 1 fixed pauli settings, 1,000 shots>
    """
    if RunDirectory.is_at(path):
        if design or bit_order or probabilities is not None:
            raise InputError(
                f"{path} is a run, which records its own design and bit order. Leave those options out."
            )
        return RunDirectory.open(path).load(skip_damaged=skip_damaged)
    reading = Reading(
        Path(path), design, bit_order and as_choice(bit_order, "bit_order", BIT_ORDERS), probabilities
    )
    try:
        data = _read(_files.read_bytes(path), reading)
    except InputError as error:
        if str(reading.path) in str(error):
            raise
        raise type(error)(f"{path}: {error}") from error
    if design not in (None, data.design):
        raise reading.error(f"these settings are a {data.design} design, and cannot be read as {design!r}.")
    for note in reading.notes:
        warn(note)
    return reading.finish(data)


def kind_of(content: bytes, path: _files.PathLike) -> tuple[str, Any]:
    """("npz", arrays), ("npy", array), or ("json" or "text", the decoded text)."""
    if content.startswith(b"PK"):
        arrays = _files.unpack_arrays(content, path)
        if not arrays:
            raise InputError(f"{path} is an archive or a workbook without arrays. Save it as CSV.")
        return "npz", arrays
    if content.startswith(b"\x93NUMPY"):
        return "npy", _files.unpack_array(content, path)
    text = without_wrapping(_files.decode_text(content, path))
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return "json" if text.lstrip()[0] in "{[" else "text", text


def _read(content: bytes, reading: Reading) -> Dataset:
    kind, parsed = kind_of(content, reading.path)
    if kind == "text":
        return read_huang(parsed, reading) if is_huang(parsed) else read_table(parsed, reading)
    if kind == "json":
        return read_json(parsed, reading)
    return read_arrays(parsed, reading) if kind == "npz" else read_stacked(parsed, reading)
