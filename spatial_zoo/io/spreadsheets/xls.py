"""Read one sheet of a binary Excel workbook (.xls)."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from spatial_zoo.errors import DataError
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.io.source import Source
from spatial_zoo.io.spreadsheets.sheets import Cell, Sheet, choose_sheet, spell, to_grid
from spatial_zoo.io.text.header import to_table

if TYPE_CHECKING:
    import xlrd


def read_xls(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Return the values last saved in a sheet. Formulas and macros are never run."""
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=source.content(),
            formatting_info=True,
            ragged_rows=True,
            logfile=io.StringIO(),
        )
    except xlrd.XLRDError as error:
        raise DataError(
            f"This is a password-protected Excel file, or no workbook ({error}). Save it as a "
            "plain .xlsx or as CSV."
        ) from error
    sheets = [Sheet(sheet.name, sheet.visibility == 0, _values(sheet)) for sheet in book.sheets()]
    chosen = book.sheet_by_name(choose_sheet(sheets, options.sheet))
    rows = [[_cell(cell, book) for cell in row] for row in chosen.get_rows()]
    return to_table(to_grid(rows), options)


def _values(sheet: "xlrd.sheet.Sheet") -> Iterator[list[object]]:
    for row in sheet.get_rows():
        yield [cell.value for cell in row if cell.value != ""]


def _cell(cell: "xlrd.sheet.Cell", book: "xlrd.Book") -> Cell:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return spell(xlrd.error_text_from_code[cell.value])
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return spell(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE:
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return spell(moment.time() if 0 <= cell.value < 1 else moment)
    style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    return spell(cell.value, style and style.format_str)
