"""Whole fits, their verdicts, their files and their commands."""

import json

import numpy as np
import pytest
import stim
import torch
from qiskit import qasm2
from qiskit.quantum_info import Statevector

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.errors import BackendError, InputError, OutputExistsError, SizeLimitError
from labshadow.neural import ComputationalSchedule, NearlyDiagonalSchedule, fit_nnqst, fit_nsqst
from labshadow.neural.nsqst import fitting as nsqst_fitting
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.storage import save_model
from support import FIXTURES, READOUT, assert_consistent, lopsided_circuit, lopsided_clifford

CIRCUIT = lopsided_circuit()
QUICK = {"steps": 100, "patience": 30, "width": 16, "layers": 1, "learning_rate": 0.03}


def shadows(circuit, settings, seed=1, **options):
    return ls.run(circuit, ls.CliffordSchedule(circuit.num_qubits, settings), seed=seed, **options)


def infidelity(state, circuit=CIRCUIT):
    return 1 - abs(np.vdot(state.statevector(), Statevector(circuit))) ** 2


def shifted_ghz(num_qubits):
    return stim.Circuit("H 0\nS 0\nCX " + " ".join(f"0 {qubit}" for qubit in range(1, num_qubits)))


@pytest.fixture(scope="module")
def data():
    return shadows(CIRCUIT, 5000)


@pytest.fixture(scope="module")
def state(data):
    return fit_nsqst(data, 1, **QUICK)


@pytest.mark.slow
def test_default_settings_learn_a_dense_six_qubit_state():
    circuit = lopsided_circuit(6)
    fitted = fit_nsqst(shadows(circuit, 20_000), seed=1)
    assert infidelity(fitted, circuit) < 0.015
    assert_consistent(fitted.held_out_fidelity, 1 - infidelity(fitted, circuit), max_stderr=0.04)
    assert not fitted.too_mixed and not fitted.notes


@pytest.mark.parametrize(
    "options", [{"separate": True}, {"overlaps": "sampled"}, {"start": "random", "restarts": 1}], ids=str
)
def test_each_variant_learns(data, options):
    assert infidelity(fit_nsqst(data, 2, **QUICK, **options)) < 0.02


@may_warn("Only .* settings were held out")
def test_a_sparse_state_needs_no_pretraining_on_sixteen_qubits():
    ghz = shifted_ghz(16)
    fitted = fit_nsqst(shadows(ghz, 300), 1, **QUICK | {"patience": 10})
    assert fitted.record.options["overlaps"] == "sampled"
    assert fitted.fidelity(ghz).value > 0.9


def test_pretraining_learns_forty_qubits():
    ghz = shifted_ghz(40)
    fitted = fit_nsqst(
        shadows(ghz, 2000), 1, pretraining=ls.run(ghz, ComputationalSchedule(40), seed=2), **QUICK
    )
    zeros, ones = fitted.amplitudes(["0" * 40, "1" * 40])
    exact = abs(zeros - 1j * ones) ** 2 / 2
    assert exact > 0.99 and fitted.record.options["overlaps"] == "sparse"
    assert fitted.fidelity(ghz).value == pytest.approx(exact, abs=1e-5)
    assert_consistent(fitted.held_out_fidelity, exact)
    assert_consistent(fitted.expectation("X" * 39 + "Y", seed=1), 2 * (ones * zeros.conjugate()).imag)
    with pytest.raises(SizeLimitError, match="need no statevector"):
        fitted.statevector()


@may_warn("The data look too mixed")
def test_readout_noise_spares_the_fit_and_the_calibration_mends_the_report():
    noisy = shadows(CIRCUIT, 20_000, readout=READOUT)
    raw, calibrated = (fit_nsqst(each, 1, **QUICK) for each in (noisy.raw(), noisy))
    assert max(infidelity(raw), infidelity(calibrated)) < 0.01
    assert raw.held_out_fidelity.interval()[1] < 0.92 and "Uncalibrated" in raw.notes[0]
    assert_consistent(calibrated.held_out_fidelity, 1 - infidelity(calibrated), max_stderr=0.05)
    assert not calibrated.too_mixed


def test_a_dead_qubit_costs_signal_but_not_the_fit():
    dead = ReadoutCalibration.from_rates([0.01, 0.5, 0.02], [0.03, 0.5, 0.01])
    fitted = fit_nsqst(shadows(CIRCUIT, 10_000, readout=dead, calibrate=dead), 1, **QUICK)
    assert infidelity(fitted) < 0.03
    assert_consistent(fitted.held_out_fidelity, 1 - infidelity(fitted))


@may_warn("The pre-training shots")
def test_pretraining_uses_its_calibration():
    circuit = lopsided_clifford()
    noisy = shadows(circuit, 3000, readout=READOUT)
    shots = ls.run(circuit, ComputationalSchedule(3, 10_000), readout=READOUT, calibrate=READOUT, seed=2)
    calibrated, raw = (fit_nsqst(noisy, 1, pretraining=each, **QUICK) for each in (shots, shots.raw()))
    assert infidelity(calibrated, circuit) < 0.02 < 0.06 < infidelity(raw, circuit)
    assert "no calibration" in raw.notes[0]


