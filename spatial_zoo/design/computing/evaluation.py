"""Run the steps of an expression on columns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.columns import as_floats
from spatial_zoo.design.computing import foreign
from spatial_zoo.design.computing.bases import Learned
from spatial_zoo.design.computing.categories import Categories
from spatial_zoo.design.computing.functions import (
    ACROSS_ROWS,
    CATEGORY_FUNCTIONS,
    CONSTANTS,
    FUNCTIONS,
    LEARNERS,
)
from spatial_zoo.design.computing.operators import INFIX, PREFIX
from spatial_zoo.design.computing.summaries import SUMMARIES
from spatial_zoo.design.parsing.expressions import Expression, Step

type Columns = Mapping[Hashable, pd.Series]

_FOREIGN = ("method", "attribute", "subscript")
_TAKE_CATEGORIES = {*CATEGORY_FUNCTIONS, "I", "as.numeric", "as.integer"}


@dataclass
class State:
    """What an expression has learned from the fitted rows.

    `summaries` maps the first step of each summary, such as ``mean(x)``, to its last step and its
    value. `transforms` holds the centres, knots and breaks of each step that learns them.
    `across_rows` says that a row's value depends on other rows in a way that cannot be learned.
    """

    summaries: dict[int, tuple[int, object]] = field(default_factory=dict)
    transforms: dict[int, Learned] = field(default_factory=dict)
    across_rows: bool = False


@dataclass(frozen=True)
class Value:
    """The result of the steps from `start` on.

    `by_row` tells whether it changes with the rows given. `suspects` are the steps behind it that
    may look at other rows. `parts` are the columns inside a list or behind an accessor.
    `passed_over` are the rows whose missing values a summary left out without being told to.
    """

    data: object
    start: int
    by_row: bool = False
    suspects: frozenset[int] = frozenset()
    parts: tuple[pd.Series | np.ndarray, ...] = ()
    passed_over: NDArray[np.bool_] | bool = False


class Run:
    """One pass over the steps. `trace` keeps the results of those that NumPy or pandas compute.

    If it `keeps_blanks`, what they compute is missing in a row where any of their operands is.
    """

    def __init__(
        self,
        expression: Expression,
        columns: Columns,
        state: State,
        learning: bool,
        keeps_blanks: bool = True,
    ):
        self.keeps_blanks = keeps_blanks
        self.expression = expression
        self.columns = columns
        self.state = state
        self.learning = learning
        self.rows = max(map(len, columns.values()), default=0)
        self.trace: dict[int, object] = {}
        self.handled = np.zeros(self.rows, dtype=bool)

    def finish(self) -> Value:
        """Run every step, and return the result of the last."""
        steps = self.expression.steps
        stack: list[Value] = []
        position = 0
        while position < len(steps):
            if not self.learning and position in self.state.summaries:
                last, summary = self.state.summaries[position]
                stack.append(Value(summary, position))
                position = last + 1
                continue
            split = len(stack) - steps[position].count
            # The caller reports the rows that come out as NaN or inf.
            with np.errstate(all="ignore"):
                value = self._step(position, stack[split:])
            if _removes_missing(steps[position], stack[split:]):
                value = replace(value, passed_over=False)
            stack[split:] = [value]
            position += 1
        return stack[0]

    def is_across_rows(self, position: int) -> bool:
        """Tell whether a suspect step is known to look at other rows."""
        step = self.expression.steps[position]
        return step.kind not in _FOREIGN or step.name in foreign.FILL_FROM_OTHER_ROWS

    def _step(self, position: int, operands: Sequence[Value]) -> Value:
        step = self.expression.steps[position]
        if not operands and step.kind not in ("function", "list", "tuple"):
            return self._leaf(step, position)
        data = self._apply(step, position, operands)
        start = operands[0].start if operands else position
        passed_over = reduce(or_, (operand.passed_over for operand in operands), False)
        if not any(operand.by_row for operand in operands):
            return Value(data, start, passed_over=passed_over)
        if step.name == "is.na" or step.name in foreign.HANDLE_MISSING:
            self.handled |= self._missing(_parts(operands))
        if self.learning and self._is_summary(step, data):
            self.state.summaries[start] = position, data
            return Value(data, start, passed_over=passed_over | self._missing(_parts(operands)))
        suspects = frozenset().union(*(operand.suspects for operand in operands))
        if _is_suspect(step, operands):
            suspects |= {position}
            self.trace[position] = data
        is_array = isinstance(data, pd.Series | np.ndarray | Categories)
        return Value(data, start, True, suspects, () if is_array else _parts(operands), passed_over)

    def _leaf(self, step: Step, position: int) -> Value:
        if step.kind in ("column", "stored column"):
            column = self.columns[step.name]
            convert = step.kind == "column" and column.dtype != np.float64
            numbers = as_floats(column) if convert else None
            data = column if numbers is None else pd.Series(numbers, copy=False)
            return Value(data, position, by_row=True)
        return Value(CONSTANTS[str(step.name)] if step.kind == "constant" else step.name, position)

    def _is_summary(self, step: Step, data: object) -> bool:
        if step.kind == "function" and step.name in SUMMARIES:
            return True
        if step.kind in ("list", "tuple"):
            return False
        if isinstance(data, list | tuple):
            return len(data) != self.rows
        if isinstance(data, pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray):
            return self.rows not in data.shape
        return bool(pd.api.types.is_scalar(data))

    def _apply(self, step: Step, position: int, operands: Sequence[Value]) -> object:
        name = str(step.name)
        if step.kind == "function":
            return self._function(step, position, operands)
        if step.kind in _FOREIGN:
            return self._foreign(step, operands)
        values = [_plain(operand.data) for operand in operands]
        if step.kind in ("infix", "prefix"):
            return (INFIX if step.kind == "infix" else PREFIX)[name](*values)
        if step.kind == "slice":
            return slice(*values)
        items = map(foreign.without_unknown, values)
        return list(items) if step.kind == "list" else tuple(items)

    def _function(self, step: Step, position: int, operands: Sequence[Value]) -> object:
        name = str(step.name)
        takes_options = (
            name in LEARNERS or name in CATEGORY_FUNCTIONS or name in ("quantile", "round")
        )
        if takes_options and any(operand.by_row for operand in operands[1:]):
            raise TypeError(f"{name} takes one column, and its other arguments are settings")
        values = [x.data if name in _TAKE_CATEGORIES else _plain(x.data) for x in operands]
        args, named = _arguments(step, values)
        if name in LEARNERS:
            args.insert(0, self.state.transforms.setdefault(position, {}))
        kwargs = {_parameter(keyword): value for keyword, value in named.items()}
        return FUNCTIONS[name](*args, **kwargs)

    def _foreign(self, step: Step, operands: Sequence[Value]) -> object:
        name = str(step.name)
        values = [_plain(operand.data) for operand in operands]
        parts = _parts(operands)
        if name in foreign.HANDLE_MISSING:
            parts = ()
        else:
            values = list(map(foreign.without_unknown, values))
        if name in foreign.CHOOSE:
            parts = tuple(filter(foreign.is_logical, parts))
        (subject, *args), kwargs = _arguments(step, values)
        if step.kind == "subscript":
            result = foreign.call(getattr(subject, "__getitem__"), args, {})  # noqa: B009
        elif step.kind == "method":
            result = foreign.call(getattr(subject, name), args, kwargs)
        else:
            result = getattr(subject, name)
        if name in foreign.FILL_FROM_OTHER_ROWS or not self.keeps_blanks:
            return result
        return foreign.spoil(result, self._missing(parts))

    def _missing(self, parts: Sequence[pd.Series | np.ndarray]) -> NDArray[np.bool_]:
        missing = np.zeros(self.rows, dtype=bool)
        for part in parts:
            if len(part) == self.rows:
                missing |= np.asarray(pd.isna(part)).reshape(self.rows, -1).any(axis=1)
        return missing


def _arguments(step: Step, values: list[object]) -> tuple[list[object], dict[str, object]]:
    unnamed = len(values) - len(step.keywords)
    return values[:unnamed], dict(zip(step.keywords, values[unnamed:], strict=True))


def _removes_missing(step: Step, operands: Sequence[Value]) -> bool:
    """Tell whether a step is a summary that was told to leave missing values out."""
    if step.kind == "method":
        return step.name == "dropna" or str(step.name).startswith("nan")
    if step.kind != "function" or step.name not in SUMMARIES:
        return False
    return bool(_arguments(step, [operand.data for operand in operands])[1].get("na.rm"))


def _parameter(keyword: str) -> str:
    """Spell the name of one of R's arguments as Python can."""
    return "first" if keyword == "from" else keyword.replace(".", "_")


def _plain(data: object) -> object:
    """Return categories as a pandas Categorical, on which arithmetic is an error."""
    return data.values.astype("category") if isinstance(data, Categories) else data


def _parts(operands: Sequence[Value]) -> tuple[pd.Series | np.ndarray, ...]:
    parts: list[pd.Series | np.ndarray] = []
    for operand in operands:
        data = _plain(operand.data)
        if operand.by_row:
            parts += [data] if isinstance(data, pd.Series | np.ndarray) else operand.parts
    return tuple(parts)


def _is_suspect(step: Step, operands: Sequence[Value]) -> bool:
    if step.kind == "infix":
        return step.name in ("%in%", "in") and operands[1].by_row
    return step.kind in _FOREIGN or (step.kind == "function" and step.name in ACROSS_ROWS)
