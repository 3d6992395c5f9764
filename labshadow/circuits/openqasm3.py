"""OpenQASM 3, rewritten into the part of the language that Qiskit's importer reads rightly."""

import contextlib
import io
import operator
import re
from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path
from typing import Any

import openqasm3
from openqasm3 import ast
from openqasm3.visitor import QASMTransformer
from qiskit.circuit import Parameter
from qiskit_qasm3_import.converter import ConvertVisitor

from labshadow import limits
from labshadow.caveats import warn
from labshadow.circuits.flattening import OWN_SUFFIX
from labshadow.circuits.wires import on_physical_qubits
from labshadow.errors import InputError

# Gates that other tools use without defining them. Phases are exact, so that `ctrl @` is right.
_ZZ = "cx a, b; rz(w) b; cx a, b;"
_XX = f"h a; h b; {_ZZ} h a; h b;"
_YY = f"sx a; sx b; {_ZZ} inv @ sx a; inv @ sx b;"
_ECR = "gate ecr a, b { s a; sx b; cx a, b; x a; gphase(-pi/4); }"
_ISWAP = "gate iswap a, b { s a; s b; cz a, b; swap a, b; }"

#: Qiskit's names, which Cirq and pytket share.
QISKIT = (
    "gate u(w, f, l) a { U(w, f, l) a; }",
    "gate sxdg a { inv @ sx a; }",
    "gate cu1(l) a, b { cp(l) a, b; }",
    "gate cu3(w, f, l) a, b { cu(w, f, l, 0) a, b; }",
    "gate csx a, b { ctrl @ sx a, b; }",
    "gate cs a, b { cp(pi/2) a, b; }",
    "gate csdg a, b { cp(-pi/2) a, b; }",
    f"gate rxx(w) a, b {{ {_XX} }}",
    f"gate ryy(w) a, b {{ {_YY} }}",
    f"gate rzz(w) a, b {{ {_ZZ} }}",
    "gate c3x a, b, c, d { ctrl(3) @ x a, b, c, d; }",
    "gate c4x a, b, c, d, e { ctrl(4) @ x a, b, c, d, e; }",
    _ECR,
    _ISWAP,
)

#: The native gates of Quantinuum's hqslib1.inc.
QUANTINUUM = (
    "gate Rz(l) a { rz(l) a; }",
    "gate U1q(w, f) a { rz(-f) a; rx(w) a; rz(f) a; }",
    "gate ZZ a, b { cx a, b; rz(pi/2) b; cx a, b; }",
    f"gate RZZ(w) a, b {{ {_ZZ} }}",
    "gate Rxxyyzz(w, f, l) a, b { rxx(w) a, b; ryy(f) a, b; rzz(l) a, b; }",
)

