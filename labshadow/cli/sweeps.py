"""The options of `labshadow run` that make it a series."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from labshadow.errors import InputError

_PANEL = "Series"
SweepOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUES",
        help="An OpenQASM 3 input, as h=0:1:11 (first:last:count) or h=0.1,0.5. Several move together. With several "
        "circuits, it gives their coordinate.",
        rich_help_panel=_PANEL,
    ),
]
FoldOption = Annotated[
    str | None,
    typer.Option(metavar="FACTORS", help="Amplify gate errors, such as 1,3,5.", rich_help_panel=_PANEL),
]
IndependentOption = Annotated[
    bool,
    typer.Option(
        "--independent-settings", help="Let each point draw its own settings.", rich_help_panel=_PANEL
    ),
]


def build(
    circuits: list[Any], files: list[Path], sweeps: list[str] | None, fold: str | None, *, independent: bool
) -> Any:
    """The one circuit, or the Sweep that the options describe."""
    from labshadow.circuits.sweeps import Sweep

    values = dict(map(_parse_sweep, sweeps or ()))
    if len(values) < len(sweeps or ()):
        raise InputError("--sweep names one input twice. List all its values in one --sweep.")
    planned = circuits[0]
    if len(circuits) > 1:
        planned = Sweep(
            circuits, values or {"circuit": [file.name for file in files]}, shared_settings=not independent
        )
    elif values:
        planned = Sweep(_with_own_names(planned, list(values)), values, shared_settings=not independent)
    elif names := [parameter.name for parameter in getattr(planned, "parameters", ())]:
        raise InputError(
            f"The circuit has unbound parameters ({', '.join(names[:5])}). Add --sweep {names[0]}=0:1:11."
        )
    if fold is not None:
        if not all(text.strip().isdecimal() for text in fold.split(",")):
            raise InputError(f"--fold takes odd whole numbers, such as 1,3,5, not {fold!r}.")
        planned = Sweep.folded(
            planned, [int(text) for text in fold.split(",")], shared_settings=not independent
        )
    if independent and not isinstance(planned, Sweep):
        raise InputError("--independent-settings is for a series. Add circuits, --sweep or --fold.")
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

    from labshadow import limits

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
    limits.check("The number of points", count, "MAX_POINTS", "Split the sweep into several runs.")
    # Rounding makes 0.30000000000000004 the 0.3 that --where will ask for.
    return name.strip(), [float(f"{value:.14g}") for value in np.linspace(*ends, max(count, 0))]
