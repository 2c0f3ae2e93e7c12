"""Draw a response from any model at given parameters."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Seed, Values, Weights
from spatial_zoo.analysis.prediction.forecasts import rolled
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.design import numeric_column
from spatial_zoo.design.parsing.tokens import names_in
from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.latent import Predictor
from spatial_zoo.linalg.matrix import prepare
from spatial_zoo.processes.within import Within
from spatial_zoo.seeds import generator
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.alignment.ids import find

_PLACEHOLDER = "simulated"
_OBSERVED_PAST = (
    "would hold the observed responses, and not the simulated ones. Use dynamic=True in its place, "
    "which rolls the response forward."
)


def simulate(
    model: pm.Model | Callable[..., pm.Model],
    formula: str | None = None,
    data: pd.DataFrame | None = None,
    weights: Weights | LearnedKNN | None = None,
    *,
    random_seed: Seed = None,
    **parameters: Any,
) -> pd.Series:
    """Draw a response at given parameters: ``y = L^-1 (Z beta + u)``, or counts over that field.

    Parameters
    ----------
    model : pymc.Model or factory
        A factory's model, or, when there is no response yet, a factory such as ``sz.sar``.
    formula, data, weights
        With a factory only, its arguments. The formula's left side may be left out.
    random_seed : int or Generator, optional
    **parameters
        ``beta``, in the order of the model's ``coef`` or as a dict by name; ``sigma``; and those
        of ``rho``, ``rho_error``, ``nu``, ``alpha``, ``extra_zeros``, ``neighbors`` and ``decay``
        that it has. One that the model fixes may be left out. With a factory, its options too.
        Rows in places may need ``sigma_row``. A term ``(1|g)`` needs ``**{"1|g_sigma": ...}`` to
        draw its intercepts from, or the intercepts ``"1|g"``. Fixed effects are ``area_effect``,
        ``time_effect`` and ``island_time_effect``; by default zero, and the islands' as the
        others'. ``initial`` is a dynamic panel's first period: by default a model's own, and zero
        with a factory. Each of these is one number, or a Series or dict by id.

    Returns
    -------
    pandas.Series
        Indexed by place, on the scale of the formula's left side. With ``area=`` it has the index
        and order of the table that was given, and NaN in any row that the model dropped.

    Examples
    --------
    >>> sz.simulate(sz.sar, "~ INC", data, w, beta=[1, 2], rho=0.5, sigma=1)  # doctest: +SKIP
    """
    if callable(model) and not isinstance(model, pm.Model):
        if not isinstance(formula, str) or not isinstance(data, pd.DataFrame):
            raise ModelError("With a factory, simulate needs its formula, data and weights too.")
        options = {
            name: parameters.pop(name) for name in Options.__annotations__ if name in parameters
        }
        # Zeros and ones are a valid response under every built-in likelihood.
        coins = np.random.default_rng(0).permutation(len(data)) % 2
        left, _, right = formula.rpartition("~")
        for role in options.keys() & {"exposure", "trials"}:
            if options[role] is not None:
                coins *= numeric_column(data, options[role], role) > 0
        # The old response must not come back as a covariate through a dot.
        old = (set(re.findall(r"[\w.]+", left)) - set(re.findall(r"[\w.]+", right))) & set(data)
        old -= {value for value in options.values() if isinstance(value, str)}
        responses = names_in(left) & set(data)
        data = data.drop(columns=list(old)).assign(**{_PLACEHOLDER: coins})
        with warnings.catch_warnings():
            # The coins may be separated by chance, which says nothing of the draw.
            warnings.filterwarnings("ignore", f"The response {_PLACEHOLDER!r} is predicted")
            model = model(f"{_PLACEHOLDER} ~ {right}", data, weights, **options)
        history = spec_of(model).design.history
        if history is not None and responses and responses <= set(history.given):
            raise ModelError(f"A lag of {left.strip()!r} {_OBSERVED_PAST}")
        if options.get("dynamic"):
            parameters.setdefault("initial", 0.0)
    elif formula is not None or data is not None or weights is not None:
        raise ModelError("A built model has its data already. Give parameters by name: beta=...")
    spec, rng = spec_of(model), generator(random_seed)
    if terms := spec.design.past_responses:
        raise ModelError(f"{listing(terms)} {_OBSERVED_PAST}")
    labels = _labelled_parameters(spec)
    given = {k: _by_id(k, parameters.pop(k), ids) for k, ids in labels.items() if k in parameters}
    # Intercepts that are given need no standard deviation.
    unused = {term.scale: 1.0 for term in spec.spatial.terms if term.name in given}
    values = _checked(spec, unused | parameters, list(labels))

    equation, spatial = spec.spatial.at(values), spec.spatial
    error = equation.error.whole if isinstance(equation.error, Within) else equation.error
    rho, rho_error = spec.rhos(values)
    one_draw = {name: np.asarray(value)[None] for name, value in values.items()}
    e = spec.likelihood.innovations((error.W.n,), one_draw, rng)
    drawn = {spatial.field.name: values["sigma"] * error.solve(rho_error, e)}
    for term in spatial.terms:
        if term.name not in given:
            drawn[term.name] = term.from_noise(values, rng.standard_normal(term.gmrf.size))
    # A dynamic panel's last columns are its past, which is not known until it has been drawn.
    known = len(spec.names) - len(spatial.past_names)
    predictor = Predictor.of(
        spatial.columns(equation.W)[:, :known], [*spatial.terms, spatial.field]
    )
    source = predictor(values | given | drawn) + _fixed_effects(spec, given)
    past = values["beta"][known:]

    first = np.empty(0)
    if (panel := spec.spatial.panel) is not None and panel.past is not None:
        T, N = panel.shape
        lag = spec.model_type.lag.on(prepare(equation.W.csr[:N, :N]))
        first, offsets = (
            given.get("initial", panel.past[:N]),
            np.zeros(T * N) + spec.likelihood.shift,
        )
        field = np.hstack(
            list(rolled(lag, rho, past, first, source.reshape(T, N), offsets.reshape(T, N)))
        )
    else:
        field = equation.lag.solve(rho, source)
    return _as_given(spec, spec.likelihood.draw(field[None], one_draw, rng)[0], first)


def _labelled_parameters(spec: Specification) -> dict[str, pd.Index]:
    """Return the parameters that have a value for each group, place or period, and those ids."""
    labels = {term.name: term.levels for term in spec.spatial.terms}
    if (panel := spec.spatial.panel) is not None and (contrasts := spec.spatial.contrasts):
        of_periods = ("time_effect", "island_time_effect")[: contrasts.classes.shape[1]]
        labels |= dict.fromkeys(of_periods, panel.periods)
        labels |= {"area_effect": panel.areas} if contrasts.by_area else {}
    return labels | ({"initial": spec.areas} if spec.spatial.past_names else {})


def _by_id(name: str, given: Any, ids: pd.Index) -> np.ndarray:
    """Return a number for each id. A bare array is refused: the model has its own order."""
    if isinstance(given, xr.DataArray) and given.ndim == 1:
        given = given.to_series()
    own = pd.Series(given, ids) if np.isscalar(given) else given
    own = pd.Series(own) if isinstance(own, dict) else own
    if not isinstance(own, pd.Series) or not own.index.is_unique:
        raise ModelError(
            f"{name} must be one number, or a Series or dict with one for each of {listing(ids)}."
        )
    found = find(pd.Index(np.asarray(ids)), pd.Index(np.asarray(own.index)))
    numbers = pd.to_numeric(own, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    values = np.append(numbers, np.nan)[found]
    if not (good := np.isfinite(values)).all():
        raise ModelError(f"{name} needs a number for {listing(ids[~good])} too.")
    return values


def _fixed_effects(spec: Specification, given: Values) -> np.ndarray | float:
    """Return the sum of each row's fixed effects. Any that are not given are zero."""
    if (contrasts := spec.spatial.contrasts) is None:
        return 0.0
    linked = given.get("time_effect", np.zeros(contrasts.periods))
    time = np.column_stack([linked, given.get("island_time_effect", linked)])
    by_cell = time[:, : contrasts.classes.shape[1]] @ contrasts.classes.T
    return (by_cell + given.get("area_effect", 0.0)).ravel()


