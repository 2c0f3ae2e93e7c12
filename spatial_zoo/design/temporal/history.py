"""The terms of a panel that look at a place's other periods.

They are computed once, from all the rows given. So a row that is then dropped still serves as the
past of another, and a forecast continues from the periods that were given.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from spatial_zoo.design.columns import get_column
from spatial_zoo.design.computing.categories import Categories, ordered_levels
from spatial_zoo.design.computing.evaluation import Columns, Run, State
from spatial_zoo.design.computing.variables import check_carries_over, evaluate, explained
from spatial_zoo.design.computing.vectors import Vector, series
from spatial_zoo.design.parsing.expressions import Expression, Step
from spatial_zoo.design.parsing.formula import ParsedFormula
from spatial_zoo.design.temporal.operations import BY_TIME, Input, Operation, split
from spatial_zoo.design.temporal.periods import joined, ticks_of
from spatial_zoo.design.temporal.timeline import Timeline
from spatial_zoo.errors import DataError, FormulaError, listing

type Steps = tuple[Step, ...]
type States = dict[Steps, State]

# What plm and dplyr call the argument k.
_NAMES_OF_K = ("k", "lag", "n")


@dataclass(frozen=True, eq=False)
class History:
    """The `values` of a formula's operations along time, on rows indexed by place and period.

    `labels` has the term that each operation stands in. `given` has the columns that they read,
    and `states` what their inputs learned. Those `of_response` are terms that read the response.
    """

    periods: pd.Index
    index: pd.MultiIndex
    labels: Mapping[Operation, str]
    given: Columns
    states: States
    values: Mapping[Operation, pd.Series]
    of_response: tuple[Operation, ...]

    @classmethod
    def of(cls, parsed: ParsedFormula, rows: pd.DataFrame, periods: pd.Index) -> Self | None:
        """Compute the operations on rows that go period by period. Return None if it has none."""
        labels = {
            operation: expression.label
            for expression in parsed.expressions
            for operation in split(expression)[1]
        }
        plain = (expression for expression in parsed.expressions if not expression.is_column)
        names = dict.fromkeys(name for expression in plain for name in expression.columns)
        given = _read(names, rows, "the formula")
        states: States = {}
        values = _compute(labels, given, states, rows.index, periods)
        for expression in parsed.expressions:
            _check_keeps_to_places(split(expression)[0], _both(given, values), rows.index)
        for operation, label in labels.items():
            for steps in operation.inputs or [operation.steps]:
                _check_keeps_to_places(Expression(label, steps), _both(given, values), rows.index)
        if not labels:
            return None
        on_right = (op for e in (*parsed.variables, *parsed.offsets) for op in split(e)[1])
        response = set(parsed.response.columns)
        of_response = tuple(op for op in on_right if response <= set(_sources(op)))
        read = {name: given[name] for operation in labels for name in _sources(operation)}
        return cls(periods, rows.index, labels, read, states, values, of_response)

    def blank_periods(self, expressions: Iterable[Expression]) -> pd.Index:
        """Return the periods in which an operation of these expressions has no value at all."""
        read = (name for expression in expressions for name in split(expression)[0].columns)
        positions = self.periods.get_indexer(self.index.get_level_values(1))
        blank = np.zeros(len(self.periods), dtype=bool)
        for name in read:
            if isinstance(name, Operation):
                blank |= np.bincount(positions, self.values[name].notna(), len(blank)) == 0
        return self.periods[blank]

    def beside(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return some of the rows that were given, with a column for each operation."""
        positions = self.index.get_indexer(rows.index)
        return _with_columns(rows, {op: x.iloc[positions] for op, x in self.values.items()})

    def continued(self, rows: pd.DataFrame, expressions: Iterable[Expression]) -> pd.DataFrame:
        """Return new rows, with a column for each operation that these expressions read.

        A new row replaces one that was given for the same place and period.
        """
        wanted = [n for e in expressions for n in e.columns if isinstance(n, Operation)]
        if not wanted:
            return rows
        needed = {inner for operation in wanted for inner in _within(operation)}
        labels = {op: label for op, label in self.labels.items() if op in needed}
        for operation, label in labels.items():
            # What the user's own groups compute has not been learned, and cannot be repeated.
            check_carries_over(label, State(across_rows=operation.grouped))
            for steps in operation.inputs:
                check_carries_over(label, self.states[steps])
        first = next(iter(labels.values()))
        periods = self._periods_with(rows.index.get_level_values(1).unique(), first)
        old = np.flatnonzero(~self.index.isin(rows.index))
        columns = {}
        for name in dict.fromkeys(name for operation in wanted for name in _sources(operation)):
            # A forecast must not see the responses that it is to predict.
            hidden = all(op in self.of_response for op in wanted if name in _sources(op))
            new = pd.Series(np.nan, rows.index) if hidden else get_column(rows, name, first)
            columns[name] = pd.concat([self.given[name].iloc[old], new], ignore_index=True)
        values = _compute(labels, columns, self.states, self.index[old].append(rows.index), periods)
        found = {operation: values[operation].iloc[len(old) :] for operation in wanted}
        for operation, own in found.items():
            if operation in self.of_response and (unknown := own.isna().to_numpy()).any():
                raise DataError(
                    f"{labels[operation]!r} needs responses that were not fitted, in rows "
                    f"{listing(rows.index[unknown])}. Forecast fewer periods, or fit with "
                    "dynamic=True in its place, which rolls the response forward."
                )
        return _with_columns(rows, found)

    def _periods_with(self, new: pd.Index, label: str) -> pd.Index:
        """Return the periods given and the new ones, which must continue them in equal steps."""
        later = new[~new.isin(self.periods)]
        whole = joined(self.periods, later)
        if whole is not None:
            before = ticks_of(self.periods, repr(label))
            expected = np.append(before, before[-1] + 1 + np.arange(len(later)))
            if np.array_equal(ticks_of(whole, repr(label)), expected):
                return whole
        raise DataError(
            f"{label!r} continues from the last period of the data, {self.periods[-1]}, in the "
            f"steps of the earlier ones, but new_data has {listing(new)}. Give the periods that "
            "follow it, of the same type and without a gap."
        )


