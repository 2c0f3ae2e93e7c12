"""Find the table among the files in a ZIP archive."""

import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from spatial_zoo.errors import DataError, DataWarning, listing, suggestion, warn
from spatial_zoo.io.source import Source, member_path
from spatial_zoo.io.text.decoding import COMPRESSIONS

_MAIN_MAPS = (".shp", ".gpkg")
_OTHER_MAPS = (".geojson", ".fgb", ".gdb", ".geoparquet", ".sqlite", ".tab", ".mif", ".gml", ".kml")
_MAPS = _MAIN_MAPS + _OTHER_MAPS
_DELIMITED = (".csv", ".tsv")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_TABLES = (*_DELIMITED, ".parquet", ".dta", ".rds", ".rda", ".rdata", *_WORKBOOKS)
# These are as often notes, weights or a part of another file.
_PERHAPS_TABLES = (".json", ".dbf", ".txt", ".dat", ".psv")
_PREFERENCE = _MAPS + _TABLES + _PERHAPS_TABLES
_WITH_LAYERS = (".gpkg", ".gdb", ".sqlite", ".gml", ".kml", ".geojson", ".rda", ".rdata")
_DOCUMENTATION = re.compile(
    r"(?i)(?<![a-z])(read_?me|meta_?data|codebook|dictionary|licen[cs]e|notes)(?![a-z])"
)


def find_member(path: Path, layer: str | None) -> tuple[Source, str | None]:
    """Return the member to read, and what is left of `layer` to choose within it."""
    members = _members(path)
    files = [file for file in members if _suffix(file) in _PREFERENCE]
    data = _without_documentation(files)
    if not data:
        return _unlisted(path, members), layer
    if layer is None:
        return Source(path, members[_likeliest(data)]), None
    file, inner = _named(files, str(layer))
    return Source(path, members[file]), inner


def _unlisted(path: Path, members: Mapping[PurePosixPath, str]) -> Source:
    """Return what GDAL may read of an archive that has no file of a usual format."""
    others = [file for file in members if not _DOCUMENTATION.search(file.stem)]
    if len(others) == 1:
        return Source(path, members[others[0]])
    if any(len(file.parts) == 1 and _suffix(file) == ".gdbtable" for file in others):
        return Source(path)
    raise DataError(
        f"No table was found in the archive, which holds {listing(map(str, members)) or 'nothing'}"
        ". Unpack it, and give the file with the data."
    )


def _members(path: Path) -> Mapping[PurePosixPath, str]:
    """Map each file's path to its name in the archive. A geodatabase counts as one file."""
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    members = {}
    for entry in entries:
        file = member_path(entry.filename)
        if "__MACOSX" in file.parts or file.name.startswith((".", "~$")):
            continue
        if entry.flag_bits & 1:
            raise DataError("The archive is protected by a password. Unpack it first.")
        if _suffix(file.parent) == ".gdb":
            members[file.parent] = f"{file.parent}/"
        else:
            members[file] = entry.filename
    return members


def _bare(file: PurePosixPath) -> PurePosixPath:
    """Drop the extension of a compression, such as .gz."""
    return file.with_suffix("") if file.suffix.lower() in COMPRESSIONS else file


def _suffix(file: PurePosixPath) -> str:
    return _bare(file).suffix.lower()


def _of_kind(files: Sequence[PurePosixPath], suffixes: Sequence[str]) -> list[PurePosixPath]:
    return [file for file in files if _suffix(file) in suffixes]


def _distinct(files: Sequence[PurePosixPath]) -> list[PurePosixPath]:
    """Keep the best format of each name."""
    ranked = sorted(files, key=lambda file: _PREFERENCE.index(_suffix(file)))
    best = {file.stem.lower(): _suffix(file) for file in reversed(ranked)}
    return sorted(file for file in files if _suffix(file) == best[file.stem.lower()])


def _candidates(files: Sequence[PurePosixPath]) -> list[PurePosixPath]:
    """Return the files that have an equal claim to be the data."""
    # A lone shapefile at the top is what GIS programs open; a lone CSV, what pandas does.
    at_top = [file for file in _of_kind(files, [".shp"]) if len(file.parts) == 1]
    if len(at_top) == 1:
        return at_top
    delimited = _of_kind(files, _DELIMITED)
    if len(delimited) == 1 and not _of_kind(files, _MAIN_MAPS):
        return delimited
    if maps := _of_kind(files, _MAPS):
        return _distinct(maps)
    return _distinct(_of_kind(files, _TABLES) or files)


def _without_documentation(files: Sequence[PurePosixPath]) -> list[PurePosixPath]:
    maps = _of_kind(files, _MAPS)
    data = [file for file in files if file in maps or not _DOCUMENTATION.search(file.stem)]
    if _of_kind(data, _MAPS + _TABLES):
        return data
    # A table called "notes" is the data if there is no other.
    return _of_kind(files, _TABLES) or data


def _likeliest(data: Sequence[PurePosixPath]) -> PurePosixPath:
    """Choose a file, and warn of the others that are not the same data in another format."""
    maps = _of_kind(data, _MAPS)
    chosen = _only(_candidates(data), data)
    stem = str(chosen.with_suffix("")).lower()
    passed_over = [
        file
        for file in _of_kind(data, _MAPS + _TABLES)
        if str(file.with_suffix("")).lower() != stem or (file in maps and chosen not in maps)
    ]
    if passed_over:
        warn(
            f"Read {str(chosen)!r} from the archive, which also holds "
            f"{listing(map(str, passed_over))}. Set the layer option to choose.",
            DataWarning,
        )
    return chosen


def _only(candidates: Sequence[PurePosixPath], files: Sequence[PurePosixPath]) -> PurePosixPath:
    if len(candidates) == 1:
        return candidates[0]
    choices = dict.fromkeys([*candidates, *_distinct(_of_kind(files, _TABLES))])
    raise DataError(
        f"The archive has several tables: {listing(map(str, choices), 30)}. "
        "Set the layer option to one of them."
    )


def _named(files: Sequence[PurePosixPath], layer: str) -> tuple[PurePosixPath, str | None]:
    """Return the file that `layer` names, and the layer that it names in that file."""
    for file in files:
        if layer == str(file):
            return file, None
        if layer.startswith(f"{file}/"):
            return file, layer.removeprefix(f"{file}/")
    if by_name := [file for file in files if f"/{file}".endswith(f"/{layer}")]:
        return _only(by_name, by_name), None
    by_stem = [file for file in files if f"/{file.with_suffix('')}".endswith(f"/{layer}")]
    candidates = _candidates(files)
    sole = len(candidates) == 1 and _suffix(candidates[0]) in _WITH_LAYERS
    if sole and (not by_stem or candidates[0] in by_stem):
        return candidates[0], layer
    if not by_stem:
        choices = [str(file) for file in _distinct(files)]
        raise DataError(f"There is no layer called {layer!r}. {suggestion(layer, choices)}")
    best = _distinct(by_stem)
    return _only([file for file in best if len(file.parts) == 1] or best, best), None
