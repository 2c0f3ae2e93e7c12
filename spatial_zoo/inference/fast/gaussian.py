"""The field where it is unknown, and beta, at given scalar parameters: one Normal distribution.

The field is ``centre + x``, and x is zero where the data give it. Gaussian *sites*
``exp(pull x - precision x^2 / 2)`` stand for whatever else is known of x. With Z beta = U gamma,
integrating x out leaves a Gaussian likelihood of gamma, whose prior is then a matter of k by k.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.coefficients import Coefficients
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.linalg.factors import DenseFactors, Factors, Pattern
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.specification.spec import Specification

# Up to this many unknowns dense algebra is the quicker. A MESS has no other, up to the second.
_SMALL = 120
_DENSE_LIMIT = 1_500
_DENSE_VALUES = 5_000_000


def _lagrange(nodes: np.ndarray, x: float) -> list[float]:
    """Return the weights that give a polynomial at x from its values at the nodes."""
    return [math.prod((x - b) / (a - b) for b in nodes if b != a) for a in nodes]


class Sites(NamedTuple):
    """One entry of each for each unknown place."""

    precision: np.ndarray
    pull: np.ndarray


class FieldAlgebra:
    """What does not depend on the parameters. It is not to be shared between threads."""

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        self.spec = spec
        self.centre = centre
        self.places = np.flatnonzero(spec.unknown)
        n, m = len(centre), len(self.places)
        self.units = sparse.eye_array(n, format="csr")[:, self.places]
        self.pattern = None
        local = all(process.bounded for process in spec.processes.values())
        if local and (m > _SMALL or n * m > _SMALL**2):
            # At such a rho no entry is zero by chance.
            some = {name: p.bounds[1] / np.pi for name, p in spec.processes.items()}
            self.pattern = Pattern(self._precision(*spec.rhos(some), self.units))
            self._polynomial = self._at_nodes(self.pattern)
        elif m > _DENSE_LIMIT or n * m > _DENSE_VALUES:
            raise UnsuitedError(
                f"a MESS has no sparse precision, and {m:,} unknown values among {n:,} places are "
                "too many for dense algebra"
            )
        self._last: tuple[tuple, tuple] = (), ()

    def _precision(self, rho: float, rho_error: float, columns: sparse.sparray) -> sparse.sparray:
        lag, error = self.spec.equation.lag, self.spec.equation.error
        product = lag.apply_transposed(rho, error.precision(rho_error, lag.apply(rho, columns)))
        return product if len(self.places) == len(self.centre) else product[self.places]

    def _at_nodes(self, pattern: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return nodes of each rho, and P's entries at each pair. P is quadratic in either."""
        equation = self.spec.equation
        lags, errors = (
            np.array([p.bounds[0], 0, p.bounds[1]]) if p.dependent else np.zeros(1)
            for p in (equation.lag, equation.error)
        )
        matrices = (self._precision(a, b, self.units) for a in lags for b in errors)
        return lags, errors, np.array([pattern.entries(P) for P in matrices])

    def products(self, rho: float, rho_error: float) -> tuple:
        """Return (P, C, G, fit, log_jacobian), which give the errors' sum of squares.

        It is x'P x + 2 x'C v + v'G v, for v = (fit - gamma, 1).
        """
        if self._last[0] != (rho, rho_error):
            equation = self.spec.equation
            lag, error, U = equation.lag, equation.error, equation.orthogonal[0]
            if self.pattern is None:
                P = self._precision(rho, rho_error, self.units.toarray())
            else:
                lags, errors, entries = self._polynomial
                weights = np.outer(_lagrange(lags, rho), _lagrange(errors, rho_error))
                P = weights.ravel() @ entries
            # Taking the fit out first keeps sums of squares from being differences of large ones.
            filtered = lag.apply(rho, self.centre)
            fit = equation.least_squares(filtered)
            D = np.column_stack([U, filtered - U @ fit])
            QD = error.precision(rho_error, D)
            C = lag.apply_transposed(rho, QD)[self.places]
            jacobian = lag.log_det(np.asarray(rho)) + error.log_det(np.asarray(rho_error))
            self._last = (rho, rho_error), (P, C, D.T @ QD, fit, float(jacobian))
        return self._last[1]

    def given(self, values: Values, sites: Sites) -> "Joint":
        """Return the distribution at one draw of the scalar parameters."""
        scalars = {name: float(value[0]) for name, value in values.items()}
        rho, rho_error = self.spec.rhos(scalars)
        P, C, G, fit, jacobian = self.products(rho, rho_error)
        variance = scalars["sigma"] ** 2
        factors: Factors
        if self.pattern is None:
            K = P / variance
            K.flat[:: len(K) + 1] += sites.precision
            factors = DenseFactors(K)
        else:
            factors = self.pattern.factors(P / variance, sites.precision)
        B = C / variance
        B[:, -1] -= sites.pull
        slopes = factors.solve(B)
        n = len(self.centre)
        constant = jacobian - (n * np.log(variance) + (n - len(B)) * LOG_2PI + factors.log_det) / 2
        squares = G / variance - B.T @ slopes
        coefficients = Coefficients.of(self.spec, scalars, fit, squares, constant)
        return Joint(factors, slopes[:, :-1], -slopes[:, -1] - slopes[:, :-1] @ fit, coefficients)


@dataclass(frozen=True)
class Joint:
    """Given gamma, x is ``base + slopes gamma`` plus noise whose precision has these `factors`."""

    factors: Factors
    slopes: np.ndarray
    base: np.ndarray
    coefficients: Coefficients

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of x."""
        return self.base + self.slopes @ self.coefficients.mean

    @cached_property
    def shared(self) -> np.ndarray:
        """The part of x's covariance that comes through gamma is this times its transpose."""
        return self.slopes @ self.coefficients.root

    @cached_property
    def sd(self) -> np.ndarray:
        """The standard deviations of x."""
        return np.sqrt(self.factors.variances() + np.vecdot(self.shared, self.shared))

    def draw(self, gamma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a row of x for each row of gamma."""
        x = self.factors.correlate(rng.standard_normal((len(self.base), len(gamma)))).T
        return x + self.base + gamma @ self.slopes.T
