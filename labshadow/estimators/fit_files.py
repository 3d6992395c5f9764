"""A fit on disk: one file of plain arrays and a JSON record. Nothing is pickled."""

from collections.abc import Mapping
from itertools import chain, repeat
from typing import Generic, Self

import numpy as np
from pydantic import BaseModel

from labshadow import _files
from labshadow._arrays import Array
from labshadow._records import Header, Model
from labshadow.caveats import CODES, Caveat, distinct
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import content_hash
from labshadow.errors import InputError


def fingerprint(data: Dataset) -> str:
    """Equal for datasets with the same shots, in any order."""
    return f"{content_hash(data):016x}"


class NotedHeader(Header):
    """With the text and the code of each of the fit's caveats."""

    notes: tuple[str, ...] = ()
    note_codes: tuple[str, ...] = ()

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """The notes. One whose code was not stored, or is from a later release, has the code "recorded"."""
        codes = chain((code if code in CODES else "recorded" for code in self.note_codes), repeat("recorded"))
        return tuple(map(Caveat, codes, self.notes))

    def with_notes(self, *notes: str) -> Self:
        """A copy with these notes."""
        caveats = distinct(notes)
        codes = tuple(each.code for each in caveats)
        return self.model_copy(update={"notes": tuple(map(str, caveats)), "note_codes": codes})


class FitFile(Generic[Model]):
    """The `record` and the `arrays` of an npz file, which are checked as they are read.

    `what` says what the file should have been.
    """

    def __init__(self, path: _files.PathLike, model: type[Model], what: str) -> None:
        self.path = path
        text, self.arrays = self._unpack(_files.read_bytes(path))
        if text is None:
            raise InputError(f"{path} is not {what}.")
        self.record = _files.parse_record(model, text, path)

    def _unpack(self, content: bytes) -> tuple[bytes | str | None, dict[str, Array]]:
        arrays = _files.unpack_arrays(content, self.path)
        return arrays.pop("record").tobytes() if "record" in arrays else None, arrays

    @staticmethod
    def write(path: _files.PathLike, record: BaseModel, arrays: Mapping[str, Array], overwrite: bool) -> None:
        """Write the file whole, then rename it."""
        content = _files.pack_arrays({"record": _files.record_array(record), **arrays})
        _files.write_bytes(path, content, overwrite=overwrite)

    def damaged(self, what: object) -> InputError:
        """The error that says `what` is wrong with the file."""
        return InputError(f"{self.path} is damaged: {what}. Restore it, or fit again.")

    def require(self, holds: object, what: str) -> None:
        """Raise, saying `what` is wrong, unless a condition holds."""
        if not holds:
            raise self.damaged(what)

    def floats(self, name: str, *shape: int | None, dtype: type = float) -> Array:
        """A finite array, real unless `dtype` is complex. None stands for any length."""
        array, label = self.arrays.get(name, np.empty(0)), name.replace("_", " ")
        fits = array.ndim == len(shape) and all(n in (None, array.shape[i]) for i, n in enumerate(shape))
        typed = array.dtype.kind in ("f", np.dtype(dtype).kind)
        self.require(fits and typed and array.size, f"its {label} array is missing or has the wrong shape")
        self.require(np.isfinite(array).all(), f"its {label} array is not finite")
        return array.astype(dtype)
