"""What every process provides, and the process without dependence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, Self, override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Numbers, Operand, Scalar
from spatial_zoo.linalg.diagonals import filter_diagonals, inverse_diagonal, sparse_identity
from spatial_zoo.linalg.interpolation import Interpolation, from_line, nodes_needed, to_line
from spatial_zoo.linalg.matrix import Matrix, prepare, scale_rows
from spatial_zoo.linalg.parts import Parts
from spatial_zoo.processes.algebra import NUMERIC, Algebra

_GRAM_ROWS = 8_192


def piecewise(pieces: np.ndarray, evaluate: Callable[[int], np.ndarray]) -> np.ndarray:
    """Combine ``evaluate(piece)``, whose leading axes are those of `pieces`, piece by piece."""
    first, *others = np.unique(pieces) if pieces.any() else [0]
    result = evaluate(int(first))
    for piece in others:
        chosen = (pieces == piece).reshape(pieces.shape + (1,) * (result.ndim - pieces.ndim))
        result = np.where(chosen, evaluate(int(piece)), result)
    return result


@dataclass(frozen=True, eq=False)
class Process:
    """M(rho) = diag(scale) F(rho), a function F of the weights W followed by a row scaling.

    As a lag process M is the model's L; as an error process, Q = M'M. A subclass gives F through
    `filter`, `unfilter` and `filter_log_det`, its expansion through `basis` and `coefficients`,
    and, to serve as a lag, `symbol`, `inverse_series` and `inverse_traces`.
    """

    W: Matrix
    scale: np.ndarray | None = None
    _level: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    #: Whether there is a parameter rho at all.
    dependent: ClassVar[bool] = True
    #: Whether rho is confined to the range in which I - rho W is invertible.
    bounded: ClassVar[bool] = True
    #: Whether it needs a graph.
    spatial: ClassVar[bool] = True
    #: Whether its log-determinant comes from W's table of log|I - rho W|, which may be stochastic.
    tabulated: ClassVar[bool] = True
    #: Whether the errors have a density in every direction; if not, see `rank` and `confined`.
    proper: ClassVar[bool] = True
    #: Whether the errors' variance in some direction vanishes at the top of rho's range.
    flattens: ClassVar[bool] = False
    #: F as an equation shows it.
    written: ClassVar[str] = ""

    @classmethod
    def on_errors(cls) -> str:
        """Say what the process makes of the errors u."""
        return f"{cls.written} u = e"

    @classmethod
    def weights_from(cls, links: sparse.csr_array, standardize: bool) -> Matrix:
        """Return the matrix W that lags are taken with."""
        if standardize:
            sums = links @ np.ones(links.shape[0])
            links = scale_rows(links, 1 / np.where(sums > 0, sums, 1))
        return prepare(links)

    @classmethod
    def on(cls, W: Matrix) -> Self:
        """Return the process on the result of `weights_from`."""
        return cls(W)

    def weighted(self, precisions: np.ndarray | None) -> Self:
        """Return the process with place i's precision multiplied by ``precisions[i]``."""
        if precisions is None:
            return self
        return replace(self, scale=NUMERIC.scale(self.scale, np.sqrt(precisions)))

    @property
    def bounds(self) -> tuple[float, float]:
        """The open range of rho."""
        return self.W.bounds if self.bounded else (-np.inf, np.inf)

    @property
    def markov(self) -> bool:
        """Whether M'M is sparse, and at most quadratic in rho."""
        return self.bounded or not self.dependent

    @property
    def one_sided(self) -> bool:
        """Whether rho = 0, which is independence, is an end of the range."""
        return self.bounds[0] == 0

    def filter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        """Return F(rho) v, or F(rho)' v."""
        raise NotImplementedError

    def unfilter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        """Return F(rho)^-1 v, or F(rho)'^-1 v."""
        raise NotImplementedError

    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        """Return log|F(rho)|."""
        raise NotImplementedError

    def symbol(self, rho: Operand, x: Numbers, on: Algebra = NUMERIC) -> Operand:
        """Return what F(rho) does to an eigenvector of W with eigenvalue x."""
        raise NotImplementedError

    def inverse_series(self, rho: np.ndarray, degree: int) -> np.ndarray:
        """Return the coefficients of W^0..W^degree in F(rho)^-1, along a new last axis."""
        raise NotImplementedError

    def inverse_traces(self, rho: np.ndarray) -> np.ndarray:
        """Return tr(S) / n and tr(S W) / n for S = F(rho)^-1, along a new last axis."""
        raise NotImplementedError

    def inverse_diagonals(self, nodes: np.ndarray) -> np.ndarray:
        """Return the diagonals of S and S W, each by rho and place. Override this if F is dense."""
        filters = [self.filter(rho, sparse_identity(self.W.n), NUMERIC) for rho in nodes]
        return filter_diagonals(filters, self.W.csr)

    def piece(self, rho: np.ndarray) -> np.ndarray:
        """Say which expansion covers each rho."""
        return np.zeros(np.shape(rho), dtype=int)

    def basis(self, piece: int, v: np.ndarray) -> np.ndarray:
        """Return B, with a new first axis, such that F(rho) v = sum_j coefficients_j B_j."""
        raise NotImplementedError

    def coefficients(self, piece: int, rho: np.ndarray) -> np.ndarray:
        """Return the coefficients of `basis`, along a new last axis."""
        raise NotImplementedError

    def search_range(self, wide: bool, columns: int = 1) -> tuple[float, float]:
        """Return the part of the range in which a search for rho starts.

        The search leaves this part only where the posterior does, which saves factorisations,
        or expansions of the `columns` that the process acts on.
        """
        if not (self.tabulated and self.W.log_det.costly):
            return self.bounds
        low, high = from_line(np.array([-1.99, 5.99] if wide else [0.01, 1.99]), self.bounds)
        return low, high

    def interpolation(self, rho: np.ndarray, inverse: bool = False) -> Interpolation:
        """Interpolate M(rho) and its squares, or M(rho)^-1, over draws of rho."""
        t = to_line(rho, self.bounds)
        strip = np.pi if self.W.symmetric is not None else np.pi / 2
        count = nodes_needed(t.min(), t.max(), (t.min() + t.max()) / 2 + 1j * strip)
        on_line = Interpolation.over(t, count)
        return Interpolation(from_line(on_line.nodes, self.bounds), on_line.weights)

    def apply(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return M v."""
        return on.scale(self.scale, self.filter(rho, v, on))

    def apply_at(self, nodes: np.ndarray, V: np.ndarray) -> np.ndarray:
        """Return M V at each of several values of rho."""
        return np.array([self.apply(node, V) for node in nodes])

    def apply_transposed(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return M' v."""
        return self.filter(rho, on.scale(self.scale, v), on, transpose=True)

    def solve(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return M^-1 v."""
        return self.unfilter(rho, on.scale(self.inverse_scale, v), on)

    def solve_transposed(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return M'^-1 v."""
        return on.scale(self.inverse_scale, self.unfilter(rho, v, on, transpose=True))

    def precision(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return M'M v."""
        return self.apply_transposed(rho, self.apply(rho, v, on), on)

    def covariance(self, rho: Scalar, v: Operand) -> Operand:
        """Return (M'M)^-1 v."""
        return self.solve(rho, self.solve_transposed(rho, v))

    def precisions(self, rho: float) -> np.ndarray | None:
        """Return the diagonal of M'M, if M'M is not sparse and yet that is known."""
        return None

    def noise(self, rho: Scalar, innovations: Callable[[], Operand], on: Algebra) -> Operand:
        """Draw u / sigma, from as many vectors of `innovations` as it takes."""
        return self.solve(rho, innovations(), on)

    def level_variance(self, rho: Scalar, on: Algebra) -> Scalar:
        """Return n times the variance of the level of u / sigma, given the rest of it."""
        return self.W.n / self.quadratic(rho, on.ones(self.W.n), on)

    def variances(self, rho: float) -> np.ndarray:
        """Return the diagonal of (M'M)^-1. Override this where M'M is not sparse."""
        return inverse_diagonal(self.precision(rho, sparse_identity(self.W.n)))

    def variances_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return `variances` at each of several values of rho."""
        return np.array([self.variances(node) for node in nodes])

    def quadratic(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return v' M'M v, for each column of v."""
        return (self.apply(rho, v, on) ** 2).sum(axis=0)

    def roughness(self, rho: float, v: np.ndarray) -> np.ndarray:
        """Return `quadratic`, or if that is costly a bound on it."""
        return self.quadratic(rho, v)

    def log_det(self, rho: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return log|M|."""
        scaling = 0.0 if self.scale is None else np.log(self.scale).sum()
        return self.filter_log_det(rho, on) + scaling

    @property
    def rank(self) -> int:
        """The number of dimensions in which the errors are free."""
        return self.W.n

    @property
    def zero_sum_parts(self) -> Parts | None:
        """The connected parts in each of which the scaled errors sum to zero, if they do."""
        return None

    def confined(self, e: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return the part of innovations, or of scaled errors, that lies in those dimensions."""
        return e

    @property
    def inverse_scale(self) -> np.ndarray | None:
        """The reciprocal of `scale`."""
        return None if self.scale is None else 1 / self.scale

    @property
    def typical_scale(self) -> float:
        """The root mean of the diagonal of M(0)'M(0)."""
        return 1.0 if self.scale is None else float(np.sqrt(np.mean(self.scale**2)))

    def level(self, rho: Any, on: Algebra = NUMERIC) -> Any:
        """Return mean(F(rho) 1), what the filter does to a constant field."""
        if (c := self.W.growth) is not None:
            return 1 + self.W.row_sums.mean() * (self.symbol(rho, c, on) - 1) / c
        if on is not NUMERIC:
            return self.filter(rho, np.ones(self.W.n), on).mean()

        def evaluate(piece: int) -> np.ndarray:
            if piece not in self._level:
                self._level[piece] = self.basis(piece, np.ones(self.W.n)).mean(axis=1)
            return self.coefficients(piece, rho) @ self._level[piece]

        return piecewise(self.piece(rho), evaluate)

    def gram(self, V: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function rho -> V' M'M V, whose cost does not depend on n."""
        n, p = V.shape

        @cache
        def products(piece: int) -> np.ndarray:
            basis = self.basis(piece, V)
            terms, total = len(basis), 0.0
            for start in range(0, n, _GRAM_ROWS):
                rows = slice(start, start + _GRAM_ROWS)
                block = basis[:, rows].transpose(1, 0, 2).reshape(-1, terms * p)
                block = NUMERIC.scale(None if self.scale is None else self.scale[rows], block)
                total += block.T @ block
            return np.reshape(total, (terms, p, terms, p)).swapaxes(1, 2).reshape(terms**2, p * p)

        def evaluate(piece: int, rho: np.ndarray) -> np.ndarray:
            c = self.coefficients(piece, rho.ravel())
            pairs = (c[:, :, None] * c[:, None, :]).reshape(rho.size, -1)
            return (pairs @ products(piece)).reshape(*rho.shape, p, p)

        return lambda rho: piecewise(self.piece(rho), lambda piece: evaluate(piece, rho))


@dataclass(frozen=True, eq=False)
class Independent(Process):
    """F = I. Every method ignores rho, for which callers pass zero."""

    dependent = bounded = spatial = tabulated = False

    @override
    def filter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return v

    unfilter = filter

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        return 0 * rho

    @override
    def symbol(self, rho: Operand, x: Numbers, on: Algebra = NUMERIC) -> Operand:
        return 1 + 0 * rho

    @override
    def level(self, rho: Any, on: Algebra = NUMERIC) -> Any:
        return 1 + 0 * rho

    @override
    def inverse_series(self, rho: np.ndarray, degree: int) -> np.ndarray:
        return np.broadcast_to(np.arange(degree + 1) == 0, (*rho.shape, degree + 1)).astype(float)

    @override
    def inverse_traces(self, rho: np.ndarray) -> np.ndarray:
        return np.broadcast_to([1.0, self.W.trace / self.W.n], (*rho.shape, 2))

    @override
    def inverse_diagonals(self, nodes: np.ndarray) -> np.ndarray:
        diagonals = np.array([np.ones(self.W.n), self.W.csr.diagonal()])
        return np.repeat(diagonals[:, None], len(nodes), axis=1)

    @override
    def basis(self, piece: int, v: np.ndarray) -> np.ndarray:
        return v[None].copy()

    @override
    def coefficients(self, piece: int, rho: np.ndarray) -> np.ndarray:
        return np.ones((*np.shape(rho), 1))

    @override
    def gram(self, V: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        V = NUMERIC.scale(self.scale, V)
        product = V.T @ V
        return lambda rho: product.reshape((1,) * rho.ndim + product.shape)

    @override
    def interpolation(self, rho: np.ndarray, inverse: bool = False) -> Interpolation:
        return Interpolation(np.zeros(1), np.ones((len(rho), 1)))
