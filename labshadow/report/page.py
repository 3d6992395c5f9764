"""One HTML page that needs no network and runs no script."""

import base64
import contextlib
import html
import io
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Array
from labshadow._coordinates import FOLD
from labshadow._text import html_table, with_error
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.caveats import collected, issue
from labshadow.data.dataset import Dataset
from labshadow.data.opening import DataOrSeries, opened
from labshadow.data.series import Series
from labshadow.errors import InputError, SizeLimitError, UnanswerableError, refuse_existing
from labshadow.estimators.drift import drift
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.mitigation.extrapolation import extrapolate
from labshadow.report import plots
from labshadow.report.clouds import MOST_CLOUDS, panel_grid, plot_clouds
from labshadow.report.facts import calibration_facts, calibration_notes, calibration_table, shot_facts
from labshadow.report.gate_noise import plot_gate_noise
from labshadow.report.plots import MOST_LINES

_MOST_PLOTTED = 30
_MOST_MAPPED = 32
_MOST_LAYERS = 6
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
    data: DataOrSeries,
    path: _files.PathLike,
    observables: Any = None,
    method: str = "shadow",
    *,
    overwrite: bool = False,
) -> Path:
    """Write a new page: warnings, provenance, estimates, convergence, drift, correlations, shots and readout.

    Without `observables` it shows X, Y and Z wherever they were measured, and an entropy profile. For a Series it
    plots the quantities against the coordinate, with the entropy profile and, if it is folded, the extrapolation.
    A file that exists is replaced only with `overwrite`.

    >>> import labshadow as ls, stim
    >>> write_report(ls.run(stim.Circuit("H 0"), ls.PauliSchedule(1, 200), seed=1), "report.html").name
    'report.html'
    """
    if not overwrite:
        refuse_existing(Path(path))
    loaded = opened(data)
    points, n = list(loaded) if isinstance(loaded, Series) else [loaded], loaded.num_qubits
    if any(point.is_mitigated for point in points):
        raise InputError(
            "Give the report the data before mitigated(). It shows mitigated values beside the others."
        )
    every_qubit = [f"{'XYZ'[basis]}{qubit}" for qubit, basis in np.argwhere(_measured(points))]
    asked = every_qubit if observables is None else observables
    parsed = parse_observables(asked, n, projectors=True).listed
    with collected() as caveats:
        try:
            if isinstance(loaded, Series):
                sections = _series_sections(loaded, parsed, method, by_qubit=observables is None)
            else:
                sections = _sections(loaded, parsed, method, by_qubit=observables is None)
        except UnanswerableError as error:
            if observables is not None or method != "shadow":
                raise
            sections = {"Estimates": _paragraphs(str(error))}
        sections |= _gate_noise(loaded, points[0], None if observables is None else parsed, method)
        sections |= _shots(points) | {"Readout": _readout(points[0]), "Provenance": _provenance(loaded)}
    issued = [each for each in caveats if not each.is_quiet]
    recorded = (note for point in points for note in (*point.provenance.notes, *calibration_notes(point)))
    notes = dict.fromkeys([*recorded, *issued])
    items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
    sections = {"Warnings": f'<ul class="warnings">{items}</ul>' if notes else "<p>None.</p>", **sections}
    title = html.escape(points[0].provenance.name or "Run")
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"<p>{html.escape(repr(loaded).partition(': ')[2][:-1])}</p>"
        + "".join(f"<h2>{heading}</h2>{body}" for heading, body in sections.items())
        + "</body></html>"
    )
    _files.write_bytes(path, page.encode(errors="replace"), overwrite=overwrite)
    return Path(path)


def _measured(points: Sequence[Dataset]) -> Array:
    """(qubits, 3): whether any point measured X, Y and Z there."""
    seen = np.zeros((points[0].num_qubits, 3), bool)
    for data in points:
        paulis = data.settings.paulis
        seen |= paulis is None or np.transpose([(paulis.bases == basis).any(0) for basis in range(3)])
    return seen


def _sections(data: Dataset, observables: Observables, method: str, *, by_qubit: bool) -> dict[str, str]:
    first = f"<p>The first {MOST_LINES} of {len(observables)} quantities.</p>"
    convergence = _figure("Estimates against shots", 3.6, partial(plots.plot_convergence, data, observables))
    return {
        "Estimates": _estimates(data, observables, method, by_qubit=by_qubit),
        "Convergence": convergence + first * (len(observables) > MOST_LINES),
        "Drift of the state": _drift(data, observables),
        **(_entropy_profile(data, [data]) if by_qubit else {}),
        "Correlations": _correlations(data),
    }


