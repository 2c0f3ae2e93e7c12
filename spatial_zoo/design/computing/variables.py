"""Compute a formula's variables on a table: numbers or categories, and the rows that fail."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.columns import as_floats, dates_as_text, get_column, numbers_as_text
from spatial_zoo.design.computing import vectors
from spatial_zoo.design.computing.categories import Categories
from spatial_zoo.design.computing.evaluation import Columns, State
from spatial_zoo.design.computing.learning import Outcome, learn, replay
from spatial_zoo.design.parsing.expressions import Expression
from spatial_zoo.design.parsing.tokens import quote
from spatial_zoo.errors import DataError, FormulaError, SpatialZooError, listing
from spatial_zoo.interrupts import raise_if_interrupt

_ABOUT_CALL = re.compile(r"^\S+\(\) ")

type Role = Literal["term", "response", "offset", "trial count"]


@dataclass(frozen=True, eq=False)
class Recipe:
    """An expression, the part it plays in the formula, and what it learned from the fitted rows."""

    expression: Expression
    role: Role
    state: State


@dataclass(frozen=True, eq=False)
class Variable:
    """The values of an expression.

    `bad` marks the rows without a usable value, and `absent` those of them where a source column
    is missing.
    """

    recipe: Recipe
    values: NDArray[np.float64] | Categories
    absent: NDArray[np.bool_]
    bad: NDArray[np.bool_]

    @property
    def label(self) -> str:
        """The expression as it was spelled."""
        return self.recipe.expression.label

    def take(self, rows: NDArray[np.bool_]) -> Self:
        """Return some of the rows, with nothing learned anew."""
        values: NDArray[np.float64] | Categories
        if isinstance(self.values, Categories):
            values = replace(self.values, values=self.values.values[rows].reset_index(drop=True))
        else:
            values = self.values[rows]
        bad = _unusable(values, self.recipe.role)
        return replace(self, values=values, absent=self.absent[rows], bad=bad)


def compute(
    expression: Expression, role: Role, data: pd.DataFrame, rows: NDArray[np.intp] | None = None
) -> Variable:
    """Evaluate `expression` on some rows (by default all), and learn from them."""
    return _compute(expression, role, data, rows, None)


def recompute(recipe: Recipe, new_data: pd.DataFrame) -> Variable:
    """Evaluate an expression on new rows, with what it learned from the fitted ones."""
    check_carries_over(recipe.expression.label, recipe.state)
    return _compute(recipe.expression, recipe.role, new_data, None, recipe.state)


def check_carries_over(label: str, state: State) -> None:
    """Refuse to compute for new rows what depends on the other rows."""
    if state.across_rows:
        raise FormulaError(
            f"{label!r} depends on the other rows, so its values for new rows "
            "would not be on the scale of the fitted ones. Compute it as a column, in the fitted "
            "and the new data alike, and fit the model again."
        )


def _compute(
    expression: Expression,
    role: Role,
    data: pd.DataFrame,
    rows: NDArray[np.intp] | None,
    state: State | None,
) -> Variable:
    size = len(data) if rows is None else len(rows)
    named_by = "the formula" if role in ("term", "response") else expression.label
    columns = {}
    for name in expression.columns:
        column = get_column(data, name, named_by)
        if expression.is_column and _is_numeric(column):
            # Most terms are no more than this, and pandas would take ten times as long over them.
            plain = column.to_numpy(dtype=np.float64)[slice(None) if rows is None else rows]
            recipe, bad = Recipe(expression, role, State()), _unusable(plain, role)
            return Variable(recipe, plain, np.isnan(plain), bad)
        columns[name] = (column if rows is None else column.iloc[rows]).reset_index(drop=True)
    outcome = evaluate(expression, columns, state)
    if not columns:  # The trials of cbind(k, 10 - k).
        outcome = Outcome(np.full(size, outcome.result), State())
    values = _classify(expression, outcome.result, size, role)
    bad = _unusable(values, role)
    absent = np.zeros(size, dtype=bool)
    for column in columns.values():
        absent |= np.asarray(pd.isna(column.array))
    if not expression.is_column and bad.all():
        # One bad row can spoil a summary such as mean(x), and with it every row.
        numbers = [x for x in map(as_floats, columns.values()) if x is not None]
        culprits = np.logical_or.reduce([absent, *map(np.isinf, numbers)])
        bad = culprits if culprits.any() else bad
    bad = bad | outcome.passed_over
    return Variable(Recipe(expression, role, outcome.state), values, absent & bad, bad)


def _is_numeric(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def _unusable(values: NDArray[np.float64] | Categories, role: Role) -> NDArray[np.bool_]:
    if isinstance(values, Categories):
        return values.values.isna().to_numpy()
    usable = np.isfinite(values)
    if role == "offset":
        usable |= values == -np.inf  # The log of no exposure.
    return ~usable.reshape(len(values), -1).all(axis=1)


def evaluate(expression: Expression, columns: Columns, state: State | None) -> Outcome:
    """Run an expression on its columns, and learn from them unless it has a `state`."""
    with explained(expression, columns):
        if state is None:
            return learn(expression, columns)
        return replay(expression, columns, state)


@contextmanager
def explained(expression: Expression, columns: Columns) -> Iterator[None]:
    """Turn any failure to compute an expression into an error that names it."""
    try:
        yield
    except (SpatialZooError, MemoryError):
        raise
    except Exception as error:  # A formula is the user's code: it can raise anything.
        raise_if_interrupt(error)
        about_values = isinstance(error, TypeError) and not _ABOUT_CALL.match(str(error))
        for name, column in columns.items():
            if about_values and _is_text(column) and vectors.kind(column) == "text":
                found = numbers_as_text(column) or f"text ({listing(column.dropna().iloc[:3])})"
                raise DataError(
                    f"{expression.label!r} cannot be computed ({_cause(error)}). The column "
                    f"{name!r} has {found}; if it should hold numbers, convert it with "
                    "pandas.to_numeric."
                ) from error
        raise FormulaError(
            f"{expression.label!r} cannot be computed ({_cause(error)}). "
            "Correct its arguments, or compute it as a column of the data."
        ) from error


def _cause(error: Exception) -> str:
    """Word an error without the names of the functions behind R's."""
    plain = _ABOUT_CALL.sub("it ", str(error))
    if re.match(r"it takes .* positional arguments? but", plain):
        return "it has too many arguments"
    return (
        plain if isinstance(error, TypeError | ValueError) else f"{type(error).__name__}: {plain}"
    )


