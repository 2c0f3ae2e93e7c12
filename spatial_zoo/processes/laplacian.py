"""The fields of disease mapping, whose precisions are functions of the graph's Laplacian R.

With x an eigenvalue of R, each precision is a `Ratio` (a x + b) / (c x + d):

=======  ========================  ===================================
         precision                 on the mean of a connected part
=======  ========================  ===================================
Leroux   rho x + 1 - rho           the same, at x = 0
BYM2     x / ((1 - rho) x + rho)   1 / (1 - rho), from v alone
ICAR     x                         infinite: the part sums to zero
=======  ========================  ===================================
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, override

import numpy as np

from spatial_zoo.aliases import Operand, Scalar
from spatial_zoo.linalg.interpolation import Interpolation
from spatial_zoo.linalg.laplacian import Laplacian
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.parts import Parts
from spatial_zoo.processes.algebra import NUMERIC, Algebra
from spatial_zoo.processes.base import Independent, Process
from spatial_zoo.processes.conditional import Conditional, adjacency


class Ratio(NamedTuple):
    """(a x + b) / (c x + d), where c + d = 1; and the variance of a part's mean, times its size."""

    a: Any
    b: Any
    c: Any
    d: Any
    of_mean: Any

    def at(self, x: Operand) -> Operand:
        """Return the precision at an eigenvalue other than zero."""
        return (self.a * x + self.b) / (self.c * x + self.d)


