"""OpenQASM text as a circuit. Whatever is done to the text before it is parsed keeps its line numbers."""

import re
from pathlib import Path
from typing import Any

from labshadow import _files, limits
from labshadow.circuits.flattening import OWN_SUFFIX, flattened
from labshadow.errors import InputError

_STRING_OR_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""\binclude\s*["']([^"'\n]*)["']\s*;""")
_INVERTED_READOUT = re.compile(
    r"^x (?P<qubit>\w+\[\d+\]); *// Invert the following measurement\s*\n"
    r"(?P<measurement>(?:measure (?P=qubit) -> (?P<old>\w+)\[\d+\]|(?P<new>\w+)\[\d+\] = measure (?P=qubit));)\s*\n"
    r"x (?P=qubit); *// Undo the inversion",
    re.MULTILINE,
)
_LIBRARIES = ("qelib1.inc", "stdgates.inc", "hqslib1.inc", "hqslib1_dev.inc")
_DEEPEST_INCLUDE = 8


def parse_openqasm(text: str, path: Path) -> Any:
    """A flat circuit from OpenQASM 2 or 3, as Qiskit, Cirq, pytket or Braket write them."""
    text = _with_own_names(_with_includes(_without_inverted_readout(text), path, 0))
    sizes = re.findall(r"\b(?:qreg\s+\w+|creg\s+\w+|qubit|bit)\s*\[\s*(\d{1,99})|\$(\d{1,99})", text)
    largest = max((int(size or index) for size, index in sizes), default=0)
    limits.check(f"A register in {path}", largest, "MAX_QUBITS", "Make it smaller.")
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
