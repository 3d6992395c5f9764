"""The text format of Huang's predicting-quantum-properties: the qubit count, then "Z 1 X -1" per shot."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from labshadow.data.dataset import Dataset
from labshadow.data.readers.cells import Row, clean
from labshadow.data.readers.clean_files import clean_huang_shots
from labshadow.data.readers.reading import Reading

_SHOT = re.compile(
    r"^[ \t\"]*[XYZ](?:[\s,;\"]+[+\-−]?1[\s,;\"]+[XYZ])*[\s,;\"]+[+\-−]?1[ \t,;\"]*$", re.I | re.M
)
_BITS = {"1": 0, "+1": 0, "-1": 1}


def word_rows(text: str) -> Iterator[Row]:
    """The words of each line that is neither blank nor a comment."""
    rows = ((line, re.findall(r"[^\s,;\"]+", clean(each))) for line, each in enumerate(text.split("\n"), 1))
    return ((line, words) for line, words in rows if words and not words[0].startswith("#"))


def is_huang(text: str) -> bool:
    """Whether a lone number near the top is followed by a line of letters and eigenvalues."""
    rows = list(itertools.islice(word_rows(text[:200_000]), 12))
    return any(
        len(first) == 1 and first[0].isdecimal() and _SHOT.match(" ".join(second)) is not None
        for (_, first), (_, second) in itertools.pairwise(rows)
    ) or bool(rows and len(rows[0][1]) > 3 and _SHOT.match(" ".join(rows[0][1])))


def read_huang(text: str, reading: Reading) -> Dataset:
    """Qubit 0 comes first, and outcomes are eigenvalues."""
    if (shots := clean_huang_shots(text)) is not None:
        return reading.pauli_shots(*shots)
    rows = list(word_rows(text))
    start = next((index for index, (_, words) in enumerate(rows) if _SHOT.match(" ".join(words))), None)
    if start is None:
        raise reading.error('no line looks like "Z 1 X -1".')
    counts = [
        index
        for index in range(start)
        if len(rows[index][1]) == 1 and re.fullmatch(r"\d{1,9}", rows[index][1][0])
    ]
    n, start = (int(rows[counts[-1]][1][0]), counts[-1] + 1) if counts else (len(rows[start][1]) // 2, start)
    bases, bits = [], []
    for line, words in rows[start:]:
        letters = "".join(words[::2]).upper()
        if (
            len(words) != 2 * n
            or len(letters) != n
            or letters.strip("XYZ")
            or not _BITS.keys() >= set(words[1::2])
        ):
            raise reading.error(f"expected {n} pairs of a letter X, Y or Z and an eigenvalue 1 or -1.", line)
        bases.append(letters)
        bits.append([_BITS[word] for word in words[1::2]])
    digits = np.frombuffer("".join(bases).encode(), np.uint8).reshape(-1, n) - ord("X")
    return reading.pauli_shots(digits, np.array(bits, np.uint8))
