"""Plots that draw on your own axes, and one self-contained HTML page of them all."""

from labshadow.report.page import write_report
from labshadow.report.plots import (
    plot_convergence,
    plot_correlations,
    plot_drift,
    plot_estimates,
    plot_readout,
    plot_state_drift,
)

__all__ = [
    "plot_convergence",
    "plot_correlations",
    "plot_drift",
    "plot_estimates",
    "plot_readout",
    "plot_state_drift",
    "write_report",
]
