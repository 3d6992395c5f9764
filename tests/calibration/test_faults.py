"""Faults of the apparatus beside independent bit flips: each is corrected, warned of or refused."""

import json
from dataclasses import replace

import numpy as np
import pytest

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from support import (
    FIXTURES,
    READOUT,
    assert_consistent,
    coverage,
    dense_assignment,
    exact_value,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
    tensor,
)

WARM, RHO = np.array([0.02, 0.05, 0.01]), random_state(3, seed=2)


def calibrated_on_warm_qubits(shots, rng, **options):
    prepared = rng.integers(2, size=(shots, 3), dtype=np.uint8)
    measured = READOUT.misread(prepared ^ (rng.random(prepared.shape) < WARM), rng)
    return ReadoutCalibration.from_shots(prepared, measured, **options)


def test_a_known_preparation_error_stays_in_the_state():
    rng, rho = np.random.default_rng(1), tensor([np.diag([1 - p, p]) for p in WARM])
    data, seen = (
        sample_paulis(pauli_table(rho, READOUT), 27, 8000, rng, "fixed"),
        calibrated_on_warm_qubits(10**5, rng),
    )
    assert_consistent(ls.fidelity(data.with_calibration(seen), np.eye(8)[0]), 1, max_stderr=0.006)
    data = data.with_calibration(seen.with_preparation_error(WARM))
    assert_consistent(ls.fidelity(data, np.eye(8)[0]), np.prod(1 - WARM), max_stderr=0.006)
    assert_consistent(ls.purity(data), np.trace(rho @ rho), max_stderr=0.012)


def test_it_is_taken_out_of_groups_and_survives_files_and_reordering(tmp_path):
    seen = calibrated_on_warm_qubits(
        200_000, np.random.default_rng(2), groups=[(0, 1)], physical_qubits=(5, 6, 7)
    )
    seen.with_preparation_error(WARM).save(tmp_path / "warm.json")
    found = ReadoutCalibration.load(tmp_path / "warm.json")
    assert dense_assignment(found) == pytest.approx(dense_assignment(READOUT), abs=0.007)
    assert (seen.to_record().format_version, found.to_record().format_version) == (1, 2)
    picked = ls.Dataset.from_paulis(["ZZ"], [[0, 0]], "fixed")
    with ls.caveats.silenced("calibration"):
        picked = picked.with_calibration(found, physical_qubits=[7, 6]).calibration
    assert picked.p0_given_1 == pytest.approx(READOUT.p0_given_1[[2, 1]], abs=0.004)
    draws = [found.resample(np.random.default_rng(seed)).p0_given_1 for seed in range(50)]
    assert np.mean(draws, axis=0) == pytest.approx(READOUT.p0_given_1, abs=0.004)


def test_the_calibrations_error_is_that_of_the_counts_it_saw():
    rng, found = np.random.default_rng(3), []
    data = sample_paulis(pauli_table(RHO, READOUT), 27, 20_000, rng, "fixed").select([26])
    for _ in range(200):
        with ls.caveats.silenced("correlated-readout"):
            calibration = calibrated_on_warm_qubits(2000, rng).with_preparation_error(WARM)
            found.append(ls.expectation(data.with_calibration(calibration), "Z1"))
    assert 0.92 <= coverage(found, exact_value(RHO, "Z1")) <= 0.99


@pytest.mark.parametrize(
    ("rate", "message"),
    [(1, "below 0.5"), ([0.01, 0.01], "each of 3"), (np.nan, "below"), (0.015, "Qubit 0 gave only")],
)
def test_impossible_preparation_errors_are_refused(rate, message):
    with pytest.raises(ls.InputError, match=message):
        READOUT.with_preparation_error(rate)
    with pytest.raises(ls.InputError, match="already"):
        READOUT.with_preparation_error(0.001).with_preparation_error(0.001)


@pytest.fixture(scope="module")
def correlated(tmp_path_factory):
    """A stored run whose calibration found that qubits 0 and 1 are often misread together."""
    rng, path = np.random.default_rng(4), tmp_path_factory.mktemp("faults") / "run"
    prepared = rng.integers(2, size=(4000, 3))
    with pytest.warns(ls.LabshadowWarning, match="correlated"):
        calibration = ReadoutCalibration.from_shots(
            prepared, prepared ^ (rng.random((4000, 1)) < 0.02) * [1, 1, 0]
        )
    sample_paulis(pauli_table(RHO), 1500, 4, rng).with_calibration(calibration).save(path)
    return path


