"""What the `.tsf` and `.ts` formats share: `@tag value` lines, `@data`, then a series a line."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from wavets.errors import WavetsError

# Comments and blank lines, then a tag that one of the two formats has.
OPENING = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:[ \t]*(?:[#%][^\r\n]*)?[\r\n])*+[ \t]*"
    rb"(?=@(?:relation|attribute|frequency|horizon|problemname|timestamps|univariate|missing"
    rb"|dimensions?|equallength|serieslength|classlabel|targetlabel|data)\s)",
    re.I,
)


class Tagged(NamedTuple):
    tags: list[tuple[str, list[str]]]  # each in lower case, with the words after it
    lines: list[tuple[int, str]]  # of the data, each with its number from 1

    def words(self, tag: str) -> list[str]:
        return next((words for name, words in self.tags if name == tag), [])

    def says(self, tag: str) -> bool:
        return [word.lower() for word in self.words(tag)[:1]] == ["true"]


def is_tagged(data: bytes) -> bool:
    return OPENING.match(data) is not None


def blank_description(data: bytes) -> bytes:
    """Without the opening comments, whose code page then need not be guessed."""
    opening = OPENING.match(data)
    if opening is None:
        return data
    return re.sub(rb"[^\r\n]", b"", opening[0]) + data[opening.end() :]


def split_tagged(data: bytes) -> Tagged:
    tags: list[tuple[str, list[str]]] = []
    lines = []
    has_begun = False
    for number, text in enumerate(data.decode().split("\n"), start=1):
        line = text.strip()
        if not line or line.startswith(("#", "%")):
            continue
        if has_begun:
            lines.append((number, line))
        elif line.startswith("@"):
            tag, *words = line.split()
            tags.append((tag[1:].lower(), words))
            has_begun = tag.lower() == "@data"
        else:
            raise WavetsError(f"Line {number} has data, but no line above it says @data.")
    if not lines:
        raise WavetsError("It has no series under a line that says @data.")
    return Tagged(tags, lines)


def parse_values(text: str, line: int) -> Float64[np.ndarray, " steps"]:
    """Numbers between commas, with `?` for a missing one."""
    if not text.strip():
        return np.zeros(0)
    try:
        return np.array(text.replace("?", "nan").split(","), np.float64)
    except ValueError as error:
        cell = str(error).rpartition(": ")[2][:40]
        raise WavetsError(
            f"Line {line} has {cell} among its values, which is neither a number nor '?'."
        ) from None
