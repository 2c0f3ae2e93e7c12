"""From a factory's arguments to a `Specification`, refusing whatever cannot work."""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Bounds, Weights
from spatial_zoo.design import Design, SplineBasis, Splines
from spatial_zoo.design import numeric_column as column
from spatial_zoo.design.options import positive_column, refuse_rows
from spatial_zoo.errors import DataError, FormulaError, ModelError, WeightsError, listing
from spatial_zoo.latent import IID, Component
from spatial_zoo.latent.component import LevelEffects
from spatial_zoo.likelihoods import Likelihood, ScaleMixture, choose_likelihood
from spatial_zoo.likelihoods.rows import NormalRows
from spatial_zoo.limits import check_places
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.priors.coefficients import BetaPrior, Scales
from spatial_zoo.priors.numbers import narrowed
from spatial_zoo.priors.presets import IMPROPER, Request
from spatial_zoo.processes import Exponential
from spatial_zoo.processes.laplacian import Intrinsic
from spatial_zoo.specification.absorbed import without_absorbed
from spatial_zoo.specification.columns import check_columns, lagged_columns
from spatial_zoo.specification.graphs import LearnedGraph
from spatial_zoo.specification.hyperparameters import choose_priors, list_hyperparameters
from spatial_zoo.specification.model_types import MODEL_TYPES, ModelType
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.rows import Rows, check_layout, contrasts_of, graphs_of, read_rows
from spatial_zoo.specification.separation import check_separation
from spatial_zoo.specification.sizes import check_missing_at_random, on_rows
from spatial_zoo.specification.spatial_design import SpatialDesign
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.locations.points import Points, locate


def specify(
    model_type: ModelType,
    formula: str,
    data: pd.DataFrame,
    weights: Weights | LearnedKNN | None,
    options: Options,
    further_terms: Sequence[Callable[[pd.DataFrame], Component]] = (),
) -> Specification:
    """Check and prepare everything that defines a model.

    Each of the `further_terms` makes a component beside the formula's, from the rows that are kept.
    """
    durbin = _terms_to_lag(model_type, options.durbin)
    likelihood = choose_likelihood(options.likelihood, vars(options))
    check_layout(model_type, weights, options, likelihood)
    if options.area is not None and options.time is None and likelihood.gaussian:
        likelihood = NormalRows(options.case_weights)
    _check_options(model_type, weights, options, likelihood, bool(durbin))
    request = Request.read(options.priors)
    _check_priors(request, likelihood)
    if isinstance(weights, LearnedKNN):
        weights = narrowed(weights, request.numbers)
    required = [x for x in (options.case_weights, likelihood.setting) if isinstance(x, str)]
    rows = read_rows(
        formula, data, None if isinstance(weights, LearnedKNN) else weights, options, required
    )
    data, design, options, kept = rows.data, rows.design, rows.options, rows.design.kept
    check_places(len(design.y))

    points = basis = None
    if isinstance(weights, LearnedKNN) or options.splines is not None:
        points = locate(data if len(kept) == len(data) else data.iloc[kept], options.coordinates)
    if points is not None and (splines := options.splines) is not None:
        splines = splines if isinstance(splines, Splines) else Splines(splines)
        basis = SplineBasis.learn(points.xy, splines)
    terms: list[Component] = [LevelEffects.of(g.name, g, IID) for g in design.groupings]
    terms += [make(data.iloc[kept]) for make in further_terms]
    spatial = _spatial_design(model_type, rows, weights, durbin, points, basis, terms)
    design, spatial = without_absorbed(design, spatial, options)
    lag_names = (f"W_{design.names[j]}" for j in spatial.lagged)
    names = (*design.names, *lag_names, *(basis.names if basis else ()), *spatial.past_names)
    check_columns(spatial, names)

    # A panel has put its rows in order, and any array of the likelihood's with them.
    likelihood = replace(likelihood, setting=vars(options).get(likelihood.option))
    likelihood, design = on_rows(likelihood, design, data)
    likelihood.check(design.y, design.index)
    scales = _scales(design, spatial, likelihood)
    hyperparameters = list_hyperparameters(spatial, likelihood, scales, request.preset)
    _check_numbers_are_known(request, likelihood, hyperparameters)
    beta = BetaPrior.default(scales, design.intercept, spatial.block_sizes(design.intercept))
    settled = likelihood.fixed | spatial.fixed
    # A number for the graph's own hyperparameters has already narrowed its ranges.
    numbers = {name: x for name, x in request.numbers.items() if name not in spatial.of_graph}
    priors = choose_priors(replace(request, numbers=numbers), beta, names, hyperparameters, settled)
    bounds = _bounds(design, data, likelihood, options)
    crs = getattr(data, "crs", None) if points is not None and options.coordinates is None else None
    spec = Specification(
        options,
        design,
        spatial,
        names,
        likelihood,
        hyperparameters,
        priors,
        bounds,
        points,
        crs,
        basis,
    )
    _check_response(spec)
    check_separation(spec)
    check_missing_at_random(likelihood, design.y, bounds)
    return spec


