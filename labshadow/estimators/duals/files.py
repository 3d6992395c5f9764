"""Fitted duals on disk: one npz file of plain arrays, with a JSON record among them."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeInt

from labshadow import _files, limits
from labshadow._records import Header
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.estimators.duals.blocks import MAX_BLOCK_SIZE, BlockStates
from labshadow.estimators.fit_files import FitFile

Places = Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]


class DualsRecord(Header):
    """The sites and the blocks that the stored states belong to, and the fingerprint of the shots behind them."""

    sites: Annotated[tuple[Places, ...], Field(min_length=1)]
    blocks: tuple[Places, ...]
    fitted_on: str


class LocalDualsRecord(DualsRecord):
    """Everything but the states."""

    format: Literal["labshadow-local-duals"] = "labshadow-local-duals"


def block_states(file: FitFile[Any]) -> BlockStates:
    """The state of each block, from a file with a `DualsRecord`."""
    sites, blocks = file.record.sites, file.record.blocks
    qubits = [qubit for site in sites for qubit in site]
    file.require(
        len(set(qubits)) == len(qubits) and max(qubits) < limits.MAX_QUBITS, "its sites are not valid"
    )
    file.require(sorted(sum(blocks, ())) == list(range(len(sites))), "its blocks do not cover its sites")
    widths = [sum(len(sites[place]) for place in block) for block in blocks]
    file.require(max(widths) <= max(MAX_BLOCK_SIZE, *map(len, sites)), "a block is too large")
    states = tuple(file.floats(f"state_{place}", 4**width) for place, width in enumerate(widths))
    positive = all(np.linalg.eigvalsh(from_pauli_vector(each))[0] > 0 for each in states)
    file.require(positive, "a state is not positive")
    return BlockStates(sites, blocks, states)


def save(fit: BlockStates, fitted_on: str, path: _files.PathLike, overwrite: bool) -> None:
    """Write local duals."""
    record = LocalDualsRecord(sites=fit.sites, blocks=fit.blocks, fitted_on=fitted_on)
    FitFile.write(path, record, {f"state_{b}": state for b, state in enumerate(fit.states)}, overwrite)


def load(path: _files.PathLike) -> tuple[BlockStates, str]:
    """The inverse of `save`."""
    file = FitFile(path, LocalDualsRecord, "a file of local duals. Make one with LocalDuals.save")
    return block_states(file), file.record.fitted_on
