"""An order of the settings and shots that does not depend on the order in which they were stored.

Files and hardware jobs come sorted or grouped, and batches or folds cut from them would not be random samples.
So units are sorted by their content, and then shuffled with a seed that is a hash of that content. The result
is reproducible, and the shuffles of two different datasets are unrelated, which a fixed seed would not give.
"""

import numpy as np
from scipy.special import pdtrc

from labshadow._arrays import Array, Bits, Ints, Words, ranges
from labshadow._memo import recall
from labshadow.data.shots import Data, Shots
from labshadow.thresholds import FALSE_ALARM

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
#: `in_measured_order` looks at this many stretches, of so many settings each.
_GLANCES, _GLANCE = 16, 128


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
        words = np.zeros((len(array), -(-content.shape[1] // 8)), np.uint64)
        words.view(np.uint8)[:, : content.shape[1]] = content
        salts = _GOLDEN * np.arange(1, words.shape[1] + 1, dtype=np.uint64)
        hashes = scrambled(hashes + scrambled(words + salts).sum(1, dtype=np.uint64))
    return hashes


def shot_hashes(data: Shots) -> Words:
    """A hash of each shot's bits."""
    return row_hashes(np.packbits(data.shot_bits, axis=1))


def setting_order(data: Shots) -> Ints:
    """The numbers of the settings, sorted by a hash that outcomes enter only where settings are equal."""
    return np.lexsort([unit_hashes(data), row_hashes(*data.settings.content())])


def unit_hashes(data: Shots) -> Words:
    """A hash of each setting with its shots, in whatever order those are."""
    shots = np.add.reduceat(shot_hashes(data), data.offsets[:-1])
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
    owners, hashes = np.repeat(np.arange(data.num_settings), data.shots_per_setting), shot_hashes(data)
    shots = np.random.default_rng(int(hashes.sum(dtype=np.uint64))).permutation(np.lexsort([hashes, owners]))
    shots = shots[np.argsort(owners[shots], kind="stable")]
    return data.reordered(shots)


def are_grouped(keys: Words) -> bool:
    """Whether equal keys stand side by side more often than in a random order."""
    counts, repeats = np.unique(keys, return_counts=True)[1], np.count_nonzero(keys[1:] == keys[:-1])
    return bool(pdtrc(repeats - 1, counts @ (counts - 1.0) / len(keys)) < FALSE_ALARM) if repeats else False


def in_measured_order(data: Shots) -> bool:
    """Whether the settings show no sign of having been sorted, by their bases or by their outcomes."""
    if data.num_settings > _GLANCES * _GLANCE:
        starts = np.arange(_GLANCES) * (data.num_settings // _GLANCES)
        data = data.select(ranges(starts, np.full(_GLANCES, _GLANCE)))
    bits = data.shot_bits[data.offsets[:-1]] if data.num_settings > 1 else data.shot_bits
    if are_sorted(bits, np.zeros(1, int))[0]:
        return False
    if data.design == "fixed" and data.num_shots > data.num_settings:
        return True  # its bases are listed in any order, and enter no fluctuation
    keys = [row_hashes(*data.settings.content())]
    if local := data.settings.local:
        for qubit in (0, data.num_qubits - 1):
            axes = np.round(2 * local.effects(qubit)[local.choices(qubit), 0])
            keys.append(row_hashes(axes.astype(np.int8)))
    return not any(map(are_grouped, keys))


def are_sorted(bits: Bits, starts: Ints) -> Array:
    """For the groups of shots that begin at `starts`: whether they are sorted, or equal ones gathered as in counts."""
    groups = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(bits)))
    differing = bits[1:] != bits[:-1]
    heads = np.flatnonzero(differing.any(1) & (groups[1:] == groups[:-1]))
    changes, every = np.bincount(groups[heads], minlength=len(starts)), np.concatenate([starts, heads + 1])
    firsts = np.unique(row_hashes(groups[every], np.packbits(bits[every], axis=1)), return_index=True)[1]
    found = (np.bincount(groups[every][firsts]) == changes + 1) & (changes + 1 < np.bincount(groups))
    for way in (1, -1):  # the most significant bit that changes does so in one direction
        rising = bits[heads + 1, ::way][np.arange(len(heads)), differing[heads, ::way].argmax(1)]
        ups = np.bincount(groups[heads], rising, len(starts))
        found |= (ups == 0) | (ups == changes)
    return np.asarray(found)
