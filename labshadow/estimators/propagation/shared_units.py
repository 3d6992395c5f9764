"""Which sampling units of several datasets are the same draw: the same shots, or the same random setting.

Datasets carry no record of their ancestry, so this is read from their content. On a few qubits equal units also
arise by chance, and so a match counts only if chance cannot explain it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import bdtr

from labshadow._arrays import Array, Floats, Ints, Words, ranges
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.data.merging import partly_same_draw
from labshadow.data.ordering import (
    coincide_beyond_chance,
    pair_off,
    pair_off_beyond_chance,
    random_order,
    row_hashes,
    scrambled,
    unit_hashes,
)
from labshadow.errors import warn
from labshadow.estimators.batches import setting_keys

#: Minus the logarithm of the chance below which a match is no coincidence: in one place, and in any of many.
_EVIDENCE, _EVIDENCE_ANYWHERE = 12, 30
#: Stretches of equal rows are sought from windows of these lengths, at up to this many displacements.
_WINDOWS, _MOST_DISPLACEMENTS = (1, 32), 32
#: Up to here, Cliffords are compared by the Paulis that they measure; beyond, by their tableaux.
_MOST_CLIFFORD_QUBITS = 8
_NONE = np.zeros(0, np.int64)

Pairs = tuple[Ints, Ints]


class _Content:
    """Hashes of a dataset. Its *rows* are what `select` and `merge` keep whole."""

    def __init__(self, data: Dataset) -> None:
        self.units = data.by_unit()
        self.rows = self.units if data.settings.single_setting else data
        self.numbers = np.full(self.units.num_settings, -1)
        self.claims = np.zeros(self.rows.num_settings, np.int64)
        self.has_drawn_settings = data.design == "random" and not data.settings.single_setting

    @cached_property
    def keys(self) -> Words:
        return unit_hashes(self.rows)

    @cached_property
    def unit_keys(self) -> Words:
        return self.keys if self.units is self.rows else unit_hashes(self.units)

    @cached_property
    def settings(self) -> Words:
        return row_hashes(*self.rows.settings.content())

    @cached_property
    def order(self) -> Ints:
        return random_order(self.units)

    @cached_property
    def surprise_of_counts(self) -> Floats:
        """For each row, a low estimate of minus the log chance that new shots would give the same counts."""
        owners = np.repeat(np.arange(self.rows.num_settings), self.rows.shots_per_setting)
        shots, counts = distinct_rows([owners, *np.packbits(self.rows.shot_bits, axis=1).T])
        each, starts = np.log1p(3 * counts) / 2, np.flatnonzero(np.diff(owners[shots], prepend=-1))
        return np.asarray(np.add.reduceat(each, starts) - np.maximum.reduceat(each, starts))

    @cached_property
    def surprise(self) -> Floats:
        """Likewise, also by how often the setting gave these shots. Repeats of a row, as when sorted, add nothing."""
        rarity = -np.log((_copies(self.keys, self.keys) - 0.5) / _copies(self.settings, self.settings))
        return np.asarray(
            np.maximum(rarity, self.surprise_of_counts) * np.append(True, self.keys[1:] != self.keys[:-1])
        )

    @cached_property
    def sequences(self) -> tuple[Words, Floats]:
        """For each row: a hash that the order of its shots enters, and the surprise of that order."""
        starts, shots = self.rows.offsets[:-1], row_hashes(self.rows.shot_bits)
        places = np.arange(len(shots)) - np.repeat(starts, self.rows.shots_per_setting)
        changes = (shots != np.roll(shots, 1)) & (places > 0)
        hashes = self.settings + np.add.reduceat(row_hashes(shots, places), starts)
        return hashes, np.add.reduceat(changes / 2, starts)

    def bases(self, width: int) -> Words:
        if self.rows.settings.cliffords is not None and self.rows.num_qubits > _MOST_CLIFFORD_QUBITS:
            return row_hashes(self.rows.settings.cliffords.tableaux)
        return setting_keys(self.rows, width, range(width))

    def units_of(self, rows: Ints) -> Ints:
        """The units of some rows, with the shots of each row sorted."""
        if self.units is self.rows:
            return rows
        sizes = self.rows.shots_per_setting[rows]
        shots = ranges(self.rows.offsets[rows], sizes)
        return shots[np.lexsort([self.unit_keys[shots], np.repeat(np.arange(len(rows)), sizes)])]


def unit_numbers(datasets: Sequence[Dataset]) -> list[Ints]:
    """A number for each sampling unit of each dataset. Units with different numbers are independent."""
    contents, done, used = [_Content(data) for data in datasets], list[_Content](), 0
    for new in sorted(contents, key=lambda each: (each.rows.design == "fixed", -each.rows.num_shots)):
        shared = []
        for old in reversed(done):
            mine, theirs = _same_shots(new, old) if (new.numbers < 0).any() else (_NONE, _NONE)
            free = new.numbers[mine] < 0
            new.numbers[mine[free]] = old.numbers[theirs[free]]
            shared.append((old, mine, theirs))
        for old, mine, theirs in shared:
            if partly_same_draw(new.rows, old.rows):
                warn(
                    "Two runs drew their settings with one seed but at different sizes, so they share some of them "
                    "in a way that the error bar leaves out. Use equal numbers of settings, or different seeds."
                )
            if (new.numbers < 0).any() and _share_settings(new, old, mine, theirs):
                _pair_settings(new, old)
        fresh = np.flatnonzero(new.numbers < 0)
        new.numbers[fresh], used = used + np.arange(len(fresh)), used + len(fresh)
        done.append(new)
    return [each.numbers for each in contents]


def _copies(keys: Words, among: Words) -> Array:
    ordered = np.sort(among)
    return np.asarray(np.searchsorted(ordered, keys, "right") - np.searchsorted(ordered, keys))


def _same_shots(new: _Content, old: _Content) -> Pairs:
    """The units of both that hold the same shots."""
    if new.rows.shot_bits is old.rows.shot_bits and np.array_equal(new.rows.offsets, old.rows.offsets):
        mine = theirs = np.arange(new.rows.num_settings)
    elif len(new.numbers) == len(old.numbers) and new.unit_keys.sum() == old.unit_keys.sum():
        return pair_off(new.unit_keys, old.unit_keys) if _are_copies(new, old) else (_NONE, _NONE)
    else:
        mine, theirs = _same_rows(new, old)
    if not len(mine):
        return _NONE, _NONE
    old.claims[theirs] += 1
    if (
        new.units is not new.rows and old.units is old.rows
    ):  # only one counts the shots of a setting as independent
        return new.units_of(mine), np.repeat(theirs, new.rows.shots_per_setting[mine])
    return new.units_of(mine), old.units_of(theirs)


def _are_copies(new: _Content, old: _Content) -> bool:
    """Whether datasets of equal content are one experiment. Two small ones can also agree by chance."""
    source = new.rows.provenance
    if max(new.surprise.sum(), old.surprise.sum()) > _EVIDENCE:
        return True
    if source.seed is not None or source.time is not None or source.job_ids:
        return (source.seed, source.time) == (old.rows.provenance.seed, old.rows.provenance.time)
    warn(
        "Two small datasets hold equal shots, which can happen by chance, so they count as independent. "
        "If they are one experiment, load it once and use that Dataset for both estimates."
    )
    return False


def _same_rows(new: _Content, old: _Content) -> Pairs:
    # Of equal rows, take those that no other selection has claimed.
    turn = np.argsort(old.claims, kind="stable")
    mine, theirs = pair_off(new.keys, old.keys[turn])
    if not len(mine):
        return _NONE, _NONE
    stretches = _equal_stretches(new, old)
    if len(stretches[0]) < len(mine) == len(new.keys) and (len(stretches[0]) or _is_selection(new, old)):
        return mine, turn[theirs]
    return stretches


def _equal_stretches(new: _Content, old: _Content) -> Pairs:
    """Long stretches of equal rows, as slices and merges leave them."""
    partner, taken = np.full(len(new.keys), -1), np.zeros(len(old.keys), bool)
    found = []
    for length in (min(each, len(new.keys), len(old.keys)) for each in _WINDOWS):
        windows = [_window_hashes(each.keys, length) for each in (new, old)]
        mine, theirs = pair_off(*windows)
        found.append((theirs - mine)[_copies(windows[1][theirs], windows[1]) == 1])
    displacements, votes = np.unique(np.concatenate(found), return_counts=True)
    for shift in displacements[np.argsort(-votes)[:_MOST_DISPLACEMENTS]]:
        rows = np.arange(max(0, -shift), min(len(new.keys), len(old.keys) - shift))
        equal = (new.keys[rows] == old.keys[rows + shift]) & (partner[rows] < 0) & ~taken[rows + shift]
        stretch = np.cumsum(~equal)
        rows = rows[equal & (np.bincount(stretch, new.surprise[rows] * equal) > _EVIDENCE_ANYWHERE)[stretch]]
        partner[rows], taken[rows + shift] = rows + shift, True
    return np.flatnonzero(partner >= 0), partner[partner >= 0]


def _window_hashes(keys: Words, length: int) -> Words:
    hashes = np.zeros(len(keys) - length + 1, np.uint64)
    for start in range(length):
        hashes = scrambled(hashes + keys[start : start + len(hashes)])
    return hashes


def _is_selection(new: _Content, old: _Content) -> bool:
    """Whether it is beyond chance that `old` holds every row of `new`, even if both have the same settings."""
    mine, theirs = _copies(new.settings, new.settings), _copies(new.settings, old.settings)
    in_order = new.sequences[1] * np.isin(new.sequences[0], old.sequences[0]).all()
    if (np.maximum(new.surprise_of_counts, in_order) - np.log(theirs)).clip(0).sum() > _EVIDENCE:
        return True
    own, others = _copies(new.keys, new.keys), _copies(new.keys, old.keys)
    if -(np.log(bdtr((own + others) // 2, own + others, mine / (mine + theirs))) / own).sum() > _EVIDENCE:
        return True
    # A mask keeps the order. By chance, finding the rows in order would take far more rows than there are.
    waits = len(old.keys) / others
    unsorted = np.mean(old.keys[1:] == old.keys[:-1]) < 0.1 + 1.5 * np.mean(1 / waits)
    remaining = iter(old.keys.tolist())
    return bool(
        new.rows.design == "random"
        and unsorted
        and waits.sum() - len(old.keys) > 4 * np.sqrt(waits @ (waits - 1))
        and all(key in remaining for key in new.keys.tolist())
    )


def _share_settings(new: _Content, old: _Content, *same_shots: Ints) -> bool:
    """Whether the units other than those with the same shots come from one draw of settings."""
    if not (new.has_drawn_settings and old.has_drawn_settings):
        return False
    width = min(new.rows.num_qubits, old.rows.num_qubits)
    mine, theirs = (
        np.delete(each.bases(width), own) for each, own in zip((new, old), same_shots, strict=True)
    )
    count = min(len(mine), len(theirs))
    if not count:
        return False
    if np.array_equal(mine[:count], theirs[:count]) and np.count_nonzero(np.diff(mine[:count])) > _EVIDENCE:
        return True
    # Equal tallies cancel the settings' noise, whether or not they are equal by chance.
    if np.array_equal(np.sort(mine), np.sort(theirs)):
        return True
    return coincide_beyond_chance(mine, theirs) or pair_off_beyond_chance(mine, theirs)


def _pair_settings(new: _Content, old: _Content) -> None:
    """Equal settings are interchangeable, so they pair in a random order, which their outcomes do not enter."""
    width = min(new.rows.num_qubits, old.rows.num_qubits)
    free = new.order[new.numbers[new.order] < 0], old.order[~np.isin(old.numbers[old.order], new.numbers)]
    if len(free[1]):
        mine, theirs = pair_off(new.bases(width)[free[0]], old.bases(width)[free[1]])
        new.numbers[free[0][mine]] = old.numbers[free[1][theirs]]
