"""Matching a calibration to the data by physical qubit, and pooling those of several jobs."""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import chain
from typing import Any

import numpy as np

from labshadow._arrays import Floats
from labshadow._seeds import seed_of
from labshadow.calibration.correlations import Crosstalk
from labshadow.calibration.damping import CliffordDamping
from labshadow.calibration.pulses import pooled_effects
from labshadow.calibration.readout import OF_EACH_BIT, ReadoutCalibration, bit_codes
from labshadow.errors import InputError


def matched(
    calibration: ReadoutCalibration,
    width: int,
    physical_qubits: Sequence[int] | None,
    device: str | None = None,
    time: datetime | None = None,
) -> tuple[ReadoutCalibration, list[str]]:
    """The calibration of shots of `width` bits that were read on these qubits, and any reasons to doubt it.

    Where either side does not name its qubits, or they share none, bit j keeps the calibration's qubit j.
    """
    own, read, doubts = calibration.origin.physical_qubits or (), tuple(physical_qubits or ()), list[str]()
    if set(own) & set(read) and own != read:
        if missing := [qubit for qubit in read if qubit not in own]:
            raise InputError(
                f"The data are read on physical qubits {list(read)}, but the calibration of {list(own)} has "
                f"no rates for {missing}. Calibrate every qubit that is read."
            )
        calibration, doubts = _restricted(calibration, [own.index(qubit) for qubit in read])
        if len(own) == len(read):
            doubts.append(
                f"The calibration is of physical qubits {list(own)}, so its rates are reordered to those that "
                f"the data were read on, {list(read)}."
            )
    if calibration.num_qubits != width:
        fix = (
            "Say which of its qubits were read, with physical_qubits=[...] or --physical-qubits."
            if own and not read and len(own) > width
            else "Calibrate every qubit that is read, ancillas last."
        )
        raise InputError(
            f"The calibration covers {calibration.num_qubits} qubits, but each shot reads {width}. {fix}"
        )
    return calibration, doubts + calibration.mismatches(device, read, time)


def require_named(calibration: ReadoutCalibration, read: Sequence[Sequence[int] | None]) -> None:
    """Refuse rates without physical qubits for points that are read on different ones."""
    distinct = list(dict.fromkeys(tuple(each) for each in read if each))
    if len(distinct) > 1 and not calibration.origin.physical_qubits:
        raise InputError(
            f"Routing leaves the points on different physical qubits, such as {list(distinct[0])} and "
            f"{list(distinct[1])}, so rates in one order cannot suit all. Make the calibration with "
            "physical_qubits=[...]."
        )


def _disturbers(calibration: ReadoutCalibration, read: Container[int]) -> list[int]:
    """The bits that are not read, but whose readout is correlated with one that is."""
    pairs = (pair for pair in calibration.correlated_pairs if any(bit in read for bit in pair))
    return sorted({bit for pair in pairs for bit in pair if bit not in read})


def pooled(calibrations: Sequence[ReadoutCalibration], shares: Floats) -> ReadoutCalibration:
    """The mean of calibrations with measured effects or crosstalk, for jobs that have these shares of the data."""
    jobs = [each for each, share in zip(calibrations, shares, strict=True) if share]
    shares = shares[shares > 0]
    if len(jobs) == 1:
        return jobs[0]

    def named(parts: Iterable[Any]) -> int:
        return seed_of(np.array([each.identity for each in parts], np.uint64).tobytes())

    crosstalks = [job.crosstalk for job in jobs if job.crosstalk]
    effects = zip(*(job.effects for job in jobs), strict=True)
    rates, errors = (
        np.array([getattr(job, name) or [0] * job.num_qubits for job in jobs])
        for name in ("preparation", "preparation_stderr")
    )
    return replace(
        jobs[-1],
        effects=tuple(pooled_effects(own, shares, named(own)) for own in effects),
        crosstalk=Crosstalk.pooled(crosstalks, shares, named(crosstalks)) if crosstalks else None,
        preparation=tuple((shares @ rates).tolist()) * bool(rates.any() or errors.any()),
        preparation_stderr=tuple(np.sqrt(shares**2 @ errors**2).tolist()) * bool(errors.any()),
        correlated_pairs=common_faults([job.correlated_pairs for job in jobs]),
        faulty_pulses=common_faults([job.faulty_pulses for job in jobs]),
    )


