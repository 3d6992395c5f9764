"""The corrector against exact posteriors, on data from an independent simulator; its files and refusals."""

import json

import numpy as np
import pytest
import stim
import torch
from qiskit import qasm2
from qiskit.quantum_info import Statevector
from typer import Typer
from typer.testing import CliRunner

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.cli import priors as commands
from labshadow.errors import InputError, OutputExistsError
from labshadow.neural.corrector.corrector import Corrector
from labshadow.neural.corrector.features import paper_codes, shadow_values
from labshadow.neural.corrector.model import SetTransformer, bounded_residual
from labshadow.neural.corrector.records import CorrectorRecord, NetworkRecord
from labshadow.neural.corrector.task import Task
from labshadow.neural.storage import ModelFile, save_model
from support import (
    FIXTURES,
    READOUT,
    coverage,
    lopsided_circuit,
    lopsided_clifford,
    pauli_table,
    sample_paulis,
)

VECTOR = Statevector(lopsided_circuit()).data
PURE_TABLE, WHITE_TABLE = (
    pauli_table(rho, READOUT) for rho in (np.outer(VECTOR, VECTOR.conj()), np.eye(8) / 8)
)
QUICK = {"examples": 500, "epochs": 1, "seed": 1}
SCHEDULES = {
    "pauli": ls.PauliSchedule(3, 20, shots=2, twirl=True, probabilities={"X": 0.2, "Y": 0.3, "Z": 0.5}),
    "haar": ls.HaarSchedule(3, 20),
    "clifford": ls.CliffordSchedule(3, 20),
    "cube": ls.POVMSchedule(ls.POVM.cube(), 3, 20),
    "tetrahedron": ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 10, shots=2),
    "ghz": ls.GHZFidelitySchedule(3, 20),
    "all_bases": ls.AllBasesSchedule(3, shots=1),
}


def ghz(n):
    return stim.Circuit("H 0\n" + "".join(f"CX {q} {q + 1}\n" for q in range(n - 1)))


