"""Find the rows of a table that add up its other rows."""

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, listing, warn
from spatial_zoo.io.text.cells import SAMPLE_ROWS, mostly_numbers, rough_numbers

_WORDS = r"(?:grand |sub[- ]?)?(?:totals?|totale|totaal|sum|summe|(?:ins)?gesamt)"
#: A cell that calls its row, or its column, a total.
TOTAL = rf"(?i:{_WORDS}:?)"
# As in "North Total" or "All counties". Names may read so too, and the numbers must confirm it.
_PERHAPS_TOTAL = rf"(?i:{_WORDS}(?:[ ,:].*)?|.*[ (]{_WORDS}\)?|all(?: .+)?)"
# Among so many rows, a number so large is not the sum of the others by chance.
_ENOUGH_ROWS, _ENOUGH_SUM = 6, 100


def find_totals(header: pd.Series, rows: pd.DataFrame) -> pd.Index:
    """Return the lines of the totals and subtotals, and warn of those that must be kept."""
    marks = rows.apply(lambda column: column.str.fullmatch(_PERHAPS_TOTAL))
    found = rows.index[:0]
    if rows.empty or not marks.any(axis=None):
        return found
    for j in rows.columns[marks.any()]:
        rest = rows.drop(index=found)
        marked = marks.loc[rest.index, j]
        if marked.any() and not marked.all():
            found = found.union(_totals_marked_in(j, header[j], rest, marked))
    return found


def _totals_marked_in(j: int, name: str, rows: pd.DataFrame, marked: pd.Series) -> pd.Index:
    labels, others = rows.loc[marked, j], rows.loc[~marked, j]
    plain = labels.str.fullmatch(TOTAL)
    among_numbers = mostly_numbers(others.iloc[:SAMPLE_ROWS].tolist())
    always_filled = (rows[~marked] != "").all()
    # A subtotal over the years has no year.
    lacks_a_key = (rows.loc[marked, always_filled] == "").any(axis=1)
    is_a_category = (
        labels.duplicated(keep=False).all()
        and (others != "").all()
        and others.duplicated(keep=False).all()
        and not (among_numbers or lacks_a_key.all())
    )
    if is_a_category:
        sure = pd.Series(False, index=labels.index)
    else:
        starts_the_line = (rows.loc[marked, :j] != "").sum(axis=1) == 1
        last = (labels.index == rows.index[-1]) & starts_the_line
        repeated = labels.duplicated(keep=False) & others.is_unique
        out_of_place = lacks_a_key | among_numbers | (others == "").all()
        sure = plain & (last | repeated | out_of_place)
        if not sure.all() and _most_add_up(rows.drop(columns=j), marked):
            return labels.index
    if (kept := plain & ~sure).any():
        warn(
            f"Lines {listing(labels.index[kept])} have {labels[kept].iloc[0]!r} in the column "
            f"{name!r}, and were kept. If they add up other rows, fit either them or their parts, "
            "lest everything count twice.",
            DataWarning,
        )
    return labels.index[sure]


def _most_add_up(rows: pd.DataFrame, marked: pd.Series) -> bool:
    """Whether in some column most marked rows are the sum of those before, those after, or all."""
    section = marked.cumsum().to_numpy()
    is_part, ends = ~marked.to_numpy(), section[marked]
    for _, column in rows.items():
        numbers = rough_numbers(column).to_numpy()
        parts = np.where(is_part, np.nan_to_num(numbers), 0)
        if np.count_nonzero(parts) < 2:
            continue
        sums, stated = np.bincount(section, parts), numbers[~is_part]
        choices = sums[ends - 1], sums[ends], sums.sum()
        agrees = np.any([np.isclose(stated, choice, rtol=1e-9) for choice in choices], axis=0)
        # Beside a single part, any column that does not change would agree.
        has_parts = np.bincount(section, parts != 0).max() > 1
        if has_parts and (agrees & (stated != 0)).mean() > 0.5:
            return True
    return False


def check_unmarked_total(table: pd.DataFrame) -> None:
    """Point out a row, such as the whole country's, whose counts are the sums of all the others."""
    if len(table) < _ENOUGH_ROWS:
        return
    for name, column in table.select_dtypes("number").items():
        largest = column.max()
        is_sum = (
            _ENOUGH_SUM <= largest < np.inf and column.min() >= 0 and column.sum() == 2 * largest
        )
        if is_sum and (column > 0).sum() >= _ENOUGH_ROWS:
            warn(
                f"On line {column.idxmax()}, {name!r} is the sum of all the other rows. The line "
                "was kept; delete it if it is their total, and not a place.",
                DataWarning,
            )
            return
