"""The `Joint` of a field whose precision can be written out: sparse, or dense on a small map."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple, override

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.coefficients import Coefficients
from spatial_zoo.inference.fast.joint import FieldAlgebra, Joint, Sites
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.linalg.factors import DenseFactors, Factors, Pattern
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.specification.spec import Specification

# Up to this many unknowns dense algebra is the quicker. A MESS has no other, up to the second.
_SMALL = 120
_DENSE_LIMIT = 1_500
_DENSE_VALUES = 5_000_000


def _lagrange(nodes: list[float], x: float) -> list[float]:
    """Return the weights that give a polynomial at x from its values at the nodes."""
    return [math.prod((x - b) / (a - b) for b in nodes if b != a) for a in nodes]


class _Products(NamedTuple):
    """The errors' sum of squares is x'P x + 2 x'C v + v'G v, for v = (fit - gamma, 1)."""

    P: np.ndarray
    C: np.ndarray
    G: np.ndarray
    fit: np.ndarray


class _Leading:
    """The `Factors` of the first entries of a vector, given those of all its `length`."""

    def __init__(self, whole: Factors, count: int, length: int) -> None:
        self._whole, self._count, self._rest = whole, count, length - count
        self.log_det, self.size = np.nan, whole.size

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._whole.solve(np.pad(B, ((0, self._rest), (0, 0))))[: self._count]

    def variances(self) -> np.ndarray:
        return self._whole.variances()[: self._count]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._whole.draw(count, rng)[: self._count]


class MarkovAlgebra(FieldAlgebra):
    """If both processes are `markov`, the `_Products` are quadratic in each rho."""

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        super().__init__(spec, centre)
        n, m = len(centre), len(self.places) + spec.memberships.shape[1]
        self._units = sparse.eye_array(n, format="csr")[:, self.places]
        self._groups = spec.memberships
        self._pattern = self._at_nodes = None
        lag, error = processes = spec.equation.lag, spec.equation.error
        # The lag does not touch the groups' intercepts.
        local = error.markov and (lag.markov or not len(self.places))
        if local and (m > _SMALL or n * m > _SMALL**2):
            # At such a rho no entry is zero by chance.
            some = [p.bounds[1] / np.pi if p.bounded else 0.0 for p in processes]
            self._pattern = Pattern(self._precision(*some))
        elif m > _DENSE_LIMIT or n * m > _DENSE_VALUES:
            kind = "a MESS" if error.proper and not error.flattens else "this model"
            raise UnsuitedError(
                f"{kind} has no sparse precision, and {m:,} unknown values among {n:,} rows are "
                "too many for dense algebra"
            )
        else:
            self._units, self._groups = self._units.toarray(), self._groups.toarray()
        if lag.markov and error.markov:
            self._nodes = [
                [float(x) for x in (p.bounds[0], p.bounds[1] / 2, p.bounds[1])]
                if p.dependent
                else [0.0]
                for p in processes
            ]
            taken = [self._taken(*rhos) for rhos in product(*self._nodes)]
            self._at_nodes = [np.stack(part, axis=-1) for part in zip(*taken, strict=True)]
        self._last: tuple | None = None

    def _by_unknown(self, rho: float, V: Any) -> Any:
        """Return E'V, where the errors change by E x."""
        parts = []
        if len(self.places):
            whole = self.spec.equation.lag.apply_transposed(rho, V)
            parts.append(whole if len(self.places) == len(self.centre) else whole[self.places])
        if self._groups.shape[1]:
            parts.append(-(self.spec.memberships.T @ V))
        if len(parts) == 1:
            return parts[0]
        return sparse.vstack(parts, format="csr") if sparse.issparse(V) else np.vstack(parts)

    def _precision(self, rho: float, rho_error: float) -> Any:
        lag, error = self.spec.equation.lag, self.spec.equation.error
        E = lag.apply(rho, self._units) if len(self.places) else self._units
        if self._groups.shape[1]:
            parts = [E, -self._groups]
            E = sparse.hstack(parts, format="csr") if sparse.issparse(E) else np.hstack(parts)
        return self._by_unknown(rho, error.precision(rho_error, E))

    def _taken(self, rho: float, rho_error: float) -> _Products:
        equation = self.spec.equation
        lag, error, U = equation.lag, equation.error, equation.orthogonal[0]
        P = self._precision(rho, rho_error)
        # Taking the fit out first keeps sums of squares from being differences of large ones.
        filtered = lag.apply(rho, error.confined(self.centre))
        fit = equation.least_squares(filtered)
        D = np.column_stack([U, filtered - U @ fit])
        QD = error.precision(rho_error, D)
        C = self._by_unknown(rho, QD)
        return _Products(P if self._pattern is None else self._pattern.entries(P), C, D.T @ QD, fit)

    def _products(self, rho: float, rho_error: float) -> tuple[_Products, float]:
        """Return them with log|M L|. The sweeps at a node ask for the same ones again."""
        if self._last is None or self._last[0] != (rho, rho_error):
            if self._at_nodes is None:
                products = self._taken(rho, rho_error)
            else:
                lag, error = map(_lagrange, self._nodes, (rho, rho_error))
                weights = np.array([a * b for a in lag for b in error])
                products = _Products(*(part @ weights for part in self._at_nodes))
            jacobian = self.spec.equation.log_jacobian(np.asarray(rho), np.asarray(rho_error))
            self._last = (rho, rho_error), (products, float(jacobian))
        return self._last[1]

    @override
    def _given(self, scalars: Mapping[str, float], sites: Sites) -> Joint:
        (P, C, G, fit), jacobian = self._products(*self.spec.rhos(scalars))
        variance, m = scalars["sigma"] ** 2, self.of_sites
        diagonal = sites.precision
        if len(C) > m:
            sds = self.group_sds(scalars)
            diagonal = np.concatenate([diagonal, sds**-2])
            jacobian -= np.log(sds).sum()
        factors: Factors
        if self._pattern is None:
            K = P / variance
            K.flat[:: len(K) + 1] += diagonal
            factors = DenseFactors(K)
        else:
            factors = self._pattern.factors(P / variance, diagonal)
        B = C / variance
        B[:m, -1] -= sites.pull
        solved = factors.solve(B)
        n = self.spec.equation.size
        constant = jacobian - (n * math.log(variance) + (n - m) * LOG_2PI + factors.log_det) / 2
        coefficients = Coefficients.of(
            self.spec, scalars, fit, G / variance - B.T @ solved, constant
        )
        slopes, base = solved[:, :-1], -solved[:, -1] - solved[:, :-1] @ fit
        if len(B) == m:
            return Joint(factors, slopes, base, coefficients)
        sited = Joint(_Leading(factors, m, len(B)), slopes[:m], base[:m], coefficients)
        return Joint(factors, slopes, base, coefficients, sited=sited)
