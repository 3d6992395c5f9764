"""The groups of options that the commands for running take."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import labshadow as ls
from labshadow.cli.common import given_options, in_panel, parse_pairs, parse_qubits
from labshadow.errors import InputError

_device, _calibration, _series = map(in_panel, ("Device", "Calibration", "Series"))
GroupOption = Annotated[
    list[str] | None, _calibration(help='Qubits with correlated readout, such as "0,1". Repeatable.')
]


@dataclass
class Budget:
    """The most that a run may spend."""

    max_qpu_seconds: Annotated[float | None, _device(help="A budget of QPU time for the whole run.")] = None
    max_cost: Annotated[float | None, _device(help="A budget of money for the whole run.")] = None


@dataclass
class Account:
    """Who is billed, and on what terms."""

    account: Annotated[str | None, _device(help="A saved IBM account's name.")] = None
    instance: Annotated[str | None, _device(help="The IBM instance to bill.")] = None
    terms: Annotated[
        list[str] | None,
        _device(
            metavar="NAME=VALUE",
            help="The vendor's limits and prices: min-shots, max-shots, circuits-per-job, shots-per-job, "
            "price-per-job, price-per-circuit, price-per-shot, currency. Repeatable.",
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as a backend takes them."""
        pairs = parse_pairs(self.terms, "--terms", "max-shots=2000")
        given = {name.replace("-", "_"): values[-1] for name, values in pairs.items()}
        terms = ls.backends.Terms().updated(given).model_dump(include=set(given))
        return given_options(**vars(self) | {"terms": None}) | terms


@dataclass
class Device(Account):
    """How the backend runs the circuits."""

    layout: Annotated[str | None, _device(help='Physical qubits to start on, such as "3,4,5".')] = None
    mode: Annotated[str | None, _device(help="job, batch or session.")] = None
    dynamical_decoupling: Annotated[bool, _device("--dynamical-decoupling", help="Decouple idle qubits.")] = (
        False
    )
    gate_twirling: Annotated[bool, _device("--gate-twirling", help="Twirl two-qubit gates.")] = False
    fractional_gates: Annotated[bool, _device("--fractional-gates", help="Use IBM's native rx and rzz.")] = (
        False
    )
    executions_per_job: Annotated[int | None, _device(help="The most settings × shots in a job.")] = None
    remote: Annotated[
        bool | None, _device("--remote/--local", help="Whether a vendor's backend queues its jobs.")
    ] = None
    max_bond: Annotated[int | None, _device(help="The largest bond of a simulated tensor train.")] = None
    max_truncation: Annotated[
        float | None, _device(help="How much truncation may change a simulated tensor train.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as a backend takes them."""
        options = super().keywords() | given_options(layout=self.layout and parse_qubits(self.layout))
        return options if self.remote is None else options | {"remote": self.remote}


@dataclass
class CalibrationChoice:
    """Whether and how a run calibrates its readout."""

    calibrate: Annotated[
        bool | None, _calibration("--calibrate/--no-calibrate", help="By default on noisy backends.")
    ] = None
    calibration_shots: Annotated[int | None, _calibration(help="Shots per prepared state, in each job.")] = (
        None
    )
    group: GroupOption = None
    calibration: Annotated[Path | None, _calibration(help="Use this saved calibration instead.")] = None

    def build(self) -> Any:
        """The `calibrate` argument of a run."""
        groups = [parse_qubits(text) for text in self.group or ()] or None
        tuned = given_options(shots=self.calibration_shots, groups=groups)
        if (self.calibrate is False) + bool(tuned) + bool(self.calibration) > 1:
            raise InputError(
                "Choose one of --no-calibrate, --calibration, and --calibration-shots with --group."
            )
        if self.calibration:
            return ls.calibration.ReadoutCalibration.load(self.calibration)
        return ls.calibration.CalibrationPlan(**tuned) if tuned else self.calibrate


@dataclass
class SeriesChoice:
    """The options that make a run a series."""

    sweep: Annotated[
        list[str] | None,
        _series(
            metavar="NAME=VALUES",
            help="An OpenQASM 3 input, as h=0:1:11 (first:last:count) or h=0.1,0.5. Several move together. With "
            "several circuits, it gives their coordinate.",
        ),
    ] = None
    noise_factors: Annotated[
        str | None,
        _series("--noise-factors", "--fold", metavar="FACTORS", help="Amplify gate errors, such as 1,3,5."),
    ] = None
    independent_settings: Annotated[
        bool, _series("--independent-settings", help="Let each point draw its own settings.")
    ] = False

    def build(self, circuits: list[Any], files: list[Path]) -> Any:
        """The one circuit, or the Sweep that the options describe."""
        values, shared = dict(map(_parse_sweep, self.sweep or ())), not self.independent_settings
        if len(values) < len(self.sweep or ()):
            raise InputError("--sweep names one input twice. List all its values in one --sweep.")
        planned = circuits[0]
        if len(circuits) > 1:
            values = values or {"circuit": [file.name for file in files]}
            planned = ls.Sweep(circuits, values, shared_settings=shared)
        elif values:
            planned = ls.Sweep(_with_own_names(planned, list(values)), values, shared_settings=shared)
        elif names := [parameter.name for parameter in getattr(planned, "parameters", ())]:
            raise InputError(
                f"The circuit has unbound parameters ({', '.join(names[:5])}). Add --sweep {names[0]}=0:1:11."
            )
        if (factors := self.noise_factors) is not None:
            if not all(text.strip().isdecimal() for text in factors.split(",")):
                raise InputError(f"--noise-factors takes odd whole numbers, such as 1,3,5, not {factors!r}.")
            planned = ls.Sweep.folded(planned, list(map(int, factors.split(","))), shared_settings=shared)
        if not shared and not isinstance(planned, ls.Sweep):
            raise InputError(
                "--independent-settings is for a series. Add circuits, --sweep or --noise-factors."
            )
        return planned


def _with_own_names(circuit: Any, names: list[str]) -> Any:
    """Qiskit writes a parameter that is named like a gate, such as h or t, as h_0."""
    from qiskit.circuit import Parameter

    own = {each.name: each for each in getattr(circuit, "parameters", ())}
    for name in names:
        written = [key for key in own if re.fullmatch(rf"{re.escape(name)}_\d+", key) and key not in names]
        if name not in own and len(written) == 1:
            circuit = circuit.assign_parameters({own[written[0]]: Parameter(name)})
    return circuit


def _parse_sweep(text: str) -> tuple[str, Any]:
    import numpy as np

    name, _, values = text.partition("=")
    try:
        if ":" not in values:
            return name.strip(), [float(each) for each in values.split(",")]
        first, last, size = values.split(":")
        ends, count = (float(first), float(last)), int(size)
    except ValueError:
        raise InputError(
            f"Cannot read --sweep {text}. Write h=0:1:11 for 11 values from 0 to 1, or h=0.1,0.5."
        ) from None
    ls.limits.check("The number of points", count, "MAX_POINTS", "Split the sweep into several runs.")
    # Rounding makes 0.30000000000000004 the 0.3 that --where will ask for.
    return name.strip(), [float(f"{value:.14g}") for value in np.linspace(*ends, max(count, 0))]
