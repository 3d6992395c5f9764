"""Keeping some of the shots: by a mask, by qubits' outcomes or by heralds. And whether that depends on the basis."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Array, as_array, as_count, as_qubits
from labshadow.caveats import Caveat, issue
from labshadow.data.shots import Data, Shots
from labshadow.errors import InputError
from labshadow.thresholds import FEW_HITS, SELECTION_ALARM


def postselected(data: Data, keep: Any, heralds: Mapping[str, Any]) -> Data:
    """See `Dataset.postselect`."""
    if keep is None and not heralds:
        raise InputError("postselect needs a mask, outcomes such as {2: 1}, or a register such as herald=1.")
    outcomes = _as_outcomes(keep, data.num_qubits) if isinstance(keep, Mapping) else {}
    if data.unconditioned is not None and (outcomes or keep is None):  # conditions on qubits come last
        earlier = data.provenance.condition or {}
        if any(outcomes.get(qubit, bit) != bit for qubit, bit in earlier.items()):
            raise InputError(f"No shot is kept: these data already hold only the outcomes {earlier}.")
        return postselected(unconditioned(data), earlier | outcomes, heralds)
    masks = [_herald_mask(data, name, value) for name, value in heralds.items()]
    masks += [] if keep is None or outcomes else [_as_mask(keep, data)]
    if masks:
        mask = np.all(masks, axis=0)
        data = _with_sound_design(_kept(data, mask, np.ones_like(mask)), data, mask, ())
    if not outcomes:
        return data
    qubits, local = list(outcomes), data.settings.local
    if local is None or not (local.paulis is not None or local.takes_axes_as_given):
        raise data.settings.refusal("A condition on a qubit's outcome", "that qubit read along Z")
    along_z = np.all(
        [local.effects(qubit)[local.choices(qubit), 0, 3] > 0.5 - 1e-9 for qubit in qubits], axis=0
    )
    if not along_z.any():
        raise InputError(f"No shot is kept: no setting read qubits {qubits} along Z.")
    asked = np.repeat(along_z, data.shots_per_setting) & ~data.lost_any(qubits)
    mask = asked & (data.shot_bits[:, qubits] == list(outcomes.values())).all(1)
    kept = _with_sound_design(_kept(data, mask, asked), data, mask, qubits)
    source = kept.provenance.model_copy(update={"condition": (data.provenance.condition or {}) | outcomes})
    return replace(kept, provenance=source, unconditioned=None if data.provenance.condition else data)


def unconditioned(data: Data) -> Data:
    """The shots that outcomes were selected from, with any calibration that has since replaced theirs."""
    whole: Data = data.unconditioned  # type: ignore[assignment]
    return whole if whole.calibrations is data.calibrations else whole.with_calibration(data.calibration)


def _as_outcomes(given: Mapping[Any, Any], num_qubits: int) -> dict[int, int]:
    if any(not np.isscalar(bit) or bit not in (0, 1) for bit in given.values()):
        raise InputError(f"Each qubit's outcome must be the bit 0 or 1, not as in {dict(given)}.")
    return dict(zip(as_qubits(list(given), num_qubits), map(int, given.values()), strict=True))


def _as_mask(keep: Any, data: Shots) -> Array:
    keep = keep.filled(False) if np.ma.isMaskedArray(keep) and keep.dtype == bool else keep  # as of lost bits
    mask, shots = as_array(keep, "The mask"), data.shots_per_setting
    shapes = [(data.num_shots,)] + [(len(shots), int(shots[0]))] * (not np.ptp(shots))
    if mask.dtype != bool or mask.shape not in shapes:
        raise InputError(
            f"The mask must hold True or False for each of the {data.num_shots:,} shots, in the order of shot_bits, "
            f"but it is {mask.dtype} of shape {mask.shape}. To choose whole settings, use select."
        )
    return mask.ravel()


def _herald_mask(data: Shots, name: str, value: Any) -> Array:
    registers = data.provenance.registers or {}
    if "heralds" not in data.extras:
        raise InputError(
            f"These data hold no register {name!r}. The circuit must measure into it before its end, on a backend "
            'that returns such bits. A register named "herald" always counts as measured before the end.'
        )
    if name not in registers and (name != "herald" or len(registers) != 1):
        raise InputError(f"These data hold no register {name!r}, only {', '.join(map(repr, registers))}.")
    bits = registers.get(name) or next(iter(registers.values()))
    number = as_count(int(value) if isinstance(value, bool) else value, name, least=0)
    if number >> len(bits):
        raise InputError(f"The register {name!r} has {len(bits)} bits, so it cannot hold {number}.")
    return np.asarray((data.extras["heralds"][:, bits] == [number >> j & 1 for j in range(len(bits))]).all(1))


def _kept(data: Data, mask: Array, asked: Array) -> Data:
    """The shots of the mask, with their share among those that were `asked`."""
    if not mask.any():
        raise InputError("No shot is kept by this post-selection. The data are unchanged.")
    share, count = float(mask.sum() / asked.sum()), int(asked.sum())
    variance = (mask.sum() + 1) * (count - mask.sum() + 1) / (count + 2) ** 2 / count
    if data.has_drawn_settings:  # shots that share a setting may be kept together
        residuals = np.add.reduceat(mask - share * asked, data.offsets[:-1])
        variance = max(variance, residuals @ residuals / count**2)
    before, error = data.provenance.kept or (1.0, 0.0)
    fraction = before * share, float(np.hypot(before * variance**0.5, error * share))
    kept = data.keep_shots(mask)
    return replace(kept, provenance=kept.provenance.model_copy(update={"kept": fraction}))


def _with_sound_design(kept: Data, data: Shots, mask: Array, read_along_z: Iterable[int]) -> Data:
    """Snapshots assume that the kept shots' bases have the schedule's probabilities, which a selection can change."""
    if not data.has_drawn_settings or data.settings.local is None or data.settings.takes_axes_as_given:
        return kept
    uneven = sorted(uneven_qubits(data, mask, range(data.num_qubits)) | set(read_along_z))
    if not uneven:
        return kept
    if (paulis := kept.settings.paulis) is None:
        text = (
            f"The kept fraction depends on the axes of qubits {uneven[:12]}, so estimates on those are biased. Take "
            'the axes as given, with Dataset.from_unitaries(..., design="fixed").'
        )
        issue(Caveat("uneven-loss", text))
        return replace(kept, provenance=kept.provenance.noting(text))
    if paulis.ghz or np.ptp(paulis.bases[:, uneven], axis=0).any():
        return replace(kept, design="fixed")
    probabilities = paulis.probabilities.copy()
    probabilities[uneven] = np.eye(3)[paulis.bases[0, uneven]]
    return replace(kept, settings=replace(paulis, probabilities=probabilities))


def uneven_qubits(data: Shots, marked: Array, qubits: Sequence[int]) -> set[int]:
    """The qubits on whose axes the share of marked shots depends: alone, or for Pauli bases also in pairs."""
    shots, share = data.shots_per_setting, marked.mean()
    if min(share, 1 - share) * data.num_shots < FEW_HITS:
        return set()
    excess = np.add.reduceat(marked, data.offsets[:-1], dtype=np.int64) - share * shots
    uneven = {qubit for qubit in qubits if _depends_on_axis(data, excess, share, qubit)}
    if (paulis := data.settings.paulis) is None or not data.has_drawn_settings or uneven or len(qubits) < 2:
        return uneven
    # Each pair's score test for an interaction. All pairs together are one product of matrices.
    sums, squares = np.zeros((2, 3 * len(qubits), 3 * len(qubits)))
    for rows in data.spans(2**14):
        drawn = (
            np.eye(3, dtype=np.float32)[paulis.bases[rows][:, qubits]] - paulis.probabilities[list(qubits)]
        )
        drawn = drawn.reshape(len(drawn), -1)
        sums += drawn.T * excess[rows] @ drawn
        squares += np.square(drawn.T * excess[rows]) @ np.square(drawn)
    chances = chdtrc(1, sums**2 / squares.clip(1e-9)) * sums.size * data.num_qubits
    pairs = np.argwhere(chances < SELECTION_ALARM) // 3
    return {qubits[each] for pair in pairs if pair[0] != pair[1] for each in pair}


def _depends_on_axis(data: Shots, excess: Array, share: float, qubit: int) -> bool:
    """By a regression of each setting's excess of marked shots on a qubit's axis, with any twirl."""
    local, shots = data.settings.require_local(), data.shots_per_setting
    kinds = 2 * local.choices(qubit).astype(np.int64) + local.flips_or_zeros()[:, qubit]
    axes = (2 * local.effects(qubit)[:, :1] * [[1, 1, 1, 1], [1, -1, -1, -1]]).reshape(-1, 4)
    features = (axes[:, :, None] * axes[:, None]).reshape(-1, 16)
    roots = np.bincount(kinds, shots, len(axes)) ** 0.5
    sums = np.bincount(kinds, excess, len(axes)) / roots.clip(1)
    slopes, _, rank, _ = np.linalg.lstsq(features * roots[:, None], sums, 1e-9)
    explained = np.square(features @ slopes * roots).sum()
    # Settings may differ for other reasons, such as other qubits' bases.
    noise = max(share * (1 - share), ((excess**2 / shots).sum() - explained) / max(len(shots) - rank, 1))
    return bool(rank > 1 and chdtrc(rank - 1, explained / noise) * data.num_qubits < SELECTION_ALARM)
