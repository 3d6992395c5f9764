"""Files are written whole and then renamed, and read with their size checked and no pickle."""

import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
from pydantic import BaseModel

from labshadow import limits
from labshadow._arrays import Array
from labshadow._records import Model, validated
from labshadow.errors import InputError, StorageError, refuse_existing

PathLike = str | os.PathLike[str]


def write_bytes(path: PathLike, content: bytes, *, overwrite: bool = False) -> None:
    """Write a file so that a crash leaves either the old content or the new."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise unwritable(path, error) from error


def unwritable(path: Path, error: OSError) -> StorageError:
    """What to raise when writing has failed."""
    return StorageError(
        f"Could not write {path}: {error.strerror or error}. Nothing already saved was harmed. "
        "Free some space or fix the permissions, then try again."
    )


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """A file within the size limit, to be read."""
    path = Path(path)
    try:
        limits.check(f"The size of {path}", path.stat().st_size, "MAX_FILE_BYTES", "Split the file.")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error


def read_bytes(path: PathLike) -> bytes:
    """The content of a file within the size limit."""
    with opened(path) as file:
        return file.read()


#: These arrays of a shots file are worth compressing.
_REPETITIVE = ("prepared", "measured", "measured_kinds", "measured_lost", "lost")


def pack_arrays(arrays: Mapping[str, Array]) -> bytes:
    """The bytes of an npz file. Equal arrays give equal bytes, so checksums can be compared."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED if name in _REPETITIVE else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def unpack_arrays(content: bytes, name: object, *, foreign: bool = False) -> dict[str, Array]:
    """The arrays of an npz file, whose sizes are checked first.

    A `foreign` file is also held to `MAX_EXPANSION`, unless its manifest shows that labshadow wrote it.
    """
    with _reading_arrays(name), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        size = sum(_declared_bytes(archive.open(member)) for member in members)
        foreign = foreign and not any(member.endswith("manifest.npy") for member in members)
        limits.check_unpacked(str(name), size, len(content) if foreign else size)
        return {
            each[:-4]: np.lib.format.read_array(archive.open(each), allow_pickle=False) for each in members
        }


def unpack_array(content: bytes, name: object) -> Array:
    """The array of an npy file."""
    with _reading_arrays(name):
        limits.check_unpacked(str(name), _declared_bytes(io.BytesIO(content)), len(content))
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


@contextlib.contextmanager
def _reading_arrays(name: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, its codecs and NumPy's header parser share no base class
        raise InputError(f"{name} is not a readable NumPy file of plain arrays: {error}") from error


def _declared_bytes(file: IO[bytes]) -> int:
    is_version_1 = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    return abs(math.prod(shape)) * max(dtype.itemsize, 1)


def parse_record(model: type[Model], content: bytes | str, name: object) -> Model:
    """Validate a JSON record. One from a later format version is refused by name."""
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}") from error
    known = model.model_fields.get("format_version")
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if known and isinstance(version, int) and version > known.default:
        raise InputError(
            f"{name} has format version {version}, and this labshadow reads up to {known.default}. "
            "Upgrade labshadow."
        )
    return validated(model, fields, name)


def record_array(record: BaseModel) -> Array:
    """A record as the bytes of its JSON, which an npz file can hold beside its arrays without pickle."""
    return np.frombuffer(record.model_dump_json().encode(), np.uint8)


def parse_record_array(model: type[Model], array: Array, name: object) -> Model:
    """The inverse of `record_array`, validated as by `parse_record`."""
    return parse_record(model, np.asarray(array).tobytes(), name)


def read_text(path: PathLike) -> str:
    """A text file as Windows, a spreadsheet or a script saved it, with plain newlines."""
    return decode_text(read_bytes(path), path)


def decode_text(content: bytes, path: PathLike) -> str:
    """`read_text` for content that is already read."""
    marks = {
        b"\xff\xfe\0\0": "utf-32",
        b"\0\0\xfe\xff": "utf-32",
        b"\xff\xfe": "utf-16",
        b"\xfe\xff": "utf-16",
    }
    encoding = next((name for mark, name in marks.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Every legacy code page agrees on the ASCII that carries the data; only titles can differ.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV, JSON or plain text.")
    if "\r" in text:  # searching is far quicker than replacing
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")
