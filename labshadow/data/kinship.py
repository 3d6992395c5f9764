"""Which settings and shots of several datasets are the same.

Their identities say so. Files and arrays that arrived without any are compared by content, here and nowhere else.
On a few qubits equal content also arises by chance, so a match counts only if chance cannot explain it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, gammaln, xlog1py

from labshadow._arrays import Array, Floats, Ints, Words, ranges
from labshadow.caveats import warn
from labshadow.data.ordering import are_grouped, random_order, row_hashes, shot_hashes
from labshadow.data.shots import Shots
from labshadow.thresholds import EVIDENCE, EVIDENCE_ANYWHERE, NEIGHBOURS_COMPARED, SHARED_DRAW_SIGMAS

#: `_pair_off_beyond_chance` deals the settings afresh this often, for up to this many kinds of setting.
_DEALS, _MOST_KINDS = 2000, 1000
_BASE = 0x9E3779B97F4A7C15
_NONE = np.zeros(0, np.int64)
_DISPLACED = (
    "Two runs drew their settings with one seed but at different sizes, so they share some of them in a way that "
    "the error bar leaves out. Use equal numbers of settings, or different seeds."
)
_EQUAL_BY_CHANCE = (
    "Two small datasets hold equal shots, which can happen by chance, so they count as independent. "
    "If they are one experiment, load it once and use that Dataset for both estimates."
)

Pairs = tuple[Ints, Ints]


class Numbers(NamedTuple):
    """A dataset's identities as small numbers, which are equal where datasets share a draw or a shot."""

    draws: Ints
    shots: Ints


def numbered(datasets: Sequence[Shots], *, sure: bool = False) -> list[Numbers]:
    """The numbers of each dataset. With `sure`, leave out a shared draw that is only likely."""
    drawn_last = sorted(datasets, key=lambda each: each.has_drawn_settings)
    distinct = list({id(data.lineage): data for data in drawn_last}.values())
    draws, shots = (
        _Numbering([getattr(each.lineage, field) for each in distinct]) for field in Numbers._fields
    )
    contents, copies = [_Content(data) for data in distinct], dict[int, int]()
    order = sorted(range(len(distinct)), key=lambda i: (distinct[i].lineage.imported, -distinct[i].num_shots))
    compares = len(distinct) > 1 and distinct[order[-1]].lineage.imported
    for turn, new in enumerate(order if compares else ()):
        # A long series is compared with its neighbours, and with any earlier copy of the same settings or shots.
        earlier = [copies.setdefault(key, new) for key in contents[new].digests]
        for old in dict.fromkeys([*earlier, *order[:turn][-NEIGHBOURS_COMPARED:], order[0]]):
            if distinct[new].lineage.may_repeat(distinct[old].lineage) and shots.are_fresh(new).any():
                mine, theirs = _same_shots(contents[new], contents[old])
                shots.link(new, old, mine, theirs)
                draws.link(new, old, contents[new].rows[mine], contents[old].rows[theirs])
                if (fresh := draws.are_fresh(new)).any():
                    unused = ~np.isin(draws.of(old), draws.of(new))
                    draws.link(new, old, *_same_draws(contents[new], contents[old], fresh, unused, sure))
        draws.settle(new)
        shots.settle(new)
    sizes = {_seed_and_size(data) for data in datasets if _has_drawn_choices(data)}
    seeds = [seed for seed, size in sizes if None not in (seed, size)]
    if len(set(seeds)) < len(seeds):
        warn("shared-draw", _DISPLACED)
    found = {id(data.lineage): Numbers(draws.of(i), shots.of(i)) for i, data in enumerate(distinct)}
    return [found[id(data.lineage)] for data in datasets]


class _Numbering:
    """Small numbers for the identities of several datasets. Linking gives one dataset's the numbers of another's."""

    def __init__(self, identities: Sequence[Ints]) -> None:
        kinds, numbers = np.unique(np.concatenate(identities), return_inverse=True)
        self._own = np.split(numbers, np.cumsum([len(each) for each in identities[:-1]], dtype=int))
        self._linked, self._settled = np.arange(len(kinds)), np.zeros(len(kinds), bool)

    def of(self, dataset: int) -> Ints:
        return np.asarray(self._linked[self._own[dataset]])

    def are_fresh(self, dataset: int) -> Array:
        """Which of a dataset's belong to no earlier one."""
        return ~self._settled[self.of(dataset)]

    def link(self, new: int, old: int, mine: Ints, theirs: Ints) -> None:
        fresh = self.are_fresh(new)[mine]
        self._linked[self._own[new][mine[fresh]]] = self.of(old)[theirs[fresh]]

    def settle(self, dataset: int) -> None:
        self._settled[self.of(dataset)] = True


