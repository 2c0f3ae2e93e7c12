"""The prior presets, and a dict of the user's priors laid over the default."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import rewrite_graph

from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.models import scalar_priors as scalar
from spatial_zoo.models.layout import Layout
from spatial_zoo.models.scalar_priors import Prior
from spatial_zoo.models.user_priors import UserPrior, interpreted, normal_moments
from spatial_zoo.processes import Process

PRESETS = ("default", "conjugate", "flat", "jeffreys")
IMPROPER = ("flat", "jeffreys")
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
class Coefficients:
    """The prior on beta.

    - "default": independent Normal slopes and level, scaled by `scales` and the columns.
    - "conjugate": Normal(0, 100 sigma). "flat": density 1.
    - "normal": the user's Normal, with these `moments`. "other": any other `user` prior.
    """

    kind: Literal["default", "conjugate", "flat", "normal", "other"]
    scales: Scales
    intercept: bool
    user: UserPrior | None = None
    moments: tuple[np.ndarray, np.ndarray] | None = None

    def default_parts(self, Z: Any) -> tuple[Any, Any]:
        """Return (sd, means): beta + (means . beta, 0, ..., 0) has independent entries of this sd.

        Z is an array, or a PyTensor matrix when the weights are learned.
        """
        first = np.arange(Z.type.shape[1] if hasattr(Z, "type") else Z.shape[1]) == 0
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


@dataclass(frozen=True, eq=False)
class Priors:
    """All of a model's priors. `scalars` has the free parameters other than beta."""

    preset: str
    beta: Coefficients
    scalars: Mapping[str, Prior]
    user: Mapping[str, UserPrior]

    @property
    def collapsible(self) -> bool:
        """Whether beta integrates in closed form and the rest have plain densities."""
        plain = all(prior.log_density is not None for prior in self.scalars.values())
        return plain and self.beta.kind != "other"

    def describe(self) -> str | dict[str, str]:
        """Return the preset's name, or a description of each prior that replaces the default."""
        return {name: self.user[name].label for name in sorted(self.user)} or self.preset


def _on_rho(preset: str, process: Process) -> Prior:
    if process.bounded:
        return (
            scalar.jeffreys(process.W) if preset == "jeffreys" else scalar.uniform(*process.bounds)
        )
    if preset == "jeffreys":
        raise ModelError(
            "priors='jeffreys' is defined for the SAR and CAR kinds only. For a MESS model use "
            "priors='flat', 'conjugate' or 'default'."
        )
    r = process.W.radius
    return scalar.normal(2 / r) if preset == "default" else scalar.uniform(-10 / r, 10 / r)


def _on_sigma(preset: str, scale: float) -> Prior:
    if preset == "default":
        return scalar.half_normal(scale)
    if preset == "conjugate":
        return scalar.root_inverse_gamma(0.01, 0.01, scale / 2.5)
    return scalar.reciprocal(scale / 2.5)


def _on_beta(
    prior: UserPrior, names: Sequence[str], scales: Scales, intercept: bool
) -> Coefficients:
    variable, k = prior.example if prior.dist is None else prior.dist, len(names)
    if prior.dist is not None and variable.ndim == 0:
        variable = change_dist_size(variable, (k,))
    shape = interpreted([], rewrite_graph(variable.shape, include=("ShapeOpt", "canonicalize")))()
    if tuple(shape) != (k,) or not variable.dtype.startswith("float"):
        raise ModelError(
            f"The prior for beta must be continuous, with one entry for each of {listing(names)}, "
            f"but its shape is {tuple(map(int, shape))}. Give it dims='coef', or use a scalar."
        )
    if prior.dist is None:
        return Coefficients("other", scales, intercept, prior)
    moments = normal_moments(variable, k)
    prior = UserPrior("beta", variable, normalised=prior.normalised)
    return Coefficients("other" if moments is None else "normal", scales, intercept, prior, moments)


def resolve_priors(
    priors: Any,
    layout: Layout,
    names: Sequence[str],
    intercept: bool,
    scales: Scales,
    shape_parameters: Sequence[str],
) -> Priors:
    """Turn the `priors` option into a prior for every parameter of this model."""
    preset, given = ("default", priors) if isinstance(priors, Mapping) else (priors, {})
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ModelError(
            f"There is no prior preset {preset!r}. {suggestion(preset, PRESETS)} To change single "
            "priors pass a dict, such as {'rho': pm.Normal.dist(0, 0.3)}."
        )
    structure, learned = layout.typical, layout.learned
    scalars, bounds = {}, {}
    for name, process in sorted(layout.processes.items()):
        scalars[name], bounds[name] = _on_rho(preset, process), process.bounds
    scalars["sigma"] = _on_sigma(preset, scales.sigma * structure.error.typical_scale)
    scalars |= {name: scalar.gamma(2, 0.1) for name in shape_parameters}
    if learned is not None and learned.decay[0] < learned.decay[1]:
        scalars["decay"], bounds["decay"] = scalar.uniform(*learned.decay), learned.decay
    if learned is not None and len(learned.neighbors) > 1:
        scalars["neighbors"] = scalar.over_counts(learned.neighbors, None)

    kinds: dict[str, Any] = {"jeffreys": "flat"}
    beta, user = Coefficients(kinds.get(preset, preset), scales, intercept), {}
    for name, value in given.items():
        if name != "beta" and name not in scalars:
            raise ModelError(
                f"This model has no free parameter {name!r} to give a prior. "
                f"{suggestion(name, ['beta', *scalars])}"
            )
        user[name] = prior = UserPrior.read(
            name, value, *((names, list(scalars)) if name == "beta" else ())
        )
        if name == "beta":
            beta = _on_beta(prior, names, scales, intercept)
        elif name == "neighbors" and learned is not None:
            scalars[name] = scalar.over_counts(learned.neighbors, prior)
        else:
            scalars[name] = scalar.from_user(prior, bounds.get(name, scalar.POSITIVE))
    return Priors(preset, beta, scalars, user)
