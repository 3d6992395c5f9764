"""Fitted duals on disk: one npz file of plain arrays, with a JSON record among them."""

from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt

from labshadow import __version__, _files, limits
from labshadow._arrays import Array
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.errors import InputError
from labshadow.estimators.duals.blocks import MAX_BLOCK_SIZE, BlockStates
from labshadow.estimators.duals.outcomes import Sites

Places = Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]
Record = TypeVar("Record", bound=BaseModel)


class LocalDualsRecord(BaseModel):
    """Everything but the states."""

    model_config = ConfigDict(frozen=True, extra="ignore")

    format: Literal["labshadow-local-duals"] = "labshadow-local-duals"
    format_version: int = 1
    labshadow_version: str = __version__
    sites: Annotated[tuple[Places, ...], Field(min_length=1)]
    blocks: tuple[Places, ...]
    fitted_on: str


class FitFile:
    """The arrays of a saved fit, each checked as it is read."""

    def __init__(self, path: _files.PathLike) -> None:
        self.path, self.arrays = path, _files.unpack_arrays(_files.read_bytes(path), path)

    def record(self, model: type[Record], what: str) -> Record:
        """The record. `what` says what the file should have been."""
        if "record" not in self.arrays:
            raise InputError(f"{self.path} is not {what}.")
        return _files.parse_record_array(model, self.arrays["record"], self.path)

    def require(self, holds: object, what: str) -> None:
        """Raise, saying `what` is damaged, unless a condition holds."""
        if not holds:
            raise InputError(f"{self.path} is damaged: {what}. Fit the estimator again.")

    def floats(self, name: str, *shape: int | None) -> Array:
        """A finite array. None stands for any length."""
        array = self.arrays.get(name, np.empty(0))
        fits = array.ndim == len(shape) and all(
            n in (None, m) for n, m in zip(shape, array.shape, strict=True)
        )
        self.require(
            fits and array.size and array.dtype.kind == "f", f"{name} is missing or has the wrong shape"
        )
        self.require(np.isfinite(array).all(), f"{name} is not finite")
        return array.astype(np.float64)

    def block_states(self, sites: Sites, blocks: tuple[tuple[int, ...], ...]) -> BlockStates:
        """The state of each block."""
        qubits = [qubit for site in sites for qubit in site]
        self.require(
            len(set(qubits)) == len(qubits) and max(qubits) < limits.MAX_QUBITS, "its sites are not valid"
        )
        self.require(sorted(sum(blocks, ())) == list(range(len(sites))), "its blocks do not cover its sites")
        widths = [sum(len(sites[place]) for place in block) for block in blocks]
        self.require(max(widths) <= max(MAX_BLOCK_SIZE, *map(len, sites)), "a block is too large")
        states = tuple(self.floats(f"state_{place}", 4**width) for place, width in enumerate(widths))
        positive = all(np.linalg.eigvalsh(from_pauli_vector(each))[0] > 0 for each in states)
        self.require(positive, "a state is not positive")
        return BlockStates(sites, blocks, states)


def save(fit: BlockStates, fitted_on: str, path: _files.PathLike, overwrite: bool) -> None:
    """Write local duals."""
    record = LocalDualsRecord(sites=fit.sites, blocks=fit.blocks, fitted_on=fitted_on)
    arrays = {"record": _files.record_array(record)} | {
        f"state_{b}": state for b, state in enumerate(fit.states)
    }
    _files.write_bytes(path, _files.pack_arrays(arrays), overwrite=overwrite)


def load(path: _files.PathLike) -> tuple[BlockStates, str]:
    """The inverse of `save`."""
    file = FitFile(path)
    record = file.record(LocalDualsRecord, "a file of local duals. Make one with LocalDuals.save")
    return file.block_states(record.sites, record.blocks), record.fitted_on
