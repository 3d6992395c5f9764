"""Runs to a precision: honest, within their budget, and resumable between their stages."""

import itertools
import json

import numpy as np
import pytest
import stim
from qiskit import qasm2
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from expected_warnings import may_warn
from labshadow import _files
from labshadow.algebra.observables import parse_observables
from labshadow.backends import QiskitBackend
from labshadow.calibration import CalibrationPlan
from labshadow.estimators.grouped.cross_fitting import basis_values, fold_labels, folds_of
from mock_vendors import Cloud, Killed, Service
from support import ENERGY, FIXTURES, READOUT, assert_consistent, coverage, exact_energy, lopsided_circuit

CIRCUIT = lopsided_circuit()
TRUTH = exact_energy(DensityMatrix(CIRCUIT).data)


def energy(data):
    return ls.expectation(data, ENERGY, "auto")


@may_warn("The run aimed", "The pulses")  # each of the many calibrations may raise a false alarm
@pytest.mark.parametrize("options", [{}, {"readout": READOUT, "twirl": True}], ids=["ideal", "calibrated"])
@pytest.mark.slow
def test_it_is_unbiased_covers_and_ends_near_the_precision(options):
    found = [energy(ls.run_to_precision(CIRCUIT, ENERGY, 0.04, seed=seed, **options)) for seed in range(300)]
    values, errors = np.transpose([(each.value, each.stderr) for each in found])
    assert abs(values.mean() - TRUTH) < 3.5 * 0.04 / 300**0.5 and coverage(found, TRUTH) >= 0.92
    assert np.quantile(np.abs(errors / 0.04 - 1), 0.99) < 0.2 and 0.7 < values.std() / 0.04 < 1.3


