"""The Gaussian algebra for any list of components, the spatial field among them.

Without a lag, the field in each row is a plain sum, ``U gamma + B (gains * w)``, where w is the
`Stack` of all the components. Sites with precisions T then add B'T B to the precision of w.

Independent noise in each row, such as the unstructured part of BYM2, is not put in w. It is
integrated out row by row, which widens each site and halves the size of the factorisation.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, override

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.gaussian import budget
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.coefficients import CoefficientPosterior
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    Covariance,
    GaussianVector,
    LatentGaussian,
    Sites,
)
from spatial_zoo.inference.fast.gaussian.projections import ProjectedCovariance, Projection
from spatial_zoo.inference.fast.gaussian.stack import (
    PROBES,
    Block,
    PlacedStack,
    Stack,
    StackPosterior,
    StackPrior,
    blocks_of,
)
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.latent import Component
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.latent.spatial import DenseField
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


class Trend(NamedTuple):
    """The centre less the part of the field that gamma gives is `gap` times (anchor - gamma, 1).

    Taking an `anchor` out first keeps sums of squares from being differences of large ones.
    """

    anchor: np.ndarray
    gap: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, anchor: np.ndarray, centre: np.ndarray) -> Self:
        """Return it where that part is `columns` times gamma."""
        return cls(anchor, np.column_stack([columns, centre - columns @ anchor]))


class _Solved(NamedTuple):
    """The posterior of the stack given gamma, and that of gamma.

    Each matrix is to be multiplied by v = (anchor - gamma, 1). `of_stack` then gives the mean of
    gains times w, and `of_rows` that of the field less its centre.
    """

    posterior: StackPosterior
    pulls: np.ndarray
    of_stack: np.ndarray
    of_rows: np.ndarray
    coefficients: CoefficientPosterior


def solve_stack(
    spec: Specification,
    point: Point,
    posterior: StackPosterior,
    to_rows: Projection,
    trend: Trend,
    sites: Sites,
    log_constant: float,
) -> _Solved:
    """Find the means and gamma's posterior, for `sites` on the stack's sums less the gap."""
    anchor, gap = trend
    pulls = sites.precision[:, None] * gap
    pulls[:, -1] += sites.pull
    of_stack = posterior.solve(to_rows.back(pulls))
    of_rows = to_rows(of_stack) - gap

    # With w integrated out, the log likelihood of gamma is a constant less v' squares v / 2.
    squares = -pulls.T @ of_rows
    squares[:, -1] += sites.pull @ gap
    log_constant += posterior.log_det_ratio / 2
    coefficients = CoefficientPosterior.of(spec, point, anchor, squares, log_constant)
    return _Solved(posterior, pulls, of_stack, of_rows, coefficients)


class ComponentAlgebra(GaussianAlgebra):
    """Finds the `LatentGaussian` of a model without a lag, from the stack of its components.

    A response that is observed is a site of infinite precision. That needs `row_noise`.
    A `field` that is given stands in for the model's own.
    """

    def __init__(
        self, spec: Specification, centre: np.ndarray, field: Component | None = None
    ) -> None:
        super().__init__(spec, centre)
        field, terms = field or spec.spatial.field, spec.spatial.terms
        if isinstance(field.gmrf, DenseField):
            budget.check_dense(field.gmrf.size, field.gmrf.size)
        blocks = blocks_of([field, *terms])
        self._noise = row_noise(spec)
        if self._noise is not None:
            blocks = [
                b for b in blocks if not (b.component is field and b.summand.gmrf.independent)
            ]
        stack = Stack(blocks)
        to_rows, further_links = self._onto_rows(stack)
        totals = stack.totals([field, *terms] if spec.spatial.placement.shared else terms)
        to_variables = sparse.vstack([to_rows[self.stored_rows], totals], format="csr")
        both = abs(sparse.vstack([to_rows, totals], format="csr"))
        self._stack = PlacedStack(stack, both.T @ both + further_links)
        if self._stack.constraints.solves * max(to_rows.shape) > _MOST_CONSTRAINED_VALUES:
            raise UnsuitedError("its graph has too many connected parts for so many rows")
        self.flops = self._stack.pattern.flops
        self._to_rows = Projection(to_rows, self._stack.data_pattern)
        self._to_variables = Projection(to_variables, self._stack.data_pattern)
        equation = spec.equation
        self._trend = Trend.of(equation.orthogonal[0], equation.least_squares(centre), centre)
        self._last: tuple[Point, tuple[StackPrior, Trend]] | None = None

    def _onto_rows(self, stack: Stack) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the projector of gains times w, and any links that the prior adds among them."""
        return stack.projector(len(self.centre)), sparse.csr_array((stack.size, stack.size))

    def _prepared(self, point: Point) -> tuple[StackPrior, Trend]:
        """Return all that depends on the hyperparameters and not on the sites."""
        return self._stack.prior(point), self._trend

    def _at(self, point: Point) -> tuple[StackPrior, Trend]:
        """Keep the last result, since the sweeps of expectation propagation ask for it again."""
        if self._last is None or self._last[0] != point:
            self._last = point, self._prepared(point)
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

    def _solved(self, point: Point, sites: Sites, log_constant: float = 0.0) -> _Solved:
        prior, trend = self._at(point)
        posterior = self._stack.posterior(prior, self._to_rows.weighted_gram(sites.precision))
        return solve_stack(self.spec, point, posterior, self._to_rows, trend, sites, log_constant)

    @override
    def error(self, point: Point, sites: Sites) -> float:
        """Estimate what the filters miss, for a model without `row_noise`.

        If exact filters would add d to the field x, then to first order they would add to the log
        likelihood the posterior mean of ``(pull - precision x)' d``.
        """
        posterior, pulls, _, of_rows, coefficients = self._solved(point, sites)
        v = np.append(self._at(point)[1].anchor - coefficients.mean, 1.0)
        pull = posterior.gains.transposed_times(self._to_rows.back(pulls @ v[:, None]))
        deviations = posterior.factors.draw(PROBES, np.random.default_rng(0))
        # The first column is the mean of w, and the others are draws less that mean.
        w = np.hstack([posterior.factors.solve(pull), deviations])
        exact = self._to_rows(self._stack.stack.exact_values(point, w))
        x = self._to_rows(posterior.gains.times(w))
        d = exact - x
        at_mean = (sites.pull - sites.precision * (of_rows @ v)) @ d[:, 0]
        each = at_mean - sites.precision @ (x * d)[:, 1:]
        of_likelihood = np.hypot(each.mean(), each.std() / np.sqrt(PROBES))
        return float(max(of_likelihood, np.linalg.norm(d) / np.linalg.norm(x)))

    @override
    def _given(self, point: Point, sites: Sites) -> LatentGaussian:
        widened = None
        on_sums, log_constant = sites, 0.0
        if self._noise is not None:
            widened = self._widened(sites, self._noise.gain(point) ** 2)
            on_sums, log_constant = widened.sites, widened.log_constant
        posterior, _, of_stack, of_rows, coefficients = self._solved(point, on_sums, log_constant)
        anchor = self._at(point)[1].anchor

        stored = len(self.stored_rows)
        means = self._to_variables(of_stack)
        means[:stored] = of_rows[self.stored_rows]
        covariance: Covariance = ProjectedCovariance(posterior, self._to_variables)
        if widened is not None:
            factors = np.append(widened.shrinkage, np.ones(len(means) - stored))
            means *= factors[:, None]
            means[:stored, -1] += widened.variance * sites.pull
            covariance = _WithRowNoise(covariance, factors, widened.variance, covariance.size)
        variables = GaussianVector.from_columns(covariance, means, anchor, coefficients)
        if stored == self.site_count:
            return LatentGaussian(variables, stored)
        of_sums = ProjectedCovariance(posterior, self._to_rows)
        in_rows = GaussianVector.from_columns(of_sums, of_rows, anchor, coefficients)
        return LatentGaussian(variables, self.site_count, in_rows)
