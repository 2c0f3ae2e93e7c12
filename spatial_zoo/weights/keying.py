"""What is known of the ids of a graph, noted on the graph by whatever made it.

Users pickle graphs, and a pickle names this module, so it must not move.
"""

from enum import Enum, auto
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from libpysal.graph import Graph

_NOTE = "_spatial_zoo_keying"


class Keying(Enum):
    """Where the ids of a graph come from, which decides how its match to the data is checked."""

    #: Made elsewhere. If they count up from 0 or 1, they may be positions.
    UNKNOWN = auto()
    #: A file's record numbers, which may be positions or the values of an id column.
    NUMBERS = auto()
    #: Given to a file's records in their order, on trust.
    ORDER = auto()
    #: The ids of places on a map.
    IDS = auto()
    #: Ids that need no check, of a graph that need not follow the map.
    SETTLED = auto()


def keyed(graph: "Graph", keying: Keying) -> "Graph":
    """Note `keying` on `graph`, and return it."""
    setattr(graph, _NOTE, keying)
    return graph


def keying_of(graph: "Graph") -> Keying:
    """Return what `keyed` noted."""
    return getattr(graph, _NOTE, Keying.UNKNOWN)
