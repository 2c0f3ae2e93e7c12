"""Give Normal draws of the field the shape that its rows' own likelihoods call for.

Each value of the field keeps its mean and variance, and each draw keeps its rank among that value's
draws. A shape is a function of deviations from the mean, with a row for each draw, which it may
overwrite.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    GaussianVector,
    LatentGaussian,
    Sites,
)
from spatial_zoo.inference.fast.propagation.fit import cavities
from spatial_zoo.linalg.quadrature import REACH
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.truncation import truncated_scores

# Up to this skewness a quadratic gives the quantiles of a count's field, out to 3 sd, to 0.05 sd.
_MILD_SKEWNESS = 0.35
# A stronger shape is tabulated. Its density is taken at the first scores, and its quantiles are
# kept at the second, beyond which they go on in a straight line.
_DENSITY_SCORES = np.linspace(-REACH, REACH, 76)
_QUANTILE_SCORES = np.linspace(-4, 4, 33)
_QUANTILE_WEIGHTS = special.softmax(-(_QUANTILE_SCORES**2) / 2)
# Beyond this score, the Normal's tail probability is too small to invert.
_FURTHEST_BOUND = 25

#: From some rows, and the field in those rows less its centre, to each likelihood over its site.
type LogRatios = Callable[[np.ndarray, np.ndarray], np.ndarray]


def reach_of_field(gaussian: LatentGaussian, places: sparse.csr_array) -> np.ndarray:
    """Return how far each row moves, in its own sd, as its place's field moves by one sd.

    The projector `places` gives each row's place, and the field is the first of the variables. Its
    sd is that given gamma, since the shapes leave gamma's part alone: bending that too would part
    the field from its equation.
    """
    if gaussian.loadings is not None:
        return gaussian.loadings() / gaussian.at_sites.sd
    variances = gaussian.variables.variances_given_gamma[places.indices]
    return (
        np.sqrt(np.minimum(variances, gaussian.at_sites.variances_given_gamma))
        / gaussian.at_sites.sd
    )


def field_skewness(skewness: np.ndarray, reach: np.ndarray, places: sparse.csr_array) -> np.ndarray:
    """Return the skewness that the field in each place gets from its own rows' `skewness`."""
    return (skewness * reach**3) @ places


def _quadratic(skewness: np.ndarray, sd: np.ndarray) -> Function:
    """Return Cornish and Fisher's map z -> a z + c (z^2 - 1), whose skewness is about 6 c."""
    c = skewness / 6
    # This a keeps the variance at one.
    of_square, a, constant = c / sd, np.sqrt(1 - 2 * c * c), c * sd

    def shape(deviations: np.ndarray) -> np.ndarray:
        result = deviations * of_square
        result += a
        result *= deviations
        result -= constant
        return result

    return shape


def _quantile_table(log_density: np.ndarray) -> np.ndarray:
    """Return standardised quantiles at `_QUANTILE_SCORES`, a row for each column of densities."""
    count, scores = log_density.shape[1], _DENSITY_SCORES
    log_density = np.maximum(log_density - log_density.max(axis=0), -100)
    # Between two scores the log density is taken as a line, which follows even a sudden collapse.
    lower, higher = np.sort([log_density[:-1], log_density[1:]], axis=0)
    masses = np.exp(higher) * special.exprel(lower - higher)
    below = np.vstack([np.zeros(count), np.cumsum(masses, axis=0)])
    reached = special.ndtri(np.clip(below / below[-1], 1e-12, 1 - 1e-12))
    # With the columns laid end to end, each further up, one call inverts them all.
    gaps = 4 * REACH * np.arange(count)[:, None]
    known = (reached.T + gaps).ravel(), np.tile(scores, count)
    table = np.interp(_QUANTILE_SCORES + gaps, *known)
    table -= (table @ _QUANTILE_WEIGHTS)[:, None]
    return table / np.sqrt(table**2 @ _QUANTILE_WEIGHTS)[:, None]