def common_faults(jobs: Sequence[Iterable[Any]]) -> tuple[Any, ...]:
    """The faults that over a tenth of the jobs found. Rarer ones may be false alarms, and bias little anyway."""
    return tuple(sorted(fault for fault, count in Counter(chain(*jobs)).items() if count > len(jobs) / 10))


def _restricted(calibration: ReadoutCalibration, bits: list[int]) -> tuple[ReadoutCalibration, list[str]]:
    """The calibration whose bit j is this one's `bits[j]`."""
    physical, doubts = calibration.origin.physical_qubits or (), []
    place = {bit: index for index, bit in enumerate(bits)}
    tables: dict[tuple[int, ...], Floats] = {}
    identities: dict[tuple[int, ...], int] = {}
    known = calibration.counts or calibration.matrices
    for index, (group, table) in enumerate(zip(calibration.groups, known, strict=True)):
        kept = sorted(place.keys() & set(group), key=place.__getitem__)
        if not kept:
            continue
        if len(kept) < len(group):
            doubts.append(
                f"The readout of physical qubits {[physical[bit] for bit in group]} was calibrated jointly, but "
                f"only {[physical[bit] for bit in kept]} are read. Their rates are averaged over the others' states."
            )
        states = np.arange(len(table))[:, None] >> np.arange(len(group)) & 1
        pooling = np.eye(2 ** len(kept))[bit_codes(states, [group.index(bit) for bit in kept])]
        tables[own := tuple(place[bit] for bit in kept)] = pooling.T @ table @ pooling
        if calibration.counts:  # in another order, or in part, a group has other parameters
            renamed = seed_of(repr((calibration.identities[index], kept)).encode())
            identities[own] = calibration.identities[index] if tuple(kept) == group else renamed
    groups, damping = tuple(sorted(tables)), calibration.damping
    if damping is not None and (len(bits) < calibration.num_qubits or damping.features is not None):
        damping = None
        doubts.append(
            "The calibration's Clifford damping is of another line of qubits, so only readout is corrected."
        )
    if damping is not None:
        order = [0, 1, *(bit + 2 for bit in bits)]
        damping = CliffordDamping(damping.coefficients[order], damping.covariance[np.ix_(order, order)])
    # A qubit whose partner is not read is still disturbed by it, and is paired with itself.
    partners = ([place[bit] for bit in pair if bit in place] for pair in calibration.correlated_pairs)
    crosstalk = calibration.crosstalk
    of_each_bit: dict[str, Any] = {
        name: tuple(held[bit] for bit in bits) for name in OF_EACH_BIT if (held := getattr(calibration, name))
    }
    if crosstalk and len(bits) < calibration.num_qubits and (unread := _disturbers(calibration, place)):
        doubts.append(
            f"Physical qubits {[physical[bit] for bit in unread]} disturb the readout of the others, but are not read, "
            "and so not twirled. Their crosstalk is removed only on average over their states."
        )
    restricted = replace(
        calibration,
        groups=groups,
        matrices=tuple(tables[group] / tables[group].sum(0) for group in groups),
        counts=calibration.counts and tuple(tables[group] for group in groups),
        origin=calibration.origin.model_copy(update={"physical_qubits": tuple(physical[b] for b in bits)}),
        correlated_pairs=tuple(sorted({(min(pair), max(pair)) for pair in partners if pair})),
        damping=damping,
        identities=tuple(identities[group] for group in sorted(identities)),
        faulty_pulses=tuple(sorted(place[bit] for bit in calibration.faulty_pulses if bit in place)),
        crosstalk=crosstalk and replace(crosstalk, planes=crosstalk.planes[:, bits]),
        **of_each_bit,
    )
    return restricted._seeing(restricted.counts) if restricted.counts else restricted, doubts
