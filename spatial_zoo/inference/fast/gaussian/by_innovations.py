"""The Gaussian algebra for an observed response with heavy tails, beside components.

The sites stand for the density of the innovations e. Minus those are

    x = M (U gamma + B (gains * w) - L y) / sigma,

which is a sum of components as in `by_components`, but with a projector M B / sigma that changes
with the hyperparameters. It is sparse for a SAR process, and dense for a CAR or a MESS.
"""

from functools import partial
from typing import NamedTuple, override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.by_components import Trend, solve_stack
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    GaussianVector,
    LatentGaussian,
    Sites,
)
from spatial_zoo.inference.fast.gaussian.projections import (
    DenseProjection,
    ProjectedCovariance,
    Projection,
)
from spatial_zoo.inference.fast.gaussian.stack import (
    PlacedStack,
    Stack,
    StackPosterior,
    StackPrior,
    blocks_of,
)
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.processes.simultaneous import Simultaneous
from spatial_zoo.specification.spec import Specification

# A dense projector costs the rows times the square of its columns at every sweep. At this many
# operations a fit takes a few minutes.
_MOST_DENSE_FLOPS = 2e9
# With no more rows times columns than this, dense algebra is the quicker for a SAR too.
_FEW_VALUES = 15_000

type _Columns = np.ndarray | sparse.csr_array


class _Filtered(NamedTuple):
    """What depends on the two `rhos` alone: M B, and M applied to the trend."""

    rhos: tuple[float, float]
    projection: Projection
    trend: Trend
    log_jacobian: float


class InnovationAlgebra(GaussianAlgebra):
    """Finds the `LatentGaussian` of such a model. Its `centre` is the response."""

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        super().__init__(spec, centre)
        self.site_count = rows = len(centre)
        error, stack = spec.equation.error, Stack(blocks_of(spec.components))
        self._projector: _Columns = stack.projector(rows)
        self.flops = 0.0
        has_sparse_filter = isinstance(error, Simultaneous) or not error.dependent
        if has_sparse_filter and rows * stack.size > _FEW_VALUES:
            reached = self._projector + error.dependent * abs(error.W.csr) @ self._projector
            links = reached.T @ reached
        else:
            self.flops = _checked_dense_flops(rows, stack.size)
            self._projector = self._projector.toarray()
            links = sparse.csr_array(np.ones((stack.size, stack.size)))
        totals = stack.totals(spec.components)
        self._stack = PlacedStack(stack, links + totals.T @ totals)
        self.flops += self._stack.pattern.flops
        self._to_variables = Projection(totals, self._stack.data_pattern)

        # The fewer rows a group has, the further its intercept is from Normal.
        finest = max(spec.components, key=lambda component: component.gmrf.size)
        before = sparse.csr_array((rows, self._slices[finest.name].start))
        #: The projector from the variables to each row's value of the component with most levels.
        self.smallest_groups = sparse.hstack([before, finest.projector], format="csr")
        self._of_smallest_groups = finest.projector @ stack.totals([finest])
        self._last_filtered: _Filtered | None = None
        self._last_prior: tuple[Point, StackPrior] | None = None

    def _projection(self, A: _Columns) -> Projection:
        kind = DenseProjection if isinstance(A, np.ndarray) else Projection
        return kind(A, self._stack.data_pattern)

    def _filtered(self, point: Point) -> _Filtered:
        """Keep the last result, since many points share their rhos."""
        rhos, equation = self.spec.rhos(point), self.spec.equation
        if self._last_filtered is None or self._last_filtered.rhos != rhos:
            filtered = partial(equation.error.apply, rhos[1])
            lagged = equation.lag.apply(rhos[0], self.centre)
            anchor, gap = Trend.of(equation.orthogonal[0], equation.least_squares(lagged), lagged)
            projection = self._projection(filtered(self._projector))
            log_jacobian = float(equation.log_jacobian(np.asarray(rhos[0]), np.asarray(rhos[1])))
            trend = Trend(anchor, filtered(gap))
            self._last_filtered = _Filtered(rhos, projection, trend, log_jacobian)
        return self._last_filtered

    def _prior(self, point: Point) -> StackPrior:
        """Return the prior of w, with gains that give the components over sigma."""
        if self._last_prior is None or self._last_prior[0] != point:
            scales = {own.scale: point[own.scale] / point["sigma"] for own in self.spec.components}
            self._last_prior = point, self._stack.prior(dict(point) | scales)
        return self._last_prior[1]

    @override
    def _given(self, point: Point, sites: Sites) -> LatentGaussian:
        sigma = point["sigma"]
        _, to_rows, (anchor, gap), log_jacobian = self._filtered(point)
        posterior = self._stack.posterior(
            self._prior(point), to_rows.weighted_gram(sites.precision)
        )
        log_constant = log_jacobian - self.site_count * np.log(sigma)
        _, _, of_stack, of_rows, coefficients = solve_stack(
            self.spec, point, posterior, to_rows, Trend(anchor, gap / sigma), sites, log_constant
        )
        covariance = _Scaled(ProjectedCovariance(posterior, self._to_variables), sigma)
        means = sigma * self._to_variables(of_stack)
        variables = GaussianVector.from_columns(covariance, means, anchor, coefficients)
        of_sums = ProjectedCovariance(posterior, to_rows)
        in_rows = GaussianVector.from_columns(of_sums, of_rows, anchor, coefficients)
        loadings = partial(self._loadings, posterior, to_rows)
        return LatentGaussian(variables, self.site_count, in_rows, loadings)

    def _loadings(self, posterior: StackPosterior, to_rows: Projection) -> np.ndarray:
        """Return how far each x moves, given gamma, as its smallest group moves by one sd."""
        own = self._of_smallest_groups
        if isinstance(to_rows.A, np.ndarray):
            own = own.toarray()
        # A covariance is a quarter of the variance of the sum less that of the difference.
        of_sum, of_difference, of_own = (
            self._projection(A).variances(posterior)
            for A in (to_rows.A + own, to_rows.A - own, own)
        )
        return (of_sum - of_difference) / (4 * np.sqrt(of_own))

    @override
    def change_at_sites(self, values: Values, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        change = np.ascontiguousarray(super().change_at_sites(values, gamma, x).T)
        rho_error = np.asarray(self.spec.rhos(values)[1]).item()
        return self.spec.equation.error.apply(rho_error, change).T / values["sigma"]

    @override
    def from_sites(self, values: Values, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rho_error = np.asarray(self.spec.rhos(values)[1]).item()
        in_errors = self.spec.equation.error.apply_transposed(rho_error, slopes.T.copy())
        return super().from_sites(values, in_errors.T / values["sigma"])


class _Scaled:
    """The `Covariance` of a vector times a number."""

    def __init__(self, inner: ProjectedCovariance, factor: float) -> None:
        self._inner, self._factor, self.size = inner, factor, inner.size

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._factor**2 * self._inner.solve(B)

    def variances(self) -> np.ndarray:
        return self._factor**2 * self._inner.variances()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._factor * self._inner.draw(count, rng)


def _checked_dense_flops(rows: int, levels: int) -> float:
    flops = float(rows) * levels**2
    if flops > _MOST_DENSE_FLOPS:
        raise UnsuitedError(
            f"heavy tails under a CAR or MESS process link all of its {levels:,} groups, which are "
            f"too many for dense algebra on {rows:,} rows"
        )
    return flops
