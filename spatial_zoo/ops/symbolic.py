"""The processes' algebra for PyTensor variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import override

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev

from spatial_zoo.aliases import Scalar, Tensor
from spatial_zoo.linalg.laplacian import Laplacian
from spatial_zoo.linalg.logdet import PANELS, REACH, WIDTH, LogDet
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.parts import Parts
from spatial_zoo.linalg.series import TOLERANCE
from spatial_zoo.ops import actions, rewrites  # noqa: F401  (the second registers itself)
from spatial_zoo.processes import Algebra

# Every table of Chebyshev coefficients is padded to this many.
_COEFFICIENTS = 24


@dataclass(frozen=True)
class DecayingNeighbors:
    """W = sum_i decay^i N_i / sum_i decay^i over i = 1..neighbors, with both of them symbolic."""

    nearest: Tensor
    neighbors: Tensor
    decay: Tensor

    # What the matrix exponential process asks of a `Matrix`.
    norm = growth = 1.0
    trace = 0.0
    row_sums = np.ones(1)

    @property
    def n(self) -> Tensor:
        """The number of places."""
        return self.nearest.shape[0]

    @property
    def _used(self) -> tuple[Tensor, Tensor]:
        # A sampler may propose a count outside the table; its prior then rejects it.
        k = pt.clip(self.neighbors, 1, self.nearest.shape[1]).astype("int64")
        powers = self.decay ** pt.arange(1, k + 1)
        return self.nearest[:, :k], powers / powers.sum()

    @property
    def arrays(self) -> tuple[Tensor, ...]:
        """The CSR arrays."""
        table, weights = self._used
        n, k = table.shape
        data = pt.broadcast_to(weights, (n, k)).ravel()
        return data, table.ravel(), (pt.arange(n + 1) * k).astype("uint32")

    def lag(self, X: Tensor) -> Tensor:
        """Return W X."""
        table, weights = self._used
        return (X[table.astype("int64")] * weights[:, None]).sum(axis=1)


def _arrays(W: Matrix | DecayingNeighbors) -> tuple:
    if isinstance(W, DecayingNeighbors):
        return W.arrays
    # Unsigned indices spare numba a test for negative ones in the innermost loop.
    parts = {"data": "float64", "indices": "uint32", "indptr": "uint32"}
    return tuple(
        actions.Deferred(
            f"{W.key} {name}",
            lambda name=name: getattr(W.csr, name),  # type: ignore[misc]
            dtype,
            getattr(W.csr, name).shape,
        )()
        for name, dtype in parts.items()
    )


def panel_function(
    key: str, table: Callable[[], np.ndarray], bounds: tuple[float, float], rho: Scalar
) -> Tensor:
    """Evaluate a table of Chebyshev panels, laid out as in `linalg.logdet`; -inf outside bounds."""

    def monomials() -> np.ndarray:
        rows = map(chebyshev.cheb2poly, table())
        return np.array([np.pad(row, (0, _COEFFICIENTS - len(row))) for row in rows])

    inside = (rho > bounds[0]) & (rho < bounds[1])
    rho = pt.switch(inside, rho, np.float64(0))
    t = pt.log(rho - bounds[0]) - pt.log(bounds[1] - rho)
    panel = pt.clip(pt.floor((t + REACH) / WIDTH), 0, PANELS - 1).astype("int64")
    c = pt.take(actions.Deferred(key, monomials, "float64", (PANELS, _COEFFICIENTS))(), panel, 0)
    x = 2 * (t + REACH - panel * WIDTH) / WIDTH - 1
    # Past the last panel the function goes on as a straight line.
    within, j = pt.clip(x, -1, 1), np.arange(1.0, _COEFFICIENTS)
    slope = (c[1:] * j * pt.switch(x < 0, (-1) ** (j - 1), 1)).sum()
    value = c[0] + (c[1:] * within**j).sum() + slope * (x - within)
    return pt.switch(inside, value, -np.inf)


@dataclass(frozen=True)
class Symbolic(Algebra):
    """Builds graphs where `Algebra` computes. The tolerances are those of `actions.Power`."""

    tolerance: Scalar = TOLERANCE
    gradient_tolerance: Scalar = TOLERANCE

    exp = staticmethod(pt.exp)
    log = staticmethod(pt.log)
    ones = staticmethod(pt.ones)

    @override
    def product(self, W: Matrix, v: Tensor) -> Tensor:
        return actions.Product()(*_arrays(W), v)

    @override
    def exponential(self, W: Matrix, rho: Scalar, v: Tensor, transpose: bool = False) -> Tensor:
        return actions.Exponential(transpose)(*_arrays(W), v, rho, np.float64(W.norm))

    @override
    def power(
        self, W: Matrix, rho: Scalar, v: Tensor, exponent: float, transpose: bool = False
    ) -> Tensor:
        tolerances = self.tolerance, self.gradient_tolerance
        if W.symmetric is None:
            radius = np.float64(W.radius)
            return actions.Neumann(transpose)(*_arrays(W), v, rho, radius, *tolerances)
        op = actions.Solve if exponent == -1 else actions.Power
        shape = map(np.float64, (exponent, *W.extremes))
        return op(transpose)(*_arrays(W), v, rho, *shape, *tolerances)

    @override
    def log_det(self, W: Matrix, rho: Scalar) -> Tensor:
        return panel_function(
            f"{W.key} log_det", lambda: W.log_det.for_sampler().table(), W.bounds, rho
        )

    @override
    def totals(self, parts: Parts, v: Tensor) -> Tensor:
        labels = pt.constant(parts.labels)
        return pt.zeros(len(parts.sizes))[labels].inc(v * parts.member)[labels]

    @override
    def blend(self, laplacian: Laplacian, t: Scalar, v: Tensor, exponent: float) -> Tensor:
        step = (1 - t) * laplacian.diagonal.max()
        v = v - self.means(laplacian.parts, v)
        v = self.power(laplacian.walk, step / (step + t), v, exponent) * (step + t) ** exponent
        return v - self.means(laplacian.parts, v)

    @override
    def blend_log_det(self, laplacian: Laplacian, t: Scalar) -> Tensor:
        def table() -> np.ndarray:
            return LogDet(np.empty(0), laplacian.log_det_of, (0.0, 1.0), _COEFFICIENTS).table()

        return panel_function(f"{laplacian.key} log_det", table, (0.0, 1.0), t)

    @override
    def intrinsic(self, laplacian: Laplacian, e: Tensor) -> Tensor:
        factors = laplacian.grounded
        free = actions.Substitute()(*factors.L, e / np.sqrt(factors.D))[
            pt.constant(factors.positions)
        ]
        return free - self.means(laplacian.parts, free)


SYMBOLIC = Symbolic()
