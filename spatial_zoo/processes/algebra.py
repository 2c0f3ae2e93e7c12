"""The few operations that processes are written in, for NumPy arrays.

`spatial_zoo.ops` overrides them for PyTensor variables, so a process is written once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse

from spatial_zoo.aliases import Operand
from spatial_zoo.linalg import powers, series
from spatial_zoo.linalg.dense_blocks import DenseBlocks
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
        return W.operator @ v

    def exponential(self, W: Matrix, rho: Any, v: Any, transpose: bool = False) -> Any:
        """Return exp(rho W) v, or the same for W'."""
        if _nearly_dense(W, v):
            return sparse.csr_array(self.exponential(W, rho, v.toarray(), transpose))
        A = W.transposed if transpose else W
        if (
            W.crowded
            and np.ndim(rho) == 0
            and isinstance(v, np.ndarray)
            and v.size > W.block.n**2 / 2
        ):
            # With so many columns, the few products that form the matrix are the quicker.
            return DenseBlocks(linalg.expm(rho * A.block.dense)) @ v
        return series.exponential(A.operator, W.norm, rho, v, self.drop)

    def power(self, W: Matrix, rho: Any, v: Any, exponent: float, transpose: bool = False) -> Any:
        """Return (I - rho W)^exponent v, or the same for W'; only -1 suits a complex spectrum."""
        if _nearly_dense(W, v):
            return sparse.csr_array(self.power(W, rho, v.toarray(), exponent, transpose))
        return powers.power(W, rho, v, exponent, transpose, self.drop)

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


def _nearly_dense(W: Matrix, v: series.Vectors) -> bool:
    """Whether a series in W would fill a sparse matrix, as W has few rows or few zeros."""
    return sparse.issparse(v) and (v.shape[0] <= 600 or (W.crowded and W.block is W))


NUMERIC = Algebra()
