"""One dense form for every model of the sweep, compiled with numba.

Given the hyperparameters, the field in the rows is `mean + B w`, and w is standard Normal. The
first entries of w belong to the coefficients, the next to the groups, and the rest are the
innovations. A Student-t or Laplace entry is a Normal one times a mixing scale of its own.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

compiled = numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")

#: What a process does to an eigenvalue: see `spectrum`.
IDENTITY, AUTOREGRESSIVE, EXPONENTIAL, CAR, LEROUX, BYM2 = range(6)
#: The likelihoods. Under `DIRECT` the data give the field itself, or bounds on it.
DIRECT, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, NORMAL_ROWS = range(5)
#: The distributions of an entry of w.
NORMAL, STUDENT_ERROR, STUDENT_PRIOR, LAPLACE_PRIOR = range(4)
#: Positions among the hyperparameters. The widths and the groups' sds follow these.
RHO_LAG, RHO_ERROR, SIGMA, ALPHA, EXTRA_ZEROS, SIGMA_ROW, NU, ONE = range(8)
#: The degrees of freedom of a Student-t prior on beta.
PRIOR_DEGREES = 4.0


class Filter(NamedTuple):
    """The inverse of a filter, as the real part of `left diag(spectrum) right`.

    Complex eigenvectors stand as their real parts and then their imaginary parts.
    """

    kind: int
    eigenvalues: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Target(NamedTuple):
    """A posterior, as plain arrays."""

    lag: Filter
    error: Filter
    #: mean(L 1) is the sum of these over the lag's spectrum.
    level_weights: np.ndarray
    #: The prior mean of the intercept, before it is multiplied by mean(L 1).
    centre: float
    #: beta is its prior mean plus `beta_root` times its scaled entries of w.
    beta_root: np.ndarray
    #: Z times `beta_root`, and then the groups' dummies.
    columns: np.ndarray
    #: For each entry of w, the position of the hyperparameter that scales it, and its distribution.
    owners: np.ndarray
    tails: np.ndarray
    #: Every hyperparameter, at its fixed value or a typical one.
    values: np.ndarray
    #: The positions of the free ones, with any nu last, and a row of `log_prior` for each.
    free: np.ndarray
    priors: np.ndarray
    likelihood: int
    probit: bool
    #: Each response lies between these, which are equal if it is observed.
    low: np.ndarray
    high: np.ndarray
    #: The numbers of trials, or the precisions of Normal rows.
    size: np.ndarray
    #: The offset, with the logarithm of any exposure.
    offset: np.ndarray


@compiled
def spectrum(process, rho):
    """Return the eigenvalues of the filter's inverse."""
    found = np.ones(len(process.eigenvalues), np.complex128)
    for j, value in enumerate(process.eigenvalues):
        if process.kind == AUTOREGRESSIVE:
            found[j] = 1 / (1 - rho * value)
        elif process.kind == EXPONENTIAL:
            found[j] = np.exp(-rho * value)
        elif process.kind == CAR:
            found[j] = 1 / math.sqrt(1 - rho * value.real)
        elif process.kind == LEROUX:
            found[j] = 1 / math.sqrt(1 - rho + rho * value.real)
        elif process.kind == BYM2:
            found[j] = math.sqrt(1 - rho + rho * value.real)
    return found


@compiled
def inverse_filter(process, values):
    """Return the matrix whose `spectrum` is `values`."""
    left, n = process.left, len(values)
    scaled = np.empty(left.shape)
    for i in range(len(left)):
        if left.shape[1] == n:
            for j in range(n):
                scaled[i, j] = left[i, j] * values[j].real
        else:
            for j in range(n):
                product = complex(left[i, j], left[i, n + j]) * values[j]
                scaled[i, j], scaled[i, n + j] = product.real, -product.imag
    return scaled @ process.right


@compiled
def loadings(target, values, mixing):
    """Return the field's prior mean, B, and the prior mean of the intercept."""
    errors = inverse_filter(target.error, spectrum(target.error, values[RHO_ERROR]))
    rows, p = target.columns.shape
    scales = np.empty(len(mixing))
    for j in range(len(mixing)):
        scales[j] = values[target.owners[j]] * mixing[j]
    B = np.empty((rows, len(mixing)))
    for i in range(rows):
        for j in range(p):
            B[i, j] = target.columns[i, j] * scales[j]
        for j in range(errors.shape[1]):
            B[i, p + j] = errors[i, j] * scales[p + j]
    if target.lag.kind == IDENTITY:
        return np.full(rows, target.centre), B, target.centre
    of_lag = spectrum(target.lag, values[RHO_LAG])
    intercept = 0.0
    for j in range(rows):
        intercept += target.centre * (target.level_weights[j] / of_lag[j]).real
    spread = inverse_filter(target.lag, of_lag)
    return spread @ np.full(rows, intercept), spread @ B, intercept


