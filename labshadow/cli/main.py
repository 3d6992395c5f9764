"""The `labshadow` command."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Annotated, Any

import lazy_loader  # type: ignore[import-untyped]
import typer
from typer.core import TyperCommand, TyperGroup

import labshadow
from labshadow._collector import collecting_seldom
from labshadow.cli.common import printing_caveats, say
from labshadow.errors import LabshadowError


def _without_flag_types(parameters: list[Any]) -> list[Any]:
    """Typer shows "<bool>" after a flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


#: Functions are named as text, so that a command imports only its own module.
_PANELS: dict[str, dict[str, Any]] = {
    "Measure": {
        "demo": "running.demo",
        "run": "running.run",
        "resume": "running.resume",
        "status": "running.status",
        "cancel": "running.cancel",
        "calibrate": "running.calibrate",
        "shots-needed": "schedules.shots_needed",
    },
    "Analyse": {
        "estimate": "estimating.estimate",
        "info": "files.info",
        "report": "files.report",
        "posterior": "priors.posterior",
        "mps": ("Fit a tensor train to local shots, or query a saved one.", "tomography.mps_", "fit query"),
        "nsqst": ("Fit a neural state to shadows, or query a saved one.", "tomography.nsqst_", "fit query"),
        "tn-ice": ("Fit a TN-ICE estimator, or apply a saved one.", "estimating.tn_ice_", "fit apply"),
        "corrector": (
            "Train, apply or describe a neural corrector.",
            "priors.corrector_",
            "train apply show",
        ),
    },
    "Files": {
        "import": "files.import_data",
        "export": "files.export",
        "export-schedule": "schedules.export_schedule",
        "ingest": "files.ingest",
    },
}


def _function(name: str) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"labshadow.cli.{module}"), function)


def _register(app: typer.Typer, panel: str, name: str, entry: Any) -> None:
    """An entry is a command; or for a group its help, how its functions' names begin, and its commands."""
    if isinstance(entry, str):
        app.command(name, cls=_Command, rich_help_panel=panel)(_function(entry))
        return
    text, prefix, commands = entry
    group = typer.Typer(cls=_Group, help=text, no_args_is_help=True)
    for command in commands.split():
        group.command(command, cls=_Command)(_function(prefix + command))
    app.add_typer(group, name=name, rich_help_panel=panel)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(labshadow.__version__)
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Randomized measurements for the lab: from a circuit to estimates with honest error bars."""


def application(words: Sequence[str] = ()) -> typer.Typer:
    """Only the command that the words ask for, if any, since Typer works out the options of all that it has."""
    app = typer.Typer(cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    commands = [(panel, name, entry) for panel, own in _PANELS.items() for name, entry in own.items()]
    for command in [each for each in commands if each[1] in words[:1]] or commands:
        _register(app, *command)
    return app


@contextmanager
def _short_process() -> Iterator[None]:
    """Savings for a process that mostly imports. They change all of it, so the library may not make them."""
    # As each copy of OpenBLAS loads, its idle threads spin for 2**28 cycles unless they are told otherwise.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    with collecting_seldom():
        import numpy as np

        for name in ("f2py", "testing"):  # SciPy's "from numpy import *" would load them
            with warnings.catch_warnings(action="ignore"):  # that NumPy itself is loaded at once
                setattr(np, name, lazy_loader.load(f"numpy.{name}"))
        try:
            yield
        finally:
            gc.freeze()  # Python need not search all modules for cycles as it ends


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Bad input gets a message, not a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy Windows code page lacks some symbols
            stream.reconfigure(errors="replace")
    words = sys.argv[1:] if arguments is None else arguments
    is_short = arguments is None and "estimate" in words[:1]  # with arguments, the process is the caller's
    with printing_caveats(), _short_process() if is_short else nullcontext():
        try:
            application(words)(args=arguments, prog_name="labshadow")
        except SystemExit as done:
            return done.code if isinstance(done.code, int) else 1
        except (LabshadowError, OSError) as error:
            say(f"error: {error}")
            return 1
        except MemoryError:
            say("error: Out of memory. Ask for fewer qubits or shots at a time.")
            return 1
    return 0
