"""The Gaussian algebra for an observed MESS response, with many groups or missing values.

The unknowns z have the precision ``P = F' exp(rho A)' H exp(rho A) F``, for fixed sparse matrices.

==========  ============  ===============================  ===========================
process     A             H                                F
==========  ============  ===============================  ===========================
the errors  W             S^2                              [I_missing, -B]
the lag     diag(W, 0)    [[S^2, -S^2], [-S^2, S^2]]       diag(I_missing, B)
==========  ============  ===============================  ===========================

S^2 holds the case weights. The middle three factors are exp(rho K) applied to H, where K is the map
``X -> A'X + X A``. A polynomial in K has links only as many steps long as its degree, and gives a
sparse P. Its factors serve for the determinant and the variances. The means, to which the
likelihood is far more sensitive, are corrected with the true P until they are exact.
"""

from collections.abc import Iterator
from typing import override

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.gaussian import budget
from spatial_zoo.inference.fast.gaussian.by_equation import EquationAlgebra
from spatial_zoo.inference.fast.gaussian.latent_gaussian import Sites
from spatial_zoo.inference.fast.gaussian.stack import PROBES, StackPosterior
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.linalg.approximants import Ellipse, newton_coefficients
from spatial_zoo.processes import NUMERIC, Process
from spatial_zoo.specification.spec import Specification

# A panel's periods are taken together until they have this many rows, to keep the loop short.
_FEWEST_ROWS = 500
# Each correction of the means gains a factor of 20 or more, so this many reach rounding error.
_MOST_CORRECTIONS = 12
# They end with one whose square is this share of the means' own. The next would be far smaller.
_SETTLED = 1e-13


def series_nodes(ellipse: Ellipse, degree: int) -> np.ndarray:
    """Return the nodes of the polynomial in K, whose eigenvalues are sums of two of W's."""
    return 2 * ellipse.nodes(degree + 1)


def _periods(process: Process) -> Iterator[slice]:
    """Yield sets of rows on each of which W is the same, and between which it has no links."""
    W = process.W
    sizes = range(W.block.n, W.n + 1, W.block.n)
    size = next((size for size in sizes if size >= _FEWEST_ROWS and W.n % size == 0), W.n)
    return (slice(start, start + size) for start in range(0, W.n, size))


class SeriesAlgebra(EquationAlgebra):
    """Finds the `LatentGaussian` of such a model, with a polynomial through these `nodes`."""

    def __init__(self, spec: Specification, centre: np.ndarray, nodes: np.ndarray) -> None:
        self._series_nodes = nodes
        super().__init__(spec, centre)
        self._terms = np.array([self._pattern.entries(term) for term in self._sparse_terms])
        del self._sparse_terms
        budget.check_flops(self._pattern.flops)
        self._rows, columns = self._pattern.cells
        self._column_starts = np.append(0, np.cumsum(np.bincount(columns)))

    def _newton_basis(self, W: sparse.csr_array, weights: np.ndarray) -> list[sparse.csr_array]:
        """Return H, (K - x_0) H, (K - x_1) (K - x_0) H and so on."""
        A, H = W, sparse.diags_array(weights, format="csr")
        if self.spec.equation.lag.dependent:
            A = sparse.block_diag([W, sparse.csr_array(W.shape)], format="csr")
            H = sparse.block_array([[H, -H], [-H, H]], format="csr")
        basis = [H]
        for node in self._series_nodes[:-1]:
            half = basis[-1] @ (A - node / 2 * sparse.eye_array(A.shape[0], format="csr"))
            basis.append(half + half.T)
        return basis

    @override
    def _links(self) -> sparse.csr_array:
        equation, (units, B) = self.spec.equation, self._columns
        process = equation.lag if equation.lag.dependent else equation.error
        weights = NUMERIC.scale(equation.scale, np.ones(process.W.n)) ** 2
        size = units.shape[1] + B.shape[1]
        terms = [sparse.csr_array((size, size)) for _ in self._series_nodes]
        last_weights = np.empty(0)
        for rows in _periods(process):
            if not np.array_equal(weights[rows], last_weights):
                last_weights = weights[rows]
                basis = self._newton_basis(process.W.csr[rows, rows], last_weights)
            if equation.lag.dependent:
                F = sparse.block_diag([units[rows], B[rows]], format="csr")
            else:
                F = sparse.hstack([units[rows], -B[rows]], format="csr")
            transposed = F.T.tocsr()
            terms = [term + transposed @ X @ F for term, X in zip(terms, basis, strict=True)]
        self._sparse_terms = terms
        reach = sum(map(abs, terms[1:]), abs(terms[0]))
        return reach + reach.T

    @override
    def _precision_entries(self, rho: float, rho_error: float) -> np.ndarray:
        # The process that the model lacks has a rho of zero.
        return newton_coefficients(rho + rho_error, self._series_nodes) @ self._terms

    def _excess(self, point: Point, X: np.ndarray) -> np.ndarray:
        """Return (true P - sparse P) X / sigma^2."""
        rho, rho_error = self.spec.rhos(point)
        units, B = self._columns
        lag, error = self.spec.equation.lag, self.spec.equation.error
        errors = lag.apply(rho, units @ X[: units.shape[1]]) - B @ X[units.shape[1] :]
        true = self._by_unknown(rho, error.precision(rho_error, errors))
        P, starts = self._at(point).squares.P, self._column_starts
        upper = sparse.csc_array((P, self._rows, starts), (len(X),) * 2)
        approximate = upper @ X + upper.T @ X - P[starts[1:] - 1, None] * X
        return (true - approximate) / point["sigma"] ** 2

    @override
    def _means(self, point: Point, posterior: StackPosterior, pulls: np.ndarray) -> np.ndarray:
        means = change = posterior.solve(pulls)
        squares = np.vecdot(pulls.T, means.T)
        for _ in range(_MOST_CORRECTIONS):
            residuals = -self._excess(point, change)
            change = posterior.solve(residuals)
            means = means + change
            # This is the square of the correction, in standard deviations.
            if (np.vecdot(residuals.T, change.T) <= _SETTLED * squares).all():
                return means
        raise np.linalg.LinAlgError

    @override
    def error(self, point: Point, sites: Sites) -> float:
        """Return the error of half the log-determinant, to first order, or that of an sd."""
        drawn = self._posterior(point, sites).draw(PROBES, np.random.default_rng(0))
        each = np.vecdot(drawn.T, self._excess(point, drawn).T) / 2
        return float(np.hypot(each.mean(), each.std() / np.sqrt(PROBES)))