def test_a_mixed_state_is_called_out():
    mixed = shifted_ghz(3) + stim.Circuit("Z_ERROR(0.3) 0")
    with pytest.warns(ls.LabshadowWarning, match="too mixed"):
        fitted = fit_nsqst(shadows(mixed, 6000), 1, **QUICK)
    assert fitted.too_mixed and fitted.fidelity(shifted_ghz(3)).value > 0.95
    assert_consistent(fitted.held_out_fidelity, 0.7)


@may_warn("The held-out fidelity is only")
def test_a_poor_fit_of_a_pure_state_is_not_called_mixed(data):
    fitted = fit_nsqst(data, 1, steps=1, start="random", restarts=0)
    assert not fitted.too_mixed and "do not rule out a pure state" in fitted.notes[0]
    assert_consistent(fitted.held_out_fidelity, 1 - infidelity(fitted))


@may_warn("The data look too mixed", "The held-out fidelity is only")
def test_the_test_shadows_do_not_touch_the_model(data, state):
    """Spoiling exactly the test settings changes the report and nothing else."""
    test = np.isin(
        range(data.num_settings), nsqst_fitting.ShadowSplit(data, 0.2, np.random.default_rng(1)).tested
    )
    spoiled = ls.Dataset.from_settings(data.settings, data.shot_bits ^ test[:, None])
    other = fit_nsqst(spoiled, 1, **QUICK)
    np.testing.assert_array_equal(other.statevector().data, state.statevector().data)
    assert other.held_out_fidelity.value < 0.3 < 0.8 < state.held_out_fidelity.value


def test_a_stalled_attempt_is_restarted(data, monkeypatch):
    imitate, calls = nsqst_fitting.imitate, []

    def idle_at_first(*arguments):
        calls.append(arguments)
        if len(calls) > 1:
            imitate(*arguments)

    monkeypatch.setattr(nsqst_fitting, "imitate", idle_at_first)
    fitted = fit_nsqst(data, 1, **QUICK | {"steps": 50})
    assert fitted.record.history[fitted.record.kept].attempt == len(calls) - 1 == 1
    assert infidelity(fitted) < 0.02


def test_fresh_shadows_are_learnt_from_and_kept():
    fitted = fit_nsqst(
        shadows(CIRCUIT, 100),
        1,
        fresh=lambda i: shadows(CIRCUIT, 500, 10 + i),
        fresh_every=10,
        restarts=0,
        **QUICK,
    )
    assert (fitted.data.num_settings, fitted.record.held_out.settings) == (5100, 510)
    assert infidelity(fitted) < 0.03


@pytest.mark.parametrize("fault", ["offline", "share their random settings|counted twice"])
def test_a_failing_source_of_shadows_does_not_lose_the_fit(data, fault):
    def fresh(index):
        if index == 1 and fault == "offline":
            raise BackendError("offline")
        return shadows(CIRCUIT, 100, seed=5)

    with pytest.warns(ls.LabshadowWarning, match=fault):
        fitted = fit_nsqst(data, 1, fresh=fresh, **QUICK)
    assert fitted.data.num_settings == 5100 and infidelity(fitted) < 0.02


def test_an_interrupted_fit_keeps_its_best_model(data, here):
    on_disk = []

    def fresh(index):
        if index == 4:
            on_disk.append(NeuralState.load("best.safetensors"))
            raise KeyboardInterrupt
        return shadows(CIRCUIT, 100, 10 + index)

    with pytest.warns(ls.LabshadowWarning, match="interrupted"):
        fitted = fit_nsqst(data, 1, fresh=fresh, checkpoint="best.safetensors", **QUICK)
    assert fitted.record.interrupted and infidelity(fitted) < 0.1
    assert_consistent(fitted.held_out_fidelity, 1 - infidelity(fitted))
    assert on_disk[0].statevector() == fitted.statevector() and on_disk[0].held_out_fidelity is None
    assert NeuralState.load("best.safetensors").record == fitted.record