class _Content:
    """Hashes of a dataset."""

    def __init__(self, data: Shots) -> None:
        self.data = data

    @cached_property
    def rows(self) -> Ints:
        """The setting of each shot."""
        return np.repeat(np.arange(self.data.num_settings), self.data.shots_per_setting)

    @cached_property
    def settings(self) -> Words:
        return row_hashes(*self.data.settings.content())

    @cached_property
    def outcomes(self) -> Words:
        return shot_hashes(self.data)

    @cached_property
    def keys(self) -> Words:
        """Of each shot with its setting."""
        return row_hashes(self.settings[self.rows], self.outcomes)

    @cached_property
    def digests(self) -> tuple[int, int]:
        """Of all the shots and of all the settings, in any order."""
        return int(self.keys.sum(dtype=np.uint64)), int(self.settings.sum(dtype=np.uint64))

    @cached_property
    def row_keys(self) -> Words:
        """Of each setting with its counts. Readers shuffle counts into shots, so their order proves nothing."""
        return np.add.reduceat(self.keys, self.data.offsets[:-1])

    def counts(self, groups: Array) -> tuple[Ints, Floats]:
        """The shots sorted within groups of one setting, and the *surprise* of the count that starts at each.

        That is a low estimate of minus the log chance that new shots would give the same. A group's first count
        follows from its others, so only its outcome is new.
        """
        order, surprise = np.lexsort([self.outcomes, groups]), np.zeros(len(groups))
        changed, opens = (
            np.append(True, each[1:] != each[:-1]) for each in (self.outcomes[order], groups[order])
        )
        starts = np.flatnonzero(changed | opens)
        counts = np.diff(starts, append=len(order))
        within = np.log1p(3 * np.minimum(counts, np.roll(counts, 1))) / 2
        surprise[starts] = np.where(opens[starts], 0.3 * changed[starts], within)
        return order, surprise

    @cached_property
    def by_row(self) -> tuple[Ints, Floats]:
        """The shots sorted within each setting, and each setting's surprise."""
        order, surprise = self.counts(self.rows)
        return order, np.add.reduceat(surprise, self.data.offsets[:-1])

    @cached_property
    def windows(self) -> tuple[Ints, Words]:
        """From each setting on, the shortest stretch that chance cannot repeat: its end and its hash."""
        sizes = (16 * self.by_row[1]).astype(np.int64)
        ends = np.searchsorted(sizes.cumsum(), sizes.cumsum() - sizes + 16 * EVIDENCE_ANYWHERE) + 1
        ends = ends[ends <= len(sizes)]
        powers, inverses = (
            np.full(len(sizes), pow(_BASE, sign, 2**64), np.uint64).cumprod() for sign in (1, -1)
        )
        sums = np.insert(np.cumsum(self.row_keys * powers), 0, 0)
        return ends, (sums[ends] - sums[: len(ends)]) * inverses[: len(ends)]

    def bases(self, width: int) -> Words:
        """Equal for settings that measure the first qubits alike, however they label the outcomes."""
        settings = self.data.settings
        return self.settings if settings.local is None else row_hashes(settings.basis_rows(width))


def is_distinctive(data: Shots) -> bool:
    """Whether no other experiment would give the same counts."""
    content = _Content(data.select(data.spans(2**14)[0]))
    return bool(content.counts(content.settings[content.rows])[1].sum() > EVIDENCE)


