"""The public, checked entry points to the Ops."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable
from scipy import sparse

from spatial_zoo.aliases import Scalar, Tensor, Weights
from spatial_zoo.errors import BoundaryWarning, ModelError, WeightsError, warn
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.weights.alignment.align import as_matrix

# These all but surely show a prior that has a hundredth of its mass out of range.
_PRIOR_DRAWS = 500
# Standardised weights from a file may have only a few decimals.
_ROUNDING = 1e-3


def _scalar(rho: Scalar) -> TensorVariable:
    rho = pt.as_tensor_variable(np.float64(rho) if isinstance(rho, float) else rho)
    if rho.ndim != 0:
        raise ModelError(f"rho must be a scalar, but it has {rho.ndim} dimensions.")
    return rho.astype("float64")


def _operand(v: np.ndarray | Tensor, W: Matrix) -> TensorVariable:
    v = pt.as_tensor_variable(v)
    if v.ndim not in (1, 2) or v.type.shape[0] not in (None, W.n):
        raise ModelError(
            f"v must be a vector or a matrix with one row for each of the {W.n:,} places, but its "
            f"shape is {v.type.shape}."
        )
    return v


def _signed(W: sparse.sparray) -> sparse.csr_array:
    """Validate as `as_matrix` does, but let the entries of a plain matrix have either sign."""
    if not (sparse.issparse(W) or isinstance(W, np.ndarray)):
        return as_matrix(W)
    if W.ndim != 2 or W.shape[0] != W.shape[1]:
        raise WeightsError(f"W must be a square matrix, but its shape is {W.shape}.")
    csr = sparse.csr_array(W, dtype=float, copy=True)
    csr.sum_duplicates()
    csr.eliminate_zeros()
    if not np.isfinite(csr.data).all():
        raise WeightsError("W holds NaN or infinite entries. Replace them, with zero for no link.")
    return csr


def expm_multiply(W: Weights, rho: Scalar, v: np.ndarray | Tensor) -> TensorVariable:
    """Multiply by a matrix exponential: ``exp(rho W) v``, differentiable in `rho` and `v`.

    Taylor steps of size at most 2 in ``|rho| * norm(W)`` are each summed until the remainder is
    bounded by 1e-15 of the input, so the cost is about 10 to 22 sparse products a step. Past
    ``|rho| * norm(W) = 20,000`` the result is NaN.

    Parameters
    ----------
    W : libpysal Graph or W, or SciPy or NumPy matrix
        Used as it is, in its own order, and not standardised.
    rho : scalar tensor_like
    v : tensor_like of shape (n,) or (n, m)

    Returns
    -------
    TensorVariable
        With the shape of `v`.

    Examples
    --------
    >>> with pm.Model():  # doctest: +SKIP
    ...     rho = pm.Normal("rho")
    ...     field = sz.ops.expm_multiply(W, -rho, pm.Normal("noise", shape=W.shape[0]))
    """
    matrix = prepare(_signed(W))
    return SYMBOLIC.exponential(matrix, _scalar(rho), _operand(v, matrix))


def log_det(W: Weights, rho: Scalar) -> TensorVariable:
    """Return ``log|I - rho W|``, differentiable in `rho`, and -inf outside the range of rho.

    The function is tabulated once, when the graph is compiled, and then costs nothing that grows
    with n. It is exact to about 1e-9 of its size while no connected component has more than 60,000
    places; beyond, it is a stochastic estimate (see ``docs/performance.md``).

    Parameters
    ----------
    W : libpysal Graph or W, or SciPy or NumPy matrix
        Non-negative. Used as it is, and not standardised.
    rho : scalar tensor_like

    Returns
    -------
    TensorVariable
    """
    return SYMBOLIC.log_det(prepare(as_matrix(W)), _scalar(rho))


def solve(W: Weights, rho: Scalar, v: np.ndarray | Tensor) -> TensorVariable:
    """Return ``(I - rho W)^-1 v``, differentiable in `rho` and `v`.

    A series in W is summed to a remainder of 1e-15, with more terms as rho nears an end of its
    range. The result is NaN outside the range, and where two million terms would not do: within
    about 1e-9 of an end, or 3e-5 for an asymmetric graph. A number outside the range is
    refused, and a prior that reaches outside it draws a warning.

    Parameters
    ----------
    W : libpysal Graph or W, or SciPy or NumPy matrix
        Non-negative. Used as it is, in its own order, and not standardised.
    rho : scalar tensor_like
    v : tensor_like of shape (n,) or (n, m)

    Returns
    -------
    TensorVariable
        With the shape of `v`.
    """
    matrix = prepare(as_matrix(W))
    rho, v = _scalar(rho), _operand(v, matrix)
    _check_range(rho, matrix)
    return SYMBOLIC.power(matrix, rho, v, -1)


def _check_range(rho: TensorVariable, W: Matrix) -> None:
    """Say now if the series can diverge, since compiled code can only return NaN."""
    if W.radius == 0:
        return
    low, high = (-1 / W.radius, 1 / W.radius) if W.symmetric is None else W.bounds
    needs = f"solve needs rho between {low:.4g} and {high:.4g} on this graph"
    unstandardised = high < 1 - _ROUNDING
    remedy = "Keep rho within that range" + ", or standardise the rows of W" * unstandardised
    values = _likely_values(rho)
    if values is None:
        if unstandardised:
            warn(f"{needs}, and gives NaN elsewhere. {remedy}.", BoundaryWarning)
        return
    outside = (values <= low) | (values >= high)
    if outside.any() and isinstance(rho, Constant):
        raise ModelError(f"{needs}, and it is {float(rho.data):g}. {remedy}.")
    if outside.any():
        warn(
            f"{needs}, and gives NaN elsewhere, but {outside.mean():.0%} of rho's prior lies "
            f"outside. {remedy}.",
            BoundaryWarning,
        )


def _likely_values(rho: TensorVariable) -> np.ndarray | None:
    """Return draws from rho's prior; None if it is an input, or has a prior that cannot draw."""
    if isinstance(rho, Constant):
        return np.atleast_1d(rho.data)
    try:
        # Python's own mode spares the seconds that compiling would take.
        return np.asarray(pm.draw(rho, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE"))
    except (MissingInputError, NotImplementedError):
        return None
