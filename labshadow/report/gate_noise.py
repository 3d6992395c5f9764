"""The learned noise of the gates, on the graph of the device."""

from typing import Any

import numpy as np

from labshadow._arrays import Floats, as_count
from labshadow.calibration import GateModel
from labshadow.data.opening import DataOrPath, one_state
from labshadow.data.shots import gate_model_of
from labshadow.errors import InputError
from labshadow.report.plots import axes

_MOST_NUMBERED = 40


def plot_gate_noise(source: DataOrPath | GateModel, layer: int = 0, *, ax: Any = None) -> Any:
    """One layer's error rates: a qubit's three summed on its node, and a pair's nine on its edge, thick for a gate.

    >>> import labshadow as ls, stim
    >>> plan = ls.calibration.CalibrationPlan(gates=True)
    >>> plot_gate_noise(ls.run(stim.Circuit("CZ 0 1"), ls.PauliSchedule(2, 10), calibrate=plan, seed=1)).get_title()
    'layer 0: total rate 0.0000 ± 0.0000'
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    model = source if isinstance(source, GateModel) else gate_model_of(one_state(source))[0]
    if as_count(layer, "layer", least=0) >= len(model.gates):
        raise InputError(f"The model has {len(model.gates)} layers, numbered from 0.")
    sums = [[part.reshape(len(part), -1).sum(1) for part in model.split(rates)] for rates in model.rates]
    scale = Normalize(0, max(1e-6, *(part.max() for own in sums for part in own)))
    ax, ends = axes(ax), np.searchsorted(model.qubits, model.edges)
    places = _places(len(model.qubits), ends)
    gates = {tuple(sorted(gate.qubits)) for gate in model.gates[layer]}
    size = min(1.0, (20 / len(places)) ** 0.5)
    widths = [size * (9 if edge in gates else 2.5) for edge in model.edges]
    ax.add_collection(LineCollection(list(places[ends]), linewidths=np.add(widths, 1), colors="grey"))
    ax.add_collection(
        LineCollection(list(places[ends]), array=sums[layer][1], linewidths=widths, cmap="YlOrRd", norm=scale)
    )
    nodes = ax.scatter(
        *places.T, 260 * size**2, sums[layer][0], cmap="YlOrRd", norm=scale, edgecolors="grey", zorder=3
    )
    for qubit, place in zip(model.qubits, places, strict=True) if len(places) <= _MOST_NUMBERED else ():
        ax.annotate(str(qubit), place, (0, 13 * size), textcoords="offset points", ha="center", fontsize=8)
    ax.figure.colorbar(nodes, ax=ax, label="error rate", shrink=0.8)
    ax.set_title(
        "layer {}: total rate {:.4f} ± {:.4f}".format(layer, *model.layers[layer].total_rate), fontsize=10
    )
    ax.margins(0.08, 0.15)
    ax.set_axis_off()
    return ax


def _places(count: int, ends: Any) -> Floats:
    """A chain winds through rows. Any other graph is laid flat with its distances kept, by classical scaling."""
    from scipy.sparse.csgraph import shortest_path

    joined = np.zeros((count, count))
    joined[*ends.T] = 1
    distances = shortest_path(joined, directed=False)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    if len(ends) == count - 1 == distances.max():
        rows, columns = np.divmod(distances[distances.max(1).argmax()], 20)
        return np.stack([np.where(rows % 2, 19 - columns, columns), -rows], axis=1)
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring)
    return np.asarray(vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0)))
