"""Noisy effects and their duals: the one place where a calibration meets measurements.

With the assignment matrix A[observed, true], the noisy effects are E'_o = sum_t A[o, t] E_t (Nguyen et al.,
Appendix F) and their duals are D'_o = sum_t D_t A^-1[t, o]. Both factor over *blocks*: single qubits, or
the few qubits whose readout is correlated. Operators are Pauli vectors (see `algebra.paulis`).
After a Clifford, readout scales each measured Z string, and gate noise damps the Pauli that it came from.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from labshadow._arrays import Array, Bits, Floats, Ints, as_qubits, kron
from labshadow._jit import kernel
from labshadow.calibration.damping import CliffordDamping
from labshadow.calibration.readout import ReadoutCalibration, bit_codes
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.measurements.ensembles.base import Settings, TableauSettings


@dataclass(frozen=True, eq=False)
class BlockOperator:
    """An operator on `qubits` for each shot: `values[a, shot]`, with a = sum(a_j * 4**j) over them."""

    qubits: tuple[int, ...]
    values: Floats

    @property
    def relative(self) -> Floats:
        """An effect's `values` over its chance in the maximally mixed state."""
        return np.asarray(self.values / self.values[0].clip(1e-300))


def readout_blocks(data: Dataset, qubits: Iterable[int] | None = None) -> list[tuple[int, ...]]:
    """The blocks that hold any of `qubits`, each sorted and whole."""
    n = data.num_qubits
    block_of = {qubit: frozenset([qubit]) for qubit in range(n)}
    for group in {group for each in data.calibrations for group in each.groups if len(group) > 1}:
        joined = frozenset().union(*(block_of[bit % n] for bit in group))
        block_of.update(dict.fromkeys(joined, joined))
    return list(dict.fromkeys(tuple(sorted(block_of[qubit])) for qubit in as_qubits(qubits, n)))


def block_bits(data: Dataset, block: Iterable[int]) -> list[int]:
    """The bits of a shot that these qubits give: each qubit's own, then its ancilla's."""
    return [bit for qubit in block for bit in range(qubit, data.settings.width, data.num_qubits)]


def dead_qubits(data: Dataset) -> list[int]:
    """Qubits about which the calibrated data say nothing."""
    dead = {bit % data.num_qubits for each in data.calibrations for bit in each.dead_qubits}
    return sorted(qubit for block in readout_blocks(data, dead) for qubit in block) if dead else []


def dead_qubit_message(data: Dataset, qubits: Sequence[int]) -> str:
    """Names the dead qubits, and the physical ones behind them."""
    physical = data.provenance.physical_qubits
    names = ", ".join(f"qubit {q}" + (f" (physical {physical[q]})" if physical else "") for q in qubits)
    cause = ""
    if data.calibrations[0].effects:
        cause = " in some direction, as when an adapter ignores reference circuits"
    return (
        f"The readout of {names} is dead: by its calibration it is no better than a coin toss{cause}. "
        "Leave it out, calibrate with more shots, or use data.raw()."
    )


def require_alive(data: Dataset, qubits: Iterable[int]) -> None:
    """Raise if any of the qubits is dead."""
    if touched := sorted(set(qubits) & set(dead_qubits(data))):
        raise UnanswerableError(dead_qubit_message(data, touched))


def assignments(data: Dataset, bits: Sequence[int]) -> Floats:
    """(calibrations, observed, true) for whole blocks of bits; one identity for raw data."""
    if data.calibration is not None and data.calibration.mixes_paulis:
        if data.calibration.crosstalk or data.settings.nominal is data.settings:
            raise UnanswerableError(
                "This needs each shot's own effects, which crosstalk of any shape does not give. Expectation values, "
                'fidelities, purities and density matrices remove it, with the methods "shadow", "matched" and "auto". '
                "Else calibrate with groups=[...]."
            )
        return np.eye(2 ** len(bits))[None]  # the settings' measured effects hold the readout errors
    return np.array([each.assignment(bits) for each in data.calibrations] or [np.eye(2 ** len(bits))])


