"""One observable to a given precision, in the fewest shots."""

import tempfile
from pathlib import Path
from typing import Any

from labshadow._files import PathLike
from labshadow.backends.base import as_queue
from labshadow.data.dataset import Dataset
from labshadow.data.store.loading import load_run
from labshadow.errors import refuse_existing
from labshadow.experiment.advancing import announce, start
from labshadow.experiment.api import Calibrate
from labshadow.experiment.pilots import plan_pilot


def run_to_precision(
    circuit: Any,
    observable: Any,
    precision: float,
    backend: Any = "auto",
    out: PathLike | None = None,
    seed: int | None = None,
    *,
    calibrate: Calibrate = None,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    **options: Any,
) -> Dataset:
    """Measure until `expectation(data, observable, "auto")` has a standard error of about `precision`.

    A small pilot of grouped bases shows the terms' covariances. They give the number of further shots, their share
    in each basis, and the size of their calibration. Both stages are one run, which `resume` finishes. If the budget
    ends first, a warning says what was reached and what the rest would cost, and a larger budget resumes it.

    Args:
        options: `shots` per setting, by default chosen for the backend; `max_bases`, `qubits` and `twirl` as in
            `GroupedSchedule`; and the backend's options as in `run`, which describes the other arguments.

    >>> import labshadow as ls, stim
    >>> data = run_to_precision(stim.Circuit("H 0 \\n CX 0 1"), "Z0 + 0.5 Z1 + X0 X1", precision=0.01, seed=1)
    >>> round(ls.expectation(data, "Z0 + 0.5 Z1 + X0 X1", "auto").stderr, 2)
    0.01
    """
    if out is not None:
        refuse_existing(Path(out))
    budget = max_qpu_seconds, max_cost
    planned = plan_pilot(circuit, observable, precision, backend, calibrate, seed, budget, options)
    announce(planned, budget)
    if out is not None or as_queue(planned.backend) or not planned.backend.free or budget != (None, None):
        return load_run(start(planned, out, wait=True))
    with tempfile.TemporaryDirectory() as folder:
        return load_run(start(planned, Path(folder, "run"), wait=True))
