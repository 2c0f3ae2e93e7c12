"""Decide what a column of text cells holds: numbers, truth values, dates or text."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, DataWarning, warn
from spatial_zoo.io.options import ReadOptions

#: So many rows show what a table is like.
SAMPLE_ROWS = 200
MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "."})
_SPREADSHEET_ERRORS = frozenset(
    {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# Among words these could be values; among numbers they cannot.
MISSING_NUMBER = MISSING | {
    *("-", "--", "\u2013", "\u2014", "..", "...", "?", "na", "n.a.", "N.A.", "None", "\\N"),
    *_SPREADSHEET_ERRORS,
}
#: A number that may name a column.
YEAR = r"(18|19|20|21)\d\d"
ZERO_WORDS = ("nil", "Nil", "NIL", "zero", "Zero", "ZERO")
_SPACERS = " '\u2019"
_CURRENCIES = "$€£¥"
# The minus sign, the en dash, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + ord(char): char for char in "0123456789+,-."}


def _number_pattern(decimal: str, grouping: str) -> str:
    western = rf"[1-9]\d{{0,2}}(?:[{grouping}{_SPACERS}]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    whole = rf"\d+|{western}|{indian}"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[Ii]nf(?:inity)?)"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile(
    rf"[-(]?[{_CURRENCIES}]?\s?(?:{_PATTERNS['.']}|{_PATTERNS[',']})\s?[{_CURRENCIES}%)-]?"
)
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is a number in any usual spelling."""
    return _ANY_NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_TO_ASCII)) is not None


def mostly_numbers(cells: Sequence[str]) -> bool:
    """Tell whether most of the cells that are not missing are numbers."""
    present = [cell for cell in cells if cell not in MISSING_NUMBER]
    return sum(map(looks_numeric, present)) * 2 > len(present)


def rough_numbers(cells: pd.Series) -> pd.Series:
    """Read cells before the decimal mark is known, to check a sum. What is no number is NaN."""
    grouped = cells.str.fullmatch(rf"[1-9]\d{{0,2}}(?:[.,{_SPACERS}]\d{{3}})+")
    plain = cells.mask(grouped, cells.str.replace(r"\D", "", regex=True)).str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").astype(np.float64)


@dataclass(frozen=True, eq=False)
class _Numbers:
    """The cells of a numeric column, and the decimal marks under which they can all be read."""

    spelled: pd.Series
    stored: pd.Series
    marks: tuple[str, ...]


def convert(
    cells: Mapping[str, pd.Series],
    stored: Mapping[str, pd.Series],
    options: ReadOptions,
    *,
    code_na: Collection[str],
    usual_decimal: str | None,
) -> pd.DataFrame:
    """Give each column its type. The cells are indexed by line.

    `stored` marks the cells that a workbook holds as numbers, whose spelling is not in doubt.
    `usual_decimal` is the mark to assume in 1.234 when nothing in the file says otherwise.
    `code_na` names the columns in which NA is a value.
    """
    id, codes = options.id, options.missing_codes
    numeric = {}
    for name, column in cells.items():
        gaps = missing_spellings(codes.of(name), MISSING_NUMBER)
        if name != id and (numbers := _as_numbers(name, column, stored.get(name), gaps)):
            numeric[name] = numbers
    evidence = {found.marks[0] for found in numeric.values() if len(found.marks) == 1}
    columns = {}
    for name, column in cells.items():
        if name == id:
            columns[name] = _as_ids(column, codes.of(name))
        elif name in numeric:
            mark = _choose_mark(name, numeric[name], options.decimal, evidence, usual_decimal)
            columns[name] = _parse(numeric[name], mark).reindex(column.index)
        else:
            usual = MISSING - {"NA"} if name in code_na else MISSING
            columns[name] = _as_other(column, missing_spellings(codes.of(name), usual))
    return pd.DataFrame(columns)


def missing_spellings(listed: frozenset[str] | None, usual: frozenset[str]) -> frozenset[str]:
    """Return the spellings of a missing value. An empty cell or an error is always one."""
    return usual if listed is None else listed | {""} | (usual & _SPREADSHEET_ERRORS)


def _example(cells: pd.Series) -> str:
    return f"{cells.iloc[0]!r} on line {cells.index[0]}"