def _is_text(values: pd.Series) -> bool:
    return values.dtype == object or pd.api.types.is_string_dtype(values.dtype)


def _classify(
    expression: Expression, result: object, size: int, role: Role
) -> NDArray[np.float64] | Categories:
    label = expression.label
    marked = isinstance(result, Categories)
    raw = result.values if isinstance(result, Categories) else result
    shape: tuple[int, ...] = getattr(raw, "shape", ())
    if shape[:1] != (size,) or len(shape) > (1 if marked else 2):
        raise FormulaError(f"{label!r} does not give one value for each row. Correct or remove it.")
    if len(shape) == 2 and shape[1] > 1:
        if role != "term":
            raise FormulaError(f"The {role} {label!r} gives {shape[1]} {role}s. Keep one.")
        return np.asarray(raw, dtype=np.float64)
    flat = np.asarray(raw).ravel() if len(shape) == 2 else raw
    series = flat if isinstance(flat, pd.Series) else pd.Series(flat, copy=False)
    numbers = None if marked else as_floats(series)
    if numbers is not None:
        return numbers

    typed = quote(label) if expression.is_name else label
    if not marked and not isinstance(series.dtype, pd.CategoricalDtype):
        kind = pd.api.types.infer_dtype(series) if _is_text(series) else series.dtype.name
        if kind.startswith(("date", "time", "period")) or (
            kind == "string" and dates_as_text(series)
        ):
            raise DataError(
                f"{label!r} holds dates or times. Write as.numeric({typed}) for a count of days, "
                f"or factor({typed}) for an effect of each."
            )
        mixed = kind.startswith("mixed") and all(map(pd.api.types.is_scalar, series))
        if kind != "string" and not mixed:
            raise DataError(
                f"{label!r} holds values of type {kind}, which are neither numbers nor "
                "categories. Leave it out of the formula, or derive a numeric column from it."
            )
        if found := numbers_as_text(series):
            codes = (
                "" if role != "term" else f", or write factor({typed}) if they are category codes"
            )
            raise DataError(f"{label!r} has {found}. Convert it with pandas.to_numeric{codes}.")
    if role == "response":
        example = next(iter(series.dropna().iloc[:1].tolist()), "yes")
        raise DataError(
            f"The response {label!r} holds categories, not numbers. For a 0/1 response, compare "
            f"it with one of them, as in I({typed} == {example!r})."
        )
    if role != "term":
        raise DataError(f"The {role} {label!r} holds categories. It must hold numbers.")
    return replace(result, values=series) if isinstance(result, Categories) else Categories(series)
