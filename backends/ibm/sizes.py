"""How much of the service's limits on a job some settings take up."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from labshadow.backends.base import Request
from labshadow.backends.compiler import Compiler, Program

MAX_EXECUTIONS = 10_000_000
MAX_JOB_SECONDS = 3 * 3600
#: Per qubit and job.
MAX_INSTRUCTIONS = 26_800_000
#: The limit on uploads is not documented. This is the lowest reported, and jobs aim well under it.
MAX_UPLOAD_BYTES = 50_000_000
USUAL_UPLOAD_BYTES = 12_000_000
_INSTRUCTIONS = {"rz": 1, "delay": 1, "barrier": 0, "measure": 10, "reset": 17}
_INITIALISATION = 50


@dataclass(frozen=True)
class JobSize:
    """The upload in bytes before any setting and for each, and one setting's instructions on the busiest qubit."""

    fixed_bytes: float
    bytes_each: float
    instructions_each: int

    def upload(self, settings: int) -> float:
        """The bytes for some settings."""
        return self.fixed_bytes + settings * self.bytes_each


def size_of(
    request: Request, compiler: Compiler, serialise: Callable[[Sequence[Program], int], Any]
) -> JobSize:
    """Measured on a sample, since twirling and decoupling make a circuit many times larger."""

    def sample(count: int) -> tuple[list[Program], int]:
        programs = compiler.programs(replace(request, settings=request.settings.select(slice(count))))
        return programs, len(json.dumps(serialise(programs, request.shots)["inputs"]))

    programs, first = sample(1)
    count = min(len(request.settings), 4 if programs[0][1] is None else 256)
    programs, more = sample(count) if count > 1 else (programs, first)
    each = 1.15 * max(more - first, 0) / max(count - 1, 1)  # the sample's circuits may be short ones
    return JobSize(first, each, max(_instructions(circuit) for circuit, _ in programs))


def _instructions(circuit: Any) -> int:
    """IBM does not say how swept rows count, so each is taken to count in full."""
    counts: Counter[Any] = Counter()
    for op in circuit.data:
        inner = sum(map(_instructions, op.operation.blocks)) if op.is_control_flow() else 0
        for qubit in op.qubits:
            counts[qubit] += inner + _INSTRUCTIONS.get(op.name, 2 if len(op.qubits) == 1 else 5)
    return _INITIALISATION + max(counts.values(), default=0)
