"""Caveats have codes, by which they are tested for, silenced and merged."""

import pickle
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from support import ROOT, lopsided_circuit

TINY = ls.Dataset.from_counts({"ZZ": {"00": 3, "01": 2}})
FEW = {"00": 3}


def test_a_warning_and_a_note_have_the_same_code_also_after_pickling():
    with pytest.warns(ls.LabshadowWarning) as caught:
        estimate = ls.expectation(TINY, "Z0")
    assert [(each.message.code, each.filename) for each in caught] == [("few-hits", __file__)]
    assert estimate.codes == pickle.loads(pickle.dumps(2 * estimate)).codes == ("few-hits",)  # noqa: S301


def test_codes_are_silenced_one_by_one(monkeypatch):
    with ls.caveats.silenced("few-hits"), pytest.warns(ls.LabshadowWarning) as caught:
        assert set(ls.expectation(TINY, ["Z0", "X1"]).codes) == {"few-hits", "no-answer"}
    assert [each.message.code for each in caught] == ["no-answer"]
    with pytest.warns(ls.LabshadowWarning, match="Too few hits"):
        ls.expectation(TINY, "Z0")
    monkeypatch.setattr(ls.caveats, "SILENCED", {"few-hits"})
    assert ThreadPoolExecutor(1).submit(ls.expectation, TINY, "Z0").result().codes == ("few-hits",)
    with pytest.raises(ls.InputError, match="few_hits"), ls.caveats.silenced("few_hits"):
        pass


def test_the_manual_lists_every_code_and_the_source_uses_each():
    page = (ROOT / "docs" / "caveats.md").read_text("utf-8")
    assert dict(re.findall(r"^\| `([\w-]+)` \| (.*) \|$", page, re.M)) == ls.caveats.CODES
    files = [
        file for folder in ("labshadow", "backends", "calibration") for file in (ROOT / folder).rglob("*.py")
    ]
    source = "".join(file.read_text("utf-8") for file in files)
    used = set(re.findall(r'(?:\b(?:warn|Caveat)\(\s*|\bwarn, |code(?:: str)? ?= ?)"([\w-]+)"', source))
    assert used == set(ls.caveats.CODES)


def test_a_series_names_the_observable_that_lacks_hits_at_each_point():
    many = {"00": 60, "11": 40}
    points = [
        ls.Dataset.from_counts({"XZ": first, "ZX": second}) for first, second in ((FEW, many), (many, FEW))
    ]
    with pytest.warns(ls.LabshadowWarning):
        notes = ls.expectation(ls.Series(points, {"t": [0, 1]}), ["Z0", "Z1"]).notes
    assert [re.findall(r"Z\d|t = \d", note) for note in notes] == [["Z0", "t = 0"], ["Z1", "t = 1"]]


def test_estimates_in_threads_keep_their_own_caveats_and_leave_warnings_working():
    circuit = QuantumCircuit(3)
    circuit.rx(Parameter("h"), range(3))
    sweep, barrier = ls.Sweep(circuit, {"h": np.linspace(0.5, 1, 6)}), threading.Barrier(4)
    runs = [ls.run(sweep, ls.PauliSchedule(3, settings), seed=1) for settings in (900, 12, 900, 12)]
    filters, show = list(warnings.filters), warnings.showwarning

    def analyse(series, together=True):
        if together:
            barrier.wait()
        with ls.caveats.collected() as caveats:
            found = ls.expectation(series, "Z0") + ls.purity(series, [0])
            return found.mean().stderr, found.codes, caveats

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(analyse, runs))
    assert results == [analyse(series, False) for series in runs]
    assert [bool(each[2]) for each in results] == [False, True] * 2
    assert (warnings.filters, warnings.showwarning) == (filters, show)
    with pytest.warns(ls.LabshadowWarning, match="Too few hits"):
        ls.expectation(TINY, "Z1")


OVERCORRECTED = {
    "expectation": lambda data, _: ls.expectation(data, ["Z0", "Z0 Z1"]),
    "fidelity": lambda data, target: ls.fidelity(data, target),
    "purity": lambda data, _: ls.purity(data),
    "entropy": lambda data, _: ls.renyi_entropy(data),
    "moment": lambda data, _: ls.trace_moment(data),
    "overlap": lambda data, _: ls.overlap(data, data),
    "matrix": lambda data, _: ls.density_matrix(data),
}


@pytest.mark.parametrize("name", OVERCORRECTED)
def test_a_value_that_no_state_gives_is_warned_about(name):
    target = QuantumCircuit(2)
    data = ls.run(target, ls.AllBasesSchedule(2, 2000), seed=1)
    assert not OVERCORRECTED[name](data, target).notes
    wrong = data.with_calibration(ReadoutCalibration.from_rates([0.03, 0.02], [0.01, 0.01]))
    with pytest.warns(ls.LabshadowWarning, match="No state gives .* preparation errors"):
        assert OVERCORRECTED[name](wrong, target).codes == ("out-of-range",)


def test_the_name_of_a_method_steers_nothing():
    for method in ("model fit", "shadow", "mitigated by hand"):
        total = ls.Estimate(1, 0.3, method=method) + ls.Estimate(2, 0.4)
        assert repr(total) == "<Estimate 3.00 ± 0.50>"


@pytest.mark.parametrize(
    ("method", "status"), [("nonsense", 1), ("tn_ice", 1), ("matched", 0), ("hamming", 0)]
)
def test_the_command_line_takes_or_refuses_a_method_for_a_purity(command, method, status):
    ls.run(lopsided_circuit(), ls.PauliSchedule(3, 300, 10), seed=1, out="run")
    found, printed, errors = command("estimate", "run", "--purity", "0,1", "--method", method, "--json")
    assert found == status and method in (errors if status else printed)


def test_posteriors_of_a_series_meet_the_targets_of_their_own_points():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("h"), 0)
    series = ls.run(ls.Sweep(circuit, {"h": [0.1, 3.0]}), ls.AllBasesSchedule(1, 300), seed=1)
    priors = [ls.priors.Depolarized(each) for each in ls.Sweep(circuit, {"h": [0.1, 3.0]})]
    backwards = ls.Sweep(circuit, {"h": [3.0, 0.1]})
    assert ls.posterior(series, priors).fidelity(backwards).value == pytest.approx([1, 1], abs=0.02)
