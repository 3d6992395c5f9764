"""`labshadow estimate`, and `tn-ice`, which fits an estimator to one run and applies it to later ones."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import labshadow as ls
from labshadow._imports import imported
from labshadow._text import with_error
from labshadow.caveats import warn
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    ObservablesFileOption,
    PurityOption,
    ReadingOptions,
    SchedulerOption,
    SeedOption,
    given_options,
    in_panel,
    parse_qubits,
    print_records,
    print_table,
    say,
    with_option_groups,
)
from labshadow.cli.questions import OF_OBSERVABLES, Questions
from labshadow.errors import InputError, UnanswerableError, refuse_existing

_tn_ice = in_panel("Options of TN-ICE")
MethodOption = Annotated[
    str | None,
    typer.Option(
        help="auto, shadow, matched, median_of_means, local_duals, tn_ice or split; hamming for purities; "
        "factorized for purities and fidelities of long chains. "
        "By default shadow, and auto for purities."
    ),
]
_option, _polynomial = in_panel("Options of a method"), in_panel("Polynomials of the state")


@dataclass
class TNICEOptions:
    """The keywords of `TNICE.fit`, under their names there."""

    max_bond: Annotated[
        int | None,
        _tn_ice(
            "--max-bond",
            "--bond-dimension",
            help="The bond of the coefficients; by default 8 more than the observable's.",
        ),
    ] = None
    penalty: Annotated[float | None, _tn_ice(help="Such as 0.999, to allow a little bias.")] = None
    sweeps: Annotated[int | None, _tn_ice("--passes", "--sweeps", help="The most passes in each stage.")] = (
        None
    )
    damping: Annotated[float | None, _tn_ice(help="The share of each step taken on the shots.")] = None
    state_bond: Annotated[int | None, _tn_ice(help="The bond of the fitted state; 0 for none.")] = None


@with_option_groups()
def tn_ice_fit(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file for the estimator, such as energy.npz.")],
    options: TNICEOptions,
    reading: ReadingOptions,
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Fit a low-variance estimator of one observable to DATA, and save it for later runs."""
    asked = reading.observables(observable, observables, data)
    if len(asked) != 1:
        raise InputError(
            f"Give exactly one observable, with --observable or --observables, not {len(asked)}."
        )
    refuse_existing(out)
    estimator = ls.TNICE.fit(reading.load(data), asked, seed=seed, **given_options(**vars(options)))
    estimator.save(out)
    keys = ("name", "fell_back", "bond_dimension", "reconstruction_error")
    facts = {key: getattr(estimator, key) for key in keys}
    if as_json:
        typer.echo(json.dumps({**facts, "variances": estimator.variances, "path": str(out)}, indent=1))
        return
    rows = [(method, f"{variance:.4g}") for method, variance in estimator.variances.items()]
    print_table(["method", "held-out variance per shot"], rows)
    say(f"Reconstruction error {estimator.reconstruction_error:.1e}. Saved {out}.")


