"""Read one sheet of an Excel workbook into a grid of cells."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from spatial_zoo.errors import DataError, DataWarning, listing, suggestion, warn
from spatial_zoo.io.header import Grid
from spatial_zoo.limits import check_bytes


def read_sheet(path: Path, sheet: str | int | None) -> Grid:
    """Return the values last saved in a sheet. Formulas and macros are never run."""
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with _open(path, values=True) as book:
        chosen = _choose(book.worksheets, sheet)
        rows = [[_cell(cell) for cell in row] for row in chosen.iter_rows()]
    with _open(path, values=False) as book:
        unsaved = [
            cell.coordinate
            for cells, values in zip(book[chosen.title].iter_rows(), rows, strict=True)
            for cell, (text, _) in zip(cells, values, strict=True)
            if cell.data_type == "f" and text is None
        ]
    if unsaved:
        warn(
            f"Cells {listing(unsaved)} hold formulas with no saved result and were read as "
            "missing. Open the workbook in a spreadsheet program and save it to compute them.",
            DataWarning,
        )
    lines, width = range(1, len(rows) + 1), max(map(len, rows), default=0)
    rows = [row + [(None, False)] * (width - len(row)) for row in rows]
    cells = pd.DataFrame([[text for text, _ in row] for row in rows], index=lines, dtype="str")
    stored = pd.DataFrame([[number for _, number in row] for row in rows], index=lines)
    return Grid(cells.fillna(""), stored=stored)


@contextmanager
def _open(path: Path, values: bool) -> Iterator[Any]:
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings():
        # Its warnings are about styles and extensions, which do not touch the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=values, keep_links=False)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs record a size that cuts the table short.
            yield book


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        if str(wanted) in titles:
            return sheets[titles.index(str(wanted))]
        raise DataError(f"There is no sheet called {wanted!r}. {suggestion(wanted, titles)}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = [sheet for sheet in visible if _holds_table(sheet)] or visible[:1]
    if len(tables) > 1:
        raise DataError(
            f"The workbook has several sheets with data: {listing((t.title for t in tables), 15)}. "
            "Set the sheet option to one of them."
        )
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    """Tell a table from an empty sheet or one of notes: it has two rows of several cells."""
    wide = (row for row in sheet.values if sum(value is not None for value in row) > 1)
    return next(wide, None) is not None and next(wide, None) is not None


def _cell(cell: Any) -> tuple[str | None, bool]:
    """Return a cell as text, and whether it is a number."""
    value = cell.value
    if value is None:
        # A formula whose result is empty text has been computed all the same.
        return ("" if cell.data_type == "str" else None), False
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00"), False
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value), False
    if value % 1 or abs(value) >= 2**53:
        return repr(value), True
    if re.fullmatch("00+", cell.number_format or ""):
        # A code such as 01001 is stored as 1001, and its zeros in the format.
        return f"{int(value):0{len(cell.number_format)}d}", False
    return str(int(value)), True
