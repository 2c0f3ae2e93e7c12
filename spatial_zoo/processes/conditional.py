"""The conditional autoregressions HCAR, WCAR and ACAR."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Operand, Scalar
from spatial_zoo.errors import DataWarning, WeightsError, warn
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.processes.algebra import NUMERIC, Algebra
from spatial_zoo.processes.base import Process

_DENSE = 1_000


def adjacency(links: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with a 1 for each link."""
    return sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)


def _root_degrees(W: Matrix) -> np.ndarray:
    return np.sqrt(np.maximum(np.diff(W.csr.indptr), 1))


@dataclass(frozen=True, eq=False)
class Conditional(Process):
    """Q(rho) = diag(scale) (I - rho W) diag(scale), for symmetric W.

    Its filter is the symmetric square root: M = (I - rho W)^(1/2) diag(scale). A Gaussian density
    needs only Q; the root serves draws, and defines the innovations of the Student-t form.
    """

    @classmethod
    @override
    def on_errors(cls) -> str:
        return f"u ~ N(0, sigma^2 ({cls.written})^-1)"

    @classmethod
    @override
    def weights_from(cls, links: sparse.csr_array, standardize: bool) -> Matrix:
        if links.diagonal().any():
            warn(
                "A place is not its own neighbour in a CAR model; self-links are ignored.",
                DataWarning,
            )
            links = links - sparse.diags_array(links.diagonal(), format="csr")
            links.eliminate_zeros()
        A = adjacency(links)
        if A.nnz == 0:
            raise WeightsError("The weights link no two places. Use a graph with neighbours.")
        if one_way := (A != A.T).nnz // 2:
            raise WeightsError(
                f"CAR models need a symmetric graph, but {one_way:,} links go one way only, as is "
                "usual for nearest neighbours. Pass sz.weights.symmetrize(weights), or use a SAR "
                "or MESS model."
            )
        return super().weights_from(A, standardize)

    @override
    def filter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return on.power(self.W, rho, v, 0.5)

    @override
    def unfilter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return on.power(self.W, rho, v, -0.5)

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        return on.log_det(self.W, rho) / 2

    @override
    def apply(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return self.filter(rho, on.scale(self.scale, v), on)

    @override
    def apply_at(self, nodes: np.ndarray, V: np.ndarray) -> np.ndarray:
        if len(V) > _DENSE:
            return super().apply_at(nodes, V)
        # Near an end of rho's range, the root's series takes thousands of terms.
        values, vectors, inverse = self.W.eigen
        roots = np.sqrt(np.maximum(1 - np.outer(nodes, values), 0))
        return vectors @ (roots[:, :, None] * (inverse @ NUMERIC.scale(self.scale, V)))

    @override
    def apply_transposed(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return on.scale(self.scale, self.filter(rho, v, on))

    @override
    def solve(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return on.scale(self.inverse_scale, self.unfilter(rho, v, on))

    @override
    def solve_transposed(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return self.unfilter(rho, on.scale(self.inverse_scale, v), on)

    @override
    def precision(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        x = on.scale(self.scale, v)
        return on.scale(self.scale, x - on.product(self.W, x) * rho)

    @override
    def covariance(self, rho: Scalar, v: Operand) -> Operand:
        x = NUMERIC.scale(self.inverse_scale, v)
        return NUMERIC.scale(self.inverse_scale, NUMERIC.power(self.W, rho, x, -1))

    @override
    def quadratic(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        x = on.scale(self.scale, v)
        return (x * (x - on.product(self.W, x) * rho)).sum(axis=0)

    @override
    def gram(self, V: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        low, high = self.bounds
        # Mixing the two ends of the range keeps the result positive definite up to both.
        at_low, at_high = (V.T @ self.precision(end, V) / (high - low) for end in self.bounds)
        return lambda rho: (
            np.multiply.outer(high - rho, at_low) + np.multiply.outer(rho - low, at_high)
        )


class HomogeneousCAR(Conditional):
    """Q = I - rho A."""

    written = "I - rho A"

    @classmethod
    @override
    def on(cls, W: Matrix) -> Self:
        return cls(prepare(adjacency(W.csr)))


class WeightedCAR(Conditional):
    """Q = D - rho A."""

    written = "D - rho A"

    @classmethod
    @override
    def on(cls, W: Matrix) -> Self:
        root, A = _root_degrees(W), W.csr
        data = 1 / (np.repeat(root, np.diff(A.indptr)) * root[A.indices])
        similar = Process.weights_from(adjacency(A), standardize=True)
        S = prepare(sparse.csr_array((data, A.indices, A.indptr), A.shape), similar)
        return cls(S, root)


class AutocorrelationCAR(Conditional):
    """Q = D - rho D^(1/2) A D^(1/2)."""

    written = "D - rho D^1/2 A D^1/2"

    @classmethod
    @override
    def on(cls, W: Matrix) -> Self:
        return cls(prepare(adjacency(W.csr)), _root_degrees(W))