def largest_gains(data: Dataset, terms: Bits) -> Floats:
    """The largest value that one shot can give for each Pauli term that it measures, once corrected for readout."""
    gains = np.ones((len(data.calibrations), len(terms)))
    for own, calibration in zip(gains, () if data.mixes_paulis else data.calibrations, strict=False):
        for group, matrix in zip(calibration.groups, calibration.matrices, strict=True):
            touched = terms[:, [bit % data.num_qubits for bit in group]].any(1)
            own[touched] *= np.linalg.norm(np.linalg.pinv(matrix), 1)
    return np.asarray(gains.max(0, initial=1))


def shot_effects(data: Dataset) -> list[BlockOperator]:
    """The noisy effect of each shot's outcome, given its setting: the factors of its likelihood."""
    settings = data.settings.require_local()
    return [
        _mix(data, block, block, settings.effects, assignments(data, block_bits(data, block)))
        for block in readout_blocks(data)
    ]


def shot_duals(
    data: Dataset, qubits: Iterable[int] | None = None, table: Callable[[int], Floats] | None = None
) -> list[BlockOperator]:
    """Each shot's snapshot on `qubits`, corrected for readout.

    `table(qubit)` replaces the canonical duals by any (choices, outcomes, components) values of a
    noiseless outcome. The result is then unbiased for the products of those values. A lost qubit has the snapshot 0.
    """
    wanted, own = as_qubits(qubits, data.num_qubits), table or data.settings.require_local().duals
    blocks = []
    for block in readout_blocks(data, wanted):
        bits, kept = block_bits(data, block), tuple(qubit for qubit in block if qubit in wanted)
        if is_analog(data) and len(bits) == 1:
            blocks.append(BlockOperator(block, _from_signals(data, block[0], own(block[0]))))
        else:
            blocks.append(_mix(data, block, kept, own, np.linalg.inv(assignments(data, bits)).swapaxes(1, 2)))
        if "lost" in data.extras:
            blocks[-1].values[:, data.lost_any(bits)] = 0
    return blocks


def is_analog(data: Dataset) -> bool:
    """Whether snapshots come from the signals. Likelihoods and fitted duals take the likelier bit in any case."""
    calibrated = data.calibration is not None and not data.mixes_paulis
    return data.signals is not None and calibrated and all(each.clouds for each in data.calibrations)


def eigenvalues(data: Dataset, bit: int) -> Floats:
    """From analog data, a number for each shot whose mean is that of the true outcome's ±1."""
    assert data.signals is not None and data.epochs is not None
    signals, values = data.signals[:, bit], np.empty(data.num_shots)
    epochs = np.repeat(data.epochs, data.shots_per_setting) if len(data.calibrations) > 1 else None
    for epoch, calibration in enumerate(data.calibrations):
        own = slice(None) if epochs is None else epochs == epoch
        values[own] = calibration.clouds[bit].eigenvalues(signals[own]) * calibration.polarisation(bit)
    flips = data.settings.flips
    return values if flips is None else values * np.repeat(1 - 2.0 * flips[:, bit], data.shots_per_setting)


def _from_signals(data: Dataset, qubit: int, table: Floats) -> Floats:
    """(components, shots): the mean of the two outcomes' values, plus half their difference times the eigenvalue."""
    rows = np.zeros(data.num_shots, np.uint8)
    if len(table) > 1:
        rows = np.repeat(data.settings.require_local().choices(qubit), data.shots_per_setting)
    middle, half = (np.ascontiguousarray((table[:, 0] + sign * table[:, 1]).T / 2) for sign in (1, -1))
    return np.asarray(middle.take(rows, 1) + half.take(rows, 1) * eigenvalues(data, qubit))


