"""From a factory's arguments to a `Spec`, refusing whatever cannot work."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatial_zoo.design import Design, SplineBasis, Splines, build_design, check_rank
from spatial_zoo.design import numeric_column as column
from spatial_zoo.errors import DataError, FormulaError, ModelError, WeightsError
from spatial_zoo.limits import check_places
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.models.families import FAMILIES, Family
from spatial_zoo.models.layout import Layout, read_graph, warn_of_islands
from spatial_zoo.models.likelihoods import (
    COUNTS,
    DIRECT,
    check_counts,
    check_likelihood,
    positive_column,
    refuse_rows,
)
from spatial_zoo.models.priors import IMPROPER, Scales, resolve_priors
from spatial_zoo.models.spec import Options, Spec
from spatial_zoo.processes import Exponential
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.nearest import nearest
from spatial_zoo.weights.points import locate


def specify(family: Family, formula: str, data: Any, weights: Any, options: Options) -> Spec:
    """Check and prepare everything that defines a model."""
    durbin = _terms_to_lag(family, options.durbin)
    _check_options(family, weights, options, bool(durbin))
    sizes = {"exposure": options.exposure, "trials": options.trials}
    required = [name for name in (options.case_weights, *sizes.values()) if isinstance(name, str)]
    missing = (
        "impute" if options.censored is not None and options.missing == "raise" else options.missing
    )
    design = build_design(formula, data, missing=missing, required=required)
    check_places(len(design.y))
    kept, learned = design.kept, weights if isinstance(weights, LearnedKNN) else None

    points = basis = None
    if learned is not None or options.splines is not None:
        points = locate(data if len(kept) == len(data) else data.iloc[kept], options.coordinates)
    if points is not None and options.splines is not None:
        given = options.splines
        basis = SplineBasis.learn(
            points.xy, given if isinstance(given, Splines) else Splines(given)
        )
    if learned is not None and points is not None:
        table = nearest(points, learned.neighbors[-1], design.index)
        graph: dict[str, Any] = {"learned": learned, "nearest": table}
    else:
        graph = read_graphs(family, weights, options.error_weights, options, data.index, kept)

    precisions = None
    if options.case_weights is not None:
        precisions = positive_column(data, options.case_weights, "case_weights", kept)
    lagged = _lagged_columns(design, durbin, options, graph.get("W"))
    smooth = None if basis is None or points is None else basis.transform(points.xy)
    layout = Layout(family, design.X, lagged, smooth, precisions, **graph)
    lag_names = (f"W_{design.names[j]}" for j in lagged)
    names = (*design.names, *lag_names, *(() if basis is None else basis.names))
    _check_columns(layout, names)

    size = read_size(options, data, kept)
    scales, shape_parameters = _response_scales(design, size, options)
    priors = resolve_priors(
        options.priors, layout, names, design.intercept, scales, shape_parameters
    )
    bounds = _bounds(design, data, size, options)
    frame = data.iloc[kept].copy() if callable(options.likelihood) else None
    crs = getattr(data, "crs", None) if points is not None and options.coordinates is None else None
    spec = Spec(options, design, layout, names, priors, bounds, size, points, crs, basis, frame)
    if (~spec.missing).sum() <= len(names):
        raise DataError(
            f"Only {(~spec.missing).sum()} responses are observed, for {len(names)} coefficients. "
            "Use fewer terms or more data."
        )
    if not spec.latent and not spec.missing.any():
        _check_residuals(layout, design)
    return spec


def _check_residuals(layout: Layout, design: Design) -> None:
    """Refuse a perfect fit, for which rho would be estimated from rounding errors."""
    structure = layout.typical
    residuals = design.y - structure.orthogonal[0] @ structure.least_squares(design.y)
    if np.linalg.norm(residuals) < 1e-13 * np.linalg.norm(design.y):
        raise FormulaError(
            f"The terms reproduce {design.response!r} exactly, which leaves no error to model. "
            "Remove the term that repeats the response."
        )


def _terms_to_lag(family: Family, durbin: Any) -> bool | list[str]:
    if durbin is None or isinstance(durbin, bool | np.bool_):
        return bool(durbin) or family.durbin
    if not isinstance(durbin, Iterable):
        raise ModelError(f"durbin must be True or a list of terms, not {durbin!r}.")
    return [durbin] if isinstance(durbin, str) else list(durbin)


def _check_options(family: Family, weights: Any, options: Options, lags: bool) -> None:
    check_likelihood(
        options.likelihood, options.nu, {"exposure": options.exposure, "trials": options.trials}
    )
    if options.error_weights is not None and family.error_parameter != "rho_error":
        raise ModelError(f"{family.name} has one graph; error_weights belongs to sac and gnm.")
    if weights is None and (family.main_process.dependent or lags):
        raise WeightsError(f"{family.name} needs weights, such as sz.weights.contiguity(data).")
    if isinstance(weights, LearnedKNN) and family.main_process is not Exponential:
        able = ", ".join(f.name for f in FAMILIES.values() if f.main_process is Exponential)
        raise ModelError(
            f"{family.name} cannot learn its weights: LearnedKNN works with {able}, whose "
            "determinant is the same for every graph. Or compare fixed sz.weights.knn graphs."
        )
    if options.likelihood not in DIRECT and any(options.priors == name for name in IMPROPER):
        raise ModelError(
            f"priors={options.priors!r} gives an improper posterior for the scale of a latent "
            "field. Use priors='default', 'conjugate' or a dict of proper priors."
        )
    if options.censored is not None and options.missing == "drop":
        raise ModelError(
            "censored= keeps the missing responses that missing='drop' would remove. Use "
            "missing='impute', or leave censored out."
        )
    if options.censored is not None and callable(options.likelihood):
        raise ModelError(
            "censored= needs a built-in likelihood. In a function of your own, return "
            "pm.Censored.dist(...) and record the bound as the response."
        )


def read_graphs(
    family: Family,
    weights: Any,
    error_weights: Any,
    options: Options,
    index: pd.Index,
    kept: np.ndarray,
) -> dict[str, Any]:
    """Return the fixed graphs as fields of a `Layout`."""
    given = [weights] if error_weights is None else [weights, error_weights]
    graphs = [read_graph(w, family.main_process, options.standardize, index, kept) for w in given]
    warn_of_islands(graphs, index if len(kept) == len(index) else index[kept])
    return {name: W for name, (W, _) in zip(("W", "W_error"), graphs, strict=False)}


def read_size(options: Options, data: pd.DataFrame, kept: np.ndarray) -> np.ndarray | None:
    """Return each place's exposure or trials, for a count likelihood."""
    if callable(options.likelihood) or options.likelihood not in COUNTS:
        return None
    role = COUNTS[options.likelihood].size_option
    if role is None or getattr(options, role) is None:
        return np.ones(len(kept))
    return positive_column(data, getattr(options, role), role, kept)


