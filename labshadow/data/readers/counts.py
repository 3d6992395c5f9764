"""Shots from what other tools return: counts or probabilities, Mitiq's lists, and the results of Qiskit's samplers.

Qubit 0 is leftmost in both lists of Mitiq's `shadow_quantum_processing`. A sampler's result may be in memory, or the
JSON that `RuntimeEncoder` writes.
"""

import base64
import math
import zlib
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from labshadow import _files, limits
from labshadow._arrays import Array, Bits, Ints, as_array, as_choice, as_count
from labshadow.data.readers.outcomes import LOST_HINT, as_iq, lost_digit, masked, masked_bits, refuse_lost_bit
from labshadow.errors import InputError
from labshadow.measurements.ensembles.pauli import as_bases

BIT_ORDERS = ("right", "left", "mixed")
#: Rounding may move a sum of probabilities this far from 1 at most. Beyond it, outcomes are missing.
MOST_SLACK = 0.02
#: One circuit's registers, each (..., shots, bits) with classical bit i at index i. IQ points are complex.
Registers = dict[str, Array]


def order_steps(bit_order: str) -> tuple[int, int]:
    """The slicing steps that put qubit 0 first in a basis, and in a bitstring."""
    as_choice(bit_order, "bit_order", BIT_ORDERS)
    return -1 if bit_order == "right" else 1, 1 if bit_order == "left" else -1


def whole_number(value: float) -> int | None:
    """The count that a float stands for, allowing for the rounding of arithmetic such as 0.29 * 200."""
    if not math.isfinite(value) or abs(value - round(value)) > 1e-9 + 1e-13 * abs(value):
        return None
    return round(value) if round(value) >= 0 else None


def measured_width(labels: Sequence[str]) -> tuple[int, list[str]]:
    """How many qubits these bases (qubit 0 first) measure, and a note if that is not all of them.

    Only the last qubits can be left out, and only from every basis: no other qubit then changes its number.
    """
    labels = list(dict.fromkeys(labels))
    width = max(len(label.rstrip("I")) for label in labels)
    if not width or any("I" in label[:width] for label in labels):
        qubit = next(label.index("I") for label in labels if "I" in label[: width or 1])
        raise InputError(
            f"A basis has I on qubit {qubit}, which does not say what was measured there. Write Z for I if "
            "the qubit was read without a rotation. If it was not read, take it out of every basis and "
            "bitstring."
        )
    note = (
        f"Every basis has I from qubit {width} on, so those qubits are left out and the data have {width}. "
        "Write Z for I if they were read without a rotation."
    )
    return width, [note] * (width < len(labels[0]))


def expand_counts(counts: Any, bit_order: str, shots: Any, lost: Any) -> tuple[Bits, Bits, Ints, list[str]]:
    """Bases, flat bits, offsets and notes from {basis: {bitstring: count or probability}}."""
    try:
        given = counts.items() if isinstance(counts, Mapping) else counts
        pairs = [(label, dict(table)) for label, table in given]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or not all(isinstance(label, str) and label for label, _ in pairs):
        raise InputError('counts must look like {"XZ": {"01": 480, "11": 520}}, with at least one basis.')
    basis_step, bit_step = order_steps(bit_order)
    labels = [label.upper()[::basis_step] for label, _ in pairs]
    as_bases([label.replace("I", "Z") for label in labels])  # checks the letters and lengths
    width, notes = measured_width(labels)
    owners, strings, repeats, alphabet = [], [], [], "01" + lost_digit(lost)
    for setting, (label, table) in enumerate(pairs):
        for key in table:
            string = key.replace(" ", "") if isinstance(key, str) else ""
            if len(string) != len(label) or string.strip(alphabet):
                raise InputError(
                    f"Basis {label} has the outcome {key!r}; expected a string of {len(label)} bits.{LOST_HINT}"
                )
            owners.append(setting)
            strings.append(string[::bit_step][:width])
        if isinstance(shots, Mapping) and label not in shots:
            raise InputError(f"shots has no entry for the basis {label}.")
        repeats += _counts_of(label, table, shots[label] if isinstance(shots, Mapping) else shots, notes)
    return as_bases([label[:width] for label in labels]), *repeat_shots(owners, strings, repeats), notes


