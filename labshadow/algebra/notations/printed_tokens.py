"""The words of a printed sum: numbers, labels, names, strings and marks."""

import re
from typing import NamedTuple

REAL = r"(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+"
_IMAGINARY = rf"{REAL}(?:[jJ]|i(?![IXYZixyz\d]))"
_WORD = r"(?:[IXYZixyz](?:_?\d{1,9}+)?+)++(?![\w(])"
#: One Pauli string without a sign or a coefficient. A small i before a capital is the imaginary unit.
LABEL = rf"(?!i[\s*]*+[IXYZ_]){_WORD}(?:[^\S\n]*+\*?+[^\S\n]*+{_WORD})*+"
_PLAIN = re.compile(LABEL)
_TOKEN = re.compile(
    rf"""\s*+(?:
      (?P<number>{_IMAGINARY}|{REAL}(?:[ ]*+[+-]{_IMAGINARY})?|i(?=[\s*]*+[IXYZ_]))
    | (?P<label>{LABEL})
    | (?P<stim>[IXYZ_]++(?![\w(]))
    | (?P<bracket>\[\s*+(?:[IXYZ][^\s,'"()\[\]]++\s*+)++\])
    | (?P<observable><SparseObservable[^<>]*+>)
    | (?P<name>[^\W\d][\w.]*+)
    | (?P<string>'[^'\n]*+'|"[^"\n]*+")
    | (?P<mark>\*\*|\S))""",
    re.VERBOSE,
)


class Token(NamedTuple):
    """A word, with its place in the text. Its kind is a group of `_TOKEN`, or "end"."""

    kind: str
    text: str
    start: int


def is_plain_label(text: str) -> bool:
    """Whether this is one Pauli string without a sign or a coefficient."""
    return _PLAIN.fullmatch(text) is not None


def tokens_of(text: str) -> list[Token]:
    """Every word, and then an empty one that marks the end."""
    text = text.replace("−", "-").rstrip()
    words = [
        Token(kind, match[kind], match.start(kind))
        for match in _TOKEN.finditer(text)
        if (kind := match.lastgroup)
    ]
    return [*words, Token("end", "", len(text))]
