"""Read the labels that people give to periods, such as 2019Q1, Sep 2019, 2019/20 or 201912.

Each reader returns a number for each label, in a unit in which consecutive periods are equally far
apart. It returns None unless all the labels are written in its way.
"""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS, 1)
    for spelling in (name, name[:3], name[:4])
}
# A year of two digits is in the 1900s from this one on, as in POSIX.
_FIRST_OF_LAST_CENTURY = 69

_YEAR = r"(?P<year>[12]\d{3})"
_GAP = r"[-/_.:, ]*"
# Beside a letter, a year may be a financial one, or have two digits.
_ANY_YEAR = r"(?:fy ?)?'?(?P<year>[12]\d{3}|\d\d)(?:[-/](?:\d{4}|\d\d))?"


def _beside_a_year(letters: str) -> tuple[str, ...]:
    """Return the patterns of 2019Q1, Q1 2019 and 1Q2019, for any of the `letters`."""
    part = r"(?P<part>\d\d?)"
    return (
        rf"{_ANY_YEAR}{_GAP}(?:{letters}){_GAP}{part}",
        rf"(?:{letters}){_GAP}(?P<part>\d\d??){_GAP}{_ANY_YEAR}",
        rf"{part}(?:st|nd|rd|th)?{_GAP}(?:{letters}){_GAP}{_ANY_YEAR}",
    )


_WEEKS = 53
#: The number of parts in a year, and a pattern that gives the year and the part.
_PARTS_OF_YEARS = (
    *((4, pattern) for pattern in _beside_a_year("q|qtr|quarter|t|k")),
    *((2, pattern) for pattern in _beside_a_year("h|s|half")),
    *((12, pattern) for pattern in _beside_a_year("m|month")),
    *((_WEEKS, pattern) for pattern in _beside_a_year("w|wk|week")),
    (12, rf"(?P<part>[a-z]+){_GAP}{_ANY_YEAR}"),
    (12, rf"{_ANY_YEAR}{_GAP}(?P<part>[a-z]+)"),
    (4, rf"{_YEAR}[-/_.: ]?(?P<part>\d)"),
    (12, rf"{_YEAR}[-/_.: ]?(?P<part>\d\d)"),
    (12, rf"{_YEAR}[-/_: ](?P<part>\d\d?)"),
    (12, rf"(?P<part>\d\d?)[-/_. ]{_YEAR}"),
    (_WEEKS, rf"{_YEAR}[-/_ ]?(?P<part>\d\d)"),
)
_NAMED_YEAR = r"(?:fy|cy|ay|sy|year|yr|y|x)[-_ ]?'?(?P<year>[12]\d{3})|fy ?'?(?P<short>\d\d)"
_SPAN_OF_YEARS = r"(?:[a-z]y ?)?(?P<year>[12]\d{3}|\d\d) ?(?:[-/_]|to)? ?(?P<end>\d\d|[12]\d{3})"
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y%m%d", "%Y-%m-%d-%H:%M:%S", "%Y-%m-%dt%H:%M:%S", "%Y-%m-%d-%H:%M"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y"),
    *("%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%d%b%Y", "%d-%b-%y"),
)

# A year with a part has five digits or more, as has a count of days to any recent date.
_LEAST_CODE = 10_000
# The days from which Excel, Stata and R count.
_ORIGINS = ("1899-12-30", "1960-01-01", "1970-01-01")

# Fractions of a year are tried as these parts of it: thirds, quarters, sixths, months and weeks.
_FRACTIONS = (3, 4, 6, 12, 52)
# How far a rounded fraction may be from a whole number of parts. 2019.2 for 2019.25 is a fifth off.
_ROUNDED = 0.21


def read_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    """Count months if the dates are whole months apart, and otherwise days."""
    if _are_months_apart(dates):
        return (dates.year * 12 + dates.month).to_numpy(dtype=float)
    local = dates.tz_localize(None)
    return ((local - local[0]) / pd.Timedelta(days=1)).to_numpy()


def _are_months_apart(dates: pd.DatetimeIndex) -> bool:
    # The 30th of each month is the 28th in February.
    same_day = dates.day == np.minimum(dates.day.max(), dates.days_in_month)
    return bool((dates.year * 12 + dates.month).is_unique and same_day.all())


def read_numbers(numbers: np.ndarray) -> np.ndarray:
    """Read numbers, which may be codes such as 201912 or 2019.4, or rounded fractions of years."""
    if is_even(numbers):
        return numbers
    if (numbers % 1 == 0).all():
        return _whole_numbers(numbers)
    if not ((numbers >= 1000) & (numbers < 3000)).all():
        return numbers
    for decimals in (1, 2):
        if np.allclose(numbers, numbers.round(decimals), rtol=0, atol=1e-4):
            coded = _parts_of_years([f"{x:.{decimals}f}" for x in numbers])
            if coded is not None:
                return coded
    for parts in _FRACTIONS:
        counted = (numbers - numbers.min()) * parts
        whole = counted.round()
        if np.abs(counted - whole).max() < _ROUNDED and np.diff(np.sort(whole)).min() == 1:
            return whole
    return numbers


