"""The table of formats: how each is recognised, what options it takes, and what reads it."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

import pandas as pd

from spatial_zoo.errors import DataError
from spatial_zoo.io.archive import find_member
from spatial_zoo.io.gis.layers import read_layer, read_parquet
from spatial_zoo.io.options import FORMAT_OPTIONS, ReadOptions
from spatial_zoo.io.r.frames import read_r
from spatial_zoo.io.source import Source
from spatial_zoo.io.spreadsheets.workbook import read_xlsx
from spatial_zoo.io.spreadsheets.xls import read_xls
from spatial_zoo.io.stata import read_stata
from spatial_zoo.io.text.decoding import COMPRESSIONS
from spatial_zoo.io.text.delimited import read_delimited

_ZIP = b"PK\x03\x04"


@dataclass(frozen=True)
class Format:
    """A kind of file.

    It is known by the pattern `start` of its first bytes, by a `member` if it is a ZIP archive,
    or failing those by its `suffixes`. If it is `compressible`, .gz or the like may follow them.
    `by_line` says that `read` indexes the rows by their line in the file.
    """

    name: str
    read: Callable[[Source, ReadOptions], pd.DataFrame]
    options: tuple[str, ...] = ()
    start: bytes | None = None
    member: str | None = None
    suffixes: tuple[str, ...] = ()
    compressible: bool = False
    by_line: bool = False

    def names(self, path: PurePath, zipped: bool) -> bool:
        """Tell whether the extension is one of this format's."""
        if not self.compressible:
            return path.suffix.lower() in self.suffixes
        if path.suffix.lower() in COMPRESSIONS:
            path = path.with_suffix("")
        # A ZIP archive that is named after the table in it is still an archive.
        return path.suffix.lower() in self.suffixes and not zipped

    def check(self, options: ReadOptions) -> None:
        """Refuse the options that mean nothing for this format."""
        for option in FORMAT_OPTIONS:
            if getattr(options, option) is not None and option not in self.options:
                raise DataError(
                    f"The {option} option does not apply to {self.name} files. Leave it out."
                )


# MapInfo's files share the extension .tab with tab-separated text.
_GIS = Format("GIS", read_layer, ("layer", "encoding"), rb"(?i)!table", suffixes=(".kmz", ".shz"))
FORMATS = (
    _GIS,
    Format("Parquet", read_parquet, start=rb"PAR1"),
    Format("Excel", read_xlsx, ("sheet", "decimal"), member="xl/workbook.xml", by_line=True),
    Format(
        "Excel",
        read_xls,
        ("sheet", "decimal"),
        start=rb"\xd0\xcf\x11\xe0|\x09[\x00\x02\x04\x08][\x04\x06\x08\x10]\x00\x00[\x00-\x06]",
        by_line=True,
    ),
    Format("OpenDocument", read_layer, ("sheet",), suffixes=(".ods",)),
    Format(
        "Stata", read_stata, ("encoding",), rb"<stata_dta>", suffixes=(".dta",), compressible=True
    ),
    Format(
        "R",
        read_r,
        ("layer", "encoding"),
        start=rb"RD[ABX][23]\n[ABX]\n",
        suffixes=(".rds", ".rda", ".rdata"),
        compressible=True,
    ),
    Format(
        "text",
        read_delimited,
        ("encoding", "separator", "decimal"),
        # Many programs export tab-separated text under the name .xls.
        suffixes=(".csv", ".tsv", ".txt", ".dat", ".psv", ".tab", ".xls", ""),
        compressible=True,
        by_line=True,
    ),
)
_INCOMPLETE = "This is not a whole {} file. Save it again, or correct its name."
#: What to say of a file with one of these extensions that no format claims.
_REFUSALS = {
    ".xlsb": "Binary {} workbooks are not read. Save it as .xlsx or as CSV.",
    **dict.fromkeys((".xlsx", ".xlsm", ".parquet", ".geoparquet"), _INCOMPLETE),
}


def locate(path: Path, options: ReadOptions) -> tuple[Source, Format, ReadOptions]:
    """Return where the table is, its format, and the options that are left for its reader."""
    source = Source(path)
    format = _recognise(source)
    if format is None:
        source, layer = find_member(path, options.layer)
        options = replace(options, layer=layer)
        format = _GIS if source.member is None else _recognise(source)
    if format is None:
        raise DataError(f"The archive holds another, {source.member!r}. Unpack it first.")
    return source, format, options


def _recognise(source: Source) -> Format | None:
    """Return the format, or None for an archive. Content counts for more than the name."""
    if source.is_folder:
        return _GIS
    head = source.head(16)
    zipped = head.startswith(_ZIP)
    members = _members(source) if zipped else []
    for format in FORMATS:
        if format.member in members or (format.start and re.match(format.start, head)):
            return format
    suffix = source.name.suffix.lower()
    if suffix in _REFUSALS:
        raise DataError(_REFUSALS[suffix].format(suffix))
    unclaimed = None if zipped else _GIS
    return next((format for format in FORMATS if format.names(source.name, zipped)), unclaimed)


def _members(source: Source) -> list[str]:
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        return archive.namelist()
