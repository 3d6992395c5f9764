"""JSON layouts and result files. Unless a test says otherwise, 100 shots give Z0 = -1 and Z1 = 0.8."""

import json

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_ibm_runtime import RuntimeEncoder

import labshadow as ls
from expected_warnings import may_warn

RIGHT = (100, -1, 0.8)
COUNTS, SHARES, OTHER = {"01": 90, "11": 10}, {"01": 0.9, "11": 0.1}, {"00": 100}
SWEEP = [{"basis": "ZZ", "counts": COUNTS, "t": 0}, {"basis": "ZZ", "counts": OTHER, "t": 5}]
SAMPLES = ["0x1"] * 90 + ["0x3"] * 10


def old_result(data=None, **header):
    header = {"memory_slots": 2, "metadata": {"basis": "ZZ"}} | header
    result = {"shots": 100, "header": header, "data": data or {"counts": {"0x1": 90, "0x3": 10}}}
    return {"backend_name": "device", "results": [result]}


def rest_result(*metadata):
    data = {"c": {"samples": SAMPLES, "num_bits": 2}}
    return {"results": [{"data": data, "metadata": {"circuit_metadata": each}} for each in metadata]}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"shots": 100, "ZZ": COUNTS}, {}),
        ({"shots": 100, "ZZ": SHARES}, {}),
        ({"ZZ": SHARES}, {"shots": 100}),
        ({"shots": {"ZZ": 100}, "probabilities": {"ZZ": SHARES}}, {}),
        ({"metadata": {"shots": 100}, "counts": {"ZZ": SHARES}}, {}),
        ({"ZZ": {"counts": COUNTS, "shots": 100}}, {}),
        ({"ZZ": ["01"] * 90 + ["11"] * 10}, {}),
        ({"basis": "ZZ", "counts": COUNTS}, {}),
        ({"bases": ["ZZ"], "counts": [COUNTS]}, {}),
        ([{"basis": "ZZ", "probabilities": SHARES, "shots": 100, "n": 2}], {}),
        ([{"basis": "ZZ", "bitstring": key, "count": count} for key, count in COUNTS.items()], {}),
        ({"basis": ["ZZ", "ZZ"], "bitstring": ["01", "11"], "count": [90, 10]}, {}),
        ({"basis": {0: "ZZ", 1: "ZZ"}, "bitstring": {0: "01", 1: "11"}, "count": {0: 90, 1: 10}}, {}),
        ({"bits": [[1, 0], [1, 1]], "recipes": [[2, 2], [2, 2]], "counts": [90, 10]}, {}),
        ([{"basis": "ZZ", "hits": COUNTS}], {"columns": {"count": "hits"}}),
        ({"raw": {"ZZ": COUNTS}, "counts": {"ZZ": OTHER}}, {"columns": {"count": "raw"}}),
        ({"shots": 5, "ZZ": COUNTS}, {"columns": {"ignore": "shots"}}),
        (SWEEP, {"where": {"t": 0}}),
        (old_result(), {}),
        (old_result({"memory": SAMPLES}), {}),
        (rest_result({"basis": "ZZ"}), {}),
        (rest_result({"axes": "ZZ"}), {"columns": {"basis": "axes"}}),
        (rest_result({"basis": "ZZ", "t": 0}, {"basis": "ZZ", "t": 1}), {"where": {"t": 1}}),
        ({"quasi_dists": [SHARES], "metadata": [{"shots": 100, "circuit_metadata": {"basis": "ZZ"}}]}, {}),
    ],
    ids=range(24),
)
def test_files_that_are_read(content, options, z):
    assert z(content, **options) == RIGHT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"ZZ": SHARES}, "--shots"),
        ({"ZZ": {"01": 1.234, "11": 2.345}}, "not a whole number"),
        ({"shots": 1000, "ZZ": COUNTS}, "'shots' says 1,000"),
        ({"counts": {"ZZ": COUNTS}, "mitigated": {"ZZ": SHARES}}, "'mitigated'"),
        ({"counts": {"ZZ": COUNTS}, "XX": COUNTS}, "'counts', beside 'XX'"),
        ({"ZZ": COUNTS, "ZW": COUNTS}, "'ZW'"),
        ([{"basis": "ZZ", "counts": COUNTS, "ideal": OTHER}], "'ideal' holds counts"),
        ([{"basis": "ZZ", "counts": COUNTS, "memory": ["00"]}], "'counts' and 'memory'"),
        (SWEEP, "'t' differs.*--where t=0"),
        ({"times": [0, 5], "bases": ["ZZ", "ZZ"], "counts": [COUNTS, OTHER]}, "'times' differs"),
        (
            [{"basis": b, "counts": COUNTS, "metadata": {"depth": d}} for d, b in enumerate(["ZZ", "XX"])],
            "'depth'",
        ),
        (rest_result({"basis": "ZZ", "t": 0}, {"basis": "ZZ", "t": 1}), "'t' differs"),
        (rest_result({}), "does not say which basis"),
        (old_result({"counts": {"0x1": 90}}), "'shots' says 100"),
        (old_result({"counts": {"0x7": 100}}), "does not fit in 2 bits"),
        (old_result({"counts": {"0x1": 100}, "memory": SAMPLES}), "disagree"),
        (old_result(memory_slots=3), "2 letters, but each shot has 3 bits"),
        ({"braketSchemaHeader": {}, "measurements": [[1, 0]], "measuredQubits": [0, 1]}, "Braket.*without"),
    ],
    ids=range(18),
)
def test_files_that_are_refused(content, message, read):
    with pytest.raises(ls.InputError, match=message):
        read(content)


