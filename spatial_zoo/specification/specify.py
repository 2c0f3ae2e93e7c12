"""From a factory's arguments to a `Specification`, refusing whatever cannot work."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Bounds, Weights
from spatial_zoo.design import Design, SplineBasis, Splines, build_design, check_rank
from spatial_zoo.design import numeric_column as column
from spatial_zoo.design.options import positive_column, refuse_rows
from spatial_zoo.errors import DataError, FormulaError, ModelError, WeightsError, listing
from spatial_zoo.likelihoods import Latent, Likelihood, ScaleMixture, choose_likelihood
from spatial_zoo.limits import check_places
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.priors.coefficients import BetaPrior
from spatial_zoo.priors.numbers import narrowed
from spatial_zoo.priors.presets import IMPROPER, Request, resolve_priors
from spatial_zoo.processes import Exponential
from spatial_zoo.processes.laplacian import Intrinsic
from spatial_zoo.specification.graphs import LearnedGraph, read_graphs
from spatial_zoo.specification.model_types import MODEL_TYPES, ModelType
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.separation import check_separation
from spatial_zoo.specification.spatial_design import SpatialDesign
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.points import locate


def specify(
    model_type: ModelType,
    formula: str,
    data: pd.DataFrame,
    weights: Weights | LearnedKNN | None,
    options: Options,
) -> Specification:
    """Check and prepare everything that defines a model."""
    durbin = _terms_to_lag(model_type, options.durbin)
    likelihood = choose_likelihood(options.likelihood, vars(options))
    _check_options(model_type, weights, options, likelihood, bool(durbin))
    request = Request.read(options.priors)
    _check_priors(request, likelihood)
    if isinstance(weights, LearnedKNN):
        weights = narrowed(weights, request.numbers)
    required = [x for x in (options.case_weights, likelihood.setting) if isinstance(x, str)]
    bounded = options.censored is not None and options.missing == "raise"
    missing = "impute" if bounded else options.missing
    design = build_design(formula, data, missing=missing, required=required)
    check_places(len(design.y))
    kept = design.kept

    points = basis = smooth = precisions = W_error = None
    if isinstance(weights, LearnedKNN) or options.splines is not None:
        points = locate(data if len(kept) == len(data) else data.iloc[kept], options.coordinates)
    if points is not None and (splines := options.splines) is not None:
        splines = splines if isinstance(splines, Splines) else Splines(splines)
        basis = SplineBasis.learn(points.xy, splines)
        smooth = basis.transform(points.xy)
    graph: Matrix | LearnedGraph
    if points is not None and isinstance(weights, LearnedKNN):
        graph = LearnedGraph.of(weights, points, design.index)
    else:
        graph, W_error = read_graphs(
            model_type, weights, options.error_weights, options.standardize, data.index, kept, data
        )
    if options.case_weights is not None:
        precisions = positive_column(data, options.case_weights, "case_weights", kept)
    lagged = _lagged_columns(design, durbin, options, graph)
    spatial = SpatialDesign(model_type, design.X, lagged, smooth, precisions, graph, W_error)
    lag_names = (f"W_{design.names[j]}" for j in lagged)
    names = (*design.names, *lag_names, *(() if basis is None else basis.names))
    _check_columns(spatial, names)

    likelihood = likelihood.on(data, kept).with_trials(design.trials).with_offset(design.offset)
    likelihood.check(design.y, design.index)
    y = design.y - likelihood.shift
    seen = ~np.isnan(y)
    scales = likelihood.at(seen).scales(y[seen], design.intercept)
    beta = BetaPrior.default(scales, design.intercept, spatial.block_sizes(design.intercept))
    sigma = scales.sigma * spatial.typical.error.typical_scale
    priors = resolve_priors(
        request,
        beta,
        names,
        spatial.processes,
        sigma,
        likelihood.parameters,
        weights,
        likelihood.fixed,
    )
    bounds = _bounds(design, data, likelihood, options)
    crs = getattr(data, "crs", None) if points is not None and options.coordinates is None else None
    spec = Specification(
        options, design, spatial, names, likelihood, priors, bounds, points, crs, basis
    )
    _check_response(spec)
    check_separation(spec)
    return spec


def _check_response(spec: Specification) -> None:
    """Refuse too few responses, and a perfect fit, whose rho would come from rounding errors."""
    if (seen := (~spec.missing).sum()) <= len(spec.names):
        raise DataError(
            f"Only {seen} responses are observed, for {len(spec.names)} coefficients. "
            "Use fewer terms or more data."
        )
    if spec.unknown.any():
        return
    if np.linalg.norm(spec.equation.residuals(spec.y)) < 1e-13 * np.linalg.norm(spec.y):
        raise FormulaError(
            f"The terms reproduce {spec.design.response!r} exactly, which leaves no error to "
            "model. Remove the term that repeats the response."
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
    noisy = isinstance(likelihood, Latent) and not likelihood.noiseless
    if not model_type.error.proper and not noisy:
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
    known = ("rho", "rho_error", "sigma", "neighbors", "decay", *likelihood.parameters)
    if likelihood.open_ended and (others := [x for x in request.numbers if x not in known]):
        raise ModelError(
            f"priors cannot fix {listing(others)}. For a parameter of your likelihood function, "
            "write the number in the function, in place of the variable."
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


def _sums_vary(W: Matrix) -> bool:
    """Whether the row sums differ, by more than the rounding of standardised weights explains."""
    if np.ptp(W.row_sums) <= 1e-9 * W.norm:
        return False
    values = W.csr.data
    # Six significant digits, as in many files, or single precision; or a few decimals.
    exact = (d for d in range(2, 6) if np.abs(values.round(d) - values).max() < 1e-12)
    slack = np.diff(W.csr.indptr) * 0.5 * 10.0 ** -next(exact, 6)
    # Weights of no more than one decimal were not rounded to it.
    plain = np.abs(values.round(1) - values).max() < 1e-12
    return bool(plain or (np.abs(W.row_sums - 1) > slack + 1e-12).any())


def _lagged_columns(
    design: Design, durbin: bool | Sequence[str], options: Options, W: Matrix | LearnedGraph
) -> tuple[int, ...]:
    if not durbin:
        return ()
    varying = isinstance(W, Matrix) and not options.standardize and _sums_vary(W)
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


def _check_columns(spatial: SpatialDesign, names: Sequence[str]) -> None:
    if not names:
        raise FormulaError("The formula has no columns. Keep the intercept or add a term.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise FormulaError(
            f"The formula's column {repeated[0]!r} has the name of a lag or spline column that "
            "the model adds. Rename it in the data."
        )
    check_rank(spatial.typical.Z, names)
    if (learned := spatial.learned) is not None and spatial.lagged:
        # A lag is most likely to repeat its column when the neighbours are fewest.
        fewest = {"neighbors": learned.neighbors[0], "decay": learned.decay[0]}
        check_rank(spatial.at(fewest).Z, names)


def _bounds(design: Design, data: pd.DataFrame, likelihood: Likelihood, options: Options) -> Bounds:
    """Return the bounds of the missing responses, infinite where there is none."""
    absent = np.flatnonzero(np.isnan(design.y))
    index = design.index[absent]
    censored = options.censored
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
    return likelihood.at(absent).checked_bounds(lower, upper, index)
