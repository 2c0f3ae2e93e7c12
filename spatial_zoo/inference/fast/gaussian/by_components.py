"""The Gaussian algebra for any list of components, the spatial field among them.

Without a lag, the field in each row is a plain sum, ``U gamma + B (gains * w)``, where w is the
`Stack` of all the components. Sites with precisions T then add B'T B to the precision of w.

Independent noise in each row, such as the unstructured part of BYM2, is not put in w. It is
integrated out row by row, which widens each site and halves the size of the factorisation.
"""

from dataclasses import dataclass
from typing import NamedTuple, override

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.coefficients import CoefficientPosterior
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    Covariance,
    GaussianVector,
    LatentGaussian,
    Sites,
)
from spatial_zoo.inference.fast.gaussian.stack import (
    Block,
    PlacedStack,
    ProjectedCovariance,
    Projection,
    Stack,
    StackPrior,
    blocks_of,
)
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.linalg.patterns import pattern_of
from spatial_zoo.specification.spec import Specification

# Conditioning on constraints holds a dense column for each. This many values are 160 MB.
_MOST_CONSTRAINED_VALUES = 20_000_000


def row_noise(spec: Specification) -> Block | None:
    """Return the part of the spatial errors that is independent noise in each row, if any is."""
    field = spec.spatial.field
    if field in spec.components:
        return None
    return next((block for block in blocks_of([field]) if block.summand.gmrf.independent), None)


class _Widened(NamedTuple):
    """What the sites say of each row's sum of components, once its noise is integrated out."""

    sites: Sites
    #: The log of the factor that the integration leaves.
    log_constant: float
    #: Given that sum s, the field is Normal(s, noise) times its site. That product has the variance
    #: ``shrinkage * noise`` and the mean ``shrinkage * s + variance * pull``, where the shrinkage
    #: is 1 / (1 + precision * noise).
    shrinkage: np.ndarray
    variance: np.ndarray


@dataclass
class _WithRowNoise:
    """The `Covariance` of a vector whose first entries are scaled and then have noise added."""

    inner: Covariance
    #: The factor of every entry, and the variance of the noise in the first ones.
    factors: np.ndarray
    variance: np.ndarray
    size: int

    def solve(self, B: np.ndarray) -> np.ndarray:
        factors, count = self.factors[:, None], len(self.variance)
        solved = factors * self.inner.solve(factors * B)
        solved[:count] += self.variance[:, None] * B[:count]
        return solved

    def variances(self) -> np.ndarray:
        variances = self.factors**2 * self.inner.variances()
        variances[: len(self.variance)] += self.variance
        return variances

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = self.inner.draw(count, rng)
        drawn *= self.factors[:, None]
        noise = rng.standard_normal((len(self.variance), count))
        noise *= np.sqrt(self.variance)[:, None]
        drawn[: len(noise)] += noise
        return drawn


class ComponentAlgebra(GaussianAlgebra):
    """Finds the `LatentGaussian` of a model without a lag, from the stack of its components.

    A response that is observed is a site of infinite precision. That needs `row_noise`.
    """

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        super().__init__(spec, centre)
        blocks = blocks_of([spec.spatial.field, *spec.spatial.terms])
        self._noise = row_noise(spec)
        if self._noise is not None:
            field = spec.spatial.field
            blocks = [
                b for b in blocks if not (b.component is field and b.summand.gmrf.independent)
            ]
        stack = Stack(blocks)
        to_rows = stack.projector(len(centre))
        to_variables = sparse.vstack(
            [to_rows[self.stored_rows], stack.totals(spec.components)], format="csr"
        )
        both = abs(sparse.vstack([to_rows, to_variables[len(self.stored_rows) :]], format="csr"))
        links = stack.structure + both.T @ both
        constraints = stack.constraints.for_precision(links)
        if constraints.solves * max(to_rows.shape) > _MOST_CONSTRAINED_VALUES:
            raise UnsuitedError("its graph has too many connected parts for so many rows")
        pattern = pattern_of(links)
        self._stack = PlacedStack(stack, pattern, constraints)
        self._to_rows = Projection(to_rows, pattern)
        self._to_variables = Projection(to_variables, pattern)

        self._anchor = spec.equation.least_squares(centre)
        U = spec.equation.orthogonal[0]
        #: centre - U gamma is this times v = (anchor - gamma, 1).
        self._gap = np.column_stack([U, centre - U @ self._anchor])
        self._last: tuple[Point, StackPrior] | None = None

    def _prior(self, point: Point) -> StackPrior:
        """Return the prior of w. The sweeps of expectation propagation ask for the same again."""
        if self._last is None or self._last[0] != point:
            self._last = point, self._stack.prior(point)
        return self._last[1]

    def _widened(self, sites: Sites, noise: np.ndarray) -> _Widened:
        """Integrate out noise of these variances, in every row."""
        unknown = self.spec.unknown
        widening = 1 + sites.precision * noise[unknown]
        if not (widening > 0).all():
            raise np.linalg.LinAlgError
        # An observed row equals its centre, so it says that the sum is zero give or take the noise.
        precision, pull = 1 / np.where(unknown, 1, noise), np.zeros(len(noise))
        precision[unknown], pull[unknown] = sites.precision / widening, sites.pull / widening
        variance = noise[unknown] / widening
        twice_constant = (sites.pull**2 * variance - np.log(widening)).sum()
        twice_constant -= np.log(2 * np.pi * noise[~unknown]).sum()
        return _Widened(Sites(precision, pull), twice_constant / 2, 1 / widening, variance)

    @override
    def _given(self, point: Point, sites: Sites) -> LatentGaussian:
        widened = None
        on_sums, log_constant = sites, 0.0
        if self._noise is not None:
            widened = self._widened(sites, self._noise.gain(point) ** 2)
            on_sums, log_constant = widened.sites, widened.log_constant
        from_sites = self._to_rows.weighted_gram(on_sums.precision)
        posterior = self._stack.posterior(self._prior(point), from_sites)

        # Each of these three matrices gives a mean, given gamma, when it is multiplied by v.
        pulls = on_sums.precision[:, None] * self._gap
        pulls[:, -1] += on_sums.pull
        of_stack = posterior.solve(self._to_rows.back(pulls))
        of_rows = self._to_rows(of_stack) - self._gap

        # With w integrated out, the log likelihood of gamma is a constant less v' squares v / 2.
        squares = -pulls.T @ of_rows
        squares[:, -1] += on_sums.pull @ self._gap
        log_constant += posterior.log_det_ratio / 2
        coefficients = CoefficientPosterior.of(
            self.spec, point, self._anchor, squares, log_constant
        )

        stored = len(self.stored_rows)
        means = self._to_variables(of_stack)
        means[:stored] = of_rows[self.stored_rows]
        covariance: Covariance = ProjectedCovariance(posterior, self._to_variables)
        if widened is not None:
            factors = np.append(widened.shrinkage, np.ones(len(means) - stored))
            means *= factors[:, None]
            means[:stored, -1] += widened.variance * sites.pull
            covariance = _WithRowNoise(covariance, factors, widened.variance, covariance.size)
        variables = GaussianVector.from_columns(covariance, means, self._anchor, coefficients)
        if stored == self.site_count:
            return LatentGaussian(variables, stored)
        of_sums = ProjectedCovariance(posterior, self._to_rows)
        in_rows = GaussianVector.from_columns(of_sums, of_rows, self._anchor, coefficients)
        return LatentGaussian(variables, self.site_count, in_rows)