def _same_shots(new: _Content, old: _Content) -> Pairs:
    """The places of the shots that both hold."""
    if new.digests[0] == old.digests[0]:
        own, other = ((each.data.provenance.seed, each.data.provenance.time) for each in (new, old))
        if is_distinctive(new.data) or own == other != (None, None):
            return _pair_off(new.keys, old.keys)
        if own == other and new.data.num_shots > 3:
            warn("shared-draw", _EQUAL_BY_CHANCE)
        return _NONE, _NONE
    mine, theirs = max(_same_stretches(new, old), _same_rows(new, old), key=lambda pairs: len(pairs[0]))
    shots = new.data.shots_per_setting[mine]
    whole = (
        new.by_row[0][ranges(new.data.offsets[mine], shots)],
        old.by_row[0][ranges(old.data.offsets[theirs], shots)],
    )
    if len(whole[0]) == min(new.data.num_shots, old.data.num_shots):
        return whole
    kept = _kept_in_order(new, old) if len(new.keys) < len(old.keys) else _kept_in_order(old, new)[::-1]
    return kept if len(kept[0]) else whole


def _same_stretches(new: _Content, old: _Content) -> Pairs:
    """Long stretches of settings with equal counts, as slices and cumulative files leave them."""
    mine, theirs = _pair_off(new.windows[1], old.windows[1])
    lengths = np.minimum(new.windows[0][mine], np.append(mine[1:], len(new.row_keys))) - mine
    return ranges(mine, lengths), ranges(theirs, lengths)


def _same_rows(new: _Content, old: _Content) -> Pairs:
    """Settings in any order, if nearly all that the two have in common also gave the same counts."""
    mine, theirs = _pair_off(new.row_keys, old.row_keys)
    evidence = (new.by_row[1][mine] - np.log(_copies(old.settings)[theirs])).clip(0).sum()
    shared = evidence > EVIDENCE and len(mine) > 0.9 * len(_pair_off(new.settings, old.settings)[0])
    return (mine, theirs) if shared else (_NONE, _NONE)


def _kept_in_order(part: _Content, whole: _Content) -> Pairs:
    """All of a part's shots, if it is the whole with some left out, as filters and earlier checkpoints are.

    Each takes the next equal shot of the whole. The evidence is the likelihood ratio of that walk's matches and
    misses, between a random filter and outcomes that are independent.
    """
    keys, place, found = whole.keys.tolist(), -1, []
    try:
        for key in part.keys.tolist():
            found.append(place := keys.index(key, place + 1))
    except ValueError:
        return _NONE, _NONE
    places, kept, settings = np.array(found), len(found) / len(keys), whole.settings[whole.rows]
    wanted = places[np.searchsorted(places, np.arange(place + 1))]
    misses = np.count_nonzero(settings[: place + 1] == settings[wanted]) - len(places)
    chances = (_copies(whole.keys) / _copies(settings))[places]
    chances[whole.keys[places] == whole.keys[places - 1]] = 1  # in sorted files, that is no surprise
    evidence = np.log(kept / chances + 1 - kept).sum() + xlog1py(misses, -kept)
    return (np.arange(len(places)), places) if evidence > EVIDENCE_ANYWHERE else (_NONE, _NONE)


def _copies(keys: Words) -> Ints:
    """How often each entry occurs."""
    _, kinds, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.asarray(counts[kinds])


def _same_draws(new: _Content, old: _Content, fresh: Array, unused: Array, sure: bool) -> Pairs:
    """The places of the settings that come from one draw, among those that are not yet related."""
    if not unused.any() or not all(each.data.has_drawn_settings for each in (new, old)):
        return _NONE, _NONE
    width = min(new.data.num_qubits, old.data.num_qubits)
    mine, theirs, count = new.bases(width), old.bases(width), min(len(fresh), len(unused))
    rows = np.flatnonzero(fresh[:count] & unused[:count])
    if all(_has_drawn_choices(each.data) for each in (new, old)) and len(fresh) != len(unused):
        # Choices are drawn qubit by qubit, so one seed at two sizes gives qubit 0 the same ones, and others displaced.
        first = new.bases(1)[rows], old.bases(1)[rows]
        if np.array_equal(*first) and np.mean(mine[rows] == theirs[rows]) < 0.9 and _agree_in_place(*first):
            warn("shared-draw", _DISPLACED)
            return rows, rows
    if _agree_in_place(mine[rows], theirs[rows]):
        return rows, rows
    # Equal settings are interchangeable, so they pair in a random order, which their outcomes do not enter.
    own, others = (
        order[free[order]]
        for order, free in ((random_order(new.data), fresh), (random_order(old.data), unused))
    )
    mine, theirs = mine[own], theirs[others]
    # Equal tallies cancel the settings' noise, whether or not they are equal by chance.
    shared = np.array_equal(np.sort(mine), np.sort(theirs)) and (
        not sure or _surprise_of_tallies(mine) > EVIDENCE
    )
    if (
        shared
        or _coincide_beyond_chance(mine, theirs)
        or (not sure and _pair_off_beyond_chance(mine, theirs))
    ):
        here, there = _pair_off(mine, theirs)
        return own[here], others[there]
    return _NONE, _NONE


