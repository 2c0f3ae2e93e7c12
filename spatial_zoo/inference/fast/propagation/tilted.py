"""The tilted distributions: each row's cavity times its true likelihood.

The cavity is the marginal divided by the site. So a tilted distribution is also the marginal times
the likelihood divided by the site, and the quadrature lays its nodes about the marginal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    GaussianVector,
    LatentGaussian,
    Sites,
)
from spatial_zoo.inference.fast.propagation.rows import RowLikelihoods
from spatial_zoo.linalg.quadrature import bounded_nodes, standard_nodes

# The exponential of anything smaller is a subnormal number, on which arithmetic is very slow.
_LEAST_EXPONENT = -700


@dataclass(frozen=True)
class Tilted:
    """Each tilted distribution as `probabilities` at quadrature nodes, with a column for each row.

    The nodes are standard `scores`: the field less its marginal mean, over its marginal sd.
    """

    gaussian: LatentGaussian
    sites: Sites
    scores: np.ndarray
    probabilities: np.ndarray
    #: For each row, the log of the mean over its marginal of its likelihood divided by its site.
    log_constants: np.ndarray

    @property
    def marginals(self) -> GaussianVector:
        """The Normal distribution of the field at the sites."""
        return self.gaussian.at_sites

    @cached_property
    def moments(self) -> np.ndarray:
        """The tilted means of the score, its square and its cube."""
        first = self.probabilities * self.scores
        second = first * self.scores
        third = second * self.scores
        return np.array([first.sum(axis=0), second.sum(axis=0), third.sum(axis=0)])

    @property
    def skewness(self) -> np.ndarray:
        """The tilted skewness, to first order in the mismatch of the mean and the variance."""
        return self.moments[2] - 3 * self.moments[0]

    def hermite_means(self, orders: range) -> np.ndarray:
        """Return the tilted means of Hermite's polynomials of the score, a row for each order.

        They are all zero for a standard Normal. The third is the skewness, and the fourth the
        excess kurtosis.
        """
        before, current, means = np.ones(1), self.scores, []
        for order in range(2, orders.stop):
            before, current = current, self.scores * current - (order - 1) * before
            if order in orders:
                means.append((current * self.probabilities).sum(axis=0))
        return np.array(means)


def tilt(rows: RowLikelihoods, gaussian: LatentGaussian, values: Values, sites: Sites) -> Tilted:
    """Integrate each row's likelihood, divided by its site, against its marginal."""
    mean, sd = gaussian.at_sites.mean, gaussian.at_sites.sd
    if rows.interval is None:
        scores, log_weights = standard_nodes(sd.max())
    else:
        scores, log_weights = bounded_nodes(*(rows.interval - mean) / sd)
    terms = rows.log_ratios(mean + scores * sd, values, sites)
    terms += log_weights
    peak = terms.max(axis=0)
    terms -= peak
    masses = np.exp(np.maximum(terms, _LEAST_EXPONENT, out=terms), out=terms)
    total = masses.sum(axis=0)
    return Tilted(gaussian, sites, scores, masses / total, peak + np.log(total))
