from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import labshadow as ls
from labshadow import report
from labshadow.backends import StatevectorBackend
from labshadow.calibration import ReadoutCalibration
from support import READOUT, lopsided_circuit

MARKUP = '<script>alert("x")</script><b>$\\oops$'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr(StatevectorBackend, "executions_per_chunk", 1000)
    return ls.run(lopsided_circuit(), ls.PauliSchedule(3, 3000), seed=1, readout=READOUT)


def test_the_page_is_self_contained_and_markup_stays_text(data, here):
    source = data.provenance.model_copy(
        update={"name": MARKUP, "circuit": MARKUP, "notes": (MARKUP,), "backend": MARKUP}
    )
    named = replace(data, provenance=source)
    page = Page(report.write_report(named, "page.html", {MARKUP: "Z0", "other": "Y1"}).read_text())
    assert not {"script", "b", "link"} & set(page.tags) and page.text.count(MARKUP) >= 6
    assert len(page.sources) == 5 and all(source.startswith("data:image/png") for source in page.sources)
    for each in (data, data.raw()):
        assert repr(ls.expectation(each, "Y1"))[14:-1] in page.text
    for shown in (named, ls.expectation(data, {MARKUP: "Z0"})):
        cell = Page(shown._repr_html_())
        assert MARKUP in cell.text and "script" not in cell.tags


@pytest.mark.parametrize(
    "schedule",
    [
        ls.HaarSchedule(3, 50),
        ls.CliffordSchedule(3, 50),
        ls.BasisSchedule(["ZZX"], 50),
        ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 50),
        ls.PauliSchedule(1, 1, qubits=[1]),
    ],
)
def test_any_run_gets_a_report_and_none_is_overwritten(schedule, command):
    ls.run(lopsided_circuit(), schedule, out="run", seed=1)
    Path("run/report.html").write_text("mine")
    assert command("report", "run")[0] == 0
    assert (
        Path("run/report.html").read_text() == "mine"
        and "no calibration" in Path("run/report-2.html").read_text()
    )


def test_a_dead_qubit_is_in_the_warnings(data, here):
    dead = data.with_calibration(ReadoutCalibration.from_rates([0, 0.5, 0], [0, 0.5, 0]))
    text = Page(report.write_report(dead, "page.html").read_text()).text
    assert "qubit 1 is dead" in text and "no answer" in text


def test_plots_draw_the_numbers_on_the_callers_axes(data):
    axes = Figure().subplots(1, 4)
    found = ls.expectation(data, ["Z0", "Y1"])
    assert report.plot_estimates(found, exact=[0.1, 0.2], ax=axes[0]) is axes[0]
    assert np.allclose(axes[0].containers[0].lines[0].get_xdata().astype(float), found.value)
    heights = [bar.get_height() for bar in report.plot_readout(READOUT, ax=axes[1]).patches]
    assert heights == pytest.approx([1, 8, 3, 15, 2, 10])
    assert report.plot_convergence(data, ["Z0", "Y1"], ax=axes[2]).lines[1].get_ydata()[-1] == pytest.approx(
        found.value[1]
    )
    assert len(report.plot_drift(data, ax=axes[3]).containers[0].lines[0].get_xdata()) == 3
