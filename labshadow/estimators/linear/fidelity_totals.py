"""Each setting's summed fidelity of its snapshots to a pure target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.detector import corrects_means
from labshadow.data.effects import readout_blocks, shot_duals
from labshadow.estimators.snapshots.columns import Z_VALUES
from labshadow.estimators.snapshots.hits import Hits, hits_in_group, hits_on_qubits, snapshot_totals
from labshadow.estimators.snapshots.pauli_vectors import hit_digits
from labshadow.measurements.ensembles.base import TableauSettings
from labshadow.states.base import State
from labshadow.states.stabilizer_amplitudes import StabilizerStates, pack_strings

#: Up to this size `fidelity` expands the target in Paulis for local data.
_SMALL = 4
_WORK_PER_TASK = 2**30


@dataclass(frozen=True, eq=False)
class FidelityTotals:
    """One way to a fidelity: `of(data)` is each unit's sum over its shots, under any calibration of `data`.

    Each setting of `data` is one sampling unit. With fewer than `fewest`, the rare ones that carry the mean are
    likely to be missing. `flip` is how far one wrong outcome moves a shot's value.
    """

    data: Dataset
    of: Callable[[Dataset], Floats]
    fewest: float = 0.0
    flip: float = 1.0


def choose_totals(data: Dataset, state: State, *, always: bool = False) -> FidelityTotals | None:
    """The way that suits these settings and this target.

    None says to expand the target in Paulis, which suits a small register and which a fixed design needs.
    `always` contracts the snapshots even then, as if the settings were random.
    """
    n, settings = data.num_qubits, data.settings
    if corrects_means(data) and not always:
        return None
    if settings.paulis is not None and settings.paulis.ghz and is_ghz(state):
        return FidelityTotals(replace(data, design="random"), ghz_totals, flip=1.5)
    if settings.cliffords is not None:
        units = data.by_unit()
        return FidelityTotals(units, clifford_totals(units, state))
    if not always and (data.design != "random" or n <= _SMALL or settings.takes_axes_as_given):
        return None
    settings.require_local("A fidelity")
    if not always:
        settings.require_complete(range(n))
    return FidelityTotals(data.by_unit(), partial(local_totals, state=state), 1.5 ** min(n, 1000))


def _over_spans(data: Dataset, shots: int, totals_of: Callable[[Dataset], Floats]) -> Floats:
    spans = data.spans(shots)
    return np.concatenate(
        list(track(threaded(lambda span: totals_of(data.select(span)), spans), "Fidelity", len(spans)))
    )


def local_totals(data: Dataset, state: State) -> Floats:
    """Each local setting's summed fidelity: its snapshots are product operators."""
    blocks = tuple(readout_blocks(data))
    work = state.contraction_work(blocks, data.num_shots)
    limits.check("The work for this fidelity", work, "MAX_OPERATIONS", "Use fewer shots or qubits.")

    def totals_of(part: Dataset) -> Floats:
        values = state.contract(blocks, [block.values for block in shot_duals(part)])
        return np.add.reduceat(values * 0.5**data.num_qubits, part.offsets[:-1])

    return _over_spans(data, int(min(2**13, data.num_shots * _WORK_PER_TASK / work)), totals_of)


def target_hits(settings: TableauSettings, state: State) -> tuple[Hits, Floats | float]:
    """The measured Paulis that can have an expectation in the state, and those expectations.

    For a stabilizer state that takes polynomial time, and each hit's sign already holds its expectation.
    """
    if state.tableau is not None:
        return hits_in_group(settings, *state.generators), 1.0
    n = settings.num_qubits
    vector, hits = state.pauli_vector(), hits_on_qubits(settings, range(n))
    return hits, vector[hit_digits(hits, n, range(n)) @ 4 ** np.arange(n)]


