"""List a model's hyperparameters, and give each a prior or a fixed value."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from spatial_zoo.errors import ModelError, suggestion
from spatial_zoo.latent.hyperparameter import Dependence, Hyperparameter, Scale
from spatial_zoo.likelihoods import LIKELIHOODS, Likelihood
from spatial_zoo.likelihoods.rows import NormalRows
from spatial_zoo.priors import scalars
from spatial_zoo.priors.coefficients import BetaPrior, Scales
from spatial_zoo.priors.numbers import Range, check_numbers
from spatial_zoo.priors.presets import PRESETS, Priors, Request, prior_on_rho, prior_on_sigma
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.priors.user import UserPrior
from spatial_zoo.priors.widths import WidthPrior
from spatial_zoo.specification.graphs import LearnedGraph
from spatial_zoo.specification.model_types import MODEL_TYPES
from spatial_zoo.specification.spatial_design import SpatialDesign

#: The name of every hyperparameter that some built-in model has, other than those of its terms.
HYPERPARAMETER_NAMES = frozenset(
    [
        "sigma",
        *(name for row in MODEL_TYPES.values() for name in row.parameters),
        *(name for row in LIKELIHOODS.values() for name in row.parameters),
        *NormalRows.parameters,
        *LearnedGraph.parameters,
    ]
)


class Decay(Hyperparameter):
    """The decay of learned weights. Any prior on it is confined to the default's range."""

    def prior_from(self, given: UserPrior) -> ScalarPrior:
        """Return the user's prior, within the range that `LearnedKNN` was given."""
        return scalars.from_user(given, self.default.support)


class NeighborCount(Hyperparameter):
    """The number of neighbours of learned weights, which is one of a few whole numbers."""

    def prior_from(self, given: UserPrior) -> ScalarPrior:
        """Return the user's prior, renormalised over the counts that `LearnedKNN` allows."""
        every = np.arange(self.default.support[1] + 1)
        allowed = every[np.isfinite(self.default.log_density(every))]
        return scalars.over_counts(tuple(allowed.tolist()), given)


def _of_learned_graph(graph: LearnedGraph | None) -> list[Hyperparameter]:
    if graph is None:
        return []
    counts = graph.neighbors
    return [
        Decay("decay", Range(0, np.inf), scalars.uniform(*graph.decay)),
        NeighborCount("neighbors", Range(0, counts[-1] + 1), scalars.over_counts(counts, None)),
    ]


def list_hyperparameters(
    spatial: SpatialDesign, likelihood: Likelihood, scales: Scales, preset: str
) -> dict[str, Hyperparameter]:
    """Return every hyperparameter of a model by name, with the preset's prior as its default."""
    found: list[Hyperparameter] = []
    for name, process in sorted(spatial.processes.items()):
        found.append(Dependence.of(name, prior_on_rho(preset, process), process))
    unit = spatial.typical.error.typical_scale
    found.append(Scale.of("sigma", prior_on_sigma(preset, scales.sigma * unit), unit))
    for term in spatial.terms:
        found += term.hyperparameters(scales.width)
    found += likelihood.hyperparameters(scales)
    found += _of_learned_graph(spatial.learned)
    return {hyperparameter.name: hyperparameter for hyperparameter in found}


def choose_priors(
    request: Request,
    beta: BetaPrior,
    coefficients: Sequence[str],
    hyperparameters: Mapping[str, Hyperparameter],
    settled: Collection[str],
) -> Priors:
    """Lay the user's priors and numbers over the defaults.

    `beta` is the default prior on the `coefficients`. The likelihood or the weights have `settled`
    some of the hyperparameters, which get no prior.
    """
    free = {name: own for name, own in hyperparameters.items() if name not in settled}
    numbers = dict(request.numbers)
    check_numbers(numbers, {name: own.fixable for name, own in free.items()})
    priors = {name: own.default for name, own in free.items() if name not in numbers}

    beta = replace(beta, kind=PRESETS[request.preset])
    user: dict[str, UserPrior] = {}
    for name, given in request.given.items():
        if name == "beta":
            user[name] = UserPrior.read(name, given, {"coef": coefficients}, list(priors))
            beta = beta.replaced(user[name], coefficients)
        elif name == "width" and beta.kind == "adaptive":
            # Without blocks there is nothing to give it to, as for the smallest of nested models.
            if beta.blocks:
                user[name] = UserPrior.read(name, given, {"block": list(beta.blocks)})
                beta = replace(beta, width=WidthPrior.given(user[name], list(beta.blocks)))
        elif name in priors:
            user[name] = UserPrior.read(name, given)
            priors[name] = free[name].prior_from(user[name])
        else:
            raise ModelError(
                f"This model has no free parameter {name!r} to give a prior. "
                f"{suggestion(name, ['beta', *priors])}"
            )
    return Priors(request.preset, beta, priors, user, numbers)
