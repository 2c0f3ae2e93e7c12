"""Transforms that learn centres, polynomials or knots from the fitted rows.

Each takes `learned`, which it fills at the first call and reads at later ones.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from spatial_zoo.design import borrowed
from spatial_zoo.design.computing.vectors import Vector, flag, measures, numbers, series, whole
from spatial_zoo.design.splines import natural_spline
from spatial_zoo.limits import MAX_SPLINE_DEGREE, check_formula, check_width

type Learned = dict[str, object]
type Floats = NDArray[np.float64]


def _on_finite(
    transform: Callable, learned: Learned, x: Vector, /, *args: object, **kwargs: object
) -> Floats:
    """Apply a transform so that one bad row spoils only itself and can be named."""
    values = np.atleast_1d(measures(x))
    finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not finite.any():
        return np.full(len(values), np.nan)
    result = transform(values[finite], *args, _state=learned, **kwargs)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        kept = [key for key in result if not str(key).startswith("__")]
        result = np.column_stack([result[key] for key in kept])
    every_row = np.full((len(values), *np.shape(result)[1:]), np.nan)
    every_row[finite] = result
    return every_row


def _columns(x: Floats, count: object, name: str) -> int:
    """Return an argument that sets the number of columns made from the one column `x`."""
    if x.ndim > 1:
        raise ValueError("it takes one column")
    columns = whole(count, name, 1)
    check_width(len(x), columns, f"Lower the {name} of {columns:,}.")
    return columns


def _scale(
    x: Floats, center: float = True, scale: float = True, *, ddof: float = 1, _state: Learned
) -> object:
    if any(np.size(value) not in (1, x[0].size) for value in (center, scale)):
        raise ValueError("center and scale must each be TRUE, FALSE or one number")
    return borrowed.transform("scale")(x, center, scale, ddof, _state=_state)


def _poly(x: Floats, degree: int = 1, raw: bool = False, *, _state: Learned) -> object:
    if not isinstance(raw, bool) and raw not in (0, 1):
        raise ValueError("it takes one variable, a degree, and raw=TRUE or raw=FALSE")
    if "degree" not in _state:
        _state["degree"] = _columns(x, degree, "degree")
        distinct = len(np.unique(x))
        if not raw and degree >= distinct:
            raise ValueError(f"the degree must be less than the {distinct:,} distinct values")
    basis = np.asarray(borrowed.transform("poly")(x, int(degree), raw, _state=_state))
    if not raw and "checked" not in _state:
        _state["checked"] = True
        if not np.allclose(basis.T @ basis, np.eye(int(degree)), atol=1e-3):
            raise ValueError("the degree is too high to compute; lower it, or use bs(...)")
    return basis


def _knots(x: Floats, count: int, given: Vector, ends: tuple[float, float]) -> list[float]:
    """Return inner knots in order: those given, or `count` quantiles of the values in range."""
    if given is None:
        inside = x[(x >= ends[0]) & (x <= ends[1])]
        return np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]).tolist()
    knots = np.sort(measures(given), axis=None)
    _columns(x, len(knots) + 1, "number of knots")
    if not ((knots >= ends[0]) & (knots <= ends[1])).all():
        raise ValueError(f"the knots must lie between {ends[0]:g} and {ends[1]:g}")
    return knots.tolist()


def _ends(x: Floats, given: Vector) -> tuple[float, float]:
    ends = np.array([x.min(), x.max()]) if given is None else np.sort(numbers(given), axis=None)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("a spline needs two different boundary knots")
    return float(ends[0]), float(ends[1])


def _inner_count(x: Floats, df: int | None, knots: Vector, least: int) -> int:
    """Return the number of inner knots for `df` columns, `least` of which need none."""
    if df is None:
        return 0
    if knots is not None:
        raise ValueError("give df or knots, not both")
    return _columns(x, whole(df, "df", least), "df") - least


def _bs(
    x: Floats,
    df: int | None = None,
    knots: Vector = None,
    degree: int = 3,
    intercept: bool = False,
    *,
    Boundary_knots: Vector = None,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    _state: Learned,
) -> object:
    """Return B-splines, under the names that R and formulaic give the arguments."""
    degree = whole(degree, "degree", 0)
    check_formula(degree, MAX_SPLINE_DEGREE, "as the degree of a spline", "Use more knots instead.")
    intercept = flag(intercept, "intercept") or flag(include_intercept, "include_intercept")
    options = {"degree": degree, "include_intercept": intercept, "extrapolation": extrapolation}
    if _state:
        return borrowed.transform("bs")(x, **options, _state=_state)
    low, high = _ends(x, Boundary_knots)
    low = low if lower_bound is None else lower_bound
    high = high if upper_bound is None else upper_bound
    inner = _knots(x, _inner_count(x, df, knots, degree + intercept), knots, (low, high))
    placed = {"knots": inner, "lower_bound": low, "upper_bound": high}
    return borrowed.transform("bs")(x, **placed, **options, _state=_state)


def _ns(
    x: Floats,
    df: int | None = None,
    knots: Vector = None,
    *,
    Boundary_knots: Vector = None,
    _state: Learned,
) -> Floats:
    if not _state:
        ends = _ends(x, Boundary_knots)
        inner = _knots(x, _inner_count(x, df, knots, 1), knots, ends)
        if set(inner) & set(ends):
            raise ValueError("an inner knot falls on a boundary knot; use fewer")
        _state["knots"] = [ends[0], *inner, ends[1]]
    return natural_spline(x, np.array(_state["knots"]))


def _cubic(
    name: str,
    x: Floats,
    df: int | None = None,
    knots: Vector = None,
    *args: object,
    _state: Learned,
    **kwargs: object,
) -> object:
    if df is not None and not _state:
        _columns(x, df, "df")
    if knots is not None and not _state:
        _columns(x, len(series(knots)) + 2, "number of knots")
    return borrowed.transform(name)(x, df, knots, *args, _state=_state, **kwargs)


_TRANSFORMS: dict[str, Callable] = {
    "scale": _scale,
    "center": borrowed.transform("center"),
    "standardize": borrowed.transform("standardize"),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": partial(_cubic, "cr"),
    "cc": partial(_cubic, "cc"),
}
BASES = {name: partial(_on_finite, transform) for name, transform in _TRANSFORMS.items()}
