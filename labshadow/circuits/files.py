"""Circuits in files: OpenQASM 2 and 3, QPY and Stim.

Whatever is done to OpenQASM text before it is parsed keeps its line numbers.
"""

import contextlib
import io
import re
from itertools import accumulate
from pathlib import Path
from typing import Any

import stim

from labshadow import _files, limits
from labshadow.circuits.flattening import OWN_SUFFIX, flattened
from labshadow.circuits.wires import bits_in, classical_inputs, wires_of
from labshadow.errors import InputError

_STRING_OR_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""\binclude\s*["']([^"'\n]*)["']\s*;""")
_INVERTED_READOUT = re.compile(
    r"^x (?P<qubit>\w+\[\d+\]); *// Invert the following measurement\s*\n"
    r"(?P<measurement>(?:measure (?P=qubit) -> (?P<old>\w+)\[\d+\]|(?P<new>\w+)\[\d+\] = measure (?P=qubit));)\s*\n"
    r"x (?P=qubit); *// Undo the inversion",
    re.MULTILINE,
)
_DEFINITION = re.compile(r"\bgate\s+(\w++)[^{};]*+\{([^{}]*+)\}")
_LIBRARIES = ("qelib1.inc", "stdgates.inc", "hqslib1.inc", "hqslib1_dev.inc")
_DEEPEST_INCLUDE = 8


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
    is_stim = Path(path).suffix.lower() == ".stim"
    return parse_stim(text, path) if is_stim else parse_openqasm(text, Path(path))


def parse_stim(text: str, path: _files.PathLike) -> stim.Circuit:
    """The circuit in a Stim file's text."""
    # Stim's parser recurses without a limit, so the depth is checked first.
    braces = re.findall("[{}]", re.sub(r"\[[^\]\n]*\]|#.*", "", text))
    depth = max(accumulate(1 if brace == "{" else -1 for brace in braces), default=0)
    limits.check(f"The depth of the REPEAT blocks in {path}", depth, "MAX_NESTING", "Nest them less.")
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


def parse_openqasm(text: str, path: Path) -> Any:
    """A flat circuit from OpenQASM 2 or 3, as Qiskit, Cirq, pytket or Braket write them."""
    text = _with_own_names(_with_includes(_without_inverted_readout(text), path, 0))
    sizes = re.findall(r"\b(?:qreg\s+\w+|creg\s+\w+|qubit|bit)\s*\[\s*(\d{1,99})|\$(\d{1,99})", text)
    largest = max((int(size or index) for size, index in sizes), default=0)
    limits.check(f"A register in {path}", largest, "MAX_QUBITS", "Make it smaller.")
    fix = "Use fewer repetitions or nested gates."
    limits.check(
        f"The number of instructions in {path}", _expanded_size(text), "MAX_CIRCUIT_INSTRUCTIONS", fix
    )
    libraries, declared = set(_INCLUDE.findall(text)), re.search(r"\bOPENQASM\s+(\d+)", text)
    version = declared[1] if declared else "2" if libraries - {"stdgates.inc"} else "3"
    if version == "2" and libraries <= {"qelib1.inc"}:
        circuit = _parse_version_2(text, path)
    else:  # Quantinuum's extension of version 2 has capitals and single-bit conditions, as version 3 does.
        from labshadow.circuits.openqasm3 import parse_version_3

        circuit = parse_version_3(text, path, libraries, integer_division=version != "2")
    if not circuit.num_qubits:
        raise InputError(f"{path} declares no qubits.")
    try:
        return flattened(circuit)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error


def _expanded_size(text: str) -> int:
    """The uses of the file's own gates, each with its definition written out. Qiskit would build them all first."""
    sizes: dict[str, int] = {}

    def size_of(statements: str) -> int:
        return min(sum(sizes.get(name, 0) for name in re.findall(r"\w+", statements)), 10**100)

    def without_definition(match: re.Match[str]) -> str:
        sizes[match[1]] = match[2].count(";") + size_of(match[2])
        return ""

    return size_of(rest) if (rest := _DEFINITION.sub(without_definition, text)) != text else 0


def _without_inverted_readout(text: str) -> str:
    """Cirq writes an `invert_mask` as X gates around the measurement, which would hide that it is final."""
    if "// Undo the inversion" not in text:
        return text
    conditions = set(re.findall(r"\w+", " ".join(re.findall(r"\b(?:if|while)\s*\([^;]*", text))))

    def plain(match: re.Match[str]) -> str:
        if (match["old"] or match["new"]) in conditions:
            return match[0]
        return "\n" + match["measurement"] + "\n" * (match[0].count("\n") - 1)

    return _INVERTED_READOUT.sub(plain, text)


def _with_includes(text: str, path: Path, depth: int) -> str:
    """Without comments, and with each of the user's included files on the line that includes it."""

    def included(match: re.Match[str]) -> str:
        if match[1] in _LIBRARIES:
            return match[0]
        file, line = path.parent / match[1], text.count("\n", 0, match.start()) + 1
        if not file.is_file() or depth > _DEEPEST_INCLUDE:
            problem = "includes itself" if file.is_file() else "is not beside it"
            raise InputError(
                f"{path}, line {line}: the included file {match[1]!r} {problem}. Put it there, or define its "
                f"gates in the circuit's file. Built in are {', '.join(_LIBRARIES)}."
            )
        content = _with_includes(_files.read_text(file), file, depth + 1)
        return re.sub(r"\bOPENQASM\s+[\d.]+\s*;|\n", " ", content) + "\n" * match[0].count("\n")

    text = _STRING_OR_COMMENT.sub(lambda match: match[1] or " " + "\n" * match[0].count("\n"), text)
    return _INCLUDE.sub(included, text)


