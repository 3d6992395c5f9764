"""Files of one shot per line: the text of Huang's predicting-quantum-properties, and clean tables.

As programs write them they are parsed in bulk, with every byte of the rows checked against one layout. Anything else
gives None, and is left to the tolerant readers, which alone decide what is an error.
"""

import copy
import io
import itertools
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import IO

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labshadow._arrays import Bits, Ints
from labshadow._jit import threaded
from labshadow._text import clean
from labshadow.data.dataset import Dataset
from labshadow.data.readers.cells import SNIFFED_LINES, Row, normalised, read_rows
from labshadow.data.readers.counts import require_room_for_shots
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.tables.datasets import with_calibrations
from labshadow.data.readers.tables.headers import parse_table, take_options
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.errors import InputError

_SHOT = re.compile(
    r"^[ \t\"]*[XYZ](?:[\s,;\"]+[+\-−]?1[\s,;\"]+[XYZ])*[\s,;\"]+[+\-−]?1[ \t,;\"]*$", re.I | re.M
)
_BITS = {"1": 0, "+1": 0, "-1": 1}
_HUANG_START = re.compile(rb"([0-9]{1,9}) *+\r?\n([XYZ] -?1(?: [XYZ] -?1)*+) *+\r?\n")
_TABLE_START = re.compile(r"((?:setting,)?basis,bitstring)\n(?:[0-9]+,)?([XYZ]{2,}),")
_MOST_DIGITS = 9
#: Blocks of this many characters stay in the processor's cache.
_BLOCK = 2**20


def word_rows(text: str) -> Iterator[Row]:
    """The words of each line that is neither blank nor a comment."""
    rows = (
        (line, re.findall(r"[^\s,;\"]+", clean(normalised(each))))
        for line, each in enumerate(text.split("\n"), 1)
    )
    return ((line, words) for line, words in rows if words and not words[0].startswith("#"))


def is_huang(text: str) -> bool:
    """Whether a lone number near the top is followed by a line of letters and eigenvalues."""
    rows = list(itertools.islice(word_rows(text[:200_000]), 12))
    return any(
        len(first) == 1
        and first[0].isdecimal()
        and _SHOT.match(" ".join(second).replace("0", "1")) is not None
        for (_, first), (_, second) in itertools.pairwise(rows)
    ) or bool(rows and len(rows[0][1]) > 3 and _SHOT.match(" ".join(rows[0][1])))


