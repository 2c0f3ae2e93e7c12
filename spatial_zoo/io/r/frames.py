"""Read a data frame, with the geometry of sf or sp, from R's .rds and .RData files."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, DataWarning, listing, warn
from spatial_zoo.io.labels import with_plain_ids
from spatial_zoo.io.missing import MissingCodes
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.io.r.columns import ATOMIC, to_column
from spatial_zoo.io.r.objects import RValue, parse
from spatial_zoo.io.source import Source
from spatial_zoo.io.text.header import distinct_names
from spatial_zoo.limits import check_bytes, check_places

ROW_NAMES = "row_names"


def read_r(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read the data frame in a file, or the one of several that the layer option names."""
    table = _choose(parse(source.content(), options.encoding), source, options.layer)
    is_sp = table.kind == "S4"
    data = table.attributes["data"] if is_sp else table
    rows = _row_names(data)
    # R stores a run such as 1:n in a few bytes, so the file's own size says little.
    check_bytes(4 * len(rows) * len(data.elements()))
    columns = list(_columns(data, len(rows), options.missing_codes))
    active = table.text("sf_column")
    if is_sp:
        from spatial_zoo.io.r.shapes import sp_geometry

        taken = any(name == "geometry" for name, _ in columns)
        active = "geometry_" if taken else "geometry"
        columns.append((active, sp_geometry(table)))
    names = distinct_names({j: name or f"column_{j + 1}" for j, (name, _) in enumerate(columns)})
    arrays = {names[j]: column.array for j, (_, column) in enumerate(columns)}
    index = _index(rows, options.id, ROW_NAMES + "_" * (ROW_NAMES in arrays))
    frame = with_plain_ids(pd.DataFrame(arrays, index=index), options.id)
    return _with_active_geometry(frame, active)


def _choose(saved: RValue, source: Source, layer: str | None) -> RValue:
    if _is_table(saved):
        if layer is not None:
            raise DataError("The file holds one table, with no name. Leave out the layer option.")
        return saved
    objects = {name or str(i): value for i, (name, value) in enumerate(saved.pairs(), start=1)}
    tables = {name: value for name, value in objects.items() if _is_table(value)}
    if not tables:
        held = f", only {listing(objects)}" if objects else ""
        raise DataError(
            f"The file holds no data frame{held}. In R, save a data frame or an sf object with "
            "saveRDS."
        )
    return tables[source.choose(list(tables), layer, "layer", "data frames")]


def _is_table(value: RValue) -> bool:
    if value.kind == "S4":
        return {"data", "proj4string"} <= value.attributes.keys()
    return value.kind == "VEC" and "row.names" in value.attributes


def _row_names(data: RValue) -> pd.Index:
    stored = data.attributes["row.names"]
    if stored.kind == "STR":
        return pd.Index(stored.strings(), dtype="str")
    numbers = stored.numbers()
    if not np.ma.is_masked(numbers):
        return pd.Index(numbers, dtype=np.int64)
    # R writes 1 to n as NA and n, of either sign.
    count = abs(int(numbers[1]))
    check_places(count)
    return pd.RangeIndex(1, count + 1)


def _index(rows: pd.Index, id: str | None, name: str) -> pd.Index:
    """Return the row names, unless they only count the rows."""
    if id == name:
        return rows.rename(name)
    positions = pd.RangeIndex(len(rows))
    if any(rows.equals((positions + first).astype(rows.dtype)) for first in (0, 1)):
        return positions
    # An index with a name passes for ids, and whole numbers may be left over from sorting.
    return rows if id is None and rows.dtype.kind == "i" else rows.rename(name)


def _columns(data: RValue, length: int, codes: MissingCodes) -> Iterator[tuple[str, pd.Series]]:
    """Yield the columns. Those of a matrix or frame within the frame are named as R prints them."""
    for name, vector in data.pairs():
        if "sfc" in vector.classes:
            from spatial_zoo.io.r.shapes import sf_geometry

            yield name, sf_geometry(vector)
        elif _is_table(vector):
            for inner, column in _columns(vector, length, codes):
                yield f"{name}.{inner}", column
        elif vector.kind in ATOMIC:
            yield from _split(name, vector, to_column(name, vector, codes), length)
        else:
            warn(
                f"Left out the column {name!r}, which holds lists or other objects rather than "
                "plain values. Convert it in R if it is needed.",
                DataWarning,
            )


def _split(
    name: str, vector: RValue, values: pd.Series, length: int
) -> Iterator[tuple[str, pd.Series]]:
    if len(values) == length or "dim" not in vector.attributes:
        yield name, values
        return
    width = len(values) // length
    headings = [str(j + 1) for j in range(width)]
    if "dimnames" in vector.attributes:
        stored = vector.attributes["dimnames"].elements()
        if len(stored) == 2 and stored[1].kind == "STR":
            headings = [str(heading) for heading in stored[1].strings()]
    for j, heading in enumerate(headings):
        yield f"{name}.{heading}", values.iloc[j * length : (j + 1) * length]


def _with_active_geometry(frame: pd.DataFrame, active: str | None) -> pd.DataFrame:
    shapes = [name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"]
    if not shapes:
        return frame
    import geopandas

    return geopandas.GeoDataFrame(frame, geometry=active if active in shapes else shapes[0])
