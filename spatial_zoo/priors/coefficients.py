"""The prior on beta."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import rewrite_graph

from spatial_zoo.aliases import Operand
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.priors.user import UserPrior, interpreted, normal_moments

CONJUGATE_SD = 100.0


@dataclass(frozen=True)
class Scales:
    """What the default prior knows of the response: its centre, and three standard deviations."""

    centre: float
    level: float
    slope: float
    sigma: float

    @classmethod
    def of(cls, y: np.ndarray, intercept: bool) -> "Scales":
        """Scale everything to 2.5 sd(y), or root mean squares without an intercept."""
        s = 2.5 * float(np.std(y) if intercept else np.sqrt(np.mean(y**2)))
        return cls(float(y.mean()), s, s, s)


@dataclass(frozen=True, eq=False)
class BetaPrior:
    """The prior on beta.

    - "default": independent Normal slopes and level, scaled by `scales` and the columns.
    - "conjugate": Normal(0, 100 sigma). "flat": density 1.
    - "normal": the user's Normal, with these `moments`. "other": any other `user` prior.
    """

    scales: Scales
    intercept: bool
    kind: str = "default"
    user: UserPrior | None = None
    moments: tuple[np.ndarray, np.ndarray] | None = None

    def default_parts(self, Z: Operand) -> tuple[Operand, Operand]:
        """Return (sd, means): beta + (means . beta, 0, ..., 0) has independent entries of this sd.

        Z is an array, or a PyTensor matrix when the weights are learned.
        """
        first = np.arange(Z.shape[1] if isinstance(Z, np.ndarray) else Z.type.shape[1]) == 0
        first &= self.intercept
        means = Z.mean(axis=0) * float(self.intercept)
        spread = (((Z - means) ** 2).mean(axis=0) + first) ** 0.5
        return np.where(first, self.scales.level, self.scales.slope) / spread, means * ~first

    def normal(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return (m, T) with beta = m + T z for standard Normal z, if the prior has that form.

        The default's m is still to be multiplied by mean(L 1), and the conjugate T by sigma.
        """
        k = Z.shape[1]
        if self.kind == "conjugate":
            return np.zeros(k), CONJUGATE_SD * np.eye(k)
        if self.kind != "default":
            return self.moments
        sd, means = self.default_parts(Z)
        factor = np.diag(sd)
        factor[0] -= means * sd
        return np.eye(k)[0] * self.scales.centre * self.intercept, factor

    def replaced(self, prior: UserPrior, names: Sequence[str]) -> Self:
        """Return the user's prior on the coefficients `names` in place of this one."""
        k = len(names)
        variable = prior.example if prior.dist is None else prior.dist
        if prior.dist is not None and variable.ndim == 0:
            variable = change_dist_size(variable, (k,))
        known = rewrite_graph(variable.shape, include=("ShapeOpt", "canonicalize"))
        shape = tuple(map(int, interpreted([], known)()))
        if shape != (k,) or not variable.dtype.startswith("float"):
            raise ModelError(
                "The prior for beta must be continuous, with one entry for each of "
                f"{listing(names)}, but its shape is {shape}. Give it dims='coef', or use a scalar."
            )
        if prior.dist is None:
            return replace(self, kind="other", user=prior)
        moments = normal_moments(variable, k)
        kind = "other" if moments is None else "normal"
        return replace(self, kind=kind, user=replace(prior, dist=variable), moments=moments)
