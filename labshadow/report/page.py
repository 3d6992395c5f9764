"""One HTML page that needs no network and runs no script."""

import base64
import contextlib
import html
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._text import html_table, with_error
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.data.dataset import Dataset
from labshadow.errors import LabshadowWarning, UnanswerableError, refuse_existing, warn
from labshadow.estimators.drift import drift
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.uncertainty import as_dataset
from labshadow.report import plots

_MOST_PLOTTED = 30
_MOST_MAPPED = 32
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: white; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #d8dce1 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { text-align: left; padding: 0.15rem 1.5rem 0.15rem 0; border-bottom: 1px solid #eef0f3 }
img { max-width: 100% }
pre { background: #f5f6f8; padding: 1rem; overflow-x: auto }
.warnings { background: #fff6e5; border-left: 4px solid #d9730d; padding: 0.6rem 2rem }
"""


def write_report(
    data: Dataset, path: _files.PathLike, observables: Any = None, method: str = "shadow"
) -> Path:
    """Write a new page: warnings, provenance, estimates, convergence, drift, correlations and readout.

    Without `observables` it shows X, Y and Z on the first few qubits.

    >>> import labshadow as ls, stim
    >>> write_report(ls.run(stim.Circuit("H 0"), ls.PauliSchedule(1, 200), seed=1), "report.html").name
    'report.html'
    """
    refuse_existing(Path(path))
    n = as_dataset(data).num_qubits
    if observables is None:
        observables = [f"{letter}{qubit}" for qubit in range(min(n, 5)) for letter in "XYZ"]
    parsed = replace(parse_observables(observables, n), single=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LabshadowWarning)
        sections = {
            "Estimates": _estimates(data, parsed, method),
            "Convergence": _figure(
                "Estimates against shots", 3.6, lambda ax: plots.plot_convergence(data, parsed, ax=ax)
            ),
            "Drift of the state": _drift(data, parsed),
            "Correlations": _correlations(data),
            "Readout": _readout(data),
            "Provenance": _provenance(data),
        }
    issued = [str(each.message) for each in caught if each.category is LabshadowWarning]
    notes = dict.fromkeys([*data.provenance.notes, *calibration_notes(data), *issued])
    items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
    sections = {"Warnings": f'<ul class="warnings">{items}</ul>' if notes else "<p>None.</p>", **sections}
    title = html.escape(data.provenance.name or "Run")
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"<p>{html.escape(repr(data)[10:-1])}</p>"
        + "".join(f"<h2>{heading}</h2>{body}" for heading, body in sections.items())
        + "</body></html>"
    )
    _files.write_bytes(path, page.encode(errors="replace"))
    return Path(path)


def calibration_notes(data: Dataset) -> list[str]:
    """Dead qubits, and correlated pairs that are not modelled."""
    dead = sorted({qubit for each in data.calibrations for qubit in each.dead_qubits})
    pairs = sorted({pair for each in data.calibrations for pair in each.correlated_pairs})
    notes = [f"The readout of qubits {dead} is dead."] if dead else []
    return notes + (
        [f"Readout errors are correlated between qubits {pairs}, and not modelled."] if pairs else []
    )


def _figure(description: str, height: float, *draws: Callable[[Any], Any]) -> str:
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(9, height), layout="constrained"), io.BytesIO()
    for draw, ax in zip(draws, figure.subplots(1, len(draws), squeeze=False)[0], strict=True):
        draw(ax)
    figure.savefig(buffer, format="png", dpi=130)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def _estimates(data: Dataset, observables: Observables, method: str) -> str:
    estimate = expectation(data, observables, method)
    raw = expectation(data.raw(), observables, method) if data.calibrations else None
    rows = [
        [
            record["name"],
            *([with_error(raw.value[index], raw.stderr[index])] if raw else []),
            with_error(record["value"], record["stderr"]),
            f"{record['low']:.4f} to {record['high']:.4f}" if np.isfinite(record["stderr"]) else "",
        ]
        for index, record in enumerate(estimate.to_records())
    ]
    shown = slice(_MOST_PLOTTED)
    height = 0.9 + 0.27 * len(rows[shown])
    picture = _figure(
        "Estimates with intervals",
        height,
        lambda ax: plots.plot_estimates(estimate[shown], raw and raw[shown], ax=ax),
    )
    return picture + html_table(
        ["observable", *(["raw", "calibrated"] if raw else ["estimate"]), "95% interval"], rows
    )


def _drift(data: Dataset, asked: Observables) -> str:
    """The default quantities, unless the ones that were asked for show more."""
    results = []
    for observables in (None, asked):
        with contextlib.suppress(UnanswerableError):
            results.append(drift(data, observables))
    if not results:
        return "<p>The data are from one job, so a change of the state cannot be seen.</p>"
    result = min(results, key=lambda each: each.p_value)
    for note in result.notes:
        warn(note)
    verdict = "The state changed" if result.changed else "No change of the state was seen"
    return _figure("Drift of the state", 3, lambda ax: plots.plot_state_drift(result, ax=ax)) + (
        f"<p>{verdict} between the jobs (p = {result.p_value:.2g} over {len(result.names)} quantities). "
        "Those that differ most are shown.</p>"
    )


def _correlations(data: Dataset) -> str:
    qubits = range(min(data.num_qubits, _MOST_MAPPED))
    if len(qubits) < 2:
        return "<p>There is only one qubit.</p>"
    draws = [lambda ax, basis=basis: plots.plot_correlations(data, basis, qubits, ax=ax) for basis in "XYZ"]
    scope = f" of the first {len(qubits)} qubits" if len(qubits) < data.num_qubits else ""
    caption = (
        f"<p>Connected correlations{scope}. A dot marks more than two standard errors; grey is no data.</p>"
    )
    return _figure("Correlation maps", 2.8, *draws) + caption


def _readout(data: Dataset) -> str:
    if not data.calibrations:
        return "<p>These data have no calibration, so readout errors are not corrected.</p>"
    errors = _figure("Readout errors per qubit", 3, lambda ax: plots.plot_readout(data, ax=ax))
    if len(data.calibrations) == 1:
        return errors + "<p>There is one calibration, so drift cannot be seen.</p>"
    return errors + _figure("Readout drift", 3, lambda ax: plots.plot_drift(data, ax=ax))


def _provenance(data: Dataset) -> str:
    source = data.provenance
    facts = data.summary() | {
        "jobs": ", ".join(source.job_ids),
        "versions": ", ".join(map(" ".join, source.versions.items())),
    }
    table = html_table(["field", "value"], [fact for fact in facts.items() if fact[1]])
    circuit = (
        f"<details><summary>Circuit</summary><pre>{html.escape(source.circuit)}</pre></details>"
        if source.circuit
        else ""
    )
    return table + circuit
