"""The few operations that processes are written in, for NumPy arrays.

`spatial_zoo.ops` overrides them for PyTensor variables, so a process is written once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Numbers, Operand
from spatial_zoo.linalg import logdet, series
from spatial_zoo.linalg.laplacian import Laplacian
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.parts import Parts


@dataclass(frozen=True)
class Algebra:
    """Operations on a vector or matrix v; a dense matrix may have one rho for each column.

    A series applied to a sparse matrix leaves out entries below `drop` times the input.
    """

    drop: float = field(default=1e-10, kw_only=True)
    exp: ClassVar[Callable] = staticmethod(np.exp)
    log: ClassVar[Callable] = staticmethod(np.log)
    ones: ClassVar[Callable] = staticmethod(np.ones)

    def scale(self, factors: np.ndarray | None, v: Any) -> Any:
        """Return diag(factors) v; None stands for ones."""
        if factors is None:
            return v
        if sparse.issparse(v):
            return sparse.diags_array(factors) @ v
        return v * (factors if v.ndim == 1 else factors[:, None])

    def product(self, W: Matrix, v: Any) -> Any:
        """Return W v."""
        return W.csr @ v

    def exponential(self, W: Matrix, rho: Any, v: Any, transpose: bool = False) -> Any:
        """Return exp(rho W) v, or the same for W'."""
        if _nearly_dense(v):
            return sparse.csr_array(self.exponential(W, rho, v.toarray(), transpose))
        return series.exponential((W.transposed if transpose else W).csr, W.norm, rho, v, self.drop)

    def power(self, W: Matrix, rho: Any, v: Any, exponent: float, transpose: bool = False) -> Any:
        """Return (I - rho W)^exponent v, or the same for W'; only -1 suits a complex spectrum."""
        if _nearly_dense(v):
            return sparse.csr_array(self.power(W, rho, v.toarray(), exponent, transpose))
        csr = (W.transposed if transpose else W).csr
        if np.ndim(rho) == 0:
            if exponent == -1 and W.n <= logdet.DIRECT_LIMIT and not sparse.issparse(v):
                return series.factorize((sparse.eye_array(W.n) - rho * csr).tocsc()).solve(v)
            return _series(W, csr, rho, v, exponent, self.drop)
        # Columns with rho near an end of the range need many more terms; keep them apart.
        gap = np.minimum(1 - rho * W.extremes[0], 1 - rho * W.extremes[1])
        group, result = np.floor(np.log2(gap) / 2), np.empty(v.shape)
        for chosen in (group == g for g in np.unique(group)):
            part = np.ascontiguousarray(v[:, chosen])
            result[:, chosen] = _series(W, csr, rho[chosen], part, exponent, self.drop)
        return result

    def log_det(self, W: Matrix, rho: Any) -> Any:
        """Return log|I - rho W|."""
        return W.log_det(rho)

    def totals(self, parts: Parts, v: Any) -> Any:
        """Return `Parts.totals`."""
        return parts.totals(v)

    def means(self, parts: Parts, v: Operand) -> Operand:
        """Return, at each member of a part, the mean of v over that part."""
        return self.scale(parts.shares, self.totals(parts, v))

    def blend(self, laplacian: Laplacian, t: Any, v: Any, exponent: float) -> Any:
        """Return ((1 - t) R + t I)^exponent v, without the parts' means."""
        return laplacian.blend(t, v, exponent)

    def blend_log_det(self, laplacian: Laplacian, t: Any) -> Any:
        """Return the log-determinant of that matrix, without the parts' means."""
        return laplacian.log_det_of(t)

    def intrinsic(self, laplacian: Laplacian, e: Any) -> Any:
        """Turn standard Normal noise into a field whose covariance is R^+."""
        free = laplacian.grounded.correlate(e.reshape(len(e), -1).copy())
        return laplacian.centred(free).reshape(e.shape)


def _nearly_dense(v: series.Vectors) -> bool:
    """Whether a sparse matrix has so few rows that a series in W would fill it."""
    return sparse.issparse(v) and v.shape[0] <= 600


def _series(
    W: Matrix, csr: sparse.csr_array, rho: Numbers, v: series.Vectors, exponent: float, drop: float
) -> series.Vectors:
    if W.symmetric is None:
        return series.neumann(csr, W.radius, rho, v, drop)
    return series.power(csr, W.extremes, rho, v, exponent, drop)


NUMERIC = Algebra()
