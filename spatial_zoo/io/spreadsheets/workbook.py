"""Read one sheet of an Excel workbook (.xlsx)."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import pandas as pd

from spatial_zoo.errors import DataWarning, listing, warn
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.io.source import Source
from spatial_zoo.io.spreadsheets.sheets import Cell, Sheet, choose_sheet, spell, to_grid
from spatial_zoo.io.text.header import to_table
from spatial_zoo.limits import check_bytes

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import ReadOnlyCell


def read_xlsx(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Return the values last saved in a sheet. Formulas and macros are never run."""
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with _open(source, values=True) as book:
        sheets = [Sheet(s.title, s.sheet_state == "visible", s.values) for s in book.worksheets]
        title = choose_sheet(sheets, options.sheet)
        rows = [[_cell(cell) for cell in row] for row in book[title].iter_rows()]
    with _open(source, values=False) as book:
        unsaved = [
            cell.coordinate
            for cells, values in zip(book[title].iter_rows(), rows, strict=True)
            for cell, (text, _) in zip(cells, values, strict=True)
            if cell.data_type == "f" and text is None
        ]
    if unsaved:
        warn(
            f"Cells {listing(unsaved)} hold formulas with no saved result and were read as "
            "missing. Open the workbook in a spreadsheet program and save it to compute them.",
            DataWarning,
        )
    return to_table(to_grid(rows), options)


@contextmanager
def _open(source: Source, values: bool) -> Iterator["Workbook"]:
    import openpyxl

    with source.open() as stream, warnings.catch_warnings():
        # Its warnings are about styles and extensions, which do not touch the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=values, keep_links=False)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs record a size that cuts the table short.
            yield book


def _cell(cell: "ReadOnlyCell") -> Cell:
    if cell.value is None:
        # A formula whose result is empty text has been computed all the same.
        return ("" if cell.data_type == "str" else None), False
    return spell(cell.value, cell.number_format if cell.data_type == "n" else None)