def read_huang(text: str, reading: Reading) -> Dataset:
    """The qubit count, then "Z 1 X -1" per shot. Qubit 0 comes first, and outcomes are eigenvalues."""
    if (shots := clean_huang_shots(partial(io.BytesIO, text.encode(errors="replace")))) is not None:
        return reading.pauli_shots(*shots)
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    if take_options([(line, [each]) for line, each in lines if each.startswith("#")], [], reading):
        raise reading.error("this format holds no calibration. Pass it with --calibration.")
    rows = list(word_rows(text))
    start = next((index for index, (_, words) in enumerate(rows) if _SHOT.match(" ".join(words))), None)
    if start is None:
        raise reading.error('no line looks like "Z 1 X -1".')
    counts = [index for index in range(start) if re.fullmatch(r"\d{1,9}", " ".join(rows[index][1]))]
    n, start = (int(rows[counts[-1]][1][0]), counts[-1] + 1) if counts else (len(rows[start][1]) // 2, start)
    bases, bits = [], []
    for line, words in rows[start:]:
        letters = "".join(words[::2]).upper()
        paired = len(words) == 2 * n and len(letters) == n
        if not paired or letters.strip("XYZ") or not _BITS.keys() >= set(words[1::2]):
            raise reading.error(f"expected {n} pairs of a letter X, Y or Z and an eigenvalue 1 or -1.", line)
        bases.append(letters)
        bits.append([_BITS[word] for word in words[1::2]])
    digits = np.frombuffer("".join(bases).encode(), np.uint8).reshape(-1, n) - ord("X")
    return reading.pauli_shots(digits, np.array(bits, np.uint8))


def clean_huang_shots(opened: Callable[[], AbstractContextManager[IO[bytes]]]) -> tuple[Bits, Bits] | None:
    """Each shot's bases and bits, from the qubit count above lines like "Z 1 X -1". Threads open the file anew."""
    with opened() as file:
        start, size = _HUANG_START.match(file.read(_BLOCK)), file.seek(0, os.SEEK_END)
    if not start or len(start[2].split()) != 2 * (n := int(start[1])):
        return None

    def codes_from(place: int) -> Bits | None:
        with opened() as file:
            file.seek(place)
            first = place + len(file.readline()) - 1
            file.seek(place + _BLOCK)
            length = place + _BLOCK + len(file.readline()) - first
            file.seek(first)
            lines = file.read(length)
        return _huang_codes(lines if first + length < size else lines.rstrip(b" \r\n") + b"\n", n)

    # Once it has freed an array this large, the C library keeps each block's memory for the next, which is quicker.
    np.empty(2**24, np.uint8)
    bases, bits = (np.empty((size // (4 * n), n), np.uint8) for _ in range(2))
    count = 0
    for codes in threaded(codes_from, range(start.start(2) - 1, size, _BLOCK)):
        if codes is None:
            return None
        np.bitwise_and(codes, 3, out=bases[count : count + len(codes)])
        np.less(codes, 4, out=bits[count : count + len(codes)].view(bool))
        count += len(codes)
    return bases[:count], bits[:count]


def _huang_codes(lines: bytes, n: int) -> Bits | None:
    """(lines, n): each basis, plus 4 for the eigenvalue 1. The lines stand between newlines."""
    text = np.frombuffer(lines + b" " * (4 + -len(lines) % 4), np.uint8)
    space, newline, one, minus = (text == character for character in b" \n1-")
    blank = space | newline
    if b"\r" in lines:
        blank[:-1] |= (text[:-1] == ord("\r")) & newline[1:]
    # A pair is found at the blank before its letter. So four characters in a row start one pair at most.
    pairs = minus[3:-1] & one[4:]
    pairs |= one[3:-1]
    for needed in (blank[:-4], text[1:-3] - ord("X") < 3, space[2:-2]):
        pairs &= needed
    sums = text[:-4] + text[1:-3]
    sums += text[3:-1]
    sums *= pairs.view(np.uint8)
    codes = (sums.view(np.uint32) * 0x01010101 >> 24).astype(np.uint8)
    if len(codes := codes.compress(codes > 0)) != n * max(int(np.count_nonzero(newline)) - 1, 0):
        return None
    codes[::n] += ord(" ") - ord("\n")
    codes -= sum(b" X-")
    accounted = np.count_nonzero(blank) + 2 * len(codes) + np.count_nonzero(codes < 4)
    return codes.reshape(-1, n) if accounted == len(text) and codes.max(initial=0) < 7 else None


def read_clean_table(text: str, reading: Reading) -> Dataset | None:
    """The columns "basis,bitstring", perhaps after rising numbers in "setting", as `export` writes them."""
    top = text.rfind("\n", 0, max(text.find("basis,bitstring\n"), 0)) + 1
    start = _TABLE_START.match(text, top)
    if not start or reading.columns or reading.where or reading.coordinates or reading.lost is not None:
        return None
    header, n, body = start[1].split(","), len(start[2]), start.end(1) + 1
    numbered = "setting" in header
    blocks = []
    for block in _blocks(text, body):
        if (columns := _table_columns(block, n, numbered)) is None:
            return None
        blocks.append(columns)
    keys, bases, bits = map(np.concatenate, zip(*blocks, strict=True))
    steps = np.diff(keys)
    repeats = np.flatnonzero(steps == 0)
    if (steps < 0).any() or (bases[repeats] != bases[repeats + 1]).any():
        return None
    if (table := _top_of_table(text, body, header, reading)) is None:
        return None
    basis_step, bit_step = reading.steps()
    require_room_for_shots(*bits.shape)
    bases, bits = bases[:, ::basis_step], np.ascontiguousarray(bits[:, ::bit_step])
    if not numbered:
        return with_calibrations(reading.pauli_shots(np.ascontiguousarray(bases), bits), table, None)
    offsets = np.concatenate([[0], np.flatnonzero(steps) + 1, [len(bits)]])
    chosen = bases[offsets[:-1]] if len(repeats) else bases
    return with_calibrations(reading.pauli_data(chosen, bits, offsets), table, None)


def _blocks(text: str, start: int) -> Iterator[Bits]:
    """The bytes of whole lines. The last one gets a newline, and no blank ones follow it."""
    end = len(text)
    while end > start and text[end - 1] in " \n":
        end -= 1
    while start < end:
        stop = text.find("\n", start + _BLOCK, end) + 1
        piece = text[start:stop] if stop else text[start:end] + "\n"
        yield np.frombuffer(piece.encode("ascii", "replace"), np.uint8)
        start = stop or end


def _between(lines: Bits, lowest: str, highest: str) -> bool:
    """Whether each character of each line lies between those in its place in two patterns."""
    low, high = (np.frombuffer(pattern.encode(), np.uint8) for pattern in (lowest, highest))
    return bool((lines - low <= high - low).all())  # what is below wraps round


def _table_columns(block: Bits, n: int, numbered: bool) -> tuple[Ints, Bits, Bits] | None:
    """Each line's setting as a key (none without that column), its bases and its bits, in the file's order."""
    lowest, highest = ("," * numbered + f"{letter * n},{bit * n}\n" for letter, bit in ("X0", "Z1"))
    ends = np.flatnonzero(block == ord("\n")) + 1
    starts = np.append(0, ends[:-1])
    digits = ends - starts - len(lowest)
    if digits.min() < numbered or digits.max() > _MOST_DIGITS * numbered:
        return None
    lines = sliding_window_view(block, len(lowest))[starts + digits]
    if not _between(lines, lowest, highest):
        return None
    keys = np.ones(len(lines) * numbered, np.int64)  # the leading 1 tells "07" from "7"
    for place in range(digits.max()):
        longer = np.flatnonzero(digits > place)
        digit = block[starts[longer] + place] - np.uint8(ord("0"))
        if digit.max() > 9:
            return None
        keys[longer] = 10 * keys[longer] + digit
    bases, bits = lines[:, int(numbered) : -n - 2], lines[:, -n - 1 : -1]
    return keys, bases - np.uint8(ord("X")), bits - np.uint8(ord("0"))


def _top_of_table(text: str, body: int, header: list[str], reading: Reading) -> Table | None:
    """The tolerant reader's view of the comments, the header and the first rows, if that is the plain one."""
    end = body
    for _ in range(SNIFFED_LINES):  # so it chooses the delimiter as it would for the whole text
        end = text.find("\n", end) + 1 or len(text)
    first_line = text.count("\n", 0, body) + 1
    plain: list[Row] = list(enumerate((line.split(",") for line in text[body:end].split()), first_line))
    # A trial, since a reading that is handed on to the tolerant reader must be untouched.
    trial = copy.deepcopy(reading, {id(reading.probabilities): reading.probabilities})
    try:
        rows = read_rows(text[:end], trial)
        table = parse_table(rows, trial)
    except InputError:
        return None
    roles = {name: [column] for column, name in enumerate(header)}
    if (list(table.header), table.columns, table.rows) != (header, roles, plain):
        return None
    if trial.shots is not None or trial.coordinates or len(table.calibrations) > 1:
        return None
    return parse_table(rows, reading)
