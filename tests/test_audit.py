"""A seeded slice of benchmarks/audit, and a check that the audit leaves nothing out."""

import importlib
import sys
from dataclasses import replace

import numpy as np
import pytest

import labshadow as ls
from support import ROOT


@pytest.fixture(scope="module")
def audit():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [str(ROOT / "benchmarks" / "audit"), *sys.path])
        yield [importlib.import_module(name) for name in ("experiments", "questions", "cells", "picture")]


def test_no_schedule_or_estimator_is_left_out(audit, monkeypatch):
    experiments, questions, _, _ = audit
    assert not questions.left_out()
    for variant in experiments.schedule_variants():
        data = experiments.Experiment(variant, "W", 3, "readout", (30, 10)).measure(np.random.default_rng(0))
        assert data.num_qubits == 3 and data.calibrations
    monkeypatch.setattr(
        questions, "QUESTIONS", {k: q for k, q in questions.QUESTIONS.items() if "p3" not in k}
    )
    assert questions.left_out() == {"p3_test"}


SLICE = [
    (
        "PauliSchedule",
        "GHZ",
        6,
        "dephasing",
        (100, 100),
        ["fidelity, shadow", "purity of all, auto", "energy, matched"],
    ),
    ("PauliSchedule", "W", 3, "readout", (30, 1000), ["Pauli on 2, matched", "purity of 2, hamming"]),
    ("PauliSchedule", "product", 8, "none", (500, 1), ["fidelity, shadow", "Pauli on 4, shadow"]),
    ("HaarSchedule", "random", 2, "none", (100, 100), ["energy, shadow", "purity of 2, auto"]),
    ("CliffordSchedule", "cluster", 4, "dephasing", (30, 100), ["fidelity, shadow", "energy, auto"]),
    ("AllBasesSchedule", "nearly mixed", 2, "readout", (100, 100), ["purity of 2, auto", "energy, shadow"]),
]


@pytest.mark.parametrize("row", SLICE, ids=lambda row: "-".join(map(str, row[:4])))
@pytest.mark.slow
def test_a_slice_of_the_audit(audit, row):
    experiments, questions, cells, _ = audit
    found = cells.run_cells(
        experiments.Experiment(*row[:5]), [questions.QUESTIONS[name] for name in row[5]], 100
    )
    assert [(cell.repeats, cell.refused, cell.faults()) for cell in found] == [(100, False, [])] * len(found)


def test_the_audit_finds_error_bars_that_are_wrong(audit, tmp_path):
    experiments, questions, cells, picture = audit
    honest = questions.QUESTIONS["energy, shadow"]

    def scaled(factor):
        def ask(*arguments):
            estimate = honest.ask(*arguments)
            return ls.Estimate(estimate.value, factor * estimate.stderr)

        return replace(honest, ask=ask, method=str(factor))

    experiment = experiments.Experiment("PauliSchedule", "random", 3, "none", (500, 1))
    narrow, fair, wide = cells.run_cells(experiment, [scaled(0.5), honest, scaled(2.5)], 100)
    assert "silent misses" in narrow.faults() and not fair.faults() and "too wide" in wide.faults()
    assert picture.verdict([fair]) == 2 and picture.verdict([fair, narrow]) == 5


def test_a_slice_of_the_imperfect_apparatus(audit):
    cells, detectors = audit[2], importlib.import_module("detectors")
    for corrected in (True, False):
        experiment = detectors.Imperfect("AllBasesSchedule", "random", 3, "together", (2000, 10), corrected)
        for cell in cells.run_cells(experiment, detectors.ASKED, 6):
            assert cell.well_sampled and bool(cell.faults()) != corrected
    for faults in ({}, {"crosstalk": 0.05}, {"overlong": 0.1}):
        found = next(detectors.alarms(faults, (1, 0, 0, 0), seed=0))
        assert found == {detectors.CODES[name] for name in faults}