def _series_sections(
    series: Series, observables: Observables, method: str, *, by_qubit: bool
) -> dict[str, str]:
    estimate = expectation(series, observables, method)
    sections = {"Estimates": _curves(estimate, by_qubit=by_qubit) + _table(estimate)}
    if FOLD in series.coordinates and len(set(series.coordinates[FOLD].tolist())) > 1:
        mitigated = extrapolate(estimate)
        change = np.abs(mitigated.value - mitigated.measured[..., 0]) / mitigated.stderr
        clearest = np.unravel_index(np.argmax(np.nan_to_num(change)), mitigated.value.shape)
        rows = (slice(clearest[0], clearest[0] + 1), *clearest[1:]) if mitigated.coordinates else clearest
        fit = _figure("Extrapolation", 3.4, partial(plots.plot_extrapolation, mitigated[rows]))
        curves = _curves(mitigated, by_qubit=by_qubit) if mitigated.coordinates else ""
        for caveat in (note for note in mitigated.notes if note.code == "mitigated"):
            words = f"<p>{html.escape(caveat)} The fit that changes its value most is shown.</p>"
            sections["Extrapolated to zero gate noise"] = words + fit + curves + _table(mitigated)
    return sections | _entropy_profile(series, list(series))


def _curves(estimate: Estimate, *, by_qubit: bool) -> str:
    """Every quantity against the coordinate, a few to a picture. X, Y and Z each have their own."""
    kinds = np.array([name[0] * by_qubit for name in estimate.names])
    lines = max(1, MOST_LINES // len(set(np.ravel((estimate.coordinates or {}).get(FOLD, 1)).tolist())))
    lines = MOST_LINES if len(estimate.coordinates or ()) == 1 else lines
    alike = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    groups = [own[start : start + lines] for own in alike for start in range(0, len(own), lines)]
    draws = [partial(plots.plot_series, estimate[:, group]) for group in groups[:_MOST_PLOTTED]]
    rest = f"<p>The first {_MOST_PLOTTED} pictures. The table has every quantity.</p>"
    pictures = "".join(_figure("Estimates at each point", 3, draw) for draw in draws)
    return pictures + rest * (len(groups) > _MOST_PLOTTED)


def _table(estimate: Estimate) -> str:
    records = estimate.to_records()
    spread = ["spread between models"] * ("spread" in records[0])
    rows = (
        [estimate.label(each), estimate.describe(each), _interval(each)]
        + [f"{each['spread']:.2g}" for _ in spread]
        for each in records
    )
    table = html_table(["quantity", "estimate", "95% interval", *spread], rows)
    return f"<details><summary>All {len(records):,} values</summary>{table}</details>"


def _interval(record: dict[str, Any]) -> str:
    return f"{record['low']:.4f} to {record['high']:.4f}" if np.isfinite(record["stderr"]) else ""


def _entropy_profile(data: Dataset | Series, points: Sequence[Dataset]) -> dict[str, str]:
    if not _measured(points)[0].all():
        return {}
    picture = _figure("Entropy profile", 3, partial(plots.plot_entropy_profile, data))
    if any(point.provenance.condition and point.calibrations for point in points):
        picture += "<p>These entropies may hold errors in reading the post-selected qubits.</p>"
    return {
        "Entropy profile": f"{picture}<p>The Rényi-2 entropy of the first qubits, for up to eight of them and up to "
        "six points. A size that the shots say nothing about is left out.</p>"
    }


def _figure(description: str, height: float, *draws: Callable[..., Any]) -> str:
    """Plots side by side, or why the data cannot give them."""
    figure = _new_figure(height)
    try:
        for draw, ax in zip(draws, figure.subplots(1, len(draws), squeeze=False)[0], strict=True):
            draw(ax=ax)
    except UnanswerableError as error:
        return _paragraphs(f"{description}: not shown. {error}")
    return _image(description, figure)


def _new_figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(9, height), layout="constrained")


def _image(description: str, figure: Any) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def _paragraphs(*texts: str) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)


def _estimates(data: Dataset, observables: Observables, method: str, *, by_qubit: bool) -> str:
    estimate = expectation(data, observables, method)
    raw = expectation(data.raw(), observables, method) if data.calibrations else None
    rows = [
        [
            record["name"],
            *([with_error(raw.value[index], raw.stderr[index])] if raw else []),
            with_error(record["value"], record["stderr"]),
            _interval(record),
        ]
        for index, record in enumerate(estimate.to_records())
    ]
    shown = slice(_MOST_PLOTTED)
    height = 0.9 + 0.27 * len(rows[shown])
    draw = partial(plots.plot_estimates, estimate[shown], raw and raw[shown])
    if len(rows) > _MOST_PLOTTED and by_qubit:
        height, draw = 3.4, partial(plots.plot_bloch_vectors, data, method)
    picture = _figure("Estimates with intervals", height, draw)
    if len(rows) > _MOST_PLOTTED and not by_qubit:
        picture += f"<p>The first {_MOST_PLOTTED} of {len(rows):,} quantities. The table has them all.</p>"
    values = ["raw", "calibrated"] if raw else ["estimate"]
    return picture + html_table(["observable", *values, "95% interval"], rows)


