"""A long table in any order, laid out period by period."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Weights
from spatial_zoo.design import numeric_column
from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.limits import check_places
from spatial_zoo.specification.keys import distinct, in_a_matrix, key_column, periods_of
from spatial_zoo.specification.options import Options
from spatial_zoo.weights.alignment.align import is_matrix
from spatial_zoo.weights.alignment.ids import find

FIXED_EFFECTS = ("area", "time", "both")


class Source(NamedTuple):
    """A long table as it was given: its `index`, and its rows' `cells` among all it has."""

    index: pd.Index
    areas: pd.Index
    periods: pd.Index
    cells: np.ndarray


@dataclass(frozen=True, eq=False)
class Panel:
    """Row r is place ``cells[r] % N`` of the N `areas`, in period ``cells[r] // N`` of `periods`.

    The cells ascend. In a dynamic model `periods` leaves out the first, and `past` is the response
    one period before each row.
    """

    areas: pd.Index
    periods: pd.Index
    cells: np.ndarray
    fixed_effects: str | None = None
    past: np.ndarray | None = None
    source: Source | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of periods and of places."""
        return len(self.periods), len(self.areas)

    @property
    def balanced(self) -> bool:
        """Whether every place has a row in every period."""
        return len(self.cells) == len(self.periods) * len(self.areas)

    def index(self, cells: np.ndarray) -> pd.MultiIndex:
        """Return the place and the period of some cells."""
        period, place = np.divmod(cells, len(self.areas))
        return pd.MultiIndex.from_arrays([self.areas[place], self.periods[period]])

    @property
    def periods_with_first(self) -> pd.Index:
        """The `periods`, after the one that a dynamic model conditions on."""
        if self.past is None or self.source is None:
            return self.periods
        start = self.source.periods.get_loc(self.periods[0])
        return self.source.periods[start - 1 : start + len(self.periods)]

    def rows_in_source(self, with_first: bool = False) -> np.ndarray:
        """Return each row's position in the table that was given, or -1 if that lacks it.

        `with_first` puts the rows of a dynamic model's first period before the others.
        """
        assert self.source is not None
        periods, cells, N = self.periods, self.cells, len(self.areas)
        if with_first and self.past is not None:
            periods, cells = self.periods_with_first, np.append(np.arange(N), N + cells)
        period = self.source.periods.get_indexer(periods)[cells // N]
        place = self.source.areas.get_indexer(self.areas)[cells % N]
        return pd.Index(self.source.cells).get_indexer(period * len(self.source.areas) + place)


class Table(NamedTuple):
    """A panel's `rows` in order, with `options` whose arrays follow them.

    `places` has a row for each place of the graph, and those `kept` are the panel's.
    """

    panel: Panel
    rows: pd.DataFrame
    options: Options
    places: pd.DataFrame
    kept: np.ndarray

    def taken(self, cells: np.ndarray, positions: np.ndarray) -> "Table":
        """Return the table of the rows at `positions`; -1 is a blank row."""
        panel = replace(self.panel, cells=cells)
        rows = self.rows.reset_index(drop=True).reindex(positions).set_axis(panel.index(cells))
        for level in rows.index.names if positions.min() < 0 else ():
            if level in rows:
                rows[level] = rows.index.get_level_values(level)

        def follow(given: object, role: str) -> object:
            if not pd.api.types.is_list_like(given):
                return given
            return np.append(numeric_column(self.rows, given, role), np.nan)[positions]

        options = self.options
        roles = "case_weights", "exposure", "trials"
        changes: dict = {role: follow(getattr(options, role), role) for role in roles}
        if isinstance(options.censored, tuple | list):
            changes["censored"] = tuple(follow(given, "censored") for given in options.censored)
        return self._replace(panel=panel, rows=rows, options=replace(options, **changes))

    def in_periods(self, wanted: np.ndarray) -> "Table":
        """Return the table of the periods that are marked as `wanted`."""
        period, place = np.divmod(self.panel.cells, N := len(self.panel.areas))
        cells = (np.cumsum(wanted) - 1)[period] * N + place
        shorter = self._replace(panel=replace(self.panel, periods=self.panel.periods[wanted]))
        return shorter.taken(cells[wanted[period]], np.flatnonzero(wanted[period]))


def fewest_periods(options: Options) -> int:
    """Return the number of periods that a panel with these options needs."""
    return 2 + (options.dynamic and options.fixed_effects in ("area", "both"))


def sort_rows(data: pd.DataFrame, weights: Weights | None, options: Options) -> Table:
    """Put a long table's rows in order: period by period, and by place within each."""
    column = key_column(data, options.area, "area")
    areas, place = distinct(column)
    if is_matrix(weights):
        in_order = in_a_matrix(column, weights.shape[0])
        if len(unused := in_order.delete(found := find(areas, in_order))):
            raise WeightsError(
                f"The panel has no rows for {listing(unused)}. Take them out of the weights."
            )
        areas, place = in_order, found[place]
    periods, period = periods_of(key_column(data, options.time, "time"))
    if len(periods) < fewest_periods(options):
        raise DataError(
            f"This panel model needs more periods than {listing(periods)}. For one period, leave "
            "area= and time= out and index the data by place."
        )
    check_places(len(areas) * len(periods))
    cells = period.astype(np.int64) * len(areas) + place
    source = Source(data.index, areas, periods, cells)
    panel = Panel(areas, periods, cells, options.fixed_effects, source=source)
    if (repeats := pd.Index(cells).duplicated()).any():
        raise DataError(
            f"These pairs of {options.area!r} and {options.time!r} have more than one row: "
            f"{listing(panel.index(np.unique(cells[repeats])))}. Keep one of each, or add them up."
        )
    places = data.iloc[np.unique(place, return_index=True)[1]].set_axis(areas)
    # Options that are Series go by the index, which may repeat here, as where it is the place.
    rows = data if data.index.is_unique else data.reset_index(drop=True)
    order = np.argsort(cells)
    return Table(panel, rows, options, places, np.arange(len(areas))).taken(cells[order], order)
