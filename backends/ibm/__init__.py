"""IBM Quantum devices, through qiskit-ibm-runtime."""

from typing import Any

from labshadow.backends.ibm.adapter import IBMBackend
from labshadow.errors import require_extra

__all__ = ["IBMBackend", "connect"]


def connect(account: str | None, instance: str | None) -> Any:
    """Log in with a saved account, or with the QISKIT_IBM_* environment variables."""
    return require_extra("qiskit_ibm_runtime", "ibm").QiskitRuntimeService(name=account, instance=instance)
