"""Operators of other libraries. Stim and Qiskit are real; the rest are stand-ins of the same shape."""

import numpy as np
import pytest
import stim
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

import labshadow as ls
from operator_truth import assert_reads_as, dense, matrices

SUM = {"YIX": 0.5, "IZI": -2.0, "III": 0.25}
TERMS = {((0, "X"), (2, "Y")): 0.5 + 1e-18j, ((1, "Z"),): np.float64(-2), (): 0.25}


def make(path, *content, base=object, **fields):
    """An instance of a class with this module and name."""
    module, _, name = path.rpartition(".")
    methods = {key: fields.pop(key) for key in list(fields) if key.startswith("__")}
    instance = type(name, (base,), {"__module__": module, "__hash__": object.__hash__, **methods})(*content)
    vars(instance).update(fields)
    return instance


def word(letters):
    return make("pennylane.pauli.PauliWord", letters, base=dict)


def sentence(terms):
    return make("pennylane.pauli.PauliSentence", {word(dict(key)): terms[key] for key in terms}, base=dict)


def operator(name, wires, pauli_rep=None, **fields):
    instance = make(f"pennylane.ops.{name}", wires=wires, pauli_rep=pauli_rep)
    vars(instance).update(fields)
    return instance


def line_string(factors, weight, kind="LineQubit"):
    items = [(make(f"cirq.devices.{kind}", x=qubit), letter) for qubit, letter in factors]
    return make("cirq.ops.PauliString", coefficient=weight, items=lambda: items)


QISKIT = SparsePauliOp.from_list(list(SUM.items()))
SAME_SUM = {
    "QubitOperator": make("openfermion.ops.QubitOperator", terms=TERMS),
    "its terms": TERMS,
    "their items": TERMS.items(),
    "PauliSentence": sentence(TERMS),
    "a dict of PauliWords": dict(sentence(TERMS)),
    "Sum": operator("Sum", [2, 0, 1], sentence(TERMS)),
    "expval": make("pennylane.measurements.ExpectationMP", obs=operator("Sum", [0, 2, 1], sentence(TERMS))),
    "PauliSum": make(
        "cirq.ops.PauliSum", qubits=(), __iter__=lambda _: (line_string(*term) for term in TERMS.items())
    ),
    "SparseObservable": SparseObservable(QISKIT),
    "to_list": QISKIT.to_list(),
    "to_list, array": QISKIT.to_list(array=True),
    "to_sparse_list": QISKIT.to_sparse_list(),
    "coefficients first": [(weight, Pauli(label)) for label, weight in SUM.items()],
    "arrays without axes": {label: np.array(weight) for label, weight in SUM.items()},
    "nested lists": dense(SUM).tolist(),
}


@pytest.mark.parametrize("name", SAME_SUM)
def test_one_sum_in_every_form(name):
    assert_reads_as(SAME_SUM[name], SUM)
    if name not in ("their items", "to_list, array"):
        assert_reads_as({"first": SAME_SUM[name], "second": "Z0"}, SUM, {"IIZ": 1})


def test_a_pauli_word_is_not_a_dict_of_named_observables():
    data = ls.Dataset.from_counts({"ZZ": {"01": 100}})
    assert ls.expectation(data, word({1: "Z"})).value == pytest.approx(1)
    assert ls.expectation(data, [word({1: "Z"}), word({0: "Z"}), word({})]).value == pytest.approx([1, -1, 1])
    assert ls.expectation(data, word({1: "Z"}), qubits=[1, 0]).value == pytest.approx(-1)


def test_pennylanes_matrices_have_the_first_wire_highest():
    hermitian = operator("Hermitian", [0, 2], matrix=lambda: dense({"XZ": 1, "YI": 2}))
    assert_reads_as(hermitian, {"ZIX": 1, "IIY": 2})
    y1 = operator("PauliY", [1], sentence({((1, "Y"),): 1}))
    scaled = operator(
        "SProd", [0, 2, 1], scalar=3, base=operator("Prod", [0, 2, 1], operands=[hermitian, y1])
    )
    assert_reads_as(operator("Sum", [0, 2, 1], operands=[scaled, y1]), {"ZYX": 3, "IYY": 6, "IYI": 1})
    combined = operator("LinearCombination", [0, 2, 1], ops=[hermitian, y1], coeffs=[2, -1])
    assert_reads_as(combined, {"ZIX": 2, "IIY": 4, "IYI": -1})
    on_100 = np.diag([0, 0, 0, 0, 1, 0, 0, 0])
    assert_reads_as(operator("Projector", [2, 0, 1], data=([1, 0, 0],)), on_100)
    assert_reads_as(operator("Projector", [0, 1, 2], data=(np.eye(8)[1],)), on_100)


@pytest.mark.parametrize("text", ["XYZ", "-X_Z", "_ZY"])
def test_stim_has_qubit_0_leftmost(text):
    string = stim.PauliString(text)
    assert_reads_as([string, repr(string)], *[string.to_unitary_matrix(endian="little")] * 2)


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (stim.PauliString("iX"), "not Hermitian"),
        (stim.PauliString("X___"), "acts on 4 qubits"),
        (stim.Tableau(2), "which qubit is which"),
        (make("openfermion.ops.FermionOperator", terms={(): 1.0}), "Map it to qubits"),
        ({((1, 1), (0, 0)): 0.5}, "Map it to qubits"),
        (make("qiskit_nature.operators.SpinOp", {"X_0": 1}, base=dict), "Map it to qubits"),
        (make("pennylane.fermi.FermiWord", {(0, 0): "+"}, base=dict), "Map it to qubits"),
        (word({"aux": "Z"}), "wire 'aux'"),
        (word({-1: "Z"}), "wire -1"),
        (line_string([(0, "X")], 1, "GridQubit"), "not a qubit number"),
        (make("pennylane.measurements.VarianceMP", obs=word({0: "Z"})), "not the expectation"),
        (operator("Hermitian", list(range(20)), matrix=None), "MAX_MATRIX_QUBITS"),
        (make("qutip.core.Qobj", shape=(4, 4), __array__=lambda *_, **__: np.eye(4)), "which qubit is which"),
        (np.eye(4).view(type("qarray", (np.ndarray,), {"__module__": "quimb.core"})), "which qubit is which"),
        (make("lab.Gate", qubits=[1, 0], __array__=lambda *_, **__: np.eye(4)), "which qubit is which"),
        ({1: "Z"}, "qubits or names"),
        ({1: 0.5}, "not a label"),
        ([("Z0", 0.5j)], "not Hermitian"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(observable, message):
    with pytest.raises(ls.InputError, match=message):
        matrices(observable)
