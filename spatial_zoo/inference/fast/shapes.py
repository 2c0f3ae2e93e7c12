"""Give Normal draws of the field the shape that each place's own likelihood calls for.

Each place keeps its mean and variance, and each draw its rank among that place's draws. A shape
takes rows of deviations from the mean, which it may overwrite.
"""

import numpy as np
from scipy import special

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.joint import Joint, Sites
from spatial_zoo.linalg.stacks import LOG_2PI


def skewed(joint: Joint, skewness: np.ndarray) -> Function:
    """Return Cornish and Fisher's map z -> a z + c (z^2 - 1), whose skewness is about 6 c.

    It is for the noise given gamma, which has its share of the `skewness` of x. Bending gamma's
    part too would tear the field from its equation.
    """
    sd = np.sqrt(joint.own_variances)
    c = np.minimum(np.maximum(skewness, -1), 1) * (sd / joint.sd) ** 3 / 6
    square, linear, constant = c / sd, np.sqrt(1 - 2 * c * c), c * sd

    def shape(deviations: np.ndarray) -> np.ndarray:
        result = deviations * square
        result += linear
        result *= deviations
        result -= constant
        return result

    return shape


def truncated(joint: Joint, sites: Sites, interval: np.ndarray) -> Function:
    """Return the map of x to a Normal that is cut at the place's one bound, if it has any."""
    side = np.isfinite(interval[0]) * 1.0 - np.isfinite(interval[1])
    cut = np.flatnonzero(side)
    side, bound = side[cut], np.where(side > 0, *interval)[cut]
    mean, sd = joint.mean[cut], joint.sd[cut]
    # The marginal without its site is the Normal that the bound cuts, at the score `edge`.
    variance = 1 / np.maximum(sd**-2 - sites.precision[cut], 1e-6 * sd**-2)
    centre = variance * (mean / sd**2 - sites.pull[cut])
    edge = np.minimum(side * (bound - centre) / np.sqrt(variance), 25)
    mass = special.ndtr(-edge)
    cut_mean = np.exp(-(edge**2 + LOG_2PI) / 2) / mass
    unit = side * np.abs(mean - bound) / (cut_mean - edge)

    def shape(deviations: np.ndarray) -> np.ndarray:
        tail = mass * special.ndtr(deviations[:, cut] * (-side / sd))
        scores = -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))
        deviations[:, cut] = (scores - cut_mean) * unit
        return deviations

    return shape