def _counts_of(label: str, table: dict[str, Any], shots: Any, notes: list[str]) -> list[int]:
    counts = []
    for key, value in table.items():
        number = isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < 1e100
        counts.append(whole_number(float(value)) if number else None)
        if not number or (counts[-1] is None and shots is None):
            raise InputError(
                f"The count of {key} in basis {label} must be a whole number of at least 0, not {value!r}. "
                "For probabilities, give the shots per basis with shots=."
            )
    if not any(table.values()):
        raise InputError(f"Basis {label} has no shots. Leave it out.")
    whole = [count for count in counts if count is not None]
    if shots is None or (len(whole) == len(counts) and sum(whole) == as_count(shots, "shots")):
        return whole
    if len(whole) == len(counts) and sum(whole) != 1:
        raise InputError(
            f"The counts of basis {label} add up to {sum(whole):,}, but shots is {shots:,}. Leave shots= out "
            "for counts, and divide percentages by 100."
        )
    cells, shots = [repr(float(value)) for value in table.values()], as_count(shots, "shots")
    try:
        return counts_from_probabilities(cells, list(table), shots, notes)
    except InputError as error:
        raise InputError(f"In basis {label}, {error}") from error


def counts_from_probabilities(
    cells: Sequence[str], outcomes: Sequence[str], shots: int, notes: list[str]
) -> list[int]:
    """Whole counts that add up to `shots`. The cells are fractions or percentages, as text to keep their digits."""
    limits.check("The number of shots", shots, "MAX_ARRAY_BYTES", "Check the shot count.")
    values = np.array([float(cell) for cell in cells])
    if values.min() < -1e-12:
        raise InputError(
            f"the value {values.min():g} is negative. Mitigated quasi-probabilities are not shots: give the "
            "raw counts, and attach a calibration."
        )
    scale = 100 if values.sum() > 10 else 1
    # 0.5 is more likely exact than rounded to one digit.
    exponent = min(0, *(int(Decimal(cell).as_tuple().exponent) for cell in cells))
    last_digit = min(10.0**exponent / scale, 0.01)
    if abs(values.sum() / scale - 1) > min(len(cells) * last_digit / 2 + 1e-6, MOST_SLACK):
        raise InputError(
            f"the probabilities add up to {values.sum():.6g}, not to 1 or 100%. Give every outcome, once."
        )
    exact = values.clip(0) / values.clip(0).sum() * shots
    counts = np.floor(exact + 1e-9).astype(np.int64)
    # The largest remainders round up. Ties go by outcome, so that the order of the rows does not matter.
    order = np.lexsort([np.array(outcomes), np.round(counts - exact, 9)])
    counts[order[: shots - counts.sum()]] += 1
    misfit = (np.abs(counts - values / scale * shots) - last_digit * shots - 1e-6 * shots).clip(0)
    if misfit.sum() > max(np.sqrt(shots) / 4, shots / 20):
        raise InputError(f"the probabilities cannot have come from {shots:,} shots. Check the shot count.")
    if misfit.any():
        notes.append(
            f"The probabilities are not whole counts out of {shots:,} shots, and are rounded to such. The "
            "error bars hold only if they are raw frequencies of that many shots."
        )
    elif last_digit**2 * len(cells) / 12 > 1 / (4 * shots):
        notes.append(
            f"The probabilities have few digits for {shots:,} shots. If they were rounded, that adds an "
            "error which the error bars leave out."
        )
    return [int(count) for count in counts]


def require_room_for_shots(shots: int, width: int) -> None:
    """Refuse more shots than memory is allowed to hold."""
    limits.check(
        "shots × qubits", shots * width, "MAX_ARRAY_BYTES", "Split the counts into several datasets."
    )
    limits.check("The memory to order these shots", 32.0 * shots, "MAX_ARRAY_BYTES", "Split the counts.")


