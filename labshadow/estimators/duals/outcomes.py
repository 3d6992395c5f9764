"""Data as the outcomes of a finite product POVM, which is how optimised duals see them."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints, ranges
from labshadow.algebra.frames import weighted_duals
from labshadow.calibration.readout import bit_codes
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows, first_copies, row_codes
from labshadow.data.effects import (
    assignments,
    outcome_effects,
    outcome_indices,
    readout_blocks,
    require_alive,
    twirl_averaged,
)
from labshadow.data.ordering import random_order
from labshadow.errors import UnanswerableError
from labshadow.estimators.fit_files import fingerprint
from labshadow.estimators.splitting import held_out

#: Sites are single qubits, or the few whose readout is correlated.
Sites = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Readings:
    """Shots of a fixed design whose readout differs between them, by a twirl or from job to job.

    Duals are built for one POVM, with the mean readout. A shot that was read with the assignment matrix A, where the
    mean is B, counts as the signed mixture B A^-1 of that POVM's outcomes. Every basis then has the same effects on
    average, whichever flips it drew.

    At a site, a shot of the kind k = `kinds[shot, site]` is `weights[site][k]` of the `outcomes[site][k]`.
    """

    kinds: Ints
    outcomes: list[Ints]
    weights: list[Floats]

    @classmethod
    def of(cls, data: Dataset, sites: Sequence[tuple[int, ...]]) -> "Readings":
        """For calibrated Pauli data with one shot per row. The mean is over the calibrations, each counted once."""
        assert data.epochs is not None
        kinds, outcomes, weights = [], [], []
        for site in sites:
            matrices, flips = assignments(data, site), bit_codes(data.settings.flips_or_zeros(), site)
            mean = matrices.mean(0) if data.settings.flips is None else twirl_averaged(matrices.mean(0))
            indices, bits = outcome_indices(data, site), bit_codes(data.shot_bits, site)
            shots, kind = np.unique(first_copies([data.epochs, flips, indices]), return_inverse=True)
            every, flip = np.arange(len(mean)), flips[shots, None]
            true = np.linalg.inv(matrices)[data.epochs[shots, None], every ^ flip, bits[shots, None] ^ flip]
            # A qubit's outcome is 2 × basis + bit, so this is what a site's bits add to its index.
            steps = (every[:, None] >> np.arange(len(site)) & 1) @ 6 ** np.arange(len(site))
            kinds.append(kind)
            outcomes.append((indices[shots] - steps[bits[shots]])[:, None] + steps)
            weights.append(true @ mean.T)
        return cls(np.stack(kinds, axis=1), outcomes, weights)

    def select(self, shots: Array) -> "Readings":
        """Those of some shots."""
        return Readings(self.kinds[shots], self.outcomes, self.weights)

    def table(self, duals: Floats, block: Sequence[int], sizes: Sequence[int]) -> tuple[Floats, Ints]:
        """From a block's duals by outcome, where site s has `sizes[s]`: those by kind of shot, and each shot's row."""
        shots, rows = np.unique(first_copies(self.kinds[:, place] for place in block), return_inverse=True)
        table = np.zeros((len(shots), duals.shape[1]))
        for columns in itertools.product(*(range(self.weights[place].shape[1]) for place in block)):
            indices, weights = np.zeros(len(shots), np.int64), np.ones(len(shots))
            for place, column in zip(block[::-1], columns[::-1], strict=True):
                kind = self.kinds[shots, place]
                indices = indices * sizes[place] + self.outcomes[place][kind, column]
                weights = weights * self.weights[place][kind, column]
            table += weights[:, None] * duals[indices]
        return table, rows


@dataclass(frozen=True, eq=False)
class Outcomes:
    """`indices[shot, site]` is a row of `effects[epoch][site]`, the noisy POVM in force for that shot.

    Independent sampling unit u owns the shots `offsets[u]:offsets[u + 1]` and has the epoch `epochs[u]`.
    Where the shots of a fixed design's unit were read in different ways, `readings` refers them to one POVM.
    """

    sites: Sites
    indices: Array
    offsets: Ints
    epochs: Ints
    effects: list[list[Floats]]
    readings: Readings | None = None

    @classmethod
    def of(cls, data: Dataset, sites: Sites) -> "Outcomes":
        """The outcomes on these sites, or the reason that optimised duals cannot use the data."""
        _require_product_povm(data, sites)
        data = _with_finite_outcomes(data)
        shots = cls.for_likelihood(data, sites)
        if data.design != "fixed":
            return shots
        rounds, readings, effects = rounds_of(data, sites), None, shots.effects
        if data.mixes_paulis and data.shares_twirls:
            raise UnanswerableError(
                'Shots that share a twirl are not independent here. Use method="matched".'
            )
        if len(data.calibrations) > 1 or (data.calibrations and data.settings.flips is not None):
            readings = Readings.of(data.by_shot(), sites).select(rounds.ravel())
            effects = [[np.mean(tables, axis=0) for tables in zip(*effects, strict=True)]]
        offsets, epochs = np.arange(len(rounds) + 1) * rounds.shape[1], np.zeros(len(rounds), np.int64)
        return cls(sites, shots.indices[rounds.ravel()], offsets, epochs, effects, readings)

    @classmethod
    def for_likelihood(cls, data: Dataset, sites: Sites) -> "Outcomes":
        """The same for a likelihood, to which it is no matter how the settings were chosen."""
        data = _with_finite_outcomes(data)
        effects, units = site_effects(data, sites), data.by_unit()
        indices = np.empty((data.num_shots, len(sites)), np.min_scalar_type(max(map(len, effects[0]))))
        for place, site in enumerate(sites):
            indices[:, place] = outcome_indices(data, site)
        epochs = np.zeros(units.num_settings, np.int64) if units.epochs is None else units.epochs
        return cls(sites, indices, units.offsets, epochs, effects)

    @property
    def num_units(self) -> int:
        """The number of independent sampling units."""
        return len(self.epochs)

    @property
    def num_shots(self) -> int:
        """The number of shots in all units together."""
        return len(self.indices)

    @property
    def shots(self) -> Ints:
        """The number of shots in each unit."""
        return np.diff(self.offsets)

    @cached_property
    def mean_effects(self) -> list[Floats]:
        """Each site's POVM, averaged over the shots' calibrations."""
        shares = np.bincount(self.epochs, self.shots, len(self.effects)) / self.num_shots
        return [np.tensordot(shares, tables, 1) for tables in zip(*self.effects, strict=True)]

    def select(self, units: Array) -> "Outcomes":
        """Some units, by index or mask."""
        shots = self.shots[units]
        chosen = ranges(self.offsets[:-1][units], shots)
        indices, offsets = self.indices.take(chosen, axis=0), np.append(0, np.cumsum(shots))
        readings = self.readings and self.readings.select(chosen)
        return Outcomes(self.sites, indices, offsets, self.epochs[units], self.effects, readings)

    def by_shot(self) -> "Outcomes":
        """The same outcomes with each shot as a unit."""
        return replace(self, offsets=np.arange(self.num_shots + 1), epochs=np.repeat(self.epochs, self.shots))

    def by_epoch(self) -> Iterator[tuple[Ints, "Outcomes", list[Floats]]]:
        """For each calibration in use: the numbers of its units, those units, and their effects."""
        for epoch in np.flatnonzero(np.bincount(self.epochs)):
            units = np.flatnonzero(self.epochs == epoch)
            yield units, self if len(units) == self.num_units else self.select(units), self.effects[epoch]

    def split(self, share: float, rng: np.random.Generator) -> tuple["Outcomes", "Outcomes"]:
        """A random `share` of the units, and the others."""
        chosen = held_out(self.num_units, round(share * self.num_units), rng)
        return self.select(chosen), self.select(~chosen)


def sites_of(data: Dataset, qubits: Iterable[int] | None) -> Sites:
    """The sites that hold any of the qubits, in the order of the register."""
    return tuple(sorted(readout_blocks(data, qubits)))


def site_effects(data: Dataset, sites: Sites) -> list[list[Floats]]:
    """Each site's noisy POVM under each of the data's calibrations."""
    head = _with_finite_outcomes(replace(data.select(slice(1)), design="random"))
    heads = [head.recalibrated([each]) for each in data.calibrations] or [head]
    return [[outcome_effects(each, site) for site in sites] for each in heads]


def _with_finite_outcomes(data: Dataset) -> Dataset:
    """The data with a continuum of axes grouped into cells."""
    if (finite := data.settings.require_local().finite()) is None:
        return data
    inverted = np.repeat(finite[1], data.shots_per_setting, axis=0)
    return replace(data, settings=finite[0], shot_bits=data.shot_bits ^ inverted)


def state_duals(effects: Floats, state: Floats | None = None) -> Floats:
    """The duals of least variance on `state`, or the canonical ones. They are 0 for Paulis never measured."""
    return weighted_duals(effects, effects[:, 0] if state is None else effects @ state)


def fingerprints(data: Dataset) -> tuple[str, str]:
    """Equal for datasets with the same shots: in any order, and in this order, as some saved fits record it."""
    digest = hashlib.sha256(data.shot_bits.tobytes())
    digest.update(next(iter(data.settings.row_arrays().values())).tobytes())
    return fingerprint(data), digest.hexdigest()


def _require_product_povm(data: Dataset, sites: Sites) -> None:
    if (settings := data.settings.local) is None:
        raise UnanswerableError(
            "Optimising duals needs each qubit to be measured on its own, which global Cliffords and other "
            f'entangling settings do not do. Use method="shadow" for these {data.settings.kind} settings.'
        )
    qubits = [qubit for site in sites for qubit in site]
    require_alive(data, qubits)
    settings = _with_finite_outcomes(data).settings.require_local()
    if settings is not data.settings and (doubt := settings.doubt()):
        raise UnanswerableError(doubt)
    if settings.choice_probabilities(0) is None:
        raise UnanswerableError(
            "Optimising duals needs finitely many outcomes per qubit, with settings drawn independently for "
            'each: a Pauli, Haar or POVM schedule. Use method="shadow" for these data.'
        )
    for block in readout_blocks(data, qubits):
        if not any(set(block) <= set(site) for site in sites):
            raise UnanswerableError(
                f"These data have correlated readout on qubits {list(block)}, which the fit treated apart. "
                "Fit again on data whose calibration has the same groups."
            )
    for site in sites:
        entries = np.prod([4.0 * settings.effects(qubit)[..., 0].size for qubit in site])
        fix = "Calibrate smaller groups of qubits together."
        limits.check(f"The size in bytes of the POVM on qubits {site}", 64 * entries, "MAX_ARRAY_BYTES", fix)


def rounds_of(data: Dataset, sites: Sequence[tuple[int, ...]]) -> Ints:
    """The shots of a complete fixed design as (rounds, bases).

    A round holds one shot in every basis, so its mean is as unbiased as that of a uniformly random
    setting, and rounds are independent.
    """
    qubits = [qubit for site in sites for qubit in site]
    bases = np.repeat(data.settings.nominal.require_bases()[:, qubits], data.shots_per_setting, axis=0)
    basis_of, (_, counts) = row_codes(bases.T), distinct_rows(bases.T)
    paulis = data.settings.nominal.paulis
    uniform = paulis is not None and np.allclose(paulis.probabilities, 1 / 3)
    if len(counts) < 3 ** len(qubits) or np.ptp(counts) or not uniform:
        raise UnanswerableError(
            "In a fixed design, optimised duals are unbiased only if every basis of the observable's qubits "
            'has equally many shots. Use method="matched".'
        )
    order = random_order(data.by_unit())
    return order[np.argsort(basis_of[order], kind="stable")].reshape(len(counts), -1).T
