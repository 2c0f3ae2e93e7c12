"""Read GAL and GWT files."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, WeightsError, listing, warn
from spatial_zoo.limits import check_links, check_places
from spatial_zoo.weights.align import from_links
from spatial_zoo.weights.graphs import Links, to_graph
from spatial_zoo.weights.ids import checked_ids, id_keys, unambiguous_keys

if TYPE_CHECKING:
    from libpysal.graph import Graph

# The number and the words of each line that is not blank.
type _Lines = Iterator[tuple[int, list[str]]]

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_COUNT = re.compile("[0-9]{1,18}")


def read(
    path: str | os.PathLike[str],
    *,
    ids: Iterable[object] | None = None,
    binary: bool | None = None,
    encoding: str | None = None,
) -> "Graph":
    """Read a GAL or a GWT file, told apart by their contents.

    Parameters
    ----------
    path : str or path
        The file. Its first line is ``n`` or ``0 n layer id_column``.
    ids : array-like, optional
        All the ids, such as ``data.index``. Needed only for the islands of a GWT file, which
        the format cannot name.
    binary : bool, optional
        Whether to give every link between two places in a GWT file the weight 1. By default the
        third column is taken as weights, with a warning if it could hold distances.
    encoding : str, optional
        Needed only for ids in a legacy code page, such as ``"cp1252"``.

    Returns
    -------
    libpysal.graph.Graph
        Ids are integers if all are written as plain integers, and otherwise text, so ``"01001"``
        keeps its zero.
    """
    path = Path(path)
    try:
        lines = _lines(_text(path, encoding))
        places = _header(lines)
        first = next(lines, None)
        if first is None:
            raise WeightsError("There are no links after the header. Export the file again.")
        if len(first[1]) == 3:
            links = _gwt(chain([first], lines), places, ids, binary)
        else:
            links = _gal(chain([first], lines), places)
        return to_graph(from_links(links), links.ids)
    except WeightsError as error:
        raise WeightsError(f"Cannot read the weights in {path}. {error}") from None


def id_column(path: str | os.PathLike[str], encoding: str | None = None) -> str | None:
    """Return the id column that a header of the form ``0 n layer id_column`` names."""
    _, words = next(_lines(_text(Path(path), encoding)), (0, []))
    return words[-1] if len(words) >= 4 and words[0] == "0" else None


def _text(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise WeightsError(f"{error.strerror}. Check the path.") from error
    if encoding is None:
        # Either format starts with a digit, so a zero byte beside it means UTF-16 without a mark.
        unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8")
        encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), unmarked)
    try:
        # Bad bytes do no harm in the header's layer name; `_typed` refuses them in an id.
        return raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise WeightsError(f"There is no encoding {encoding!r}. Try 'cp1252'.") from None


def _lines(text: str) -> _Lines:
    for number, line in enumerate(text.splitlines(), start=1):
        if words := line.split():
            yield number, words


def _unexpected(number: int, words: list[str], expected: str) -> WeightsError:
    return WeightsError(f"Line {number} should hold {expected}, not {' '.join(words)[:60]!r}.")


def _header(lines: _Lines) -> int:
    number, words = next(lines, (1, [""]))
    count = words[1] if len(words) > 1 and words[0] == "0" else " ".join(words)
    if not _COUNT.fullmatch(count):
        raise _unexpected(number, words, "a GAL or GWT header, such as '49' or '0 49 layer id'")
    check_places(int(count))
    return int(count)


def _gal(lines: _Lines, places: int) -> Links:
    focal: list[str] = []
    counts: list[int] = []
    neighbors: list[str] = []
    for number, words in lines:
        if len(words) != 2 or not _COUNT.fullmatch(words[1]):
            raise _unexpected(number, words, "an id without spaces and its number of neighbours")
        count = int(words[1])
        end = len(neighbors) + count
        check_links(end)
        # An island's list is blank or absent, and a long list may be wrapped.
        while len(neighbors) < end and (line := next(lines, None)):
            neighbors += line[1]
        if len(neighbors) != end:
            raise WeightsError(
                f"Line {number} gives {words[0]!r} {count} neighbours, but the list after it has "
                "another length. Correct the count or the list."
            )
        focal.append(words[0])
        counts.append(count)
    _check_count(len(focal), places)

    names = checked_ids(pd.Index(focal), "the file")
    listed = pd.Index(neighbors, dtype=names.dtype)
    tails = names.get_indexer(listed)
    if (tails < 0).any():
        raise WeightsError(
            f"These neighbours have no entry of their own: {listing(listed[tails < 0].unique())}. "
            "Correct their spelling, or add them."
        )
    return Links(_typed(names), np.repeat(np.arange(places), counts), tails, np.ones(len(tails)))


def _gwt(lines: _Lines, places: int, ids: Iterable[object] | None, binary: bool | None) -> Links:
    focal, neighbors, numbers = [], [], []
    for number, words in lines:
        try:
            head, tail, value = words
            numbers.append(float(value))
        except ValueError:
            raise _unexpected(number, words, "two ids and a number with a decimal point") from None
        focal.append(head)
        neighbors.append(tail)
    check_links(len(numbers))
    codes, names = pd.Index(focal + neighbors).factorize()
    heads, tails = codes.reshape(2, -1)
    if len(names) < places:
        names = names.append(_islands(names, places, ids))
    _check_count(len(names), places)

    values = np.array(numbers)
    if binary:
        # A line from a place to itself is no link: it is how libpysal writes an island.
        values = (heads != tails).astype(float)
    elif binary is None and _could_be_distances(heads, tails, values):
        warn(
            "The third column of the GWT file is taken as weights. If it holds distances, as "
            "GeoDa writes, read it with binary=True; binary=False keeps it without this warning.",
            DataWarning,
        )
    return Links(_typed(names), heads, tails, values)


def _could_be_distances(heads: np.ndarray, tails: np.ndarray, values: np.ndarray) -> bool:
    between = values[heads != tails]
    sums = np.bincount(heads, weights=values)
    standardized = np.allclose(sums[sums != 0], 1, atol=1e-3)
    return bool((between != between[:1]).any()) and not standardized


def _islands(named: pd.Index, places: int, ids: Iterable[object] | None) -> pd.Index:
    """Name the places that the header of a GWT file counts but no link mentions."""
    keys = id_keys(named)
    # A wrong guess at consecutive numbers cannot pass unseen: it would not match the data's ids.
    start = 0 if "0" in keys else 1
    everyone = pd.RangeIndex(start, start + places) if ids is None else pd.Index(ids)
    all_keys = unambiguous_keys(checked_ids(everyone, "ids"), "ids")
    strangers = named[~keys.isin(all_keys)]
    if not len(strangers) and len(everyone) == places:
        return everyone[~all_keys.isin(keys)].astype(str)
    if ids is not None:
        lacking = f" and lacks {listing(strangers)}" if len(strangers) else ""
        raise WeightsError(
            f"The header counts {places:,} places; ids has {len(everyone):,}{lacking}. "
            "Give the ids of exactly the places that the file was made for."
        )
    raise WeightsError(
        f"The header counts {places:,} places, but the links name only {len(named):,}. "
        "If the others are islands, say who they are: read(path, ids=data.index)."
    )


def _check_count(found: int, places: int) -> None:
    if found != places:
        raise WeightsError(
            f"The header counts {places:,} places, but the file has {found:,}. "
            "Correct the header, or export the file again."
        )


def _typed(names: pd.Index) -> pd.Index:
    """Return ids as integers if that loses nothing."""
    garbled = names.str.contains(_UNDECODED, regex=False)
    if garbled.any():
        raise WeightsError(
            f"The ids {listing(names[garbled])} cannot be decoded. "
            "Save the file as UTF-8, or name its encoding, as in encoding='cp1252'."
        )
    plain = names.str.fullmatch("(?:0|-?[1-9][0-9]{0,17})").all()
    return names.astype(np.int64) if plain else names