class OnLaplacian(Conditional):
    """Q(rho) = diag(scale) f(R) diag(scale). Its filter is the symmetric root of f(R)."""

    tabulated = False
    #: Whether R is scaled, so that sigma is a typical standard deviation on any graph.
    scaled: ClassVar[bool] = True

    @classmethod
    @override
    def on(cls, W: Matrix) -> Self:
        return cls(Process.weights_from(adjacency(W.csr), standardize=True))

    @property
    def laplacian(self) -> Laplacian:
        """R."""
        return Laplacian.of(self.W, self.scaled)

    @property
    @override
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def ratio(self, rho: Scalar) -> Ratio:
        """Return the precision as a function of R's eigenvalues."""
        raise NotImplementedError

    @override
    def apply_at(self, nodes: np.ndarray, V: np.ndarray) -> np.ndarray:
        return Process.apply_at(self, nodes, V)

    @override
    def quadratic(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return (v * self.precision(rho, v, on)).sum(axis=0)

    def _function(self, rho: Any, v: Any, exponent: float) -> Any:
        """Return f(R)^exponent v, for arrays. Where f is infinite the result has no part."""
        ratio, laplacian = self.ratio(rho), self.laplacian
        rest = laplacian.apply(lambda x: ratio.at(x) ** exponent, v)
        if not np.any(ratio.of_mean):
            return rest
        return rest + NUMERIC.means(laplacian.parts, v) * ratio.of_mean**-exponent

    def _inverse(self, rho: Scalar, V: np.ndarray) -> np.ndarray:
        """Return f(R)^-1 V for one rho, which takes one factorisation and no approximation."""
        raise NotImplementedError

    @override
    def covariance(self, rho: Scalar, v: Operand) -> Operand:
        X = NUMERIC.scale(self.inverse_scale, v).reshape(self.W.n, -1)
        return NUMERIC.scale(self.inverse_scale, self._inverse(rho, X)).reshape(v.shape)


class Leroux(OnLaplacian):
    """Q = rho (D - A) + (1 - rho) I."""

    written = "rho (D - A) + (1 - rho) I"
    scaled = False

    @override
    def ratio(self, rho: Scalar) -> Ratio:
        return Ratio(rho, 1 - rho, 0.0, 1.0, 1 / (1 - rho))

    @override
    def _inverse(self, rho: Scalar, V: np.ndarray) -> np.ndarray:
        return self.laplacian.pattern.factors(rho * self.laplacian.entries, 1 - rho).solve(V)

    @cached_property
    def _walk(self) -> Matrix:
        """`Laplacian.walk`, for any vector. Its series keep a sparse matrix sparse."""
        walk = Matrix(self.laplacian.walk.csr)
        walk.symmetric, walk.extremes = walk.csr, (-1.0, 1.0)
        return walk

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_walk"}

    def _power(self, rho: Scalar, v: Operand, on: Algebra, exponent: float) -> Operand:
        step = rho * self.laplacian.diagonal.max()
        whole = step + 1 - rho
        return on.power(self._walk, step / whole, v, exponent) * whole**exponent

    @override
    def filter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        if isinstance(v, np.ndarray) and on is NUMERIC:
            return self._function(rho, v, 0.5)
        return self._power(rho, v, on, 0.5)

    @override
    def unfilter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        if isinstance(v, np.ndarray) and on is NUMERIC:
            return self._function(rho, v, -0.5)
        return self._power(rho, v, on, -0.5)

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        means = len(self.laplacian.parts.pivots) * on.log(1 - rho)
        return (on.blend_log_det(self.laplacian, 1 - rho) + means) / 2

    @override
    def precision(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        x = on.scale(self.scale, v)
        return on.scale(self.scale, on.product(self.laplacian.R, x) * rho + x * (1 - rho))


class Intrinsic(OnLaplacian):
    """u / sigma = sqrt(1 - share) v + sqrt(share) phi, where phi has the covariance R^+.

    Q is not sparse, so the engines work with phi and v, and only arrays can be filtered.
    """

    @property
    @override
    def markov(self) -> bool:
        return False

    @override
    def roughness(self, rho: float, v: np.ndarray) -> np.ndarray:
        """Return the less of what v would cost as phi alone and as noise alone."""
        share, laplacian, u = self.share(rho), self.laplacian, NUMERIC.scale(self.scale, v)
        as_phi = np.einsum("ij,ij->j", u, laplacian.R.csr @ u) / share
        if share == 1:
            return as_phi
        as_phi += np.einsum("ij,ij->j", u, NUMERIC.means(laplacian.parts, u)) / (1 - share)
        return np.minimum(as_phi, np.einsum("ij,ij->j", u, u) / (1 - share))

    def share(self, rho: Scalar) -> Any:
        """Return the share of the variance that is phi's."""
        raise NotImplementedError

    @override
    def ratio(self, rho: Scalar) -> Ratio:
        share = self.share(rho)
        return Ratio(1.0, 0.0, 1 - share, share, 1 - share)

    @override
    def _inverse(self, rho: Scalar, V: np.ndarray) -> np.ndarray:
        laplacian, share = self.laplacian, self.share(rho)
        of_phi = laplacian.centred(laplacian.grounded.solve(laplacian.centred(V)))
        return (1 - share) * V + share * of_phi

    @override
    def filter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return self._function(rho, v, 0.5)

    @override
    def unfilter(self, rho: Scalar, v: Operand, on: Algebra, transpose: bool = False) -> Operand:
        return self._function(rho, v, -0.5)

    @override
    def variances(self, rho: float) -> np.ndarray:
        share = self.share(rho)
        unscaled = 1 - share + share * self.laplacian.variances
        return unscaled if self.scale is None else unscaled / self.scale**2


class BYM2(Intrinsic):
    """The reparametrised model of Besag, York and Mollie (Riebler and others, 2016)."""

    flattens = True

    @classmethod
    @override
    def on_errors(cls) -> str:
        return "u = sigma (sqrt(1 - rho) v + sqrt(rho) phi), phi ~ ICAR"

    @override
    def share(self, rho: Scalar) -> Any:
        return rho

    @override
    def noise(self, rho: Scalar, innovations: Callable[[], Operand], on: Algebra) -> Operand:
        phi = on.intrinsic(self.laplacian, innovations())
        return on.scale(self.inverse_scale, innovations() * (1 - rho) ** 0.5 + phi * rho**0.5)

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        laplacian = self.laplacian
        means = len(laplacian.parts.pivots) * on.log(1 - rho)
        return (laplacian.log_det - on.blend_log_det(laplacian, rho) - means) / 2

    @override
    def precision(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        laplacian, x = self.laplacian, on.scale(self.scale, v)
        rest = on.product(laplacian.R, on.blend(laplacian, rho, x, -1))
        return on.scale(self.scale, rest + on.means(laplacian.parts, x) / (1 - rho))

    @override
    def precisions(self, rho: float) -> np.ndarray:
        laplacian = self.laplacian
        unscaled = laplacian.diagonal_of(self.ratio(rho).at) + laplacian.parts.shares / (1 - rho)
        return unscaled if self.scale is None else unscaled * self.scale**2

    @override
    def gram(self, V: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        V = NUMERIC.scale(self.scale, V)
        rest, means = self.laplacian.gram(V), V.T @ NUMERIC.means(self.laplacian.parts, V)

        def at(rho: np.ndarray) -> np.ndarray:
            whole = rest(self.ratio(rho.ravel()).at) + means / (1 - rho.reshape(-1, 1, 1))
            return whole.reshape(*rho.shape, *means.shape)

        return at


class ICAR(Intrinsic):
    """Besag's intrinsic autoregression. Its density is that on the subspace where it lives."""

    dependent = bounded = proper = False

    @classmethod
    @override
    def on_errors(cls) -> str:
        return "u = sigma phi, phi ~ ICAR"

    @override
    def share(self, rho: Scalar) -> float:
        return 1.0

    @property
    @override
    def rank(self) -> int:
        return self.laplacian.rank

    @property
    @override
    def zero_sum_parts(self) -> Parts:
        return self.laplacian.parts

    @override
    def confined(self, e: Operand, on: Algebra = NUMERIC) -> Operand:
        return e - on.means(self.laplacian.parts, e)

    @override
    def noise(self, rho: Scalar, innovations: Callable[[], Operand], on: Algebra) -> Operand:
        return on.scale(self.inverse_scale, on.intrinsic(self.laplacian, innovations()))

    @override
    def level_variance(self, rho: Scalar, on: Algebra) -> Scalar:
        return 0.0

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        parts, tilt = self.laplacian.parts, 0.0
        if self.scale is not None:
            # Case weights tilt the subspace, which changes its volume.
            tilt = np.log(NUMERIC.means(parts, self.scale**2)[parts.pivots]).sum()
        return 0 * rho + (self.laplacian.log_det - tilt) / 2

    @override
    def precision(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return on.scale(self.scale, on.product(self.laplacian.R, on.scale(self.scale, v)))

    @override
    def precisions(self, rho: float) -> np.ndarray:
        return self.laplacian.diagonal * (1 if self.scale is None else self.scale**2)

    @override
    def interpolation(self, rho: np.ndarray, inverse: bool = False) -> Interpolation:
        return Independent(self.W).interpolation(rho)
