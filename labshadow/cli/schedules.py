"""Schedules from command-line options, and the commands that need nothing else."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import labshadow as ls
from labshadow.caveats import warn
from labshadow.cli.common import (
    ColumnsOption,
    MappingOption,
    ObservableOption,
    ObservablesFileOption,
    ReadingOptions,
    SeedOption,
    SpinsOption,
    given_options,
    in_panel,
    parse_qubits,
    say,
    with_option_groups,
)
from labshadow.errors import InputError

#: Each kind's class, by name, so that it loads only when it is used.
KINDS = {
    "pauli": "PauliSchedule",
    "haar": "HaarSchedule",
    "global": "GlobalSchedule",
    "clifford": "CliffordSchedule",
    "shallow": "ShallowSchedule",
    "povm": "POVMSchedule",
    "all-bases": "AllBasesSchedule",
    "ghz": "GHZFidelitySchedule",
    "computational": "ComputationalSchedule",
    "nearly-diagonal": "NearlyDiagonalSchedule",
    "rdm": "RDMSchedule",
    "locally-biased": "LocallyBiasedSchedule",
    "derandomized": "DerandomizedSchedule",
    "grouped": "GroupedSchedule",
}
_option, _series = in_panel("Schedule"), in_panel("Series")
BiasOption = Annotated[str | None, _option(help='Pauli probabilities, such as "X=0.25,Y=0.25,Z=0.5".')]


def parse_bias(text: str | None) -> dict[str, float] | None:
    """Probabilities by name."""
    try:
        pairs = (piece.split("=") for piece in (text or "").replace(",", " ").split())
        return {letter.upper(): float(value) for letter, value in pairs} or None
    except ValueError:
        raise InputError(f'Cannot read the bias {text!r}. Write it like "X=0.25,Y=0.25,Z=0.5".') from None


@dataclass
class ScheduleChoice:
    """The options that together name a schedule, and the observables that it may be tailored to."""

    kind: Annotated[
        str,
        _option(
            "--schedule",
            help=f"{', '.join(KINDS)}; or a POVM's name. The last three are tailored to the observables.",
        ),
    ] = "pauli"
    settings: Annotated[int | None, _option(help="How many settings; by default 1,000.")] = None
    shots: Annotated[int, _option(help="Shots per setting.")] = 1
    qubits: Annotated[str | None, _option(help='Measure only these, such as "0,2".')] = None
    povm: Annotated[
        str | None, _option(help="A polytope such as tetrahedron, or an .npy file of effects.")
    ] = None
    bias: BiasOption = None
    twirl: Annotated[bool, _option("--twirl", help="Twirl the readout.")] = False
    depth: Annotated[int | None, _option(help="Brickwork layers of a shallow schedule; by default 1.")] = None
    max_bases: Annotated[int | None, _option(help="The most distinct bases of a grouped schedule.")] = None
    block: Annotated[
        int | None, _option(help="Group terms that commute within blocks of so many qubits.")
    ] = None
    observable: ObservableOption = None
    file: ObservablesFileOption = None
    columns: ColumnsOption = None
    mapping: MappingOption = None
    spins: SpinsOption = None

    def __post_init__(self) -> None:
        reading = ReadingOptions(columns=self.columns, mapping=self.mapping, spins=self.spins)
        self.observables = reading.observables(self.observable, self.file)
        if self.mapping and not (self.spins or self.kind.lower() == "rdm"):
            raise InputError("--mapping is for an FCIDUMP file with --spins, or for --schedule rdm.")

    def build(self, register: int) -> "ls.Schedule":
        """The schedule for a circuit of this many qubits."""
        from labshadow import _files
        from labshadow._arrays import as_choice
        from labshadow.measurements.ensembles import pauli
        from labshadow.measurements.povm import POLYTOPES

        kind, povm = self.kind.lower().replace("_", "-"), self.povm
        if kind in POLYTOPES or (povm and kind == "pauli"):
            kind, povm = "povm", povm or kind
        as_choice(kind, "--schedule", KINDS)
        if (self.bias and kind != "pauli") or (povm and kind != "povm"):
            raise InputError(f"--bias is for pauli and --povm for povm schedules, not for {kind}.")
        if self.depth is not None and kind != "shallow":
            raise InputError(f"--depth is for shallow schedules, not for {kind}. Add --schedule shallow.")
        if (self.max_bases, self.block) != (None, None) and kind not in ("grouped", "rdm"):
            raise InputError(
                f"--max-bases and --block are for grouped schedules, not for {kind}. Add --schedule grouped."
            )
        qubits = parse_qubits(self.qubits) if self.qubits else None
        options: dict[str, Any] = {"shots": self.shots, "qubits": qubits, "twirl": self.twirl}
        bias = parse_bias(self.bias)
        options |= given_options(
            probabilities=bias, depth=self.depth, max_bases=self.max_bases, block=self.block
        )
        options |= given_options(mapping=self.mapping) if kind == "rdm" else {}
        if kind not in ("all-bases", "computational", "nearly-diagonal"):
            options |= given_options(settings=self.settings)
        elif self.settings is not None and self.settings != 1:
            warn("assumed", f"--settings is left out, since the schedule {kind} lists its own.")
        if kind == "povm" and povm and povm.endswith(".npy"):
            options["povm"] = ls.POVM(_files.unpack_array(_files.read_bytes(povm), povm))
        elif kind == "povm":
            options["povm"] = ls.POVM.named(povm or "tetrahedron")
        elif kind in ("locally-biased", "derandomized", "grouped"):
            if not self.observables:
                raise InputError(
                    f"A {kind} schedule is tailored to observables. Give --observable or --observables."
                )
            options["observables"] = self.observables
        build: type[ls.Schedule] = getattr(pauli, KINDS[kind], None) or getattr(ls, KINDS[kind])
        return build(num_qubits=len(qubits) if qubits else register, **options)

    def for_precision(self) -> dict[str, Any]:
        """The options of a run to a precision, which makes its own schedule."""
        if not self.observables:
            raise InputError(
                "--precision needs the observable that it is for. Give --observable or --observables."
            )
        shaped = self.settings not in (None, 1000) or self.povm or self.bias or self.depth
        if shaped or self.kind not in ("pauli", "grouped"):
            raise InputError(
                "--precision chooses the schedule and its settings itself. Leave those options out."
            )
        return {
            "shots": None if self.shots == 1 else self.shots,
            **given_options(block=self.block),
            "qubits": parse_qubits(self.qubits) if self.qubits else None,
            "twirl": self.twirl,
            "max_bases": self.max_bases,
        }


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
            if not all(text.strip().replace(".", "", 1).isdecimal() for text in factors.split(",")):
                raise InputError(f"--noise-factors takes numbers, such as 1,3,5 or 1,1.5,2, not {factors!r}.")
            planned = ls.Sweep.folded(planned, list(map(float, factors.split(","))), shared_settings=shared)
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


@with_option_groups()
def export_schedule(
    choice: ScheduleChoice,
    series: SeriesChoice,
    out: Annotated[Path, typer.Option(help="A new directory, which later takes the outcomes.")],
    circuit: Annotated[Path | None, typer.Argument(help="A circuit to put before each measurement.")] = None,
    num_qubits: Annotated[
        int | None, typer.Option(help="The register's size, if there is no circuit.")
    ] = None,
    format: Annotated[str, typer.Option(help="angles, qasm2 or qasm3.")] = "angles",
    seed: SeedOption = None,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Add settings that calibrate readout.")
    ] = False,
) -> None:
    """Write a schedule as angles or OpenQASM, for an apparatus with no Python driver."""
    preparation = ls.read_circuit(circuit) if circuit else None
    if preparation is None and num_qubits is None:
        raise InputError("Give a circuit file, or --num-qubits.")
    schedule = choice.build((num_qubits or 0) if preparation is None else register_size(preparation))
    if circuit is None and series != SeriesChoice():
        raise InputError("A series needs a circuit file.")
    planned = circuit and series.build([preparation], [circuit])
    ls.export_schedule(schedule, out, planned, format=format, seed=seed, calibrate=calibrate)
    say(f"Wrote {schedule.settings:,} settings to {out}. After measuring: labshadow ingest {out} OUTCOMES")


def register_size(circuit: Any) -> int:
    """The number of the user's own qubits, also in a transpiled circuit."""
    from labshadow.circuits.wires import logical_qubits

    return len(logical_qubits(circuit))


@with_option_groups(without=("settings", "shots", "qubits", "twirl", "max_bases", "block"))
def shots_needed(
    num_qubits: Annotated[int, typer.Option(help="The register's size.")],
    precision: Annotated[float, typer.Option(help="The largest error to allow on any observable.")],
    choice: ScheduleChoice,
    confidence: Annotated[float, typer.Option(help="The chance that all stay within it.")] = 0.95,
) -> None:
    """Print how many shots give some precision on any state."""
    if not choice.observables:
        raise InputError("Give --observable or --observables.")
    choice.settings = 1  # only the ensemble matters
    typer.echo(ls.shots_needed(choice.build(num_qubits), choice.observables, precision, confidence))
