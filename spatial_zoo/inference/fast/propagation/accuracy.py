"""Estimate how far expectation propagation is from the true posterior, at one node.

Write a_li for the tilted mean of Hermite's polynomial l in row i, and r_ij for the correlations of
the field. Opper, Paquet and Winther (2013) expand the true posterior about the approximation:

- To second order, the true likelihood is the approximate one times 1 plus the sum, over pairs of
  rows and over l, of ``a_li a_lj r_ij^l / l!``.
- To first order, a coefficient whose correlations with the field are r_i has the skewness
  ``sum_i a_3i r_i^3``.
"""

import math
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    GaussianVector,
    LatentGaussian,
    Sites,
)
from spatial_zoo.inference.fast.propagation.fit import cavities
from spatial_zoo.inference.fast.propagation.rows import RowLikelihoods
from spatial_zoo.inference.fast.propagation.shapes import field_skewness, reach_of_field
from spatial_zoo.inference.fast.propagation.tilted import Tilted, tilt
from spatial_zoo.linalg.quadrature import REACH, WIDE_SCORES
from spatial_zoo.linalg.stacks import LOG_2PI

# The orders of the expansion that are summed. Later terms fall off with the powers of r.
_ORDERS = range(2, 7)
# The sum over pairs is estimated from the correlations of this many rows with all the others.
_SAMPLED_ROWS = 128
# One bad row would be lost in that sample, so this many of the most skewed are checked too.
_SUSPECT_ROWS = 16
# Past this sd, a row's own likelihood decides its upper tail, and other rows' skewness does not.
_WIDEST_HARMFUL_SD = 1.5
# A peak beyond the quadrature's reach is counted as at most exp of this times the mass within it.
_MOST_LOG_MASS = 30


class Accuracy(NamedTuple):
    """What expectation propagation misses at one point of the hyperparameters."""

    #: The next term of the log likelihood, and the standard error of its estimate.
    correction: float = 0.0
    standard_error: float = 0.0
    #: How far the medians of beta and the field are off, in standard deviations.
    of_marginals: float = 0.0
    #: The same for the tails of beta and of the worst row, once `shapes` has corrected its draws.
    of_tails: float = 0.0


def _root_mean_square(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(x**2)))


def _correlations(marginals: GaussianVector, chosen: np.ndarray) -> np.ndarray:
    """Return the correlations of every row with the `chosen` ones, and zero with itself."""
    own = chosen, np.arange(len(chosen))
    units = np.zeros((len(marginals.sd), len(chosen)))
    units[own] = 1 / marginals.sd[chosen]
    shared = marginals.through_gamma
    r = marginals.covariance.solve(units)
    r += np.dot(shared, shared[chosen].T / marginals.sd[chosen])
    r /= marginals.sd[:, None]
    r[own] = 0
    return r


def _second_order_term(
    r: np.ndarray, sampled: np.ndarray, hermite: np.ndarray
) -> tuple[float, float]:
    """Return the sum over pairs, estimated from the `sampled` rows, and its standard error."""
    rows = len(r)
    power, by_row = r.copy(), np.zeros(len(sampled))
    for order, a in zip(_ORDERS, hermite, strict=True):
        power *= r
        # Each pair is met from both of its ends, hence the 2.
        by_row += a @ power * a[sampled] / (2 * math.factorial(order))
    return rows * by_row.mean(), rows * by_row.std() * np.sqrt(1 / len(sampled) - 1 / rows)


def _rows_to_check(skewness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a random sample of the rows, and the most skewed of the others."""
    rows = len(skewness)
    if rows <= _SAMPLED_ROWS:
        return np.arange(rows), np.arange(0)
    sampled = np.random.default_rng(0).choice(rows, _SAMPLED_ROWS, replace=False)
    most_skewed = np.argsort(-np.abs(skewness))[:_SUSPECT_ROWS]
    return sampled, np.setdiff1d(most_skewed, sampled)


def _error_in_tails(missed_skewness: np.ndarray, sd: np.ndarray | float) -> float:
    """Return the worst error, in sd, that draws have if they lack so much skewness.

    It moves a quantile at 2.5% by half as much, and such a quantile is allowed half as much error
    again as a mean. Once exponentiated, the draws' sd is off by half of it times their own `sd`.
    """
    harm = np.maximum(1 / 3, np.minimum(sd, _WIDEST_HARMFUL_SD) / 2)
    return float((np.abs(missed_skewness) * harm).max())


def _skewness_of_beta(marginals: GaussianVector, skewness: np.ndarray) -> float:
    """Return the largest skewness that the rows' own give to any coefficient."""
    coefficients = marginals.coefficients
    root = np.linalg.solve(coefficients.triangle, coefficients.root)
    r = marginals.through_gamma @ root.T / np.outer(marginals.sd, np.linalg.norm(root, axis=1))
    return float(np.abs(skewness @ r**3).max())


def _pull_of_distant_peaks(rows: RowLikelihoods, tilted: Tilted, values: Values) -> np.ndarray:
    """Return how many sd each row's mean would move for mass that the quadrature does not reach.

    The cavity says where else the field could be, so the search spans that.
    """
    marginals = tilted.marginals
    centre, spread = cavities(marginals, tilted.sites)
    x = centre + WIDE_SCORES[:, None] * spread
    scores = (x - marginals.mean) / marginals.sd
    log_density = rows.log_ratios(x, values, tilted.sites) - (scores**2 + LOG_2PI) / 2
    density = np.exp(np.minimum(log_density - tilted.log_constants, _MOST_LOG_MASS))
    mass = density * (scores[1] - scores[0]) * (abs(scores) > REACH)
    return (mass * abs(scores)).sum(axis=0) / (1 + mass.sum(axis=0))


def accuracy(
    rows: RowLikelihoods, gaussian: LatentGaussian, values: Values, sites: Sites
) -> Accuracy:
    """Estimate the errors of settled sites."""
    tilted = tilt(rows, gaussian, values, sites)
    hermite = tilted.hermite_means(_ORDERS)
    excess_variance, skewness, kurtosis = hermite[:3]
    # Skewness squared less kurtosis is at most 0 for most shapes, and 2 for two sharp peaks.
    bimodality = np.maximum(skewness**2 - kurtosis, 0)
    of_beta = _skewness_of_beta(tilted.marginals, skewness)
    errors = [
        # Skewness moves a median by a sixth of itself.
        of_beta / 6,
        # A site whose precision was held back leaves a variance unmatched, and half that in the sd.
        _root_mean_square(excess_variance) / 2,
        # Kurtosis moves the quantiles at one sd by a twelfth of itself.
        _root_mean_square(bimodality) / 12,
    ]
    sampled, suspect = _rows_to_check(skewness)
    checked = np.append(sampled, suspect)
    r = _correlations(tilted.marginals, checked)
    reach = reach_of_field(gaussian, rows.places)
    given_back = (rows.places @ field_skewness(skewness, reach, rows.places)) * reach**3
    missed = (skewness - given_back)[checked] + skewness @ (r * r * r)
    tails = [
        _error_in_tails(np.array(of_beta), 0.0),
        _error_in_tails(missed, tilted.marginals.sd[checked] * rows.has_link),
    ]
    if not rows.log_concave:
        pulls = _pull_of_distant_peaks(rows, tilted, values)
        errors.append(_root_mean_square(pulls))
        tails.append(pulls.max())
    correction = _second_order_term(r[:, : len(sampled)], sampled, hermite)
    return Accuracy(*correction, max(errors), max(tails))
