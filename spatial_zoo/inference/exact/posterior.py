"""The exact posterior of a model: on its graph, or on each of its learned graphs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.inference.exact.adaptive import AdaptiveIntegrand
from spatial_zoo.inference.exact.integrand import Integrand
from spatial_zoo.inference.exact.on_graph import MANY_PLACES, GraphPosterior
from spatial_zoo.linalg.interpolation import decay_nodes_needed
from spatial_zoo.linalg.threads import blas_threads_for
from spatial_zoo.progress import track
from spatial_zoo.specification.spec import Specification

_SCREENING_NODES = 5
_MAX_NODES = 64
# Interpolating over the decay may change a log density by this much.
_TOLERANCE = 0.01
# A number of neighbours this far below the best log evidence is left out.
_NEGLIGIBLE = 30.0


def _integrand(spec: Specification) -> type[Integrand]:
    return AdaptiveIntegrand if spec.priors.beta.adaptive else Integrand


def _learned_parts(
    spec: Specification, counts: tuple[int, ...], coarse: bool
) -> tuple[list[GraphPosterior], bool]:
    """Solve each number of neighbours, adding nodes of the decay for those that matter.

    The second result says whether the nodes ran out.
    """
    priors = spec.priors.hyperparameters
    log_priors = priors["neighbors"].log_density(np.array(counts)) if counts[1:] else np.zeros(1)
    decay = priors["decay"].support if "decay" in priors else (1.0, 1.0)
    most = _SCREENING_NODES if len(spec.y) > MANY_PLACES else _MAX_NODES
    pending = [
        (int(k), min(decay_nodes_needed(*decay, k), most), log_prior)
        for k, log_prior in zip(counts, log_priors, strict=True)
        if log_prior > -np.inf
    ]
    solved: dict[int, tuple[GraphPosterior, float]] = {}
    while pending:
        for k, nodes, log_prior in track(pending, "Numbers of neighbours"):
            part = GraphPosterior.solve(_integrand(spec)(spec, k, nodes), log_prior, coarse)
            solved[k] = replace(part, integrand=part.working()), part.decay_error()
        floor = max(part.log_evidence - error for part, error in solved.values()) - _NEGLIGIBLE
        solved = {k: pair for k, pair in solved.items() if pair[0].log_evidence + pair[1] > floor}
        rough = {k: part for k, (part, error) in solved.items() if error > _TOLERANCE}
        pending = [
            (k, 2 * part.integrand.decay_nodes - 1, part.log_prior)
            for k, part in rough.items()
            if part.integrand.decay_nodes < _MAX_NODES
        ]
    return [part for part, _ in solved.values()], bool(rough)


@dataclass(frozen=True)
class ExactPosterior:
    """A mixture of parts, one for each number of neighbours."""

    parts: Sequence[GraphPosterior]
    rough_decay: bool = False

    @classmethod
    def of(cls, spec: Specification, coarse: bool = False) -> "ExactPosterior":
        """Solve a specification, once. A `coarse` solution gives the evidence alone."""
        key = "coarse" if coarse and "exact" not in spec.cache else "exact"
        if key not in spec.cache:
            with blas_threads_for(len(spec.y), len(spec.names)):
                if (learned := spec.spatial.learned) is None:
                    posterior = cls([GraphPosterior.solve(_integrand(spec)(spec), coarse=coarse)])
                else:
                    posterior = cls(*_learned_parts(spec, learned.neighbors, coarse))
            spec.cache[key] = posterior
        spec.cache[key].check()
        return spec.cache[key]

    def check(self) -> None:
        """Raise or warn if the grids do not stand for the posterior."""
        if self.rough_decay:
            warn(
                "The likelihood changes too fast with the decay to be interpolated over its range. "
                "Narrow LearnedKNN's decay.",
                AccuracyWarning,
            )
        for part, probability in zip(self.parts, self.probabilities, strict=True):
            if probability > 1e-4:
                part.check()

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, by quadrature."""
        return float(logsumexp([part.log_evidence for part in self.parts]))

    @property
    def probabilities(self) -> np.ndarray:
        """The posterior probability of each part."""
        return softmax([part.log_evidence for part in self.parts])

    def determinant_error(self) -> float:
        """Return the evidence's standard error from log-determinants; warn if they move rho."""
        return max(part.determinant_error() for part in self.parts)

    def draw(self, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return independent draws of every parameter."""
        self.determinant_error()
        sizes = rng.multinomial(size, self.probabilities)
        draws = [
            part.draw(count, rng) for part, count in zip(self.parts, sizes, strict=True) if count
        ]
        order = rng.permutation(size) if len(draws) > 1 else slice(None)
        return {name: np.concatenate([some[name] for some in draws])[order] for name in draws[0]}
