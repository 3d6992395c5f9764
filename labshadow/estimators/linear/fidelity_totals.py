"""Each setting's summed fidelity of its snapshots to a pure target."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Floats
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.data.effects import readout_blocks, shot_duals
from labshadow.estimators.snapshots.columns import Z_VALUES
from labshadow.estimators.snapshots.hits import Hits, hits_in_group, hits_on_qubits, snapshot_totals
from labshadow.estimators.snapshots.kernels import sandwiches
from labshadow.estimators.snapshots.pauli_vectors import hit_digits
from labshadow.states.stabilizer_trellis import trellis_of
from labshadow.states.targets import Target


def _over_spans(data: Dataset, shots: int, totals_of: Callable[[Dataset], Floats]) -> Floats:
    spans = data.spans(shots)
    return np.concatenate(
        list(track(threaded(lambda span: totals_of(data.select(span)), spans), "Fidelity", len(spans)))
    )


def local_totals(data: Dataset, state: Target) -> Floats:
    n = data.num_qubits
    trellis = None if state.tableau is None else trellis_of(state, tuple(readout_blocks(data)))
    narrow = trellis is not None and trellis.width < n - 3
    work = 50 * n * 2**trellis.width if trellis and narrow else 8 * n * 2**n
    limits.check(
        "The work for this fidelity", work * data.num_shots, "MAX_OPERATIONS", "Use fewer shots or qubits."
    )

    def totals_of(part: Dataset) -> Floats:
        blocks = shot_duals(part)
        if trellis and narrow:
            return np.add.reduceat(
                trellis.contract([block.values for block in blocks]) * 0.5**n, part.offsets[:-1]
            )
        axes = [n - 1 - qubit for block in blocks for qubit in block.qubits][::-1]
        vector = np.ascontiguousarray(state.statevector.reshape([2] * n).transpose(axes)).ravel()
        entries = np.hstack(
            [from_pauli_vector(block.values.T).reshape(part.num_shots, -1) for block in blocks]
        )
        values = np.empty(part.num_shots)
        sandwiches(vector, entries, np.array([2 ** len(block.qubits) for block in blocks]), values)
        return np.add.reduceat(values, part.offsets[:-1])

    return _over_spans(data, 2**13 if narrow else min(2**13, 2**24 >> n), totals_of)


def clifford_totals(data: Dataset, state: Target) -> Callable[[Dataset], Floats]:
    """A function that gives each setting's summed fidelity, for these Cliffords under any calibration."""
    n, settings = data.num_qubits, data.settings.require_cliffords()

    def from_hits(part: Dataset, hits: Hits, weights: Any) -> Floats:
        measured = np.bincount(hits.settings, weights * snapshot_totals(part, hits), part.num_settings)
        return np.asarray((part.shots_per_setting + measured) * 0.5**n)

    if state.tableau is not None:
        return partial(from_hits, hits=hits_in_group(settings, *state.generators), weights=1)
    if settings.uniform_weight and not any(each.damping for each in data.calibrations):
        limits.check(
            "The work for this fidelity",
            8.0 * n * 2**n * data.num_settings,
            "MAX_OPERATIONS",
            "Use fewer settings.",
        )
        return lambda moved: _over_spans(
            moved, max(1, 2**20 >> n), partial(_dense_clifford_totals, state=state)
        )
    fix = "Use a stabilizer target, or global Cliffords and a calibration without damping."
    limits.check("The number of qubits of a target expanded in Paulis", n, "MAX_PAULI_VECTOR_QUBITS", fix)
    hits = hits_on_qubits(settings, range(n))
    vector = state.pauli_vector()
    return partial(from_hits, hits=hits, weights=vector[hit_digits(hits, n, range(n)) @ 4 ** np.arange(n)])


def _dense_clifford_totals(part: Dataset, state: Target) -> Floats:
    """The uniform weight times the target's probability of the outcome, less 1, corrected for readout."""
    n, settings = part.num_qubits, part.settings.require_cliffords()
    weight = settings.uniform_weight or np.nan
    owners = np.repeat(np.arange(part.num_settings), part.shots_per_setting)
    probabilities = settings.outcome_probabilities(state.statevector)
    if not part.calibrations:
        values = probabilities[owners, part.shot_bits @ 2 ** np.arange(n)]
    else:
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


def is_ghz(state: Target) -> bool:
    """Whether the target is (|0…0> + |1…1>)/√2."""
    n = state.num_qubits
    if state.tableau is None:
        return bool(abs(state.statevector[0] + state.statevector[-1]) ** 2 > 2 - 1e-9)
    simulator = stim.TableauSimulator()
    simulator.do_tableau(state.tableau, list(range(n)))
    checks = ["X" * n, *("_" * qubit + "ZZ" for qubit in range(n - 1))]
    return all(simulator.peek_observable_expectation(stim.PauliString(check)) == 1 for check in checks)


def ghz_totals(data: Dataset) -> Floats:
    """Cha, Kim and Lee, Algorithm 2, with each indicator and parity corrected for readout."""

    def totals_of(part: Dataset) -> Floats:
        bases = part.settings.row_arrays()["bases"]
        blocks = shot_duals(part, None, lambda _: np.eye(2)[None])
        ends = sum(np.prod([block.values[end] for block in blocks], axis=0) for end in (0, -1))
        parity = np.prod([block.values[-1] for block in shot_duals(part, None, lambda _: Z_VALUES)], axis=0)
        all_z = np.repeat(bases[:, 0] == 2, part.shots_per_setting)
        signs = np.repeat(1 - (bases == 1).sum(1) % 4, part.shots_per_setting)
        return np.add.reduceat(
            np.where(all_z, 1.5 * ends - 0.5, 0.75 * signs * parity + 0.25), part.offsets[:-1]
        )

    return _over_spans(data, 2**20 // data.num_qubits, totals_of)
