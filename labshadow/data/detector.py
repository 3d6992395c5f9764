"""What estimators ask of the detector: the shots that count, and what was really measured in them.

Measured effects and crosstalk turn each Pauli into a known sum of Paulis as read. With T the product of the qubits'
transfer matrices and λ the factors of crosstalk, the readings have the Pauli vector λ T r. In a random design the
effects alone also give each shot a snapshot, as any POVM does. Otherwise the map is undone on the shots' means.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats
from labshadow._memo import recall
from labshadow.algebra.observables import Observables, from_terms
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.correlations import correlation_caveat
from labshadow.calibration.matching import common_faults, pooled
from labshadow.calibration.pulses import pulse_caveat, skew_caveat
from labshadow.calibration.signals import stray_caveats
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.data.effects import block_bits, readout_blocks
from labshadow.data.opening import one_state
from labshadow.data.selecting import uneven_qubits
from labshadow.errors import UnanswerableError
from labshadow.thresholds import FEW_HITS

#: Caveats look at up to so many signals of a qubit, and at the twirls of so many sets of qubits.
_MOST_SIGNALS, _MOST_SETS = 2**16, 16


def detected(data: Any, *, with_loss: bool = False) -> Dataset:
    """One state's data as estimators take them: without the shots that lost a qubit.

    An estimator that drops those itself, for each quantity, keeps them with `with_loss`.
    """
    found: Dataset = one_state(data)
    if found.is_mitigated:
        raise UnanswerableError(
            "Mitigated data give expectation values, fidelities, density matrices, purities, Rényi-2 entropies, "
            "variances and sums of squares. For anything else, use the data before mitigated()."
        )
    found = found if found.unconditioned is None else replace(found, unconditioned=None)
    if found.epochs is not None and found.mixes_paulis:
        shares = np.bincount(found.epochs, found.shots_per_setting, len(found.calibrations)) / found.num_shots
        source = found.provenance.model_copy(update={"twirled": True})
        found = replace(found, provenance=source) if found.settings.flips is not None else found
        found = replace(found, epochs=np.zeros(found.num_settings, np.int64)).recalibrated(
            [pooled(found.calibrations, shares)], view=True
        )
    # Cliffords spread a Pauli over all qubits.
    return found if with_loss and found.settings.local is not None else intact(found, None)


def intact(data: Dataset, qubits: Iterable[int] | None) -> Dataset:
    """The shots that hold all the qubits which a quantity on these needs."""
    if "lost" not in data.extras:
        return data
    blocks = readout_blocks(data, qubits)
    needed = [bit for block in blocks for bit in block_bits(data, block)]
    return recall("intact", [data, tuple(needed)], partial(data.without_loss_on, needed))


def intact_shares(data: Dataset, terms: Bits) -> Floats:
    """For each term, the share of the shots that `intact` would keep."""
    planes = np.zeros((data.num_qubits, -(-data.num_shots // 8)), np.uint8)
    for block in readout_blocks(data):
        planes[list(block)] = np.packbits(data.lost_any(block_bits(data, block)))
    supports, owners = np.unique(terms > 0, axis=0, return_inverse=True)
    lost = [np.bitwise_count(np.bitwise_or.reduce(planes[support])).sum() for support in supports]
    return np.asarray(1 - np.array(lost)[owners] / data.num_shots)


def corrects_means(data: Dataset) -> bool:
    """Whether the calibration is undone on means of the shots `as_read`, since single shots have no snapshots."""
    last = data.calibration
    return last is not None and last.mixes_paulis and (last.crosstalk is not None or data.design == "fixed")


def as_read(data: Dataset) -> Dataset:
    """The raw shots if the calibration is undone on their means (`corrects_means`), and else the same data."""
    return recall("as read", [data], data.raw) if corrects_means(data) else data


def _gains(calibration: ReadoutCalibration, supports: Array) -> Floats:
    """What undoes crosstalk on strings with these supports. Measured effects hold each qubit's own errors."""
    if calibration.crosstalk is None:
        return np.ones(len(supports))
    used = np.flatnonzero(supports.any(0))
    own = np.array([calibration.polarisation(qubit) for qubit in used.tolist()])
    if calibration.effects:
        own = calibration.crosstalk.factors(np.eye(supports.shape[1], dtype=bool)[used])
    products = np.exp(supports[:, used] @ np.log(own + 0j)).real
    return np.asarray(products / calibration.crosstalk.factors(supports))


