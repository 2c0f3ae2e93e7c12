"""Read the dashes and words that tables print for zero.

Many statistical offices print a dash where there were no cases, and others where there are no data.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, listing, warn
from spatial_zoo.io.text.cells import MISSING_NUMBER, ZERO_WORDS, looks_numeric, rough_numbers
from spatial_zoo.io.text.notes import Body
from spatial_zoo.io.text.totals import TOTAL

_DASHES = ("-", "--", "\N{EN DASH}", "\N{EM DASH}")
# As in "- = nil" or "A dash represents zero".
_LEGEND = re.compile(
    r"(?i)(?:(?:^|[:;,.] )[(\"']?[-\u2013\u2014]{1,2}[)\"']?|\bdash(?:es)?(?: \(.\))?)[ =:]+"
    r"(?:(?:represents?|means?|indicates?|denotes?|quantity|magnitude) )?"
    r"(?:zero|nil|no cases|nichts vorhanden)\b"
)
_REMEDY = "list them in the missing_codes option"


def with_zeros(columns: Mapping[str, pd.Series], body: Body) -> dict[str, pd.Series]:
    """Return the columns of numbers in which something else stood for 0, with that respelled.

    A dash is zero if a note says so, or among counts that have no 0 if the totals agree.
    """
    numeric = {name: cells for name, cells in columns.items() if _has_stand_ins(cells)}
    if not numeric:
        return {}
    numbers = {name: rough_numbers(cells) for name, cells in columns.items()}
    dashed = [name for name, cells in numeric.items() if cells.isin(_DASHES).any()]
    doubtful = [name for name in dashed if _are_counts_without_zero(numbers[name])]
    if any(_LEGEND.search(" ".join(line).strip()) for line in body.notes.to_numpy().tolist()):
        _report(dashed, "were read as 0, as the notes say", f"If they mean no data, {_REMEDY}")
    elif _totals_agree(columns, numbers, doubtful, body):
        dashed = doubtful
        _report(dashed, "were read as 0, as the totals show", f"If they mean no data, {_REMEDY}")
    else:
        dashed = []
        outcome = "were read as missing, though the counts beside them have no 0"
        _report(doubtful, outcome, f"If they mean no cases, write 0 in the file; if not, {_REMEDY}")
    result = {name: columns[name].mask(columns[name].isin(_DASHES), "0") for name in dashed}
    if worded := [name for name, cells in numeric.items() if cells.isin(ZERO_WORDS).any()]:
        warn(
            f"In the columns {listing(worded)}, the words 'nil' and 'zero' were read as 0. If they "
            f"mean no data, {_REMEDY}.",
            DataWarning,
        )
    for name in worded:
        result[name] = result.get(name, columns[name]).mask(columns[name].isin(ZERO_WORDS), "0")
    return result


def _has_stand_ins(cells: pd.Series) -> bool:
    if not cells.isin((*_DASHES, *ZERO_WORDS)).any():
        return False
    return all(map(looks_numeric, cells[~cells.isin((*MISSING_NUMBER, *ZERO_WORDS))].unique()))


def _are_counts_without_zero(numbers: pd.Series) -> bool:
    present = numbers.dropna()
    return len(present) > 0 and bool(((present > 0) & (present % 1 == 0)).all())


def _totals_agree(
    columns: Mapping[str, pd.Series],
    numbers: Mapping[str, pd.Series],
    dashed: list[str],
    body: Body,
) -> bool:
    """Whether a column of totals, or else the last total row, leaves nothing for the dashes."""
    names = list(columns)
    for end, name in enumerate(names):
        if not re.fullmatch(TOTAL, name):
            continue
        # Its parts are some of the columns just before it, or just after it.
        runs = [names[start:end] for start in range(end - 1)]
        runs += [names[end + 1 : stop] for stop in range(end + 3, len(names) + 1)]
        for parts in runs:
            if {*parts, name}.issuperset(dashed):
                sums = np.nansum([numbers[part] for part in parts], axis=0)
                if np.array_equal(sums, numbers[name].fillna(0)):
                    return True
    if body.totals.empty:
        return False
    stated = rough_numbers(body.totals.iloc[-1]).fillna(0)
    return all(stated.get(columns[name].name) == numbers[name].sum() for name in dashed)


def _report(names: list[str], outcome: str, remedy: str) -> None:
    if names:
        warn(f"In the columns {listing(names)}, the dashes {outcome}. {remedy}.", DataWarning)