def _as_given(spec: Specification, y: np.ndarray, first: np.ndarray) -> pd.Series:
    """Label the model's rows, and a dynamic panel's `first` period, as the user's table does."""
    panel, nest = spec.spatial.panel, spec.spatial.nest
    result = pd.Series(np.concatenate([first, y]) if len(first) else y, name=spec.design.response)
    if nest is not None:
        return (
            result.set_axis(spec.design.kept).reindex(range(len(nest.source))).set_axis(nest.source)
        )
    if panel is None or (source := panel.source) is None:
        return result.set_axis(spec.index)
    rows = panel.rows_in_source(with_first=True)
    given = result.set_axis(rows)[rows >= 0]
    return given.reindex(range(len(source.index))).set_axis(source.index)


def _checked(
    spec: Specification, parameters: dict[str, Any], optional: list[str]
) -> dict[str, Any]:
    needed = ["beta", *spec.priors.hyperparameters]
    if absent := [name for name in needed if name not in parameters]:
        raise ModelError(f"To simulate {spec.model_type.name}, give {listing(absent)} too.")
    unknown = [name for name in parameters if name not in (*needed, *spec.fixed)]
    if unknown and not spec.likelihood.open_ended:
        nearest = suggestion(unknown[0], needed + optional)
        raise ModelError(f"This model has no parameter {unknown[0]!r}. {nearest}")
    values: dict[str, Any] = spec.fixed | parameters
    beta = parameters["beta"]
    if isinstance(beta, dict | pd.Series):
        beta = [beta[name] for name in spec.names] if set(beta.keys()) == set(spec.names) else []
    values["beta"] = np.asarray(beta, dtype=float)
    if values["beta"].shape != (len(spec.names),) or not np.isfinite(values["beta"]).all():
        raise ModelError(f"beta needs one number for each of {listing(spec.names, most=40)}.")

    for name, hyperparameter in spec.hyperparameters.items():
        if np.ndim(values[name]) or values[name] not in hyperparameter.support:
            raise ModelError(f"{name} must be one number inside {hyperparameter.support}.")
    return values
