"""The Gaussian algebra for a model with a lag process, or with a field that is observed.

Such a field is no sum of components: a lag spreads them over the whole map. What is sparse is the
equation that gives the errors, ``u = L field - U gamma - B (gains * w)``. So the unknowns are the
field, in the rows where it is not observed, and then the `Stack` w of the components. The density
of u gives their precision, and the sites add to its diagonal.
"""

import math
from itertools import product
from typing import NamedTuple, override

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.gaussian import budget
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.coefficients import CoefficientPosterior
from spatial_zoo.inference.fast.gaussian.latent_gaussian import (
    GaussianVector,
    LatentGaussian,
    Sites,
)
from spatial_zoo.inference.fast.gaussian.projections import ProjectedCovariance, Projection
from spatial_zoo.inference.fast.gaussian.stack import (
    PlacedStack,
    Stack,
    StackPosterior,
    StackPrior,
    blocks_of,
)
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.latent.spatial import lagrange_weights, quadratic_nodes
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.processes import Process
from spatial_zoo.specification.spec import Specification

# With no more rows times unknowns than this, filtering dense columns is quicker than sparse ones.
_FEW_VALUES = 15_000

type _Columns = np.ndarray | sparse.csr_array


class _SumOfSquares(NamedTuple):
    """u'Q u = z' P z + 2 z' C v + v' G v, for the unknowns z and v = (fit - gamma, 1).

    P is held as its entries at the cells of the pattern. The gains are taken as ones.
    """

    P: np.ndarray
    C: np.ndarray
    G: np.ndarray
    fit: np.ndarray


class _AtPoint(NamedTuple):
    """All that depends on the hyperparameters and not on the sites."""

    point: Point
    squares: _SumOfSquares
    log_jacobian: float
    prior: StackPrior


def _generic_rho(process: Process) -> float:
    """Return a rho at which no entry of the precision is zero by chance, as at a round number."""
    return process.bounds[1] / np.pi if process.bounded else 0.0


