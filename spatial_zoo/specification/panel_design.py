"""Evaluate a formula on a panel, and decide what becomes of incomplete rows, places and periods."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Weights
from spatial_zoo.design import Design, build_design, numeric_column
from spatial_zoo.design.parsing.formula import ParsedFormula, parse_formula
from spatial_zoo.design.parsing.tokens import outermost, tokenize
from spatial_zoo.design.temporal.history import History
from spatial_zoo.design.temporal.periods import check_even
from spatial_zoo.errors import DataError, DataWarning, listing, warn
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.panel import Table, fewest_periods, sort_rows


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
    table: Table,
    build: Callable[[pd.DataFrame], Design],
    of_response: Callable[[pd.DataFrame], Design],
) -> tuple[Table, Design, np.ndarray]:
    """Return the table and design of the later periods, and the cells that have all they need."""
    panel, N = table.panel, len(table.panel.areas)
    response = of_response(table.rows)
    later = np.flatnonzero(panel.cells >= N)
    shorter = table.in_periods(np.arange(len(panel.periods)) > 0)
    design = build(shorter.rows)
    good = np.intersect1d(response.kept, [*range(later[0]), *later[design.kept]])
    if len(good) == np.prod(panel.shape):
        # A transform such as scale(y) must be the same for the response and for its past.
        design = replace(design, y=response.y[N:])
        shorter = shorter._replace(panel=replace(shorter.panel, past=response.y[:-N]))
    return shorter, design, panel.cells[good]


def _without_periods(table: Table, blank: np.ndarray, reason: str) -> Table:
    """Drop the periods that are marked as `blank`, and keep their places."""
    periods, options = table.panel.periods, table.options
    lost = f"{reason} in {listing(periods[blank])}"
    within_places = options.dynamic or options.fixed_effects in ("area", "both")
    if (~blank).sum() < (fewest_periods(options) if within_places else 1):
        raise DataError(
            f"{lost}, which leaves too few periods for this model. Use more periods, shorter lags "
            "or other terms."
        )
    if options.dynamic and np.ptp(np.flatnonzero(~blank)) >= (~blank).sum():
        raise DataError(
            f"{lost}, which leaves a gap, and a dynamic model needs a run of periods without one. "
            "Fill in the values, or keep only the periods on one side of the gap."
        )
    those = "that period is" if blank.sum() == 1 else "those periods are"
    warn(f"{lost}, so {those} left out.", DataWarning)
    return table.in_periods(~blank)


def _without_periods_before_lags(table: Table, parsed: ParsedFormula, history: History) -> Table:
    """Drop the periods in which a lag, or the like, has no value for any place."""
    periods = table.panel.periods
    blank = periods.isin(history.blank_periods(parsed.expressions))
    if table.options.dynamic:
        # The period that the model conditions on needs only its response.
        first = max(np.argmin(blank) - 1, 0)
        blank[first] = periods[first] in history.blank_periods([parsed.response])
    if not blank.any():
        return table
    labels = [e.label for e in parsed.expressions if len(history.blank_periods([e]))]
    return _without_periods(table, blank, f"No place has a value of {listing(labels)}")


def _with_no_size(table: Table, absent: np.ndarray) -> Table:
    """Give the `absent` rows an exposure or trials of zero, since their size is unknown."""
    rows, options = table.rows, table.options
    for role in ("exposure", "trials"):
        if (given := getattr(options, role)) is None:
            continue
        sizes = np.where(absent, 0.0, numeric_column(rows, given, role))
        if isinstance(given, str):
            rows = rows.assign(**{given: sizes})
        else:
            changes: dict = {role: sizes}
            options = replace(options, **changes)
        warn(
            f"The panel has no rows for {listing(rows.index[absent])}. They keep their places and "
            f"get a field, but with {role} of zero, so their counts are zero. To impute those, "
            f"add the rows with their {role} and a blank response.",
            DataWarning,
        )
    return table._replace(rows=rows, options=options)


def _imputing(table: Table, build: Callable[[pd.DataFrame], Design]) -> tuple[Table, Design]:
    """Return the table and design of a panel that keeps the rows that it was not given."""
    absent = table.panel.rows_in_source() < 0
    if not absent.any():
        return table, build(table.rows)
    lacking = f"The panel has no rows for {listing(table.rows.index[absent])}"
    if table.options.case_weights is not None:
        raise DataError(f'{lacking}, so they lack case weights. Add them, or use missing="drop".')
    try:
        design = build(table.rows)
    except DataError as error:
        raise DataError(f"{lacking}, so all their values are blank. {error}") from None
    return _with_no_size(table, absent), design


def lay_out(
    formula: str,
    data: pd.DataFrame,
    weights: Weights | None,
    options: Options,
    missing: str,
    required: Sequence[str],
) -> tuple[Table, Design]:
    """Return a panel's table and the design of its rows."""
    table = sort_rows(data, weights, options)
    if options.dynamic:
        check_even(table.panel.periods)
    table = _with_absent_rows(table, missing)
    parsed = parse_formula(formula, table.rows)
    history = History.of(parsed, table.rows, table.panel.periods)
    if history is not None and missing != "raise":
        table = _without_periods_before_lags(table, parsed, history)
    build = partial(build_design, formula, missing=missing, required=required, history=history)
    of_response = partial(build_design, _left_side(formula), missing=missing, history=history)
    if missing == "impute":
        return _imputing(table, build)
    while True:
        if options.dynamic:
            used, design, good = _dynamic(table, build, of_response)
        else:
            used, design = table, build(table.rows)
            good = table.panel.cells[design.kept]
        T, N = table.panel.shape
        if len(good) == T * N:
            return used, design
        if not (options.dynamic or options.fixed_effects):
            return used._replace(panel=replace(used.panel, cells=good)), design
        if (blank := _blank_periods(table, good, of_response)).any():
            table = _without_periods(table, blank, "No place has all its values")
        else:
            table = _whole_places(table, good)


def _blank_periods(
    table: Table, good: np.ndarray, of_response: Callable[[pd.DataFrame], Design]
) -> np.ndarray:
    """Mark the periods that the model cannot use, since they have none of the `good` cells."""
    T, N = table.panel.shape
    blank = np.bincount(good // N, minlength=T) == 0
    if not table.options.dynamic or not blank[:2].any() or blank[1:].all():
        return blank
    # A dynamic model starts one period before the first that is complete, if that has responses.
    first = np.argmin(blank[1:])
    answered = (table.panel.cells[of_response(table.rows).kept] // N == first).any()
    blank[:first], blank[first] = True, not answered
    return blank