def _seed_and_size(data: Shots) -> tuple[int | None, int | None]:
    return data.provenance.schedule_seed, (data.provenance.schedule or {}).get("settings")


def _has_drawn_choices(data: Shots) -> bool:
    """Whether each of two or more qubits drew its measurement from a finite set."""
    local = data.settings.local
    finite = local is not None and local.choice_probabilities(0) is not None
    return finite and data.has_drawn_settings and data.num_qubits > 1


def _pair_off(first: Words, second: Words) -> Pairs:
    """The places of equal keys in two lists, in the first's order. The k-th copy of a key meets the k-th copy."""
    _, mine, theirs = np.intersect1d(
        _with_copy_numbers(first), _with_copy_numbers(second), return_indices=True
    )
    turn = np.argsort(mine)
    return mine[turn], theirs[turn]


def _with_copy_numbers(keys: Words) -> Words:
    order = np.argsort(keys, kind="stable")
    copies = np.empty(len(keys), np.uint64)
    copies[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return keys + copies


def _tallies(first: Words, second: Words) -> Floats:
    """(2, kinds): how often each kind of setting occurs in each list."""
    kinds, both = np.unique(np.concatenate([first, second]), return_inverse=True)
    return np.array([np.bincount(each, minlength=len(kinds)) for each in np.split(both, [len(first)])], float)


def _agree_in_place(first: Words, second: Words) -> bool:
    """Whether two unsorted lists of settings are equal in more of their rows than chance explains."""
    equal = np.count_nonzero(first == second)
    if not equal or are_grouped(first):
        return False
    chance = np.vecdot(*_tallies(first, second)) / len(first) ** 2
    return bool(bdtrc(equal - 1, len(first), chance) < np.exp(-EVIDENCE - 2))


def _surprise_of_tallies(keys: Words) -> float:
    """Minus the log chance that two copies of these settings, dealt at random into halves, give two copies again."""
    counts = np.append(np.unique(keys, return_counts=True)[1], len(keys))
    ways = gammaln(2 * counts + 1) - 2 * gammaln(counts + 1)
    return float(ways[-1] - ways[:-1].sum())


def _coincide_beyond_chance(first: Words, second: Words) -> bool:
    """Whether two lists of settings agree more often with each other than within themselves."""
    (mine, theirs), count = _tallies(first, second), len(first) + len(second)
    pairs = len(first) * (len(first) - 1) + len(second) * (len(second) - 1)
    chance = (mine @ (mine - 1) + theirs @ (theirs - 1) + 2) / (pairs + 2)
    # With unequal chances, the number of agreements also varies with how often the common settings were drawn.
    shares = (mine + theirs) / count
    unevenness = (
        max(float((shares**3).sum() - (shares @ shares) ** 2), 0) * (len(first) - len(second)) ** 2 / count
    )
    expected, variance = len(first) * len(second) * np.array([chance, chance + unevenness])
    return bool(mine @ theirs - expected > SHARED_DRAW_SIGMAS * (np.sqrt(variance) + 1))


def _pair_off_beyond_chance(first: Words, second: Words) -> bool:
    """Whether more of two lists' settings pair off one to one than if the same settings were dealt at random.

    On a few qubits every setting recurs, which hides a shared draw from `_coincide_beyond_chance`. This errs
    for one pair of independent lists in 100 if one list lies wholly within the other, and else for one in 1,000.
    """
    tallies, fewer = _tallies(first, second).astype(np.int64), min(len(first), len(second))
    totals, pairs = tallies.sum(0), tallies.min(0).sum()
    if len(totals) > _MOST_KINDS:
        return False
    for deals in (_DEALS // 50, _DEALS):  # a few deals settle most cases
        dealt = np.random.default_rng(0).multivariate_hypergeometric(totals, fewer, deals)
        chance = (np.minimum(dealt, totals - dealt).sum(1) >= pairs).mean()
        if chance > 0.1:
            break
    return bool(chance < (0.01 if pairs == fewer else 0.001))
