"""Nodes for integrating a likelihood against a Normal density, in many places at once."""

import math
from functools import cache

import numpy as np
from scipy import special

from spatial_zoo.aliases import Function
from spatial_zoo.linalg.stacks import LOG_2PI

REACH = 7.5
_STEP = 0.75
# A log or logit link makes a likelihood turn within about this much of the field.
_FEATURE = 1.2
_MOST = 80
_NEWTON_STEPS = 12
#: Scores at which a wide Normal is searched for a second peak of the likelihood.
WIDE_SCORES = np.linspace(-5, 5, 101)
_LEGENDRE = np.polynomial.legendre.leggauss(32)


def standard_nodes(widest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of scores and its log Normal weights, for a field of sd up to `widest`."""
    return _rule(min(math.ceil(REACH / min(_STEP, _FEATURE / widest)), _MOST))


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    scores = np.linspace(-REACH, REACH, 2 * count + 1)[:, None]
    return scores, special.log_softmax(-(scores**2) / 2)


def bounded_nodes(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for each place's own interval of scores, by Gauss and Legendre's rule."""
    # Next to a bound far in a tail, the density falls only as an exponential does.
    start = np.maximum(low, np.minimum(high - 1.5 * REACH, -REACH))
    end = np.minimum(high, np.maximum(low + 1.5 * REACH, REACH))
    scores = start + (end - start) * (_LEGENDRE[0][:, None] + 1) / 2
    widths = np.log(_LEGENDRE[1] / 2)[:, None] + (np.log(end - start) - LOG_2PI / 2)
    return scores, widths - scores**2 / 2


def log_mean(
    log_likelihood: Function, mean: np.ndarray, sd: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return the log of a likelihood's mean over Normal(mean, sd), entry by entry.

    The likelihood may be far narrower than the Normal, so the nodes lie about the mode of their
    product, which is sought from `start`. They spread out with distance, for a one-sided product.
    """

    def product(x: np.ndarray) -> np.ndarray:
        return np.fmax(log_likelihood(x), -1e300) - ((x - mean) / sd) ** 2 / 2

    with np.errstate(all="ignore"):
        x, width = np.where(product(start) > product(mean), start, mean), sd
        for _ in range(_NEWTON_STEPS):
            h = width / 10
            down, here, up = product(x - h), product(x), product(x + h)
            width = np.fmin(h / np.sqrt(2 * here - up - down), sd)
            move = np.nan_to_num((up - down) / (2 * h) * width**2)
            x = x + np.clip(move, -2 * width, 2 * width)
            if (np.abs(move) < 0.3 * width).all():
                break
        step = max(min(_STEP, _FEATURE / width.max()) / 1.5, REACH / _MOST)
        u = step * np.arange(-(count := int(REACH / 1.3 / step)), count + 1)
        peak, total = product(x), np.zeros(x.shape)
        for score, slope in zip(3 * np.sinh(u / 3), np.cosh(u / 3), strict=True):
            total += slope * np.exp(product(x + score * width) - peak)
    return peak + np.log(total * step * width / sd) - LOG_2PI / 2
