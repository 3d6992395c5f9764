"""Sums as libraries print them and people type them, in strings and in files."""

import contextlib

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparseObservable, SparsePauliOp

import labshadow as ls
from expected_warnings import may_warn
from labshadow import limits
from operator_truth import assert_reads_as, dense, read

#: Z0 = -1, Z1 = 0.8 and X0 X1 = 0.2.
DATA = ls.Dataset.from_counts({"ZZ": {"01": 900, "11": 100}, "XX": {"00": 600, "01": 400}})


def factors(label):
    return [(qubit, letter) for qubit, letter in enumerate(label[::-1]) if letter != "I"]


def spaced(label):
    return " ".join(f"{letter}{qubit}" for qubit, letter in factors(label))


def wired(label, form="{1}({0})", identity="I([0, 1])"):
    return " @ ".join(form.format(*factor) for factor in factors(label)) or identity


def qiskit_op(terms):
    return SparsePauliOp.from_list(list(terms.items()))


def lines(form, glue="\n"):
    return lambda terms: glue.join(form(label, weight) for label, weight in terms.items())


DIALECTS = {
    "OpenFermion": lines(lambda p, c: f"{complex(c, 1e-17)} [{spaced(p)}]", " +\n"),
    "OpenFermion, saved": lambda t: "QubitOperator:\n" + lines(lambda p, c: f"{c} [{spaced(p)}]", " +\n")(t),
    "OpenFermion's terms": lambda t: repr({tuple(factors(p)): np.float64(c) for p, c in t.items()}),
    "PennyLane": lines(lambda p, c: f"{c} * ({wired(p)})", " + "),
    "PennyLane, long": lambda t: "(\n    " + lines(lambda p, c: f"{c} * ({wired(p)})", "\n  + ")(t) + "\n)",
    "PennyLane, nested": lambda t: (
        "-2 * (" + lines(lambda p, c: f"({c / -2} * I()) @ {wired(p)}", "\n + ")(t) + ")"
    ),
    "PennyLane, wires": lines(
        lambda p, c: f"{c}*({wired(p, 'Pauli{1}(wires=[{0}])', 'Identity(wires=[0])')})", " + "
    ),
    "PennyLane, old": lines(lambda p, c: f"({c}) [{spaced(p) or 'I0'}]", "\n+ "),
    "PauliSentence": lines(lambda p, c: f"{complex(c)} * {wired(p, identity='I')}", "\n+ "),
    "SparsePauliOp": lambda t: repr(qiskit_op(t)),
    "to_list": lambda t: repr(qiskit_op(t).to_list()),
    "to_list, array": lambda t: repr(qiskit_op(t).to_list(array=True)),
    "to_sparse_list": lambda t: repr(qiskit_op(t).to_sparse_list()),
    "SparseObservable": lambda t: repr(SparseObservable(qiskit_op(t))),
    "PauliSumOp": lambda t: f"PauliSumOp({qiskit_op(t) / 2!r}, coeff=2.0)",
    "opflow": lambda t: lines(lambda p, c: f"{'-' if c < 0 else '+'} {abs(c)} * {p}")(t).removeprefix("+ "),
    "Qiskit Nature": lines(lambda p, c: f"{c:+.8f} * {p}"),
    "wrapped numbers": lines(lambda p, c: f"{np.complex128(c)!r} * {p}", " + "),
    "label first": lines(lambda p, c: f"{p}\t{complex(c)}"),
    "label above": lines(lambda p, c: f"{p}\n{c}"),
    "coefficient above": lines(lambda p, c: f"{np.float64(c)!r}\n{p}"),
}
SUMS = st.dictionaries(
    st.text("IXYZ", min_size=3, max_size=3),
    st.builds(
        lambda digits, power: digits * 10.0**power, st.integers(-999, 999).filter(bool), st.integers(-6, 0)
    ),
    min_size=2,
    max_size=7,
)


