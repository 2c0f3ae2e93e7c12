"""Give Normal draws of the field the shape that each row's own likelihood calls for.

Each row keeps its mean and variance, and each draw keeps its rank among that row's draws. A shape
is a function of deviations from the mean, with a row for each draw, which it may overwrite.
"""

import numpy as np
from scipy import special

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.gaussian.latent_gaussian import GaussianVector, Sites
from spatial_zoo.inference.fast.propagation.fit import cavities
from spatial_zoo.linalg.stacks import LOG_2PI

# With more skewness than this, the quadratic map would turn back within three standard deviations.
_MOST_SKEWNESS = 1.0
# Beyond this score, the Normal's tail probability is too small to invert.
_FURTHEST_BOUND = 25


def skewed(variables: GaussianVector, skewness: np.ndarray) -> Function:
    """Return Cornish and Fisher's map z -> a z + c (z^2 - 1), whose skewness is about 6 c.

    `skewness` is that of the first variables. The map is for their noise given gamma, which has
    its share of it. Bending gamma's part too would part the field from its equation.
    """
    sd = np.sqrt(variables.variances_given_gamma)
    skewness = np.pad(skewness, (0, len(sd) - len(skewness))).clip(-_MOST_SKEWNESS, _MOST_SKEWNESS)
    c = skewness * (sd / variables.sd) ** 3 / 6
    # This a keeps the variance at one.
    of_square, a, constant = c / sd, np.sqrt(1 - 2 * c * c), c * sd

    def shape(deviations: np.ndarray) -> np.ndarray:
        result = deviations * of_square
        result += a
        result *= deviations
        result -= constant
        return result

    return shape


def truncated(variables: GaussianVector, sites: Sites, interval: np.ndarray) -> Function:
    """Return the map to each row's cavity, cut at that row's one bound if it has any."""
    marginals = variables.leading(len(sites.pull))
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
        return deviations

    return shape