@may_warn("The held-out fidelity is only", "The network fell short")
def test_a_seed_fixes_the_fit_and_global_state_is_untouched(data):
    before = torch.random.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (fit_nsqst(data, seed, steps=10, restarts=0).statevector() for seed in (0, 0, 1))
    assert np.array_equal(first.data, again.data) and first != other
    assert torch.equal(before[0], torch.random.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


@may_warn("The held-out shots cannot confirm")
def test_nnqst_learns_what_its_bases_see(data):
    fitted = fit_nnqst(ls.run(CIRCUIT, NearlyDiagonalSchedule(3), seed=1), 1, **QUICK)
    assert infidelity(fitted) < 0.02 and fitted.held_out_fidelity is None
    assert_consistent(fitted.measured_fidelity(data), 1 - infidelity(fitted))


def test_bad_input_names_the_fix(data, here):
    paulis = ls.run(CIRCUIT, ls.PauliSchedule(3, 200), seed=1)
    (here / "taken").write_text("x")
    cases = {
        "must be a Dataset": lambda: fit_nsqst(data.bits),
        "at least 100 settings": lambda: fit_nsqst(data.select(slice(99))),
        "pretraining has 4": lambda: fit_nsqst(
            data, pretraining=ls.run(shifted_ghz(4), ComputationalSchedule(4))
        ),
        "at least 100\\.": lambda: fit_nsqst(data, pretraining=ls.run(CIRCUIT, ComputationalSchedule(3, 20))),
        "only the phases": lambda: fit_nsqst(data, overlaps="sparse"),
        "overlaps='fast'": lambda: fit_nsqst(data, overlaps="fast"),
        "no option epochs": lambda: fit_nsqst(data, epochs=3),
        "multiple of heads": lambda: fit_nsqst(data, width=10),
        "learning_rate=nan": lambda: fit_nsqst(data, learning_rate=float("nan")),
        "cannot use the device": lambda: fit_nsqst(data, device="abacus"),
        "fresh must be a function": lambda: fit_nsqst(data, fresh="aer"),
        "global Clifford": lambda: fit_nsqst(data, fresh=lambda _: paulis),
        "already exists": lambda: fit_nsqst(data, checkpoint="taken"),
        "without pre-training": lambda: fit_nsqst(shadows(shifted_ghz(30), 100)),
        "MAX_NSQST_EXACT_QUBITS": lambda: fit_nsqst(shadows(shifted_ghz(30), 100), overlaps="exact"),
        "MAX_AMPLITUDE_QUBITS": lambda: fit_nsqst(shadows(shifted_ghz(65), 100)),
        "Pauli bases": lambda: fit_nnqst(data),
        "MAX_NNQST_ROTATED_QUBITS": lambda: fit_nnqst(
            ls.run(shifted_ghz(9), ls.BasisSchedule(["X" * 9], 200))
        ),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()


def test_saving_and_loading(state, here):
    state.save("model.safetensors")
    loaded = NeuralState.load("model.safetensors")
    assert loaded.statevector() == state.statevector() and loaded.record == state.record
    with pytest.raises(OutputExistsError):
        state.save("model.safetensors")
    weights = state.network.state_dict()
    damaged = {
        "format version 3": (state.record.model_copy(update={"format_version": 3}), weights),
        "index into history": (state.record.model_copy(update={"kept": 999}), weights),
        "do not fit": (state.record, {**weights, "phase_head": torch.zeros(2)}),
    }
    for message, (record, tensors) in damaged.items():
        save_model("damaged.safetensors", record, tensors, overwrite=True)
        with pytest.raises(InputError, match=message):
            NeuralState.load("damaged.safetensors")


def test_a_file_of_version_one_still_holds_its_state():
    assert infidelity(NeuralState.load(FIXTURES / "nsqst_v1.safetensors")) < 0.01


def test_the_plot_shows_the_history(state, here):
    validation = state.plot("training.png").axes[0].lines[1].get_ydata()
    assert validation.tolist() == [check.validation for check in state.record.history]
    assert (here / "training.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(OutputExistsError):
        state.plot("training.png")


def test_the_commands_fit_and_query(command, data, here):
    data.save("run")
    qasm2.dump(CIRCUIT, here / "state.qasm")
    asked = ["--target", "state.qasm", "-o", "X0 Y1 Z2", "--json"]
    fit = ["nsqst", "fit", "run", "--out", "model", "--steps", 80, "--seed", 1]
    status, output, _ = command(*fit, "--plot", "training.svg", *asked)
    held, fidelity, predicted = json.loads(output)["estimates"]
    assert status == 0 and abs(held["value"] - 1) < 4 * held["stderr"] and fidelity["value"] > 0.98
    assert predicted["value"] == pytest.approx(NeuralState.load("model").expectation("ZYX").value)
    assert json.loads(command("nsqst", "query", "model", *asked)[1]) == json.loads(output)
    for arguments in (fit, ["nsqst", "query", "state.qasm"], [*fit[:4], "other", "--plot", "plot.txt"]):
        status, output, errors = command(*arguments)
        assert (status, output) == (1, "") and errors.startswith("error: ")
    assert not (here / "other").exists()


def test_the_command_keeps_every_fresh_batch(command, here):
    qasm2.dump(CIRCUIT, here / "state.qasm")
    assert command("run", "state.qasm", "--schedule", "clifford", "--settings", 200, "--out", "run")[0] == 0
    fresh = ["--fresh", "state.qasm", "--fresh-out", "batches", "--fresh-settings", 300]
    status, output, _ = command(
        "nsqst", "fit", "run", "--out", "model", "--steps", 40, "--restarts", 0, *fresh
    )
    assert status == 0 and "held-out fidelity" in output
    assert [ls.load(path).num_settings for path in sorted((here / "batches").iterdir())] == [300, 300]
    assert NeuralState.load("model").record.held_out.settings == 80
