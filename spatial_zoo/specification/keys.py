"""Read the columns that say in which place, and in which period, each row is."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spatial_zoo.design.columns import get_column
from spatial_zoo.design.options import refuse_rows
from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.weights.alignment.ids import id_keys, id_ranks, row_numbers


def key_column(data: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return the column, or level of the index, that the option `role` names. It has no gaps."""
    if name not in data.columns and name in data.index.names:
        column = pd.Series(data.index.get_level_values(name), name=name)
    else:
        column = get_column(data, name, f"{role}=").reset_index(drop=True)
    refuse_rows(column.isna().to_numpy(), data.index, f"Every row needs its {role} in {name!r}")
    return column


def distinct(column: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """Return the ids in a column, sorted, and each row's position among them.

    Two spellings of one id, such as "01" and 1, are the same place.
    """
    codes, ids = pd.factorize(pd.Index(np.asarray(column)))
    same, first = pd.factorize(id_keys(ids))[0], ~id_keys(ids).duplicated()
    ranks = id_ranks(ids[first])
    return ids[first][np.argsort(ranks)].rename(column.name), ranks[same[codes]]


def in_a_matrix(column: pd.Series, size: int) -> pd.Index:
    """Return the ids of the rows of a weights matrix, where the column leaves no doubt of them."""
    ids, codes = distinct(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) == size:
        return pd.Index(np.asarray(column.cat.categories), name=column.name)
    in_order = (pd.unique(codes) == np.arange(len(ids))).all()
    if len(ids) == size and (in_order or row_numbers(ids) is not None):
        return ids
    trouble = "they do not first appear in their sorted order"
    if len(ids) != size:
        trouble = f"there are {len(ids):,} of them for its {size:,} rows"
    raise WeightsError(
        f"A weights matrix has no ids, and those in {column.name!r} do not say which row is whose: "
        f"{trouble}. Use a graph with ids, or make the column a Categorical whose categories are "
        "the matrix's places in order."
    )


def periods_of(column: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """Return the periods in order, and each row's position among them."""
    if column.dtype.kind in "iufM" or isinstance(column.dtype, pd.PeriodDtype):
        codes, periods = pd.factorize(column, sort=True)
        return pd.Index(periods, name=column.name), codes
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        codes, periods = pd.factorize(column, sort=True)
        return pd.CategoricalIndex(periods, name=column.name), codes
    if pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return periods_of(pd.to_datetime(column))
    return distinct(column)


def _clock(periods: pd.Index) -> np.ndarray:
    """Return the periods as numbers, in a unit in which even steps are equal."""
    if isinstance(periods, pd.CategoricalIndex):
        return periods.codes.astype(float)
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float)
    if isinstance(periods, pd.DatetimeIndex):
        months = periods.year * 12 + periods.month
        if months.is_unique and (periods.day.nunique() == 1 or periods.is_month_end.all()):
            return months.to_numpy(dtype=float)
        local = periods.tz_localize(None)
        return ((local - local[0]) / pd.Timedelta(days=1)).to_numpy()
    numbers = pd.to_numeric(periods, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if np.isnan(numbers).any():
        raise DataError(
            f"A dynamic model needs its periods in order, and {periods.name!r} holds text "
            f"({listing(periods, 3)}). Use numbers, dates or an ordered Categorical."
        )
    return numbers


def check_even(periods: pd.Index) -> None:
    """Refuse periods that have no order, or whose steps differ."""
    steps = np.diff(_clock(periods))
    least = 1 if isinstance(periods, pd.CategoricalIndex) else steps.min()
    if len(wide := np.flatnonzero(~np.isclose(steps, least, rtol=1e-6))):
        gaps = [f"{periods[i]} to {periods[i + 1]}" for i in wide]
        raise DataError(
            f"A dynamic model needs evenly spaced periods, and {periods.name!r} has a gap from "
            f"{', '.join(gaps[:5])}{' and more' * (len(gaps) > 5)}. Add the periods between, or "
            "keep a run without a gap."
        )
