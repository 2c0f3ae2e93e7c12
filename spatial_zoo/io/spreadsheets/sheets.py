"""What all kinds of workbook share: the choice of a sheet, and its cells as text."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from spatial_zoo.errors import DataError, listing, suggestion
from spatial_zoo.io.text.header import Grid

#: A cell as text, or None if it has no value; and whether it is a number.
type Cell = tuple[str | None, bool]


@dataclass(frozen=True)
class Sheet:
    """A sheet to choose from. Its `rows` of values are read only as far as is needed."""

    title: str
    visible: bool
    rows: Iterable[Sequence[object]]


def choose_sheet(sheets: Sequence[Sheet], wanted: str | int | None) -> str:
    """Return the title of the sheet that is `wanted`, or of the only one with data."""
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        if str(wanted) in titles:
            return str(wanted)
        raise DataError(f"There is no sheet called {wanted!r}. {suggestion(wanted, titles)}")
    visible = [sheet for sheet in sheets if sheet.visible] or sheets
    tables = [sheet for sheet in visible if _holds_table(sheet)] or visible[:1]
    if len(tables) > 1:
        raise DataError(
            f"The workbook has several sheets with data: {listing((t.title for t in tables), 15)}. "
            "Set the sheet option to one of them."
        )
    return tables[0].title


def _holds_table(sheet: Sheet) -> bool:
    """Tell a table from an empty sheet or one of notes: it has two rows of several cells."""
    wide = (row for row in sheet.rows if sum(value is not None for value in row) > 1)
    return next(wide, None) is not None and next(wide, None) is not None


def spell(value: object, number_format: str | None = None) -> Cell:
    """Return a value as text, and whether it is a number."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00"), False
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value), False
    if value % 1 or abs(value) >= 2**53:
        return repr(value), True
    if number_format and re.fullmatch("00+", number_format):
        # A code such as 01001 is stored as 1001, and its zeros in the format.
        return f"{int(value):0{len(number_format)}d}", False
    return str(int(value)), True


def to_grid(rows: Sequence[list[Cell]]) -> Grid:
    """Pad the rows to one width, and number them as the spreadsheet does."""
    lines, width = range(1, len(rows) + 1), max(map(len, rows), default=0)
    rows = [row + [(None, False)] * (width - len(row)) for row in rows]
    cells = pd.DataFrame([[text for text, _ in row] for row in rows], index=lines, dtype="str")
    stored = pd.DataFrame([[number for _, number in row] for row in rows], index=lines)
    return Grid(cells.fillna(""), stored=stored)
