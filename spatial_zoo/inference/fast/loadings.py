"""The `Joint` where each row adds up a few Normal values: its place's field, its groups' effects.

Those values are ``gains * w``, where w has a sparse prior precision that is free of every scale. A
row's x is ``B (gains * w) + U gamma - centre``, so the sites add B'T B to that precision. This
serves rows that share a place, and an ICAR or BYM2 field beside groups.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple, override

import numpy as np
from scipy import linalg, sparse

from spatial_zoo.aliases import Numbers
from spatial_zoo.inference.fast.coefficients import Coefficients
from spatial_zoo.inference.fast.joint import FieldAlgebra, Joint, Sites
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.linalg.factors import Pattern, SparseFactors
from spatial_zoo.linalg.parts import RIDGE
from spatial_zoo.processes import Process
from spatial_zoo.processes.laplacian import Intrinsic
from spatial_zoo.specification.spec import Specification

_DENSE_PLACES = 600
_CONSTRAINED_VALUES = 20_000_000


class _Field(NamedTuple):
    """The field's part of w: some `copies` of the places, whose sum is the field.

    `at(rho)` gives its prior's precision, that one's log-determinant, and its gains over sigma.
    Each row of `sums` is a unit vector along which it is zero.
    """

    copies: int
    sums: sparse.csr_array
    at: Callable[[float], tuple[sparse.sparray, float, np.ndarray]]


def _field_of(error: Process) -> _Field:
    n = error.W.n
    identity = sparse.eye_array(n, format="csr")
    if not isinstance(error, Intrinsic):
        if not error.markov and n > _DENSE_PLACES:
            raise UnsuitedError(
                f"a MESS has no sparse precision, and {n:,} places are too many for dense algebra"
            )

        def plain(rho: float) -> tuple[sparse.sparray, float, np.ndarray]:
            return error.precision(rho, identity), 2 * error.log_det(np.asarray(rho)), np.ones(n)

        return _Field(1, sparse.csr_array((0, n)), plain)
    laplacian, parts, copies = error.laplacian, error.laplacian.parts, 1 + error.proper
    precision = sparse.block_diag([laplacian.R.csr + RIDGE * identity, identity][:copies], "csr")
    unit = np.ones(n) if error.scale is None else 1 / error.scale

    def intrinsic(rho: float) -> tuple[sparse.sparray, float, np.ndarray]:
        shares = np.array([error.share(rho), 1 - error.share(rho)][:copies])
        return precision, laplacian.log_det, np.outer(np.sqrt(shares), unit).ravel()

    sums = sparse.csr_array((np.sqrt(parts.shares), (parts.labels, np.arange(n))))
    sums.resize((sums.shape[0], copies * n))
    return _Field(copies, sums[parts.labels[parts.pivots]], intrinsic)


class _Posterior:
    """``gains * w`` given gamma. With K^-1 = S, its covariance is (S - H H') times the gains."""

    def __init__(self, factors: SparseFactors, gains: np.ndarray, sums: sparse.csr_array) -> None:
        self.factors, self.gains, self.log_det = factors, gains[:, None], factors.log_det
        self.H = reach = factors.solve(sums.T.toarray())
        self._whitened = np.zeros((0, len(gains)))
        if sums.shape[0]:
            root = np.linalg.cholesky(sums @ reach)
            self.H = linalg.solve_triangular(root, reach.T, lower=True).T
            self._whitened = linalg.solve_triangular(root, sums.toarray(), lower=True)
            self.log_det += 2 * np.log(root.diagonal()).sum()

    def solve(self, B: np.ndarray) -> np.ndarray:
        B = self.gains * B
        return self.gains * (self.factors.solve(B) - self.H @ (self.H.T @ B))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        w = self.factors.draw(count, rng)
        if self.H.size:
            w -= self.H @ (self._whitened @ w)
        return self.gains * w

    @cached_property
    def inverse(self) -> np.ndarray:
        return self.factors.inverse_on_pattern()


class _Sums:
    """The `Factors` of B times a `_Posterior`; `squares` gives the diagonal of B S B'."""

    def __init__(
        self, whole: _Posterior, B: sparse.csr_array, squares: Callable[[], np.ndarray]
    ) -> None:
        self._whole, self._B, self._squares = whole, B, squares
        self.log_det, self.size = np.nan, 2 * (whole.factors.size + whole.H.size) + 4 * B.shape[0]

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._B @ self._whole.solve(self._B.T @ B)

    def variances(self) -> np.ndarray:
        taken = self._B @ (self._whole.gains * self._whole.H)
        return self._squares() - np.einsum("ij,ij->i", taken, taken)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._B @ self._whole.draw(count, rng)


class LoadingsAlgebra(FieldAlgebra):
    """See the module. Where rows share places, x is the places' field and then the groups'."""

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        super().__init__(spec, centre)
        nest, G, N = spec.spatial.nest, spec.memberships, spec.equation.W.n
        self._field = field = _field_of(spec.equation.error)
        places = sparse.hstack([sparse.eye_array(N)] * field.copies, format="csr")
        self._B = sparse.hstack([places if nest is None else places[nest.codes], G], format="csr")
        q, length = G.shape[1], self._B.shape[1]
        self._kept = sparse.block_diag([places, sparse.eye_array(q)], "csr")
        if nest is None:
            self._kept = sparse.vstack([self._B, self._kept[N:]], format="csr")
        else:
            self.of_field, self.of_sites = N, 0
        self._sums = sparse.hstack([field.sums, sparse.csr_array((field.sums.shape[0], q))], "csr")
        if self._sums.shape[0] * max(self._B.shape) > _CONSTRAINED_VALUES:
            raise UnsuitedError("its graph has too many connected parts for so many rows")
        error = spec.equation.error
        some = error.bounds[1] / np.pi if error.bounded else error.dependent / (error.W.norm or 1)
        links = abs(self._widened(field.at(some)[0]))
        if not error.markov and not isinstance(error, Intrinsic):
            links += self._widened(sparse.csr_array(np.ones((N, N))))
        self._pattern = Pattern(links + self._B.T @ self._B + self._kept.T @ self._kept)
        self._pairs = self._pattern.pairs(self._B), self._pattern.pairs(self._kept)
        self._cells = self._pattern.cells
        self._of_groups = np.arange(length) >= length - q
        self._fit = spec.equation.least_squares(centre)
        U = spec.equation.orthogonal[0]
        #: centre - U gamma = D v, for v = (fit - gamma, 1).
        self._D = np.column_stack([U, centre - U @ self._fit])
        self._last: tuple | None = None

    def _widened(self, matrix: sparse.sparray) -> sparse.csr_array:
        whole = sparse.csr_array(matrix, copy=True)
        whole.resize((self._B.shape[1],) * 2)
        return whole

    def _prior(self, rho: float) -> tuple[np.ndarray, float, np.ndarray]:
        if self._last is None or self._last[0] != rho:
            precision, log_det, gains = self._field.at(rho)
            self._last = rho, (self._pattern.entries(self._widened(precision)), log_det, gains)
        return self._last[1]

    @override
    def _given(self, scalars: Mapping[str, float], sites: Sites) -> Joint:
        prior, log_det, gains = self._prior(self.spec.rhos(scalars)[1])
        gains = np.concatenate([scalars["sigma"] * gains, self.group_sds(scalars)])
        (rows, columns), D = self._cells, self._D
        products = gains[rows] * gains[columns]
        entries = prior + products * (self._pairs[0].T @ sites.precision)
        whole = _Posterior(self._pattern.factors(entries, self._of_groups), gains, self._sums)

        pulls = sites.precision[:, None] * D
        pulls[:, -1] += sites.pull
        # Given gamma, the means of gains * w and of the rows' x are these times v.
        means = whole.solve(self._B.T @ pulls)
        of_rows = self._B @ means - D
        squares = -pulls.T @ of_rows
        squares[:, -1] += sites.pull @ D
        constant = (log_det - whole.log_det) / 2
        coefficients = Coefficients.of(self.spec, scalars, self._fit, squares, constant)

        def view(
            B: sparse.csr_array, pairs: sparse.csr_array, X: np.ndarray, **more: Joint
        ) -> Joint:
            def squares() -> np.ndarray:
                return pairs @ (whole.inverse * products * (2 - (rows == columns)))

            base = X[:, -1] + X[:, :-1] @ self._fit
            return Joint(_Sums(whole, B, squares), -X[:, :-1], base, coefficients, None, **more)

        kept = self._kept @ means
        kept[: self.of_sites] = of_rows[: self.of_sites]
        return view(self._kept, self._pairs[1], kept, sited=view(self._B, self._pairs[0], of_rows))

    @override
    def at_sites(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        if self.spec.spatial.nest is None:
            return super().at_sites(gamma, x)
        values = self.variables(x) | {
            "beta": linalg.solve(self.spec.equation.orthogonal[1], gamma.T).T
        }
        return self.spec.latent(values) - self.centre

    @override
    def errors(self, rho: Numbers, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        if self.spec.spatial.nest is None:
            return super().errors(rho, gamma, x)
        return np.array(x[:, : self.of_field].T, order="C")
