"""Fixed lists of settings, each of which measures the terms that gain most from another shot."""

from typing import Any, NamedTuple

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Ints, as_count
from labshadow._jit import kernel, popcount
from labshadow._progress import track
from labshadow.algebra.fermions import rdm_terms
from labshadow.algebra.observables import of_paulis
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.blocks import BlockSettings
from labshadow.measurements.ensembles.pauli import BasisSchedule, PauliSchedule, PauliSettings
from labshadow.measurements.tailored import warn_of_unmeasured, weighted_terms


class GroupedSchedule(BasisSchedule):
    """A fixed list of `settings` Pauli bases, each of which measures the terms that gain most from another shot.

    A term with the coefficient h that N settings have measured scores |h| (N^-1/2 - (N + 1)^-1/2), and unmeasured
    terms come first. A basis takes terms by falling score, if they agree with its letters so far (Gresch and
    Kliesch, arXiv:2301.03385). Other options are those of `Schedule`.

    Args:
        settings: None takes just enough to measure every term.
        max_bases: Settings beyond that many distinct ones repeat the basis with the highest total score.
        block: Cut the register into blocks of so many neighbours. Terms then need only commute within each block, and
            two-qubit gates come before the bases. That saves shots, and adds the noise of those gates.

    >>> GroupedSchedule("3 X0 X1 + Z0 Z1 + Z1", 2, settings=5).bases.tolist()
    [[0, 0], [2, 2], [0, 0], [0, 0], [2, 2]]
    >>> GroupedSchedule("X0 X1 + Y0 Y1 + Z0 Z1", 2, settings=None, block=2).settings
    1
    """

    name = "grouped"

    def __init__(
        self,
        observables: Any,
        num_qubits: int,
        settings: int | None = 1000,
        shots: int = 1,
        seed: int | None = None,
        *,
        max_bases: int | None = None,
        block: int = 1,
        **options: Any,
    ) -> None:
        checked = PauliSchedule(num_qubits, 1 if settings is None else settings, shots)
        terms, sizes = weighted_terms(observables, checked.num_qubits)
        found = grouped(terms, sizes, settings and checked.settings, max_bases, block)
        warn_of_unmeasured(checked.settings, found.hits)
        super().__init__(found.settings, shots, seed, **options)


class RDMSchedule(GroupedSchedule):
    """A `GroupedSchedule` for all that `ls.rdm` needs with this `order` and `mapping`, by default in few settings.

    >>> RDMSchedule(6).settings > 3 * RDMSchedule(6, block=6).settings
    True
    """

    name = "rdm"

    def __init__(
        self,
        num_qubits: int,
        settings: int | None = None,
        shots: int = 100,
        seed: int | None = None,
        *,
        order: int = 2,
        mapping: str = "jordan-wigner",
        **options: Any,
    ) -> None:
        modes, self.mapping = as_count(num_qubits, "num_qubits"), mapping
        own, first = (rdm_terms(modes, each, mapping)[0] for each in (order, 1))
        # From three modes on, the Paulis of two particles hold those of one.
        observables = of_paulis(np.vstack([own.terms, first.terms])) if modes < 3 else own
        super().__init__(observables, num_qubits, settings, shots, seed, **options)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "mapping": self.mapping}


class Groups(NamedTuple):
    """Each setting's commuting `generators`, each term's `hits`, and how many settings it takes to hit them all."""

    generators: Ints
    hits: Ints
    covering: int
    num_qubits: int

    @property
    def settings(self) -> Settings:
        """Plain Pauli bases, unless some need gates. Free qubits get Z."""
        if self.generators.shape[2] == 1:
            return PauliSettings.from_bases((self.generators[..., 0] - 1) % 3)
        found = BlockSettings.measuring(self.generators, self.num_qubits)
        return found if found.gates.any() else PauliSettings.from_bases(found.last_bases)


def grouped(
    terms: Bits, sizes: Floats, settings: int | None, max_bases: int | None = None, block: int = 1
) -> Groups:
    """The settings of a `GroupedSchedule`."""
    (count, n), most = terms.shape, np.inf if max_bases is None else as_count(max_bases, "max_bases")
    block = min(as_count(block, "block"), n)
    limits.check("block", block, "MAX_BLOCK_QUBITS", "Use smaller blocks.")
    codes: Array = np.pad(terms, [(0, 0), (0, -n % block)]).reshape(count, -1, block)
    codes = codes @ 4 ** np.arange(block) if block > 1 else codes[..., 0]
    owners, places = np.nonzero(codes)
    starts = np.searchsorted(owners, np.arange(count + 1))
    layout = starts, places.copy(), codes[owners, places].astype(np.int64)
    known: dict[bytes, tuple[Ints, Array]] = {}
    rows, hits, covering, measured = [], np.zeros(count, np.int64), 0, None
    for _ in track(range(settings or count), "Grouping", settings or count):
        if settings is None and hits.all():
            break
        seen, covering = np.maximum(hits, 1), covering + (not hits.all())
        scores = np.where(hits > 0, sizes * (seen**-0.5 - (seen + 1) ** -0.5), sizes + sizes.max())
        if len(known) < most:
            generators, taken = np.zeros((codes.shape[1], block), np.int64), np.empty(count, np.bool_)
            _fill(*layout, np.argsort(-scores, kind="stable"), generators, taken)
            if max_bases is not None:
                basis = generators if block > 1 else (generators - 1) % 3
                known.setdefault(basis.tobytes(), (generators, taken))
        elif not hits.all():
            raise InputError(
                f"max_bases={most} leaves {(hits == 0).sum()} terms unmeasured. Allow more bases."
            )
        else:
            allowed = list(known.values())
            measured = np.array([each for _, each in allowed], float) if measured is None else measured
            generators, taken = allowed[np.argmax(measured @ scores)]
        rows.append(generators)
        hits += taken
    return Groups(np.array(rows), hits, covering, n)


@kernel
def _fill(starts: Ints, places: Ints, codes: Ints, order: Ints, generators: Ints, taken: Array) -> None:
    """Term t has the code `codes[e]` on the block `places[e]`, for e in `starts[t]:starts[t + 1]`.

    Each block's generators are kept reduced and falling, so that equal groups have equal generators.
    """
    size, low_bits = generators.shape[1], 0x5555555555555555
    for term in order:
        fits = True
        for e in range(starts[term], starts[term + 1]):
            for g in range(size if fits else 0):
                other = generators[places[e], g]
                fits &= popcount((codes[e] >> 1 & other ^ codes[e] & other >> 1) & low_bits) & 1 == 0
        taken[term] = fits
        for e in range(starts[term], starts[term + 1] if fits else 0):
            own, code = generators[places[e]], codes[e]
            for g in range(size):
                code = min(code, code ^ own[g])
            for g in range(size if code else 0):
                own[g] = min(own[g], own[g] ^ code)
            for g in range(size if code else 0):
                own[g], code = max(own[g], code), min(own[g], code)
