"""Open a data file of any supported kind."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from spatial_zoo.errors import DataError, SpatialZooError, suggestion
from spatial_zoo.interrupts import raise_if_interrupt
from spatial_zoo.io.formats import locate
from spatial_zoo.io.gis.joining import with_shapes
from spatial_zoo.io.gis.locating import CRSLike, with_geometry, with_ids
from spatial_zoo.io.missing import CodeChoice, MissingCodes, without_codes
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.limits import check_places


def read_data(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    coordinates: Sequence[str] | None = None,
    crs: CRSLike | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing_codes: CodeChoice | None = None,
    shapes: str | os.PathLike[str] | None = None,
    shapes_id: str | None = None,
) -> pd.DataFrame:
    """Read a table of places from a local file.

    Encodings, separators, decimal marks, title rows and missing values are worked out from the
    file. Where it can be read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A GIS file that geopandas reads, delimited text (which may be compressed), an Excel
        workbook, Parquet or GeoParquet, a Stata file (.dta), an R file (.rds, .rda or .RData), or
        a ZIP archive that holds one of these.
    id : str, optional
        The column that becomes the index. Ids such as ``"01001"`` stay text. Blank and duplicate
        ids are errors. It may also be the primary key of a GIS layer, such as ``"fid"``, or
        ``"row_names"`` in an R file.
    coordinates : pair of str, optional
        The columns of x (or longitude) and y (or latitude), from which points are built.
        Columns named like ``lon`` and ``lat`` may come in either order, and imply EPSG:4326.
    crs : str, int or pyproj.CRS, optional
        The coordinate system, such as ``"EPSG:4326"``, where the file does not state one. Nothing
        is reprojected.
    layer : str, optional
        The layer of a GIS file, the data frame of an R file or the file in a ZIP archive, where
        there are several. ``"maps/city.gpkg/tracts"`` names a file and a layer in it.
    sheet : str, optional
        The name of the sheet, in a workbook that has several with data.
    encoding : str, optional
        The encoding, such as ``"cp1250"``, of text without a byte-order mark.
    separator : str, optional
        The character between values, or ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two then separates thousands.
    missing_codes : list of str or float, or dict of such lists, optional
        The values that mean "missing", such as ``[-999, "n/a"]``. They replace the usual ones
        (``NA``, ``:``, the US census's ``-666666666`` and so on), so ``[]`` keeps every value.
        A dict, such as ``{"age": [99]}``, decides for the columns that it names and leaves the
        others as usual. Empty cells and a format's own missing values are always missing.
    shapes : str or path-like, optional
        A GIS file from which each row takes its geometry, matched by `id`; ``"01001"`` matches
        1001. `crs` then applies to this file. A row without a shape is an error, and shapes
        without a row are left out with a warning.
    shapes_id : str, optional
        The column of ids in `shapes`, if it is not named as `id` is.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        The latter if the file has geometry, or `coordinates` or `shapes` is given.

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
    _check_shapes(shapes, shapes_id, id, coordinates)
    codes = MissingCodes.parse(missing_codes)
    options = ReadOptions(codes, id, layer, sheet, encoding, separator, decimal)
    try:
        source, format, options = locate(file, options)
        format.check(options)
        frame = format.read(source, options)
    except SpatialZooError as error:
        raise type(error)(f"{file.name}: {error}") from error.__cause__
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each library has many errors of its own for a damaged file.
        raise_if_interrupt(error)
        raise DataError(
            f"{file.name} cannot be read ({error}). Check that it is complete and that its "
            "extension matches its format: CSV, Excel, Parquet, Stata, R, GeoPackage, shapefile "
            "or GeoJSON."
        ) from error

    if len(frame) == 0:
        raise DataError(f"{file.name} has no rows. Check that it is the file you meant.")
    check_places(len(frame))
    frame = without_codes(frame, codes, id)
    if id is not None:
        if frame.index.names != [None]:
            frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
        frame = with_ids(frame, id, "lines" if format.by_line else "rows")
    elif format.by_line:
        frame = frame.reset_index(drop=True)
    if shapes is None:
        return with_geometry(frame, coordinates, crs)
    name, key = _local_file(shapes).name, shapes_id or id
    try:
        outlines = read_data(shapes, id=key, crs=crs, missing_codes=[])
    except DataError as error:
        advice = " The shapes_id option names its column of ids." * (repr(key) in str(error))
        raise DataError(f"In the shapes, {name}: {error}{advice}") from None
    return with_shapes(frame, outlines, name)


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


def _check_shapes(shapes: object, shapes_id: object, id: object, coordinates: object) -> None:
    if shapes is None and shapes_id is not None:
        raise DataError("The shapes_id option names a column of a GIS file. Set the shapes option.")
    if shapes is not None and id is None:
        raise DataError(
            "Shapes are matched to the rows by id, never by their order. Set the id option to the "
            "column that names each place."
        )
    if shapes is not None and coordinates is not None:
        raise DataError(
            "The shapes option and the coordinates option both locate the places. Keep one of them."
        )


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
