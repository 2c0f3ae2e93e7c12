"""The functions and constants that a formula may use, under R's names."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NoReturn

import numpy as np
import pandas as pd

from spatial_zoo.design.borrowed import ContrastsByName, transform
from spatial_zoo.design.coding.contrasts import FAMILIES, ContrastsCall
from spatial_zoo.design.computing import categories
from spatial_zoo.design.computing.bases import BASES, Learned
from spatial_zoo.design.computing.categories import Categories, marked, ordered_levels, positions
from spatial_zoo.design.computing.summaries import SUMMARIES, combine, seq
from spatial_zoo.design.computing.vectors import (
    Vector,
    days,
    flag,
    kind,
    logical,
    numbers,
    series,
    shaped,
    text,
    times,
    whole,
)
from spatial_zoo.errors import FormulaError

_UNITS_IN_A_DAY = {"secs": 86_400, "mins": 1_440, "hours": 24, "days": 1, "weeks": 1 / 7}


def _of_numbers(function: np.ufunc, /, x: Vector) -> Vector:
    """Apply a ufunc to one argument alone: it would write its result into a second."""
    return shaped(function(numbers(x)), x)


def _abs(x: Vector) -> Vector:
    return shaped(times(x).abs(), x) if kind(x) == "duration" else _of_numbers(np.abs, x)


def _log(x: Vector, base: Vector = None) -> Vector:
    if base is None:
        return _of_numbers(np.log, x)
    # The dedicated functions are exact at whole powers, which matters to floor(log(x, 10)).
    if isinstance(base, int | float) and base in (2, 10):
        return _of_numbers(np.log2 if base == 2 else np.log10, x)
    return shaped(np.log(numbers(x)) / np.log(numbers(base)), x, base)


def _round(x: Vector, digits: int = 0, *, decimals: int = 0) -> Vector:
    """Round as R does: to the nearer candidate as stored, so that 0.15 becomes 0.1."""
    values = numbers(x)
    power = 10.0 ** whole(digits or decimals, "digits", -308)
    floor = np.floor(values * power)
    down, up = floor / power, np.ceil(values * power) / power
    below, above = values - down, up - values
    rounded = np.where((below < above) | ((below == above) & (floor % 2 == 0)), down, up)
    return shaped(np.where(np.abs(values) * power < 1e15, rounded, values), x)


def _extreme(
    strict: np.ufunc, lenient: np.ufunc, /, first: Vector, *others: Vector, na_rm: bool = False
) -> Vector:
    operands = (first, *others)
    dated = all(kind(x) in ("date", "duration") for x in operands)
    values = [times(x).to_numpy() if dated else numbers(x) for x in operands]
    return shaped(reduce(lenient if flag(na_rm, "na.rm") else strict, values), *operands)


def _ifelse(test: Vector, yes: Vector, no: Vector) -> Vector:
    condition = numbers(test)
    if condition.ndim == 0 and not all(map(pd.api.types.is_scalar, (yes, no))):
        raise ValueError("the test must have a value for each row")
    kinds = {kind(x) for x in (yes, no) if not (pd.api.types.is_scalar(x) and pd.isna(x))}
    unknown = np.isnan(condition)
    if kinds <= {"number", "logical"}:
        chosen = np.where(unknown, np.nan, np.where(condition != 0, numbers(yes), numbers(no)))
        result = logical(chosen == 1, np.isnan(chosen)) if kinds == {"logical"} else chosen
        return shaped(result, test)
    convert = text if "text" in kinds else series
    if_true, if_false = (convert(x).to_numpy(dtype=object) for x in (yes, no))
    picked = series(np.where(condition != 0, if_true, if_false))
    return shaped(picked.mask(np.atleast_1d(unknown)).infer_objects(), test)


def _is_na(x: Vector) -> Vector:
    return shaped(series(x).isna(), x)


def _as_numeric(learned: Learned, /, x: Vector | Categories, *, units: str | None = None) -> Vector:
    if isinstance(x, Categories) or isinstance(series(x).dtype, pd.CategoricalDtype):
        return _level_numbers(learned, marked(x))
    if units is not None:
        if kind(x) != "duration" or units not in _UNITS_IN_A_DAY:
            raise ValueError(f"units is for durations, and one of {', '.join(_UNITS_IN_A_DAY)}")
        return shaped(days(x) * _UNITS_IN_A_DAY[units], x)
    if kind(x) in ("date", "duration"):
        counted = days(x)
        if not learned and (counted % 1 > 0).any():
            raise ValueError(
                "the dates have times of day, for which R counts in other units; write "
                'as.numeric(as.Date(...)) for days, or give a difference units="hours"'
            )
        learned["unit"] = "days"
        return shaped(counted, x)
    if kind(x) != "text":
        return shaped(numbers(x), x)
    try:
        return shaped(numbers(pd.to_numeric(series(x))), x)
    except ValueError:
        raise TypeError("some of the text is not a number") from None


def _level_numbers(learned: Learned, x: Categories) -> pd.Series:
    """Number the levels from 1, as they stood in the fitted rows."""
    if not learned:
        levels = ordered_levels("as.numeric(...)", x)
        spelled = pd.to_numeric(text(levels), errors="coerce")
        if spelled.notna().all() and spelled.tolist() != list(range(1, len(levels) + 1)):
            raise ValueError(
                "R would number these categories from 1, although their labels are numbers; "
                "write as.numeric(as.character(...)) for the labels"
            )
        learned["levels"] = levels
    codes = positions(x.values, series(learned["levels"]).tolist())
    return pd.Series(np.where(codes < 0, np.nan, codes + 1))


def _as_integer(learned: Learned, /, x: Vector | Categories) -> Vector:
    return _of_numbers(np.trunc, _as_numeric(learned, x))


def _as_date(x: Vector, format: str | None = None) -> Vector:
    if kind(x) not in ("text", "date"):
        raise TypeError("it needs dates, or text such as '2020-01-31'")
    dates = times(x) if format is None else pd.to_datetime(series(x), format=format)
    return shaped(dates.dt.tz_localize(None).dt.normalize(), x)


def _outside_a_panel(name: str, /, *args: object, **kwargs: object) -> NoReturn:
    """Stand for `lag` and `diff`, which a panel computes before the rest of its formula."""
    spatial = " For spatial lags of covariates, pass durbin=True or a list of terms."
    raise FormulaError(
        f"{name}(...) looks at a place's earlier period, and so needs a panel, with area= and "
        f"time= given.{spatial * (name == 'lag')}"
    )


_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_FROM_NUMPY = (
    *("exp", "expm1", "log1p", "log2", "log10", "sqrt", "sign", "floor", "trunc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
)

#: Functions whose first argument is a category, and keeps the type it is stored in.
CATEGORY_FUNCTIONS: dict[str, Callable] = {
    "C": categories.with_contrasts,
    "factor": categories.factor,
    "as.factor": categories.factor,
    "relevel": categories.relevel,
}
#: Functions that are first given a dict, in which to keep what they learn from the fitted rows.
LEARNERS: dict[str, Callable] = {
    **BASES,
    "cut": categories.cut,
    "as.numeric": _as_numeric,
    "as.integer": _as_integer,
}
#: Functions whose value in a row depends on the other rows, and so means nothing for new ones.
ACROSS_ROWS: dict[str, Callable] = {
    "rank": lambda x: series(numbers(x)).rank(),
    "cumsum": lambda x: series(numbers(x)).cumsum(),
    "c": combine,
}
FUNCTIONS: dict[str, Callable] = {
    **CATEGORY_FUNCTIONS,
    **LEARNERS,
    **ACROSS_ROWS,
    **SUMMARIES,
    **{name: transform(name) for name in _CONTRASTS},
    **{name: partial(_of_numbers, getattr(np, name)) for name in _FROM_NUMPY},
    **{f"contr.{name}": partial(ContrastsCall, name) for name in FAMILIES},
    **{name: partial(_outside_a_panel, name) for name in ("lag", "diff")},
    "I": lambda x: x,
    "abs": _abs,
    "log": _log,
    "round": _round,
    "ceiling": partial(_of_numbers, np.ceil),
    "pmin": partial(_extreme, np.minimum, np.fmin),
    "pmax": partial(_extreme, np.maximum, np.fmax),
    "ifelse": _ifelse,
    "is.na": _is_na,
    "as.character": lambda x: shaped(text(x), x),
    "as.Date": _as_date,
    "seq": seq,
}

# A column of the same name comes first.
CONSTANTS: dict[str, object] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    **dict.fromkeys(("NA", "NaN"), np.nan),
    **{name: transform(name) for name in _CONTRASTS},
    "Inf": np.inf,
    "pi": np.pi,
    "float": float,
    "int": int,
    "str": str,
    "np": np,
    "contr": ContrastsByName(),
}

REFUSED = {
    "lead": "In a panel, lag(x, -1) is the value of the next period.",
    "offset": "Write offset(...) as a term of its own on the right side, joined by +.",
    "cbind": "Write cbind(successes, failures) as the whole left side.",
    "s": "Use bs(x, df=4) for a spline of a covariate, or splines= for one of the coordinates.",
}
