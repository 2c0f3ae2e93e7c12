"""A long table in any order, laid out period by period."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Weights
from spatial_zoo.design import Design, build_design, numeric_column
from spatial_zoo.design.parsing.tokens import outermost, tokenize
from spatial_zoo.errors import DataError, DataWarning, WeightsError, listing, warn
from spatial_zoo.limits import check_places
from spatial_zoo.specification.keys import check_even, distinct, in_a_matrix, key_column, periods_of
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


def _sorted(data: pd.DataFrame, weights: Weights | None, options: Options) -> Table:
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
    if len(periods) < 2 + (options.dynamic and options.fixed_effects in ("area", "both")):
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


def _with_absent_rows(table: Table, missing: str) -> Table:
    """Treat a row that is not there as one whose values are all missing."""
    panel = table.panel
    if panel.balanced:
        return table
    positions = np.full(np.prod(panel.shape), -1)
    positions[panel.cells] = np.arange(len(panel.cells))
    absent = panel.index(np.flatnonzero(positions < 0))
    if missing == "impute":
        return table.taken(np.arange(len(positions)), positions)
    if missing == "drop":
        warn(f"The panel has no rows for {listing(absent)}, which are left out.", DataWarning)
        return table
    raise DataError(
        f"The panel is unbalanced: it has no rows for {listing(absent)}. Add them, or pass "
        'missing="drop" to go without them, or missing="impute" if they lack only the response.'
    )


def _whole_places(table: Table, good: np.ndarray) -> Table:
    """Keep the places that have one of the `good` cells in every period."""
    panel = table.panel
    T, N = panel.shape
    whole = np.bincount(good % N, minlength=N) == T
    reason = "Fixed effects and dynamic models need every period of a place"
    remedy = 'Keep fewer periods, or use (1|place) in a static model, or missing="impute".'
    if whole.sum() < 3:
        raise DataError(f"{reason}, and {whole.sum()} of {N:,} places have them. {remedy}")
    warn(
        f"{reason}, so all rows of these places are dropped: {listing(panel.areas[~whole])}. "
        + remedy,
        DataWarning,
    )
    table = table._replace(panel=replace(panel, areas=panel.areas[whole]), kept=table.kept[whole])
    return table.taken(np.arange(T * whole.sum()), np.flatnonzero(whole[panel.cells % N]))


def _left_side(formula: str) -> str:
    tokens = tokenize(formula) if isinstance(formula, str) else []
    tilde = next((tokens[i] for i in outermost(tokens) if tokens[i].is_symbol("~")), None)
    return formula if tilde is None else f"{formula[: tilde.start]} ~ 1"


def _dynamic(
    table: Table, formula: str, missing: str, build: Callable[[pd.DataFrame], Design]
) -> tuple[Table, Design, np.ndarray]:
    """Return the table and design of the later periods, and the cells that have all they need."""
    panel, N = table.panel, len(table.panel.areas)
    response = build_design(_left_side(formula), table.rows, missing=missing)
    later = np.flatnonzero(panel.cells >= N)
    shorter = table._replace(panel=replace(panel, periods=panel.periods[1:]))
    shorter = shorter.taken(panel.cells[later] - N, later)
    design = build(shorter.rows)
    good = np.intersect1d(response.kept, [*range(later[0]), *later[design.kept]])
    if len(good) == np.prod(panel.shape):
        # A transform such as scale(y) must be the same for the response and for its past.
        design = replace(design, y=response.y[N:])
        shorter = shorter._replace(panel=replace(shorter.panel, past=response.y[:-N]))
    return shorter, design, panel.cells[good]


def lay_out(
    formula: str,
    data: pd.DataFrame,
    weights: Weights | None,
    options: Options,
    missing: str,
    build: Callable[[pd.DataFrame], Design],
) -> tuple[Table, Design]:
    """Return a panel's table and the design that `build` makes of its rows."""
    table = _sorted(data, weights, options)
    if options.dynamic:
        check_even(table.panel.periods)
    table = _with_absent_rows(table, missing)
    while True:
        if options.dynamic:
            used, design, good = _dynamic(table, formula, missing, build)
        else:
            used, design = table, build(table.rows)
            good = table.panel.cells[design.kept]
        if len(good) == np.prod(table.panel.shape):
            return used, design
        if not (options.dynamic or options.fixed_effects):
            return used._replace(panel=replace(used.panel, cells=good)), design
        table = _whole_places(table, good)
