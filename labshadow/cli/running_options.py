"""The options that the commands for running share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from labshadow.errors import InputError

DEVICE, CALIBRATION = "Device", "Calibration"
RunArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The run's directory.")]
BackendOption = Annotated[
    str,
    typer.Option(
        help="auto, statevector, stim, mps, aer, a name such as fake_manila or ibm_fez, an installed backend's name, "
        "or MODULE:FACTORY."
    ),
]
WaitOption = Annotated[bool, typer.Option("--wait/--no-wait", help="Whether to wait for queued jobs.")]
BudgetOption = Annotated[
    float | None, typer.Option(help="A budget of QPU time for the whole run.", rich_help_panel=DEVICE)
]
CostOption = Annotated[
    float | None, typer.Option(help="A budget of money for the whole run.", rich_help_panel=DEVICE)
]
SameBackendOption = Annotated[
    str | None, typer.Option(metavar="MODULE:FACTORY", help="The run's backend, if it was named in this way.")
]
TermsOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="The vendor's limits and prices: min-shots, max-shots, circuits-per-job, shots-per-job, price-per-job, "
        "price-per-circuit, price-per-shot, currency. Repeatable.",
        rich_help_panel=DEVICE,
    ),
]
BondOption = Annotated[
    int | None, typer.Option(help="The largest bond of a simulated tensor train.", rich_help_panel=DEVICE)
]
TruncationOption = Annotated[
    float | None,
    typer.Option(help="How much truncation may change a simulated tensor train.", rich_help_panel=DEVICE),
]
AccountOption = Annotated[
    str | None, typer.Option(help="A saved IBM account's name.", rich_help_panel=DEVICE)
]
InstanceOption = Annotated[str | None, typer.Option(help="The IBM instance to bill.", rich_help_panel=DEVICE)]
GroupOption = Annotated[
    list[str] | None,
    typer.Option(
        help='Qubits with correlated readout, such as "0,1". Repeatable.', rich_help_panel=CALIBRATION
    ),
]
CalibrationShotsOption = Annotated[
    int | None, typer.Option(help="Shots per prepared state, in each job.", rich_help_panel=CALIBRATION)
]


def given_options(**options: Any) -> dict[str, Any]:
    """The options that were not left at their defaults."""
    return {name: value for name, value in options.items() if value is not None and value is not False}


def parse_pairs(texts: list[str] | None, example: str) -> dict[str, str]:
    """Options such as "a=1,b=2", however they are split over repeats."""
    pairs = [piece.partition("=") for text in texts or [] for piece in text.split(",")]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise InputError(f"Cannot read {' '.join(texts or [])!r}. Write it like {example}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def parse_terms(texts: list[str] | None) -> dict[str, Any]:
    """The fields of `Terms` that are given."""
    from labshadow.backends.terms import Terms

    given = {name.replace("-", "_"): value for name, value in parse_pairs(texts, "max-shots=2000").items()}
    return Terms().updated(given).model_dump(include=set(given))
