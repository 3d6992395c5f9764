import html
import re
from dataclasses import replace

import numpy as np
import pytest
import stim
from matplotlib.figure import Figure

import labshadow as ls
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.report import page, plot_convergence
from labshadow.report.facts import calibration_notes, calibration_table

pytestmark = pytest.mark.filterwarnings("ignore::labshadow.errors.LabshadowWarning")


@pytest.fixture
def words(here, monkeypatch):
    """The text of a report, whose plots are made but not rendered."""
    monkeypatch.setattr(page, "_image", lambda description, figure: f"[{description}]")
    return lambda data: html.unescape(ls.report.write_report(data, "page.html", overwrite=True).read_text())


@pytest.mark.parametrize("kind", ["real", "complex", "counts"])
def test_the_worst_clouds_are_drawn_without_lost_qubits(kind):
    rng = np.random.default_rng(1)
    bits = rng.integers(2, size=(500, 8))
    noise = rng.uniform(-1, 1, (500, 8, 2)) @ [1, 1j if kind == "complex" else 0]
    signals = rng.poisson(2 + 20 * bits) if kind == "counts" else 50 + 9 * bits + noise
    detector = ReadoutCalibration.from_signals(bits, signals)
    signals[:7, 5], lost = 300, np.arange(500)[:, None] >= [400] * 8
    data = ls.Dataset.from_paulis(["Z" * 8], [np.ma.array(signals, mask=lost)], "fixed", calibration=detector)
    ax = ls.plot_clouds(data, ax=Figure().subplots())
    assert ax.get_title() == "qubit 5: 1.75% in neither cloud\n7 of 400 shots"
    if kind == "complex":
        assert [len(line.get_xdata()) for line in ax.lines[:2]] == [393, 7]
    else:
        assert [sum(bar.get_height() for bar in bars) for bars in ax.containers] == [393, 7]
    assert not ls.plot_clouds(detector, 2, ax=Figure().subplots()).containers
    with pytest.raises(ls.InputError, match="from_signals"):
        ls.plot_clouds(data.raw())


def test_tilts_are_those_of_the_effects():
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    angle = np.radians(5.7)
    axes = np.array([[np.cos(angle), np.sin(angle), 0], [0, 1, 0], [0, 0, 1]])
    observed = 0.9 * np.tensordot(axes, paulis, 1)
    effects = np.stack([np.eye(2) + observed, np.eye(2) - observed], axis=1)[None] / 2
    header, (row,) = calibration_table(ReadoutCalibration.from_effects(effects))
    assert [row[header.index(f"tilt of {letter} (°)")] for letter in "XYZ"] == ["5.70", "0.00", "0.00"]


def test_only_faults_that_are_left_are_warned_of(words):
    plan = CalibrationPlan(256, crosstalk=True, preparation=True)
    data = ls.run(stim.Circuit("H 0\nCX 0 1"), ls.BasisSchedule(["ZZ"], 200), "statevector", plan, seed=1)
    found = replace(data.calibration, correlated_pairs=((0, 1),), faulty_pulses=(1,))
    text = words(data.with_calibration(found))
    assert "is removed. It shows between qubits (0, 1)" in text and "preparation error" in text
    assert "faulty on qubits [1]" in text and "are correlated" not in text
    assert "are correlated" in calibration_notes(data.with_calibration(replace(found, crosstalk=None)))[0]


def test_loss_and_post_selection_are_stated(words):
    data = ls.Dataset.from_counts({"ZZ": {"00": 50, "01": 30, "20": 20}}, lost=2)
    assert "10.00% of the qubits are lost, and 80 of 100 shots are complete" in words(data)
    assert re.search(r"qubit 0 read 1\) kept a fraction of 0\.300 ±", words(data.postselect({0: 1})))
    none = np.ma.array(np.zeros((30, 2)), mask=[[0, 1]] * 30)
    assert "0 of 30 shots" in words(ls.Dataset.from_cliffords([stim.Tableau.random(2) for _ in none], none))


def test_convergence_corrects_a_condition_as_the_estimate_does():
    data = ls.Dataset.from_counts({"ZZ": {"00": 4100, "01": 900, "10": 900, "11": 4100}})
    data = data.with_calibration(ReadoutCalibration.from_rates([0.1] * 2, [0.1] * 2)).postselect({1: 1})
    values = plot_convergence(data, "Z0", ax=Figure().subplots()).lines[0].get_ydata()
    assert values[-3:] == pytest.approx([-1] * 3, abs=0.08)  # -0.8 if misread conditions were left in
