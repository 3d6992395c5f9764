"""Savings that change a whole process, so that a command may make them and the library may not."""

import gc
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import lazy_loader  # type: ignore[import-untyped]

from labshadow._collector import collecting_seldom


@contextmanager
def short_process() -> Iterator[None]:
    """Around all the work of a process that spends most of its time on imports."""
    # As each copy of OpenBLAS loads, its idle threads spin for 2**28 cycles unless they are told otherwise.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    with collecting_seldom():
        import numpy as np

        for name in ("f2py", "testing"):  # SciPy's "from numpy import *" would load them
            with warnings.catch_warnings(action="ignore"):  # that NumPy itself is loaded at once
                setattr(np, name, lazy_loader.load(f"numpy.{name}"))
        try:
            yield
        finally:
            gc.freeze()  # Python need not search all modules for cycles as it ends