class EquationAlgebra(GaussianAlgebra):
    """Finds the `LatentGaussian` of a model from the density of its spatial errors."""

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        super().__init__(spec, centre)
        lag, error = spec.equation.lag, spec.equation.error
        rows, stored = len(centre), len(self.stored_rows)
        stack = Stack(blocks_of(spec.components), lead=stored)
        self._projector = stack.projector(rows)
        units = sparse.eye_array(rows, format="csr")[:, self.stored_rows]
        self._columns: tuple[_Columns, _Columns] = units, self._projector

        to_field = sparse.eye_array(stored, stack.size)
        to_variables = sparse.vstack([to_field, stack.totals(spec.components)], format="csr")
        self._stack = PlacedStack(stack, self._links() + to_variables.T @ to_variables)
        self._pattern = self._stack.data_pattern
        self.flops = self._stack.pattern.flops
        self._to_variables = Projection(to_variables, self._pattern)

        # For SAR and CAR kinds the sum of squares is quadratic in each rho. So it is computed at
        # three values of each, and no later step has to go through the rows again.
        self._at_nodes: list[np.ndarray] | None = None
        if lag.markov and error.markov:
            self._nodes = quadratic_nodes(lag), quadratic_nodes(error)
            each = [self._from_rows(*rhos) for rhos in product(*self._nodes)]
            self._at_nodes = [np.stack(part, axis=-1) for part in zip(*each, strict=True)]
        self._last: _AtPoint | None = None

    def _links(self) -> sparse.csr_array:
        """Return the nonzeros of P, and make the columns dense if P is."""
        lag, error = self.spec.equation.lag, self.spec.equation.error
        units, projector = self._columns
        rows, unknowns = len(self.centre), units.shape[1] + projector.shape[1]
        # The lag acts on the field alone, so it is no obstacle where all of that is observed.
        is_sparse = error.markov and (lag.markov or not units.shape[1])
        acting = [error, lag] if units.shape[1] else [error]
        crowded = any(p.dependent and p.W.crowded and p.W.block is p.W for p in acting)
        if not is_sparse:
            budget.check_dense(rows, unknowns)
        elif rows * unknowns > _FEW_VALUES and not crowded:
            return abs(self._precision(_generic_rho(lag), _generic_rho(error)))
        self._columns = sparse.csr_array(units).toarray(), sparse.csr_array(projector).toarray()
        return sparse.csr_array(np.ones((unknowns, unknowns)))

    def _by_unknown(self, rho: float, V: _Columns) -> _Columns:
        """Return E'V, where the errors change by E z as the unknowns change by z."""
        parts = []
        if len(self.stored_rows):
            whole = self.spec.equation.lag.apply_transposed(rho, V)
            parts.append(whole if self.spec.stored_rows.all() else whole[self.stored_rows])
        if self._projector.shape[1]:
            parts.append(-(self._projector.T @ V))
        if len(parts) == 1:
            return parts[0]
        return sparse.vstack(parts, format="csr") if sparse.issparse(V) else np.vstack(parts)

    def _precision(self, rho: float, rho_error: float) -> _Columns:
        """Return P = E'Q E."""
        lag, error = self.spec.equation.lag, self.spec.equation.error
        units, projector = self._columns
        E = lag.apply(rho, units) if units.shape[1] else units
        if projector.shape[1]:
            parts = [E, -projector]
            E = sparse.hstack(parts, format="csr") if sparse.issparse(E) else np.hstack(parts)
        return self._by_unknown(rho, error.precision(rho_error, E))

    def _precision_entries(self, rho: float, rho_error: float) -> np.ndarray:
        """Return P at the cells of the pattern."""
        return self._pattern.entries(self._precision(rho, rho_error))

    def _from_rows(self, rho: float, rho_error: float) -> _SumOfSquares:
        equation = self.spec.equation
        lag, error, U = equation.lag, equation.error, equation.orthogonal[0]
        # Taking the fit out first keeps sums of squares from being differences of large ones.
        filtered = lag.apply(rho, error.confined(self.centre))
        fit = equation.least_squares(filtered)
        D = np.column_stack([U, filtered - U @ fit])
        QD = error.precision(rho_error, D)
        P = self._precision_entries(rho, rho_error)
        return _SumOfSquares(P, self._by_unknown(rho, QD), D.T @ QD, fit)

    def _sum_of_squares(self, rho: float, rho_error: float) -> _SumOfSquares:
        if self._at_nodes is None:
            return self._from_rows(rho, rho_error)
        of_lag, of_error = map(lagrange_weights, self._nodes, (rho, rho_error))
        weights = np.array([a * b for a in of_lag for b in of_error])
        return _SumOfSquares(*(part @ weights for part in self._at_nodes))

    def _at(self, point: Point) -> _AtPoint:
        """Keep the last result, since the sweeps of expectation propagation ask for it again."""
        last, rhos = self._last, self.spec.rhos(point)
        if last is not None and last.point == point:
            return last
        if last is not None and self.spec.rhos(last.point) == rhos:
            squares, log_jacobian = last.squares, last.log_jacobian
        else:
            squares = self._sum_of_squares(*rhos)
            rho, rho_error = map(np.asarray, rhos)
            log_jacobian = float(self.spec.equation.log_jacobian(rho, rho_error))
        self._last = _AtPoint(point, squares, log_jacobian, self._stack.prior(point))
        return self._last

    def _posterior(self, point: Point, sites: Sites) -> StackPosterior:
        _, squares, _, prior = self._at(point)
        from_sites = np.zeros(len(squares.C))
        from_sites[: self.site_count] = sites.precision
        return self._stack.posterior(prior, squares.P / point["sigma"] ** 2, from_sites)

    def _means(self, point: Point, posterior: StackPosterior, pulls: np.ndarray) -> np.ndarray:
        """Return the covariance of the unknowns times `pulls`."""
        return posterior.solve(pulls)

    @override
    def _given(self, point: Point, sites: Sites) -> LatentGaussian:
        _, (_, C, G, fit), log_jacobian, _ = self._at(point)
        variance, stored = point["sigma"] ** 2, self.site_count
        posterior = self._posterior(point, sites)

        # Given gamma, the mean of the unknowns is `means` times v.
        pulls = C / -variance
        pulls[:stored, -1] += sites.pull
        means = self._means(point, posterior, pulls)

        # With them integrated out, the log likelihood of gamma is a constant less v' squares v / 2.
        squares = G / variance - pulls.T @ means
        rows = self.spec.equation.size
        normalising = rows * math.log(variance) + (rows - stored) * LOG_2PI
        log_constant = log_jacobian + (posterior.log_det_ratio - normalising) / 2
        coefficients = CoefficientPosterior.of(self.spec, point, fit, squares, log_constant)

        covariance = ProjectedCovariance(posterior, self._to_variables)
        means = self._to_variables(means)
        return LatentGaussian(
            GaussianVector.from_columns(covariance, means, fit, coefficients), stored
        )
