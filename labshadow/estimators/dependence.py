"""Whether the raw bits behave as independent shots of one state, within each setting and between repeated ones.

An error bar sees only the shots of its own quantity, which may lack a fault that comes and goes. These tests look at
the same qubits in every basis. They use the parities of some sets of qubits, and hold for any measurement.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from labshadow._arrays import Array, Floats, Ints
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.effects import readout_blocks
from labshadow.data.ordering import are_sorted, row_hashes
from labshadow.estimators.propagation.scatter import GROWTH, excess
from labshadow.thresholds import AMPLE_HITS, DEPENDENCE_ALARM

#: At most this many parities of shots are looked at, and this many sets of several qubits.
_MOST_PARITIES, _MOST_SETS = 2**22, 16
#: Up to this many qubits, the parity of them all is looked at too.
_SMALL_REGISTER = 6
#: The most numbers that are fitted to the parities of rotated qubits.
_MOST_FITTED = 64
#: Shorter settings hold no stretches worth testing.
_LEAST_SHOTS = 2 * GROWTH


def dependence_caveats(
    data: Dataset, of: Iterable[Iterable[int]], *, is_mean: bool = False
) -> tuple[Caveat, ...]:
    """For a quantity on these sets of qubits.

    If it `is_mean`, its error bar already covers settings that disagree, as long as they are many.
    """
    if data.design == "random" and data.num_shots < 2 * data.num_settings:
        return ()
    sets = list(dict.fromkeys(tuple(map(int, each)) for each in of))
    several = [each for each in sets if len(each) > 1]
    own, everyone = sorted(set().union(*sets)), tuple(range(data.num_qubits))
    sets = [(qubit,) for qubit in own] + several[:: len(several) // _MOST_SETS + 1]
    if (found := _caveats(data, sets, is_mean)) or everyone in sets or len(everyone) > _SMALL_REGISTER:
        return found
    # In an entangled state, a fault that spared the quantity's own shots may show only in a wider parity.
    others = tuple(qubit for qubit in everyone if qubit not in own)
    found = _caveats(data, [everyone], is_mean, DEPENDENCE_ALARM / 10)  # so that it adds few false alarms
    return () if found and others and _caveats(data, [*zip(others, strict=True), others], False) else found


def _caveats(
    data: Dataset, sets: list[tuple[int, ...]], is_mean: bool, level: float = DEPENDENCE_ALARM
) -> tuple[Caveat, ...]:
    if data.num_shots * len(sets) > _MOST_PARITIES:
        data = data.select(data.spans(_MOST_PARITIES // len(sets))[0])
        data = data.pick_shots(slice(_MOST_PARITIES // len(sets))) if data.num_settings == 1 else data
    columns = {qubit: data.shot_bits[:, qubit] for qubit in set().union(*sets)}
    ones = np.zeros((len(sets), data.num_shots + 1), np.int32)
    for row, qubits in zip(ones, sets, strict=True):
        np.cumsum(np.bitwise_xor.reduce([columns[qubit] for qubit in qubits]), out=row[1:])
    if (worst := _significant(_within_settings(data, ones), level)) is not None:
        text = (
            f"Consecutive shots of {_named(sets[worst])} depend on each other, as when a qubit stays leaked or drifts, "
            "so the error bar may be too small. Take many settings with fewer shots in each, in a random order."
        )
        return (Caveat("dependent-shots", text, ""),)
    if (worst := _significant(_between_settings(data, sets, ones, is_mean), level)) is not None:
        # A mean's error bar holds the disagreement, but then rests on the few settings and not on their shots.
        effect = (
            "Too few hits for a reliable interval"
            if is_mean
            else "The estimate may not hold for the average state"
        )
        text = (
            f"{effect}: repeated settings disagree on {_named(sets[worst])} by more than their shots "
            "explain, so the state or its readout varies from circuit to circuit. Take more settings with fewer shots."
        )
        return (Caveat("settings-disagree", text, ""),)
    return ()


def _named(qubits: Sequence[int]) -> str:
    return f"qubit {qubits[0]}" if len(qubits) == 1 else f"the parity of qubits {list(qubits)}"


def _significant(chances: list[Floats], level: float = DEPENDENCE_ALARM) -> int | None:
    """The set with the smallest p-value in any test, if that is significant for all the tests together."""
    found = np.min(chances, axis=0) * np.size(chances) if chances else np.ones(1)
    return int(found.argmin()) if found.min() < level else None


def _chances(ones: Array, shots: Array, groups: Ints, tested: Array | bool = True) -> Floats:
    """Each set's p-value for the hypothesis that the parts of a group have one rate of odd parities.

    Part p has `shots[p]` shots and belongs to `groups[p]`. `ones[set, p]` of them have odd parity.
    """
    totals = np.bincount(groups, shots)[groups]
    rates = np.array([np.bincount(groups, row) for row in ones])[:, groups] / totals
    # The parts' own squares make the test cautious where a few rare ones happen to meet.
    squares = (ones * (1 - rates) ** 2 + (shots - ones) * rates**2) * (tested & (shots < totals))
    # In units of each group's own noise, a parity that is nearly certain is not drowned by the random ones.
    scale = (rates * (1 - rates)).clip(1e-12) ** -0.5
    squares *= scale**2
    with np.errstate(all="ignore"):
        leverage = squares @ ((shots - 1) / np.maximum(totals - 1, 1)) / squares.sum(1)
        return excess((ones - shots * rates) * scale * tested, squares, leverage)[2]


def _within_settings(data: Dataset, ones: Array) -> list[Floats]:
    """Stretches of each length, against the mean of their setting. Neighbours with one shot each count as one."""
    starts = data.offsets[:-1]
    if data.num_shots == data.num_settings:
        starts = starts[np.append(True, np.diff(row_hashes(*data.settings.content())) != 0)]
    elif data.settings.single_setting:
        starts = np.cumsum([0, *data.job_shots[:-1]])
    sizes = np.diff(starts, append=data.num_shots)

    def tests(ordered: Array) -> list[Floats]:
        found, length = [], GROWTH
        while length <= sizes.max() // 2:
            counts = -(-sizes // length)
            groups = np.repeat(np.arange(len(sizes)), counts)
            edges = np.append(
                starts[groups] + (np.arange(len(groups)) - (counts.cumsum() - counts)[groups]) * length,
                data.num_shots,
            )
            found.append(_chances(np.diff(ones[:, edges]), np.diff(edges), groups, ordered[groups]))
            length *= GROWTH
        return found

    found = tests(sizes >= _LEAST_SHOTS)
    # Counts, and many devices, give a setting's shots sorted, which is no order in time.
    return found if _significant(found) is None else tests(~are_sorted(data.shot_bits, starts))


def _between_settings(data: Dataset, sets: list[tuple[int, ...]], ones: Array, is_mean: bool) -> list[Floats]:
    """Each setting against those that read the set's qubits alike: in one basis, twirl and calibration."""
    paulis, shots = data.settings.nominal.paulis, data.shots_per_setting
    # Under crosstalk, a setting depends on every qubit's twirl.
    if shots.max() < 2 or data.settings.local is None or (data.calibration and data.calibration.crosstalk):
        return []
    # The error bar of a mean always holds the scatter between gate twirls, and between settings that never repeat.
    if is_mean and (paulis is None or data.provenance.twirled):
        return []
    if paulis is None:
        counts = np.diff(ones[:, data.offsets])
        return [np.array([_one_state_fits(data, *pair) for pair in zip(sets, counts, strict=True)])]
    choices = paulis.bases + 3 * data.settings.flips_or_zeros()
    epochs, chances = np.zeros(len(shots)) if data.epochs is None else data.epochs, []
    for qubits, own in zip(sets, np.diff(ones[:, data.offsets]), strict=True):
        read = (
            [qubit for block in readout_blocks(data, qubits) for qubit in block]
            if data.calibrations
            else list(qubits)
        )
        groups = np.unique(row_hashes(choices[:, read], epochs), return_inverse=True)[1]
        chance = _chances(own[None], shots, groups)[0]
        is_held = is_mean and chance < DEPENDENCE_ALARM and _carrying(own, shots, groups) >= AMPLE_HITS
        chances.append(1.0 if is_held else chance)
    return [np.array(chances)]


