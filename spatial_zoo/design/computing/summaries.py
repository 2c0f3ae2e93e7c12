"""Functions that reduce columns to a few numbers, or write a few numbers down.

Summaries pass over missing values. Without ``na.rm=TRUE`` the caller counts those rows as missing.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from spatial_zoo.design.computing.operators import sequence
from spatial_zoo.design.computing.vectors import (
    Vector,
    flag,
    kind,
    numbers,
    series,
    text,
    times,
    whole,
)
from spatial_zoo.limits import MAX_SEQUENCE, check_formula


def combine(*parts: Vector) -> list[object]:
    """Return R's ``c``: the values of all the parts in one vector."""
    if any(kind(part) == "text" for part in parts):
        parts = tuple(map(text, parts))
    return [value for part in parts for value in series(part).tolist()]


def seq(
    first: float, to: float, by: float | None = None, length_out: int | None = None
) -> list[float]:
    """Return R's ``seq``: numbers from `first` to `to`, by a step or of a given length."""
    if length_out is None:
        return sequence(first, to, (1 if to >= first else -1) if by is None else by)
    if by is not None:
        raise ValueError("give by or length.out, not both")
    count = whole(length_out, "length.out", 1)
    check_formula(count, MAX_SEQUENCE, "numbers in a sequence", "Use a shorter one.")
    return list(np.linspace(first, to, count))


def _values(x: Vector) -> pd.Series:
    if kind(x) in ("date", "duration"):
        return times(x)
    return series(numbers(x)) if kind(x) == "logical" else series(x)


def _of_one(method: str, x: Vector, *, na_rm: bool = True) -> object:
    flag(na_rm, "na.rm")
    return getattr(_values(x), method)()


def _of_all(method: str, first: Vector, *others: Vector, na_rm: bool = True) -> object:
    each = [_of_one(method, x, na_rm=na_rm) for x in (first, *others)]
    return _of_one(method, pd.Series(each))


def _range(x: Vector, *, na_rm: bool = True) -> list[object]:
    return [_of_one(method, x, na_rm=na_rm) for method in ("min", "max")]


def _quantile(
    x: Vector, probs: Vector = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = True
) -> float | np.ndarray:
    flag(na_rm, "na.rm")
    ordered = np.sort(series(numbers(x)).dropna())
    shares = numbers(probs)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("probs must lie between 0 and 1")
    # R's own order of operations: a break that is off by a rounding error moves a row's bin.
    place = 1 + (len(ordered) - 1) * shares
    below, above = ordered[np.floor(place).astype(int) - 1], ordered[np.ceil(place).astype(int) - 1]
    weight = place % 1
    found = np.where(below == above, below, (1 - weight) * below + weight * above)
    return found.item() if found.size == 1 else found


SUMMARIES: dict[str, Callable] = {
    **{name: partial(_of_one, name) for name in ("mean", "median", "var")},
    **{name: partial(_of_all, name) for name in ("min", "max", "sum")},
    "sd": partial(_of_one, "std"),
    "range": _range,
    "quantile": _quantile,
}
