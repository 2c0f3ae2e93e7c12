"""The Gaussian log-likelihood with beta and sigma maximised out.

l(rho) = log|L| + log|M| - n/2 (log(2 pi sse(rho) / n) + 1)

A parameter that the model fixes is held at its value.
"""

from typing import NamedTuple, Self

import numpy as np
import pymc as pm
from scipy.linalg import solve_triangular

from spatial_zoo.aliases import Numbers
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.exact.collapse import Collapse, Regression
from spatial_zoo.processes import NUMERIC, Algebra
from spatial_zoo.specification.spec import Specification


class Held(NamedTuple):
    """The values of the lag's rho, the error's and sigma; None for each that is estimated."""

    rho: float | None = None
    rho_error: float | None = None
    sigma: float | None = None

    @classmethod
    def of(cls, spec: Specification) -> Self:
        """Return what a model fixes."""
        names = spec.model_type.lag_parameter, spec.model_type.error_parameter, "sigma"
        return cls(*(None if name is None else spec.fixed.get(name) for name in names))


NOTHING = Held()


def gaussian_spec(model: pm.Model, caller: str) -> Specification:
    """Return the specification of a model whose likelihood `caller` can maximise."""
    spec = spec_of(model, unchanged_for=caller)
    if not spec.likelihood.conjugate:
        raise ModelError(
            f"{caller} needs likelihood='normal', and this model's is {spec.likelihood.name!r}. "
            "sz.fit handles every likelihood."
        )
    if spec.missing.any():
        raise ModelError(
            f"{caller} needs every response, and this model lacks {spec.missing.sum():,}. Build "
            "it with missing='drop' and without censored=, or use sz.fit, which imputes them."
        )
    return spec


def concentrated(
    sse: np.ndarray, log_jacobian: np.ndarray, n: int, sigma: float | None = None
) -> np.ndarray:
    """Return the log-likelihood at `sigma`, or else at sigma^2 = sse / n."""
    if sigma is not None:
        return log_jacobian - (n * np.log(2 * np.pi * sigma**2) + sse / sigma**2) / 2
    return log_jacobian - n / 2 * (np.log(2 * np.pi * sse / n) + 1)


def log_likelihood(
    collapse: Collapse,
    rho: Numbers,
    rho_error: Numbers,
    on: Algebra = NUMERIC,
    sigma: float | None = None,
) -> np.ndarray:
    """Return l at the lag's and the error's parameter, arrays that broadcast."""
    fit = collapse.at(rho, rho_error, on)
    return concentrated(fit.sse, fit.log_jacobian, collapse.equation.size, sigma)


def estimates(fit: Regression, n: int, sigma: float | None = None) -> np.ndarray:
    """Return beta and then sigma, for one regression."""
    beta = solve_triangular(fit.root @ fit.R, fit.projection)
    return np.append(beta, np.sqrt(fit.sse / n) if sigma is None else sigma)
