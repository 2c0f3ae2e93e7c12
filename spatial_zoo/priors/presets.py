"""The prior presets, and the `priors` option in its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from spatial_zoo.aliases import Prior
from spatial_zoo.errors import ModelError, suggestion
from spatial_zoo.priors import scalars as scalar
from spatial_zoo.priors.coefficients import BetaPrior
from spatial_zoo.priors.numbers import numbers_in
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.priors.user import UserPrior
from spatial_zoo.processes import Process

#: Each preset, with the kind of its prior on beta.
PRESETS = {
    "default": "default",
    "adaptive": "adaptive",
    "conjugate": "conjugate",
    "flat": "flat",
    "jeffreys": "flat",
}
IMPROPER = ("flat", "jeffreys")
# These differ in beta alone.
_SCALED = ("default", "adaptive")
# These set the other priors too, and keep their meaning when a parameter is fixed.
_BESIDE_NUMBERS = ("conjugate", "flat")


@dataclass(frozen=True, eq=False)
class Priors:
    """All of a model's priors. `hyperparameters` has those of the ones that are not fixed."""

    preset: str
    beta: BetaPrior
    hyperparameters: Mapping[str, ScalarPrior]
    user: Mapping[str, UserPrior]
    #: The numbers given in place of priors. `Specification.fixed` has these and all the others.
    numbers: Mapping[str, float] = field(default_factory=dict)

    @property
    def fixed(self) -> bool:
        """Whether each prior is a plain density, without parameters of its own."""
        plain = all(prior.plain for prior in self.hyperparameters.values())
        hierarchy = self.beta.user is not None and self.beta.user.dist is None
        return plain and not hierarchy and bool(self.beta.width.entries)

    @property
    def collapsible(self) -> bool:
        """Whether beta integrates in closed form and the rest have plain densities."""
        return self.fixed and self.beta.kind != "other"

    @property
    def names(self) -> list[str]:
        """The free parameters."""
        return ["beta", *self.hyperparameters, *["width"] * self.beta.adaptive]

    def with_kind(self, preset: str) -> "Priors":
        """Return the priors with the default's or the adaptive one on beta."""
        return replace(self, preset=preset, beta=replace(self.beta, kind=preset))

    def describe(self) -> str | dict[str, str]:
        """Return the preset's name, or a description of each prior that replaces the default."""
        labels = {name: self.user[name].label for name in sorted(self.user)}
        if labels and self.preset == "adaptive":
            labels["beta"] = self.preset
        return labels or self.preset


def prior_on_rho(preset: str, process: Process) -> ScalarPrior:
    """Return a preset's prior on the parameter of a process."""
    if preset == "jeffreys" and not process.tabulated:
        raise ModelError(
            "priors='jeffreys' is defined for the SAR and CAR kinds only. For a MESS model, bym2 "
            "or leroux use priors='flat', 'conjugate' or 'default'."
        )
    if process.bounded:
        return (
            scalar.jeffreys(process.W) if preset == "jeffreys" else scalar.uniform(*process.bounds)
        )
    r = process.W.radius
    return scalar.normal(2 / r) if preset in _SCALED else scalar.uniform(-10 / r, 10 / r)


def prior_on_sigma(preset: str, scale: float) -> ScalarPrior:
    """Return a preset's prior on sigma. The default is HalfNormal with this `scale`."""
    if preset in _SCALED:
        return scalar.half_normal(scale)
    if preset == "conjugate":
        return scalar.root_inverse_gamma(0.01, 0.01, scale / 2.5)
    return scalar.reciprocal(scale / 2.5)


@dataclass(frozen=True, eq=False)
class Request:
    """The `priors` option in its parts: a preset, the priors `given` over it, and `numbers`."""

    preset: str
    given: Mapping[str, Prior]
    numbers: Mapping[str, float]

    @classmethod
    def read(cls, priors: str | Mapping[str, Prior]) -> "Request":
        """Take the option apart."""
        if not isinstance(priors, Mapping):
            if not isinstance(priors, str) or priors not in PRESETS:
                raise ModelError(
                    f"There is no prior preset {priors!r}. {suggestion(priors, PRESETS)} To change "
                    "single priors pass a dict, such as {'rho': pm.Normal.dist(0, 0.3)}."
                )
            return cls(priors, {}, {})
        numbers = numbers_in(priors)
        given = {name: value for name, value in priors.items() if name not in numbers}
        if not isinstance(given.get("beta"), str):
            adaptive = "width" in given and "beta" not in given
            return cls("adaptive" if adaptive else "default", given, numbers)
        preset = str(given.pop("beta"))
        if preset not in _SCALED and (preset not in _BESIDE_NUMBERS or given or not numbers):
            raise ModelError(
                f"In a dict of priors, beta can be 'adaptive', 'default' or a prior, not "
                f"{preset!r}. The other presets go alone, as in priors='conjugate'; beside numbers "
                "and nothing else, beta can also be 'conjugate' or 'flat'."
            )
        return cls(preset, given, numbers)
