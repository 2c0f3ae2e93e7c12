"""A weights file as it is given to a format's reader, and what the reader returns."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import pandas as pd

from spatial_zoo.errors import WeightsError
from spatial_zoo.weights.alignment.ids import written_in_full
from spatial_zoo.weights.alignment.links import Links

#: The number and the words of a line that is not blank.
type Line = tuple[int, list[str]]

COUNT = re.compile("[0-9]{1,18}")

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_WORD = re.compile(r'"([^"]+)"(?!\S)|(\S+)')


@dataclass(frozen=True, eq=False)
class File:
    """A file, with what the caller knows of its encoding and its ids."""

    path: Path
    encoding: str | None = None
    ids: pd.Index | None = None

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return self.path.suffix.lower()

    @cached_property
    def raw(self) -> bytes:
        """The contents as they are stored."""
        try:
            return self.path.read_bytes()
        except OSError as error:
            raise WeightsError(f"{error.strerror}. Check the path.") from error

    @cached_property
    def text(self) -> str:
        """The contents as text, with whole numbers written in full."""
        encoding = self.encoding or _detected_encoding(self.raw)
        try:
            # Bad bytes do no harm in a comment or a layer's name, and are refused in an id.
            text = self.raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
        except LookupError:
            raise WeightsError(f"There is no encoding {encoding!r}. Try 'cp1252'.") from None
        return written_in_full(text)

    @cached_property
    def head(self) -> list[list[str]]:
        """The words of the first two lines, which are empty if the file ends before them."""
        found = [words for _, words in islice(self.lines(), 2)]
        return [*found, [], []][:2]

    def lines(self, comment: str | None = None) -> Iterator[Line]:
        """Yield the lines that hold words. Quotes keep a name with spaces as one word."""
        for number, line in enumerate(self.text.splitlines(), start=1):
            if comment is not None:
                line = line.partition(comment)[0]
            words = list(map("".join, _WORD.findall(line))) if '"' in line else line.split()
            if words:
                yield number, words


@dataclass(frozen=True, eq=False)
class Contents:
    """What a file holds.

    Attributes
    ----------
    links : Links
        With the ids as they are written.
    places : int or None
        How many places there are, counting islands that no link names; None if it is not stated.
    weighted : bool
        Whether the links have values of their own.
    maybe_distances : bool
        Whether programs write distances where the weights should be.
    """

    links: Links
    places: int | None
    weighted: bool = True
    maybe_distances: bool = False


def unexpected(number: int, words: list[str], expected: str) -> WeightsError:
    """Return the error for a line that does not hold what it should."""
    return WeightsError(f"Line {number} should hold {expected}, not {' '.join(words)[:60]!r}.")


def _detected_encoding(raw: bytes) -> str:
    # Every format starts in ASCII, so a zero byte there means UTF-16 without a mark.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8")
    return next((name for mark, name in _MARKS.items() if raw.startswith(mark)), unmarked)
