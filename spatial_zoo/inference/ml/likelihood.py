"""The Gaussian log-likelihood with beta and sigma maximised out.

l(rho) = log|L| + log|M| - n/2 (log(2 pi sse(rho) / n) + 1)
"""

import numpy as np
import pymc as pm
from scipy.linalg import solve_triangular

from spatial_zoo.aliases import Numbers
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.exact.collapse import Collapse, Regression
from spatial_zoo.processes import NUMERIC, Algebra
from spatial_zoo.specification.spec import Specification


def gaussian_spec(model: pm.Model, caller: str) -> Specification:
    """Return the specification of a model whose likelihood `caller` can maximise."""
    spec = spec_of(model, unchanged_for=caller)
    if not spec.likelihood.gaussian:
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


def concentrated(sse: np.ndarray, log_jacobian: np.ndarray, n: int) -> np.ndarray:
    """Return the log-likelihood at sigma^2 = sse / n."""
    return log_jacobian - n / 2 * (np.log(2 * np.pi * sse / n) + 1)


def log_likelihood(
    collapse: Collapse, rho: Numbers, rho_error: Numbers, on: Algebra = NUMERIC
) -> np.ndarray:
    """Return l at the lag's and the error's parameter, arrays that broadcast."""
    fit = collapse.at(rho, rho_error, on)
    return concentrated(fit.sse, fit.log_jacobian, len(collapse.y))


def estimates(fit: Regression, n: int) -> np.ndarray:
    """Return beta and then sigma, for one regression."""
    return np.append(solve_triangular(fit.root @ fit.R, fit.projection), np.sqrt(fit.sse / n))
