"""What the shots and their calibration show of the detector, in words and rows, for the page and the command line."""

from collections.abc import Sequence

import numpy as np

from labshadow._arrays import Array, Floats
from labshadow._text import with_error
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.correlations import correlation_caveat
from labshadow.calibration.matching import common_faults
from labshadow.calibration.pulses import QubitEffects, pulse_caveat
from labshadow.calibration.readout import STEP
from labshadow.calibration.signals import stray_caveats
from labshadow.data.dataset import Dataset

_MOST_NAMED = 6


def calibration_notes(data: Dataset) -> list[str]:
    """Dead qubits, and the faults that were found and are not corrected."""
    dead = sorted({qubit for each in data.calibrations for qubit in each.dead_qubits})
    pairs = common_faults([() if each.crosstalk else each.correlated_pairs for each in data.calibrations])
    faulty = common_faults([each.faulty_pulses for each in data.calibrations])
    notes = [f"The readout of qubits {dead} is dead."] * bool(dead)
    return notes + [
        str(say(found)) for say, found in ((correlation_caveat, pairs), (pulse_caveat, faulty)) if found
    ]


def strays(data: Dataset) -> Array | None:
    """Which signals belong to neither cloud of their own job's detector; None without signals or a detector."""
    if data.signals is None or not data.calibrations or not all(each.clouds for each in data.calibrations):
        return None
    found = []
    for part in data.parts():
        signals, clouds = part.extras["signals"], part.calibrations[0].clouds
        found.append(np.transpose([own.are_strays(signals[:, q]) for q, own in enumerate(clouds)]))
    return np.asarray(np.concatenate(found) & ~data.lost)


def _worst(shares: Floats) -> str:
    qubits = [qubit for qubit in np.argsort(-shares, kind="stable")[:_MOST_NAMED] if shares[qubit]]
    named = ", ".join(f"{shares[qubit]:.2%} on qubit {qubit}" for qubit in qubits)
    return f" The largest shares are {named}." * (len(shares) > 1 and bool(qubits))


def shot_facts(points: Sequence[Dataset]) -> list[str]:
    """Sentences on loss, stray signals and post-selection, over all points together."""
    facts = []
    shots = sum(data.num_shots for data in points)
    lost = np.zeros(points[0].settings.width, np.int64)
    if any(data.lost.any() for data in points):
        lost = np.sum([data.lost.sum(0) for data in points], axis=0)
        is_local = points[0].settings.local is not None
        used = "the shots in which its own qubits are there" if is_local else "only those"
        whole = shots - sum(int(data.lost.any(1).sum()) for data in points)
        facts.append(
            f"{lost.mean() / shots:.2%} of the qubits are lost, and {whole:,} of {shots:,} shots are complete."
            f"{_worst(lost / shots)} Each estimate uses {used}."
        )
    if counts := [each.sum(0) for each in map(strays, points) if each is not None]:
        total, read = np.sum(counts, axis=0), (shots - lost).clip(1)
        many = any(stray_caveats(dict(enumerate(total / read)), shots, ""))
        third = " That may be a third cloud, as from leakage." * many
        facts.append(
            f"{total.sum():,} of {read.sum():,} signals ({total.sum() / read.sum():.2%}) belong to neither cloud."
            f"{_worst(total / read)}{third}"
        )
    elif points[0].signals is not None:
        facts.append("The data hold signals but no detector, so only their bits are used.")
    if selected := [data for data in points if data.provenance.kept]:
        kept = sorted((each.value, each.stderr) for each in (data.kept for data in selected))
        span = " to ".join(dict.fromkeys(with_error(*each) for each in (kept[0], kept[-1])))
        pairs = dict.fromkeys(pair for data in selected for pair in (data.provenance.condition or {}).items())
        wanted = ", ".join(f"qubit {qubit} read {bit}" for qubit, bit in pairs)
        where = f", at {len(selected)} of the {len(points)} points" * (len(points) > 1)
        facts.append(f"Post-selection{f' ({wanted})' * bool(wanted)} kept a fraction of {span}{where}.")
    return facts


def _tilts(effects: QubitEffects) -> list[str]:
    """The angle of each measured axis from its own, in degrees, with how far noise typically turns it."""
    axes = np.array([each.readings[:, 1:] for each in (effects, *effects.variations(STEP))])
    axes /= np.linalg.norm(axes, axis=2, keepdims=True).clip(1e-12)
    errors = np.degrees(np.linalg.norm(axes[1:] - axes[0], axis=(0, 2)) / STEP)
    angles = np.degrees(np.arccos(axes[0].diagonal().clip(-1, 1)))
    return [with_error(*each) if each[1] else f"{each[0]:.2f}" for each in zip(angles, errors, strict=True)]


def calibration_table(calibration: ReadoutCalibration) -> tuple[list[str], list[tuple[object, ...]]]:
    """The header, and a row for each qubit with whatever was measured of it."""
    qubits, errors = range(calibration.num_qubits), calibration.rate_stderr
    columns: dict[str, Sequence[object]] = {
        "qubit": qubits,
        "physical": calibration.origin.physical_qubits or [""] * len(qubits),
        "p(1|0)": list(map(with_error, calibration.p1_given_0, errors[:, 0])),
        "p(0|1)": list(map(with_error, calibration.p0_given_1, errors[:, 1])),
    }
    if rates := calibration.preparation:
        columns["preparation error"] = list(
            map(with_error, rates, calibration.preparation_stderr or [0] * len(rates))
        )
    for letter, tilts in zip("XYZ", zip(*map(_tilts, calibration.effects), strict=True), strict=False):
        columns[f"tilt of {letter} (°)"] = tilts
    if calibration.clouds:
        columns["in neither cloud"] = [f"{each.strays:.2%}" for each in calibration.clouds]
    faults = {"dead": calibration.dead_qubits, "faulty pulses": calibration.faulty_pulses}
    columns[""] = [", ".join(name for name, found in faults.items() if qubit in found) for qubit in qubits]
    return list(columns), list(zip(*columns.values(), strict=True))


def calibration_facts(calibration: ReadoutCalibration) -> list[str]:
    """What that table leaves unsaid."""
    facts, pairs = [], ", ".join(map(str, calibration.correlated_pairs[:_MOST_NAMED]))
    if (more := len(calibration.correlated_pairs) - _MOST_NAMED) > 0:
        pairs += f" and {more} more pairs"
    if calibration.clouds:
        kinds = {"real": "real signals", "complex": "IQ points", "counts": "counts"}
        kind = kinds[calibration.clouds[0].kind]
        share = np.mean([each.strays for each in calibration.clouds])
        facts.append(
            f"This is a detector of {kind}, and the rates are those of its threshold. {share:.2%} of its calibration's "
            "signals belong to neither cloud."
        )
    if calibration.preparation:
        facts.append("Preparation errors are not in the readout rates, so they stay in the state.")
    if calibration.effects:
        measured = calibration.effects[0].shots is not None
        facts.append(
            f"Estimates use the {'measured' if measured else 'given'} effects, so they allow for each axis's tilt."
            + " Noise alone gives a tilt of about its error." * measured
            + " The effects are averaged over the readout twirl." * calibration.effects[0].twirled
        )
    if calibration.crosstalk:
        found = f"It shows between qubits {pairs}." if pairs else "No pair of qubits stands out."
        facts.append(f"Crosstalk was measured, and is removed. {found}")
    return facts
