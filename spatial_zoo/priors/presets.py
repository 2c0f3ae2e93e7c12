"""The prior presets, and a dict of the user's priors laid over the default."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from spatial_zoo.aliases import Prior
from spatial_zoo.errors import ModelError, suggestion
from spatial_zoo.priors import scalars as scalar
from spatial_zoo.priors.coefficients import BetaPrior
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


@dataclass(frozen=True, eq=False)
class Priors:
    """All of a model's priors. `scalars` has the free parameters other than beta."""

    preset: str
    beta: BetaPrior
    scalars: Mapping[str, ScalarPrior]
    user: Mapping[str, UserPrior]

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
    return scalar.normal(2 / r) if preset in _SCALED else scalar.uniform(-10 / r, 10 / r)


def _on_sigma(preset: str, scale: float) -> ScalarPrior:
    if preset in _SCALED:
        return scalar.half_normal(scale)
    if preset == "conjugate":
        return scalar.root_inverse_gamma(0.01, 0.01, scale / 2.5)
    return scalar.reciprocal(scale / 2.5)


def _split(priors: Mapping[str, Prior]) -> tuple[str, dict[str, Prior]]:
    """Return the preset that a dict lies over, and its other entries."""
    given = dict(priors)
    if not isinstance(given.get("beta"), str):
        return "adaptive" if "width" in given and "beta" not in given else "default", given
    if (preset := str(given.pop("beta"))) not in _SCALED:
        raise ModelError(
            f"In a dict of priors, beta can be 'adaptive', 'default' or a prior, not {preset!r}. "
            "The other presets go alone, as in priors='conjugate'."
        )
    return preset, given


def resolve_priors(
    priors: str | Mapping[str, Prior],
    beta: BetaPrior,
    names: Sequence[str],
    processes: Mapping[str, Process],
    sigma: float,
    own: Mapping[str, ScalarPrior],
    weights: object,
) -> Priors:
    """Turn the `priors` option into a prior for every parameter of a model.

    `beta`, the scale `sigma` and the likelihood's `own` priors are those of the default.
    """
    preset, given = _split(priors) if isinstance(priors, Mapping) else (priors, {})
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ModelError(
            f"There is no prior preset {preset!r}. {suggestion(preset, PRESETS)} To change single "
            "priors pass a dict, such as {'rho': pm.Normal.dist(0, 0.3)}."
        )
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

    user = {}
    for name, value in given.items():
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
    return Priors(preset, beta, scalars, user)
