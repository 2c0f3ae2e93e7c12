"""What any way of finding the sites returns."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    GaussianVector,
    LatentGaussian,
    Sites,
)

# No cavity is taken to be more than a million times as wide, in variance, as its marginal.
_LEAST_CAVITY_SHARE = 1e-6


@dataclass(frozen=True)
class SiteFit:
    """The `sites` at one point of the hyperparameters, and the distribution that they give."""

    gaussian: LatentGaussian
    sites: Sites
    #: The log of the constant factor that the sites leave out of the rows' likelihood.
    log_constant: float
    #: The skewness of the field at each site, which a Normal distribution leaves out.
    skewness: np.ndarray
    #: The best sites from which to start at a point nearby.
    next_start: Sites

    @property
    def log_likelihood(self) -> float:
        """The log likelihood of the hyperparameters, with everything else integrated out."""
        return self.gaussian.coefficients.log_evidence + self.log_constant


class SiteFitter(Protocol):
    """A way of finding the sites. Its methods raise `LinAlgError` where there are none."""

    def fit(self, values: Values, start: Sites) -> SiteFit:
        """Return the sites at one draw of the hyperparameters."""

    def log_likelihood_near(self, fit: SiteFit, values: Values) -> float:
        """Return the log likelihood at hyperparameters near those of a `fit`, up to a constant."""

    def log_constants(self, gaussian: LatentGaussian, values: Values, sites: Sites) -> np.ndarray:
        """Return each row's share of `SiteFit.log_constant`."""


def cavities(marginals: GaussianVector, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of each row's field without its own site."""
    precision = marginals.sd**-2
    variance = 1 / np.maximum(precision - sites.precision, _LEAST_CAVITY_SHARE * precision)
    return variance * (marginals.mean * precision - sites.pull), np.sqrt(variance)


def left_out_densities(
    marginals: GaussianVector, sites: Sites, constants: np.ndarray
) -> np.ndarray:
    """Return the log of each row's likelihood, averaged over its cavity.

    That is its density given all the other rows, with the field and beta integrated out. The
    row's log constant is the same average over its marginal, of the likelihood divided by the
    site. So the result is that constant less the log mean of 1 / site, which has a closed form.
    """
    precision, pull = sites
    mean, variance = marginals.mean, marginals.sd**2
    # Where the site holds nearly all of the precision, rounding can leave the cavity with none.
    cavity_share = np.maximum(1 - precision * variance, 1e-12)
    exponent = (precision * mean - 2 * pull) * mean + pull**2 * variance
    return constants + (np.log(cavity_share) - exponent / cavity_share) / 2