def repeat_shots(
    owners: Sequence[int], strings: Sequence[str], repeats: Sequence[int] | None
) -> tuple[Bits, Ints]:
    """Flat bits and offsets from checked bitstrings (qubit 0 first), the setting of each, and its count.

    Any other digit than 0 and 1 is a lost qubit, and is masked.
    """
    require_room_for_shots(len(strings) if repeats is None else sum(repeats), len(strings[0]))
    distinct = np.frombuffer("".join(strings).encode(), np.uint8).reshape(len(strings), -1) - ord("0")
    rows, settings = np.arange(len(strings)), np.asarray(owners)
    if repeats is not None:
        # Counts have no order. Estimators that batch shots need a random one, whatever the order of the keys.
        rows = np.lexsort(
            [*(np.packbits(distinct, 1, "little") if distinct.max() < 2 else distinct).T, settings]
        )
        rows = np.random.default_rng(0).permutation(np.repeat(rows, np.asarray(repeats, np.int64)[rows]))
    settings = settings.astype(np.min_scalar_type(settings.max() + 1))  # short numbers sort in linear time
    rows = rows[np.argsort(settings[rows], kind="stable")]
    bits = distinct[rows] if distinct.max() < 2 else np.ma.masked_greater(distinct[rows], 1)
    return bits, np.searchsorted(settings[rows], np.arange(int(settings.max()) + 2))


def is_mitiq_pair(content: Any) -> bool:
    """Whether parsed JSON is a list of outcomes followed by a list of Pauli strings."""
    return (
        isinstance(content, list)
        and len(content) == 2
        and all(isinstance(each, list) and each for each in content)
        and all(isinstance(each, str) and each.isalpha() for each in content[1])
    )


def mitiq_arrays(outcomes: Any, pauli_strings: Any = None, lost: Any = None) -> tuple[Bits, Bits]:
    """Bases and masked bits, each (shots, qubits). Early versions of Mitiq give eigenvalues in place of bitstrings."""
    try:
        outcomes, pauli_strings = outcomes if pauli_strings is None else (outcomes, pauli_strings)
    except (TypeError, ValueError):
        raise InputError('Expected Mitiq\'s pair of lists, such as (["01", "11"], ["XZ", "ZY"]).') from None
    name = "Mitiq's outcomes"
    if isinstance(outcomes, list | tuple | np.ndarray) and all(
        isinstance(each, str | bytes) for each in outcomes
    ):
        strings, alphabet = as_array(outcomes, name).astype(str).tolist(), "01" + lost_digit(lost)
        if wrong := [each for each in strings if each.strip(alphabet) or len(each) != len(strings[0])]:
            raise InputError(
                f"Mitiq's first list holds bitstrings of one length, not {wrong[0][:40]!r}.{LOST_HINT}"
            )
        outcomes = np.array([[int(bit) for bit in each] for each in strings], np.uint8)
    array = masked(outcomes, name, lost)
    known = np.ma.compressed(array)
    if not (known == -1).any():
        refuse_lost_bit(lost)
    if array.dtype.kind in "if" and np.isin(known, (1, -1)).all():
        array = array < 0
    bases, bits = as_bases(pauli_strings), masked_bits(array, name)
    if bits.shape != bases.shape:
        raise InputError(
            f"Mitiq's lists must match, but the outcomes have shape {bits.shape} and the Pauli strings "
            f"{bases.shape}."
        )
    return bases, bits


def sampler_shots(result: Any, register: str | None, width: int, notes: list[str]) -> tuple[Array, Ints]:
    """Flat bits or IQ points and offsets, one setting per pub or swept row, with classical bit i in column i."""
    try:
        pubs = [
            {
                name: as_iq(each, len(pub.data.shape))
                if isinstance(each, np.ndarray)
                else _unpacked(each.array, each.num_bits)
                for name, each in pub.data.items()
            }
            for pub in ([result] if hasattr(result, "data") else result)
        ]
    except (AttributeError, TypeError) as error:
        raise InputError("Expected a sampler's result, such as sampler.run(circuits).result().") from error
    return register_shots(pubs, register, width, notes)


