"""Read a comparison's table by the models' own names, which may be anything hashable.

As labels, pandas would turn None into NaN, take booleans for a mask, and call a function.
"""

from collections.abc import Iterable

import pandas as pd


def labels_of(names: Iterable[str]) -> pd.Index:
    """Return the index of a table with a row for each name."""
    return pd.Index(list(names), name="model", tupleize_cols=False)


def by_name(column: pd.Series, names: Iterable[str]) -> dict[str, float]:
    """Return a table's column in its own order, without the models that failed."""
    names, column = list(names), column.dropna()
    positions = labels_of(names).get_indexer(column.index)
    return {names[i]: value for i, value in zip(positions, column.tolist(), strict=True)}


def names_match(table: pd.DataFrame, names: Iterable[str]) -> bool:
    """Whether the table has one row for each name, and no others."""
    labels = labels_of(names)
    return sorted(labels.get_indexer(table.index)) == list(range(len(labels)))
