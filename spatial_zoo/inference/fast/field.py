"""The posterior of a model with a latent field, groups, or Gaussian responses that are missing.

At each node of the scalar parameters, the unknown field and beta are Normal: exactly, or by
expectation propagation. The scalar parameters are drawn from the surface through the nodes'
likelihoods, and then completed with the rest. A Normal response whose likelihood is too rough for
a surface is solved at each draw instead.
"""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast import importance
from spatial_zoo.inference.fast.coefficients import normal_prior
from spatial_zoo.inference.fast.completion import Completed, Completion, one_by_one
from spatial_zoo.inference.fast.importance import Pool, Proposal
from spatial_zoo.inference.fast.nodes import Node, Nodes
from spatial_zoo.inference.fast.result import CheckError, UnsuitedError
from spatial_zoo.inference.fast.surface import explore
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.threads import one_blas_thread
from spatial_zoo.specification.spec import Specification

#: Expectation propagation passes its check if it moves no parameter by more sd than this.
MAX_ERROR = 0.1
# The surface's error in the log density: beside expectation propagation, and as the only error.
_TOLERANCE, _EXACT_TOLERANCE = 0.04, 0.005
# Importance weights over a field degenerate beyond a small map, and their pool must fit in memory.
_SMALL_MAP, _TINY_MAP = 500, 100
_WEIGHED_VALUES = 3_500
_CHECKED_NODES = 10
_FEW_SCALARS, _MAX_ROUNDS = 3, 3


class _Errors(NamedTuple):
    """Expectation propagation's correction to the evidence, that one's error, and its own in sd."""

    correction: float = 0.0
    of_evidence: float = 0.0
    of_parameters: float = 0.0


def _off_by(error: float) -> CheckError:
    return CheckError(f"expectation propagation is off by {error:.2g} sd, above {MAX_ERROR}")


