"""The true factors of the posterior that the sites stand for, as functions of x at the sites.

=====================  ===========================  ===========================================
model                  x at a site                  the true factor
=====================  ===========================  ===========================================
A latent field         The field less its centre    The row's likelihood
A censored response    The response less that       One within its bounds, and zero beyond them
Heavy tails, groups    Minus the row's innovation   The innovations' density
=====================  ===========================  ===========================================
"""

from functools import cached_property
from typing import cast, override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Density, Values
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.by_innovations import InnovationAlgebra
from spatial_zoo.inference.fast.gaussian.latent_gaussian import Sites
from spatial_zoo.likelihoods import Latent

# The log of a likelihood of zero. It is finite, so that it can be multiplied by zero.
_IMPOSSIBLE = -1e300


def _log_ratios(log_density: Density, x: np.ndarray, values: Values, sites: Sites) -> np.ndarray:
    result = x * (sites.precision / 2 * x - sites.pull)
    with np.errstate(all="ignore"):
        result += log_density(x, values)
    return np.fmax(result, _IMPOSSIBLE, out=result)


class RowLikelihoods:
    """What expectation propagation needs to know of the true factors."""

    #: Whether every factor's log is concave, which spares some checks.
    log_concave: bool = True
    #: Whether users read x through an inverse link, which magnifies its errors if it is wide.
    has_link: bool = False
    #: The lower and the upper bound on each x, if the factors confine it.
    interval: np.ndarray | None = None
    #: The projector that gives each site the variable that moves it most, such as its place's
    #: field.
    places: sparse.csr_array

    def _density_in(self, rows: np.ndarray) -> Density:
        """Return the log of the factors of some of the sites."""
        raise NotImplementedError

    @cached_property
    def _density(self) -> Density:
        return self._density_in(np.arange(self.places.shape[0]))

    def log_ratios(self, x: np.ndarray, values: Values, sites: Sites) -> np.ndarray:
        """Return the log of each factor divided by its site, at rows of x."""
        return _log_ratios(self._density, x, values, sites)

    def log_ratios_of(
        self, values: Values, sites: Sites, rows: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Return the same for some of the `rows` alone, which are in ascending order."""
        density = self._density if len(rows) == len(sites.pull) else self._density_in(rows)
        return _log_ratios(density, x, values, Sites(sites.precision[rows], sites.pull[rows]))


class _OverLatentField(RowLikelihoods):
    has_link = True

    def __init__(self, algebra: GaussianAlgebra) -> None:
        self._spec = spec = algebra.spec
        self._likelihood, self._centre = cast(Latent, spec.likelihood), algebra.centre
        self.log_concave = self._likelihood.concave
        self.places = spec.spatial.field.projector
        if self._likelihood.noiseless:
            self.interval = np.array(self._likelihood.field_bounds(spec.y)) - algebra.centre

    @override
    def _density_in(self, rows: np.ndarray) -> Density:
        of_field = self._likelihood.density_in(rows, self._spec.y, self._spec.bounds)
        centre = self._centre[rows]
        return lambda x, values: of_field(x + centre, values)


class _Censored(RowLikelihoods):
    def __init__(self, algebra: GaussianAlgebra) -> None:
        spec = algebra.spec
        centre = (algebra.centre + spec.likelihood.shift)[spec.missing]
        self.interval = self._bounds = np.array(spec.bounds) - centre
        self.places = sparse.eye_array(len(centre), format="csr")

    @override
    def _density_in(self, rows: np.ndarray) -> Density:
        low, high = self._bounds[:, rows]
        return lambda x, values: np.where((low <= x) & (x <= high), 0.0, -np.inf)


class _HeavyTailed(RowLikelihoods):
    log_concave = False

    def __init__(self, algebra: InnovationAlgebra) -> None:
        self._likelihood = algebra.spec.likelihood
        self.places = algebra.smallest_groups

    @override
    def _density_in(self, rows: np.ndarray) -> Density:
        return lambda x, values: self._likelihood.innovation_density(-x, values)


def row_likelihoods(algebra: GaussianAlgebra) -> RowLikelihoods | None:
    """Return the factors of a model, or None if they are all Gaussian."""
    spec = algebra.spec
    if isinstance(algebra, InnovationAlgebra):
        return _HeavyTailed(algebra)
    if not spec.likelihood.conjugate:
        return _OverLatentField(algebra)
    return _Censored(algebra) if spec.censored else None
