"""The layouts and annotations in statistical agencies' text files and workbooks."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from spatial_zoo.errors import DataWarning, listing, warn
from spatial_zoo.io.missing import MissingCodes
from spatial_zoo.io.text.cells import MISSING_NUMBER, ZERO_WORDS, looks_numeric, missing_spellings

#: Eurostat packs the keys of a row into its first column: freq,unit,geo\TIME_PERIOD.
PACKED_HEADING = r"(\w+(?:,\w+)*)\\(?i:time(?:[ _]period)?|geo)"
_CENSUS_VARIABLE = r"(?i:(?:[BCS]\d{4,5}[A-Z]{0,3}|[DC]P\d\d)(?:_C\d\d)?_\d{3,4}(?:P?[EM]A?)?)"
_CENSUS_LABEL = r".*\w!!\w.*"
# The heading of the census's ids, and what its second header row has under that.
_CENSUS_ID = r"(?i:GEO[_ ]ID|GEO\.id2?|GISJOIN)"
_CENSUS_ID_LABEL = r"(?i)id2?|geograph.*|GIS Join Match Code"

_WITHHELD_WORDS = r"(?:data )?(?:suppressed|withheld|confidential|censored|redacted|masked)"
_NO_DATA_WORDS = (
    r"(?:no|insufficient|missing) (?:data|value)|missing|unknown|unreliable|n\.d\.|k\. ?a\.|"
    r"(?:data )?(?:unavailable|not (?:available|applicable|reported|recorded|collected|stated))"
)
# The marks of a number that is known, but is kept back so that nobody can be identified.
_WITHHELD = rf"(?i:{_WITHHELD_WORDS})|: ?@?[cC]|\([DS]\)|\[c\]|[DSx*]"
# What stands where a number is withheld or not available.
_SYMBOL = "|".join(
    (
        r":(?: ?@?[a-zA-Z]{1,3})?",  # Eurostat, perhaps with the reason.
        r"\((?:[DLNSX]|NA)\)|\*{1,5}",  # The US census and Bureau of Economic Analysis.
        r"\[[cuwxz]\]",  # The UK's Office for National Statistics.
        rf"(?i:{_WITHHELD_WORDS}|{_NO_DATA_WORDS})",  # The CDC, and many others.
        r"\.[a-z]",  # Stata and SAS, when they export text.
        "\N{HORIZONTAL ELLIPSIS}",  # The United Nations.
    )
)
# The census and Statistics Canada also use single letters, which elsewhere may be categories.
_LETTERS = ("N", "D", "S", "X", "x", "F")


@dataclass(frozen=True)
class Agency:
    """A publisher that writes notes on numbers.

    A cell that matches `sign` shows that a table is the agency's. `annotated` matches a number
    with a note, and captures the number. `reading` says what becomes of such a cell.
    """

    sign: str
    annotated: str
    reading: str


_CENSUS = Agency(
    sign=f"{_CENSUS_ID}|{_CENSUS_VARIABLE}|{_CENSUS_LABEL}",
    annotated=r"(\d[\d,]*(?:\.\d+)?)[-+]",
    reading="were read as their bounds; the census gives only that the value lies beyond",
)
_EUROSTAT = Agency(
    sign=f"{PACKED_HEADING}|:(?: [a-z]+)?",
    annotated=r"(-?\d+(?:\.\d+)?) [bcdefimnprsuz]{1,4}",
    reading="were read without Eurostat's flags, which mark them as provisional or the like",
)
_AGENCIES = (_CENSUS, _EUROSTAT)


def find_agency(sample: pd.DataFrame) -> Agency | None:
    """Return the agency whose table starts with these rows, if any."""
    cells = pd.Series(sample.to_numpy().ravel(), dtype="str")
    return next((agency for agency in _AGENCIES if cells.str.fullmatch(agency.sign).any()), None)


def without_label_row(cells: pd.DataFrame) -> pd.DataFrame:
    """Leave out the row of descriptions that the US census puts under its column names."""
    for i in range(min(len(cells) - 1, 10)):
        names, labels = cells.iloc[i], cells.iloc[i + 1]
        under_id = labels[names.str.fullmatch(_CENSUS_ID)]
        under_variables = labels[names.str.fullmatch(_CENSUS_VARIABLE)]
        described = len(under_variables) and under_variables.str.fullmatch(_CENSUS_LABEL).all()
        if described or under_id.str.fullmatch(_CENSUS_ID_LABEL).any():
            warn(
                f"Left out line {labels.name}, the US census's descriptions of the columns "
                f"({listing(labels[labels != ''], 3)}). Delete it to silence this.",
                DataWarning,
            )
            return cells.drop(index=labels.name)
    return cells


def plain_sample(sample: pd.DataFrame, agency: Agency | None, codes: MissingCodes) -> pd.DataFrame:
    """Respell symbols and notes under the first row, lest they be taken for column names."""
    gaps = [code for code in codes.anywhere() if code and not looks_numeric(code)]
    gaps += ZERO_WORDS
    if agency is _CENSUS:
        gaps.append("N")

    def respell(column: pd.Series) -> pd.Series:
        column = column.mask(column.isin(gaps) | column.str.fullmatch(_SYMBOL), "NA")
        return column if agency is None else _without_notes(column, agency)

    return pd.concat([sample.iloc[:1], sample.iloc[1:].apply(respell)])


def unpack_keys(columns: Mapping[str, pd.Series], id: str | None) -> dict[str, pd.Series]:
    """Give each key in Eurostat's packed column a column of its own, unless that is the id."""
    unpacked = {}
    for heading, cells in columns.items():
        match = re.fullmatch(PACKED_HEADING, heading)
        names = match[1].split(",") if match and heading != id else []
        fits = names and (cells.str.count(",") == len(names) - 1).all()
        if not fits or any(name in columns or name in unpacked for name in names):
            unpacked[heading] = cells
            continue
        warn(f"Eurostat's column '{heading}' was read as {listing(names, 10)}.", DataWarning)
        parts = cells.str.split(",", expand=True)
        unpacked |= {name: parts[j] for j, name in enumerate(names)}
    return unpacked


