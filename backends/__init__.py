"""Adapters: simulators, IBM hardware, any Qiskit backend, or a lab's own apparatus.

Each imports its heavy package only when it is used.
"""

from labshadow.backends.aer import AerBackend
from labshadow.backends.base import Backend, JobStatus, QueuedBackend, Request, Terms
from labshadow.backends.ibm import IBMBackend
from labshadow.backends.qiskit_backend import QiskitBackend
from labshadow.backends.simulator import MPSBackend, StatevectorBackend, StimBackend

__all__ = [
    "AerBackend",
    "Backend",
    "IBMBackend",
    "JobStatus",
    "MPSBackend",
    "QiskitBackend",
    "QueuedBackend",
    "Request",
    "StatevectorBackend",
    "StimBackend",
    "Terms",
]
