"""A fitted TN-ICE estimator on disk: one npz file of plain arrays, with a JSON record among them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from pydantic import FiniteFloat

from labshadow import _files, limits
from labshadow._arrays import Array
from labshadow.algebra.observables import Observables, from_terms
from labshadow.estimators.duals.files import DualsRecord, block_states
from labshadow.estimators.duals.tn_ice.search import Reconstruction
from labshadow.estimators.fit_files import FitFile


class TNICERecord(DualsRecord):
    """Everything but the arrays."""

    format: Literal["labshadow-tn-ice"] = "labshadow-tn-ice"
    name: str
    constant: FiniteFloat
    fell_back: bool
    variances: dict[str, float]


@dataclass(frozen=True, eq=False)
class ObservableFit:
    """One observable, what the search found for it, and the fingerprint of the shots that it used."""

    observable: Observables
    reconstruction: Reconstruction
    fitted_on: str = ""


def save(fitted: ObservableFit, path: _files.PathLike, overwrite: bool) -> None:
    """Write the file whole, then rename it."""
    observable, reconstruction = fitted.observable, fitted.reconstruction
    record = TNICERecord(
        name=observable.names[0],
        constant=observable.constants[0],
        sites=reconstruction.local.sites,
        blocks=reconstruction.local.blocks,
        fell_back=reconstruction.coefficients is None,
        variances=reconstruction.variances,
        fitted_on=fitted.fitted_on,
    )
    arrays: dict[str, Array] = {
        "terms": observable.terms[observable.coefficients.indices],
        "weights": observable.coefficients.data,
    }
    lists = {
        "effects": reconstruction.effects,
        "state": reconstruction.local.states,
        "coefficients": reconstruction.coefficients or [],
    }
    arrays |= {f"{name}_{place}": array for name, each in lists.items() for place, array in enumerate(each)}
    FitFile.write(path, record, arrays, overwrite)


def load(path: _files.PathLike) -> ObservableFit:
    """Read and check a file that `save` wrote."""
    file = FitFile(path, TNICERecord, "a TN-ICE estimator. Make one with `labshadow tn-ice fit`")
    record, require, floats = file.record, file.require, file.floats
    sites, weights = record.sites, floats("weights", None)
    terms, qubits = file.arrays.get("terms", np.empty(0)), [qubit for site in sites for qubit in site]
    valid = terms.ndim == 2 and len(terms) == len(weights) and terms.dtype == np.uint8 and (terms < 4).all()
    require(valid and max(qubits) < terms.shape[1] and terms.any(), "its Pauli terms are not valid")
    require(
        len(set(qubits)) == len(qubits) and not np.delete(terms, qubits, 1).any(), "its sites miss a qubit"
    )
    local = block_states(file)
    limits.check("The number of qubits for TN-ICE", len(qubits), "MAX_TN_ICE_QUBITS", "Raise the limit.")
    effects = [floats(f"effects_{place}", None, 4 ** len(site)) for place, site in enumerate(sites)]
    coefficients = None
    if not record.fell_back:
        coefficients = [
            floats(f"coefficients_{place}", None, len(e), None) for place, e in enumerate(effects)
        ]
        bonds = [(1, 1), *((len(tensor), tensor.shape[2]) for tensor in coefficients), (1, 1)]
        require(all(before[1] == after[0] for before, after in pairwise(bonds)), "its bonds do not match")
    terms, weights = np.pad(terms, ((0, 1), (0, 0))), np.append(weights, record.constant)
    observable = from_terms(terms, weights, np.zeros(len(terms), int), [record.name], single=True)
    reconstruction = Reconstruction(coefficients, effects, local, record.variances)
    return ObservableFit(observable, reconstruction, record.fitted_on)
