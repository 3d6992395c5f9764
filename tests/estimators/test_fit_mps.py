"""Tensor trains fitted to local shots, against dense matrices."""

import json
import warnings

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import DensityMatrix, Kraus, Statevector, random_clifford
from qiskit_aer.noise import depolarizing_error

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.estimators.tomography.fitted import best_fidelity
from labshadow.states import tensor_train_fits
from labshadow.states.targets import as_target
from support import (
    FIXTURES,
    READOUT,
    assert_consistent,
    brickwork,
    cluster_circuit,
    exact_purity,
    exact_value,
    ghz_circuit,
    ising_circuit,
    lopsided_circuit,
    reduced,
)

pytestmark = may_warn("The held-out shots cannot confirm")
CIRCUIT = lopsided_circuit()


def infidelity(state, circuit=CIRCUIT):
    return 1 - abs(np.vdot(state.statevector(), Statevector(circuit))) ** 2


def damped():
    circuit = lopsided_circuit()
    for qubit, kept in enumerate((0.8, 0.95, 0.7)):
        circuit.append(
            Kraus([np.diag([1, kept]), [[0, (1 - kept**2) ** 0.5], [0, 0]]]).to_instruction(), [qubit]
        )
    return circuit


@pytest.fixture(scope="module")
def data():
    return ls.run(CIRCUIT, ls.PauliSchedule(3, 6000), seed=1)


@pytest.fixture(scope="module")
def state(data):
    return ls.fit_mps(data, seed=1)


def test_twelve_qubits_are_learnt_with_the_true_bonds(monkeypatch):
    circuit = brickwork(12)
    data = ls.run(circuit, ls.PauliSchedule(12, 10_000), seed=1)
    state = ls.fit_mps(data, seed=1)
    assert infidelity(state, circuit) < 0.015 and state.bonds == (2,) * 11 and not state.too_mixed
    assert max(max(trial.bonds) for trial in state.record.history) > 2
    monkeypatch.setattr(tensor_train_fits, "_descend", lambda likelihood, start: (start, 0.0))
    with pytest.warns(ls.LabshadowWarning, match="disagree with the model"):
        assert infidelity(ls.fit_mps(data, seed=1), circuit) > 0.5


def test_bonds_grow_where_the_state_needs_them_and_a_cap_is_announced():
    circuit = QuantumCircuit(6)
    circuit.h([0, 1])
    circuit.cx([0, 1], [3, 2])
    circuit.ry(0.8, range(6))
    data = ls.run(circuit, ls.PauliSchedule(6, 5000), seed=1)
    state = ls.fit_mps(data, seed=1)
    assert state.bonds == (2, 4, 2, 1, 1) and infidelity(state, circuit) < 0.01
    with pytest.warns(ls.LabshadowWarning) as caught:
        ls.fit_mps(data, seed=1, max_bond=2)
    assert any("max_bond=2" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "schedule",
    [
        ls.PauliSchedule(3, 8000, twirl=True),
        ls.PauliSchedule(3, 400, shots=25, probabilities={"X": 0.5, "Y": 0.2, "Z": 0.3}),
        ls.AllBasesSchedule(3, 400),
        ls.HaarSchedule(3, 8000),
        ls.POVMSchedule(ls.POVM.cube(), 3, 8000),
    ],
    ids=lambda schedule: schedule.name,
)
@pytest.mark.slow
def test_any_local_schedule_with_its_calibration(schedule):
    data = ls.run(CIRCUIT, schedule, readout=READOUT, calibrate=READOUT, seed=1)
    state = ls.fit_mps(data, seed=1)
    assert infidelity(state) < 0.005
    assert_consistent(state.held_out_fidelity, 1, max_stderr=0.2)
    with warnings.catch_warnings(action="ignore"):
        raw = ls.fit_mps(data.raw(), seed=1)
    assert raw.held_out_fidelity is None or raw.held_out_fidelity.value < state.held_out_fidelity.value - 0.05


def test_a_pure_model_of_mixed_data_says_so():
    with pytest.warns(ls.LabshadowWarning) as caught:
        assert ls.fit_mps(ls.run(damped(), ls.PauliSchedule(3, 8000), seed=1), seed=1).too_mixed
    assert any("mixed=True" in str(each.message) for each in caught)


