"""Read weights from a file of any known format."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, WeightsError, warn
from spatial_zoo.weights.alignment.align import from_links
from spatial_zoo.weights.alignment.graphs import to_graph
from spatial_zoo.weights.formats import FORMATS, Format
from spatial_zoo.weights.formats.file_ids import first_number, identified, is_column
from spatial_zoo.weights.formats.source import File, unexpected

if TYPE_CHECKING:
    from libpysal.graph import Graph


def read(
    path: str | os.PathLike[str],
    *,
    ids: Iterable[object] | None = None,
    binary: bool | None = None,
    encoding: str | None = None,
) -> "Graph":
    """Read a GAL, GWT, INLA, GeoBUGS, Matrix Market, MATLAB or ArcGIS file.

    Parameters
    ----------
    path : str or path
        The file. Its contents tell the format.
    ids : array-like, optional
        All the ids, such as ``data.index``. If the file only numbers its places, they are given
        to its records in order, unless they are those very numbers. They also name the islands
        of a file that lists only links.
    binary : bool, optional
        Whether to give every link between two places the weight 1. By default the file's values
        are taken as weights, with a warning if those of a GWT file could be distances.
    encoding : str, optional
        Needed only for ids in a legacy code page, such as ``"cp1252"``.

    Returns
    -------
    libpysal.graph.Graph
        Ids are integers if all are written as plain integers, and otherwise text, so ``"01001"``
        keeps its zero. Without `ids`, the rows of a matrix are numbered from 1.
    """
    with _naming(path):
        given = None if ids is None else pd.Index(ids)
        file = File(Path(path), encoding, given)
        kind = _format_of(file)
        contents = kind.read(file)
        links = identified(contents, kind.id_column(file), given)
        if binary and contents.weighted:
            # A line from a place to itself is no link: it is how libpysal writes an island.
            linked = links.heads != links.tails
            # A distance of zero is a link, but a weight of zero is none.
            linked &= contents.maybe_distances | (links.values != 0)
            links = replace(links, values=linked.astype(float))
        doubtful = binary is None and contents.maybe_distances
        if doubtful and _could_be_distances(links.heads, links.tails, links.values):
            warn(
                "The third column of the GWT file is taken as weights. If it holds distances, as "
                "GeoDa writes, read it with binary=True; binary=False keeps it without this "
                "warning.",
                DataWarning,
            )
        return to_graph(from_links(links), links.ids, links.keying)


def id_column(path: str | os.PathLike[str], encoding: str | None = None) -> str | None:
    """Return the id column that a file names."""
    with _naming(path):
        file = File(Path(path), encoding)
        column = _format_of(file).id_column(file)
        return column if is_column(column) else None


def numbers_records(path: str | os.PathLike[str], encoding: str | None = None) -> bool:
    """Whether a file that names no id column numbers its places as the rows of a table."""
    with _naming(path):
        file = File(Path(path), encoding)
        kind = _format_of(file)
        return first_number(kind.read(file)) in kind.starts


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except WeightsError as error:
        raise WeightsError(f"Cannot read the weights in {Path(path)}. {error}") from None


def _format_of(file: File) -> Format:
    for kind in FORMATS:
        if kind.recognizes(file):
            return kind
    number, words = next(file.lines(), (1, []))
    error = unexpected(number, words, "a GAL or GWT header, such as '49' or '0 49 layer id'")
    raise WeightsError(f"{error} The formats are: {', '.join(kind.name for kind in FORMATS)}.")


def _could_be_distances(heads: np.ndarray, tails: np.ndarray, values: np.ndarray) -> bool:
    between = values[heads != tails]
    sums = np.bincount(heads, weights=values)
    standardized = np.allclose(sums[sums != 0], 1, atol=1e-3)
    return bool((between != between[:1]).any()) and not standardized