@compiled
def log_prior(prior, t):
    """Return a hyperparameter at the unbounded coordinate t, and the log density of t.

    The row (low, high, a, b, rate, precision) gives x a density between low and high that is
    proportional to (x - low)^a (high - x)^b exp(-rate x - precision x^2 / 2).
    """
    low, high, a, b = prior[0], prior[1], prior[2], prior[3]
    if low == -np.inf:
        x, total = t, 0.0
    elif high == np.inf:
        x, total = low + math.exp(t), (a + 1) * t
    else:
        x = low + (high - low) / (1 + math.exp(-t))
        total = -(a + 1) * softplus(-t) - (b + 1) * softplus(t)
    if not low < x < high:
        return x, -np.inf
    return x, total - prior[4] * x - prior[5] * x * x / 2


@compiled
def hyperparameters(target, t):
    """Return all the hyperparameters at the coordinates t, and the log prior density of t."""
    values, total = target.values.copy(), 0.0
    for j in range(len(t)):
        values[target.free[j]], term = log_prior(target.priors[j], t[j])
        total += term
    return values, total


@compiled
def softplus(x):
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@compiled
def log_mass(likelihood, y, x, size, alpha, whole):
    """Return the log probability of the count y at the predictor x, and its slope in x.

    Unless `whole`, it leaves out the terms that are free of x.
    """
    if likelihood == POISSON:
        mean = math.exp(min(x, 600.0))
        value, slope = y * x - mean, y - mean
        if whole and y > 1:
            value -= math.lgamma(y + 1)
        return value, slope
    trials, odds = (size, x) if likelihood == BINOMIAL else (y + alpha, x - math.log(alpha))
    term = softplus(odds)
    value, slope = y * odds - trials * term, y - trials * math.exp(odds - term)
    if whole and y > 0:
        top = trials + 1 if likelihood == BINOMIAL else trials
        value += math.lgamma(top) - math.lgamma(top - y) - math.lgamma(y + 1)
    return value, slope


@compiled
def log_likelihood(target, values, field, slopes, whole):
    """Return the log likelihood of a latent field, and fill in its `slopes`.

    Unless `whole`, it leaves out terms that are free of the field.
    """
    total, zeros, alpha = 0.0, values[EXTRA_ZEROS], values[ALPHA]
    log_counted = math.log1p(-zeros)
    for i in range(len(field)):
        low, high, size = target.low[i], target.high[i], target.size[i]
        x = field[i] + target.offset[i]
        if high == np.inf:
            value, slope = 0.0, 0.0
        elif target.likelihood == NORMAL_ROWS:
            slope = (low - x) * size / values[SIGMA_ROW] ** 2
            value = -slope * (low - x) / 2 - math.log(values[SIGMA_ROW])
        else:
            value, slope = log_mass(target.likelihood, low, x, size, alpha, whole or high > low)
            for y in range(int(low) + 1, int(high) + 1):
                other, other_slope = log_mass(target.likelihood, float(y), x, size, alpha, True)
                value += softplus(other - value)
                slope += math.exp(other - value) * (other_slope - slope)
            value += log_counted
            if zeros > 0 and low == 0:
                either = math.log(zeros + math.exp(value))
                value, slope = either, slope * math.exp(value - either)
        total += value
        slopes[i] = slope
    return total


@compiled
def fitted_means(target, values, mean, B, w):
    """Return what `sz.fitted` is documented to give."""
    p = target.columns.shape[1]
    found = np.empty(len(mean))
    for i in range(len(mean)):
        x, variance = mean[i] + target.offset[i], 0.0
        for j in range(len(w)):
            if j < p or target.likelihood != DIRECT:
                x += B[i, j] * w[j]
            else:
                variance += B[i, j] ** 2
        if target.probit:
            found[i] = math.erfc(-x / math.sqrt(2 * variance)) / 2
        elif target.likelihood in (DIRECT, NORMAL_ROWS):
            found[i] = x
        elif target.likelihood == BINOMIAL:
            found[i] = target.size[i] * math.exp(-softplus(-x))
        else:
            found[i] = (1 - values[EXTRA_ZEROS]) * math.exp(min(x, 600.0))
    return found
