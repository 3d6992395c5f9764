"""What a command was asked to estimate, and the records that answer it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import labshadow as ls
from labshadow._memo import remembering
from labshadow.errors import InputError

if TYPE_CHECKING:
    from labshadow.data.dataset import Dataset
    from labshadow.data.series import Series
    from labshadow.estimators.estimate import Estimate

OF_OBSERVABLES = "--distill, --sum-of-squares, --variance and --fisher-information"


@dataclass
class Questions:
    """Everything that one command asks of a dataset."""

    observables: Any
    purities: list[list[int]] = field(default_factory=list)
    entropies: list[list[int]] = field(default_factory=list)
    moments: list[list[int]] = field(default_factory=list)
    targets: dict[str, Any] = field(default_factory=dict)
    order: int = 3
    method: str | None = None
    cuts: list[tuple[list[int], list[int]]] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    #: The model by which every estimate is extrapolated to zero noise.
    extrapolation: str | None = None
    #: What is asked of the observables in place of their values. It takes the data, them and a method.
    of_observables: Callable[..., Any] | None = None
    #: Further estimators with the methods of moments. Each takes the data and a method.
    polynomials: list[Callable[..., "Estimate"]] = field(default_factory=list)
    charge: int | None = None

    @property
    def only_linear(self) -> bool:
        """Whether a run can be streamed."""
        return not (
            self.purities
            or self.entropies
            or self.moments
            or self.targets
            or self.cuts
            or self.of_observables
            or self.polynomials
        )

    def _methods(self) -> list[str]:
        """For means, fidelities, purities and moments: the method that was named where it serves, else the default."""
        from labshadow._arrays import as_choice
        from labshadow.estimators.methods import METHODS, methods_for

        kinds = {
            "expectation": (self.observables and not self.of_observables, "shadow"),
            "fidelity": (self.targets, "shadow"),
            "purity": (self.purities or self.entropies or self.cuts, "auto"),
            "moment": (self.moments or self.of_observables or self.polynomials, "auto"),
        }
        offered = dict.fromkeys(
            name for kind, (asked, _) in kinds.items() if asked for name in methods_for(kind)
        )
        if self.method is not None:
            as_choice(self.method, "For what was asked, --method", offered or METHODS)
        return [
            self.method if self.method and self.method in methods_for(kind) else usual
            for kind, (_, usual) in kinds.items()
        ]

    def _estimates(self, data: "Dataset | Series | Path", client: Any) -> Iterator["Estimate"]:
        from labshadow.data.readers.files import holds_series

        spread: dict[str, Any] = {} if client is None else {"client": client}
        linear, fidelity, pairing, moment = self._methods()
        options, batches = dict(self.options), self.options.get("batches")
        chain = {"block": options.pop("block_size", None)} if self.method == "factorized" else {}
        if self.moments and linear != "median_of_means":
            options.pop("batches", None)
        if options and not (self.observables or self.targets):
            flags = ", ".join("--" + name.replace("_", "-").replace("sweeps", "passes") for name in options)
            raise InputError(
                f"Nothing that was asked uses {flags}. Add an observable or a fidelity, or leave it out."
            )
        if self.seed is not None and linear in ("local_duals", "tn_ice"):  # no other method draws anything
            options["seed"] = self.seed
        if self.of_observables:
            if not self.observables or options:
                raise InputError(f"{OF_OBSERVABLES} need --observable, and take no options such as --folds.")
            found = self.of_observables(data, self.observables, method=moment, **spread)
            yield from found if isinstance(found, list) else [found]
        elif self.observables:
            yield ls.expectation(data, self.observables, linear, **spread, **options)
        # Workers share a list of subsystems, unless they have the points of a series to share.
        together = client and not (
            isinstance(data, ls.Series) or (isinstance(data, Path) and holds_series(data))
        )
        for estimator, subsystems in ((ls.purity, self.purities), (ls.renyi_entropy, self.entropies)):
            for qubits in [subsystems] if together and len(subsystems) > 1 else subsystems:
                yield estimator(data, qubits, pairing, charge=self.charge, **chain, **spread)
        yield from (estimator(data, method=moment, **spread) for estimator in self.polynomials)
        yield from (ls.mutual_information(data, *sides, pairing, **spread) for sides in self.cuts)
        yield from (
            ls.trace_moment(data, qubits, self.order, batches=batches, method=moment, **spread)
            for qubits in self.moments
        )
        yield from (
            replace(ls.fidelity(data, target, fidelity, **options, **chain, **spread), names=(name,))
            for name, target in self.targets.items()
        )

    def _mitigated(self, data: "Dataset | Series | Path", client: Any) -> list["Estimate"]:
        with remembering():
            estimates = list(self._estimates(data, client))
        if self.extrapolation is None:
            return estimates
        if "fold" not in (estimates[0].coordinates or ()):
            raise InputError(
                "--extrapolate needs a run with folded circuits. Take one with labshadow run --noise-factors 1,3,5."
            )
        return [ls.extrapolate(each, self.extrapolation) for each in estimates]

    def answer(
        self, data: "Dataset | Series | Path", *, raw: bool = False, client: Any = None
    ) -> tuple[list[dict[str, Any]], list[str]]:
        """Records and notes. With `raw`, calibrated data also give their uncorrected values."""
        estimates = self._mitigated(data, client)
        records = [record for estimate in estimates for record in estimate.to_records()]
        notes = [note for estimate in estimates for note in estimate.notes]
        if isinstance(data, Path):
            from labshadow.data.store.directory import RunDirectory

            return records, [*RunDirectory.open(data).manifest.provenance.notes, *notes]
        points = list(data) if isinstance(data, ls.Series) else [data]
        if raw and points[0].calibrations:
            plain = [
                record for estimate in self._mitigated(data.raw(), client) for record in estimate.to_records()
            ]
            for record, other in zip(records, plain, strict=True):
                record |= {"raw_value": other["value"], "raw_stderr": other["stderr"]}
        return records, [*(note for point in points for note in point.provenance.notes), *notes]
