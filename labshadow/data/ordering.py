"""An order of the settings and shots that does not depend on the order in which they were stored.

Files and hardware jobs come sorted or grouped, and batches or folds cut from them would not be random samples.
So units are sorted by their content, and then shuffled with a seed that is a hash of that content. The result
is reproducible, and the shuffles of two different datasets are unrelated, which a fixed seed would not give.
"""

from dataclasses import replace

import numpy as np

from labshadow._arrays import Array, Ints, Words
from labshadow._memo import recall
from labshadow.data.shots import Data, Shots

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
#: How many standard deviations above chance equal settings must be, to show a shared draw.
_SIGNIFICANT = 6
#: `pair_off_beyond_chance` deals the settings afresh this often, for up to this many kinds of setting.
_DEALS, _MOST_KINDS = 2000, 1000


def scrambled(words: Words) -> Words:
    """The SplitMix64 hash of each word."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


def row_hashes(*arrays: Array) -> Words:
    """One hash for each row of some arrays that stand side by side."""
    hashes = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        content = np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8)
        words = np.pad(content, ((0, 0), (0, -content.shape[1] % 8))).view(np.uint64)
        salts = _GOLDEN * np.arange(1, words.shape[1] + 1, dtype=np.uint64)
        hashes = scrambled(hashes + scrambled(words + salts).sum(1, dtype=np.uint64))
    return hashes


def _shot_hashes(data: Shots) -> Words:
    return row_hashes(np.packbits(data.shot_bits, axis=1))


def setting_order(data: Shots) -> Ints:
    """The numbers of the settings, sorted by a hash that outcomes enter only where settings are equal."""
    return np.lexsort([unit_hashes(data), row_hashes(*data.settings.content())])


def unit_hashes(data: Shots) -> Words:
    """A hash of each setting with its shots, in whatever order those are."""
    shots = np.add.reduceat(_shot_hashes(data), data.offsets[:-1])
    return row_hashes(row_hashes(*data.settings.content()), shots)


def content_hash(data: Shots) -> int:
    """Equal for datasets with the same shots in the same settings, in any order."""
    return int(unit_hashes(data.by_unit()).sum(dtype=np.uint64))


def random_order(data: Shots) -> Ints:
    """The numbers of the settings, shuffled."""
    return recall("order", [data], lambda: _random_order(data))


def _random_order(data: Shots) -> Ints:
    hashes = unit_hashes(data)
    seed = int(hashes.sum(dtype=np.uint64))
    if data.epochs is not None and len(data.calibrations) > 1:  # equal units may differ in their calibration
        ranks = np.unique([each.fingerprint for each in data.calibrations], return_inverse=True)[1]
        hashes = hashes + ranks[data.epochs].astype(np.uint64)
    return np.random.default_rng(seed).permutation(np.argsort(hashes))


def shuffled(data: Data) -> Data:
    """The same data with its sampling units, and the shots within each, in a random order."""
    data = data.by_unit()
    data = data.select(random_order(data))
    if data.num_shots == data.num_settings:
        return data
    owners, hashes = np.repeat(np.arange(data.num_settings), data.shots_per_setting), _shot_hashes(data)
    shots = np.random.default_rng(int(hashes.sum(dtype=np.uint64))).permutation(np.lexsort([hashes, owners]))
    return replace(data, shot_bits=data.shot_bits[shots[np.argsort(owners[shots], kind="stable")]])


def pair_off(first: Words, second: Words) -> tuple[Ints, Ints]:
    """The places of equal keys in two lists, in the first's order. The k-th copy of a key meets the k-th copy."""
    mine, theirs = np.intersect1d(_numbered(first), _numbered(second), return_indices=True)[1:]
    turn = np.argsort(mine)
    return mine[turn], theirs[turn]


def _numbered(keys: Words) -> Words:
    order = np.argsort(keys, kind="stable")
    copies = np.empty(len(keys), np.int64)
    copies[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return row_hashes(keys, copies)


def coincide_beyond_chance(first: Words, second: Words) -> bool:
    """Whether two lists of settings agree more often with each other than within themselves."""
    kinds, both = np.unique(np.concatenate([first, second]), return_inverse=True)
    mine, theirs = (
        np.bincount(each, minlength=len(kinds)).astype(float) for each in np.split(both, [len(first)])
    )
    pairs = len(first) * (len(first) - 1) + len(second) * (len(second) - 1)
    chance = (mine @ (mine - 1) + theirs @ (theirs - 1) + 2) / (pairs + 2)
    # With unequal chances, the number of agreements also varies with how often the common settings were drawn.
    shares = (mine + theirs) / len(both)
    unevenness = (
        max(float((shares**3).sum() - (shares @ shares) ** 2), 0)
        * (len(first) - len(second)) ** 2
        / len(both)
    )
    expected = len(first) * len(second) * chance
    variance = len(first) * len(second) * (chance + unevenness)
    return bool(mine @ theirs - expected > _SIGNIFICANT * np.sqrt(variance) + _SIGNIFICANT)


def pair_off_beyond_chance(first: Words, second: Words) -> bool:
    """Whether more of two lists' settings pair off one to one than if the same settings were dealt at random.

    On a few qubits every setting recurs, which hides a shared draw from `coincide_beyond_chance`. This errs
    for one pair of independent lists in 100 if one list lies wholly within the other, and else for one in 1,000.
    """
    kinds, both, totals = np.unique(np.concatenate([first, second]), return_inverse=True, return_counts=True)
    if len(kinds) > _MOST_KINDS:
        return False
    fewer = min(np.split(both, [len(first)]), key=len)
    own = np.bincount(fewer, minlength=len(kinds))
    pairs = np.minimum(own, totals - own).sum()
    for deals in (_DEALS // 50, _DEALS):  # a few deals settle most cases
        dealt = np.random.default_rng(0).multivariate_hypergeometric(totals, len(fewer), deals)
        chance = (np.minimum(dealt, totals - dealt).sum(1) >= pairs).mean()
        if chance > 0.1:
            break
    return bool(chance < (0.01 if pairs == len(fewer) else 0.001))