def _spatial_design(
    model_type: ModelType,
    rows: Rows,
    weights: Weights | LearnedKNN | None,
    durbin: bool | Sequence[str],
    points: Points | None,
    basis: SplineBasis | None,
    terms: Sequence[Component],
) -> SpatialDesign:
    design, options, precisions = rows.design, rows.options, None
    if options.case_weights is not None and rows.nest is None:
        precisions = positive_column(rows.data, options.case_weights, "case_weights", design.kept)
    smooth = None if points is None or basis is None else basis.transform(points.xy)
    graph: Matrix | LearnedGraph
    if points is not None and isinstance(weights, LearnedKNN):
        graph, W_error, contrasts = LearnedGraph.of(weights, points, design.index), None, None
    else:
        graph, W_error = graphs_of(rows, model_type, weights)
        contrasts = contrasts_of(rows, model_type, [graph, *filter(None, [W_error])], precisions)
    lagged, panel = lagged_columns(design, durbin, options, graph), rows.table and rows.table.panel
    return SpatialDesign(
        model_type,
        design.X,
        lagged,
        smooth,
        precisions,
        graph,
        W_error,
        panel,
        contrasts,
        rows.nest,
        tuple(terms),
    )


def _scales(design: Design, spatial: SpatialDesign, likelihood: Likelihood) -> Scales:
    """Return what the default priors know of the response."""
    y = design.y - likelihood.shift
    seen = ~np.isnan(y)
    if (contrasts := spatial.contrasts) is not None:
        y = contrasts.within(contrasts.filled(y))
    return likelihood.at(seen).scales(y[seen], design.intercept)


def _check_response(spec: Specification) -> None:
    """Refuse too few responses, and a perfect fit, whose rho would come from rounding errors."""
    if (seen := (~spec.missing).sum()) <= len(spec.names):
        raise DataError(
            f"Only {seen} responses are observed, for {len(spec.names)} coefficients. "
            "Use fewer terms or more data."
        )
    if spec.unknown.any():
        return
    left = spec.equation.residuals(spec.equation.error.confined(spec.y))
    if np.linalg.norm(left) < 1e-13 * np.linalg.norm(spec.y):
        raise FormulaError(
            f"The terms{' and fixed effects' * bool(spec.spatial.contrasts)} reproduce "
            f"{spec.design.response!r} exactly, which leaves no error to model. Remove the "
            "term that repeats the response."
        )


def _terms_to_lag(model_type: ModelType, durbin: object) -> bool | list[str]:
    if durbin is None or isinstance(durbin, bool | np.bool_):
        return bool(durbin) or model_type.durbin
    if not isinstance(durbin, Iterable):
        raise ModelError(f"durbin must be True or a list of terms, not {durbin!r}.")
    return [durbin] if isinstance(durbin, str) else list(durbin)


