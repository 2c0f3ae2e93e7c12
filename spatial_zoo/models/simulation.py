"""Draw a response from any model at given parameters."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.models.record import spec_of
from spatial_zoo.models.responses import draw_responses
from spatial_zoo.models.spec import Options, Spec
from spatial_zoo.seeds import generator

_PLACEHOLDER = "simulated"


def simulate(
    model: pm.Model | Callable[..., pm.Model],
    formula: str | None = None,
    data: pd.DataFrame | None = None,
    weights: Any = None,
    *,
    random_seed: int | np.random.Generator | None = None,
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
        of ``rho``, ``rho_error``, ``nu``, ``alpha``, ``neighbors`` and ``decay`` that it has.
        With a factory, its options too.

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
        # The old response must not come back as a covariate through a dot.
        old = (set(re.findall(r"[\w.]+", left)) - set(re.findall(r"[\w.]+", right))) & set(data)
        data = data.drop(columns=list(old)).assign(**{_PLACEHOLDER: coins})
        model = model(f"{_PLACEHOLDER} ~ {right}", data, weights, **options)
    elif formula is not None or data is not None or weights is not None:
        raise ModelError("A built model has its data already. Give parameters by name: beta=...")
    spec, rng = spec_of(model), generator(random_seed)
    values = _checked(spec, parameters)

    structure = spec.layout.at(values.get("neighbors"), values.get("decay"))
    e, (rho, rho_error) = rng.standard_normal(len(spec.y)), spec.rhos(values)
    if spec.likelihood == "student_t":
        e /= np.sqrt(rng.chisquare(values["nu"], len(e)) / values["nu"])
    u = values["sigma"] * structure.error.solve(rho_error, e)
    y = structure.lag.solve(rho, structure.Z @ values["beta"] + u)
    if spec.latent:
        y = draw_responses(spec, y[None], {k: np.asarray(v)[None] for k, v in values.items()}, rng)[
            0
        ]
    return pd.Series(y, spec.index, name=spec.design.response)


def _checked(spec: Spec, parameters: dict[str, Any]) -> dict[str, Any]:
    needed = ["beta", *spec.priors.scalars]
    if absent := [name for name in needed if name not in parameters]:
        raise ModelError(f"To simulate {spec.family.name}, give {listing(absent)} too.")
    unknown = [name for name in parameters if name not in (*needed, *spec.fixed)]
    if unknown and spec.likelihood != "custom":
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

    ranges = dict.fromkeys(("sigma", "nu", "alpha", "decay"), (0.0, np.inf))
    ranges |= {name: process.bounds for name, process in spec.processes.items()}
    if spec.layout.learned is not None:
        ranges["neighbors"] = 0, spec.layout.learned.neighbors[-1] + 1
    for name, (low, high) in ranges.items():
        if name in values and not (np.ndim(values[name]) == 0 and low < values[name] < high):
            raise ModelError(f"{name} must be one number inside ({low:.6g}, {high:.6g}).")
    return values
