"""Draw a response from any model at given parameters."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.aliases import Seed, Weights
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.design import numeric_column
from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.priors.numbers import Range
from spatial_zoo.priors.scalars import POSITIVE
from spatial_zoo.seeds import generator
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights import LearnedKNN

_PLACEHOLDER = "simulated"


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

    Returns
    -------
    pandas.Series
        Indexed by place, on the scale of the formula's left side.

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
        data = data.drop(columns=list(old)).assign(**{_PLACEHOLDER: coins})
        with warnings.catch_warnings():
            # The coins may be separated by chance, which says nothing of the draw.
            warnings.filterwarnings("ignore", f"The response {_PLACEHOLDER!r} is predicted")
            model = model(f"{_PLACEHOLDER} ~ {right}", data, weights, **options)
    elif formula is not None or data is not None or weights is not None:
        raise ModelError("A built model has its data already. Give parameters by name: beta=...")
    spec, rng = spec_of(model), generator(random_seed)
    values = _checked(spec, parameters)

    equation = spec.spatial.at(values)
    rho, rho_error = spec.rhos(values)
    one_draw = {name: np.asarray(value)[None] for name, value in values.items()}
    e = spec.likelihood.innovations(spec.y.shape, one_draw, rng)
    u = values["sigma"] * equation.error.solve(rho_error, e)
    field = equation.lag.solve(rho, equation.Z @ values["beta"] + u)
    y = spec.likelihood.draw(field[None], one_draw, rng)[0]
    return pd.Series(y, spec.index, name=spec.design.response)


def _checked(spec: Specification, parameters: dict[str, Any]) -> dict[str, Any]:
    needed = ["beta", *spec.priors.scalars]
    if absent := [name for name in needed if name not in parameters]:
        raise ModelError(f"To simulate {spec.model_type.name}, give {listing(absent)} too.")
    unknown = [name for name in parameters if name not in (*needed, *spec.fixed)]
    if unknown and not spec.likelihood.open_ended:
        raise ModelError(
            f"This model has no parameter {unknown[0]!r}. {suggestion(unknown[0], needed)}"
        )
    values: dict[str, Any] = spec.fixed | parameters
    beta = parameters["beta"]
    if isinstance(beta, dict | pd.Series):
        beta = [beta[name] for name in spec.names] if set(beta.keys()) == set(spec.names) else []
    values["beta"] = np.asarray(beta, dtype=float)
    if values["beta"].shape != (len(spec.names),) or not np.isfinite(values["beta"]).all():
        raise ModelError(f"beta needs one number for each of {listing(spec.names, most=40)}.")

    own = {name: Range.under(prior) for name, prior in spec.likelihood.parameters.items()}
    ranges = {name: Range(*ends) for name, ends in ({"sigma": POSITIVE} | spec.ranges).items()}
    for name, allowed in (ranges | own).items():
        if np.ndim(values[name]) or values[name] not in allowed:
            raise ModelError(f"{name} must be one number inside {allowed}.")
    return values
