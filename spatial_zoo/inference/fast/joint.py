"""The field where it is unknown, and beta, at given scalar parameters: one Normal distribution.

The field is ``centre + x``, and x is zero where the data give it. Gaussian *sites*
``exp(pull x - precision x^2 / 2)`` stand for whatever else is known of x. With Z beta = U gamma,
integrating x out leaves a Gaussian likelihood of gamma, whose prior is then a matter of k by k.
The intercepts of any groups are further entries of x, without sites.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Function, Numbers, Values
from spatial_zoo.inference.fast.coefficients import Coefficients
from spatial_zoo.linalg.factors import Factors
from spatial_zoo.processes import NUMERIC
from spatial_zoo.processes.laplacian import ICAR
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
    #: The same for the values that have sites, if those are not all of x.
    sited: "Joint | None" = None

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
        #: The number of entries of x that are the field, and the number of those that have sites.
        self.of_field = self.of_sites = len(self.places)

    def given(self, values: Values, sites: Sites) -> Joint:
        """Return the distribution at one draw of the scalar parameters."""
        return self._given({name: float(value[0]) for name, value in values.items()}, sites)

    def _given(self, scalars: Mapping[str, float], sites: Sites) -> Joint:
        raise NotImplementedError

    def group_sds(self, scalars: Mapping[str, float]) -> np.ndarray:
        """Return the prior sd of each group's intercept."""
        groupings = self.spec.design.groupings
        return np.repeat([scalars[g.scale] for g in groupings], [len(g.levels) for g in groupings])

    def at_sites(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the values that have sites, for rows of gamma and x."""
        return x[:, : self.of_sites]

    def errors(self, rho: Numbers, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return u = L field - mean, places by draws, for a latent field."""
        equation, (field, effects) = self.spec.equation, np.hsplit(x, [self.of_field])
        filtered = equation.lag.apply(rho, np.ascontiguousarray((field + self.centre).T))
        u = filtered - np.dot(equation.orthogonal[0], gamma.T)
        return u - self.spec.memberships @ effects.T if effects.size else u

    def constrained(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Make rows of x obey the constraint of an ICAR, which they nearly do."""
        if isinstance(error := self.spec.equation.error, ICAR):
            u = NUMERIC.scale(error.scale, self.errors(0.0, gamma, x))
            x[:, : self.of_field] -= NUMERIC.scale(error.inverse_scale, u - error.confined(u)).T
        return x

    def variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Split rows of x into the model's variables, which may share its memory."""
        spec, groupings = self.spec, self.spec.design.groupings
        ends = np.cumsum([self.of_field, *(len(g.levels) for g in groupings)])
        field, *effects = np.hsplit(x, ends[:-1])
        if self.of_sites:
            field += (self.centre + spec.likelihood.shift)[spec.unknown]
        own = {spec.likelihood.unknown: field} if self.of_field else {}
        return own | {g.name: a for g, a in zip(groupings, effects, strict=True)}