def test_it_needs_fewer_shots_than_a_grouped_schedule():
    bell, sum_ = stim.Circuit("H 0\nCX 0 1"), "3 Z0 Z1 + X0 + 0.2 Z1"  # the largest term needs hardly any
    data = ls.run_to_precision(bell, sum_, 0.01, seed=1)
    plain = ls.run(bell, ls.GroupedSchedule(sum_, 2, 1000, data.num_shots // 1000 + 1), seed=1)
    assert ls.expectation(data, sum_, "auto").stderr < 0.75 * ls.expectation(plain, sum_, "auto").stderr


def test_no_shot_of_the_pilot_is_weighted_by_what_it_caused(here):
    data, terms = ls.run_to_precision(CIRCUIT, ENERGY, 0.03, seed=1), parse_observables(ENERGY, 3).terms
    folds, pilot = (
        list(folds_of(data, basis_values(data, terms), len(terms), fold_labels(data))),
        data.provenance.pilot,
    )
    first = data.offsets[pilot.settings]
    assert (sum(fold.shots for fold in folds) == 1).all() and sum(
        fold.share for fold in folds
    ) == pytest.approx(1)
    for fold, share in zip(folds, pilot.shares, strict=False):
        assert not (fold.fitted & fold.shots).any() and not (fold.shots | fold.fitted)[first:].any()
        assert fold.share == pytest.approx(share / 4)
    data.export("all.npz")
    assert (
        ls.load("all.npz").provenance.pilot == pilot and data.select(slice(5, None)).provenance.pilot is None
    )


@may_warn("Only the pilot", "Only . of")
def test_a_kill_before_any_write_resumes_to_the_same_shots(here, monkeypatch):
    whole, write = (
        ls.run_to_precision(CIRCUIT, ENERGY, 0.05, out="whole", seed=1, readout=READOUT),
        _files.write_bytes,
    )
    between = 0
    for fatal in itertools.count():

        def doomed(*arguments, steps=itertools.count(), fatal=fatal, **options):  # noqa: B008
            if next(steps) == fatal:
                raise Killed
            write(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(_files, "write_bytes", doomed)
            try:
                ls.run_to_precision(CIRCUIT, ENERGY, 0.05, out=f"run-{fatal}", seed=1, readout=READOUT)
                break
            except Killed:
                pass
        if (here / f"run-{fatal}").exists():
            between += [chunk.state for chunk in ls.status(f"run-{fatal}")] == ["arrived"]
            assert np.array_equal(ls.resume(f"run-{fatal}").shot_bits, whole.shot_bits)
    assert between >= 2


def test_a_stored_pilot_is_finished(here):
    import shutil

    shutil.copytree(FIXTURES / "precision_v3", "run")
    with pytest.warns(ls.LabshadowWarning, match="Only the pilot"):
        assert_consistent(energy(ls.load("run")), TRUTH, max_stderr=0.4)
    assert_consistent(energy(ls.resume("run")), TRUTH, max_stderr=0.06)


@may_warn("The run aimed")
def test_a_vendor_gets_few_circuits_and_a_budget_that_ends_first_can_be_raised(here, monkeypatch):
    monkeypatch.setattr(QiskitBackend, "poll_seconds", 0)
    service, prices = Service(), {"price_per_circuit": 1, "price_per_shot": 0.01, "max_shots": 2000}
    with pytest.warns(
        ls.LabshadowWarning, match=r"precision of about [\d.]+ and not 0.04.*more shots, about .* USD"
    ) as said:
        short = ls.run_to_precision(
            CIRCUIT, ENERGY, 0.04, Cloud(service, noisy=True), "run", 1, max_cost=120, **prices
        )
    promised = float(str(said[-1].message).split("about ")[1].split()[0])
    assert 90 < ls.status("run", Cloud(service)).spending.cost <= 120
    assert energy(short).stderr == pytest.approx(promised, rel=0.3) and promised > 0.045
    data = ls.resume("run", Cloud(service, noisy=True), max_cost=1000)
    assert np.array_equal(data.shot_bits[: short.num_shots], short.shot_bits) and len(data.calibrations) == 3
    assert data.num_settings < 150 and not any("stops short" in note for note in data.provenance.notes)
    assert_consistent(energy(data), TRUTH, max_stderr=0.046)
    sent = len(service.jobs)
    assert ls.resume("run", Cloud(service)).num_shots == data.num_shots and len(service.jobs) == sent
    with pytest.raises(ls.InputError, match="pilot alone"):
        ls.run_to_precision(CIRCUIT, ENERGY, 0.04, Cloud(service), "poor", 1, max_cost=2, **prices)


def test_each_observable_reaches_the_precision_at_each_point(here):
    still, asked = CIRCUIT.copy_empty_like(), [ENERGY, "3", "Z0", "2 Y1"]
    still.h(1)
    still.s(1)
    series = ls.run_to_precision([CIRCUIT, still], asked, 0.02, out="run", seed=1, readout=READOUT)
    found = ls.expectation("run", asked, "auto")
    assert_consistent(found[:, 0], [TRUTH, exact_energy(DensityMatrix(still).data)])
    assert_consistent(found[1, 1:], [3, 1, 2])
    assert found.stderr.max(1) == pytest.approx(0.02, rel=0.2)
    uneven = ls.run_to_precision([CIRCUIT, still], asked[1:], 0.02, seed=1)
    assert series.num_shots < 100_000 and uneven[1].num_shots < uneven[0].num_shots / 5


def test_a_given_calibration_that_is_too_rough_is_named():
    rough = ls.run(
        CIRCUIT, ls.PauliSchedule(3, 10), readout=READOUT, calibrate=CalibrationPlan(134), seed=1
    ).calibration
    with pytest.warns(ls.LabshadowWarning, match="out of reach"):
        data = ls.run_to_precision(CIRCUIT, ENERGY, 0.02, seed=1, readout=READOUT, calibrate=rough)
    with pytest.warns(ls.LabshadowWarning, match="aimed at a precision of 0.02, and reached"):
        assert energy(data).stderr > 0.03
    ls.expectation(data, "9 Z0 + 9 X1", "auto")  # another question had no goal


def test_one_seed_gives_other_goals_other_shots():
    first, second = (ls.run_to_precision(CIRCUIT, ENERGY, precision, seed=1) for precision in (0.2, 0.19))
    assert np.array_equal(first.settings.bases[:100], second.settings.bases[:100])
    assert (first.shot_bits[:400] != second.shot_bits[:400]).mean() > 0.1


@may_warn("The run aimed", "The run stops short")
def test_a_small_budget_is_used_where_large_circuits_would_be_cheapest(here, monkeypatch):
    monkeypatch.setattr(QiskitBackend, "poll_seconds", 0)
    device, prices = Cloud(noisy=True), {"price_per_circuit": 0.3, "price_per_shot": 0.00145}
    ls.run_to_precision(CIRCUIT, ENERGY, 0.003, device, "run", 1, max_cost=40, **prices)
    assert 32 < ls.status("run", device).spending.cost <= 40 and ls.status("run", device).falls_short


def test_from_the_command_line(here, command):
    qasm2.dump(CIRCUIT, here / "state.qasm")
    arguments = ["run", "state.qasm", "--observable", ENERGY, "--precision", "0.03", "--seed", "1"]
    assert "This is the pilot" in command(*arguments, "--dry-run")[1]
    status, output, _ = command(*arguments, "--out", "run", "--max-bases", "6", "--json")
    (record,) = json.loads(output)["estimates"]
    assert (
        status == 0
        and record["stderr"] == pytest.approx(0.03, rel=0.15)
        and abs(record["value"] - TRUTH) < 0.13
    )
    assert len(np.unique(ls.load("run").settings.bases, axis=0)) <= 6
    for extra in (["--settings", "50"], ["--schedule", "haar"], ["--fold", "1,3"]):
        status, _, errors = command(*arguments, *extra)
        assert status and "precision" in errors and "Traceback" not in errors
    assert command(*arguments[:4], "--schedule", "grouped", "--max-bases", "6", "--out", "grouped")[0] == 0


@pytest.mark.parametrize(
    ("observable", "precision", "options", "message"),
    [
        (ENERGY, 0, {}, "above 0"),
        (ENERGY, float("nan"), {}, "above 0"),
        (ENERGY, "0.1", {}, "above 0"),
        (ENERGY, 1e-9, {}, "MAX_PRECISION_SHOTS"),
        ("2", 0.1, {}, "is a constant"),
        (ENERGY, 0.1, {"block": 2, "mitigate": True}, "block"),
        (ENERGY, 0.1, {"max_bases": 1}, "max_bases"),
        (ENERGY, 0.1, {"settings": 5}, "settings"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(here, observable, precision, options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.run_to_precision(CIRCUIT, observable, precision, out="run", **options)
    assert not (here / "run").exists()
