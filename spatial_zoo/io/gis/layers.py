"""Read the formats that store their own types: GIS layers and Parquet."""

import json
import mmap
import re
import zipfile

import pandas as pd

from spatial_zoo.errors import DataError
from spatial_zoo.io.gis.gdal_paths import gdal_path
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.io.source import Source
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


def read_parquet(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read Parquet, with its geometry if it is GeoParquet."""
    import pyarrow
    import pyarrow.parquet

    file = source.path if source.member is None else pyarrow.BufferReader(source.content())
    metadata = pyarrow.parquet.read_metadata(file)
    check_places(metadata.num_rows)
    if b"geo" not in (metadata.metadata or {}):
        return pd.read_parquet(file)
    import geopandas

    frame: pd.DataFrame = geopandas.read_parquet(file)
    return frame


def read_layer(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read one layer, or one sheet of an OpenDocument file, through GDAL."""
    import pyogrio

    _refuse_indirect(source)
    suffix = source.name.suffix.lower()
    settings: dict[str, object] = {} if options.encoding is None else {"encoding": options.encoding}
    with gdal_path(source) as path:
        if suffix in (".gml", ".xml"):
            # Left to itself, GDAL fetches the schema and writes a .gfs file beside the data.
            settings |= {"DOWNLOAD_SCHEMA": "NO", "WRITE_GFS": "NO"}
            # Listing layers takes no options; pyogrio warns if there are several and none is named.
            return _read(path, options.layer, options.id, settings)
        # QGIS keeps its styles in a table beside the data.
        names = [str(name) for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
        if not names:
            return _read(path, options.layer, options.id, settings)
        option = "sheet" if suffix == ".ods" else "layer"
        layer = source.choose(names, getattr(options, option), option, f"{option}s")
        frame = _read(path, layer, options.id, settings)
    if options.id == "id" and "id" not in frame.columns and _is_json(source):
        return _with_feature_ids(frame, source)
    return frame


def _is_json(source: Source) -> bool:
    return source.head(_HEAD_BYTES).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def _with_feature_ids(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Add GeoJSON's whole-number ids, which GDAL does not tell from numbers that it makes up."""
    features = json.loads(source.content()).get("features", [])
    ids = [feature.get("id") for feature in features]
    stated = len(ids) == len(frame) and any(id is not None for id in ids)
    return frame.assign(id=ids) if stated else frame


def _read(
    path: str, layer: str | None, id: str | None, settings: dict[str, object]
) -> pd.DataFrame:
    import geopandas
    import pyogrio

    info = pyogrio.read_info(path, layer, force_feature_count=True, **settings)
    check_places(info["features"])
    # GIS programs show the primary key as a column, but GDAL keeps it apart from the others.
    by_key = bool(id) and id == info["fid_column"] and id not in info["fields"]
    try:
        frame: pd.DataFrame = geopandas.read_file(
            path, layer=layer, engine="pyogrio", fid_as_index=by_key, **settings
        )
    except UnicodeDecodeError as error:
        raise DataError(
            f"The file's text is not in the encoding assumed ({error.encoding}). Set the encoding "
            "option, for example to 'cp1252'."
        ) from error
    return frame.rename_axis(id).reset_index() if by_key else frame


def _links_its_crs(source: Source) -> bool:
    """Search all of a GeoJSON file, whose "crs" entry may come last."""
    if source.member is not None:
        return bool(_LINKED_CRS.search(source.content()))
    with source.open() as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as whole:
        return bool(_LINKED_CRS.search(whole))


def _refuse_indirect(source: Source) -> None:
    heads = [source.head(_HEAD_BYTES)]
    linked = _is_json(source) and _links_its_crs(source)
    if heads[0].startswith(b"PK"):
        with source.open() as stream, zipfile.ZipFile(stream) as archive:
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