def corrected(data: Dataset, qubits: Sequence[int], vectors: Floats, *, transposed: bool = False) -> Floats:
    """From (..., 4**k) Pauli vectors of some qubits `as_read` to those of the state. Gradients go `transposed`."""
    if data.calibration is None or not corrects_means(data):
        return vectors
    k, supports = len(qubits), np.zeros((2 ** len(qubits), data.num_qubits), bool)
    supports[:, list(qubits)] = np.arange(2**k)[:, None] >> np.arange(k) & 1
    gains = np.append(1, _gains(data.calibration, supports[1:])).reshape([2] * k)
    gains = gains[np.ix_(*[[0, 1, 1, 1]] * k)].ravel()
    found = vectors if transposed else vectors * gains
    for place, qubit in enumerate(qubits if data.calibration.effects else ()):
        inverse = np.linalg.inv(data.calibration.transfer(qubit))
        inverse = inverse.T if transposed else inverse
        found = (inverse @ found.reshape(-1, 4, 4**place)).reshape(vectors.shape)
    return found * gains if transposed else found


class TermMap:
    """Pauli strings as sums of the strings `read`, under a calibration that `corrects_means` and its variations."""

    def __init__(self, calibration: ReadoutCalibration, terms: Bits) -> None:
        n, self._qubits = terms.shape[1], np.flatnonzero(terms.any(0))
        self._count, self._known = len(terms), (calibration, self._inverses(calibration, self._qubits))
        # Effects that were measured can mix any letters. Those that were given may mix only some.
        mixing = self._known[1] != 0
        for qubit in self._qubits if calibration.effects else ():
            mixing[qubit] |= calibration.effects[qubit].shots is not None
        size = np.prod(mixing.sum(2)[np.arange(n), terms], axis=1, where=terms > 0, dtype=float).sum()
        fix = "Ask for lighter terms, or use a random design without crosstalk=True."
        limits.check(
            "The memory for these terms with measured effects", 50 * size * n, "MAX_ARRAY_BYTES", fix
        )
        self._owners, images = np.arange(len(terms)), terms.copy()
        for qubit in self._qubits if calibration.effects else ():
            own = images[:, qubit]
            rows, letters = np.nonzero(np.where(own[:, None], mixing[qubit, own], [1, 0, 0, 0]))
            self._owners, images = self._owners[rows], images[rows]
            images[:, qubit] = letters
        rows, qubits = np.nonzero(terms[self._owners])
        self._factors = 16 * qubits + 4 * terms[self._owners[rows], qubits] + images[rows, qubits]
        self._starts = np.searchsorted(rows, np.arange(len(images)))
        each = from_terms(
            images, np.ones(len(images)), np.arange(len(images)), [""] * len(images), single=False
        )
        self.read, self._columns = each.terms, np.zeros(len(images), np.int64)
        self._columns[np.flatnonzero(np.diff(each.coefficients.indptr))] = each.coefficients.indices + 1
        self._supports, self._support_of = np.unique(self.read > 0, axis=0, return_inverse=True)
        self._gains = _gains(calibration, self._supports)

    @staticmethod
    def _inverses(calibration: ReadoutCalibration, qubits: Array) -> Floats:
        inverses = np.tile(np.eye(4), (calibration.num_qubits, 1, 1))
        for qubit in qubits if calibration.effects else ():
            inverses[qubit] = np.linalg.inv(calibration.transfer(qubit))
        return inverses

    def matrix(self, calibration: ReadoutCalibration) -> Any:
        """(terms, 1 + strings read): the identity comes first."""
        (first, inverses), gains = self._known, self._gains
        if calibration.effects and calibration.preparation == first.preparation:
            # A variation of the calibration changes one qubit, so the other inverses are kept.
            moved = [
                qubit for qubit in self._qubits if calibration.effects[qubit] is not first.effects[qubit]
            ]
            inverses = inverses.copy()
            inverses[moved] = self._inverses(calibration, np.array(moved))[moved]
        else:
            inverses = self._inverses(calibration, self._qubits)
        if calibration.crosstalk is not first.crosstalk or calibration.preparation != first.preparation:
            gains = _gains(calibration, self._supports)
        values = np.multiply.reduceat(inverses.ravel()[self._factors], self._starts)
        values *= np.append(1, gains[self._support_of])[self._columns]
        layout = self._columns, np.searchsorted(self._owners, np.arange(self._count + 1))
        return csr_array((values, *layout), (self._count, 1 + len(self.read)))

    def applied(self, observables: Observables) -> Observables:
        """Observables with these terms, as sums of what was read."""
        whole = csr_array(observables.coefficients @ self.matrix(self._known[0]))
        constants = observables.constants + whole[:, [0]].toarray().ravel()
        return replace(observables, terms=self.read, coefficients=whole[:, 1:], constants=constants)