def _mix(
    data: Dataset,
    block: tuple[int, ...],
    kept: tuple[int, ...],
    table: Callable[[int], Floats],
    weights: Array,
) -> BlockOperator:
    """Each shot's sum over true outcomes of `weights[calibration, observed, true]` times the `kept` qubits' tables."""
    settings = data.settings
    bits = block_bits(data, block)
    own = [table(qubit) for qubit in kept]
    tables = np.zeros((len(kept), max(map(len, own)), *own[0].shape[1:]))
    choices = np.zeros((len(kept), data.num_settings), np.int64)
    for index, qubit in enumerate(kept):
        tables[index, : len(own[index])] = own[index]
        if len(own[index]) > 1:
            choices[index] = data.settings.require_local().choices(qubit)
    outcomes, components = tables.shape[2:]
    none = np.zeros(data.num_settings, np.int64)
    epochs = none if data.epochs is None else data.epochs
    flips = none if settings.flips is None else bit_codes(settings.flips, bits)
    observed = bit_codes(data.shot_bits, bits)
    true_digits = np.ascontiguousarray(
        _digits(outcomes, len(block))[:, [block.index(qubit) for qubit in kept]]
    )

    def mixed(choices: Ints, epochs: Ints, flips: Ints, observed: Ints, offsets: Ints) -> Floats:
        values = np.zeros((components ** len(kept), len(observed)))
        layout = true_digits, _digits(components, len(kept)), np.ascontiguousarray(weights)
        _mix_shots(tables, choices, *layout, epochs, flips, observed, offsets, values)
        return values

    # With many shots and few kinds of them, work out each kind once and look the shots up.
    shape = (*[tables.shape[1]] * len(kept), len(weights), 2 ** len(bits), 2 ** len(bits))
    if 8 * math.prod(shape) > data.num_shots:
        return BlockOperator(kept, mixed(choices, epochs, flips, observed, data.offsets))
    kinds = np.indices(shape).reshape(len(shape), -1)
    lookup = mixed(kinds[:-3], kinds[-3], kinds[-2], kinds[-1], np.arange(kinds.shape[1] + 1))
    codes = none
    for digits, size in zip((*choices, epochs, flips), shape, strict=False):
        codes = codes * size + digits
    if data.num_shots > data.num_settings:
        codes = np.repeat(codes, data.shots_per_setting)
    return BlockOperator(kept, lookup.take(codes * shape[-1] + observed, axis=1, mode="clip"))


def shot_symbols(data: Dataset, qubit: int) -> Array:
    """Each shot's row in `symbol_duals`: all that one qubit's snapshot depends on, besides the calibration."""
    settings = data.settings.require_local()
    bits, choices = settings.bits_of(qubit), len(settings.bras(qubit))
    rows = settings.choices(qubit).astype(np.uint16)
    if settings.flips is not None and data.calibrations:
        rows += choices * bit_codes(settings.flips, bits).astype(np.uint16)
    if data.num_shots > data.num_settings:
        rows = np.repeat(rows, data.shots_per_setting)
    for bit in reversed(bits):
        rows = 2 * rows + data.shot_bits[:, bit]
    return rows


def symbol_duals(data: Dataset, qubit: int, table: Floats, *, corrected: bool = True) -> Floats:
    """(calibrations, symbols, components): `shot_duals` for a qubit that is a block of its own."""
    if not data.calibrations:
        return table.reshape(1, -1, table.shape[2])
    bits = block_bits(data, [qubit])
    inverse, outcomes = np.linalg.inv(assignments(data, bits)).swapaxes(1, 2), np.arange(2 ** len(bits))
    if not corrected:
        inverse = np.broadcast_to(np.eye(len(outcomes)), inverse.shape)
    flips = outcomes if data.settings.flips is not None else [0]
    mixed = [inverse[:, None, outcomes ^ flip][..., outcomes ^ flip] @ table for flip in flips]
    return np.stack(mixed, axis=1).reshape(len(inverse), -1, table.shape[2])


