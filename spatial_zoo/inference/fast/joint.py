"""The field where it is unknown, and beta, at given scalar parameters: one Normal distribution.

The field is ``centre + x``, and x is zero where the data give it. Gaussian *sites*
``exp(pull x - precision x^2 / 2)`` stand for whatever else is known of x. With Z beta = U gamma,
integrating x out leaves a Gaussian likelihood of gamma, whose prior is then a matter of k by k.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Function, Values
from spatial_zoo.inference.fast.coefficients import Coefficients
from spatial_zoo.linalg.factors import Factors
from spatial_zoo.specification.spec import Specification


class Sites(NamedTuple):
    """One entry of each for each unknown place."""

    precision: np.ndarray
    pull: np.ndarray


@dataclass(frozen=True)
class Joint:
    """Given gamma, x is ``base + slopes gamma`` plus noise whose precision has these `factors`."""

    factors: Factors
    slopes: np.ndarray
    base: np.ndarray
    coefficients: Coefficients
    #: `own_variances`, if they are known already.
    known_variances: np.ndarray | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of x."""
        return self.base + self.slopes @ self.coefficients.mean

    @cached_property
    def shared(self) -> np.ndarray:
        """The part of x's covariance that comes through gamma is this times its transpose."""
        return self.slopes @ self.coefficients.root

    @cached_property
    def own_variances(self) -> np.ndarray:
        """The variances of x given gamma."""
        return self.factors.variances() if self.known_variances is None else self.known_variances

    @cached_property
    def sd(self) -> np.ndarray:
        """The standard deviations of x."""
        return np.sqrt(self.own_variances + np.einsum("ij,ij->i", self.shared, self.shared))

    def deviations(
        self, gamma: np.ndarray, rng: np.random.Generator, shape: Function | None = None
    ) -> np.ndarray:
        """Draw x less its `mean`, a row for each row of gamma; `shape` acts on the noise."""
        x = np.ascontiguousarray(self.factors.draw(len(gamma), rng).T)
        x = x if shape is None else shape(x)
        x += np.dot(gamma - self.coefficients.mean, self.slopes.T)
        return x


class FieldAlgebra:
    """What does not depend on the parameters. It is not to be shared between threads."""

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        self.spec = spec
        self.centre = centre
        self.places = np.flatnonzero(spec.unknown)

    def given(self, values: Values, sites: Sites) -> Joint:
        """Return the distribution at one draw of the scalar parameters."""
        return self._given({name: float(value[0]) for name, value in values.items()}, sites)

    def _given(self, scalars: Mapping[str, float], sites: Sites) -> Joint:
        raise NotImplementedError

    def roughness(self, rho_error: float, u: np.ndarray) -> np.ndarray:
        """Return u'Q u for each column, or a bound on it."""
        return self.spec.equation.error.quadratic(rho_error, u)

    def constrained(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return rows of x that obey any constraint of the process, given rows that nearly do."""
        return x
