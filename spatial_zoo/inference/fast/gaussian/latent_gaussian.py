"""The Normal distribution of everything but the hyperparameters.

The coefficients are handled as gamma = R beta, where Z = U R and U has orthonormal columns. Given
gamma, all the other unknowns are Normal with a sparse precision. Integrating them out leaves a
Gaussian likelihood of gamma, so that its prior, however dense, is a matter of small matrices.

Means given gamma are linear in it, and the log likelihood is quadratic. Both are written in terms
of v = (anchor - gamma, 1), where the anchor is a least-squares estimate of gamma. A mean is then X
v for one matrix X, whose last column is the mean at the anchor, so one sparse solve gives all of
it. Measuring from the anchor keeps sums of squares from being differences of large numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.gaussian.coefficients import CoefficientPosterior


class Sites(NamedTuple):
    """Gaussian factors ``exp(pull x - precision x^2 / 2)`` that stand for the rows' likelihoods.

    There is one for each row whose field is unknown, and x is that field less a fixed centre. In
    the papers on expectation propagation, precision and pull are the natural parameters tau and nu.
    """

    precision: np.ndarray
    pull: np.ndarray


class Covariance(Protocol):
    """The covariance S of a Normal vector, which is never formed."""

    #: How many numbers it holds.
    size: int

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return S B, for a matrix B."""

    def variances(self) -> np.ndarray:
        """Return the diagonal of S."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal with mean zero and covariance S."""


@dataclass(frozen=True)
class GaussianVector:
    """Given gamma, x is ``base + slopes @ gamma`` plus Normal noise with this `covariance`."""

    covariance: Covariance
    slopes: np.ndarray
    base: np.ndarray
    coefficients: CoefficientPosterior
    #: `variances_given_gamma`, if they are known already.
    known_variances: np.ndarray | None = None

    @classmethod
    def from_columns(
        cls,
        covariance: Covariance,
        X: np.ndarray,
        anchor: np.ndarray,
        coefficients: CoefficientPosterior,
    ) -> Self:
        """Return the vector whose mean given gamma is ``X @ (anchor - gamma, 1)``."""
        return cls(covariance, -X[:, :-1], X[:, -1] + X[:, :-1] @ anchor, coefficients)

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of x, with gamma integrated out."""
        return self.base + self.slopes @ self.coefficients.mean

    @cached_property
    def through_gamma(self) -> np.ndarray:
        """The part of x's covariance that comes through gamma is this times its transpose."""
        return self.slopes @ self.coefficients.root

    @cached_property
    def variances_given_gamma(self) -> np.ndarray:
        """The variances of the noise."""
        return self.covariance.variances() if self.known_variances is None else self.known_variances

    @cached_property
    def sd(self) -> np.ndarray:
        """The standard deviations of x, with gamma integrated out."""
        shared = self.through_gamma
        return np.sqrt(self.variances_given_gamma + np.einsum("ij,ij->i", shared, shared))

    def deviations(
        self, gamma: np.ndarray, rng: np.random.Generator, reshape: Function | None = None
    ) -> np.ndarray:
        """Draw x less its `mean`, a row for each row of gamma. `reshape` acts on the noise."""
        noise = np.ascontiguousarray(self.covariance.draw(len(gamma), rng).T)
        x = noise if reshape is None else reshape(noise)
        x += np.dot(gamma - self.coefficients.mean, self.slopes.T)
        return x

    def leading(self, count: int) -> "GaussianVector":
        """Return the distribution of the first entries of x."""
        if count == len(self.base):
            return self
        covariance = _LeadingBlock(self, count)
        return GaussianVector(covariance, self.slopes[:count], self.base[:count], self.coefficients)


class _LeadingBlock:
    """The `Covariance` of the first entries of a vector."""

    def __init__(self, whole: GaussianVector, count: int) -> None:
        self._whole, self._count = whole, count
        self.size = whole.covariance.size

    def solve(self, B: np.ndarray) -> np.ndarray:
        padded = np.pad(B, ((0, len(self._whole.base) - self._count), (0, 0)))
        return self._whole.covariance.solve(padded)[: self._count]

    def variances(self) -> np.ndarray:
        return self._whole.variances_given_gamma[: self._count]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._whole.covariance.draw(count, rng)[: self._count]


@dataclass(frozen=True)
class LatentGaussian:
    """The joint Normal of beta and all the components, given hyperparameters and sites."""

    #: The model's variables other than beta, end to end, as `GaussianAlgebra` lays them out.
    variables: GaussianVector
    #: The number of sites.
    site_count: int
    #: The field at the rows that have sites, unless it is the first of the `variables`.
    in_rows: GaussianVector | None = None
    #: What gives each site's move, given gamma, as its own variable moves by one sd. It is None
    #: where a site simply adds that variable to others.
    loadings: Callable[[], np.ndarray] | None = None

    @property
    def coefficients(self) -> CoefficientPosterior:
        """The distribution of gamma, which also holds the marginal likelihood."""
        return self.variables.coefficients

    @cached_property
    def at_sites(self) -> GaussianVector:
        """The field, less its centre, at the rows that have sites."""
        return self.in_rows or self.variables.leading(self.site_count)

    def with_variances(self, variances: np.ndarray) -> Self:
        """Return it with the variables' variances given gamma, which spares finding them."""
        return replace(self, variables=replace(self.variables, known_variances=variances))