def _check_options(
    model_type: ModelType, weights: object, options: Options, likelihood: Likelihood, lags: bool
) -> None:
    if options.error_weights is not None and model_type.error_parameter != "rho_error":
        raise ModelError(f"{model_type.name} has one graph; error_weights belongs to sac and gnm.")
    if weights is None and (model_type.main_process.spatial or lags):
        raise WeightsError(f"{model_type.name} needs weights, such as sz.weights.contiguity(data).")
    if isinstance(weights, LearnedKNN) and model_type.main_process is not Exponential:
        able = ", ".join(f.name for f in MODEL_TYPES.values() if f.main_process is Exponential)
        raise ModelError(
            f"{model_type.name} cannot learn its weights: LearnedKNN works with {able}, whose "
            "determinant is the same for every graph. Or compare fixed sz.weights.knn graphs."
        )
    _check_likelihood(model_type, likelihood)
    if options.censored is not None and options.missing == "drop":
        raise ModelError(
            "censored= keeps the missing responses that missing='drop' would remove. Use "
            "missing='impute', or leave censored out."
        )
    if options.censored is not None and not likelihood.censorable:
        raise ModelError(
            "censored= needs a built-in likelihood. In a function of your own, return "
            "pm.Censored.dist(...) and record the bound as the response."
        )


def _check_likelihood(model_type: ModelType, likelihood: Likelihood) -> None:
    if not model_type.error.proper and not likelihood.noisy:
        raise ModelError(
            f"{model_type.name}'s errors sum to zero in each connected part, and under "
            f"likelihood={likelihood.name!r} nothing else stands between them and the response. "
            "Use sz.bym2, which adds independent noise, or a likelihood such as 'poisson' or "
            "'bernoulli'."
        )
    if isinstance(likelihood, ScaleMixture) and issubclass(model_type.error, Intrinsic):
        raise ModelError(
            f"{model_type.name} has two kinds of noise in each place, and so no one innovation for "
            f"likelihood={likelihood.name!r} to give heavy tails. Use sz.leroux."
        )


def _check_priors(request: Request, likelihood: Likelihood) -> None:
    for name, value in likelihood.fixed.items():
        if name not in {*request.given, *request.numbers}:
            continue
        if name == likelihood.option:
            raise ModelError(
                f"{name}={value:g} fixes {name}, and priors names it too. Keep one of the two."
            )
        raise ModelError(
            f"likelihood={likelihood.name!r} fixes {name} at {value:g}, since its responses say "
            f"nothing of {name}. Take {name} out of priors."
        )
    scaled = "sigma" in {*likelihood.fixed, *request.numbers}
    if likelihood.latent and request.preset in IMPROPER and not scaled:
        raise ModelError(
            f"priors={request.preset!r} gives an improper posterior for the scale of a latent "
            "field. Use priors='default', 'conjugate' or a dict of proper priors."
        )
    if scaled and request.preset == "jeffreys":
        raise ModelError(
            "priors='jeffreys' is derived for a Normal response with a free sigma, and this model "
            "fixes sigma. Use priors='flat' or 'default'."
        )


def _check_numbers_are_known(
    request: Request, likelihood: Likelihood, hyperparameters: Container[str]
) -> None:
    others = [name for name in request.numbers if name not in hyperparameters]
    if likelihood.open_ended and others:
        raise ModelError(
            f"priors cannot fix {listing(others)}. For a parameter of your likelihood function, "
            "write the number in the function, in place of the variable."
        )


def _bounds(design: Design, data: pd.DataFrame, likelihood: Likelihood, options: Options) -> Bounds:
    """Return the bounds of the missing responses, infinite where there is none."""
    absent = np.flatnonzero(np.isnan(design.y))
    index = design.index[absent]
    censored = options.censored
    lower, upper = np.full(len(absent), -np.inf), np.full(len(absent), np.inf)
    if censored is None:
        return lower, upper
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise ModelError(
            "censored must be a pair of columns or numbers, (lower, upper); either may be None."
        )
    if len(absent) == 0:
        raise DataError(
            "censored= bounds missing responses, and none is missing. Set the censored responses "
            "to NaN, or leave censored out."
        )
    for bound, given in zip((lower, upper), censored, strict=True):
        if given is not None:
            is_number = isinstance(given, Real) and given not in data.columns
            values = column(data, [given] * len(data) if is_number else given, "censored")[absent]
            np.copyto(bound, values, where=~np.isnan(values))
    if options.missing == "raise":
        refuse_rows(
            np.isinf(lower) & np.isinf(upper),
            index,
            "Unless missing='impute', every missing response needs a bound",
        )
    return likelihood.at(absent).checked_bounds(lower, upper, index)