def _read(names: Iterable[Hashable], rows: pd.DataFrame, role: str) -> Columns:
    return {name: get_column(rows, name, role).reset_index(drop=True).copy() for name in names}


def _both(given: Columns, values: Mapping[Operation, pd.Series]) -> Columns:
    return dict([*given.items(), *values.items()])


def _with_columns(rows: pd.DataFrame, columns: Mapping[Operation, pd.Series]) -> pd.DataFrame:
    rows = rows.copy(deep=False)
    for operation, values in columns.items():
        rows[operation] = values.set_axis(rows.index)
    return rows


def _reads(operation: Operation) -> list[Hashable]:
    parts = operation.inputs or [operation.steps]
    return [name for steps in parts for name in Expression("", steps).columns]


def _within(operation: Operation) -> list[Operation]:
    """Return an operation and all those that it builds on."""
    inner = (name for name in _reads(operation) if isinstance(name, Operation))
    return [operation, *(found for name in inner for found in _within(name))]


def _sources(operation: Operation) -> list[Hashable]:
    """Return the columns of the data that an operation rests on."""
    names = (name for inner in _within(operation) for name in _reads(inner))
    return [name for name in names if not isinstance(name, Operation)]


def _compute(
    labels: Mapping[Operation, str],
    given: Columns,
    states: States,
    index: pd.MultiIndex,
    periods: pd.Index,
) -> dict[Operation, pd.Series]:
    """Compute each operation. An input that has no entry in `states` learns one."""
    values: dict[Operation, pd.Series] = {}
    places = pd.factorize(index.get_level_values(0))[0]
    positions = pd.Index(np.asarray(periods)).get_indexer(np.asarray(index.get_level_values(1)))
    timeline: Timeline | None = None
    on_grid: dict[Hashable, pd.Series] = {}
    for operation, label in labels.items():
        expression, columns = Expression(label, operation.steps), _both(given, values)
        if operation.grouped:
            values[operation] = _as_typed(expression, columns, positions)
            continue
        timeline = timeline or Timeline.of(places, ticks_of(periods, repr(label))[positions])
        # An inner operation stays on the grid, where it may have a value in a cell without a row.
        for name in set(_reads(operation)) - set(on_grid):
            on_grid[name] = timeline.spread(columns[name])
        inputs: dict[Hashable, pd.Series] = {}
        for number, steps in enumerate(operation.inputs):
            inner = Expression(label, steps)
            outcome = evaluate(inner, _own(inner, on_grid), states.get(steps))
            states[steps] = outcome.state
            inputs[Input(number)] = _column(label, outcome.result, timeline.places * timeline.span)
        with explained(expression, {name: columns[name] for name in _reads(operation)}):
            on_grid[operation] = _along_time(expression, inputs, timeline)
        values[operation] = timeline.gather(on_grid[operation])
    return values