def clifford_totals(data: Dataset, state: State) -> Callable[[Dataset], Floats]:
    """A function that gives each setting's summed fidelity, for these Cliffords under any calibration."""
    n, settings = data.num_qubits, data.settings.require_cliffords()
    if state.needs_amplitudes(settings):
        if settings.uniform_weight and not any(each.damping for each in data.calibrations):
            work = 8.0 * n * 2**n * data.num_settings
            limits.check("The work for this fidelity", work, "MAX_OPERATIONS", "Use fewer settings.")
            dense = partial(_dense_clifford_totals, state=state)
            return partial(_over_spans, shots=max(1, 2**20 >> n), totals_of=dense)
        fix = "Use a stabilizer target, or global Cliffords and a calibration without damping."
        limits.check("The number of qubits of a target expanded in Paulis", n, "MAX_PAULI_VECTOR_QUBITS", fix)
    return partial(_totals_of_hits, *target_hits(settings, state))


def _totals_of_hits(hits: Hits, expectations: Floats | float, data: Dataset) -> Floats:
    measured = np.bincount(hits.settings, expectations * snapshot_totals(data, hits), data.num_settings)
    return np.asarray((data.shots_per_setting + measured) * 0.5**data.num_qubits)


def _dense_clifford_totals(part: Dataset, state: State) -> Floats:
    """The uniform weight times the target's probability of the outcome, less 1, corrected for readout."""
    n, settings = part.num_qubits, part.settings.require_cliffords()
    weight = settings.uniform_weight or np.nan
    owners = np.repeat(np.arange(part.num_settings), part.shots_per_setting)
    if not part.calibrations and part.num_shots <= n * part.num_settings / 2:
        snapshots = StabilizerStates.from_snapshots(settings, owners, pack_strings(part.shot_bits))
        values = abs(snapshots.overlaps(state.statevector)) ** 2
    elif not part.calibrations:
        values = settings.outcome_probabilities(state.statevector)[owners, pack_strings(part.shot_bits)]
    else:
        probabilities = settings.outcome_probabilities(state.statevector)
        blocks = shot_duals(part, None, lambda _: np.eye(2)[None])
        axes = [n - qubit for block in blocks for qubit in block.qubits][::-1]
        table = probabilities.reshape(-1, *[2] * n).transpose(0, *axes).reshape(part.num_settings, -1)
        values, step = np.empty(part.num_shots), max(1, 2**20 >> n)
        for start in range(0, part.num_shots, step):
            shots = slice(start, start + step)
            rest = table[owners[shots]]
            for block in blocks:
                rest = np.einsum(
                    "srb,bs->sr", rest.reshape(len(rest), -1, len(block.values)), block.values[:, shots]
                )
            values[shots] = rest[:, 0]
    return np.add.reduceat(weight * values - (weight - 1) / 2**n, part.offsets[:-1])


def is_ghz(state: State) -> bool:
    """Whether the target is (|0…0> + |1…1>)/√2."""
    n = state.num_qubits
    stabilizers = np.vstack([np.ones(n), 3 * (np.eye(n - 1, n) + np.eye(n - 1, n, 1))]).astype(np.uint8)
    return bool((state.expectations(stabilizers) > 1 - 1e-9).all())


def ghz_totals(data: Dataset) -> Floats:
    """Cha, Kim and Lee, Algorithm 2, with each indicator and parity corrected for readout."""

    def totals_of(part: Dataset) -> Floats:
        bases = part.settings.require_bases()
        blocks = shot_duals(part, None, lambda _: np.eye(2)[None])
        ends = sum(np.prod([block.values[end] for block in blocks], axis=0) for end in (0, -1))
        parity = np.prod([block.values[-1] for block in shot_duals(part, None, lambda _: Z_VALUES)], axis=0)
        all_z = np.repeat(bases[:, 0] == 2, part.shots_per_setting)
        signs = np.repeat(1 - (bases == 1).sum(1) % 4, part.shots_per_setting)
        return np.add.reduceat(
            np.where(all_z, 1.5 * ends - 0.5, 0.75 * signs * parity + 0.25), part.offsets[:-1]
        )

    return _over_spans(data, 2**20 // data.num_qubits, totals_of)