def register_shots(
    circuits: Sequence[Registers], register: str | None, width: int, notes: list[str]
) -> tuple[Array, Ints]:
    """Flat outcomes and offsets from the register that was named, or from the only one that can be meant."""
    if not circuits or not all(circuits):
        raise InputError("The result must hold at least one circuit, each with a classical register.")
    names = _choose(circuits, register, width, notes)
    if any(len({each[name].shape[:-1] for name in names or each}) > 1 for each in circuits):
        raise InputError("The result's registers differ in their number of shots.")
    arrays = [np.concatenate([each[name] for name in names or each], axis=-1) for each in circuits]
    if len({array.shape[-1] for array in arrays}) != 1:
        raise InputError("The result must hold the same number of bits for each circuit.")
    if len({np.iscomplexobj(each[name]) for each in circuits for name in names or each}) > 1:
        raise InputError("The result holds both bits and IQ points. Read the two kinds apart.")
    shots = [array.shape[-2] for array in arrays for _ in np.ndindex(array.shape[:-2])]
    return np.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays]), np.cumsum([0, *shots])


def _choose(circuits: Sequence[Registers], register: str | None, width: int, notes: list[str]) -> list[str]:
    """The registers to join, qubit 0's first; none if each circuit has just one."""
    everyone = list(dict.fromkeys(name for each in circuits for name in each))
    shared = [name for name in everyone if all(name in each for each in circuits)]
    if register is not None:
        names = [name.strip() for name in str(register).split(",")]
        if not set(names) <= set(shared):
            raise InputError(
                f"The result has the registers {everyone}, and not every circuit has {register!r}."
            )
        return names
    if all(len(each) == 1 for each in circuits):
        return []
    if "labshadow" in shared:
        return ["labshadow"]
    sizes = {name: circuits[0][name].shape[-1] for name in shared}
    written = [name for name in everyone if any(each[name].any() for each in circuits if name in each)]
    fitting = [name for name in shared if sizes[name] == width]
    names, why = [], ""
    if len(fitting) == 1 and (fitting[0] in written or not written):
        names, why = fitting, f"no other has {width} bits"
    elif fitting and (not written or (written == ["meas"] and "meas" in fitting)):
        # measure_all() adds "meas" and leaves the circuit's own register unwritten. Any other register of
        # zeros may be a true outcome.
        names, why = written or fitting[:1], "the others hold only zeros"
    elif shared == everyone and sum(sizes.values()) == width:
        names, why = shared, f"only together do they have {width} bits"
    if not names:
        raise InputError(
            f"The result has the registers {everyone}. Choose one with --register NAME (register=), or several "
            "in the order of their qubits, as in a,b."
        )
    notes.append(
        f"Of the registers {everyone}, {','.join(names)!r} is read, since {why}; --register changes that."
    )
    return names


def _unpacked(array: Array, width: int) -> Bits:
    """A BitArray's bytes are big-endian: classical bit 0 is the lowest bit of the last one."""
    if array.dtype != np.uint8 or array.ndim < 2 or not array.size or array.shape[-1] != -(-width // 8):
        raise InputError("The result's bit arrays are damaged.")
    return np.unpackbits(array[..., ::-1], axis=-1, count=width, bitorder="little")


def encoded_registers(content: dict[str, Any]) -> tuple[list[Registers], list[Any]]:
    """Each pub's registers and circuit metadata. Unlike `RuntimeDecoder`, this imports nothing."""
    pubs = [pub["__value__"] for pub in content["__value__"]["pub_results"]]
    circuits: list[Registers] = []
    room = limits.MAX_ARRAY_BYTES // 8
    for pub in pubs:
        circuits.append({})
        data = pub["data"]["__value__"]
        kinds = {
            name: each.get("__type__") for name, each in data["fields"].items() if isinstance(each, dict)
        }
        classified = "BitArray" in kinds.values()
        wanted = "BitArray" if classified else "ndarray"
        for name in [name for name, kind in kinds.items() if kind == wanted]:
            field = data["fields"][name]["__value__"]
            packed = base64.b64decode(field["array"]["__value__"] if classified else field)
            array = zlib.decompressobj().decompress(packed, room + 1)
            room -= len(array)
            size = limits.MAX_ARRAY_BYTES - 8 * room
            limits.check("The unpacked size of the result", size, "MAX_ARRAY_BYTES", "Split it.")
            values = _files.unpack_array(array, "The result")
            circuits[-1][name] = (
                _unpacked(values, int(field["num_bits"])) if classified else as_iq(values, len(data["shape"]))
            )
    return circuits, [(pub.get("metadata") or {}).get("circuit_metadata") for pub in pubs]
