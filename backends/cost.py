"""The QPU time of a job on an IBM device. No cost per circuit or swept row is published, so it is a lower bound."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from labshadow.backends.base import Request
from labshadow.backends.compiler import CompilingBackend
from labshadow.circuits.wires import delay_seconds

_JOB_OVERHEAD_SECONDS = 2.0
_SAMPLED_SETTINGS = 8


def job_seconds(backend: CompilingBackend, requests: Sequence[Request], repetition_delay: float) -> float:
    """The overhead, plus executions × (repetition delay + circuit duration)."""
    seconds = _JOB_OVERHEAD_SECONDS
    for request in requests:
        some = replace(request, settings=request.settings.select(slice(_SAMPLED_SETTINGS)))
        compiler = backend.compiler_of(request)
        durations = [_duration(circuit, compiler.target) for circuit, _ in compiler.programs(some)]
        seconds += (
            len(request.settings) * request.shots * (repetition_delay + sum(durations) / len(durations))
        )
    return seconds


def _duration(circuit: Any, target: Any) -> float:
    """The longest path through the gates. Qiskit's own estimate refuses control flow."""
    clocks = [0.0] * circuit.num_qubits
    for op in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in op.qubits)
        if op.name == "delay":
            length = delay_seconds(op, target.dt)
        else:
            length = getattr(target.get(op.name, {}).get(qubits), "duration", None) or 0
        end = max((clocks[qubit] for qubit in qubits), default=0) + length
        for qubit in qubits:
            clocks[qubit] = end
    return max(clocks)
