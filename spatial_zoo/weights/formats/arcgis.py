"""ArcGIS's spatial weights: the binary matrix, the table exported from it, and the text form."""

import re
import struct
import warnings
from contextlib import closing

import pandas as pd

from spatial_zoo.errors import WeightsError, listing
from spatial_zoo.weights.alignment.graphs import links_of
from spatial_zoo.weights.alignment.tables import frame_links
from spatial_zoo.weights.formats.geoda import read_triples
from spatial_zoo.weights.formats.source import Contents, File


def is_swm(file: File) -> bool:
    """Whether the file is named as a binary matrix, or has the header of a recent one."""
    return file.suffix == ".swm" or file.raw.startswith(b"VERSION@")


def swm_column(file: File) -> str:
    """Return the id field, which old headers give first and recent ones as UNIQUEID."""
    header = file.raw[:1000].decode(errors="replace")
    found = re.search("UNIQUEID@([^;]*)", header)
    return found[1] if found else header.partition(";")[0]


def read_swm(file: File) -> Contents:
    """Read a binary matrix with libpysal."""
    from libpysal.io.iohandlers.arcgis_swm import ArcGISSwmIO

    try:
        # libpysal warns of islands, which a model reports in its turn.
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),
            closing(ArcGISSwmIO(str(file.path), "r")) as reader,
        ):
            w = reader.read()
    except (struct.error, ValueError, LookupError, MemoryError) as error:
        raise WeightsError(f"The .swm file is damaged ({error}). Export it again.") from None
    links = links_of(w)
    return Contents(links, len(links.ids))


def is_dbf(file: File) -> bool:
    """Whether the file is named as a dBase table."""
    return file.suffix == ".dbf"


def dbf_column(file: File) -> str:
    """Return the id field, which is the one before NID."""
    return str(_dbf_table(file).columns[0])


def read_dbf(file: File) -> Contents:
    """Read a table of the id field, NID and WEIGHT."""
    return Contents(frame_links(_dbf_table(file)), None)


def is_text(file: File) -> bool:
    """Whether the first line is the name of a field, and the next has the length of a link."""
    header, first = file.head
    return len(header) == 1 and header[0].isidentifier() and len(first) == 3


def text_column(file: File) -> str:
    """Return the id field, which is the first line."""
    return file.head[0][0]


def read_text(file: File) -> Contents:
    """Read lines of two ids and a weight. libpysal's reader takes only whole numbers as ids."""
    return Contents(read_triples(file), None)


def _dbf_table(file: File) -> pd.DataFrame:
    from libpysal.io.iohandlers.pyDbfIO import DBF

    try:
        with closing(DBF(str(file.path), "r")) as reader:
            table = pd.DataFrame(reader.read(), columns=reader.header)
    except (struct.error, ValueError, LookupError, AssertionError, OSError) as error:
        raise WeightsError(f"The .dbf file is damaged ({error}). Export it again.") from None
    # ArcGIS may put a column of row numbers first.
    if table.shape[1] not in (3, 4) or table.columns[-1].lower() != "weight":
        raise WeightsError(
            "A table of weights ends with the columns of the id, NID and WEIGHT, but this has "
            f"{listing(table.columns)}. Use ArcGIS's Convert Spatial Weights Matrix to Table."
        )
    return table.iloc[:, -3:]