@with_option_groups()
def tn_ice_apply(
    estimator: Annotated[
        Path, typer.Argument(metavar="ESTIMATOR", help="A file from `labshadow tn-ice fit`.")
    ],
    data: DataArgument,
    reading: ReadingOptions,
    bounds: Annotated[
        bool, typer.Option("--bounds", help="Also give the 95% Chebyshev and median-of-means bounds.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Estimate a saved estimator's observable on DATA, which its fit has not seen."""
    estimate = ls.TNICE.load(estimator).estimate(reading.load(data))
    (record,) = estimate.to_records()
    if bounds:
        median, radius = map(float, estimate.median_of_means())
        half = estimate.chebyshev_interval()[1] - estimate.value
        record |= {"chebyshev_radius": half, "median_of_means": median, "median_of_means_radius": radius}
    print_records([record], estimate.notes, as_json)
    if not as_json:
        typer.echo(f"reconstruction error: {estimate.reconstruction_error:.1e}")
    if bounds and not as_json:
        typer.echo(f"Chebyshev, 95%: {with_error(estimate.value, half)}")
        typer.echo(f"median of means, 95%: {with_error(median, radius)}")


def _circuit_or_fit(path: Path) -> object:
    return ls.FittedMPS.load(path) if path.suffix.lower() == ".npz" else ls.read_circuit(path)


def _parse_cut(text: str) -> tuple[list[int], list[int]]:
    sides = [parse_qubits(side) for side in text.split(":")]
    if len(sides) != 2 or not all(sides):
        raise InputError(f'Cannot read the two sets of qubits {text!r}. Write them like "0:1,2".')
    return sides[0], sides[1]


@dataclass
class MethodOptions(TNICEOptions):
    """The keywords that only some methods take."""

    batches: Annotated[int | None, _option(help="For median_of_means, and for each --moment.")] = None
    folds: Annotated[int | None, _option(help="For local_duals and tn_ice.")] = None
    block_size: Annotated[
        int | None, _option(help="For local_duals and factorized: the qubits in a block.")
    ] = None


@dataclass
class QuestionOptions:
    """What is to be estimated, and by which method."""

    observable: ObservableOption = None
    observables: ObservablesFileOption = None
    purity: PurityOption = None
    entropy: Annotated[
        list[str] | None, typer.Option(metavar="QUBITS", help="Rényi entropy, in bits. Repeatable.")
    ] = None
    moment: Annotated[list[str] | None, typer.Option(metavar="QUBITS", help="tr(rho^order). Repeatable.")] = (
        None
    )
    order: Annotated[int | None, typer.Option(help="The order of each --moment; by default 3.")] = None
    entropy_order: Annotated[int, typer.Option(help="The order of each --entropy.")] = 2
    fidelity: Annotated[
        list[Path] | None,
        typer.Option(metavar="TARGET", help="A circuit file, or a fitted train's .npz. Repeatable."),
    ] = None
    mutual_information: Annotated[
        list[str] | None, typer.Option(metavar="QUBITS:QUBITS", help='Rényi-2, such as "0:1,2". Repeatable.')
    ] = None
    method: MethodOption = None
    seed: SeedOption = None
    extrapolate: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="For a folded run: auto, exponential, linear or richardson."),
    ] = None
    distill: Annotated[
        int | None,
        typer.Option(metavar="COPIES", help="Estimate the observables in the distilled state; try 2."),
    ] = None
    rdm: Annotated[
        int | None,
        typer.Option(metavar="ORDER", help="The fermions' reduced density matrix, of order 1 or 2."),
    ] = None
    sum_of_squares: Annotated[
        bool, _polynomial("--sum-of-squares", help="The sum of the observables' squared values.")
    ] = False
    variance: Annotated[bool, _polynomial("--variance", help="The variance of each observable.")] = False
    fisher_information: Annotated[
        int | None,
        _polynomial(metavar="ORDER", help="Bound the quantum Fisher information of each observable; try 0."),
    ] = None
    sector_weights: Annotated[
        list[str] | None, _polynomial(metavar="QUBITS", help="The chance of each number of ones. Repeatable.")
    ] = None
    charge: Annotated[
        int | None,
        _polynomial(help="Take each --purity, --entropy and --sector-weights in the sector of so many 1s."),
    ] = None
    asymmetry: Annotated[
        list[str] | None, _polynomial(metavar="QUBITS", help="Entanglement asymmetry. Repeatable.")
    ] = None
    stabilizer_entropy: Annotated[
        list[str] | None,
        _polynomial(metavar="QUBITS", help="Stabilizer Rényi entropy, or magic. Repeatable."),
    ] = None
    polynomial: Annotated[
        list[str] | None,
        _polynomial(
            metavar="MODULE:FUNCTION@QUBITS", help="Your own, such as my_lab:witness@0,1. Repeatable."
        ),
    ] = None

    def _of_observables(self) -> Callable[..., Any] | None:
        asked: list[Callable[..., Any]] = []
        if self.sum_of_squares:
            asked.append(ls.sum_of_squares)
        if self.variance:
            asked.append(ls.variance)
        if self.distill is not None:
            asked.append(partial(ls.distilled, copies=self.distill))
        if self.fisher_information is not None:
            asked.append(partial(_fisher_bounds, order=self.fisher_information))
        if len(asked) > 1:
            raise InputError(f"Give only one of {OF_OBSERVABLES}.")
        return asked[0] if asked else None

    def _polynomials(self) -> list[Callable[..., Any]]:
        def each_of(texts: list[str] | None, name: str, **options: Any) -> list[Callable[..., Any]]:
            return [partial(getattr(ls, name), qubits=parse_qubits(text), **options) for text in texts or []]

        higher_entropies = self.entropy if self.entropy_order != 2 else None
        return [
            *each_of(higher_entropies, "renyi_entropy", order=self.entropy_order, charge=self.charge),
            *each_of(self.sector_weights, "sector_weight", charge=self.charge),
            *each_of(self.asymmetry, "entanglement_asymmetry"),
            *each_of(self.stabilizer_entropy, "stabilizer_entropy"),
            *map(_own_polynomial, self.polynomial or []),
        ]

    def build(self, data: Path, reading: ReadingOptions, options: MethodOptions) -> Questions:
        """The questions, with their files read."""
        purities, entropies, moments = (
            [parse_qubits(text) for text in texts or []] for texts in (self.purity, self.entropy, self.moment)
        )
        if self.charge is not None and not (purities or entropies or self.sector_weights):
            raise InputError("--charge needs a --purity, an --entropy or --sector-weights.")
        if reading.mapping and not (reading.spins or self.rdm):
            raise InputError("--mapping is for an FCIDUMP file with --spins, or for --rdm.")
        mapping = given_options(mapping=reading.mapping)
        rdms = [] if self.rdm is None else [partial(ls.rdm, order=self.rdm, **mapping)]
        if self.entropy_order != 2 and not entropies:
            raise InputError("--entropy-order needs an --entropy.")
        if self.order is not None and not moments:
            warn("assumed", "--order is left out, since it belongs to --moment. See --entropy-order.")
        return Questions(
            observables=reading.observables(self.observable, self.observables, data),
            purities=purities,
            entropies=entropies if self.entropy_order == 2 else [],
            moments=moments,
            targets={f"fidelity to {path.name}": _circuit_or_fit(path) for path in self.fidelity or []},
            order=3 if self.order is None else self.order,
            method=self.method,
            cuts=[_parse_cut(text) for text in self.mutual_information or []],
            options=given_options(**vars(options)),
            seed=self.seed,
            extrapolation=self.extrapolate,
            of_observables=self._of_observables(),
            polynomials=self._polynomials() + rdms,
            charge=self.charge,
        )


def _fisher_bounds(data: Any, generators: dict[str, Any], **options: Any) -> list[Any]:
    found = {name: ls.fisher_information(data, each, **options) for name, each in generators.items()}
    return [replace(each, names=(f"{each.names[0]} for {name}",)) for name, each in found.items()]


def _own_polynomial(text: str) -> Callable[..., Any]:
    name, _, qubits = text.partition("@")
    try:
        function = imported(name, "my_lab:witness@0,1")
    except Exception as error:  # the user's module can raise anything
        raise InputError(f"Cannot import the polynomial {name}: {error}") from None
    if not callable(function):
        raise InputError(
            f"{name} is not a function. Name one that takes a matrix for each copy of the state."
        )
    return partial(ls.polynomial, function=function, qubits=parse_qubits(qubits) if qubits else None)


@with_option_groups()
def estimate(
    data: DataArgument,
    asked: QuestionOptions,
    options: MethodOptions,
    reading: ReadingOptions,
    raw: Annotated[bool, typer.Option("--raw", help="Show uncorrected values too.")] = False,
    mitigate: Annotated[
        bool, typer.Option("--mitigate", help="Remove the gate noise that a run learned.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="Also write a new .csv or .json file.")] = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate observables, fidelities, entropies and other polynomials, with error bars, at each point of a series."""
    from labshadow._dask import connected
    from labshadow._jit import one_off
    from labshadow.data.readers.files import holds_series
    from labshadow.data.store.series import is_saved_series
    from labshadow.estimators.records import save_records

    questions = asked.build(data, reading, options)
    if questions.only_linear and not questions.observables:
        raise InputError(
            'Nothing was asked. Add --observable "X0 Y2", --purity 0,1 or --fidelity target.qasm.'
        )
    if out is not None:
        refuse_existing(out)
    source: Any = data
    is_plain_run = data.is_dir() and not (raw or mitigate or reading.concern_data or is_saved_series(data))
    stays_on_disk = is_plain_run and (scheduler or (questions.only_linear and not holds_series(data)))
    if not stays_on_disk:
        source = reading.load_any(data)
        source = source.mitigated() if mitigate else source
    with connected(scheduler) as client, one_off():
        records, notes = questions.answer(source, raw=raw, client=client)
    if all(math.isnan(record["value"]) for record in records):
        raise UnanswerableError("The data answer none of these questions.")
    print_records(records, notes, as_json, methods=asked.method == "auto")
    if out is not None:
        save_records(out, records, tuple(notes))
