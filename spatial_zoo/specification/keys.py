"""Read the columns that say in which place, and in which period, each row is."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spatial_zoo.design.columns import get_column
from spatial_zoo.design.options import refuse_rows
from spatial_zoo.design.temporal.periods import times_of
from spatial_zoo.errors import WeightsError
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
    if column.dtype.kind in "iufMm" or isinstance(column.dtype, pd.PeriodDtype):
        codes, periods = pd.factorize(column, sort=True)
        return pd.Index(periods, name=column.name), codes
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        codes, periods = pd.factorize(column, sort=True)
        times = times_of(pd.Index(np.asarray(periods)))
        # Categories that were left in the order of the alphabet put "Q1 2020" before "Q2 2019".
        misordered = times is not None and (np.diff(times) < 0).any()
        if not (misordered and column.cat.categories.is_monotonic_increasing):
            return pd.CategoricalIndex(periods, name=column.name), codes
    if pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return periods_of(pd.to_datetime(column))
    periods, codes = distinct(column)
    if (times := times_of(periods)) is None:
        return periods, codes
    order = np.argsort(times)
    return periods[order], np.argsort(order)[codes]
