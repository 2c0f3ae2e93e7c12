"""The functions and constants that a formula may use, under R's names."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS


@dataclass(frozen=True, eq=False)
class Categories:
    """Values that the formula marks as categories, and how it wants them coded."""

    values: pd.Series
    contrasts: object = None
    levels: Sequence | None = None
    reference: Hashable = None


def _categories(
    values: pd.Series, contrasts: object = None, *, levels: Sequence | None = None
) -> Categories:
    marked = values if isinstance(values, Categories) else Categories(values)
    return replace(marked, contrasts=contrasts, levels=marked.levels if levels is None else levels)


def _factor(values: pd.Series, levels: Sequence | None = None) -> Categories:
    return _categories(values, levels=levels)


def _relevel(values: pd.Series, ref: Hashable) -> Categories:
    return replace(_categories(values), reference=ref)


def _log(values: pd.Series, base: float | None = None) -> pd.Series:
    return np.log(values) if base is None else np.log(values) / np.log(base)


CATEGORY_FUNCTIONS: dict[str, Callable] = {
    "C": _categories,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
}

_FROM_FORMULAIC = ("I", "poly", "scale", "center", "standardize", "bs", "cr", "cc")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_FROM_NUMPY = (
    *("exp", "expm1", "log1p", "log2", "log10", "sqrt", "abs", "sign", "floor", "round"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
)
FUNCTIONS: dict[str, Callable] = {
    **CATEGORY_FUNCTIONS,
    **{name: TRANSFORMS[name] for name in (*_FROM_FORMULAIC, *_CONTRASTS)},
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "log": _log,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "is.na": pd.isna,
    "as.numeric": lambda values: pd.to_numeric(pd.Series(values)).astype(np.float64),
    "c": lambda *values: list(values),
    "mean": lambda values: pd.Series(values).mean(),
    "median": lambda values: pd.Series(values).median(),
    "sd": lambda values: pd.Series(values).std(),
    "min": lambda values: pd.Series(values).min(),
    "max": lambda values: pd.Series(values).max(),
}

# A column of the same name comes first.
CONSTANTS: dict[str, object] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **{name: TRANSFORMS[name] for name in _CONTRASTS},
    "None": None,
    "NA": np.nan,
    "pi": np.pi,
    "float": float,
    "int": int,
    "str": str,
    "np": np,
    "contr": TRANSFORMS["contr"],
}

# An expression that calls one of these has its own plan for missing values.
HANDLES_MISSING = {"is.na", "isna", "isnull", "notna", "notnull", "isnan", "fillna", "nan_to_num"}

REFUSED = {
    "lag": "For spatial lags of covariates, pass durbin=True or a list of terms.",
    "offset": "Subtract the offset on the left side, as in I(y - x) ~ ...",
    "cbind": "A model has one response: fit one model for each.",
    "ns": "Use cr(x, df=4, constraints='center') for a natural spline of a covariate.",
    "s": "Use bs(x, df=4) for a spline of a covariate, or splines= for one of the coordinates.",
}