def test_a_dilation_and_correlated_readout_of_distant_qubits():
    assert (
        infidelity(ls.fit_mps(ls.run(CIRCUIT, ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 8000), seed=1), 1))
        < 0.005
    )
    plan = CalibrationPlan(50_000, groups=[[0, 2]])
    data = ls.run(CIRCUIT, ls.PauliSchedule(3, 8000), readout=READOUT, calibrate=plan, seed=1)
    state = ls.fit_mps(data, seed=1)
    assert infidelity(state) < 0.005
    assert state.amplitudes("011") == pytest.approx(state.statevector().data[3])
    assert state.fidelity(CIRCUIT).value == pytest.approx(1 - infidelity(state))


def test_a_mixed_state():
    rho, data = DensityMatrix(damped()).data, ls.run(damped(), ls.PauliSchedule(3, 30_000), seed=1)
    state = ls.fit_mps(data, seed=1, mixed=True)
    own, psi = state.density_matrix(), Statevector(CIRCUIT).data
    assert np.linalg.norm(own - rho) < 0.06 and np.linalg.eigvalsh(own).min() > -1e-9
    assert state.purity().value == pytest.approx(exact_purity(own, range(3))) and state.purity().value < 0.7
    assert state.fidelity(CIRCUIT).value == pytest.approx(np.vdot(psi, own @ psi).real)
    assert state.expectation("X0 Y2").value == pytest.approx(exact_value(own, "X0 Y2"))
    frequencies = np.bincount(state.sample(20_000, seed=1) @ [1, 2, 4], minlength=8) / 20_000
    assert frequencies == pytest.approx(own.diagonal().real, abs=0.015)
    for pure_only in (
        state.statevector,
        lambda: state.amplitudes("000"),
        lambda: ls.priors.Depolarized(state),
    ):
        with pytest.raises(ls.UnanswerableError, match="mixed model"):
            pure_only()


def test_predictions_are_the_models_and_their_intervals_hold_the_truth(state):
    own, rho = DensityMatrix(state.statevector()).data, DensityMatrix(CIRCUIT).data
    np.testing.assert_allclose(state.density_matrix([0, 2]), reduced(own, [0, 2]), atol=1e-9)
    pairs = [
        (state.expectation("Y0 Z1 X2"), exact_value(own, "Y0 Z1 X2"), exact_value(rho, "Y0 Z1 X2")),
        (state.purity([1]), exact_purity(own, [1]), exact_purity(rho, [1])),
        (state.fidelity(CIRCUIT), 1 - infidelity(state), 1),
    ]
    for found, models, true in pairs:
        low, high = found.interval()
        assert (
            found.value == pytest.approx(models)
            and low <= true <= high + 1e-9
            and "the model gives" in repr(found)
        )
    for seed in range(5):
        clifford = random_clifford(3, seed).to_circuit()
        assert state.fidelity(clifford).value == pytest.approx(1 - infidelity(state, clifford))


def test_it_is_a_target_for_other_shots_only(data, state):
    other = ls.run(damped(), ls.PauliSchedule(3, 4000), seed=2)
    assert ls.fidelity(other, state).value == pytest.approx(ls.fidelity(other, state.statevector()).value)
    truth = DensityMatrix(damped()).expectation_value(DensityMatrix(state.statevector()).to_operator()).real
    assert_consistent(state.measured_fidelity(other), truth)
    for circular in (lambda: ls.fidelity(data, state), lambda: state.measured_fidelity(data)):
        with pytest.raises(ls.InputError, match="fitted to"):
            circular()


def test_its_own_shots_are_recognised_when_some_qubits_were_lost():
    rng = np.random.default_rng(1)
    bases = rng.integers(3, size=(3000, 2))
    bits = (bases != 2) * rng.integers(2, size=bases.shape)  # |00>
    lossy = ls.Dataset.from_paulis(bases, np.where(rng.random(bits.shape) < 0.02, 2, bits), lost=2)
    with ls.caveats.collected():
        state = ls.fit_mps(lossy, seed=1, max_bond=1)
        with pytest.raises(ls.InputError, match="fitted to"):
            ls.fidelity(lossy, state)


@pytest.mark.slow
def test_a_long_chain_meets_stabilizer_targets_without_amplitudes():
    state = ls.fit_mps(ls.run(cluster_circuit(28), ls.PauliSchedule(28, 3000), seed=1), seed=1, max_bond=3)
    assert state.fidelity(cluster_circuit(28)).value > 0.9
    assert state.fidelity(cluster_circuit(28) + stim.Circuit("Z 11")).value < 0.02


@may_warn("A bond has reached")
def test_a_phase_that_the_bases_cannot_see_is_not_confirmed():
    with pytest.warns(ls.LabshadowWarning, match="cannot confirm"):
        state = ls.fit_mps(ls.run(ghz_circuit(8), ls.BasisSchedule(["Z" * 8], 2000), seed=1), seed=1)
    assert state.held_out_fidelity is None and state.fidelity(ghz_circuit(8)).interval() == pytest.approx(
        (0, 1), abs=1e-4
    )


