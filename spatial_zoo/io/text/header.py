"""Find the table in a grid of cells: its header, and the rows that are data."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, DataWarning, listing, warn
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.io.text.agencies import (
    find_agency,
    plain_sample,
    unpack_keys,
    without_annotations,
    without_label_row,
)
from spatial_zoo.io.text.cells import (
    MISSING_NUMBER,
    SAMPLE_ROWS,
    YEAR,
    convert,
    looks_numeric,
    mostly_numbers,
)
from spatial_zoo.io.text.notes import sort_lines
from spatial_zoo.io.text.regions import columns_with_code_na
from spatial_zoo.io.text.totals import check_unmarked_total
from spatial_zoo.io.text.zeros import with_zeros


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of a text file or a sheet as text, indexed by line; "" is an empty cell.

    A text file also gives `fields`, the number of fields on each line, and a sheet gives
    `stored`, which marks the cells that it holds as numbers. `bare_na` marks each NA that is not
    in quotes, in a text file that quotes such codes.
    """

    cells: pd.DataFrame
    fields: pd.Series | None = None
    stored: pd.DataFrame | None = None
    usual_decimal: str | None = None
    bare_na: pd.DataFrame | None = None


def to_table(grid: Grid, options: ReadOptions) -> pd.DataFrame:
    """Return the typed table in `grid`, indexed by line."""
    cells = grid.cells.apply(_tidy)
    cells = cells[(cells != "").any(axis=1)]
    if cells.empty:
        raise DataError("The file is empty. Check that it is the one you meant.")
    id, codes = options.id, options.missing_codes
    cells = without_label_row(cells)
    sample = cells.iloc[:SAMPLE_ROWS]
    agency = find_agency(sample)
    position = _find_header(plain_sample(sample, agency, codes))
    header = cells.iloc[position]
    lines = sort_lines(header, cells.iloc[position + 1 :], grid.fields)
    body = lines.rows
    if body.empty:
        raise DataError("The file has a header but no rows. Check that it is the one you meant.")
    if grid.fields is not None:
        _check_lengths(header, body, grid.fields)
    has_units = _check_first_row(body.iloc[0])
    names = _names(header, body)
    stored = _by_name(grid.stored, names, body.index)
    bare_na = _by_name(grid.bare_na, names, body.index)
    columns = unpack_keys({name: body[j] for j, name in names.items()}, id)
    columns = without_annotations(columns, agency, codes, id)
    # The agencies that are known here print their zeros.
    if agency is None and not has_units:
        undecided = [name for name in columns if name != id and codes.of(name) is None]
        columns |= with_zeros({name: columns[name] for name in undecided}, lines)
    code_na = columns_with_code_na(columns, bare_na, codes, id)
    columns |= {name: columns[name].mask(bare_na[name], "") for name in code_na & bare_na.keys()}
    table = convert(columns, stored, options, code_na=code_na, usual_decimal=grid.usual_decimal)
    check_unmarked_total(table)
    return table


def _by_name(
    marks: pd.DataFrame | None, names: Mapping[int, str], lines: pd.Index
) -> dict[str, pd.Series]:
    return {} if marks is None else {name: marks.loc[lines, j] for j, name in names.items()}


def _tidy(column: pd.Series) -> pd.Series:
    column = column.str.strip()
    if not column.str.isascii().all():
        column = column.str.normalize("NFC").str.replace("[\u200b\ufeff]", "", regex=True)
        column = column.str.replace("[\u00a0\u2009\u202f]", " ", regex=True)
    if column.str.startswith('="').any():
        # Exporters write ="01001" to make Excel keep the zeros.
        column = column.str.replace(r'^="([^"]*)"$', r"\1", regex=True)
    return column