@may_warn("Lines that begin with a minus")
@given(terms=SUMS)
def test_random_sums_read_back_from_every_dialect(terms, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    for name, show in DIALECTS.items():
        for observable in (show(terms), read(folder, show(terms))[0]):
            try:
                assert_reads_as(observable, terms)
            except AssertionError as error:
                raise AssertionError(f"{name}: {show(terms)}") from error


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("paulis,coeffs\nII,-1.0\nIZ,0.5\nXX,0.25\n", -1.45),
        ("pauli,coefficient\nII,(-1+0j)\nIZ,(0.5+2e-18j)\nXX,(0.25+0j)\n", -1.45),
        ("IZ -0.5\nZI -2.0\n", -1.1),
        ("-1.0\nII\n0.5\nIZ\n0.25\nXX\n", -1.45),
        ("-1.0 * II\n+ 0.5 * IZ\n+ 0.25 * XX\n", -1.45),
        ("(-1+0j) [] +\n(0.5+0j) [Z0] +\n(0.25+0j) [X0 X1]\n", -1.45),
        ("  (-1.0) [I0]\n+ (0.5) [Z0]\n+ (0.25) [X0 X1]\n", -1.45),
        ("-1.0 * I(0) + 0.5 * Z(0) + 0.25 * (X(0) @ X(1))\n", -1.45),
        ("0.5 * IZ + -1.0 * II + 0.25 * XX\n", -1.45),
        ("SparsePauliOp(['II', 'IZ', 'XX'],\n    coeffs=[-1.  +0.j,  0.5 +0.j,  0.25+0.j])\n", -1.45),
    ],
)
def test_energies_from_files(text, value, tmp_path):
    assert ls.expectation(DATA, read(tmp_path, text)[0]).value == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("x_0*y_2", {"YIX": 1}),
        ("I X Z", {"IXZ": 1}),
        ("2ixz - 1e-1 + .5E1X2", {"IXZ": 2, "III": -0.1, "XII": 5}),
        ("(X0 + 2 Z1) / 4 − Y2 * 3", {"IIX": 0.25, "IZI": 0.5, "YII": -3}),
        ("1j * (X(0) @ Y(0)) @ X(2)", {"XIZ": -1}),
        ("(X(0) + Z(0) @ Y(1))**2", {"III": 2}),
        ("-1+2j X0 + -2j X0", {"IIX": -1}),
        ("expval(qml.PauliY(wires=1))", {"IYI": 1}),
        ("Projector(array([1, 0]), wires=[2, 0])", {"III": 0.25, "IIZ": 0.25, "ZII": -0.25, "ZIZ": -0.25}),
        (f"Hermitian({dense({'XZ': 1})!r}, wires=[0, 2])", {"ZIX": 1}),
        (repr(SparseObservable("rI1")), {"III": 0.25, "YII": 0.25, "IIZ": -0.25, "YIZ": -0.25}),
        ("-X_Z", {"ZIX": -1}),
        ('stim.PauliString("+XYZ")', {"ZYX": 1}),
    ],
)
def test_algebra_and_qubit_order(text, terms):
    assert_reads_as(text, terms)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5 z0 + oops", "'0.5 z0 \\+ oops'"),
        ("0.5 [Z0] +\n0.2j [X0]", "line 2.*not Hermitian"),
        ("Z0 + iXZ", "not Hermitian"),
        ("(0.5+0.1i) * X0", "not Hermitian"),
        ("(0.5 + 0.1*I) [X0]", "give every letter its qubit"),
        ("X(0) @ Y(0)", "not Hermitian"),
        ("Z @ Z", "give every letter its qubit"),
        ("X0 X0", "twice"),
        ("0.5 [Z0] +", "ends too early"),
        ("0.5 X0 0.3 Z1", "not expected"),
        ("0.5 X_Z + XYZ", "mixes labels"),
        (repr(SparsePauliOp(["XY"] * 1001)), "cut short"),
        ("SparsePauliOp(['X', 'Y'], coeffs=[1.+0.j])", "2 labels but 1"),
        ("<SparseObservable with 2 terms on 2 qubits: (1+0j)(Z_0)>", "not all there"),
        ("0.5 [1^ 0] +\n0.5 [0^ 1]", "Map it to qubits"),
        ("1.0 * a⁺(0) a(1)\n+ 2.0 * I", "Map it to qubits"),
        (
            "Fermionic Operator\nnumber spin orbitals=2, number terms=1\n  1.0 * ( +_0 -_1 )",
            "Map it to qubits",
        ),
        ("Spin Operator\nspin=1/2, number spins=1, number terms=1\n  1.0 * ( X_0 )", "Map it to qubits"),
        ("0.5 * X('a')", "wire 'a'"),
        ("(0.5) [Zaux]", "wire 'aux'"),
        ("X(0.5)", "wire 0.5"),
        ("var(X(0))", "var is not a Pauli"),
        ("1e999 X0", "infinite"),
        ("(" * 500 + "X0" + ")" * 500, "nested too deeply"),
        ("X999999999", "MAX_QUBITS"),
        (" @ ".join(f"(X({qubit}) + Z({qubit}))" for qubit in range(60)), "multiplied out"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_in_strings_and_files(text, message, tmp_path):
    with pytest.raises(ls.InputError, match=message):
        ls.expectation(DATA, text)
    with pytest.raises(ls.InputError, match=message):
        read(tmp_path, text)


def test_a_product_that_stays_small_is_not_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 10**5)
    assert_reads_as(" @ ".join(["(0.6 X0 + 0.8 Z0)"] * 41), {"IIX": 0.6, "IIZ": 0.8})


def test_a_large_operator_on_one_line(tmp_path):
    assert_reads_as(read(tmp_path, repr([("XYZ", 0.5 + 0j)] * 7000))[0], {"XYZ": 3500})


def test_a_print_wider_than_the_data_is_refused(tmp_path):
    observables, _ = read(tmp_path, repr(SparsePauliOp("IIZ")))
    with pytest.raises(ls.InputError, match="acts on 3 qubits"):
        ls.expectation(DATA, observables)


