"""GAL and GWT files. libpysal's readers lose leading zeros, and check neither counts nor ids."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from spatial_zoo.errors import WeightsError, listing
from spatial_zoo.limits import check_links, check_places
from spatial_zoo.weights.alignment.ids import checked_ids
from spatial_zoo.weights.alignment.links import Links, paired_links
from spatial_zoo.weights.formats.source import COUNT, Contents, File, Line, unexpected
from spatial_zoo.weights.formats.spaces import Names


def is_geoda(file: File) -> bool:
    """Whether the file starts with ``n`` or ``0 n layer id_column``, or the same with a 1."""
    return _places(file.head[0]) is not None


def header_column(file: File) -> str | None:
    """Return the id column that the header names."""
    header = file.head[0]
    return header[-1] if len(header) >= 4 else None


def read_geoda(file: File) -> Contents:
    """Read either format: a GWT file has three fields in a line, and a GAL file starts with two."""
    header, first = file.head
    places = _places(header) or 0
    check_places(places)
    if not first:
        raise WeightsError("There are no links after the header. Export the file again.")
    try:
        if len(first) >= 3:
            return Contents(read_triples(file), places, maybe_distances=True)
        links = _gal(_body(file))
    except WeightsError:
        entries = _entries_with_spaces(_body(file), places)
        if entries is None:
            raise
        links = _gal(entries)
    check_count(len(links.ids), places)
    return Contents(links, places, weighted=False)


def read_triples(file: File) -> Links:
    """Read the lines after the first as two ids and a weight."""
    focal, neighbors, values = [], [], []
    names = None
    for number, words in _body(file):
        ends = words[:-1]
        if len(ends) > 2:
            names = names or Names.of(() if file.ids is None else file.ids)
            ends = names.split(ends, 2) or ends
        try:
            head, tail = ends
            values.append(float(words[-1]))
        except ValueError:
            raise _not_a_triple(number, words) from None
        focal.append(head)
        neighbors.append(tail)
    return paired_links(pd.Index(focal), pd.Index(neighbors), np.array(values))


def check_count(found: int, places: int) -> None:
    """Refuse a file that has another number of places than its header states."""
    if found != places:
        raise WeightsError(
            f"The header counts {places:,} places, but the file has {found:,}. "
            "Correct the header, or export the file again."
        )


def _places(header: list[str]) -> int | None:
    # "1 2 1" is a link of a file that has lost its header.
    flags = ("0", "1") if len(header) >= 4 and not COUNT.fullmatch(header[-1]) else ("0",)
    count = header[1] if len(header) > 1 and header[0] in flags else " ".join(header)
    return int(count) if COUNT.fullmatch(count) else None


def _body(file: File) -> Iterator[Line]:
    return islice(file.lines(), 1, None)


def _not_a_triple(number: int, words: list[str]) -> WeightsError:
    error = unexpected(number, words, "two ids and a number with a decimal point")
    if len(words) <= 3:
        return error
    return WeightsError(f"{error} Put ids with spaces in quotes, or list them: ids=data.index.")


def _gal(entries: Iterable[Line]) -> Links:
    lines = iter(entries)
    focal: list[str] = []
    counts: list[int] = []
    neighbors: list[str] = []
    for number, words in lines:
        if len(words) != 2 or not COUNT.fullmatch(words[1]):
            raise unexpected(number, words, "an id and its number of neighbours")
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

    names = checked_ids(pd.Index(focal), "the file")
    listed = pd.Index(neighbors, dtype=names.dtype)
    tails = names.get_indexer(listed)
    if (tails < 0).any():
        raise WeightsError(
            f"These neighbours have no entry of their own: {listing(listed[tails < 0].unique())}. "
            "Correct their spelling, or add them."
        )
    return Links(names, np.repeat(np.arange(len(names)), counts), tails, np.ones(len(tails)))


def _entries_with_spaces(lines: Iterator[Line], places: int) -> list[Line] | None:
    """Join the words of each id, or return None if this is no GAL file with spaces in its ids."""
    entries = []
    for number, (*parts, count) in lines:
        if not parts or not COUNT.fullmatch(count):
            return None
        listed = next(lines, (number, [])) if int(count) else (number, [])
        entries.append((number, " ".join(parts), count, listed))
    names = Names.of(name for _, name, _, _ in entries)
    worded = any(character.isalpha() for name in names.known for character in name)
    if len(entries) != places or names.longest == 1 or not worded:
        return None
    joined: list[Line] = []
    for number, name, count, (next_number, words) in entries:
        neighbors = names.split(words, int(count))
        if neighbors is None:
            raise WeightsError(
                f"The ids have spaces in them, and line {next_number} does not part in just one "
                f"way into the {count} neighbours of {name!r}. Put the ids in quotes."
            )
        joined.append((number, [name, count]))
        if neighbors:
            joined.append((next_number, neighbors))
    return joined
