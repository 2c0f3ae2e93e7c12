"""The grid of a panel's places and evenly spaced periods, on which terms look along time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spatial_zoo.design.computing.evaluation import Columns
from spatial_zoo.design.computing.vectors import Vector, kind, numbers, series
from spatial_zoo.limits import check_places


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each of some `places` has `span` cells in a run, one for each step of time, gaps included.

    Row r of the data is in `cells[r]`. The methods take and return a value for every cell.
    """

    places: int
    span: int
    cells: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, ticks: np.ndarray) -> Self:
        """Lay out rows, given each one's number of a place and its steps from the first period."""
        count, span = int(places.max()) + 1, int(ticks.max()) + 1
        check_places(count * span)
        return cls(count, span, places * span + ticks)

    def spread(self, column: pd.Series) -> pd.Series:
        """Return a column of the data by cell. A cell without a row is blank."""
        return column.set_axis(self.cells).reindex(range(self.places * self.span))

    def gather(self, x: pd.Series) -> pd.Series:
        """Return the values of the cells that have rows, in the order of those."""
        return x.iloc[self.cells].reset_index(drop=True)

    def lag(self, x: Vector, k: object = 1) -> pd.Series:
        """Return each cell's value k periods before."""
        if isinstance(k, bool) or not isinstance(k, int | float) or k % 1:
            raise ValueError("k must be one whole number; for several lags, write a term for each")
        cells = np.arange(self.places * self.span)
        tick = cells % self.span - k
        earlier = np.where((tick >= 0) & (tick < self.span), cells - k, -1).astype(np.int64)
        return _with_room_for_blanks(x).reindex(earlier).reset_index(drop=True)

    def diff(self, x: Vector, k: object = 1) -> pd.Series:
        """Return the change in each cell's value since k periods before."""
        return _with_room_for_blanks(x) - self.lag(x, k)

    def by_place(self, function: Callable[[Columns], Vector], columns: Columns) -> pd.Series:
        """Apply a function to the columns of one place at a time."""
        columns = {name: _with_room_for_blanks(x) for name, x in columns.items()}
        results = []
        for start in range(0, self.places * self.span, self.span):
            run = slice(start, start + self.span)
            own = {name: x.iloc[run].reset_index(drop=True) for name, x in columns.items()}
            results.append(series(function(own)))
            if len(results[-1]) != self.span:
                raise ValueError("it does not give one value for each period; see lag and diff")
        return pd.concat(results, ignore_index=True)


def _with_room_for_blanks(x: Vector) -> pd.Series:
    """Return truth values as numbers, which pandas would turn into objects beside a blank."""
    return series(numbers(x) if kind(x) == "logical" else x)
