"""A graph's Laplacian R, and any function f(R) of it, by sparse algebra.

R is zero on each part's mean, which is left to the caller. Over its other eigenvalues x, a function
whose singularities are at zero or below, such as a power or the log of a x + b, is a short sum of
terms s / (x + s) with the shifts s in geometric steps. So a few dozen sparse factorisations serve
every such function, at every value of its parameters.

The error is a share of the function's largest value between `Laplacian.extremes`: about 1e-8 for a
root or its inverse, and 1e-6 for the inverse of R itself. A long chain that hangs from a dense
cluster makes that ten times worse. A log-determinant is within 1e-8 for each place.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.special import expit

from spatial_zoo.aliases import Function
from spatial_zoo.linalg.factors import Pattern, SparseFactors
from spatial_zoo.linalg.interpolation import Interpolation, nodes_needed, to_line
from spatial_zoo.linalg.matrix import Matrix, scale_rows
from spatial_zoo.linalg.parts import Parts
from spatial_zoo.progress import track

if TYPE_CHECKING:
    from spatial_zoo.linalg.cholesky.simplicial import SimplicialFactors

_RATIO = 1.6
_BEYOND = 4.0
_POINTS_PER_SHIFT = 4
# R plus no more than this is too nearly singular to factorise.
_SINGULAR = 1e-9
# The factors at all the shifts are kept if they hold no more numbers than this.
_KEPT = 20_000_000
_known: WeakKeyDictionary[Matrix, dict[bool, "Laplacian"]] = WeakKeyDictionary()

#: From a column of eigenvalues to the function there: one column, or one for each parameter.
type Spectral = Function


def _fitter(basis: np.ndarray) -> Function:
    """Return the least-squares fit. The basis is so near singular that its inverse would not do."""
    left, sizes, right = np.linalg.svd(basis, full_matrices=False)
    kept = sizes > 1e-13 * sizes[0]
    return lambda values: right[kept].T @ (left[:, kept].T @ values / sizes[kept, None])


class Laplacian:
    """R = D - A; or if `scaled`, that times each part's geometric mean of the diagonal of R^+.

    The scaled R is 1 at an island, which then counts among the other eigenvalues.
    """

    def __init__(self, W: Matrix, scaled: bool) -> None:
        links = sparse.csr_array((np.ones(W.csr.nnz), W.csr.indices, W.csr.indptr), W.csr.shape)
        self._links, self._scaled = links, scaled
        self.key = f"{Matrix(links).key} laplacian {scaled}"
        self.parts = parts = Parts.of(links, islands=not scaled)
        R = sparse.diags_array(np.diff(links.indptr) + 1.0 - parts.member, format="csr") - links
        self.pattern = Pattern(R)
        variances = self._pseudo_inverse_diagonal(R)
        #: Each part's scaling factor.
        self.scalings = np.ones(len(parts.sizes))
        if scaled:
            self.scalings = np.exp(np.bincount(parts.labels, np.log(variances)) / parts.sizes)
        #: The diagonal of R^+.
        self.variances = variances / self.scalings[parts.labels]
        self.R = Matrix(scale_rows(R, self.scalings[parts.labels]))
        self.entries = self.pattern.entries(self.R.csr)
        self.rank = W.n - len(parts.pivots)
        self.diagonal = self.R.csr.diagonal()
        #: Bounds on the eigenvalues other than zero. The trace of R^+ exceeds each one's inverse.
        self.extremes = 1 / np.bincount(parts.labels, self.variances).max(), 2 * self.diagonal.max()

    def __reduce__(self) -> tuple:
        return type(self), (Matrix(self._links), self._scaled)

    @classmethod
    def of(cls, W: Matrix, scaled: bool) -> "Laplacian":
        """Return the Laplacian of W's links, which is made once for as long as W lives."""
        known = _known.setdefault(W, {})
        if scaled not in known:
            known[scaled] = cls(W, scaled)
        return known[scaled]

    @property
    def _ground(self) -> np.ndarray:
        ground = np.zeros(self._links.shape[0])
        ground[self.parts.pivots] = 1
        return ground

    def _pseudo_inverse_diagonal(self, R: sparse.csr_array) -> np.ndarray:
        factors, parts = self.pattern.factors(self.pattern.entries(R), self._ground), self.parts
        with_mean = factors.solve(parts.shares[:, None])[:, 0]
        return factors.variances() - 2 * with_mean + parts.shares * parts.totals(with_mean)

    @cached_property
    def grounded(self) -> "SimplicialFactors":
        """The factors of R plus 1 at each pivot. Less its parts' means, their inverse is R^+."""
        return self.pattern.amd_factors(self.entries, self._ground)

    @cached_property
    def log_det(self) -> float:
        """The log of the product of the eigenvalues other than zero, by Kirchhoff's theorem."""
        grounded = self.pattern.factors(self.entries, self._ground)
        return grounded.log_det - float(np.log(self.parts.shares[self.parts.pivots]).sum())

    @cached_property
    def walk(self) -> Matrix:
        """I - R / m for the largest diagonal entry m, for series in vectors without any mean."""
        step = self.diagonal.max()
        walk = Matrix(sparse.eye_array(self.R.n, format="csr") - self.R.csr / step)
        walk.symmetric, walk.extremes = walk.csr, (-1.0, 1 - self.extremes[0] / step)
        return walk

    @cached_property
    def _shifts(self) -> np.ndarray:
        low, high = self.extremes[0] / _BEYOND, self.extremes[1] * _BEYOND
        return np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_RATIO)))

    @cached_property
    def _points(self) -> np.ndarray:
        """The eigenvalues at which functions are fitted, closer together near the ends."""
        low, high = np.log(self.extremes)
        angles = np.linspace(0, np.pi, _POINTS_PER_SHIFT * len(self._shifts))
        return np.exp(low + (high - low) * (1 - np.cos(angles)) / 2)[:, None]

    @cached_property
    def _fit(self) -> Function:
        """From a function's values to its coefficients on 1, x and each s / (x + s)."""
        x, s = self._points, self._shifts
        return _fitter(np.hstack([x**0, x, s / (x + s)]))

    @cached_property
    def _kept(self) -> list[SparseFactors] | None:
        if self.pattern.factor_size * len(self._shifts) > _KEPT:
            return None
        return [self.pattern.factors(self.entries, s) for s in self._shifts]

    def _shifted(self) -> Iterator[tuple[float, SparseFactors]]:
        factors = self._kept or (self.pattern.factors(self.entries, s) for s in self._shifts)
        return track(zip(self._shifts, factors, strict=True), "Factorising", len(self._shifts))

    def _terms(self, V: np.ndarray) -> Iterator[np.ndarray]:
        yield from (V.copy(), self.R.csr @ V)
        for shift, factors in self._shifted():
            yield factors.solve(V * shift)

    def centred(self, V: np.ndarray) -> np.ndarray:
        """Return the columns less their parts' means."""
        return V - self.parts.totals(V) * self.parts.shares[:, None]

    def apply(self, f: Spectral, v: np.ndarray) -> np.ndarray:
        """Return f(R) v without the parts' means; f may differ between the columns of v."""
        V = self.centred(v.reshape(len(v), -1))
        constant, slope, *shares = self._fit(f(self._points))
        total = V * constant + self.R.csr @ V * slope
        for share, (shift, factors) in zip(shares, self._shifted(), strict=True):
            term = factors.solve(V)
            term *= share * shift
            total += term
        return self.centred(total).reshape(v.shape)

    def blend(self, t: np.ndarray | float, v: np.ndarray, exponent: float) -> np.ndarray:
        """Return ((1 - t) R + t I)^exponent v without the parts' means; t may differ by column."""
        if exponent == -1 and np.min(t) > _SINGULAR and np.max(t) < 1:
            # Over a posterior's narrow range, a few values of t need fewer solves than the shifts.
            line = to_line(np.atleast_1d(t), (0, 1))
            low, high = line.min(), line.max()
            count = nodes_needed(low, high, (low + high) / 2 + np.pi * 1j)
            if count < len(self._shifts):
                smooth, V = Interpolation.over(line, count), self.centred(v.reshape(len(v), -1))
                total = np.zeros(V.shape)
                for node, weight in zip(expit(smooth.nodes), smooth.weights.T, strict=True):
                    term = self.pattern.factors((1 - node) * self.entries, node).solve(V)
                    term *= weight
                    total += term
                return self.centred(total).reshape(v.shape)
        return self.apply(lambda x: (x + t * (1 - x)) ** exponent, v)

    def gram(self, V: np.ndarray) -> Callable[[Spectral], np.ndarray]:
        """Return f -> V' f(R) V without the parts' means, with f's columns along a first axis."""
        V = self.centred(V)
        products = np.array([V.T @ term for term in self._terms(V)])
        return lambda f: np.tensordot(self._fit(f(self._points)).T, products, 1)

    @cached_property
    def _diagonals(self) -> np.ndarray:
        shares = self.parts.shares
        resolvents = [shift * factors.variances() - shares for shift, factors in self._shifted()]
        return np.array([1 - shares, self.diagonal, *resolvents])

    def diagonal_of(self, f: Spectral) -> np.ndarray:
        """Return the diagonal of f(R) without the parts' means, for one function."""
        return self._fit(f(self._points))[:, 0] @ self._diagonals

    @cached_property
    def _quadrature(self) -> np.ndarray:
        """Weights on the points that give the sums over the eigenvalues of 1, x and log(x + s)."""
        x, s, zeros = self._points, self._shifts, self.R.n - self.rank
        logs = [factors.log_det - zeros * np.log(shift) for shift, factors in self._shifted()]
        sums = np.array([self.rank, self.diagonal.sum(), *logs])
        return _fitter(np.hstack([x**0, x, np.log(x + s)]).T)(sums[:, None])[:, 0]

    def log_det_of(self, t: np.ndarray | float) -> np.ndarray:
        """Return the sum of log((1 - t) x + t) over the eigenvalues x other than zero."""
        x = self._points[:, 0]
        return np.log(x + np.multiply.outer(t, 1 - x)) @ self._quadrature