@pytest.mark.parametrize("key", ["setting", "circuit", "index"])
def test_numbered_circuits_may_repeat_a_basis(key, z):
    assert z(rest_result(*({"basis": "ZZ", key: number} for number in range(3)))) == (300, -1, 0.8)


def test_unused_keys_are_named(read):
    said = read({"device": "trap", "data": [{"basis": "ZZ", "counts": COUNTS, "operator": "A"}]})[1]
    assert "'device'" in said and "'operator'" in said


@may_warn("Of the registers")
def test_the_register_of_measure_all_is_chosen(read, z):
    circuit = QuantumCircuit(2, 2, metadata={"basis": "ZZ"})
    circuit.x(0)
    circuit.measure_all()
    result = StatevectorSampler().run([circuit], shots=20).result()
    content = json.dumps(result, cls=RuntimeEncoder)
    assert z(content) == (20, -1, 1) and "'meas' is read" in read(content)[1]
    assert z(content, register="c") == (20, 1, 1)
    assert ls.Dataset.from_sampler(result, ["ZZ"]).shot_bits.tolist() == [[1, 0]] * 20
    with pytest.raises(ls.InputError, match="registers"):
        read(content, register="d")


def test_registers_of_a_real_old_result(read, z):
    early, late = ClassicalRegister(2, "early"), ClassicalRegister(2, "late")
    circuit = QuantumCircuit(QuantumRegister(4), early, late, metadata={"basis": "ZZ"})
    circuit.x([0, 3])
    circuit.measure(range(4), range(4))
    content = json.dumps(BasicSimulator().run(circuit, shots=7, memory=True).result().to_dict(), default=str)
    with pytest.raises(ls.InputError, match=r"'early', 'late'.*--register"):
        read(content)
    assert z(content, register="early") == (7, -1, 1) and z(content, register="late") == (7, 1, -1)
    assert z(content.replace('"ZZ"', '"ZZZZ"')) == (7, -1, 1, 1, -1)


def test_mitiqs_lists_have_qubit_0_leftmost(read):
    pair = (["10", "11", "00"], ["ZX", "ZY", "XZ"])
    eigenvalues = np.array([[-1, 1], [-1, -1], [1, 1]])
    for data in (
        ls.Dataset.from_mitiq(pair),
        ls.Dataset.from_mitiq(eigenvalues, np.array(pair[1])),
        read(pair)[0],
        read({"bitstrings": pair[0], "pauli_strings": pair[1]})[0],
    ):
        assert data.settings.bases.tolist() == [[2, 0], [2, 1], [0, 2]]
        assert data.shot_bits.tolist() == [[1, 0], [1, 1], [0, 0]]
    with pytest.raises(ls.InputError, match="bitstrings of one length"):
        ls.Dataset.from_mitiq(*pair[::-1])