def _looked_up(table: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return each column's quantile at rows of standard scores."""
    first, spacing = _QUANTILE_SCORES[0], _QUANTILE_SCORES[1] - _QUANTILE_SCORES[0]
    position = (z - first) / spacing
    cell = position.astype(int).clip(0, table.shape[1] - 2)
    position -= cell
    cell += table.shape[1] * np.arange(len(table))
    low = table.take(cell)
    return low + position * (table.take(cell + 1) - low)


def tilted_shape(
    gaussian: LatentGaussian,
    places: sparse.csr_array,
    skewness: np.ndarray,
    log_ratios: LogRatios,
    log_concave: bool,
) -> Function:
    """Return the map of the variables' noise that tilts each place's field by its own rows.

    Users exponentiate the field, so its upper tail matters most. The likelihood of a small count
    cuts that tail off far more sharply than any skewness says, and one that is not `log_concave`
    can have two peaks. Such places get their whole distribution, and the others its skewness.
    """
    sd = np.sqrt(gaussian.variables.variances_given_gamma)
    reach = reach_of_field(gaussian, places)
    of_variables = np.zeros(len(sd))
    of_variables[: places.shape[1]] = field_skewness(skewness, reach, places)
    strong = np.flatnonzero(np.abs(of_variables) > _MILD_SKEWNESS)
    if not log_concave:
        strong = np.arange(places.shape[1])
    of_variables[strong] = 0
    mild_shape = _quadratic(of_variables, sd)
    if not len(strong):
        return mild_shape

    rows, marginals = np.flatnonzero(np.isin(places.indices, strong)), gaussian.at_sites
    field = marginals.mean[rows] + _DENSITY_SCORES[:, None] * (reach * marginals.sd)[rows]
    log_density = (
        log_ratios(rows, field) @ places[rows][:, strong] - _DENSITY_SCORES[:, None] ** 2 / 2
    )
    table = _quantile_table(log_density) * sd[strong, None]

    def shape(deviations: np.ndarray) -> np.ndarray:
        result = mild_shape(deviations)
        result[:, strong] = _looked_up(table, deviations[:, strong] / sd[strong])
        return result

    return shape


def _between_bounds(marginals: GaussianVector, sites: Sites, interval: np.ndarray) -> Function:
    """Return the map to the cavity cut at both ends, for each row that has two bounds."""
    rows = np.flatnonzero(np.isfinite(interval).all(axis=0))
    centre, spread = (moment[rows] for moment in cavities(marginals, sites))
    low, high = (interval[:, rows] - centre) / spread

    def shape(deviations: np.ndarray) -> np.ndarray:
        scores = truncated_scores(deviations[:, rows] / marginals.sd[rows], low, high)[0]
        deviations[:, rows] = centre + spread * scores - marginals.mean[rows]
        return deviations

    return shape


def truncated(variables: GaussianVector, sites: Sites, interval: np.ndarray) -> Function:
    """Return the map to each row's cavity, cut at that row's bounds."""
    marginals = variables.leading(len(sites.pull))
    between_bounds = _between_bounds(marginals, sites, interval)
    # The side is 1 where the field lies above its bound, and -1 where it lies below.
    side = np.isfinite(interval[0]) * 1.0 - np.isfinite(interval[1])
    bounded = np.flatnonzero(side)
    side, bound = side[bounded], np.where(side > 0, *interval)[bounded]
    mean, sd = marginals.mean[bounded], marginals.sd[bounded]
    centre, spread = (moment[bounded] for moment in cavities(marginals, sites))

    # In the cavity's standard scores, turned so that the field lies above the bound:
    bound_score = np.minimum(side * (bound - centre) / spread, _FURTHEST_BOUND)
    mass = special.ndtr(-bound_score)
    mean_score = np.exp(-(bound_score**2 + LOG_2PI) / 2) / mass
    # The unit that puts both the bound and the mean where they belong.
    unit = side * np.abs(mean - bound) / (mean_score - bound_score)

    def shape(deviations: np.ndarray) -> np.ndarray:
        tail = mass * special.ndtr(deviations[:, bounded] * (-side / sd))
        scores = -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))
        deviations[:, bounded] = (scores - mean_score) * unit
        return between_bounds(deviations)

    return shape
