"""The prior on beta."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import vectorize_graph

from spatial_zoo.aliases import Function, Operand
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.priors.user import UserPrior, interpreted, normal_moments
from spatial_zoo.priors.widths import WidthPrior

CONJUGATE_SD = 100.0


class Columns(Protocol):
    """What the prior on beta reads of a model's equation."""

    @property
    def Z(self) -> np.ndarray:
        """The design matrix."""

    @property
    def triangular(self) -> np.ndarray:
        """The upper triangular R with Z'Z = R'R."""


@dataclass(frozen=True)
class Scales:
    """What the default prior knows of the response: its centre, and four standard deviations."""

    centre: float
    level: float
    slope: float
    sigma: float
    width: float = 1.0

    @classmethod
    def of(cls, y: np.ndarray, intercept: bool) -> "Scales":
        """Scale everything to sd(y), or its root mean square without an intercept."""
        s = float(np.std(y) if intercept else np.sqrt(np.mean(y**2)))
        return cls(float(y.mean()), 2.5 * s, 2.5 * s, 2.5 * s, s)


@dataclass(frozen=True, eq=False)
class BetaPrior:
    """The prior on beta.

    - "default": independent Normal slopes and level, scaled by `scales` and the columns.
    - "adaptive": the same level, and each of the `blocks` of columns with a `width` of its own.
    - "conjugate": Normal(0, 100 sigma). "flat": density 1.
    - "normal": the user's Normal, with these `moments`. "other": any other `user` prior.
    """

    scales: Scales
    intercept: bool
    #: The number of columns in each block that has any.
    blocks: Mapping[str, int]
    width: WidthPrior
    kind: str = "default"
    user: UserPrior | None = None
    moments: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def default(cls, scales: Scales, intercept: bool, sizes: Mapping[str, int]) -> Self:
        """Return the default prior, for blocks of these `sizes`."""
        return cls(scales, intercept, {}, WidthPrior.default(scales.width)).on(sizes)

    def on(self, sizes: Mapping[str, int]) -> Self:
        """Return the same prior for blocks of other sizes."""
        return replace(self, blocks={name: size for name, size in sizes.items() if size})

    @property
    def adaptive(self) -> bool:
        """Whether there are widths to learn."""
        return self.kind == "adaptive" and bool(self.blocks)

    @property
    def levelled(self) -> bool:
        """Whether the prior's mean is multiplied by mean(L 1)."""
        return self.kind in ("default", "adaptive")

    def block_scales(self, n: int) -> np.ndarray:
        """Return the sd of Z beta along each vector of an orthonormal basis, at widths of 1."""
        sizes = np.array(list(self.blocks.values()), dtype=int)
        level = [self.scales.level] * self.intercept
        return np.sqrt(n) * np.append(level, np.repeat(sizes**-0.5, sizes))

    def factor(self, equation: Columns) -> np.ndarray:
        """Return the adaptive prior's T, at widths of 1."""
        return np.linalg.solve(equation.triangular, np.diag(self.block_scales(len(equation.Z))))

    def default_parts(self, Z: Operand) -> tuple[Operand, Operand]:
        """Return (sd, means): beta + (means . beta, 0, ..., 0) has independent entries of this sd.

        Z is an array, or a PyTensor matrix when the weights are learned.
        """
        first = np.arange(Z.shape[1] if isinstance(Z, np.ndarray) else Z.type.shape[1]) == 0
        first &= self.intercept
        means = Z.mean(axis=0) * float(self.intercept)
        spread = (((Z - means) ** 2).mean(axis=0) + first) ** 0.5
        return np.where(first, self.scales.level, self.scales.slope) / spread, means * ~first

    def normal(self, equation: Columns) -> tuple[np.ndarray, np.ndarray] | None:
        """Return (m, T) with beta = m + T z for standard Normal z, if the prior has that form.

        If `levelled`, m is still to be multiplied by mean(L 1). The conjugate T is still to be
        multiplied by sigma, and the adaptive T by the widths.
        """
        k = equation.Z.shape[1]
        if self.kind == "conjugate":
            return np.zeros(k), CONJUGATE_SD * np.eye(k)
        return self.scaled_moments(equation) if self.levelled else self.moments

    def scaled_moments(self, equation: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return `normal` for the default and the adaptive prior."""
        mean = np.eye(equation.Z.shape[1])[0] * self.scales.centre * self.intercept
        if self.adaptive:
            return mean, self.factor(equation)
        sd, means = self.default_parts(equation.Z)
        factor = np.diag(sd)
        factor[0] -= means * sd
        return mean, factor

    @cached_property
    def log_density(self) -> Function:
        """The user's fixed prior, as a function of rows of beta."""
        dist: Any = self.user and self.user.dist
        rows = pt.matrix(dtype="float64")
        one = pt.tensor(dtype="float64", shape=dist.type.shape)
        function = interpreted([rows], vectorize_graph(pm.logp(dist, one).sum(), {one: rows}))

        def log_density(beta: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.nan_to_num(function(beta), nan=-np.inf, neginf=-np.inf)

        return log_density

    def replaced(self, prior: UserPrior, names: Sequence[str]) -> Self:
        """Return the user's prior on the coefficients `names` in place of this one."""
        k = len(names)
        variable = prior.example if prior.dist is None else prior.dist
        if prior.dist is not None and variable.ndim == 0:
            variable = change_dist_size(variable, (k,))
        prior = replace(prior, dist=None if prior.dist is None else variable)
        if (shape := prior.shape) != (k,) or not variable.dtype.startswith("float"):
            raise ModelError(
                "The prior for beta must be continuous, with one entry for each of "
                f"{listing(names)}, but its shape is {shape}. Give it dims='coef', or use a scalar."
            )
        if prior.dist is None:
            return replace(self, kind="other", user=prior)
        moments = normal_moments(variable, k)
        kind = "other" if moments is None else "normal"
        return replace(self, kind=kind, user=prior, moments=moments)
