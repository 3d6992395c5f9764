"""Adapters: simulators, IBM hardware, any Qiskit backend, or a lab's own apparatus.

Each imports its heavy package only when it is used.
"""

from labshadow.backends.aer import AerBackend
from labshadow.backends.base import Backend, JobStatus, QueuedBackend, Request
from labshadow.backends.ibm import IBMBackend
from labshadow.backends.mps import MPSBackend
from labshadow.backends.qiskit_backend import QiskitBackend
from labshadow.backends.stabilizer import StimBackend
from labshadow.backends.statevector import StatevectorBackend
from labshadow.backends.terms import Terms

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
