"""The `Joint` of a field whose precision can be written out: sparse, or dense on a small map."""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple, override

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


class MarkovAlgebra(FieldAlgebra):
    """Without a MESS the `_Products` are quadratic in either rho, and are taken only at nodes."""

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        super().__init__(spec, centre)
        n, m = len(centre), len(self.places)
        self._units = sparse.eye_array(n, format="csr")[:, self.places]
        self._pattern = self._at_nodes = None
        processes = spec.equation.lag, spec.equation.error
        local = all(p.bounded or not p.dependent for p in processes)
        if local and (m > _SMALL or n * m > _SMALL**2):
            # At such a rho no entry is zero by chance.
            some = [p.bounds[1] / np.pi if p.dependent else 0.0 for p in processes]
            self._pattern = Pattern(self._precision(*some))
        elif m > _DENSE_LIMIT or n * m > _DENSE_VALUES:
            raise UnsuitedError(
                f"a MESS has no sparse precision, and {m:,} unknown values among {n:,} places are "
                "too many for dense algebra"
            )
        else:
            self._units = self._units.toarray()
        if local:
            self._nodes = [
                [float(x) for x in (p.bounds[0], p.bounds[1] / 2, p.bounds[1])]
                if p.dependent
                else [0.0]
                for p in processes
            ]
            taken = [self._taken(*rhos) for rhos in product(*self._nodes)]
            self._at_nodes = [np.stack(part, axis=-1) for part in zip(*taken, strict=True)]
        self._last: tuple | None = None

    def _precision(self, rho: float, rho_error: float) -> sparse.sparray:
        lag, error = self.spec.equation.lag, self.spec.equation.error
        whole = lag.apply_transposed(rho, error.precision(rho_error, lag.apply(rho, self._units)))
        return whole if len(self.places) == len(self.centre) else whole[self.places]

    def _taken(self, rho: float, rho_error: float) -> _Products:
        equation = self.spec.equation
        lag, error, U = equation.lag, equation.error, equation.orthogonal[0]
        P = self._precision(rho, rho_error)
        # Taking the fit out first keeps sums of squares from being differences of large ones.
        filtered = lag.apply(rho, self.centre)
        fit = equation.least_squares(filtered)
        D = np.column_stack([U, filtered - U @ fit])
        QD = error.precision(rho_error, D)
        C = lag.apply_transposed(rho, QD)[self.places]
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
            equation = self.spec.equation
            jacobian = equation.lag.log_det(np.asarray(rho))
            jacobian += equation.error.log_det(np.asarray(rho_error))
            self._last = (rho, rho_error), (products, float(jacobian))
        return self._last[1]

    @override
    def _given(self, scalars: Mapping[str, float], sites: Sites) -> Joint:
        (P, C, G, fit), jacobian = self._products(*self.spec.rhos(scalars))
        variance = scalars["sigma"] ** 2
        factors: Factors
        if self._pattern is None:
            K = P / variance
            K.flat[:: len(K) + 1] += sites.precision
            factors = DenseFactors(K)
        else:
            factors = self._pattern.factors(P / variance, sites.precision)
        B = C / variance
        B[:, -1] -= sites.pull
        slopes = factors.solve(B)
        n = len(self.centre)
        constant = (
            jacobian - (n * math.log(variance) + (n - len(B)) * LOG_2PI + factors.log_det) / 2
        )
        squares = G / variance - B.T @ slopes
        coefficients = Coefficients.of(self.spec, scalars, fit, squares, constant)
        return Joint(factors, slopes[:, :-1], -slopes[:, -1] - slopes[:, :-1] @ fit, coefficients)
