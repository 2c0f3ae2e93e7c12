"""INLA's graphs: n, then for each place its number, a count and that many neighbours."""

import numpy as np
import pandas as pd

from spatial_zoo.errors import SpatialZooError, WeightsError
from spatial_zoo.limits import check_places
from spatial_zoo.weights.alignment.links import listed_links
from spatial_zoo.weights.formats.geoda import check_count
from spatial_zoo.weights.formats.source import COUNT, Contents, File, unexpected

_SUFFIXES = (".graph", ".adj", ".inla")
# INLA's binary form has the same numbers in 32 bits each, after a -1.
_BINARY_START = b"\xff" * 4


def is_binary_inla(file: File) -> bool:
    """Whether this is the form that ``inla.write.graph`` writes by default."""
    return file.raw.startswith(_BINARY_START)


def read_binary_inla(file: File) -> Contents:
    """Read the numbers, which are in the byte order of every usual machine."""
    count, extra = divmod(len(file.raw), 4)
    numbers = np.frombuffer(file.raw, "<i4", count)[1:]
    if extra or not len(numbers) or numbers.min() < 0:
        raise WeightsError(
            'This is not a whole binary INLA graph. Write it again, with mode="ascii".'
        )
    return _graph(numbers.tolist())


def is_inla(file: File) -> bool:
    """Whether the lines start with n alone, and then are each as long as their count says."""
    lines = (words for _, words in file.lines("#"))
    header = next(lines, [])
    if not header or not all(map(COUNT.fullmatch, header)) or file.suffix == ".gwt":
        return False
    if len(header) > 1:
        # INLA ignores line breaks. A GAL header of several words starts with 0 or 1.
        return int(header[0]) > 1 and (file.suffix in _SUFFIXES or _reads_as_inla(file))
    entries = 0
    for words in lines:
        if not all(map(COUNT.fullmatch, words)):
            return False
        # Lists may be wrapped or cut short, and then it takes the name, or a long line, to tell.
        if words[1:2] != [str(len(words) - 2)]:
            return file.suffix in _SUFFIXES or (len(file.head[1]) > 3 and entries > 0)
        entries += 1
    return entries == int(header[0]) or len(file.head[1]) > 3 or file.suffix in _SUFFIXES


def _reads_as_inla(file: File) -> bool:
    try:
        read_inla(file)
    except SpatialZooError:
        return False
    return True


def read_inla(file: File) -> Contents:
    """Read the numbers in turn, wherever the lines break."""
    numbers: list[int] = []
    for number, words in file.lines("#"):
        if not all(map(COUNT.fullmatch, words)):
            raise unexpected(number, words, "the whole numbers of an INLA graph")
        numbers += map(int, words)
    return _graph(numbers)


def _graph(numbers: list[int]) -> Contents:
    places, start = numbers[0], 1
    check_places(places)
    focal, counts, neighbors = [], [], []
    while start < len(numbers):
        place, *count = numbers[start : start + 2]
        end = start + 2 + sum(count)
        if end > len(numbers):
            raise WeightsError(
                f"The INLA graph ends within the entry of place {place}. Check that each count "
                "agrees with the neighbours after it."
            )
        focal.append(place)
        counts += count
        neighbors += numbers[start + 2 : end]
        start = end
    check_count(len(focal), places)
    links = listed_links(pd.Index(focal), counts, neighbors, np.ones(len(neighbors)))
    return Contents(links, places, weighted=False)
