"""The operators inside a call such as ``I(...)``, with R's logic of missing values."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from spatial_zoo.design.computing.vectors import (
    DAY,
    Vector,
    kind,
    labels,
    logical,
    numbers,
    series,
    shaped,
    text,
    times,
)
from spatial_zoo.limits import MAX_SEQUENCE, check_formula

_NUMERIC = {"number", "logical"}
_TIMES = {"date", "duration"}


def _conform(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Let a column act on each column of a matrix."""
    if {left.ndim, right.ndim} == {1, 2}:
        return left.reshape(len(left), -1), right.reshape(len(right), -1)
    return left, right


def _single(converted: pd.Series) -> object:
    """Return a vector in a form that pandas pairs by position, or repeats."""
    return converted.iloc[0] if len(converted) == 1 else converted.reset_index(drop=True)


def _arithmetic(apply: Callable, left: Vector, right: Vector) -> Vector:
    kinds = {kind(left), kind(right)}
    if kinds & _TIMES:
        return _on_times(apply, left, right)
    if kinds == {"text"} and apply is operator.add:
        return shaped(apply(_single(text(left)), _single(text(right))), left, right)
    result = apply(*_conform(numbers(left), numbers(right)))
    # Arguments such as a degree must stay whole; float64 keeps 9^9^9 from taking for ever.
    if isinstance(left, int) and isinstance(right, int) and float(result).is_integer():
        return int(result)
    return shaped(result, left, right)


def _on_times(apply: Callable, left: Vector, right: Vector) -> Vector:
    """Do arithmetic on dates and durations. A number that is added or subtracted counts days."""

    def convert(x: Vector) -> object:
        if kind(x) in _TIMES:
            return _single(times(x))
        unit = DAY if apply in (operator.add, operator.sub) else 1
        return _single(series(numbers(x)) * unit)

    return shaped(series(apply(convert(left), convert(right))), left, right)


def _alike(left: Vector, right: Vector) -> tuple[pd.Series, pd.Series]:
    """Bring two vectors to one type, in which they can be compared."""
    kinds = {kind(left), kind(right)}
    if "date" in kinds and kinds <= {"date", "text"}:
        return _in_one_zone(times(left), times(right))
    if kinds <= _NUMERIC:
        return series(numbers(labels(left))), series(numbers(labels(right)))
    if "text" in kinds and kinds & _NUMERIC:
        for x in (left, right):
            if isinstance(x, str) and "number" in kinds and not _is_number(x):
                raise TypeError(f"it compares numbers with the text {x!r}")
        return text(left), text(right)
    if kinds & _TIMES and kinds & _NUMERIC:
        raise TypeError("it compares dates with numbers; put the dates in as.numeric(...)")
    return labels(left), labels(right)


def _in_one_zone(left: pd.Series, right: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Read dates that have no time zone in that of the others."""
    zone = left.dt.tz or right.dt.tz
    left, right = (x if x.dt.tz else x.dt.tz_localize(zone) for x in (left, right))
    return left, right


def _is_number(spelled: str) -> bool:
    return not pd.isna(pd.to_numeric(spelled, errors="coerce"))


def _compare(apply: Callable, left: Vector, right: Vector) -> Vector:
    if any(isinstance(x, np.ndarray) and x.ndim == 2 for x in (left, right)):
        first, second = _conform(numbers(left), numbers(right))
        return logical(apply(first, second), np.isnan(first) | np.isnan(second))
    by_level = apply not in (operator.eq, operator.ne) and any(map(_has_levels, (left, right)))
    one, other = (series(left), series(right)) if by_level else _alike(left, right)
    unknown = one.isna().to_numpy() | other.isna().to_numpy()
    if unknown.all():
        return shaped(logical(unknown, unknown), left, right)
    true = series(apply(_single(one), _single(other)))
    return shaped(logical(true.to_numpy(dtype=bool, na_value=False), unknown), left, right)


def _has_levels(x: Vector) -> bool:
    return isinstance(series(x).dtype, pd.CategoricalDtype)


def _connect(decisive: bool, left: Vector, right: Vector) -> Vector:
    """Return "or" if `decisive` is true, else "and": one decisive side settles a missing other."""
    first, second = _conform(numbers(left), numbers(right))
    settled = [~np.isnan(x) & ((x != 0) == decisive) for x in (first, second)]
    decided = settled[0] | settled[1]
    unknown = ~decided & (np.isnan(first) | np.isnan(second))
    return shaped(logical(decided == decisive, unknown), left, right)


def _not(x: Vector) -> Vector:
    values = numbers(x)
    return shaped(logical(values == 0, np.isnan(values)), x)


def _among(x: Vector, table: Vector) -> Vector:
    """Return R's ``%in%``, which is never missing."""
    values, choices = _alike(x, table)
    found = values.isin(choices.dropna()) | (values.isna() & choices.isna().any())
    return shaped(found.to_numpy(dtype=bool), x)


def sequence(first: float, last: float, step: float) -> list[float]:
    """Return the numbers from `first` towards `last`, `step` apart."""
    steps = (last - first) / step
    if not steps >= 0:
        raise ValueError("the step does not lead from the first number to the last")
    check_formula(steps, MAX_SEQUENCE, "numbers in a sequence", "Use a shorter one.")
    nearest = min if step > 0 else max
    return [nearest(first + i * step, last) for i in range(int(steps + 1e-10) + 1)]


def _colon(first: float, last: float) -> list[float]:
    if not pd.api.types.is_number(first) or not pd.api.types.is_number(last):
        raise TypeError("inside a call, ':' counts from one number to another; '*' multiplies")
    return sequence(first, last, 1 if last >= first else -1)


_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    **dict.fromkeys(("%%", "%"), operator.mod),
    **dict.fromkeys(("%/%", "//"), operator.floordiv),
}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
INFIX: dict[str, Callable] = {
    **{symbol: partial(_arithmetic, apply) for symbol, apply in _ARITHMETIC.items()},
    **{symbol: partial(_compare, apply) for symbol, apply in _COMPARISONS.items()},
    **dict.fromkeys(("&", "&&", "and"), partial(_connect, False)),
    **dict.fromkeys(("|", "||", "or"), partial(_connect, True)),
    **dict.fromkeys(("%in%", "in"), _among),
    ":": _colon,
}
PREFIX: dict[str, Callable] = {
    "-": partial(_arithmetic, operator.mul, -1),
    "+": partial(_arithmetic, operator.mul, 1),
    **dict.fromkeys(("!", "not", "~"), _not),
}
