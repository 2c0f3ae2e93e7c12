"""The posterior of a model with a latent field, components, or Normal responses that are missing.

The hyperparameters are drawn from a surface through the nodes' likelihoods, and each draw is then
completed with the other variables. The result has one of three methods.

==============  ================================================================================
"exact"         The response is Normal, so the surface is the only approximation.
"ep"            The sites are those of expectation propagation, and have passed their check.
"importance"    The completed draws are weighted: for sites that failed that check, for a prior on
                beta that is not Normal, or for a Normal response that no surface could follow.
==============  ================================================================================
"""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.completion import Completed, Completion, at_each_point
from spatial_zoo.inference.fast.gaussian.coefficients import normal_prior
from spatial_zoo.inference.fast.hyperparameters.exploration import explore
from spatial_zoo.inference.fast.importance.pool import Pool, log_evidence, resample, resampled
from spatial_zoo.inference.fast.importance.proposal import Proposal
from spatial_zoo.inference.fast.nodes import Node, Nodes
from spatial_zoo.inference.fast.propagation.accuracy import Accuracy, accuracy
from spatial_zoo.inference.fast.result import CheckError, Evidence, Report, UnsuitedError
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.threads import one_blas_thread
from spatial_zoo.specification.spec import Specification

#: Expectation propagation passes its check if it moves no parameter by more sd than this.
MAX_ERROR = 0.1
# Sites that are this far off at the mode will not pass around it, so no surface is built for them.
_HOPELESS_ERROR = 0.15
# The check is made at this many nodes, drawn by their posterior mass.
_CHECKED_NODES = 10
# The surface's error in the log density: beside expectation propagation, and as the only error.
_TOLERANCE, _EXACT_TOLERANCE = 0.04, 0.005
# With more hyperparameters than this, a Normal response is soon solved at each draw instead.
_FEW_HYPERPARAMETERS = 3
# Its proposal is then refitted at most this often, on this many points for each hyperparameter.
_MOST_REFITS, _REFIT_POINTS = 3, 500
# Importance weights for the sites degenerate beyond this many rows.
_MOST_WEIGHTED_ROWS = 500
# Up to this many rows, beta's true prior moves the field enough that the sites must be weighted.
_TINY_MAP = 100
# Weighted draws are held whole, which limits the values that one draw may have.
_MOST_WEIGHTED_VALUES = 3_500
# A draw with less than this share of the weight is never resampled.
_NEGLIGIBLE_WEIGHT = 1e-12


class _Errors(NamedTuple):
    """What expectation propagation misses, over the posterior of the hyperparameters."""

    #: The correction to the log evidence, and that correction's own error.
    correction: float = 0.0
    of_evidence: float = 0.0
    #: The most that any parameter is off, in standard deviations.
    of_parameters: float = 0.0


def _off_by(error: float) -> CheckError:
    return CheckError(f"expectation propagation is off by {error:.2g} sd, above {MAX_ERROR}")