@cache
def _digits(base: int, places: int) -> Ints:
    return np.asarray(np.arange(base**places)[:, None] // base ** np.arange(places) % base)


@kernel
def _mix_shots(
    tables: Floats,
    choices: Ints,
    outcome_digits: Ints,
    component_digits: Ints,
    weights: Floats,
    epochs: Ints,
    flips: Ints,
    observed: Ints,
    offsets: Ints,
    values: Floats,
) -> None:
    for component in range(len(values)):
        for true in range(len(outcome_digits)):
            for setting in range(len(epochs)):
                ideal = 1.0
                for j in range(len(tables)):
                    ideal *= tables[
                        j, choices[j, setting], outcome_digits[true, j], component_digits[component, j]
                    ]
                flip, epoch = flips[setting], epochs[setting]
                for shot in range(offsets[setting], offsets[setting + 1]):
                    values[component, shot] += ideal * weights[epoch, observed[shot] ^ flip, true ^ flip]


def outcome_effects(part: Dataset, qubits: Sequence[int]) -> Floats:
    """(outcomes, 4**k): the noisy POVM on whole blocks of qubits, random choice of setting included.

    A qubit's outcome is choice * outcomes_per_choice + bits, and the first qubit varies fastest. A twirl
    is averaged over. Outcomes that cannot occur have a zero effect. `part` is one of `data.parts()`.
    """
    settings = part.settings.require_local()
    ideal: list[Array] = []
    for qubit in reversed(qubits):
        probabilities = settings.choice_probabilities(qubit)
        if probabilities is None or part.design != "random":
            raise UnanswerableError(
                "This needs a random design with finitely many outcomes: Paulis or a POVM."
            )
        ideal.append(probabilities[:, None, None] * settings.effects(qubit))
    (assignment,) = assignments(part, block_bits(part, qubits))
    if settings.flips is not None:
        assignment = twirl_averaged(assignment)
    noisy = assignment @ kron(ideal)
    k = len(qubits)
    split = noisy.reshape(*(len(each) for each in ideal), *(each.shape[1] for each in ideal), 4**k)
    return np.asarray(
        split.transpose(*(j + half for j in range(k) for half in (0, k)), 2 * k).reshape(-1, 4**k)
    )


def twirl_averaged(assignment: Floats) -> Floats:
    """An assignment matrix averaged over all flips of its bits."""
    states = np.arange(len(assignment))
    return np.asarray(np.mean([assignment[np.ix_(states ^ flip, states ^ flip)] for flip in states], axis=0))


def outcome_indices(data: Dataset, qubits: Sequence[int]) -> Ints:
    """Each shot's row in `outcome_effects`."""
    settings = data.settings.require_local()
    indices = np.zeros(data.num_shots, np.int64)
    for qubit in reversed(qubits):
        choices, outcomes, _ = settings.effects(qubit).shape
        picked = np.repeat(settings.choices(qubit), data.shots_per_setting)
        indices = (indices * choices + picked) * outcomes + bit_codes(data.shot_bits, settings.bits_of(qubit))
    return indices


def z_string_effects(data: Dataset, rows: Ints, strings: Bits) -> tuple[Floats, Floats]:
    """For the noisy readout effect E of data with one shot per row: tr(E) of every row, and tr(E Z) / tr(E).

    The second is for each of the (strings, qubits) Z strings, in its row `rows[string]`.
    """
    epochs = np.zeros(data.num_shots, np.int64) if data.epochs is None else data.epochs
    traces, values, flips = np.ones(data.num_shots), np.ones(len(rows)), data.settings.flips_or_zeros()
    for block in readout_blocks(data):
        signs = reduce(np.kron, [np.array([[1, 1], [1, -1]])] * len(block))
        parities = assignments(data, block) @ signs  # [calibration, observed, Z string]
        flip = bit_codes(flips, block)
        own = parities[epochs, bit_codes(data.shot_bits, block) ^ flip] * signs[flip]
        traces *= own[:, 0]
        values *= (own / own[:, :1].clip(1e-300))[rows, bit_codes(strings, block)]
    return traces, values


def _damping(calibration: ReadoutCalibration, settings: Settings) -> CliffordDamping | None:
    """The gate noise that acts in these settings. One that was fitted to other gates is refused."""
    if calibration.damping is None or settings.cliffords is None:
        return None
    calibration.damping.require_model(settings.cliffords.damping_model().name)
    return calibration.damping


def damping_by(calibration: ReadoutCalibration | None, settings: Settings, supports: Array) -> Floats:
    """`gate_damping` under one calibration."""
    damping = calibration and _damping(calibration, settings)
    return damping.factors(supports) if damping else np.ones(len(supports))


def gate_damping(data: Dataset, rows: Ints, supports: Callable[[], Bits]) -> Floats:
    """How gate noise damps Paulis that the settings `rows` measure. Their `supports` are found only if needed."""
    factors = np.ones(len(rows))
    for epoch, calibration in enumerate(data.calibrations):
        if data.epochs is not None and (damping := _damping(calibration, data.settings)) is not None:
            inside = data.epochs[rows] == epoch
            factors[inside] = damping.factors(supports()[inside])
    return factors


def mean_signal(calibration: ReadoutCalibration, settings: TableauSettings) -> float:
    """The share of a uniformly random Pauli's expectation that is left after the gates and the readout."""
    n = calibration.num_qubits
    correct = np.prod([matrix.diagonal().mean() for matrix in calibration.matrices])
    signal = (correct - 0.5**n) / (1 - 0.5**n)
    if (damping := _damping(calibration, settings)) is not None:
        # A uniformly random Pauli acts on each qubit with chance 3/4.
        supports = np.random.default_rng(0).random((2048, n)) < 0.75
        signal *= damping.factors(supports[supports.any(1)]).mean()
    return float(signal)


def reading_chances(calibration: ReadoutCalibration, observed: Bits, true: Bits) -> Floats:
    """The chance to read the bits `observed` from each of the (strings, bits) `true`."""
    chances = np.ones(len(true))
    for group, matrix in zip(calibration.groups, calibration.matrices, strict=True):
        chances *= matrix[bit_codes(observed, group), bit_codes(true, group)]
    return chances


def with_noise(
    bits: Bits, settings: Settings, calibration: ReadoutCalibration, rng: np.random.Generator
) -> Bits:
    """One noiseless shot per setting, as one device that could have given this calibration would read it."""
    if calibration.effects:  # the bits are those along the measured axes, which the effects blur
        qubits, bases = np.arange(settings.width), settings.nominal.require_bases()
        readings = calibration.transfers[qubits, bases + 1]
        means = readings[..., 0] + np.linalg.norm(readings[..., 1:], axis=2) * (1 - 2.0 * bits)
        return np.asarray(rng.uniform(-1, 1, bits.shape) > means, np.uint8)
    if (damping := _damping(calibration, settings)) is not None:
        bits = bits ^ _gate_errors(damping, settings.require_cliffords(), rng)
    flips = settings.flips_or_zeros()
    return calibration.resample(rng).misread(bits ^ flips, rng) ^ flips


def _gate_errors(damping: CliffordDamping, settings: TableauSettings, rng: np.random.Generator) -> Bits:
    """The bit flips caused by a Pauli error, ahead of the Clifford, that damps as the calibration says."""
    n = settings.num_qubits
    drawn = rng.multivariate_normal(damping.coefficients, damping.covariance, check_valid="ignore")
    supports = np.arange(2**n)[:, None] >> np.arange(n) & 1
    table = np.append(1, replace(damping, coefficients=drawn).factors(supports[1:]).clip(max=1))
    for qubit in range(n):  # from the damping of each support to the chance of an error on exactly each one
        table = (np.array([[1, 3], [3, -3]]) / 4 @ table.reshape(-1, 2, 2**qubit)).ravel()
    struck = supports[rng.choice(2**n, len(settings), p=table.clip(0) / table.clip(0).sum())]
    paulis = struck * rng.integers(1, 4, struck.shape)
    return settings.flipped_by(paulis[:, None] & 1, paulis[:, None] >> 1)[:, 0]
