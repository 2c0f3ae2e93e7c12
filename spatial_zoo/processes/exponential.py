"""The matrix exponential spatial specification (MESS) of LeSage and Pace."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import override

import numpy as np
from scipy.special import factorial

from spatial_zoo.aliases import Numbers, Operand, Scalar
from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.linalg.diagonals import exponential_diagonals
from spatial_zoo.linalg.interpolation import (
    TOLERANCE,
    Interpolation,
    chebyshev_nodes,
    chebyshev_weights,
)
from spatial_zoo.linalg.series import STEP, taylor_terms
from spatial_zoo.linalg.traces import power_traces
from spatial_zoo.processes.algebra import NUMERIC, Algebra
from spatial_zoo.processes.base import Process, piecewise

# The degree of each expansion; it holds for |rho - centre| norm(W) <= STEP.
_DEGREE = taylor_terms(STEP, 1e-10)
# Across a piece a square grows like exp(2 x), whose Chebyshev coefficients fall like STEP^j / j!.
_GRAM_NODES = 1 + taylor_terms(STEP, 1e-15)
_GRAM_VALUES = 2_000_000
_TRACE_TOLERANCE = 1e-3
_SMALL, _FEW_COLUMNS = 50_000, 32


@dataclass(frozen=True, eq=False)
class Exponential(Process):
    """F(rho) = exp(rho W), with log|F| = rho tr(W). Positive dependence is negative rho.

    One Taylor series loses all its digits when |rho| norm(W) is large, so the line of rho is cut
    into pieces, each expanded about its own centre when a search first reaches it.
    """

    bounded = tabulated = False
    written = "exp(rho W)"

    @override
    def filter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return on.exponential(self.W, rho, v, transpose)

    @override
    def unfilter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return on.exponential(self.W, -rho, v, transpose)

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        return rho * self.W.trace

    @override
    def symbol(self, rho: Operand, x: Numbers, on: Algebra = NUMERIC) -> Operand:
        return on.exp(rho * x)

    @override
    def inverse_series(self, rho: np.ndarray, degree: int) -> np.ndarray:
        return _taylor(-rho, degree)

    @override
    def inverse_traces(self, rho: np.ndarray) -> np.ndarray:
        # Traces are those of W / radius, which keeps them and the coefficients within range.
        W, radius = self.W.block, self.W.radius
        degree = taylor_terms(np.abs(rho).max() * radius, 1e-12)
        traces = power_traces(W.csr / radius, degree + 1)
        series = _taylor(-rho * radius, degree)
        own, lagged = series @ traces.values[:-1], series @ traces.values[1:] * radius
        error = (traces.error(np.pad(series, ((0, 0), (0, 1)))) / own).max()
        if error > _TRACE_TOLERANCE:
            warn(
                f"The split into direct and indirect impacts has a relative error of {error:.1g}, "
                f"above the tolerance of {_TRACE_TOLERANCE}, because rho is extreme. The total "
                "impacts are exact.",
                AccuracyWarning,
            )
        return np.stack([own, lagged], axis=-1) / W.n

    @override
    def inverse_diagonals(self, nodes: np.ndarray) -> np.ndarray:
        return exponential_diagonals(self.W, -nodes, np.ones(self.W.n))[:2]

    @override
    def variances(self, rho: float) -> np.ndarray:
        return self.variances_at(np.array([rho]))[0]

    @override
    def variances_at(self, nodes: np.ndarray) -> np.ndarray:
        own = np.ones(self.W.n) if self.scale is None else self.scale**-2.0
        return exponential_diagonals(self.W, -nodes, own)[2]

    @override
    def piece(self, rho: np.ndarray) -> np.ndarray:
        return np.rint(np.asarray(rho) * self.W.norm / (2 * STEP)).astype(int)

    @override
    def basis(self, piece: int, v: np.ndarray) -> np.ndarray:
        basis = np.empty((_DEGREE + 1, *v.shape))
        centre = piece * 2 * STEP / self.W.norm
        basis[0] = self.filter(centre, v, NUMERIC) if piece else v
        for j in range(_DEGREE):
            np.divide(self.W.operator @ basis[j], self.W.norm, out=basis[j + 1])
        return basis

    @override
    def coefficients(self, piece: int, rho: np.ndarray) -> np.ndarray:
        return _taylor(np.clip(rho * self.W.norm - piece * 2 * STEP, -STEP, STEP), _DEGREE)

    @override
    def gram(self, V: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Interpolate within each piece, which takes a product for each node, not pair of terms."""
        n, p = V.shape
        nodes = chebyshev_nodes(-STEP, STEP, _GRAM_NODES)
        step = max(1, _GRAM_VALUES // (p * _GRAM_NODES))

        @cache
        def products(piece: int) -> np.ndarray:
            basis, total = self.basis(piece, V), np.zeros((_GRAM_NODES, p, p))
            for rows in (slice(start, start + step) for start in range(0, n, step)):
                filtered = _taylor(nodes, _DEGREE) @ basis[:, rows].reshape(len(basis), -1)
                filtered = filtered.reshape(_GRAM_NODES, -1, p)
                if self.scale is not None:
                    filtered *= self.scale[rows, None]
                total += filtered.mT @ filtered
            return total

        def evaluate(piece: int, rho: np.ndarray) -> np.ndarray:
            x = np.clip(rho * self.W.norm - piece * 2 * STEP, -STEP, STEP)
            return np.tensordot(chebyshev_weights(x, -STEP, STEP, _GRAM_NODES), products(piece), 1)

        return lambda rho: piecewise(self.piece(rho), lambda piece: evaluate(piece, rho))

    @override
    def search_range(self, wide: bool, columns: int = 1) -> tuple[float, float]:
        small = self.W.csr.nnz * max(1, columns / _FEW_COLUMNS) < _SMALL
        reach = 0.999 * STEP / self.W.norm * (3 if small else 1)
        return -reach, reach

    @override
    def interpolation(self, rho: np.ndarray, inverse: bool = False) -> Interpolation:
        half = np.ptp(rho) / 2 * self.W.norm
        return Interpolation.over(rho, 1 + taylor_terms(half, TOLERANCE))


def _taylor(x: np.ndarray, degree: int) -> np.ndarray:
    """Return x^j / j! for j = 0..degree, along a new last axis."""
    powers = np.vander(np.ravel(x), degree + 1, increasing=True)
    return (powers / factorial(np.arange(degree + 1))).reshape(*np.shape(x), degree + 1)