def _as_numbers(
    name: str, column: pd.Series, is_stored: pd.Series | None, gaps: frozenset[str]
) -> _Numbers | None:
    stored = pd.Series(dtype=np.float64)
    if is_stored is not None:
        is_stored = is_stored & ~column.isin(gaps)
        stored, column = column[is_stored].astype(np.float64), column[~is_stored]
    typed = column[~column.isin(gaps)]
    sample = typed.iloc[:: max(len(typed) // 200, 1)].tolist()
    if len(stored) < len(typed) and sum(map(looks_numeric, sample)) * 2 < len(sample):
        return None
    spelled = _without_ornament(typed)
    if spelled.str.fullmatch(r"0\d+|\d{19,}").any() and spelled.str.fullmatch(r"\d+").all():
        return None  # Codes such as 01001, which a number would not keep.
    fits = {mark: spelled.str.fullmatch(pattern) for mark, pattern in _PATTERNS.items()}
    marks = tuple(mark for mark, fit in fits.items() if fit.all())
    if marks:
        return _Numbers(spelled, stored, marks)
    odd = typed[~(fits["."] | fits[","])]
    if odd.empty:
        fault = f"both {_example(typed[~fits[',']])} and {_example(typed[~fits['.']])}"
        remedy = "Use one decimal mark throughout if it is to be used as numbers"
    else:
        fault = _example(odd)
        remedy = (
            "To use it as numbers, leave only a number in each cell, or list what stands for no "
            "value in the missing_codes option"
        )
        if odd.str.match("[<>\u2264\u2265]").any():
            remedy += ". A response that is known only by its bounds then needs censored= too"
    warn(
        f"The column {name!r} looks numeric but was read as text, because it has {fault}. "
        f"{remedy}.",
        DataWarning,
    )
    return None


def _without_ornament(cells: pd.Series) -> pd.Series:
    """Remove a currency sign, if there is only one kind, and spell negatives with a hyphen."""
    if not cells.str.contains("[^ -~]|[($]|-$").any():
        return cells
    signs = [sign for sign in _CURRENCIES if cells.str.contains(sign, regex=False).any()]
    if len(signs) == 1:
        cells = cells.str.replace(f" ?[{signs[0]}] ?", "", regex=True)
    cells = cells.str.translate(_TO_ASCII)
    # Accountants write (5) or 5- for -5, but a column of (1), (2), ... holds labels.
    if not cells.str.fullmatch(r"\(\d\d?\)").all():
        cells = cells.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    return cells.str.replace(r"^(\d.*)-$", r"-\1", regex=True)


def _choose_mark(
    name: str, numbers: _Numbers, decimal: str | None, evidence: set[str], usual: str | None
) -> str:
    spelled = numbers.spelled
    if decimal is not None:
        if decimal not in numbers.marks:
            misfits = spelled[~spelled.str.fullmatch(_PATTERNS[decimal])]
            raise DataError(
                f"The column {name!r} has {_example(misfits)}, which is not a number when the "
                f"decimal option is {decimal!r}. Change the option or leave it out."
            )
        return decimal
    if len(numbers.marks) == 1:
        return numbers.marks[0]
    marked = spelled[spelled.str.contains("[.,]")]
    if marked.empty:
        return "."
    if len(evidence) == 1:
        return next(iter(evidence))
    if usual is not None and not evidence and marked.str.contains(usual, regex=False).all():
        return usual
    raise DataError(
        f"The column {name!r} has {_example(marked)}, where the mark may be a decimal mark or "
        "may separate thousands. Set the decimal option to '.' or ','."
    )


def _parse(numbers: _Numbers, mark: str) -> pd.Series:
    grouping = "," if mark == "." else "."
    plain = numbers.spelled.str.replace(f"[{grouping}{_SPACERS}]|^[+]", "", regex=True)
    if mark == ",":
        plain = plain.str.replace(",", ".")
    stored = numbers.stored
    whole = bool(plain.str.fullmatch(r"-?\d{1,18}").all())
    whole = whole and bool(((stored % 1 == 0) & (stored.abs() < 2**53)).all())
    # Arrow's casts round correctly, and are several times faster than NumPy's.
    dtype = "int64" if whole else "float64"
    values = plain.astype(f"{dtype}[pyarrow]").astype(dtype)
    return pd.concat([values, stored.astype(dtype)]) if len(stored) else values


def _as_ids(column: pd.Series, listed: frozenset[str] | None) -> pd.Series:
    """Return integers where that loses nothing of the spelling, and text otherwise."""
    if column.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        return column.astype(np.int64)
    if listed is not None:
        # A code such as 99 is meant for the other columns, and may well be an id.
        return column.mask(column.isin(MISSING & missing_spellings(listed, MISSING)))
    # Among two-letter codes, NA is Namibia.
    countries = column.str.fullmatch("[A-Z]{2}").all()
    return column if countries else column.mask(column.isin(MISSING))


def _as_other(column: pd.Series, gaps: frozenset[str]) -> pd.Series:
    column = column.mask(column.isin(gaps))
    present = column.dropna()
    if present.isin(("TRUE", "True", "true", "FALSE", "False", "false")).all():
        truth = present.str.lower() == "true"
        return truth if len(truth) == len(column) else truth.astype("boolean").reindex(column.index)
    if present.str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
        if dates.count() == len(present):
            return dates
    return column