def _drift(data: Dataset, asked: Observables) -> str:
    """The default quantities, unless the ones that were asked for show more."""
    results = []
    for observables in (None, asked):
        with contextlib.suppress(UnanswerableError):
            results.append(drift(data, observables))
    if not results:
        return "<p>The data are from one job, so a change of the state cannot be seen.</p>"
    result = min(results, key=lambda each: each.p_value)
    issue(*result.notes)
    verdict = "The state changed" if result.changed else "No change of the state was seen"
    return _figure("Drift of the state", 3, partial(plots.plot_state_drift, result)) + (
        f"<p>{verdict} between the jobs (p = {result.p_value:.2g} over {len(result.names)} quantities). "
        "Those that differ most are shown.</p>"
    )


def _correlations(data: Dataset) -> str:
    qubits = range(min(data.num_qubits, _MOST_MAPPED))
    if len(qubits) < 2:
        return "<p>There is only one qubit.</p>"
    draws = [
        partial(plots.plot_correlations, data, basis, qubits)
        for basis in compress("XYZ", _measured([data]).max(0))
    ]
    scope = f" of the first {len(qubits)} qubits" if len(qubits) < data.num_qubits else ""
    caption = f"<p>Connected correlations{scope}. A dot marks one that is clearly not 0; grey is no data.</p>"
    return _figure("Correlation maps", 2.8, *draws) + caption


def _shots(points: Sequence[Dataset]) -> dict[str, str]:
    """Loss, post-selection and signals, where the data have any."""
    body, data = _paragraphs(*shot_facts(points)), points[0]
    if data.calibration is not None and (count := len(data.calibration.clouds)):
        figure = _new_figure(3)
        plot_clouds(data, ax=panel_grid(figure, min(count, MOST_CLOUDS)))
        scopes = {
            f"These are the {MOST_CLOUDS} qubits with the most shots in neither cloud.": count > MOST_CLOUDS,
            "The clouds are those of the first point.": len(points) > 1,
            "The centres and thresholds are those of the last calibration.": len(data.calibrations) > 1,
        }
        body += _image("Clouds of the signals", figure) + _paragraphs(*compress(scopes, scopes.values()))
    return {"Shots": body} if body else {}


def _gate_noise(
    loaded: Dataset | Series, first: Dataset, observables: Observables | None, method: str
) -> dict[str, str]:
    """The learned layers, and the mitigated values of any observables that were asked for."""
    if first.calibration is None or (model := first.calibration.gates) is None:
        return {}
    layers = range(min(len(model.gates), _MOST_LAYERS))
    body = "".join(_figure(f"Noise of layer {n}", 3, partial(plot_gate_noise, model, n)) for n in layers)
    body += _paragraphs(
        f"The rates of Pauli errors after {len(layers)} of the {len(model.gates)} distinct layers of gates: on each "
        "qubit, and on each pair, where a thick line is a gate.",
        *(f"The model fails a check: {text}." for text in model.misfits),
    )
    try:
        mitigated = (
            "" if observables is None else _table(expectation(loaded.mitigated(), observables, method))
        )
    except (UnanswerableError, SizeLimitError) as error:
        mitigated = _paragraphs(str(error))
    return {"Gate noise": body + mitigated.replace("<details>", "<details open>")}


def _readout(data: Dataset) -> str:
    if data.calibration is None:
        return "<p>These data have no calibration, so readout errors are not corrected.</p>"
    body = _figure("Readout errors per qubit", 3, partial(plots.plot_readout, data))
    body += _paragraphs(*calibration_facts(data.calibration))
    header, rows = calibration_table(data.calibration)
    title = "Each qubit" + ", in the last calibration" * (len(data.calibrations) > 1)
    body += f"<details{' open' * (len(rows) <= 12)}><summary>{title}</summary>{html_table(header, rows)}</details>"
    if len(data.calibrations) == 1:
        return body + "<p>There is one calibration, so drift cannot be seen.</p>"
    return body + _figure("Readout drift", 3, partial(plots.plot_drift, data))


def _provenance(data: Dataset | Series) -> str:
    source = (data[0] if isinstance(data, Series) else data).provenance
    facts = data.summary() | {
        "jobs": ", ".join(source.job_ids),
        "versions": ", ".join(map(" ".join, source.versions.items())),
    }
    table = html_table(["field", "value"], [fact for fact in facts.items() if fact[1]])
    if not source.circuit:
        return table
    first = "<p>The circuit is that of the first point.</p>" * isinstance(data, Series)
    return (
        f"{table}<details><summary>Circuit</summary><pre>{html.escape(source.circuit)}</pre></details>{first}"
    )