def _lagged_columns(
    design: Design, durbin: bool | Sequence[str], options: Options, W: Matrix | None
) -> tuple[int, ...]:
    if not durbin:
        return ()
    varying = W is not None and not options.standardize and np.ptp(W.row_sums) > 1e-9 * W.norm
    first = int(design.intercept and not varying)
    if isinstance(durbin, bool):
        return tuple(range(first, len(design.names)))
    columns = design.columns_of(durbin)
    if columns[0] < first:
        raise FormulaError(
            "The intercept can be lagged only with standardize=False and row sums that vary; "
            "otherwise its lag repeats it. Take 'Intercept' out of durbin."
        )
    return tuple(columns)


def _check_columns(layout: Layout, names: Sequence[str]) -> None:
    if not names:
        raise FormulaError("The formula has no columns. Keep the intercept or add a term.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise FormulaError(
            f"The formula's column {repeated[0]!r} has the name of a lag or spline column that "
            "the model adds. Rename it in the data."
        )
    check_rank(layout.typical.Z, names)
    if layout.learned is not None and layout.lagged:
        # A lag is most likely to repeat its column when the neighbours are fewest.
        check_rank(layout.at(layout.learned.neighbors[0], layout.learned.decay[0]).Z, names)


def _response_scales(
    design: Design, size: np.ndarray | None, options: Options
) -> tuple[Scales, tuple[str, ...]]:
    """Return the scales of the default prior, and the likelihood's own free parameters."""
    seen, name = ~np.isnan(design.y), options.likelihood
    if callable(name):
        return Scales(0.0, 10.0, 2.5, 1.0), ()
    if size is None:
        free_nu = name == "student_t" and options.nu is None
        return Scales.of(design.y[seen], design.intercept), ("nu",) * free_nu
    check_counts(name, design.y, size, design.index)
    centre = COUNTS[name].pooled(design.y[seen], size[seen])
    return Scales(centre, 2.5, 2.5, 1.0), COUNTS[name].parameters


def _bounds(
    design: Design, data: pd.DataFrame, size: np.ndarray | None, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of the missing responses, infinite where there is none."""
    absent = np.flatnonzero(np.isnan(design.y))
    index, censored = design.index[absent], options.censored
    lower, upper = np.full(len(absent), -np.inf), np.full(len(absent), np.inf)
    if censored is None:
        return lower, upper
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise ModelError("censored must be a pair of columns, (lower, upper); either may be None.")
    if len(absent) == 0:
        raise DataError(
            "censored= bounds missing responses, and none is missing. Set the censored responses "
            "to NaN, or leave censored out."
        )
    for bound, given in zip((lower, upper), censored, strict=True):
        if given is not None:
            values = column(data, given, "censored")[absent]
            np.copyto(bound, values, where=~np.isnan(values))
    if options.missing == "raise":
        refuse_rows(
            np.isinf(lower) & np.isinf(upper),
            index,
            "Unless missing='impute', every missing response needs a bound",
        )
    if size is None:
        refuse_rows(lower >= upper, index, "The lower bound must be below the upper")
    else:
        lower, upper = np.ceil(lower), np.floor(upper)
        most = size[absent] if COUNTS[str(options.likelihood)].link == "logit" else np.inf
        empty = np.maximum(lower, 0) > np.minimum(upper, most)
        refuse_rows(empty, index, "The bounds must include a possible count")
    return lower, upper
