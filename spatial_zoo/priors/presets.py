"""The prior presets, and a dict of the user's priors laid over the default."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from spatial_zoo.aliases import Prior
from spatial_zoo.errors import ModelError, suggestion
from spatial_zoo.priors import scalars as scalar
from spatial_zoo.priors.coefficients import BetaPrior
from spatial_zoo.priors.numbers import check_numbers, numbers_in
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.priors.user import UserPrior
from spatial_zoo.priors.widths import WidthPrior
from spatial_zoo.processes import Process
from spatial_zoo.weights import LearnedKNN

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
    """All of a model's priors. `scalars` has the free parameters other than beta."""

    preset: str
    beta: BetaPrior
    scalars: Mapping[str, ScalarPrior]
    user: Mapping[str, UserPrior]
    #: The numbers given in place of priors. `Specification.fixed` has these and all the others.
    numbers: Mapping[str, float] = field(default_factory=dict)

    @property
    def fixed(self) -> bool:
        """Whether each prior is a plain density, without parameters of its own."""
        plain = all(prior.plain for prior in self.scalars.values())
        hierarchy = self.beta.user is not None and self.beta.user.dist is None
        return plain and not hierarchy and bool(self.beta.width.entries)

    @property
    def collapsible(self) -> bool:
        """Whether beta integrates in closed form and the rest have plain densities."""
        return self.fixed and self.beta.kind != "other"

    @property
    def names(self) -> list[str]:
        """The free parameters."""
        return ["beta", *self.scalars, *["width"] * self.beta.adaptive]

    def with_kind(self, preset: str) -> "Priors":
        """Return the priors with the default's or the adaptive one on beta."""
        return replace(self, preset=preset, beta=replace(self.beta, kind=preset))

    def describe(self) -> str | dict[str, str]:
        """Return the preset's name, or a description of each prior that replaces the default."""
        labels = {name: self.user[name].label for name in sorted(self.user)}
        if labels and self.preset == "adaptive":
            labels["beta"] = self.preset
        return labels or self.preset


def _on_rho(preset: str, process: Process) -> ScalarPrior:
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


def _on_sigma(preset: str, scale: float) -> ScalarPrior:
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


def resolve_priors(
    request: Request,
    beta: BetaPrior,
    names: Sequence[str],
    processes: Mapping[str, Process],
    sigma: float,
    own: Mapping[str, ScalarPrior],
    weights: object,
    settled: Collection[str] = (),
) -> Priors:
    """Turn the `priors` option into a prior for every parameter of a model.

    `beta`, the scale `sigma` and the likelihood's `own` priors are those of the default. The
    likelihood has `settled` some parameters, which get no prior.
    """
    preset = request.preset
    beta = replace(beta, kind=PRESETS[preset])
    bounds = {name: process.bounds for name, process in processes.items()}
    scalars = {name: _on_rho(preset, processes[name]) for name in sorted(processes)}
    scalars |= {"sigma": _on_sigma(preset, sigma), **own}
    bounds |= {name: (0.0, prior.support[1]) for name, prior in own.items()}
    counts = weights.neighbors if isinstance(weights, LearnedKNN) else ()
    if isinstance(weights, LearnedKNN) and weights.decay[0] < weights.decay[1]:
        bounds["decay"] = weights.decay
        scalars["decay"] = scalar.uniform(*weights.decay)
    if len(counts) > 1:
        scalars["neighbors"] = scalar.over_counts(counts, None)

    # Learned weights hold their own numbers, as ranges of one value.
    learned = ("neighbors", "decay") if counts else ()
    numbers = {name: x for name, x in request.numbers.items() if name not in learned}
    scalars = {name: prior for name, prior in scalars.items() if name not in settled}
    check_numbers(numbers, scalars, processes)
    scalars = {name: prior for name, prior in scalars.items() if name not in numbers}

    user = {}
    for name, value in request.given.items():
        if name == "beta":
            user[name] = UserPrior.read(name, value, {"coef": names}, list(scalars))
            beta = beta.replaced(user[name], names)
            continue
        if name == "width" and beta.kind == "adaptive":
            # Without blocks there is nothing to give it to, as for the smallest of nested models.
            if beta.blocks:
                user[name] = UserPrior.read(name, value, {"block": list(beta.blocks)})
                beta = replace(beta, width=WidthPrior.given(user[name], list(beta.blocks)))
            continue
        if name not in scalars:
            raise ModelError(
                f"This model has no free parameter {name!r} to give a prior. "
                f"{suggestion(name, ['beta', *scalars])}"
            )
        user[name] = UserPrior.read(name, value)
        if name == "neighbors":
            scalars[name] = scalar.over_counts(counts, user[name])
        else:
            scalars[name] = scalar.from_user(user[name], bounds.get(name, scalar.POSITIVE))
    return Priors(preset, beta, scalars, user, numbers)