def _one_state_fits(data: Dataset, qubits: tuple[int, ...], ones: Array) -> float:
    """For rotations that never repeat: the p-value of a fit that is linear in each qubit's axis, as one state is."""
    local, shots = data.settings.require_local(), data.shots_per_setting
    epochs = max(len(data.calibrations), 1)
    is_plain = local.width == local.num_qubits and max(map(len, readout_blocks(data, qubits))) == 1
    if not is_plain or 4 ** len(qubits) * epochs > min(len(shots) / 3, _MOST_FITTED):
        return 1.0
    features = np.sqrt(shots)[:, None] * (1 if data.epochs is None else np.eye(epochs)[data.epochs])
    for qubit in qubits:
        axes = 2 * local.effects(qubit)[local.choices(qubit), 0]
        axes[:, 0] *= 1 - 2.0 * local.flips_or_zeros()[:, qubit]  # readout errors that favour one bit
        features = (features[:, :, None] * axes[:, None]).reshape(len(shots), -1)
    means = 1 - 2 * ones / shots
    fitted = features @ np.linalg.lstsq(features, means * np.sqrt(shots))[0] / np.sqrt(shots)
    residuals, squares = (means - fitted) * np.sqrt(shots), 1 - 2 * means * fitted + fitted**2
    with np.errstate(all="ignore"):
        return float(excess(residuals[None], squares[None], features.shape[1] / len(shots))[2][0])


def _carrying(ones: Array, shots: Array, groups: Ints) -> float:
    """How many settings effectively carry the scatter, in the basis where it is the most above its shots' noise."""
    totals = np.bincount(groups, shots)
    rates = np.bincount(groups, ones) / totals
    squares, fourths = (np.bincount(groups, (ones - shots * rates[groups]) ** power) for power in (2, 4))
    worst = np.argmax(squares / (totals * rates * (1 - rates)).clip(1e-12))
    return float(squares[worst] ** 2 / fourths[worst])