class LatentPosterior:
    """Building it explores the hyperparameters. Draws and the evidence then reuse its nodes."""

    @one_blas_thread()
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._turn = threading.Lock()
        #: Whether a Normal prior stands in for beta's own, which weights must then put right.
        self._weighs_prior = spec.priors.beta.kind == "other"
        if self._weighs_prior and spec.draw_size > _MOST_WEIGHTED_VALUES:
            raise UnsuitedError(
                "its prior on beta is not Normal, and its field is too large for that"
            )
        self._can_weigh_sites = len(spec.y) <= _MOST_WEIGHTED_ROWS
        self._nodes = nodes = Nodes(spec)
        modes, best = nodes.modes()
        if not self._can_weigh_sites:
            error = self._accuracy_at(best).of_marginals
            if error > _HOPELESS_ERROR:
                raise _off_by(error)

        is_normal = nodes.propagation is None
        tolerance = _EXACT_TOLERANCE if is_normal else _TOLERANCE
        patient = not is_normal or nodes.space.dimension <= _FEW_HYPERPARAMETERS
        self._explored = explore(nodes.add, nodes.space.log_prior, modes, tolerance, patient)
        self._has_surface = bool(np.isfinite(self._explored.error))
        if not self._has_surface:
            if not is_normal:
                count = len(nodes)
                raise CheckError(
                    f"its posterior is too irregular to interpolate from {count} nodes"
                )
            self._explored = self._explored._replace(proposal=self._refitted_proposal())

    @one_blas_thread()
    def draw(self, size: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], Report]:
        """Return draws by name, and the method with the results of its checks."""
        with self._turn:
            report: Report = {"method": self._method}
            if self._has_surface:
                report["interpolation_error"] = self._explored.error
            if self._nodes.propagation:
                report["ep_error"] = self._errors.of_parameters
            if self._method == "importance":
                values, checks = resampled(partial(self._weighted_draws, rng=rng), size, rng)
                return values, report | checks
            # Nothing more is weighted, so only the draws that are kept need to be completed.
            kept, checks = resampled(partial(self._hyperparameter_draws, rng=rng), size, rng)
            return self._complete(kept, rng).values, report | checks

    @one_blas_thread()
    def evidence(self, rng: np.random.Generator) -> Evidence:
        """Return the marginal likelihood, whose error includes that of every approximation."""
        with self._turn:
            method = self._method
            errors = _Errors() if self._weighs_sites else self._errors
            sampler = self._weighted_draws if method == "importance" else self._hyperparameter_draws
            value, of_sampling = log_evidence(partial(sampler, rng=rng))
        # The surface's errors have both signs, so about half of their size is left in its integral.
        of_surface = self._explored.error / 2 if self._has_surface else 0.0
        error = float(np.linalg.norm([of_sampling, errors.of_evidence, of_surface]))
        return Evidence(value + errors.correction, error, "ep" if method == "ep" else "importance")

    @one_blas_thread()
    def left_out(self) -> Callable[[Values], np.ndarray]:
        """Return the function from draws of the hyperparameters to leave-one-out log densities."""
        nodes, surface = self._nodes, self._explored.surface
        with self._turn:
            known = np.array([nodes.left_out(node)[self.spec.scored] for node in nodes])
        # Beyond the nodes the interpolation could go anywhere, so it is kept near their range.
        lowest, highest = known.min(axis=0) - 1, known.max(axis=0) + 1

        def at(values: Values) -> np.ndarray:
            return np.clip(surface.weights(nodes.space.points(values)) @ known, lowest, highest)

        return at

    @property
    def _method(self) -> str:
        if self._weighs_sites or self._weighs_prior or not self._has_surface:
            return "importance"
        return "ep" if self._nodes.propagation else "exact"

    def _accuracy_at(self, node: Node) -> Accuracy:
        if (propagation := self._nodes.propagation) is None:
            return Accuracy()
        return accuracy(propagation.rows, self._nodes.gaussian(node), node.values, node.sites)

    @cached_property
    def _errors(self) -> _Errors:
        pool = self._explored.pool
        masses = np.bincount(pool.values["node"], pool.weights)
        chosen = resample(masses, _CHECKED_NODES, np.random.default_rng(0))
        distinct, counts = np.unique(chosen, return_counts=True)
        each = [self._accuracy_at(self._nodes[i]) for i in distinct]
        corrections, standard_errors, of_marginals = np.repeat(each, counts, axis=0).T
        # An error in the log density moves no mean by more sd than its own sd over the posterior.
        of_parameters = max(corrections.std(), of_marginals.mean())
        # The terms that follow the correction are taken to be half its size.
        of_evidence = np.hypot(corrections.mean() / 2, standard_errors.mean())
        return _Errors(corrections.mean(), of_evidence, float(of_parameters))

    @cached_property
    def _weighs_sites(self) -> bool:
        """Whether the sites need weights. It gives up where weights could not help."""
        if self._nodes.propagation is None:
            return False
        error = self._errors.of_parameters
        if error > MAX_ERROR and not self._can_weigh_sites:
            raise _off_by(error)
        return error > MAX_ERROR or (self._weighs_prior and len(self.spec.y) <= _TINY_MAP)

    def _refitted_proposal(self) -> Proposal:
        """Return a proposal fitted to the true density, where the surface is too rough."""
        proposal, rng = self._explored.proposal, np.random.default_rng(0)
        for _ in range(_MOST_REFITS):
            points, density = proposal.draw(_REFIT_POINTS * len(proposal.mean), rng)
            log_weights = at_each_point(self._nodes, points, rng).log_weights - density
            pool = Pool({"points": points, "density": density}, log_weights)
            proposal = proposal.refitted(pool, rng)
            if pool.share > 0.5:
                break
        return proposal

    def _hyperparameter_draws(self, size: int, rng: np.random.Generator) -> Pool:
        return self._explored.surface.pool(self._explored.proposal, size, rng)

    def _weighted_draws(self, size: int, rng: np.random.Generator) -> Pool:
        """Return draws of every variable, with all their weights."""
        if not self._has_surface:
            points, density = self._explored.proposal.draw(size, rng)
            pool = self._named(points, at_each_point(self._nodes, points, rng))
            return Pool(pool.values, pool.log_weights - density)
        first = self._hyperparameter_draws(size, rng)
        # Draws without weight may lie far from every node, so the best is completed in their place.
        rows = np.where(first.weights < _NEGLIGIBLE_WEIGHT, first.weights.argmax(), np.arange(size))
        rest = self._complete({name: x[rows] for name, x in first.values.items()}, rng)
        return Pool(rest.values, rest.log_weights + first.log_weights)

    def _complete(self, draws: Values, rng: np.random.Generator) -> Pool:
        """Return every variable, with the weights that beta and the field call for."""
        completion = Completion(self._nodes, self._explored.surface, self._weighs_sites, rng)
        return self._named(draws["points"], completion.at(draws))

    def _named(self, points: np.ndarray, completed: Completed) -> Pool:
        """Return completed draws as the model's variables."""
        prior, log_weights = self.spec.priors.beta, completed.log_weights
        values = {"beta": solve_triangular(self.spec.equation.orthogonal[1], completed.gamma.T).T}
        values |= self._nodes.space.free_values(points)
        if prior.adaptive:
            values["width"] = completed.widths
        if self._weighs_prior:
            log_weights += prior.log_density(values["beta"]) - self._stand_in_density(
                completed.gamma
            )
        return Pool(values | self._nodes.algebra.variables(completed.x), log_weights)

    def _stand_in_density(self, gamma: np.ndarray) -> np.ndarray:
        """Return beta's log density under the Normal that stands in for its prior."""
        (origin, spread), R = normal_prior(self.spec), self.spec.equation.orthogonal[1]
        e = solve_triangular(spread, (gamma - origin).T)
        log_volume = np.log(np.diag(spread) / np.diag(R)).sum()
        return -((e**2).sum(axis=0) + len(R) * LOG_2PI) / 2 - log_volume
