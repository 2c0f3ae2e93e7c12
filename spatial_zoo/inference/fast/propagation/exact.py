"""The sites of a Normal response, which need no approximation."""

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian, Sites
from spatial_zoo.inference.fast.propagation.fit import SiteFit


class ExactSites:
    """A row with Normal noise of its own is its own site, and a missing response has an empty one.

    The algebra's centre is the response itself, so no site pulls the field away from it.
    """

    def __init__(self, algebra: GaussianAlgebra) -> None:
        self._algebra = algebra
        spec = algebra.spec
        self._observed = spec.scored[spec.unknown]

    def fit(self, values: Values, start: Sites | None = None) -> SiteFit:
        """Return the sites at one draw of the hyperparameters. They need no `start`."""
        precision = np.zeros(len(self._observed))
        if self._observed.any():
            precision = self._algebra.spec.likelihood.noise_precisions(values)[0] * self._observed
        sites = Sites(precision, np.zeros(len(precision)))
        gaussian = self._algebra.given(values, sites)
        log_constant = float(self.log_constants(gaussian, values, sites).sum())
        return SiteFit(gaussian, sites, log_constant, np.zeros(0), sites)

    def log_likelihood_near(self, fit: SiteFit, values: Values) -> float:
        """Return the log likelihood at other hyperparameters."""
        return self.fit(values).log_likelihood

    def log_constants(self, gaussian: LatentGaussian, values: Values, sites: Sites) -> np.ndarray:
        """Return the log of each row's Normal constant."""
        return np.log(np.where(self._observed, sites.precision / (2 * np.pi), 1)) / 2
