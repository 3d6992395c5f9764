"""What the neural states take and refuse: paths, other ensembles, and their own training data."""

import subprocess
import sys

import pytest
import stim

import labshadow as ls
from expected_warnings import may_warn
from labshadow.errors import InputError
from labshadow.neural import ComputationalSchedule, NearlyDiagonalSchedule, NeuralState, fit_nnqst, fit_nsqst
from labshadow.neural.nsqst.network import Architecture, WaveFunction
from labshadow.neural.nsqst.training import FitRecord
from support import FIXTURES

BELL = stim.Circuit("H 0 \n CX 0 1")
QUICK = {"seed": 1, "steps": 5, "restarts": 0, "width": 8}


def shadows(seed, **options):
    return ls.run(BELL, ls.CliffordSchedule(2, 200), seed=seed, **options)


@may_warn(
    "Only .* settings were held out", "The held-out fidelity is only", "The held-out shots cannot confirm"
)
def test_a_path_gives_the_same_fit_as_its_data(tmp_path):
    data, other = shadows(1, out=tmp_path / "data"), shadows(2, out=tmp_path / "other")
    z = ls.run(BELL, ComputationalSchedule(2, 300), seed=3, out=tmp_path / "z")
    bases = ls.run(BELL, NearlyDiagonalSchedule(2, 50), seed=4, out=tmp_path / "bases")
    state = fit_nsqst(tmp_path / "data", pretraining=str(tmp_path / "z"), **QUICK)
    assert state.record == fit_nsqst(data, pretraining=z, **QUICK).record
    assert fit_nnqst(tmp_path / "bases", **QUICK).record == fit_nnqst(bases, **QUICK).record
    assert state.measured_fidelity(tmp_path / "other").value == state.measured_fidelity(other).value


@may_warn("Only .* settings were held out", "A few settings dominate")
def test_the_shadows_of_the_fit_cannot_judge_it(tmp_path):
    data = shadows(1)
    fitted = fit_nsqst(data, fresh=lambda batch: shadows(10 + batch), checkpoint=tmp_path / "model", **QUICK)
    for state in (fitted, NeuralState.load(tmp_path / "model")):
        for used in (data, data.select(slice(None, None, -1)), shadows(10), fitted.data):
            with pytest.raises(InputError, match="fitted to"):
                state.measured_fidelity(used)
        assert state.measured_fidelity(shadows(2)).stderr < 0.2


@may_warn("The held-out shots")
def test_the_shots_of_an_nnqst_fit_cannot_judge_it():
    data = ls.run(BELL, ls.PauliSchedule(2, 1000), seed=1)
    state = fit_nnqst(data, **QUICK)
    for circular in (lambda: state.measured_fidelity(data), lambda: ls.fidelity(data, state)):
        with pytest.raises(InputError, match="fitted to"):
            circular()


def test_a_fidelity_on_a_wide_register_warns_of_the_weight_that_it_leaves_out():
    shape = Architecture(num_qubits=15, width=4, layers=1)
    record = FitRecord(method="nsqst", architecture=shape, options={}, seed=0)
    state = NeuralState(WaveFunction(shape), record)  # |+…+>, whose likeliest strings hold half its weight
    data = ls.run(stim.Circuit("I 14"), ls.CliffordSchedule(15, 20), seed=1)
    with pytest.warns(ls.LabshadowWarning, match="weight lies outside"):
        state.measured_fidelity(data)


def test_a_model_without_fingerprints_still_loads():
    assert NeuralState.load(FIXTURES / "nsqst_v1.safetensors").record.fitted_on == ()


@may_warn("Only .* settings were held out", "The held-out fidelity is only", "The network fell short")
def test_shallow_settings_are_refused():
    data, state = ls.run(BELL, ls.ShallowSchedule(2, 200), seed=1), fit_nsqst(shadows(1), **QUICK)
    for use in (fit_nsqst, fit_nnqst, state.measured_fidelity):
        with pytest.raises(InputError, match="shallow settings"):
            use(data)
    with pytest.raises(InputError, match="shallow settings"):
        fit_nsqst(shadows(1), fresh=lambda _: data, **QUICK)


def test_their_schedules_need_no_torch():
    code = (
        "import sys; sys.modules['torch'] = None; from labshadow.cli.schedules import ScheduleChoice; "
        "print([ScheduleChoice(kind, 1, 5).build(3).settings for kind in ('computational', 'nearly-diagonal')])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[1, 9]\n"
