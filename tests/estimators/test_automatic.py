"""method="auto": what it picks, that it says so, and that picking adds no bias."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.estimators.linear import automatic
from support import (
    READOUT,
    assert_consistent,
    coverage,
    exact_purity,
    exact_value,
    ghz_circuit,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
    tensor,
)

RHO = random_state(3, seed=4)
PERFECT = ReadoutCalibration.from_rates([0.0, 0.0], [0.0, 0.0])


@may_warn("Too few hits")
def test_one_correlator_from_thirty_settings_of_many_shots():
    rng, table, truth = np.random.default_rng(0), pauli_table(RHO), exact_value(RHO, "Z0 Z1")
    datasets = [sample_paulis(table, 30, 1000, rng) for _ in range(200)]
    datasets = [data for data in datasets if (data.settings.bases[:, :2] == 2).all(1).any()]
    found = [ls.expectation(data, "Z0 Z1", "auto") for data in datasets]
    assert {each.method for each in found} == {"matched"} and 0.92 <= coverage(found, truth) <= 0.98
    assert np.std([each.value for each in found]) < 0.025


def test_duals_are_picked_where_other_bases_help_and_each_row_says_its_method():
    """Qubit 0 is almost sure to read 0, so every shot with Z on qubit 1 tells about the parity."""
    rho, parity = tensor([np.diag([0.99, 0.01]), random_state(1, seed=1)]), "Z0 Z1"
    data = sample_paulis(pauli_table(rho), 6000, 1, np.random.default_rng(0))
    found = ls.expectation(data, [parity, "X0"], "auto")
    assert found.methods == ("local_duals", "matched") and found["X0"].method == "matched"
    assert [row["method"] for row in found.to_records()] == list(found.methods)
    plain = ls.expectation(data, parity, "matched")
    assert found[0].stderr < 0.8 * plain.stderr and (found[0] - plain).stderr < plain.stderr
    assert found[1].value == ls.expectation(data, "X0", "matched").value
    assert ls.expectation(data, parity, "auto", duals=False).value == plain.value


@may_warn("Too few hits")
@pytest.mark.slow
def test_each_half_chooses_for_the_other(monkeypatch):
    """A rule that prefers the larger value would bias any choice that saw the shots that it chose for."""
    monkeypatch.setattr(automatic, "_prefers", lambda duals, plain: duals.value > plain.value)
    monkeypatch.setattr(
        automatic, "estimate_with_local_duals", lambda data, o: ls.expectation(data, list(o.names))
    )
    rng, table = np.random.default_rng(0), pauli_table(np.diag([0.9, 0.1]))
    values = np.array(
        [ls.expectation(sample_paulis(table, 120, 20, rng), "Z0", "auto").value for _ in range(300)]
    )
    assert (
        abs(values.mean() - 0.8) < 3 * values.std() / 300**0.5 < 0.02
    )  # the larger of the two is 0.04 too high


def test_it_falls_back_on_the_shadow_where_nothing_else_applies():
    data = ls.run(ghz_circuit(12), ls.CliffordSchedule(12, 1500), seed=1)
    found = ls.fidelity(data, ghz_circuit(12), "auto")
    assert (found.method, found.value) == ("shadow", ls.fidelity(data, ghz_circuit(12)).value)
    with pytest.raises(ls.InputError, match="Its options: duals"):
        ls.expectation(data, "Z0", "auto", folds=3)


def test_a_fidelity_from_few_settings_of_many_shots():
    data = ls.run(lopsided_circuit(), ls.PauliSchedule(3, 300, 100), seed=1)
    found = ls.fidelity(data, lopsided_circuit(), "auto")
    assert_consistent(found, 1, max_stderr=ls.fidelity(data, lopsided_circuit()).stderr / 2)


def test_the_default_purity_drops_the_noise_of_the_draw():
    rng, table, truth = np.random.default_rng(0), pauli_table(RHO, READOUT), exact_purity(RHO, [0, 2])
    datasets = [sample_paulis(table, 150, 50, rng).with_calibration(READOUT) for _ in range(200)]
    found = [ls.purity(data, [0, 2]) for data in datasets]
    values = np.array([each.value for each in found])
    assert {each.method for each in found} == {"matched"} and 0.92 <= coverage(found, truth) <= 0.98
    assert abs(values.mean() - truth) < 3.5 * values.std() / 200**0.5
    assert values.std() < np.std([ls.purity(data, [0, 2], "hamming").value for data in datasets])
    assert ls.renyi_entropy(datasets[0], [0, 2]).method == "matched"


def test_on_haar_data_the_state_decides_between_the_two_purities():
    data = ls.run(lopsided_circuit(2).compose(lopsided_circuit(2)), ls.HaarSchedule(2, 400, 60), seed=1)
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    mixed = ls.run(bell, ls.HaarSchedule(2, 400, 60), seed=1)
    for each, qubits, method in ((data, [0, 1], "hamming"), (mixed, [0], "shadow")):
        found = ls.purity(each, qubits)
        assert (found.method, found.value) == (method, ls.purity(each, qubits, method).value)
    assert ls.purity(mixed, [[0], [0, 1]]).methods == ("shadow", "hamming")
    with pytest.raises(ls.UnanswerableError, match="needs Pauli bases"):
        ls.purity(data, [0], "matched")


def test_an_uncalibrated_twirl_keeps_the_setting_as_the_unit():
    data = ls.run(ghz_circuit(2), ls.PauliSchedule(2, 400, 20, twirl=True), seed=1)
    assert (
        ls.purity(data).method != "matched" and ls.purity(data.with_calibration(PERFECT)).method == "matched"
    )


def test_the_command_line_says_what_it_picked(command):
    ls.run(ghz_circuit(2, "X_ERROR(0.1)"), ls.PauliSchedule(2, 300, 20), calibrate=False, out="run", seed=1)
    status, out, _ = command("estimate", "run", "-o", "Z0 Z1", "--purity", "0,1", "--method", "auto")
    assert status == 0 and out.count("matched") == 2
    for flags, methods in (([], ["shadow", "matched"]), (["--method", "shadow"], ["shadow"] * 2)):
        _, out, _ = command("estimate", "run", "-o", "Z0 Z1", "--purity", "0,1", "--json", *flags)
        assert [row["method"] for row in json.loads(out)["estimates"]] == methods


@may_warn("Too few hits", "No setting measured")
def test_terms_that_were_not_hit_do_not_bias_it():
    datasets = (ls.run(ghz_circuit(4), ls.PauliSchedule(4, 150, 10), seed=seed) for seed in range(120))
    found = [ls.fidelity(data, ghz_circuit(4), "auto", duals=False) for data in datasets]
    assert {each.method for each in found} == {"matched", "shadow"}
    assert np.mean([each.value for each in found]) == pytest.approx(
        1, abs=0.045
    )  # "matched" alone gives 0.91


def test_tn_ice_is_tried_on_a_small_hamiltonian():
    chain = "Z0 Z1 + Z1 Z2 + Z2 Z3 + X0 X1 + X1 X2 + X2 X3 + Y0 Y1 + Y1 Y2 + Y2 Y3"
    circuit = QuantumCircuit(4)
    circuit.initialize(np.eye(16)[[1, 2, 4, 8]].sum(0) / 2)  # the W state, for which the sum is exactly 3
    data = ls.run(circuit, ls.PauliSchedule(4, 8000), seed=1)
    found = ls.expectation(data, chain, "auto")
    assert found.method == "tn_ice"
    assert_consistent(found, 3, max_stderr=0.9 * ls.expectation(data, chain, "matched").stderr)