#: Amazon Braket's names.
BRAKET = (
    "gate i a { }",
    "gate si a { sdg a; }",
    "gate ti a { tdg a; }",
    "gate v a { sx a; }",
    "gate vi a { inv @ sx a; }",
    "gate phaseshift(w) a { p(w) a; }",
    "gate cnot a, b { cx a, b; }",
    "gate ccnot a, b, c { ccx a, b, c; }",
    "gate cv a, b { ctrl @ sx a, b; }",
    "gate cphaseshift(w) a, b { cp(w) a, b; }",
    "gate cphaseshift00(w) a, b { x a; x b; cp(w) a, b; x a; x b; }",
    "gate cphaseshift01(w) a, b { x a; cp(w) a, b; x a; }",
    "gate cphaseshift10(w) a, b { x b; cp(w) a, b; x b; }",
    "gate pswap(w) a, b { cx a, b; p(w) b; cx a, b; swap a, b; }",
    f"gate xx(w) a, b {{ {_XX} }}",
    f"gate yy(w) a, b {{ {_YY} }}",
    f"gate zz(w) a, b {{ {_ZZ} }}",
    "gate xy(w) a, b { xx(-w/2) a, b; yy(-w/2) a, b; }",
    "gate prx(w, f) a { rz(-f) a; rx(w) a; rz(f) a; }",
    "gate gpi(f) a { rz(-f) a; x a; rz(f) a; }",
    "gate gpi2(f) a { rz(-f) a; rx(pi/2) a; rz(f) a; }",
    "gate ms(f, l, w) a, b { rz(-f) a; rz(-l) b; xx(w) a, b; rz(f) a; rz(l) b; }",
    _ECR,
    _ISWAP,
)
_PHYSICAL = "physical_qubits"
#: Inputs are renamed while the importer reads them, since a field h or a time t is named like a gate.
_INPUT_SUFFIX = 2 * OWN_SUFFIX
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.floordiv}
_INVALID = re.compile(
    r"not defined|undefined|already|incorrect number|mismatched|not a gate|required a (qu)?bit|out of range|"
    r"duplicate|does not match|positional argument|not visible|illegal|division by zero",
    re.IGNORECASE,
)
_FEATURES = {
    "ConstantDeclaration": ("A const declaration", "Write its value wherever it is used."),
    "ClassicalDeclaration": (
        "This classical variable",
        "Use only bits that measurements set, and plain numbers.",
    ),
    "ClassicalAssignment": ("Classical arithmetic", "Put the condition on the measured bits themselves."),
    "SubroutineDefinition": ("A subroutine", "Write it as a gate, or put its body where it is called."),
    "SwitchStatement": ("A switch", "Write it with if and else."),
    "BranchingStatement": ("This condition", "Compare bits or whole registers with == or !=."),
    "WhileLoop": ("This loop's condition", "Compare one bit with == or !=, or a whole register with ==."),
    "QuantumMeasurementStatement": ("This measurement", "Store its outcome, as in c[0] = measure q[0]."),
    "QuantumGate": (
        "This gate's argument",
        "Write angles and qubits as plain numbers, and unroll loops over qubits.",
    ),
    "Pragma": ("This pragma", "Write what it does as gates."),
}


def _definitions(names: Iterable[str], libraries: set[str]) -> str:
    """OpenQASM 3 that defines those of these gates that a file with such includes may take for granted.

    Only Braket includes nothing. Elsewhere a name such as `ms` has other units, and is not guessed at.
    """
    quantinuum = QUANTINUUM if any(name.startswith("hqslib") for name in libraries) else ()
    known = {re.split(r"\W", each)[1]: each for each in ((*QISKIT, *quantinuum) if libraries else BRAKET)}
    wanted, chosen = set(names), list[str]()
    for name, definition in reversed(known.items()):  # a definition uses only earlier ones
        if name in wanted:
            chosen.append(definition)
            wanted.update(re.findall(r"\w+", definition))
    return " ".join(reversed(chosen))


def parse_version_3(text: str, path: Path, libraries: set[str], *, integer_division: bool) -> Any:
    """The circuit in text without comments, whose only includes are these standard `libraries`."""
    physical = [int(index) for index in re.findall(r"\$(\d+)", text)]
    if physical and (declared := re.search(r"\b(?:qubit|qreg)\b", text)):
        line = text.count("\n", 0, declared.start()) + 1
        raise InputError(
            f"{path}, line {line}: declared qubits beside $ qubits are not supported. Use one kind."
        )
    rewriter = _Rewriter(path, integer_division)
    program = rewriter.visit(_syntax_tree(re.sub(r"\$(\d+)", rf"{_PHYSICAL}[\1]", text), path))
    undefined = {name for name in rewriter.gates_used if name != "U" and not name.endswith(OWN_SUFFIX)}
    register = f"qubit[{max(physical) + 1}] {_PHYSICAL};" if physical else ""
    if start := _definitions(undefined, libraries) + register:
        program.statements[:0] = rewriter.visit(_syntax_tree(start, path)).statements
    if undefined:
        program.statements.insert(0, ast.Include("stdgates.inc"))
    converter = _Converter()
    try:
        circuit = converter.convert(program).circuit
    except Exception as error:  # the importer lets the errors of Qiskit and of Python through
        raise _explained(error, converter.statement, text, path) from error
    if inputs := [each for each in circuit.parameters if each.name.endswith(_INPUT_SUFFIX)]:
        named = {each: Parameter(each.name.removesuffix(_INPUT_SUFFIX)) for each in inputs}
        circuit.assign_parameters(named, inplace=True)
    return on_physical_qubits(circuit) if physical else circuit