def test_files_and_commands(state, data, here, command):
    state.save("state.npz")
    assert ls.FittedMPS.load("state.npz").record == state.record
    assert infidelity(ls.FittedMPS.load("state.npz")) == pytest.approx(infidelity(state))
    assert infidelity(ls.FittedMPS.load(FIXTURES / "fitted_mps_v1.npz")) < 0.01
    np.savez("cut.npz", **{name: array for name, array in np.load("state.npz").items() if name != "site_1"})
    with pytest.raises(ls.InputError, match="damaged"):
        ls.FittedMPS.load("cut.npz")
    data.save("run")
    qasm2.dump(CIRCUIT, here / "target.qasm")
    assert command("mps", "fit", "run", "--out", "fit.npz", "--seed", "1", "--plot", "fit.png")[0] == 0
    status, output, _ = command("mps", "query", "fit.npz", "--target", "target.qasm", "--json")
    assert status == 0 and json.loads(output)["estimates"][1]["value"] == pytest.approx(1 - infidelity(state))


@pytest.mark.parametrize(
    ("schedule", "options", "message"),
    [
        (ls.CliffordSchedule(3, 200), {}, "fit_nsqst"),
        (ls.PauliSchedule(3, 30), {}, "too few"),
        (ls.PauliSchedule(3, 300), {"holdout": 1}, "holdout"),
        (ls.PauliSchedule(3, 300), {"max_bond": 0}, "max_bond"),
        (ls.PauliSchedule(3, 300), {"max_bond": 100}, "MAX_FITTED_BOND"),
        (ls.PauliSchedule(3, 300), {"mixed": "no"}, "True or False"),
    ],
)
def test_bad_input_is_named(schedule, options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.fit_mps(ls.run(CIRCUIT, schedule, seed=1), **options)


def test_a_dead_qubit_is_refused(data):
    with pytest.raises(ls.UnanswerableError, match="dead"):
        ls.fit_mps(data.with_calibration(ReadoutCalibration.from_rates([0, 0.5, 0], [0, 0.5, 0])))


def test_strong_calibrated_readout_errors_are_no_disagreement():
    readout = ReadoutCalibration.from_rates(np.linspace(0.01, 0.1, 5), np.linspace(0.15, 0.02, 5))
    circuit = ising_circuit(5, 1)
    data = ls.run(circuit, ls.PauliSchedule(5, 10_000), readout=readout, calibrate=readout, seed=1)
    state = ls.fit_mps(data, seed=1)
    assert infidelity(state, circuit) < 0.03 and not any("disagree" in note for note in state.notes)


@may_warn("")
def test_a_low_held_out_fidelity_is_kept():
    mixed = stim.Circuit("H 0 \n S 0 \n CX 0 1 1 2 \n DEPOLARIZE1(0.35) 0 1 2")
    state = ls.fit_mps(ls.run(mixed, ls.PauliSchedule(3, 10_000), calibrate=False, seed=1), seed=1)
    rho = DensityMatrix(Statevector(mixed.without_noise().to_tableau().to_state_vector()))
    for qubit in range(3):
        rho = rho.evolve(depolarizing_error(0.35 * 4 / 3, 1).to_quantumchannel(), [qubit])
    truth = np.vdot(state.statevector(), rho.data @ state.statevector().data).real
    assert truth < 0.4 and any("cannot confirm" in note for note in state.notes)
    assert_consistent(state.held_out_fidelity, truth, max_stderr=0.05)


def test_the_outcomes_do_not_choose_the_method_of_the_fidelity():
    target, rng = as_target(brickwork(4)), np.random.default_rng(1)
    for seed in range(4):
        settings = ls.PauliSchedule(4, 400).draw(seed)
        outcomes = [target.sample(settings, 1, rng) for _ in range(6)] + [rng.integers(2, size=(400, 4))]
        assert (
            len({best_fidelity(ls.Dataset.from_settings(settings, bits), target).method for bits in outcomes})
            == 1
        )


def test_the_codes_of_notes_are_saved(tmp_path):
    ls.fit_mps(ls.run(CIRCUIT, ls.PauliSchedule(3, 150), seed=1), seed=1).save(tmp_path / "state.npz")
    assert "model-unconfirmed" in [note.code for note in ls.FittedMPS.load(tmp_path / "state.npz").notes]