def without_annotations(
    columns: Mapping[str, pd.Series], agency: Agency | None, codes: MissingCodes, id: str | None
) -> dict[str, pd.Series]:
    """Blank the symbols and strip the notes of each column that then holds only numbers."""
    result = dict(columns)
    symbols, notes = {}, {}
    for name, column in columns.items():
        if name == id:
            continue
        listed = codes.of(name)
        gaps = column.isin(missing_spellings(listed, MISSING_NUMBER))
        coded = _is_symbol(name, column, gaps) if listed is None else column.isin(())
        kept = column[~gaps & ~coded]
        plain = kept if agency is None else _without_notes(kept, agency)
        noted = plain != kept
        if not (coded.any() or noted.any()):
            continue
        if not all(looks_numeric(cell) or cell in ZERO_WORDS for cell in plain):
            continue
        result[name] = plain.reindex(column.index, fill_value="")
        if coded.any():
            symbols[name] = column[coded]
        if noted.any():
            notes[name] = kept[noted]
    if symbols:
        remedy = "Set the missing_codes option to say what is missing"
        if any(cells.str.fullmatch(_WITHHELD).any() for cells in symbols.values()):
            remedy += (
                ". Suppressed counts are usually the small ones, so dropping or imputing them "
                "overstates the rates: give their bounds, as in censored=(0, 9)"
            )
        _report(symbols, "were read as missing", remedy)
    if agency is not None and notes:
        _report(notes, agency.reading, "List them in the missing_codes option to make them missing")
    return result


def _is_symbol(name: str, column: pd.Series, gaps: pd.Series) -> pd.Series:
    """Mark the cells that stand for no number, if the column is one of measurements."""
    symbols = column.str.fullmatch(_SYMBOL) & ~gaps
    letters = column.isin(_LETTERS)
    if re.fullmatch(_CENSUS_VARIABLE, name):
        return symbols | letters
    values = column[~(gaps | symbols | letters)]
    if values.empty:
        # With no number beside them, stars and words may be the data.
        return symbols if column[symbols].str.match(r":|\(").all() else column.isin(())
    # Among a few short numbers, a letter is one more category.
    measured = letters.any() and letters.sum() < len(values) and values.str.len().max() > 2
    return symbols | letters if measured else symbols


def _without_notes(cells: pd.Series, agency: Agency) -> pd.Series:
    noted = cells.str.fullmatch(agency.annotated)
    if not noted.any():
        return cells
    numbers = cells[noted].str.extract(agency.annotated, expand=False)
    return cells.mask(noted, numbers.str.replace(",", ""))


def _report(found: Mapping[str, pd.Series], outcome: str, remedy: str) -> None:
    cells = pd.concat(found.values())
    warn(
        f"In the columns {listing(found)}, the cells {listing(cells.unique())} {outcome}. "
        f"{remedy}.",
        DataWarning,
    )