def _syntax_tree(text: str, path: Path) -> Any:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # the lexer prints what it also raises
            return openqasm3.parse(text, ignore_version=True)
    except Exception as error:
        causes = getattr(error.__cause__, "args", ())
        token = getattr(causes[0] if causes else None, "offendingToken", None)
        token = token or getattr(error.__cause__, "offendingToken", None)
        place = re.match(r"L(\d+)(?::C\d+)?: (.*)", str(error), re.DOTALL)
        line, detail = (place[1], place[2]) if place else (None, str(error))
        if token is not None:
            line = token.line
            found = "the file ends too early" if token.text == "<EOF>" else f"{token.text!r} is unexpected"
            detail = f"{found}. Is a semicolon or a bracket missing before it?"
        where = f", line {line}" if line else ""
        raise InputError(
            f"{path}{where}: not a valid OpenQASM program: {detail.replace(OWN_SUFFIX, '')}"
        ) from error


def _explained(error: Exception, statement: Any, text: str, path: Path) -> InputError:
    line = statement.span.start_line if statement is not None and statement.span else 1
    detail = re.sub(r"^\d+,\d+: ", "", str(getattr(error, "message", error))).replace(OWN_SUFFIX, "")
    if "gate '" in detail and "not defined" in detail:
        return InputError(f"{path}, line {line}: {detail} Define it in the file, with a gate statement.")
    if _INVALID.search(detail):
        return InputError(f"{path}, line {line}: not a valid OpenQASM program: {detail}")
    feature, fix = _FEATURES.get(type(statement).__name__, ("This statement", "Leave it out."))
    source = text.split("\n")[line - 1].strip().replace(OWN_SUFFIX, "")[:60]
    return InputError(
        f'{path}, line {line}: {feature} is OpenQASM 3 that is not supported ("{source}"). {fix} '
        "Or build the circuit in Qiskit, and pass it or save it as QPY."
    )


class _Converter(ConvertVisitor):  # type: ignore[misc]
    """Remembers the statement that it is at, since not all errors say."""

    statement: Any = None

    def visit(self, node: Any, context: Any = None) -> Any:
        self.statement = node
        return super().visit(node, context)


def _integer(node: Any) -> int | None:
    """The value of arithmetic on integer literals."""
    if isinstance(node, ast.IntegerLiteral):
        return int(node.value)
    if isinstance(node, ast.UnaryExpression) and node.op.name == "-":
        value = _integer(node.expression)
        return None if value is None else -value
    if isinstance(node, ast.BinaryExpression) and node.op.name in _ARITHMETIC:
        left, right = _integer(node.lhs), _integer(node.rhs)
        if left is not None and right is not None and (right or node.op.name != "/"):
            return int(_ARITHMETIC[node.op.name](left, right))
    return None


