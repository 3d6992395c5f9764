"""A Griffe extension that turns plain-text docstrings into Markdown."""

import re

import griffe


def _prose(text):
    """Outside code spans, the characters of a formula are not markup."""
    pieces = re.split(r"(`[^`]*`)", " ".join(text.split()))
    pieces[::2] = [re.sub(r"([*_\[\]|])", r"\\\1", each).replace("<", "&lt;") for each in pieces[::2]]
    return "".join(pieces)


def _paragraph(text):
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    heading, _, body = text.partition(":\n    ")
    if body and "\n" not in heading:
        items = [item.partition(": ") for item in re.split(r"\n    (?=\S)", body)]
        return f"**{heading}**\n\n" + "\n".join(
            f"- `{name}`: {_prose(meaning)}" for name, _, meaning in items
        )
    return text if text.startswith("    ") else _prose(text)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            obj.docstring.value = "\n\n".join(map(_paragraph, obj.docstring.value.split("\n\n")))