@pytest.mark.parametrize(
    "question",
    [
        lambda data, qubits: ls.expectation(data, "Z0", qubits=qubits),
        lambda data, qubits: ls.expectation(data, "Z0", "local_duals", qubits=qubits),
        lambda data, qubits: ls.expectation(data, np.diag([1, 0]), qubits=qubits),
        lambda data, qubits: ls.fidelity(data, lopsided_circuit(1), qubits=qubits),
        lambda data, qubits: ls.trace_moment(data, qubits),
        ls.purity,
        ls.density_matrix,
    ],
)
def test_each_estimate_that_correlated_readout_touches_says_so(correlated, question):
    with ls.caveats.collected() as issued:
        assert "correlated-readout" not in question(correlated, [2]).codes
        assert "correlated-readout" not in question(ls.load(correlated).raw(), [1]).codes
        assert "correlated-readout" in question(correlated, [1]).codes
    assert sum("groups=[(0, 1)]" in each for each in issued) == 1


def test_an_alarm_in_one_job_of_many_is_not_repeated(correlated):
    data = ls.load(correlated)
    parts = [data.select(slice(100 * job, 100 * job + 100)) for job in range(11)]
    sound = [ReadoutCalibration.from_rates([0.02] * 3, [0.02 + 1e-4 * job] * 3) for job in range(1, 11)]
    with ls.caveats.collected():
        others = [part.with_calibration(each) for part, each in zip(parts[1:], sound, strict=True)]
        assert "correlated-readout" in ls.expectation(parts[0].merge(*others[:3]), "Z0").codes
        assert "correlated-readout" not in ls.expectation(parts[0].merge(*others), "Z0").codes


def test_a_qubit_stays_disturbed_when_its_partner_is_not_read(correlated):
    calibration = ls.load(correlated).calibration
    named = replace(calibration, origin=calibration.origin.model_copy(update={"physical_qubits": (5, 7, 9)}))
    data = ls.Dataset.from_counts({"Z": {"0": 60, "1": 40}})
    assert not ls.expectation(data.with_calibration(named, physical_qubits=[9]), "Z0").codes
    with pytest.warns(ls.LabshadowWarning, match="one that is not read"):
        ls.expectation(data.with_calibration(named, physical_qubits=[7]), "Z0")


def test_an_adapters_mask_is_never_dropped():
    class Atoms(ls.backends.Backend):
        name = "atoms"

        def sample(self, request):
            return [np.ma.masked_equal(np.eye(request.shots, 1, dtype=int), 1)] * len(request.settings)

    data = ls.run(lopsided_circuit(1), ls.AllBasesSchedule(1, 10), Atoms(), calibrate=False)
    assert np.flatnonzero(data.lost).tolist() == [0, 10, 20]


def test_a_mask_is_never_dropped():
    bits = np.ma.array(np.ones((2, 50, 2), int))
    assert ls.Dataset.from_paulis(["ZZ", "ZX"], bits, "fixed").num_shots == 100
    bits[1, 3, 0] = np.ma.masked
    for given in (bits, list(bits), [list(setting) for setting in bits]):
        assert np.argwhere(ls.Dataset.from_paulis(["ZZ", "ZX"], given, "fixed").lost).tolist() == [[53, 0]]
    with pytest.raises(ls.InputError, match="masked"):
        ls.Dataset.from_paulis(np.ma.masked_equal([[2, 2], [2, 0]], 0), bits, "fixed")


def test_averaged_iq_values_are_named(tmp_path):
    data = {"counts": None, "memory": [[0.3, -1.2]]}
    result = {"shots": 100, "success": True, "meas_level": 1, "meas_return": "avg", "data": data}
    (tmp_path / "iq.json").write_text(
        json.dumps({"backend_name": "lab", "success": True, "results": [result]})
    )
    with pytest.raises(ls.InputError, match=r"averaged IQ values.*single shots"):
        ls.load(tmp_path / "iq.json")


def test_a_stored_calibration_of_version_2_opens():
    found = ReadoutCalibration.load(FIXTURES / "calibration_v2.json")
    assert found.preparation == (0.01, 0.02) and found.counts[1][1, 0] == 50
    assert found.matrices[1] @ [[0.98, 0.02], [0.02, 0.98]] == pytest.approx(
        np.array([[0.95, 0.11], [0.05, 0.89]])
    )
