"""Randomized measurements for the lab: from a circuit to estimates with honest error bars."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# In a checkout, backends/ and calibration/ stand beside this package; a wheel puts them inside it.
if not (Path(__file__).parent / "backends").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

# Names load at first use, so that importing labshadow is quick and analysis never imports a simulator.
_MODULES = {
    "data.dataset": ["Dataset"],
    "data.files": ["load"],
    "errors": ["LabshadowError", "LabshadowWarning"],
    "estimators.bayesian": ["posterior"],
    "estimators.density_matrices": ["density_matrix"],
    "estimators.estimate": ["Estimate"],
    "estimators.expectations": ["expectation"],
    "estimators.fidelities": ["fidelity"],
    "estimators.local_duals": ["LocalDuals"],
    "estimators.tn_ice": ["TNICE"],
    "estimators.moments": ["p3_test", "partial_transpose_moment", "trace_moment"],
    "estimators.overlaps": ["cross_fidelity", "overlap"],
    "estimators.purities": ["purity", "renyi_entropy"],
    "estimators.robust": ["calibrate_damping"],
    "experiment.api": ["calibrate", "cancel", "plan", "resume", "run", "status", "submit"],
    "measurements.norms": ["shadow_norm_squared", "shots_needed"],
    "measurements.povm": ["POVM"],
    "measurements.povm_design": ["optimize_povm"],
    "measurements.schedules": [
        "AllBasesSchedule",
        "BasisSchedule",
        "CliffordSchedule",
        "GHZFidelitySchedule",
        "HaarSchedule",
        "POVMSchedule",
        "PauliSchedule",
        "Schedule",
    ],
    "measurements.tailored": ["DerandomizedSchedule", "LocallyBiasedSchedule"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name == "priors":
        return importlib.import_module("labshadow.estimators.priors")
    if name not in _HOMES:
        raise AttributeError(f"module 'labshadow' has no attribute {name!r}")
    return getattr(importlib.import_module(f"labshadow.{_HOMES[name]}"), name)