def _own(expression: Expression, columns: Columns, rows: np.ndarray | None = None) -> Columns:
    """Return the columns that an expression reads, or some of their rows."""
    own = {name: columns[name] for name in expression.columns}
    return own if rows is None else {k: x.iloc[rows].reset_index(drop=True) for k, x in own.items()}


def _as_typed(expression: Expression, columns: Columns, positions: np.ndarray) -> pd.Series:
    """Compute a method of the user's own groups, on the rows in order of time."""
    order = np.argsort(positions, kind="stable")
    own = _own(expression, columns, order)
    with explained(expression, own):
        result = Run(expression, own, State(), learning=False, keeps_blanks=False).finish().data
    return _column(expression.label, result, len(order)).set_axis(order).sort_index()


def _column(label: str, result: object, size: int) -> pd.Series:
    """Return an operation's input as one column."""
    if isinstance(result, Categories) and result.contrasts is None:
        return pd.Series(pd.Categorical(result.values, ordered_levels(label, result)))
    if getattr(result, "shape", ()) not in ((size,), (size, 1)):
        raise FormulaError(
            f"{label!r} looks at other periods of something that is not one plain column. Take "
            "the lag or difference first, as in poly(lag(x), 2) or C(lag(g), contr.sum)."
        )
    return series(result).reset_index(drop=True)


def _along_time(expression: Expression, inputs: Columns, timeline: Timeline) -> pd.Series:
    *arguments, last = expression.steps
    if last.kind != "function" or last.name not in BY_TIME:

        def in_one_place(own: Columns) -> Vector:
            return Run(expression, own, State(), learning=False, keeps_blanks=False).finish().data

        return timeline.by_place(in_one_place, inputs)
    leads_with_column = bool(arguments) and arguments[0].name == Input(0)
    if not leads_with_column or len(inputs) > 1 or last.count > 2:
        raise ValueError("it takes a column and a number of periods")
    if unknown := set(last.keywords) - set(_NAMES_OF_K):
        raise ValueError(f"it has no argument {listing(sorted(unknown))}, only a column and k")
    k: object = 1
    if last.count == 2:
        k = Run(replace(expression, steps=tuple(arguments[1:])), {}, State(), False).finish().data
    return (timeline.lag if last.name == "lag" else timeline.diff)(inputs[Input(0)], k)


def _check_keeps_to_places(expression: Expression, columns: Columns, index: pd.MultiIndex) -> None:
    """Refuse an expression whose values change with the order of the places within each period."""
    if not any(step.kind in ("method", "subscript") for step in expression.steps):
        return
    outcome = evaluate(expression, _own(expression, columns), None)
    if not outcome.state.across_rows:
        return
    periods = pd.factorize(index.get_level_values(1))[0]
    order = np.lexsort([np.random.default_rng(0).random(len(index)), periods])
    shuffled = evaluate(expression, _own(expression, columns, order), outcome.state)
    first, second = (
        np.asarray(x.values if isinstance(x, Categories) else x)
        for x in (outcome.result, shuffled.result)
    )
    if first.shape[:1] == order.shape and not _alike(first[order], second):
        raise FormulaError(
            f"{expression.label!r} depends on the order of the rows, so in a panel it would take "
            "values from other places. Use lag, diff, cumsum or a method such as rolling, which "
            "act within each place, or compute it as a column with groupby."
        )


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    blank = pd.isna(first)
    if first.shape != second.shape or (blank != pd.isna(second)).any():
        return False
    first, second = first[~blank], second[~blank]
    if first.dtype.kind != "f":
        return bool((first == second).all())
    # Sums in another order differ by rounding.
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=0, atol=1e-9 * size))