def _find_header(sample: pd.DataFrame) -> int:
    """Return the position of the header among the first rows, passing over titles."""
    rows: list[list[str]] = sample.to_numpy().tolist()
    lines = sample.index
    filled = [sum(cell != "" for cell in row) for row in rows]
    # pandas and R leave the heading over the row names blank.
    if len(rows[0]) > 1 and not rows[0][0] and all(rows[0][1:]) and any(row[0] for row in rows):
        filled[0] += 1
    later = _later_rows(rows, filled)
    typical = int(np.median(filled[later]))
    columns = zip(*rows[later], strict=True)
    numeric = [j for j, column in enumerate(columns) if mostly_numbers(column)]

    def words(i: int) -> int:
        """Count the words in the columns that hold numbers further down."""
        cells = (rows[i][j] for j in numeric)
        return sum(cell not in MISSING_NUMBER and not looks_numeric(cell) for cell in cells)

    def is_heading(i: int) -> bool:
        return words(i) > 0 and not any(looks_numeric(rows[i][j]) for j in numeric)

    def two_headers(i: int) -> DataError:
        return DataError(
            f"Lines {lines[found]} and {lines[i]} both look like column names. Keep one line of "
            "names, with no units or subtitles under it."
        )

    wide = [i for i in range(len(rows)) if filled[i] * 2 > typical]
    found = wide[0]
    for i in wide[1:]:
        set_apart = lines[i] - lines[found] > i - found or rows[found][0].startswith("#")
        if is_heading(i) and (filled[i] > filled[found] or (set_apart and filled[i] >= typical)):
            found = i
        elif is_heading(i) and (words(i) > 1 or filled[i] < typical) and rows[i] != rows[found]:
            raise two_headers(i)
        elif filled[i] >= typical or filled[found] >= typical:
            break

    # A line of units may be too sparse to have been a candidate above.
    below = found + 1
    if below < len(rows) and below not in wide and not rows[below][0] and is_heading(below):
        raise two_headers(below)

    numbers = [rows[found][j] for j in numeric if looks_numeric(rows[found][j])]
    years = all(re.fullmatch(YEAR, cell) for cell in numbers)
    if numbers and not words(found) and not years:
        raise DataError(
            f"Line {lines[found]} should name the columns, but it has numbers "
            f"({listing(numbers, 3)}). Add a line of names above the data; if there is one, set "
            "the separator option."
        )
    if any(looks_numeric(row[j]) for row in rows[:found] for j in numeric):
        warn(
            f"Line {lines[found]} was taken to name the columns, and the lines above it were "
            "left out although they hold numbers. Delete them if they are not data.",
            DataWarning,
        )
    return found


def _later_rows(rows: list[list[str]], filled: Sequence[int]) -> slice:
    """Return the second half of the table, without any long titles or notes round it."""
    several = [i for i, count in enumerate(filled) if count > 1]
    with_numbers = [i for i in several if any(map(looks_numeric, rows[i]))]
    start, end = 0, len(rows)
    if len(with_numbers) > 1:
        start, end = several[0], with_numbers[-1] + 1
    return slice((start + end) // 2, end)


def _check_lengths(header: pd.Series, body: pd.DataFrame, fields: pd.Series) -> None:
    width = int(np.flatnonzero(header != "")[-1]) + 1
    counts = fields[body.index]
    long = (body.iloc[:, width:] != "").any(axis=1)
    if long.any():
        raise DataError(
            f"Lines {listing(body.index[long])} have more values than the header has names "
            f"({width}). Put quotes round values that contain the separator, name every column, "
            "or set the separator option."
        )
    if (counts < width).any():
        warn(
            f"Lines {listing(body.index[counts < width])} have fewer than {width} values, so their "
            "last columns were read as missing. Check that no value was left out before the end.",
            DataWarning,
        )


def _check_first_row(row: pd.Series) -> bool:
    """Point out a line of units in which a dash stands for "no unit", and say if this is one."""
    only_dashes = bool((row == "").any() and row.str.fullmatch("[-\u2013\u2014]*").all())
    if only_dashes:
        warn(
            f"Line {row.name} holds only dashes, and was read as a row of missing values. Delete "
            "it if it is a line of units.",
            DataWarning,
        )
    return only_dashes


def _names(header: pd.Series, body: pd.DataFrame) -> dict[int, str]:
    """Name each column that has a heading or a value."""
    names = {
        j: " ".join(cell.split()) or f"column_{j + 1}"
        for j, cell in enumerate(header)
        if cell or (body[j] != "").any()
    }
    return distinct_names(names)


def distinct_names(given: Mapping[int, str]) -> dict[int, str]:
    """Number the columns that share a name, and say so."""
    names = dict(given)
    repeated = [name for name, count in Counter(names.values()).items() if count > 1]
    renamed = []
    # None keeps the plain name, so that a formula cannot pick one of them by chance.
    for name in repeated:
        for number, j in enumerate([j for j in names if names[j] == name], start=1):
            new = f"{name}_{number}"
            while new in names.values():
                new += "_"
            names[j] = new
            renamed.append(new)
    if repeated:
        warn(
            f"More than one column is called {listing(repeated)}; they were renamed "
            f"{listing(renamed)}.",
            DataWarning,
        )
    return names