def _with_own_names(text: str) -> str:
    """Rename each gate from its definition on, since Qiskit takes a standard name for the standard gate."""
    defined: set[str] = set()

    def renamed(match: re.Match[str]) -> str:
        if match["keyword"]:
            defined.add(match["name"])
        return match[0] + OWN_SUFFIX * (match["name"] in defined)

    words = r'"[^"\n]*"|#?\bpragma[^\n]*|(?<![\w.])(?P<keyword>gate\s+)?(?P<name>[^\W\d]\w*)'
    return re.sub(words, renamed, text) if re.search(r"\bgate\s", text) else text


def _parse_version_2(text: str, path: Path) -> Any:
    from qiskit import qasm2
    from qiskit.circuit.library import CSdgGate, CSGate

    # Qiskit, Cirq and pytket all use gates that the published qelib1.inc lacks.
    extra = [
        *qasm2.LEGACY_CUSTOM_INSTRUCTIONS,
        qasm2.CustomInstruction("cs", 0, 2, CSGate, builtin=True),
        qasm2.CustomInstruction("csdg", 0, 2, CSdgGate, builtin=True),
    ]
    registers = set(re.findall(r"\b[qc]reg\s+(\w+)", text))
    try:
        return qasm2.loads(
            text,
            include_path=[],
            custom_instructions=[each for each in extra if each.name not in registers],
            custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
        )
    except Exception as error:  # the parser lets gates' own errors through
        message = str(getattr(error, "message", error)).replace(OWN_SUFFIX, "")
        place = re.match(r"<input>:(\d+),\d+: ", message)
        where, detail = (f", line {place[1]}", message[place.end() :]) if place else ("", message)
        raise InputError(f"{path}{where}: not a valid OpenQASM 2 program: {detail}") from error


def circuit_text(circuit: Any) -> str | None:
    """The circuit for people to read. Not every instruction has a form in OpenQASM."""
    from qiskit import qasm3

    if isinstance(circuit, stim.Circuit):
        return str(circuit)
    if any(len(op.params) > 64 or op.name in ("unitary", "kraus") for op in circuit.data):
        return None  # exporting these would synthesise them, which can take minutes
    with contextlib.suppress(Exception):
        return str(qasm3.dumps(circuit))
    return None


def openqasm(circuit: Any, format: str) -> str:
    """A fully flat circuit as "qasm2" or "qasm3"."""
    from qiskit import qasm3
    from qiskit.exceptions import QiskitError

    try:
        return _qasm2(_one_gate_per_condition(circuit)) if format == "qasm2" else str(qasm3.dumps(circuit))
    except QiskitError as error:
        fix = 'Use format="qasm3".' if format == "qasm2" else "Give that instruction a definition."
        raise InputError(
            f"The circuit has no form in OpenQASM {format[-1]}: {error.message}. {fix}"
        ) from error


def _qasm2(circuit: Any) -> str:
    """Qiskit 2.1 writes no conditions, so each is put before its statement here."""
    from qiskit import qasm2

    plain, conditions = circuit.copy_empty_like(), {}
    written = [op for op in circuit.data if op.qubits or op.name != "barrier"]
    for place, op in enumerate(written):
        condition = op.operation.condition if op.name == "if_else" else None
        steps = [inner for block in op.operation.blocks for inner in block.data] if condition else []
        if (
            isinstance(condition, tuple)
            and hasattr(condition[0], "size")
            and len(op.operation.blocks) == len(steps) == 1
            and not (steps[0].clbits or steps[0].is_control_flow() or steps[0].name == "barrier")
        ):
            conditions[place - len(written)] = circuit.cregs.index(condition[0]), int(condition[1])
            block = op.operation.blocks[0]
            op = steps[0].replace(qubits=[op.qubits[wire] for wire in wires_of(block, steps[0])])
        plain.append(op)
    lines = str(qasm2.dumps(plain)).split("\n")
    # Each instruction is one of the last lines, and registers may have been renamed.
    registers = [line[len("creg ") : line.index("[")] for line in lines if line.startswith("creg ")]
    for place, (register, value) in conditions.items():
        lines[place] = f"if ({registers[register]} == {value}) {lines[place]}"
    return "\n".join(lines)


def _one_gate_per_condition(circuit: Any) -> Any:
    """OpenQASM 2 compares only whole registers, and repeats the condition for each gate."""
    if not circuit.has_control_flow_op():
        return circuit
    result = circuit.copy_empty_like()
    for op in circuit.data:
        condition = op.operation.condition if op.name == "if_else" else None
        if not isinstance(condition, tuple):
            result.append(op)
            continue
        bits = bits_in([condition[0]])
        register = next((each for each in circuit.cregs if set(each) == bits), None)
        blocks = op.operation.blocks
        steps = [(place, block, inner) for place, block in enumerate(blocks) for inner in block.data]
        if (
            register is None
            or (len(blocks) > 1 and len(bits) > 1)
            or any(classical_inputs(inner) or inner.is_control_flow() for _, _, inner in steps)
        ):
            result.append(op)
            continue
        for place, block, inner in steps:
            if inner.name != "barrier":
                with result.if_test((register, int(condition[1]) ^ place)):
                    result.append(inner.operation, [op.qubits[wire] for wire in wires_of(block, inner)])
    return result
