"""A fitted TN-ICE estimator on disk: one npz file of plain arrays, with a JSON record among them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, NonNegativeInt

from labshadow import __version__, _files, limits
from labshadow._arrays import Array
from labshadow.algebra.observables import Observables, from_terms
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.errors import InputError
from labshadow.estimators.duals.blocks import MAX_BLOCK_SIZE, BlockStates
from labshadow.estimators.duals.tn_ice.search import Found

_Places = Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]


class TNICERecord(BaseModel):
    """Everything but the arrays."""

    model_config = ConfigDict(frozen=True, extra="ignore")

    format: Literal["labshadow-tn-ice"] = "labshadow-tn-ice"
    format_version: int = 1
    labshadow_version: str = __version__
    name: str
    constant: FiniteFloat
    sites: Annotated[tuple[_Places, ...], Field(min_length=1)]
    blocks: tuple[_Places, ...]
    fell_back: bool
    variances: dict[str, float]
    fitted_on: str


@dataclass(frozen=True, eq=False)
class Fitted:
    """One observable, what the search found for it, and the fingerprint of the shots that it used."""

    observable: Observables
    found: Found
    fitted_on: str = ""


def save(fitted: Fitted, path: _files.PathLike, overwrite: bool) -> None:
    """Write the file whole, then rename it."""
    observable, found = fitted.observable, fitted.found
    record = TNICERecord(
        name=observable.names[0],
        constant=observable.constants[0],
        sites=found.local.sites,
        blocks=found.local.blocks,
        fell_back=found.coefficients is None,
        variances=found.variances,
        fitted_on=fitted.fitted_on,
    )
    arrays: dict[str, Array] = {
        "record": _files.record_array(record),
        "terms": observable.terms[observable.coefficients.indices],
        "weights": observable.coefficients.data,
    }
    lists = {"effects": found.effects, "state": found.local.states, "coefficients": found.coefficients or []}
    arrays |= {f"{name}_{place}": array for name, each in lists.items() for place, array in enumerate(each)}
    _files.write_bytes(path, _files.pack_arrays(arrays), overwrite=overwrite)


def load(path: _files.PathLike) -> Fitted:
    """Read and check a file that `save` wrote."""
    arrays = _files.unpack_arrays(_files.read_bytes(path), path)
    if "record" not in arrays:
        raise InputError(f"{path} is not a TN-ICE estimator. Make one with `labshadow tn-ice fit`.")
    record = _files.parse_record_array(TNICERecord, arrays["record"], path)

    def require(holds: object, what: str) -> None:
        if not holds:
            raise InputError(f"{path} is damaged: {what}. Fit the estimator again.")

    def floats(name: str, *shape: int | None) -> Array:
        array = arrays.get(name, np.empty(0))
        fits = array.ndim == len(shape) and all(
            n in (None, m) for n, m in zip(shape, array.shape, strict=True)
        )
        require(fits and array.size and array.dtype.kind == "f", f"{name} is missing or has the wrong shape")
        require(np.isfinite(array).all(), f"{name} is not finite")
        return array.astype(np.float64)

    sites, blocks, weights = record.sites, record.blocks, floats("weights", None)
    terms, qubits = arrays.get("terms", np.empty(0)), [qubit for site in sites for qubit in site]
    valid = terms.ndim == 2 and len(terms) == len(weights) and terms.dtype == np.uint8 and (terms < 4).all()
    require(valid and max(qubits) < terms.shape[1] and terms.any(), "its Pauli terms are not valid")
    require(
        len(set(qubits)) == len(qubits) and not np.delete(terms, qubits, 1).any(), "its sites miss a qubit"
    )
    require(sorted(sum(blocks, ())) == list(range(len(sites))), "its blocks do not cover its sites")
    widths = [sum(len(sites[place]) for place in block) for block in blocks]
    require(max(widths) <= max(MAX_BLOCK_SIZE, *map(len, sites)), "a block is too large")
    limits.check("The number of qubits for TN-ICE", len(qubits), "MAX_TN_ICE_QUBITS", "Raise the limit.")
    effects = [floats(f"effects_{place}", None, 4 ** len(site)) for place, site in enumerate(sites)]
    states = tuple(floats(f"state_{place}", 4**width) for place, width in enumerate(widths))
    require(
        all(np.linalg.eigvalsh(from_pauli_vector(each))[0] > 0 for each in states), "a state is not positive"
    )
    coefficients = None
    if not record.fell_back:
        coefficients = [
            floats(f"coefficients_{place}", None, len(e), None) for place, e in enumerate(effects)
        ]
        bonds = [(1, 1), *((len(tensor), tensor.shape[2]) for tensor in coefficients), (1, 1)]
        require(all(before[1] == after[0] for before, after in pairwise(bonds)), "its bonds do not match")
    terms, weights = np.pad(terms, ((0, 1), (0, 0))), np.append(weights, record.constant)
    observable = from_terms(terms, weights, np.zeros(len(terms), int), [record.name], single=True)
    found = Found(coefficients, effects, BlockStates(sites, blocks, states), record.variances)
    return Fitted(observable, found, record.fitted_on)
