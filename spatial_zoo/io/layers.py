"""Read the formats that store their own types: GIS layers and Parquet."""

import mmap
import re
import zipfile
from pathlib import Path

import pandas as pd

from spatial_zoo.errors import DataError, listing, suggestion
from spatial_zoo.limits import check_places

# GDAL recognises these by content, whatever the file is called, and then runs the queries or
# fetches the addresses in them.
_INDIRECT = re.compile(
    rb"<OGRVRTDataSource|<OGRWFSDataSource|WFS_Capabilities|gdal_streamed_alg", re.IGNORECASE
)
_LINKED_CRS = re.compile(
    rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\}){0,2000}?"type"\s*:\s*"(?i:link|url)"'
)
_HEAD_BYTES = 1 << 16


def read_parquet(path: Path) -> pd.DataFrame:
    """Read Parquet, with its geometry if it is GeoParquet."""
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    check_places(metadata.num_rows)
    if b"geo" not in (metadata.metadata or {}):
        return pd.read_parquet(path)
    import geopandas

    frame: pd.DataFrame = geopandas.read_parquet(path)
    return frame


def read_layer(path: Path, layer: str | None, encoding: str | None, noun: str) -> pd.DataFrame:
    """Read one layer through GDAL. `noun` is the option that chooses it."""
    import pyogrio

    _refuse_indirect(path)
    options: dict[str, object] = {} if encoding is None else {"encoding": encoding}
    if path.suffix.lower() in (".gml", ".xml"):
        # Left to itself, GDAL fetches the schema and writes a .gfs file beside the data.
        options |= {"DOWNLOAD_SCHEMA": "NO", "WRITE_GFS": "NO"}
        # Listing layers takes no options; pyogrio warns if there are several and none is named.
        return _read(path, layer, options)
    # QGIS keeps its styles in a table beside the data.
    names = [str(name) for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
    if layer is None and len(names) > 1:
        raise DataError(
            f"The file has several {noun}s: {listing(names, 15)}. "
            f"Set the {noun} option to one of them."
        )
    if layer is not None and layer not in names:
        raise DataError(f"There is no {noun} called {layer!r}. {suggestion(layer, names)}")
    return _read(path, layer or next(iter(names), None), options)


def _read(path: Path, layer: str | None, options: dict[str, object]) -> pd.DataFrame:
    import geopandas
    import pyogrio

    check_places(pyogrio.read_info(path, layer, force_feature_count=True, **options)["features"])
    try:
        frame: pd.DataFrame = geopandas.read_file(path, layer=layer, engine="pyogrio", **options)
    except UnicodeDecodeError as error:
        raise DataError(
            f"The file's text is not in the encoding assumed ({error.encoding}). Set the encoding "
            "option, for example to 'cp1252'."
        ) from error
    return frame


def _refuse_indirect(path: Path) -> None:
    if path.is_dir() or path.stat().st_size == 0:
        return
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as whole:
        heads = [whole[:_HEAD_BYTES]]
        linked = heads[0].lstrip(b"\xef\xbb\xbf \t\r\n")[:1] == b"{" and bool(
            _LINKED_CRS.search(whole)
        )
    if heads[0].startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                with archive.open(member) as packed:
                    heads.append(packed.read(_HEAD_BYTES))
    if linked or any(map(_LINKED_CRS.search, heads)):
        raise DataError(
            "The file gives its coordinate system as a link, and links are not followed. Remove "
            'its "crs" entry, or replace it with a name such as EPSG:27700.'
        )
    if any(map(_INDIRECT.search, heads)):
        raise DataError(
            "The file holds instructions for fetching data (GDAL's VRT, WFS or pipeline format), "
            "and those are not run. Give the file that holds the data, or export a GeoPackage."
        )
