"""Open a data file of any supported kind."""

import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from spatial_zoo.errors import DataError, SpatialZooError, listing, suggestion
from spatial_zoo.io.decoding import COMPRESSIONS, read_text
from spatial_zoo.io.delimited import split
from spatial_zoo.io.header import to_table
from spatial_zoo.io.layers import read_layer, read_parquet
from spatial_zoo.io.locating import with_geometry, with_ids
from spatial_zoo.io.workbook import read_sheet
from spatial_zoo.limits import check_places

_TEXT = (".csv", ".tsv", ".txt", ".dat", ".psv", "")
_OPTIONS = {
    "text": ("encoding", "separator", "decimal"),
    "Excel": ("sheet", "decimal"),
    "OpenDocument": ("sheet",),
    "Parquet": (),
    "GIS": ("layer", "encoding"),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    coordinates: Sequence[str] | None = None,
    crs: Any = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table of places from a local file.

    Encodings, separators, decimal marks, title rows and missing values are worked out from the
    file. Where it can be read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A GIS file that geopandas reads, delimited text (which may be compressed), an Excel
        workbook (.xlsx), or Parquet or GeoParquet.
    id : str, optional
        The column that becomes the index. Ids such as ``"01001"`` stay text. Blank and duplicate
        ids are errors.
    coordinates : pair of str, optional
        The columns of x (or longitude) and y (or latitude), from which points are built.
        Columns named like ``lon`` and ``lat`` may come in either order, and imply EPSG:4326.
    crs : str, int or pyproj.CRS, optional
        The coordinate system, such as ``"EPSG:4326"``, where the file does not state one. Nothing
        is reprojected.
    layer : str, optional
        The name of the layer, in a GIS file that has several.
    sheet : str, optional
        The name of the sheet, in a workbook that has several with data.
    encoding : str, optional
        The encoding, such as ``"cp1250"``, of text without a byte-order mark.
    separator : str, optional
        The character between values, or ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two then separates thousands.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        The latter if the file has geometry or `coordinates` is given.

    Raises
    ------
    DataError
        If the file is absent, damaged or ambiguous.
    LimitError
        If it is too large.

    Examples
    --------
    >>> sales = read_data("sales.csv", id="sale", coordinates=("x", "y"))  # doctest: +SKIP
    """
    file = _local_file(path)
    _check_options(id, coordinates, decimal)
    try:
        kind, member = _kind(file)
        given = {
            "layer": layer,
            "sheet": sheet,
            "encoding": encoding,
            "separator": separator,
            "decimal": decimal,
        }
        for option, value in given.items():
            if value is not None and option not in _OPTIONS[kind]:
                raise DataError(
                    f"The {option} option does not apply to {kind} files. Leave it out."
                )
        if kind == "text":
            frame = to_table(split(read_text(file, encoding, member), separator), id, decimal)
        elif kind == "Excel":
            frame = to_table(read_sheet(file, sheet), id, decimal)
        elif kind == "Parquet":
            frame = read_parquet(file)
        else:
            frame = read_layer(file, layer or sheet, encoding, _OPTIONS[kind][0])
    except SpatialZooError as error:
        raise type(error)(f"{file.name}: {error}") from error.__cause__
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each library has many errors of its own for a damaged file.
        raise DataError(
            f"{file.name} cannot be read ({error}). Check that it is complete and that its "
            "extension matches its format: CSV, Excel, Parquet, GeoPackage, shapefile or GeoJSON."
        ) from error

    if len(frame) == 0:
        raise DataError(f"{file.name} has no rows. Check that it is the file you meant.")
    check_places(len(frame))
    by_line = kind in ("text", "Excel")
    if id is not None:
        if frame.index.names != [None]:
            frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
        frame = with_ids(frame, id, "lines" if by_line else "rows")
    elif by_line:
        frame = frame.reset_index(drop=True)
    return with_geometry(frame, coordinates, crs)


def _local_file(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"The path must name a file, not be a {type(path).__name__}.")
    if re.match(r"[A-Za-z][\w+.-]+://|/vsi[a-z]", os.fspath(path)):
        raise DataError(f"{path} is not a local file. Download it first, and give its path.")
    file = Path(path).expanduser().absolute()
    if not os.path.exists(file):
        near = (
            suggestion(file.name, os.listdir(file.parent))
            if os.access(file.parent, os.R_OK) and file.parent.is_dir()
            else ""
        )
        hint = near if near.startswith("Did") else "Check the path."
        raise DataError(f"There is no file {os.fspath(path)!r}. {hint}")
    return file


def _check_options(id: object, coordinates: Sequence[str] | None, decimal: object) -> None:
    if id is not None and not isinstance(id, str):
        raise DataError(f"The id option must be the name of one column, not {id!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal option must be '.' or ',', not {decimal!r}.")
    if coordinates is not None:
        names = (
            list(coordinates) if pd.api.types.is_list_like(coordinates, allow_sets=False) else []
        )
        if len(names) != 2 or not all(isinstance(n, str) for n in names) or names[0] == names[1]:
            raise DataError(
                f"The coordinates option must name two columns, x and then y, not {coordinates!r}."
            )


def _kind(file: Path) -> tuple[str, str | None]:
    """Return the kind of file and, for a table in a ZIP archive, its name there.

    What a file starts with counts for more than what it is called.
    """
    if file.is_dir():
        return "GIS", None
    with file.open("rb") as stream:
        magic = stream.read(4)
    suffix = file.suffix.lower()
    if magic == b"PAR1":
        return "Parquet", None
    if magic == b"\xd0\xcf\x11\xe0" or suffix == ".xlsb":
        raise DataError(
            "This is a binary or password-protected Excel file. Save it as a plain .xlsx or as CSV."
        )
    if suffix == ".ods":
        return "OpenDocument", None
    if magic == b"PK\x03\x04":
        with zipfile.ZipFile(file) as archive:
            members = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        if "xl/workbook.xml" in members:
            return "Excel", None
        tables = [name for name in members if name.lower().endswith((".csv", ".tsv"))]
        if tables and not any(name.lower().endswith((".shp", ".gpkg")) for name in members):
            if len(tables) > 1:
                raise DataError(f"The archive has several tables: {listing(tables)}. Unpack it.")
            return "text", tables[0]
    elif suffix == ".tab":  # Both MapInfo and tab-separated text use this extension.
        return ("GIS" if magic.lower() == b"!tab" else "text"), None
    elif suffix in (*_TEXT, ".xls") or (
        suffix in COMPRESSIONS and Path(file.stem).suffix.lower() in _TEXT
    ):
        # Many programs export tab-separated text under the name .xls.
        return "text", None
    elif suffix in (".xlsx", ".xlsm", ".parquet", ".geoparquet"):
        raise DataError(f"This is not a whole {suffix} file. Save it again, or correct its name.")
    return "GIS", None