def _whole_numbers(numbers: np.ndarray) -> np.ndarray:
    """Read codes such as 201912, or counts of days that lie whole months apart."""
    if numbers.min() < _LEAST_CODE:
        return numbers
    if (coded := read_text([f"{x:.0f}" for x in numbers])) is not None:
        return coded
    for origin in _ORIGINS if numbers.max() < 10 * _LEAST_CODE else ():
        dates = pd.DatetimeIndex(np.datetime64(origin) + numbers.astype("timedelta64[D]"))
        if _are_months_apart(dates):
            return read_dates(dates)
    return numbers


def read_text(labels: Sequence[str]) -> np.ndarray | None:
    """Read financial years, parts of years or dates."""
    plain = [re.sub(r"[\u2010-\u2015]", "-", " ".join(label.lower().split())) for label in labels]
    for reader in (_named_years, _spans_of_years, _parts_of_years, _dates):
        found = reader(plain)
        if found is not None and len(np.unique(found)) == len(found):
            return found
    return None


def is_even(times: np.ndarray) -> bool:
    """Tell whether times, in any order, are equally far apart."""
    steps = np.diff(np.sort(times))
    return bool(np.allclose(steps, steps[:1], rtol=1e-6, atol=0))


def _matches(pattern: str, labels: Sequence[str]) -> list[re.Match[str]]:
    """Return each label's match, or none at all if one of them fails."""
    found = []
    for label in labels:
        if (match := re.fullmatch(pattern, label)) is None:
            return []
        found.append(match)
    return found


def _years(written: Sequence[str]) -> np.ndarray:
    """Return years in full. Those of two digits are put in the shortest run that holds them."""
    years = np.array([int(year) for year in written])
    short = years < 100
    if short.all():
        seen = np.unique(years)
        first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
        return first + (years - first) % 100 + (1900 if first >= _FIRST_OF_LAST_CENTURY else 2000)
    return years + short * np.where(years >= _FIRST_OF_LAST_CENTURY, 1900, 2000)


def _named_years(labels: Sequence[str]) -> np.ndarray | None:
    """Read FY2019, FY19 and the like."""
    if not (found := _matches(_NAMED_YEAR, labels)):
        return None
    return _years([match["year"] or match["short"] for match in found]).astype(float)


def _spans_of_years(labels: Sequence[str]) -> np.ndarray | None:
    """Read 2019/20, 201920 or 2015-2019 as their first years, if all are equally long."""
    if not (found := _matches(_SPAN_OF_YEARS, labels)):
        return None
    first = _years([match["year"] for match in found])
    lengths = (np.array([int(match["end"]) for match in found]) - first) % 100
    # Without a joint, 1920 is a year. And 2019-09 is a month, not a span of ninety years.
    if any(len(match[0]) == 4 for match in found) or np.ptp(lengths) or not 1 <= lengths[0] <= 10:
        return None
    return first.astype(float)


def _parts_of_years(labels: Sequence[str]) -> np.ndarray | None:
    """Read halves, quarters, months or weeks."""
    for count, pattern in _PARTS_OF_YEARS:
        if not (found := _matches(pattern, labels)):
            continue
        written = (match["part"] for match in found)
        parts = np.array([int(x) if x.isdigit() else _MONTH_NUMBERS.get(x, 0) for x in written])
        if parts.min() < 1 or parts.max() > count:
            continue
        years = _years([match["year"] for match in found])
        return _weeks(years, parts) if count == _WEEKS else (years * count + parts).astype(float)
    return None


def _weeks(years: np.ndarray, weeks: np.ndarray) -> np.ndarray | None:
    """Count ISO weeks, of which some years have 53."""
    try:
        mondays = [date.fromisocalendar(*pair, 1) for pair in zip(years, weeks, strict=True)]
    except ValueError:
        return None
    return np.array([monday.toordinal() // 7 for monday in mondays], dtype=float)


def _dates(labels: Sequence[str]) -> np.ndarray | None:
    """Read dates. Where day and month could be swapped, even steps or whole months decide."""
    joined = pd.Index([re.sub(r"[-/., ]+", "-", label) for label in labels])
    readings = []
    for form in _DATE_FORMATS:
        if form == "%Y%m%d" and not joined.str.fullmatch(r"[12]\d{7}").all():
            continue
        dates = pd.to_datetime(joined, format=form, errors="coerce")
        if not dates.hasnans:
            readings.append(dates)
    even = [dates for dates in readings if is_even(read_dates(dates))]
    readings = even or list(filter(_are_months_apart, readings)) or readings
    orders = {tuple(dates.argsort()) for dates in readings}
    return read_dates(readings[0]) if len(orders) == 1 else None
