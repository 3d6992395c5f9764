"""Schedules from command-line options, and the commands that need nothing else."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow.cli.common import ObservableOption, SeedOption, parse_qubits, say
from labshadow.cli.estimating import ObservablesFileOption
from labshadow.cli.reading_options import ColumnsOption, gather_observables
from labshadow.errors import InputError

if TYPE_CHECKING:
    from labshadow.measurements.schedules import Schedule

KINDS = (
    "pauli",
    "haar",
    "clifford",
    "shallow",
    "povm",
    "all-bases",
    "ghz",
    "computational",
    "nearly-diagonal",
    "locally-biased",
    "derandomized",
    "grouped",
)
_PANEL = "Schedule"
ScheduleOption = Annotated[
    str,
    typer.Option(
        "--schedule",
        help=f"{', '.join(KINDS)}; or a POVM's name. The last three are tailored to the observables.",
        rich_help_panel=_PANEL,
    ),
]
SettingsOption = Annotated[int, typer.Option(help="How many settings.", rich_help_panel=_PANEL)]
ShotsOption = Annotated[int, typer.Option(help="Shots per setting.", rich_help_panel=_PANEL)]
QubitsOption = Annotated[
    str | None, typer.Option(help='Measure only these, such as "0,2".', rich_help_panel=_PANEL)
]
PovmOption = Annotated[
    str | None,
    typer.Option(help="A polytope such as tetrahedron, or an .npy file of effects.", rich_help_panel=_PANEL),
]
BiasOption = Annotated[
    str | None,
    typer.Option(help='Pauli probabilities, such as "X=0.25,Y=0.25,Z=0.5".', rich_help_panel=_PANEL),
]
DepthOption = Annotated[
    int | None,
    typer.Option(help="Brickwork layers of a shallow schedule; by default 1.", rich_help_panel=_PANEL),
]
MaxBasesOption = Annotated[
    int | None, typer.Option(help="The most distinct bases of a grouped schedule.", rich_help_panel=_PANEL)
]
TwirlOption = Annotated[bool, typer.Option("--twirl", help="Twirl the readout.", rich_help_panel=_PANEL)]


def parse_bias(text: str | None) -> dict[str, float] | None:
    """Probabilities by name."""
    try:
        pairs = (piece.split("=") for piece in (text or "").replace(",", " ").split())
        return {letter.upper(): float(value) for letter, value in pairs} or None
    except ValueError:
        raise InputError(f'Cannot read the bias {text!r}. Write it like "X=0.25,Y=0.25,Z=0.5".') from None


@dataclass(frozen=True)
class ScheduleChoice:
    """The options that together name a schedule."""

    kind: str
    settings: int
    shots: int
    qubits: str | None = None
    povm: str | None = None
    bias: str | None = None
    twirl: bool = False
    observables: dict[str, Any] | None = None
    depth: int | None = None
    max_bases: int | None = None

    def build(self, register: int) -> "Schedule":
        """The schedule for a circuit of this many qubits."""
        import labshadow as ls
        from labshadow import _files
        from labshadow._arrays import as_choice
        from labshadow.measurements.ensembles.pauli_schedules import (
            ComputationalSchedule,
            NearlyDiagonalSchedule,
        )
        from labshadow.measurements.povm import POLYTOPES

        kind, povm = self.kind.lower().replace("_", "-"), self.povm
        if kind in POLYTOPES or (povm and kind == "pauli"):
            kind, povm = "povm", povm or kind
        as_choice(kind, "--schedule", KINDS)
        if (self.bias and kind != "pauli") or (povm and kind != "povm"):
            raise InputError(f"--bias is for pauli and --povm for povm schedules, not for {kind}.")
        if self.depth is not None and kind != "shallow":
            raise InputError(f"--depth is for shallow schedules, not for {kind}. Add --schedule shallow.")
        if self.max_bases is not None and kind != "grouped":
            raise InputError(f"--max-bases is for grouped schedules, not for {kind}. Add --schedule grouped.")
        qubits = parse_qubits(self.qubits) if self.qubits else None
        n = len(qubits) if qubits else register
        shared: dict[str, Any] = {"shots": self.shots, "qubits": qubits, "twirl": self.twirl}
        if kind == "all-bases":
            return ls.AllBasesSchedule(n, **shared)
        if kind in ("computational", "nearly-diagonal"):
            return (ComputationalSchedule if kind == "computational" else NearlyDiagonalSchedule)(n, **shared)
        shared["settings"] = self.settings
        if kind == "pauli":
            return ls.PauliSchedule(n, probabilities=parse_bias(self.bias), **shared)
        if kind == "shallow":
            return ls.ShallowSchedule(n, depth=1 if self.depth is None else self.depth, **shared)
        if kind == "povm":
            povm = povm or "tetrahedron"
            from_file = povm.endswith(".npy")
            return ls.POVMSchedule(
                ls.POVM(_files.unpack_array(_files.read_bytes(povm), povm))
                if from_file
                else ls.POVM.named(povm),
                n,
                **shared,
            )
        if kind in ("locally-biased", "derandomized", "grouped"):
            if not self.observables:
                raise InputError(
                    f"A {kind} schedule is tailored to observables. Give --observable or --observables."
                )
            if kind == "grouped":
                return ls.GroupedSchedule(self.observables, n, max_bases=self.max_bases, **shared)
            tailored = ls.LocallyBiasedSchedule if kind == "locally-biased" else ls.DerandomizedSchedule
            return tailored(self.observables, n, **shared)
        plain = {"haar": ls.HaarSchedule, "clifford": ls.CliffordSchedule, "ghz": ls.GHZFidelitySchedule}
        schedule: Schedule = plain[kind](n, **shared)
        return schedule

    def for_precision(self) -> dict[str, Any]:
        """The options of a run to a precision, which makes its own schedule."""
        if not self.observables:
            raise InputError(
                "--precision needs the observable that it is for. Give --observable or --observables."
            )
        if (
            self.kind not in ("pauli", "grouped")
            or self.settings != 1000
            or self.povm
            or self.bias
            or self.depth
        ):
            raise InputError(
                "--precision chooses the schedule and its settings itself. Leave those options out."
            )
        return {
            "shots": None if self.shots == 1 else self.shots,
            "qubits": parse_qubits(self.qubits) if self.qubits else None,
            "twirl": self.twirl,
            "max_bases": self.max_bases,
        }


def export_schedule(
    out: Annotated[Path, typer.Option(help="A new directory, which later takes the outcomes.")],
    circuit: Annotated[Path | None, typer.Argument(help="A circuit to put before each measurement.")] = None,
    num_qubits: Annotated[
        int | None, typer.Option(help="The register's size, if there is no circuit.")
    ] = None,
    format: Annotated[str, typer.Option(help="angles, qasm2 or qasm3.")] = "angles",
    kind: ScheduleOption = "pauli",
    settings: SettingsOption = 1000,
    shots: ShotsOption = 1,
    qubits: QubitsOption = None,
    povm: PovmOption = None,
    bias: BiasOption = None,
    twirl: TwirlOption = False,
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    columns: ColumnsOption = None,
    seed: SeedOption = None,
    depth: DepthOption = None,
    max_bases: MaxBasesOption = None,
) -> None:
    """Write a schedule as angles or OpenQASM, for an apparatus with no Python driver."""
    import labshadow as ls

    preparation = ls.read_circuit(circuit) if circuit else None
    if preparation is None and num_qubits is None:
        raise InputError("Give a circuit file, or --num-qubits.")
    asked = gather_observables(observable, observables, columns)
    choice = ScheduleChoice(kind, settings, shots, qubits, povm, bias, twirl, asked, depth, max_bases)
    schedule = choice.build(num_qubits or 0 if preparation is None else register_size(preparation))
    ls.export_schedule(schedule, out, preparation, format=format, seed=seed)
    say(f"Wrote {schedule.settings:,} settings to {out}. After measuring: labshadow ingest {out} OUTCOMES")


def register_size(circuit: Any) -> int:
    """The number of the user's own qubits, also in a transpiled circuit."""
    from labshadow.circuits.wires import logical_qubits

    return len(logical_qubits(circuit))


def shots_needed(
    num_qubits: Annotated[int, typer.Option(help="The register's size.")],
    precision: Annotated[float, typer.Option(help="The largest error to allow on any observable.")],
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    columns: ColumnsOption = None,
    confidence: Annotated[float, typer.Option(help="The chance that all stay within it.")] = 0.95,
    kind: ScheduleOption = "pauli",
    povm: PovmOption = None,
    bias: BiasOption = None,
    depth: DepthOption = None,
) -> None:
    """Print how many shots give some precision on any state."""
    import labshadow as ls

    asked = gather_observables(observable, observables, columns)
    if not asked:
        raise InputError("Give --observable or --observables.")
    schedule = ScheduleChoice(kind, 1, 1, None, povm, bias, False, asked, depth).build(num_qubits)
    typer.echo(ls.shots_needed(schedule, asked, precision, confidence))
