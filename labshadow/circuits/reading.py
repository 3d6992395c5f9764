"""Circuit files: OpenQASM 2 and 3, QPY and Stim."""

import io
from pathlib import Path
from typing import Any

import stim

from labshadow import _files, limits
from labshadow.circuits.openqasm import parse_openqasm
from labshadow.errors import InputError


def read_circuit(path: _files.PathLike) -> Any:
    """A `QuantumCircuit` from an OpenQASM 2, OpenQASM 3 or QPY file, or a `stim.Circuit` from a .stim file.

    The gates that an OpenQASM file defines are replaced by their definitions. docs/circuits.md lists the dialects.

    >>> _ = Path("flip.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; x q[1];')
    >>> read_circuit("flip.qasm").num_qubits
    2
    """
    content = _files.read_bytes(path)
    if content.startswith(b"QISKIT"):
        return parse_qpy(content, path)
    text = _files.decode_text(content, path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return (
        parse_stim(text, path) if Path(path).suffix.lower() == ".stim" else parse_openqasm(text, Path(path))
    )


def parse_stim(text: str, path: _files.PathLike) -> stim.Circuit:
    """The circuit in a Stim file's text."""
    try:
        circuit = stim.Circuit(text)
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} is not a valid Stim circuit: {error}") from error
    limits.check(f"The number of qubits in {path}", circuit.num_qubits, "MAX_QUBITS", "Renumber them.")
    return circuit


def parse_qpy(content: bytes, path: _files.PathLike) -> Any:
    """The one circuit in a QPY file's content."""
    from qiskit import qpy

    try:
        circuits = qpy.load(io.BytesIO(content))
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # QPY raises whatever its parser trips over, Rust panics included
        raise InputError(
            f"{path} is a QPY file that this Qiskit cannot read ({error}). If a later Qiskit wrote it, upgrade "
            "Qiskit or export OpenQASM 3."
        ) from error
    if len(circuits) != 1:
        raise InputError(
            f"{path} holds {len(circuits)} circuits, and one is needed. Save each in its own file."
        )
    return circuits[0]