def detector_caveats(data: Dataset, qubits: Iterable[int], sets: Sequence[Sequence[int]]) -> Iterator[Caveat]:
    """The faults that were found and are not corrected, as far as they touch a quantity on some `sets` of `qubits`."""
    n, last = data.num_qubits, data.calibration
    # Cliffords spread a Pauli over the readout of all qubits.
    touched = set(qubits if data.settings.cliffords is None else range(n))
    found = common_faults([each.correlated_pairs for each in data.calibrations])
    pairs = [pair for pair in found if touched & {bit % n for bit in pair}]
    if pairs and not (last and last.crosstalk):
        yield correlation_caveat(pairs)
    paulis = data.settings.paulis
    found = common_faults([each.faulty_pulses for each in data.calibrations])
    faulty = [b for b in found if b % n in touched and (paulis is None or (paulis.bases[:, b] != 2).any())]
    if faulty:
        yield pulse_caveat(faulty)
    if last and (skewed := [q for q in sorted(touched) if last.effects and last.effects[q].is_skewed]):
        yield skew_caveat(skewed)
    if last and last.clouds and "signals" in data.extras:
        some = next(data.pick_shots(slice(0, None, data.num_shots // _MOST_SIGNALS + 1)).parts())
        clouds, signals = some.calibrations[0].clouds, some.extras["signals"]
        shares = {
            q: float((clouds[q].are_strays(signals[:, q]) & ~some.lost_any([q])).mean()) for q in touched
        }
        yield from stray_caveats(shares, len(signals), "the data's")
    yield from condition_caveats(data)
    if "lost" in data.extras and data.settings.local is not None:
        own = (q for q in touched if uneven_qubits(data, data.lost_any([q]), [q]))
        joint = (
            q for each in islice(sets, _MOST_SETS) for q in uneven_qubits(data, data.lost_any(each), each)
        )
        if uneven := sorted(map(int, {*own, *joint})):
            text = (
                f"How often qubits are lost depends on the bases of qubits {uneven[:12]}, so the shots that are left "
                'are no fair sample. Only the method "matched" is unbiased, unless loss also depends on the outcome.'
            )
            yield Caveat("uneven-loss", text, "")
    has_fixed_twirls = data.design == "fixed" and data.settings.flips is not None
    if data.mixes_paulis and has_fixed_twirls and _few_twirls(data, sets):
        text = (
            "Some bases have too few readout twirls, whose shots share a readout bias that this calibration removes "
            "only on average. Repeat each basis with new twirls, as ls.run does when it is given the calibration."
        )
        yield Caveat("few-hits", text, "twirls")


def condition_caveats(data: Dataset) -> Iterator[Caveat]:
    """A caveat if the shots were post-selected on qubits that are sometimes misread."""
    last, condition = data.calibration, data.provenance.condition or {}
    if last and (misread := [q for q in condition if last.p1_given_0[q] + last.p0_given_1[q] > 0]):
        text = (
            f"Qubits {misread} are sometimes misread, so the post-selected shots hold some of the wrong outcome. Only "
            "means, and small purities and states, correct that, on the result of postselect itself."
        )
        yield Caveat("uncorrected-noise", text, "condition")


def _few_twirls(data: Dataset, sets: Iterable[Iterable[int]]) -> bool:
    local = data.settings.require_local()
    if data.num_shots == data.num_settings or local.choice_probabilities(0) is None:
        return data.num_shots > data.num_settings < FEW_HITS
    repeats = (distinct_rows(list(map(local.choices, each)))[1] for each in islice(sets, _MOST_SETS))
    return any(np.median(each) < FEW_HITS for each in repeats)
