"""Expectation propagation: move all the sites at once, until the moments match."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian, Sites
from spatial_zoo.inference.fast.propagation.fit import SiteFit
from spatial_zoo.inference.fast.propagation.rows import RowLikelihoods
from spatial_zoo.inference.fast.propagation.tilted import Tilted, tilt

# The sweeps are given up after this many, or once damping has cut their step to this share.
_MOST_SWEEPS = 80
_LEAST_STEP = 1e-3
# After a sweep that helps, the step grows back by this factor. After one that harms, it is halved.
_RECOVERY = 1.2
# The sweeps end when the moments' mismatch would move the log evidence by about this much.
_SETTLED = 2e-3
# The quadrature cannot resolve a tilted variance below this share of the marginal's. The next
# sweep, whose marginal is narrower, will.
_LEAST_VARIANCE = 0.05
# A likelihood that is not log-concave may ask for a negative precision. A site's is allowed to
# fall below zero by this multiple of its marginal's.
_NEGATIVE_ALLOWANCE = 1.0


class _Update(NamedTuple):
    """The `change` of the sites that would match the moments, and the size of their `mismatch`."""

    change: Sites
    mismatch: float


def _update(tilted: Tilted, negative_allowance: float) -> _Update:
    """Return the textbook update, in which the new site is the tilted Normal over the cavity.

    The marginal is the old site times the cavity, so the change of the site is the tilted Normal
    over the marginal. It is found in the marginal's standard scores, where nothing large cancels.
    """
    mean, sd = tilted.marginals.mean, tilted.marginals.sd
    shift, square, _ = tilted.moments
    # In standard scores the marginal has a precision of one, and this is what it lacks.
    lacking = 1 / np.maximum(square - shift**2, _LEAST_VARIANCE) - 1
    lacking = np.maximum(lacking, -tilted.sites.precision * sd**2 - negative_allowance)
    precision = lacking / sd**2
    pull = precision * mean + shift * (1 + lacking) / sd
    return _Update(Sites(precision, pull), shift @ shift + lacking @ lacking / 2)


def _moved(sites: Sites, change: Sites, step: float) -> Sites:
    return Sites(sites.precision + step * change.precision, sites.pull + step * change.pull)


class ExpectationPropagation:
    """Fits the sites to the true factors, which `rows` holds."""

    def __init__(self, algebra: GaussianAlgebra, rows: RowLikelihoods) -> None:
        self._algebra, self.rows = algebra, rows
        likelihood = algebra.spec.likelihood
        self._has_hyperparameters = bool(likelihood.parameters or likelihood.own_priors())

    def fit(self, values: Values, start: Sites) -> SiteFit:
        """Sweep from the sites `start` until they settle, and raise `LinAlgError` if they do not.

        Negative precisions may together leave no Normal distribution, or never settle. The sweeps
        are then run again with those precisions held at zero.
        """
        if not self.rows.log_concave:
            with suppress(np.linalg.LinAlgError):
                return self._sweep(values, start, _NEGATIVE_ALLOWANCE)
        return self._sweep(values, Sites(np.maximum(start.precision, 0), start.pull), 0.0)

    def _tilted(self, values: Values, sites: Sites) -> Tilted:
        return tilt(self.rows, self._algebra.given(values, sites), values, sites)

    def _sweep(self, values: Values, sites: Sites, negative_allowance: float) -> SiteFit:
        tilted = self._tilted(values, sites)
        update, step = _update(tilted, negative_allowance), 1.0
        for _ in range(_MOST_SWEEPS):
            if update.mismatch < _SETTLED:
                log_constant = float(tilted.log_constants.sum())
                next_start = _moved(tilted.sites, update.change, 1.0)
                return SiteFit(
                    tilted.gaussian, tilted.sites, log_constant, tilted.skewness, next_start
                )
            try:
                tilted = self._tilted(values, _moved(tilted.sites, update.change, step))
            except np.linalg.LinAlgError:
                step /= 2
            else:
                before, update = update.mismatch, _update(tilted, negative_allowance)
                step = min(_RECOVERY * step, 1) if update.mismatch < before else step / 2
            if step < _LEAST_STEP:
                break
        raise np.linalg.LinAlgError

    def log_likelihood_near(self, fit: SiteFit, values: Values) -> float:
        """Return the log likelihood near a fit, up to a constant, with that fit's own sites.

        It is stationary in the sites, so holding them leaves its slope right. Its curvature is only
        near the true one, which is enough to scale a search and a first proposal.
        """
        total = self._algebra.given(values, fit.sites).coefficients.log_evidence
        if self._has_hyperparameters:
            total += self.log_constants(fit.gaussian, values, fit.sites).sum()
        return total

    def log_constants(self, gaussian: LatentGaussian, values: Values, sites: Sites) -> np.ndarray:
        """Return each row's share of `SiteFit.log_constant`."""
        return tilt(self.rows, gaussian, values, sites).log_constants