LAYOUTS = [
    ("Z0\nX1 # the second\n", [{"IIZ": 1}, {"IXI": 1}], ""),
    ("Z0 - 0.5\nZ1 + X0", [{"IIZ": 1, "III": -0.5}, {"IZI": 1, "IIX": 1}], ""),
    ("Z0\n- Z1", [{"IIZ": 1, "IZI": -1}], ""),
    ("- Z0\n- Z1", [{"IIZ": -1, "IZI": -1}], "added up"),
    ("* Z0\n* Z1", [{"IIZ": 1}, {"IZI": 1}], ""),
    ("0,5 + Z0\nX0-0,5", [{"III": 0.5, "IIZ": 1}, {"IIX": 1, "III": -0.5}], ""),
    ("Z0,5\nX1,2", [{"IIZ": 5, "IXI": 2}], ""),
    ("Z0\n-Z1", [{"IIZ": 1}, {"IZI": -1}], "Each line is one observable"),
    ("+XX\n-ZZ", [{"IXX": 1}, {"IZZ": -1}], "Each line is one observable"),
    ("0.5 Z0\n-2 X1", [{"IIZ": 0.5, "IXI": -2}], "added up"),
    ("0.5 Z0\n2 X1", [{"IIZ": 0.5}, {"IXI": 2}], "of its own"),
    ("-1 II\n0.5 IZ", [{"III": -1, "IIZ": 0.5}], "added up"),
    ("1 Z0\n-2 X1\n3 Y2", [{"IIZ": 1, "IXI": -2, "YII": 3}], "added up"),
    ("a: 0.5 Z0\nb = -2 X1\n+ Y2", [{"IIZ": 0.5}, {"IXI": -2, "YII": 1}], "2 observables"),
    ("Z0 + Z1\n-0.5 X0\nY1", [{"IIZ": 1, "IZI": 1}, {"IIX": -0.5}, {"IYI": 1}], "Line 2"),
    ("IZ 0.5\nXX -2", [{"IIZ": 0.5, "IXX": -2}], ""),
    ("IZ -0.5\nXX -2", [{"IIZ": -0.5, "IXX": -2}], "label and its coefficient"),
    ("Z0\nIZ -0.5", [{"IIZ": 1}, {"IIZ": 1, "III": -0.5}], "read as a constant"),
    ("('IZ', 0.5)\n('XX', -2)", [{"IIZ": 0.5, "IXX": -2}], ""),
    ("['XZ', 'YI']", [{"IXZ": 1}, {"IYI": 1}], ""),
    ("My observables\nZ0", [{"IIZ": 1}], ""),
    ("Repulsion 0.71\nZ0", [{"IIZ": 1}], "Line 1, 'Repulsion 0.71'"),
    ("Hamiltonian: 0.5 Z0\n+ X1", [{"IIZ": 0.5, "IXI": 1}], ""),
    ("PauliX(0) @ PauliZ(2)\nZ0", [{"ZIX": 1}, {"IIZ": 1}], ""),
    ("Observables\n-1.0 * II\n+ 0.5 * IZ", [{"III": -1, "IIZ": 0.5}], ""),
    ("+XYZ", [{"XYZ": 1}], "If Stim or Cirq printed it"),
]


@may_warn("In .* is read as a constant")
@pytest.mark.parametrize(("text", "expected", "warning"), LAYOUTS)
def test_which_lines_make_a_sum(text, expected, warning, tmp_path):
    observables, said = read(tmp_path, text)
    assert warning in said and bool(said) == bool(warning)
    with (
        pytest.warns(ls.LabshadowWarning)
        if text in ("+XYZ", "Z0\n-Z1", "+XX\n-ZZ")
        else contextlib.nullcontext()
    ):
        assert_reads_as(observables, *expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X 0\nZ 1", "a qubit or a coefficient"),
        ("IZ\n0.5\nXX", "line 2.*Is a line missing"),
        ("0.5 * PauliW(0)\n+ Z0", "line 1.*PauliW"),
        ("# energy\n(\n  Z(0)\n\n  + oops\n)", "line 5.*'\\+ oops'"),
    ],
)
def test_lines_that_cannot_be_settled(text, message, tmp_path):
    with pytest.raises(ls.InputError, match=message):
        read(tmp_path, text)


def test_two_observables_in_one_string_are_not_multiplied():
    with pytest.raises(ls.InputError, match=r"line 2.*Pass a list"):
        ls.expectation(DATA, "Z0\nZ1")


def test_stims_printed_stabilizers_keep_stims_order(tmp_path):
    strings = [stim.PauliString(text) for text in ("XZ_", "-XYZ", "ZZY")]
    expected = [string.to_unitary_matrix(endian="little") for string in strings]
    assert_reads_as(read(tmp_path, "\n".join(map(str, strings)))[0], *expected)
    assert_reads_as(list(map(str, strings)), *expected)


def test_the_command_line_reads_prints(command, here):
    DATA.save("run")
    (here / "h.txt").write_text("-1 [] +\n0.5 [Z0] +\n0.25 [X0 X1]")
    status, output, _ = command("estimate", "run", "--observables", "h.txt", "-o", "0.5 * (Z(0) @ Z(1))")
    assert status == 0 and "-1.450" in output and "-0.400" in output