class _Rewriter(QASMTransformer):  # type: ignore[misc]
    """The methods are named after the nodes that they rewrite."""

    def __init__(self, path: Path, integer_division: bool) -> None:
        self.path, self.integer_division = path, integer_division
        self.gates_used: set[str] = set()
        self._single_bits: set[str] = set()
        self._parameters: dict[str, str] = {}
        self._inputs: dict[str, str] = {}

    def visit_Include(self, node: Any) -> None:
        return None

    def visit_Pragma(self, node: Any) -> Any:
        # These say what to report and how to compile, and leave the state alone.
        return None if re.match(r"\s*braket\s+(result|verbatim)\b", node.command) else node

    def visit_QubitDeclaration(self, node: Any) -> Any:
        limits.check(f"A register in {self.path}", _integer(node.size) or 0, "MAX_QUBITS", "Make it smaller.")
        return node

    def visit_ClassicalDeclaration(self, node: Any) -> Any:
        size = getattr(node.type, "size", None)
        limits.check(f"A register in {self.path}", _integer(size) or 0, "MAX_QUBITS", "Make it smaller.")
        self._single_bits.update([node.identifier.name] if size is None else [])
        return node

    def visit_IODeclaration(self, node: Any) -> Any:
        if node.io_identifier.name == "input":
            self._inputs[node.identifier.name] = node.identifier.name + _INPUT_SUFFIX
        return self.generic_visit(node)

    def visit_QuantumGateDefinition(self, node: Any) -> Any:
        """The importer binds a gate's arguments in alphabetical order, so they are named to sort as written."""
        self._parameters = {each.name: f"argument_{place:06}" for place, each in enumerate(node.arguments)}
        node.arguments = [self.visit(each) for each in node.arguments]
        node.body = [self.visit(each) for each in node.body]
        self._parameters = {}
        return node

    def visit_Identifier(self, node: Any) -> Any:
        node.name = self._parameters.get(node.name) or self._inputs.get(node.name, node.name)
        return node

    def visit_QuantumGate(self, node: Any) -> Any:
        self.gates_used.add(node.name.name)
        node.arguments = [self.visit(each) for each in node.arguments]
        node.modifiers = [self.visit(each) for each in node.modifiers]
        return node

    def visit_BinaryExpression(self, node: Any) -> Any:
        node = self.generic_visit(node)
        left, right = _integer(node.lhs), _integer(node.rhs)
        if node.op.name == "/" and left is not None and right and left % right:
            if not self.integer_division:
                return ast.FloatLiteral(left / right)
            warn(
                "circuit",
                f"{self.path}, line {node.span.start_line}: {left}/{right} divides integers, which gives "
                f"{left // right} in OpenQASM 3. For {left / right:.3g}, write {left}.0/{right}.",
            )
        return node

    def visit_BranchingStatement(self, node: Any) -> Any:
        node = self.generic_visit(node)
        return self._branch(node.condition, node.if_block, node.else_block, node.span)

    def visit_WhileLoop(self, node: Any) -> Any:
        node = self.generic_visit(node)
        body = [ast.BreakStatement()]  # a marker, to see whether `_branch` keeps the condition's sense
        branch = self._branch(node.while_condition, body, [], node.span)
        if branch.if_block is body and not branch.else_block:
            node.while_condition = branch.condition
        return node

    def _branch(self, condition: Any, then: list[Any], otherwise: list[Any], span: Any) -> Any:
        """Nested statements whose conditions are all `bit == boolean` or `register == integer`."""
        name = getattr(getattr(condition, "op", None), "name", None)
        if name == "!":
            return self._branch(condition.expression, otherwise, then, span)
        if name in ("&&", "||"):
            second = [self._branch(condition.rhs, deepcopy(then), deepcopy(otherwise), span)]
            blocks = (second, otherwise) if name == "&&" else (then, second)
            return self._branch(condition.lhs, *blocks, span)
        if name is None:
            name = "!="
            condition = ast.BinaryExpression(ast.BinaryOperator[name], condition, ast.IntegerLiteral(0))
        if name in ("==", "!="):
            literal_first = isinstance(condition.lhs, ast.IntegerLiteral | ast.BooleanLiteral)
            bits, value = (condition.rhs, condition.lhs) if literal_first else (condition.lhs, condition.rhs)
            unequal = name == "!="
            if self._is_one_bit(bits) and getattr(value, "value", None) in (0, 1):
                value, unequal = ast.BooleanLiteral(bool(value.value) != unequal), False
                if not then:
                    value.value, unequal = not value.value, True
            condition = ast.BinaryExpression(ast.BinaryOperator["=="], bits, value)
            then, otherwise = (otherwise, then) if unequal else (then, otherwise)
        statement = ast.BranchingStatement(condition, then, otherwise)
        statement.span = span
        return statement

    def _is_one_bit(self, node: Any) -> bool:
        if isinstance(node, ast.IndexExpression):
            return isinstance(node.index, list) and not isinstance(node.index[0], ast.RangeDefinition)
        return isinstance(node, ast.Identifier) and node.name in self._single_bits
