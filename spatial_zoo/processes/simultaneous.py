"""The simultaneous autoregression of the SAR, SEM and SAC models."""

from dataclasses import dataclass
from typing import override

import numpy as np

from spatial_zoo.aliases import Numbers, Operand, Scalar
from spatial_zoo.linalg.diagonals import symmetric_diagonals
from spatial_zoo.linalg.interpolation import Interpolation
from spatial_zoo.processes.algebra import NUMERIC, Algebra
from spatial_zoo.processes.base import Process


@dataclass(frozen=True, eq=False)
class Simultaneous(Process):
    """F(rho) = I - rho W.

    The expansion mixes F at the two ends of the range. In powers of rho, the intercept's column
    (1 - rho) 1 would be a difference of large terms just where its size matters.
    """

    written = "(I - rho W)"

    @override
    def filter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return v - on.product(self.W.transposed if transpose else self.W, v) * rho

    @override
    def unfilter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return on.power(self.W, rho, v, -1, transpose)

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        return on.log_det(self.W, rho)

    @override
    def symbol(self, rho: Operand, x: Numbers, on: Algebra = NUMERIC) -> Operand:
        return 1 - rho * x

    @override
    def inverse_series(self, rho: np.ndarray, degree: int) -> np.ndarray:
        return rho[..., None] ** np.arange(degree + 1)

    @override
    def inverse_traces(self, rho: np.ndarray) -> np.ndarray:
        # d/drho log|I - rho W| = -tr(S W), and S = I + rho S W.
        lagged = -self.W.log_det.settled(rho)(rho, order=1) / self.W.n
        return np.stack([1 + rho * lagged, lagged], axis=-1)

    @override
    def inverse_diagonals(self, nodes: np.ndarray) -> np.ndarray:
        if self.W.crowded:
            W, identity = self.W.block, np.eye(self.W.block.n)
            inverses = (self.on(W).unfilter(rho, identity, NUMERIC) for rho in nodes)
            each = [(S.diagonal(), np.vecdot(S, W.dense.T)) for S in inverses]
            return np.tile(np.stack(each, axis=1), self.W.n // W.n)
        if self.W.symmetric is None:
            return super().inverse_diagonals(nodes)
        # The symmetric form differs from W by a diagonal similarity, which keeps diagonals.
        return symmetric_diagonals(self.W.symmetric, nodes)

    @override
    def basis(self, piece: int, v: np.ndarray) -> np.ndarray:
        lag = self.W.operator @ v
        return np.stack([v - end * lag for end in self.bounds])

    @override
    def coefficients(self, piece: int, rho: np.ndarray) -> np.ndarray:
        low, high = self.bounds
        return np.stack([high - rho, rho - low], axis=-1) / (high - low)

    @override
    def interpolation(self, rho: np.ndarray, inverse: bool = False) -> Interpolation:
        return super().interpolation(rho) if inverse else Interpolation.over(rho, 3)