def depolarized_data(a, settings, rng):
    return sample_paulis(a * PURE_TABLE + (1 - a) * WHITE_TABLE, settings, 1, rng).with_calibration(READOUT)


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """Small batches gain nothing from threads, and lose much beside other tests."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def wide():
    prior, schedule = ls.priors.Depolarized(VECTOR), ls.PauliSchedule(3, 40)
    return Corrector.for_fidelity(VECTOR, prior, schedule, READOUT, seed=1, examples=8000, epochs=1)


@pytest.fixture(scope="module")
def direct():
    prior, schedule = ls.priors.Depolarized(VECTOR), ls.PauliSchedule(3, 40)
    return Corrector.for_fidelity(VECTOR, prior, schedule, READOUT, seed=1, examples=8000, output="direct")


@may_warn("No setting measured", "Too few hits", "The prior is doing the work")
@pytest.mark.parametrize("name", ["wide", "direct"])
@pytest.mark.slow
def test_it_nears_the_exact_posterior_and_its_intervals_cover(name, request):
    """The residual model starts from the exact answer. The direct one has no baseline, and must learn it."""
    model = request.getfixturevalue(name)
    rng, prior, misses, hits, warned = np.random.default_rng(1), ls.priors.Depolarized(VECTOR), [], [], []
    for a in rng.random(400):
        data, truth = depolarized_data(a, rng.integers(4, 41), rng), a + (1 - a) / 8
        estimate = model.estimate(data)
        rivals = estimate, ls.posterior(data, prior).fidelity(VECTOR), ls.fidelity(data, VECTOR)
        misses.append([each.value - truth for each in rivals])
        hits.append(coverage([estimate], truth))
        warned.append(bool(estimate.notes))
    corrector, exact, shadow = np.mean(np.square(misses), 0)
    assert corrector < 1.1 * exact < shadow / 2
    assert 0.92 <= np.mean(hits) <= 0.98
    assert np.mean(warned) < 0.02


@pytest.mark.parametrize("output", ["residual", "direct"])
def test_the_network_learns_from_the_papers_encoding(output):
    prior, schedule = ls.priors.Depolarized([1, 0]), ls.PauliSchedule(1, 12)
    options = {"features": "paper", "output": output, "examples": 4000, "epochs": 4, "min_settings": 10}
    report = Corrector.for_fidelity([1, 0], prior, schedule, seed=1, **options).report
    assert report.corrector < 0.9 * report.prior_mean < report.shadow


def test_the_network_improves_on_its_baseline_where_that_is_not_exact():
    schedule = ls.PauliSchedule(2, 40)
    report = Corrector.for_purity([1], ls.priors.HaarPure(), schedule, seed=1, examples=3000, epochs=3).report
    assert report.corrector < 0.85 * min(report.baseline, report.prior_mean, report.shadow)


@may_warn("The prior is doing the work")
@pytest.mark.parametrize("features", ["likelihood", "paper"])
@pytest.mark.parametrize("kind", SCHEDULES)
def test_shuffling_shots_and_reloading_change_nothing(kind, features, tmp_path):
    schedule, prior = SCHEDULES[kind], ls.priors.TargetMixture(lopsided_clifford())
    model = Corrector.for_purity([2, 0], prior, schedule, features=features, width=8, **QUICK)
    generator = torch.Generator().manual_seed(0)
    model._model.network.output.weight.data.copy_(torch.randn(2, 16, generator=generator) / 8)
    data, rng = ls.run(lopsided_clifford(), schedule, seed=2), np.random.default_rng(3)
    units = data.by_unit()
    rows = rng.permutation(units.num_settings)
    shuffled = ls.Dataset.from_settings(units.settings.select(rows), units.bits[rows, ::-1], data.design)
    model.save(tmp_path / "model")
    estimate, again = model.estimate(data), Corrector.load(tmp_path / "model").estimate(shuffled)
    assert 0.25 <= estimate.interval()[0] < estimate.interval()[1] <= 1
    assert [again.value, *again.interval()] == pytest.approx([estimate.value, *estimate.interval()], abs=1e-9)


@may_warn("A few settings dominate", "No setting measured", "Too few hits", "Too few shots")
@pytest.mark.parametrize("kind", ["pauli", "haar", "clifford", "cube", "ghz"])
def test_its_shadows_are_those_of_the_plain_estimators(kind):
    schedule, prior, rng = SCHEDULES[kind], ls.priors.Bures(), np.random.default_rng(1)
    questions = (
        [(ghz(3), None)] if kind == "ghz" else [(VECTOR, None), (lopsided_clifford(), None), (None, [0, 2])]
    )
    for target, qubits in questions:
        task = Task.of(target, qubits, prior, schedule, READOUT, None, rng)
        ((_, experiments),) = task.simulate(prior, schedule, np.array([12, 20]), rng)
        runs = experiments.datasets(schedule.design)
        expected = [(ls.purity(data, qubits) if qubits else ls.fidelity(data, target)).value for data in runs]
        assert experiments.means(shadow_values(task, experiments)) == pytest.approx(expected)


def test_clifford_codes_spell_the_tableau():
    tableau = stim.Tableau.from_circuit(stim.Circuit("H 0 \n CX 0 1 \n S 1 \n Y 0"))
    strings = [tableau.x_output(0), tableau.x_output(1), tableau.z_output(0), tableau.z_output(1)]
    expected = [code for string in strings for code in (string.sign == 1, *string)]
    assert paper_codes(ls.Dataset.from_cliffords([tableau], [[1, 0]])).tolist() == [[*expected, 1, 0]]


def test_the_output_map_is_the_papers_between_zero_and_one():
    x, baseline = torch.linspace(-3, 3, 13)[:, None], torch.tensor([-0.4, 0.3, 0.9, 1.7])
    expected = baseline.clamp(0, 1) * (1 - x.abs().tanh()) + (x > 0) * x.tanh()
    torch.testing.assert_close(bounded_residual(x, baseline, 0, 1), expected)


def test_padding_is_ignored():
    network = SetTransformer(
        NetworkRecord(width=8, inducing_points=3), features=3, context=1, outputs=1, seed=1
    )
    torch.nn.init.ones_(network.output.weight)
    shots, context = torch.randn(1, 9, 3, generator=torch.Generator().manual_seed(1)), torch.ones(1, 1)
    masked = network(shots, context, torch.arange(9)[None] < 5)
    torch.testing.assert_close(masked, network(shots[:, :5], context))
    assert not torch.allclose(masked, network(shots, context))


@pytest.mark.parametrize(
    ("n", "schedule"), [(3, ls.GHZFidelitySchedule), (3, ls.CliffordSchedule), (30, ls.GHZFidelitySchedule)]
)
def test_a_bad_device_conflicts_with_the_papers_prior(n, schedule):
    model = Corrector.for_fidelity(ghz(n), ls.priors.Depolarized(ghz(n), 0.1), schedule(n, 100), **QUICK)
    good = model.estimate(ls.run(ghz(n), schedule(n, 100), seed=1))
    assert good.value > 0.96
    assert not good.notes
    bad = ls.run(ghz(n) + stim.Circuit("Z_ERROR(0.5) 0"), schedule(n, 100), seed=1, calibrate=False)
    with pytest.warns(ls.LabshadowWarning, match="conflict with the prior"):
        model.estimate(bad)


def test_priors_without_a_target_conflict_too():
    schedule, bell = ls.PauliSchedule(2, 200), ghz(2)
    mixed = ls.run(bell + stim.Circuit("DEPOLARIZE1(0.7) 0"), schedule, seed=1, calibrate=False)
    for prior, data in (
        (ls.priors.HilbertSchmidt(), ls.run(bell, schedule, seed=1)),
        (ls.priors.HaarPure(), mixed),
    ):
        model = Corrector.for_fidelity(bell, prior, schedule, min_settings=200, width=8, **QUICK)
        with pytest.warns(ls.LabshadowWarning, match="conflict with the prior"):
            model.estimate(data)


def test_a_sampler_is_enough_to_train_on():
    def tilted(rng):
        angle = rng.uniform(0, 1)
        return np.array([np.cos(angle), 1j * np.sin(angle)])

    prior = ls.priors.Sampler(tilted, target=[1, 0])
    report = Corrector.for_fidelity(
        [1, 0], prior, ls.PauliSchedule(1, 40), seed=1, examples=1500, epochs=1
    ).report
    assert report.corrector < min(report.prior_mean / 2, report.shadow)


@pytest.mark.parametrize(
    ("schedule", "calibration", "message"),
    [
        (ls.PauliSchedule(2, 20), None, "on 2 qubits"),
        (ls.CliffordSchedule(3, 20), None, "clifford settings"),
        (ls.PauliSchedule(3, 41), None, "4 to 40 settings"),
        (ls.PauliSchedule(3, 20, shots=2), None, "1 shots per setting"),
        (ls.PauliSchedule(3, 20, probabilities={"X": 0.5, "Z": 0.5}), None, "probabilities"),
        (ls.GHZFidelitySchedule(3, 20), None, "other bases"),
        (ls.PauliSchedule(3, 20, twirl=True), None, "no readout twirl"),
        (
            ls.PauliSchedule(3, 20),
            ReadoutCalibration.from_rates([0.01, 0.08, 0.03], [0.15, 0.09, 0.1]),
            "qubit 1",
        ),
    ],
)
def test_other_experiments_are_refused(wide, schedule, calibration, message):
    data = ls.run(ghz(schedule.num_qubits), schedule, seed=1).with_calibration(calibration)
    with pytest.raises(InputError, match=message):
        wide.estimate(data)


def test_uncalibrated_data_get_the_models_noise(wide):
    data = depolarized_data(0.7, 30, np.random.default_rng(1))
    assert wide.estimate(data.raw()).value == wide.estimate(data).value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "pixels"}, "features"),
        ({"depth": 3}, "depth"),
        ({"width": 9}, "multiple of heads"),
        ({"examples": 3}, "examples"),
        ({"learning_rate": -1}, "learning_rate"),
        ({"min_settings": 50}, "min_settings"),
        ({"calibration": READOUT}, "covers 3 qubits"),
        ({"schedule": ls.PauliSchedule(1, 10**4)}, "few shots"),
        ({"schedule": "pauli"}, "Schedule"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        Corrector.for_fidelity(
            [1, 0], **{"prior": ls.priors.Bures(), "schedule": ls.PauliSchedule(1, 20), **options}
        )


def test_a_seed_fixes_training_and_leaves_global_state_alone():
    before = torch.get_rng_state()
    reports = [
        Corrector.for_purity(None, ls.priors.Bures(), ls.PauliSchedule(1, 20), **QUICK).report for _ in "ab"
    ]
    assert reports[0] == reports[1]
    assert torch.equal(before, torch.get_rng_state())


def test_a_version_1_file_still_gives_the_posterior_mean():
    model = Corrector.load(FIXTURES / "corrector-v1.safetensors")
    data = depolarized_data(0.7, 40, np.random.default_rng(1))
    exact = ls.posterior(data, ls.priors.Depolarized(VECTOR)).fidelity(VECTOR)
    assert model.estimate(data).value == pytest.approx(exact.value, abs=exact.stderr / 4)


def test_a_version_1_file_gives_the_values_of_the_release_that_wrote_it():
    """The baseline alone is 0.2857, so these digits also check the network's weights."""
    rows = np.arange(27)[:, None]
    data = ls.Dataset.from_paulis(rows // 3 ** np.arange(3) % 3, rows * np.array([1, 2, 3]) // 4 % 2)
    estimate = Corrector.load(FIXTURES / "corrector-v1.safetensors").estimate(data)
    released = [0.28469227452, 0.12127029262, 0.04061121431, 0.52243661063]
    assert [estimate.value, estimate.stderr, *estimate.interval()] == pytest.approx(released, abs=1e-8)


def test_shallow_settings_are_refused(wide):
    with pytest.raises(InputError, match="these are shallow settings"):
        Corrector.for_fidelity(VECTOR, ls.priors.Bures(), ls.ShallowSchedule(3, 20), **QUICK)
    with pytest.raises(InputError, match="shallow settings"):
        wide.estimate(ls.run(ghz(3), ls.ShallowSchedule(3, 20), seed=1))


def test_runs_and_calibrations_may_be_paths(wide, tmp_path):
    data = depolarized_data(0.7, 30, np.random.default_rng(1))
    data.save(tmp_path / "run")
    assert wide.estimate(tmp_path / "run").value == wide.estimate(data).value
    prior, schedule = ls.priors.Depolarized(VECTOR), ls.PauliSchedule(3, 10)
    model = Corrector.for_fidelity(VECTOR, prior, schedule, tmp_path / "run", **QUICK)
    assert model.task.calibration.fingerprint == READOUT.fingerprint


def test_files_are_guarded(wide, tmp_path):
    wide.save(tmp_path / "model")
    wide.save(tmp_path / "model", overwrite=True)
    with pytest.raises(OutputExistsError):
        wide.save(tmp_path / "model")
    file = ModelFile(tmp_path / "model", CorrectorRecord)
    record, tensors = file.record, {name: torch.tensor(each) for name, each in file.arrays.items()}
    (tmp_path / "cut").write_bytes((tmp_path / "model").read_bytes()[:-9])
    save_model(tmp_path / "future", record.model_copy(update={"format_version": 3}), tensors)
    save_model(tmp_path / "nan", record, {**tensors, "nodes": tensors["nodes"] * np.nan})
    for name, message in {"cut": "not a model", "future": "version 3", "nan": "damaged"}.items():
        with pytest.raises(InputError, match=message):
            Corrector.load(tmp_path / name)


def test_the_commands_train_show_and_apply(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, app = depolarized_data(0.8, 20, np.random.default_rng(1)), Typer()
    data.save("run")
    qasm2.dump(lopsided_circuit(), "target.qasm")
    for command in (commands.corrector_train, commands.corrector_apply, commands.corrector_show):
        app.command(command.__name__.removeprefix("corrector_"))(command)
    options = (
        "--prior depolarized --target target.qasm --calibration run --settings 20 --examples 500 --epochs 1"
    )
    assert CliRunner().invoke(app, f"train --out model {options}").exit_code == 0
    assert "2 to 20" in CliRunner().invoke(app, "show model").stdout
    (row,) = json.loads(CliRunner().invoke(app, "apply model run --json").stdout)["estimates"]
    assert row["value"] == Corrector.load("model").estimate(data).value