class FieldPosterior:
    """See the module. Draws are weighted if beta's prior is not Normal, or the sites fall short."""

    @one_blas_thread()
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._turn = threading.Lock()
        self._stand_in = spec.priors.beta.kind == "other"
        if self._stand_in and spec.draw_size > _WEIGHED_VALUES:
            raise UnsuitedError(
                "its prior on beta is not Normal, and its field is too large for that"
            )
        self._nodes = nodes = Nodes(spec)
        self._can_weigh = len(spec.y) <= _SMALL_MAP
        modes, best = nodes.modes()
        # Sites that are far off at the mode will not do better around it.
        if not self._can_weigh and (error := self._errors_at(best)[2]) > 1.5 * MAX_ERROR:
            raise _off_by(error)
        tolerance = _TOLERANCE if nodes.propagation else _EXACT_TOLERANCE
        patient = nodes.propagation is not None or len(nodes.coordinates.each) <= _FEW_SCALARS
        self._explored = explore(nodes.add, nodes.coordinates.log_prior, modes, tolerance, patient)
        self._one_by_one = self._explored.error == np.inf
        if self._one_by_one and nodes.propagation is not None:
            count = len(nodes)
            raise CheckError(f"its posterior is too irregular to interpolate from {count} nodes")
        if self._one_by_one:
            self._explored = self._explored._replace(proposal=self._refitted())

    def _refitted(self) -> Proposal:
        """Return a proposal fitted to the true density, where the surface's is too rough."""
        proposal, rng = self._explored.proposal, np.random.default_rng(0)
        for _ in range(_MAX_ROUNDS):
            points, density = proposal.draw(500 * len(proposal.mean), rng)
            log_weights = one_by_one(self._nodes, points, rng).log_weights - density
            pool = Pool({"points": points, "density": density}, log_weights)
            proposal = proposal.refitted(pool, rng)
            if pool.share > 0.5:
                break
        return proposal

    def _errors_at(self, node: Node) -> tuple[float, float, float]:
        if self._nodes.propagation is None:
            return 0.0, 0.0, 0.0
        return self._nodes.propagation.errors(self._nodes.joint(node), node.values, node.sites)

    @cached_property
    def _errors(self) -> _Errors:
        pool, rng = self._explored.pool, np.random.default_rng(0)
        masses = np.bincount(pool.values["node"], pool.weights)
        chosen = importance.resample(masses, _CHECKED_NODES, rng)
        chosen, counts = np.unique(chosen, return_counts=True)
        rows = [self._errors_at(self._nodes[i]) for i in chosen]
        terms, noise, marginal = np.repeat(rows, counts, axis=0).T
        # An error in the log density moves no mean by more sd than its own sd over the posterior.
        worst = max(terms.std(), marginal.mean())
        return _Errors(terms.mean(), np.hypot(terms.mean() / 2, noise.mean()), float(worst))

    @cached_property
    def _weighs_sites(self) -> bool:
        """Whether the sites need weights. It gives up where weights could not help."""
        error = self._errors.of_parameters
        if error > MAX_ERROR and not self._can_weigh:
            raise _off_by(error)
        # The sites suit the Normal that stands in for beta's prior, which matters on a tiny map.
        unsuited = self._stand_in and len(self.spec.y) <= _TINY_MAP
        return self._nodes.propagation is not None and (error > MAX_ERROR or unsuited)

    @property
    def _method(self) -> str:
        if self._weighs_sites or self._stand_in or self._one_by_one:
            return "importance"
        return "ep" if self._nodes.propagation else "exact"

    def _scalars(self, size: int, rng: np.random.Generator) -> Pool:
        return self._explored.surface.pool(self._explored.proposal, size, rng)

    def _complete(self, draws: Values, rng: np.random.Generator) -> Pool:
        """Return every variable, with the weights that beta and the field call for."""
        completion = Completion(self._nodes, self._explored.surface, self._weighs_sites, rng)
        return self._named(draws["points"], completion.at(draws))

    def _named(self, points: np.ndarray, rest: Completed) -> Pool:
        spec, nodes, prior = self.spec, self._nodes, self.spec.priors.beta
        gamma, widths, x, log_weights = rest
        values = {"beta": solve_triangular(spec.equation.orthogonal[1], gamma.T).T}
        values |= nodes.coordinates.variables(points)
        if prior.adaptive:
            values["width"] = widths
        if self._stand_in:
            log_weights += prior.log_density(values["beta"]) - self._stand_in_density(gamma)
        return Pool(values | nodes.algebra.variables(x), log_weights)

    def _stand_in_density(self, gamma: np.ndarray) -> np.ndarray:
        """Return beta's log density under the Normal that stands in for its prior."""
        (origin, spread), R = normal_prior(self.spec), self.spec.equation.orthogonal[1]
        e = solve_triangular(spread, (gamma - origin).T)
        volume = np.log(np.diag(spread) / np.diag(R)).sum()
        return -((e**2).sum(axis=0) + len(R) * LOG_2PI) / 2 - volume

    def _weighted(self, size: int, rng: np.random.Generator) -> Pool:
        if self._one_by_one:
            points, density = self._explored.proposal.draw(size, rng)
            pool = self._named(points, one_by_one(self._nodes, points, rng))
            return Pool(pool.values, pool.log_weights - density)
        scalars = self._scalars(size, rng)
        # Draws without weight may lie far from every node, so the best is completed in their place.
        rows = np.where(scalars.weights < 1e-12, scalars.weights.argmax(), np.arange(size))
        rest = self._complete({name: x[rows] for name, x in scalars.values.items()}, rng)
        return Pool(rest.values, rest.log_weights + scalars.log_weights)

    @one_blas_thread()
    def draw(self, size: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict]:
        """Return draws by name, and the method with the results of its check."""
        with self._turn:
            attrs: dict = {"method": self._method}
            if not self._one_by_one:
                attrs["interpolation_error"] = self._explored.error
            if self._nodes.propagation:
                attrs["ep_error"] = self._errors.of_parameters
            if attrs["method"] == "importance":
                values, checks = importance.resampled(partial(self._weighted, rng=rng), size, rng)
                return values, attrs | checks
            values, checks = importance.resampled(partial(self._scalars, rng=rng), size, rng)
            return self._complete(values, rng).values, attrs | checks

    @one_blas_thread()
    def left_out(self) -> Callable[[Values], np.ndarray]:
        """Return the function from draws of the scalars to `Nodes.left_out` at the scored rows."""
        nodes, surface = self._nodes, self._explored.surface
        with self._turn:
            known = np.array([nodes.left_out(node)[self.spec.scored] for node in nodes])
        # Beyond the nodes the interpolation could go anywhere.
        ends = known.min(axis=0) - 1, known.max(axis=0) + 1
        return lambda values: np.clip(
            surface.weights(nodes.coordinates.points(values)) @ known, *ends
        )

    @one_blas_thread()
    def evidence(self, rng: np.random.Generator) -> tuple[float, float, str]:
        """Return the log marginal likelihood, its error and the method."""
        with self._turn:
            method = self._method
            errors = _Errors() if self._weighs_sites else self._errors
            source = self._weighted if method == "importance" else self._scalars
            value, noise = importance.log_evidence(partial(source, rng=rng))
        of_surface = 0.0 if self._one_by_one else self._explored.error / 2
        total = np.linalg.norm([noise, errors.of_evidence, of_surface])
        return value + errors.correction, float(total), "ep" if method == "ep" else "importance"
