"""Compute a formula's variables on a table: numbers or categories, and the rows that fail."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.columns import as_floats, dates_as_text, get_column, numbers_as_text
from spatial_zoo.design.expressions import Expression, State, evaluate
from spatial_zoo.design.functions import Categories
from spatial_zoo.design.tokens import quote
from spatial_zoo.errors import DataError, FormulaError, SpatialZooError, listing


@dataclass(frozen=True, eq=False)
class Variable:
    """The values of an expression.

    `absent` marks the rows where a source column is missing; `bad` marks those and every other
    row without a finite value. `state` is what the expression learned.
    """

    expression: Expression
    values: NDArray[np.float64] | Categories
    absent: NDArray[np.bool_]
    bad: NDArray[np.bool_]
    state: State


def compute(
    expression: Expression,
    data: pd.DataFrame,
    rows: NDArray[np.intp] | None = None,
    state: State | None = None,
    *,
    is_response: bool = False,
) -> Variable:
    """Evaluate `expression` on some rows (by default all), learning unless `state` is given."""
    columns = [get_column(data, name, "the formula") for name in expression.columns]
    if rows is not None:
        columns = [column.iloc[rows] for column in columns]
    columns = [column.reset_index(drop=True) for column in columns]
    state = {} if state is None else state
    size = len(columns[0])
    result = _evaluate(expression, columns, state)
    values = _classify(expression, result, size, is_response)
    if isinstance(values, Categories):
        bad = values.values.isna().to_numpy()
    else:
        bad = ~np.isfinite(values).reshape(size, -1).all(axis=1)

    # Comparisons turn NaN into False, so the sources are checked as well as the result.
    absent = np.logical_or.reduce([column.isna().to_numpy() for column in columns])
    if expression.handles_missing:
        absent = absent & bad
    elif expression.code != "_c0" and bad.all():
        # One bad row can spoil a summary such as mean(x), and with it every row.
        numbers = [x for x in map(as_floats, columns) if x is not None]
        culprits = np.logical_or.reduce([absent, *map(np.isinf, numbers)])
        bad = culprits if culprits.any() else bad
    return Variable(expression, values, absent, bad | absent, state)


def _evaluate(expression: Expression, columns: list[pd.Series], state: State) -> object:
    try:
        return evaluate(expression, columns, state)
    except (SpatialZooError, MemoryError):
        raise
    except Exception as error:  # A formula is the user's code: it can raise anything.
        for name, column in zip(expression.columns, columns, strict=True):
            if _is_text(column) and as_floats(column) is None:
                found = numbers_as_text(column) or f"text ({listing(column.dropna().iloc[:3])})"
                raise DataError(
                    f"{expression.label!r} cannot be computed. The column {name!r} has "
                    f"{found}; if it should hold numbers, convert it with pandas.to_numeric."
                ) from error
        raise FormulaError(
            f"{expression.label!r} cannot be computed ({type(error).__name__}: {error}). "
            "Correct its arguments, or compute it as a column of the data."
        ) from error


def _is_text(values: pd.Series) -> bool:
    return values.dtype == object or pd.api.types.is_string_dtype(values.dtype)


def _classify(
    expression: Expression, result: Any, size: int, is_response: bool
) -> NDArray[np.float64] | Categories:
    label = expression.label
    marked = isinstance(result, Categories)
    raw = result.values if marked else result
    shape: tuple[int, ...] = getattr(raw, "shape", ())
    if shape[:1] != (size,) or len(shape) > (1 if marked else 2):
        raise FormulaError(f"{label!r} does not give one value for each row. Correct or remove it.")
    if len(shape) == 2 and shape[1] > 1:
        if is_response:
            raise FormulaError(f"The left side, {label!r}, gives {shape[1]} responses. Keep one.")
        return np.asarray(raw, dtype=np.float64)
    series = pd.Series(np.ravel(raw) if len(shape) == 2 else raw, copy=False)
    numbers = None if marked else as_floats(series)
    if numbers is not None:
        return numbers

    typed = quote(label) if expression.code == "_c0" else label
    if not marked and not isinstance(series.dtype, pd.CategoricalDtype):
        kind = pd.api.types.infer_dtype(series) if _is_text(series) else series.dtype.name
        if kind.startswith(("date", "time", "period")) or (
            kind == "string" and dates_as_text(series)
        ):
            raise DataError(
                f"{label!r} holds dates or times. Turn them into numbers, such as years since a "
                f"start, or write factor({typed}) for an effect of each."
            )
        mixed = kind.startswith("mixed") and all(map(pd.api.types.is_scalar, series))
        if kind != "string" and not mixed:
            raise DataError(
                f"{label!r} holds values of type {kind}, which are neither numbers nor "
                "categories. Leave it out of the formula, or derive a numeric column from it."
            )
        if found := numbers_as_text(series):
            codes = "" if is_response else f", or write factor({typed}) if they are category codes"
            raise DataError(f"{label!r} has {found}. Convert it with pandas.to_numeric{codes}.")
    if is_response:
        example = next(iter(series.dropna().iloc[:1].tolist()), "yes")
        raise DataError(
            f"The response {label!r} holds categories, not numbers. For a 0/1 response, compare "
            f"it with one of them, as in I({typed} == {example!r})."
        )
    if marked:
        return Categories(series, result.contrasts, result.levels, result.reference)
    return Categories(series)
