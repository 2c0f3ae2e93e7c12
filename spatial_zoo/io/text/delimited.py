"""Read delimited text, by splitting it into a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import batched, islice, zip_longest

import pandas as pd

from spatial_zoo.errors import DataError
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.io.source import Source
from spatial_zoo.io.text.agencies import PACKED_HEADING
from spatial_zoo.io.text.cells import SAMPLE_ROWS, YEAR, looks_numeric
from spatial_zoo.io.text.decoding import read_text
from spatial_zoo.io.text.header import Grid, to_table
from spatial_zoo.limits import MAX_PLACES, check_places

# In order of preference: a comma turns up inside values far more often than the others.
_SEPARATORS = ("\t", ";", "|", ",")
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Return the typed table in a text file, indexed by line."""
    grid = split(read_text(source.path, options.encoding, source.member), options.separator)
    return to_table(grid, options)


def split(text: str, separator: str | None) -> Grid:
    """Return the cells of `text`, finding the separator unless it is given."""
    if separator is not None:
        separator = _SPELLINGS.get(separator, separator)
        if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
            raise DataError(
                f"The separator option must be one character, 'tab' or 'space', not {separator!r}."
            )
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    if text.count("\n") > MAX_PLACES + SAMPLE_ROWS:
        check_places(text.count("\n"))
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):
        separator, text = separator or declared[1], text[declared.end() :]
    with _long_fields():
        separator = separator or _find_separator(text)
        cells, counts = _cells(text, separator)
        bare_na = _bare_na(text, separator, cells)
    if cells.empty:
        return Grid(cells)
    if separator in " \t" and _has_row_names(cells, counts):
        cells.iloc[0] = ["", *cells.iloc[0, :-1]]
    usual_decimal = "." if separator in ", " else None
    return Grid(cells, counts, usual_decimal=usual_decimal, bare_na=bare_na)


def _cells(text: str, separator: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return the cells, and the number of fields on each line."""
    blocks, fields = [], []
    # In batches, so that only the compact form of a large file is ever held whole.
    for batch in batched(_rows(text, separator), 5_000):
        lines = [line for line, _ in batch]
        columns = zip_longest(*(row for _, row in batch), fillvalue="")
        blocks.append(pd.DataFrame(dict(enumerate(columns)), index=lines, dtype="str"))
        fields.append(pd.Series([len(row) for _, row in batch], index=lines))
    if not blocks:
        return pd.DataFrame(), pd.Series()
    return pd.concat(blocks).fillna("").astype("str"), pd.concat(fields)


def _bare_na(text: str, separator: str, cells: pd.DataFrame) -> pd.DataFrame | None:
    """Mark each NA that is not in quotes, if the file quotes its two-letter codes."""
    if '"NA"' in text:
        # The csv module does not say which fields were quoted, so those are changed and reread.
        return _cells(text.replace('"NA"', '"na"'), separator)[0] == "NA"
    _, _, body = text[:1_000_000].partition("\n")
    return cells == "NA" if re.search('"[A-Z]{2}"', body) else None


@contextmanager
def _long_fields() -> Iterator[None]:
    """Lift the csv module's limit, which one polygon written as text can pass."""
    previous = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not an empty line, with the line it starts on."""
    if separator == " ":
        text = re.sub(r"(?m) +$", "", text)
    # An unclosed quote swallows this extra line, which is how it is noticed.
    reader = csv.reader(io.StringIO(text + "\n\0"), delimiter=separator, skipinitialspace=True)
    line = 1
    for row in reader:
        if row == ["\0"]:
            return
        if reader.line_num > line and _swallowed_rows(row, separator):
            raise DataError(
                f'A quotation mark (") opened on line {line} is not closed where its value ends. '
                'Close it, or double it ("") if it is part of the value.'
            )
        if row:
            yield line, row
        line = reader.line_num + 1


def _swallowed_rows(row: list[str], separator: str) -> bool:
    """Tell a stray quote, which takes in whole rows, from a line break within a value."""
    if row[-1].endswith("\0"):
        return True
    return len(row) > 2 and any(
        "\n" in cell
        and cell.count(separator) >= (len(row) - 1) * cell.count("\n")
        and any(map(looks_numeric, cell.replace("\n", separator).split(separator)))
        for cell in row
    )


def _find_separator(text: str) -> str:
    if re.match(PACKED_HEADING + "\t", text):
        return "\t"
    sample = text[:1_000_000]
    scores = {separator: _score(sample, separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if any(scores[best]):
        return best
    has_header, numbers, _ = _score(sample, " ")
    return " " if has_header and numbers else ","


def _score(sample: str, separator: str) -> tuple[bool, int, int]:
    """Rank a separator: whether it gives a header, then how many numbers, then how many rows."""
    reader = csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)
    rows = list(islice((row for row in reader if "".join(row).strip()), SAMPLE_ROWS))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return False, 0, 0
    numbers = [sum(looks_numeric(cell.strip()) for cell in row) for row in rows]
    width = widths.most_common(1)[0][0]
    if widths.total() * 3 < len(rows) and (separator == " " or not _has_short_table(rows)):
        return False, 0, 0
    # One field more or less allows for row names, and for a separator at the end of each line.
    first = next(i for i, row in enumerate(rows) if len(row) >= max(width - 1, 2))
    return not numbers[first] and any(numbers), sum(numbers), widths.total()


def _has_short_table(rows: list[list[str]]) -> bool:
    """Look among long titles and notes for a line of names, with two rows of numbers under it."""

    def has_numbers(row: list[str]) -> bool:
        return any(looks_numeric(cell.strip()) and not re.fullmatch(YEAR, cell) for cell in row)

    return any(
        len(names) == len(first) == len(second) > 1
        and not has_numbers(names)
        and has_numbers(first)
        and has_numbers(second)
        for names, first, second in zip(rows, rows[1:], rows[2:], strict=False)
    )


def _has_row_names(cells: pd.DataFrame, counts: pd.Series) -> bool:
    """Recognise R's write.table, which puts no heading over its first column."""
    longer = len(counts) > 1 and (counts.iloc[1:] == counts.iloc[0] + 1).all()
    return bool(longer and counts.iloc[0] > 1 and (cells.iloc[1:, -1] != "").all())
