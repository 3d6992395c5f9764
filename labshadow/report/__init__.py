"""Plots that draw on your own axes, and one self-contained HTML page of them all."""

from labshadow.report.clouds import plot_clouds
from labshadow.report.gate_noise import plot_gate_noise
from labshadow.report.page import write_report
from labshadow.report.plots import (
    plot_bloch_vectors,
    plot_convergence,
    plot_correlations,
    plot_drift,
    plot_entropy_profile,
    plot_estimates,
    plot_extrapolation,
    plot_readout,
    plot_series,
    plot_state_drift,
)

__all__ = [
    "plot_bloch_vectors",
    "plot_clouds",
    "plot_convergence",
    "plot_correlations",
    "plot_drift",
    "plot_entropy_profile",
    "plot_estimates",
    "plot_extrapolation",
    "plot_gate_noise",
    "plot_readout",
    "plot_series",
    "plot_state_drift",
    "write_report",
]
