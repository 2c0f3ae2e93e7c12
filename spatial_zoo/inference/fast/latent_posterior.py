"""The posterior of a model with a latent field, components, or Normal responses that are missing.

The hyperparameters are drawn from a surface through the nodes' likelihoods, and each draw is then
completed with the other variables. The result has one of three methods.

==============  ================================================================================
"exact"         The response is Normal, so the surface is the only approximation.
"ep"            The sites are those of expectation propagation, and have passed their check. The
                draws' tails are put right by `shapes`, or if need be by Markov moves.
"importance"    The draws are weighted: for sites that failed that check, for a prior on beta that
                is not Normal, or for a Normal response that no surface could follow.
==============  ================================================================================
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular

from spatial_zoo.aliases import Values
from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.inference.fast.annealing.planning import Plan, plan_annealing, unweighted_schedule
from spatial_zoo.inference.fast.annealing.sampler import annealed
from spatial_zoo.inference.fast.annealing.schedule import Schedule
from spatial_zoo.inference.fast.checks.score import check_score
from spatial_zoo.inference.fast.checks.sites import (
    MAX_ERROR,
    SiteErrors,
    off_by,
    refuse_if_far_off,
    refuse_if_hopeless,
    site_errors,
)
from spatial_zoo.inference.fast.completion import Completed, Completion, at_each_point
from spatial_zoo.inference.fast.gaussian.coefficients import log_prior_ratio
from spatial_zoo.inference.fast.hyperparameters.exploration import explore
from spatial_zoo.inference.fast.hyperparameters.ridges import rivals
from spatial_zoo.inference.fast.importance.copula import CopulaProposal
from spatial_zoo.inference.fast.importance.pool import (
    Pool,
    draws_needed,
    log_evidence,
    resample,
    resampled,
)
from spatial_zoo.inference.fast.nodes import Nodes
from spatial_zoo.inference.fast.result import CheckError, Evidence, Report
from spatial_zoo.linalg.threads import one_blas_thread
from spatial_zoo.specification.spec import Specification

# The surface's error in the log density: beside expectation propagation, and as the only error.
_TOLERANCE, _EXACT_TOLERANCE = 0.04, 0.005
# A Normal response that no surface can follow is solved at each draw. Its proposal is first
# refitted at most this often, on this many points for each hyperparameter.
_MOST_REFITS, _REFIT_POINTS = 3, 500
# Such draws are held whole, and may have 400 MB. About the second share of them are effective.
_MOST_SOLVED_VALUES, _HOPED_SHARE = 50_000_000, 0.5
# Up to this many rows, beta's true prior moves the field enough that the sites no longer suit it.
_TINY_MAP = 100
# A draw with less than this share of the weight is never resampled.
_NEGLIGIBLE_WEIGHT = 1e-12
# A draw is solved if it is this many times further from a node than the surface is trusted, and has
# the second number times the mean weight. A pool solves at most the third number, heaviest first.
_FAR, _COUNTING_WEIGHT, _MOST_FAR_SOLVES = 1.4, 0.1, 12
# The hyperparameters of annealed draws are resampled from this many times as many.
_SURFACE_DRAWS_EACH = 4
# If nothing better is within the budget, draws whose tails are off by up to this many sd are
# returned with a warning. NUTS would take hours on a map so large.
_TOLERABLE_TAILS = 0.3

type _Draws = tuple[dict[str, np.ndarray], Report]


class LatentPosterior:
    """Building it explores the hyperparameters. Draws and the evidence then reuse its nodes."""

    @one_blas_thread()
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._turn = threading.Lock()
        #: Whether a Normal prior stands in for beta's own, which weights must then put right.
        self._weighs_prior = spec.priors.beta.kind == "other"
        self._nodes = nodes = Nodes(spec)
        modes, tails, best = nodes.modes()
        refuse_if_hopeless(nodes, best)

        is_normal = nodes.propagation is None
        tolerance = _EXACT_TOLERANCE if is_normal else _TOLERANCE
        exploration = partial(explore, nodes.add, nodes.space, modes, tails, tolerance)
        self._explored = exploration(nodes.affordable_nodes)
        while nodes.refined(self._explored.pool.values["points"], self._explored.pool.weights):
            self._explored = exploration(nodes.affordable_nodes)
        self._has_surface = bool(np.isfinite(self._explored.error))
        if not self._has_surface:
            if not is_normal:
                # Sites that are far off are the likelier cause, and so the better reason to give.
                refuse_if_far_off(nodes, best)
                raise CheckError(self._too_irregular)
            self._explored = self._explored._replace(proposal=self._refitted_proposal())

    @one_blas_thread()
    def draw(self, size: int, rng: np.random.Generator) -> _Draws:
        """Return draws by name, and the method with the results of its checks."""
        with self._turn:
            if not self._has_surface:
                most = self._most_solves(draws_needed(size, _HOPED_SHARE))
                solver = partial(self._solved_at_each_point, rng=rng)
                values, checks = resampled(solver, size, rng, most=most)
                return values, {"method": "importance"} | checks | self._of_algebra
            report: Report = {"method": "exact", "interpolation_error": self._explored.error}
            if self._nodes.propagation is None:
                values, checks = self._unweighted_draws(size, None, rng)
            else:
                report |= {"method": "ep", "ep_error": self._errors.of_parameters}
                values, checks = self._cheapest_accurate_draws(size, rng)
            return values, report | checks | self._of_algebra

    @one_blas_thread()
    def evidence(self, rng: np.random.Generator) -> Evidence:
        """Return the marginal likelihood, whose error includes that of every approximation.

        Its method is "importance" for a Normal response too, since the surface is summed that way.
        """
        with self._turn:
            if not self._has_surface:
                most = self._most_solves(draws_needed(0, 1.0))
                solver = partial(self._solved_at_each_point, rng=rng)
                return Evidence(*log_evidence(solver, most), "importance")
            if self._sites_suffice:
                value, of_sampling = log_evidence(partial(self._surface_draws, rng=rng))
                of_sites = self._errors.of_evidence
            else:
                plan = self._plan(0)
                sampler = partial(self._annealed_draws, plan.schedule, rng=rng)
                (value, of_sampling), of_sites = log_evidence(sampler, plan.most_for_evidence), 0.0
        # The surface's errors have both signs, so about half of their size is left in its integral.
        errors = [of_sampling, of_sites, self._explored.error / 2, *self._of_algebra.values()]
        error = float(np.linalg.norm(errors))
        by_propagation = self._nodes.propagation and self._sites_suffice and not self._weighs_prior
        return Evidence(value, error, "ep" if by_propagation else "importance")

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

    @cached_property
    def _errors(self) -> SiteErrors:
        return site_errors(self._nodes, self._explored)

    @property
    def _sites_suffice(self) -> bool:
        """Whether the sites give the hyperparameters and beta their right posterior."""
        if self._nodes.propagation is None:
            return True
        unsuited = self._weighs_prior and len(self.spec.y) <= _TINY_MAP
        return self._errors.of_parameters <= MAX_ERROR and not unsuited

    def _cheapest_accurate_draws(self, size: int, rng: np.random.Generator) -> _Draws:
        """Try shapes, then annealing with weights, and then Markov moves without them."""
        of_tails = self._errors.of_tails
        if self._sites_suffice and of_tails <= MAX_ERROR:
            with suppress(CheckError):
                return self._unweighted_draws(size, None, rng)
        try:
            return self._weighted_draws(self._plan(size), size, rng)
        except CheckError:
            if not self._sites_suffice:
                raise
        if (schedule := unweighted_schedule(self._nodes, self._explored.pool, size)) is not None:
            return self._unweighted_draws(size, schedule, rng)
        if of_tails > _TOLERABLE_TAILS:
            raise CheckError(
                f"the tails of its field are off by {of_tails:.2g} sd, above {MAX_ERROR}"
            )
        draws = self._unweighted_draws(size, None, rng)
        warn(
            f"The tails of the field's draws may be off by {of_tails:.2g} sd in the worst place, "
            f"above the fast engine's tolerance of {MAX_ERROR}. Means and the hyperparameters are "
            "within it. Where the ends of intervals matter, ask for fewer draws, which can then be "
            "corrected, or use method='nuts'.",
            AccuracyWarning,
        )
        return draws

    def _weighted_draws(self, plan: Plan, size: int, rng: np.random.Generator) -> _Draws:
        """Anneal by a plan. If the weights fail their check, try once more with more effort."""

        def by(plan: Plan) -> _Draws:
            sampler = partial(self._annealed_draws, plan.schedule, rng=rng)
            kept, checks = resampled(sampler, size, rng, plan.share, plan.most)
            return self._completed(kept, rng), checks | {"method": "importance"}

        try:
            return by(plan)
        except CheckError:
            if (harder := plan.harder(size)) is None:
                raise
            return by(harder)

    def _plan(self, size: int) -> Plan:
        """Return how to anneal for so many draws, or raise a `CheckError` if nothing can do."""
        pilot = partial(self._annealed_draws, rng=np.random.default_rng(0))
        try:
            return plan_annealing(
                self._nodes, self._explored.pool, size, pilot, not self._sites_suffice
            )
        except CheckError as reason:
            if (error := self._errors.of_parameters) <= MAX_ERROR:
                raise
            raise CheckError(f"{off_by(error)}, and {reason}") from None

    def _surface_draws(self, size: int, rng: np.random.Generator) -> Pool:
        """Return weighted draws of the hyperparameters, and of beta if its prior needs weights."""
        surface = self._explored.surface
        pool = self._with_far_draws_solved(surface.pool(self._explored.proposal, size, rng))
        pool = replace(
            pool, log_weights=pool.log_weights + self._errors.correction(pool.values["points"])
        )
        if not self._weighs_prior:
            return pool
        draws = Completion(self._nodes, surface, rng).with_coefficients(_near_nodes(pool))
        return Pool(draws, pool.log_weights + log_prior_ratio(self.spec, draws["gamma"]))

    def _with_far_draws_solved(self, pool: Pool) -> Pool:
        """Give the true likelihood to draws that count, if the surface is only guessing there."""
        space, values = self._nodes.space, pool.values
        is_far = values["distance"] > _FAR * self._explored.surface.trusted_distance
        suspect = np.flatnonzero(is_far & (pool.weights > _COUNTING_WEIGHT / len(pool)))
        log_weights = pool.log_weights.copy()
        for i in suspect[np.argsort(-log_weights[suspect])][:_MOST_FAR_SOLVES]:
            point = values["points"][[i]]
            fit = self._nodes.fit(space.values(point), self._nodes[values["node"][i]].next_start)
            height = -np.inf if fit is None else fit.log_likelihood + space.log_prior(point)[0]
            # A weight is never raised, since nothing else could be drawn well so far from a node.
            log_weights[i] += min(height - values["height"][i], 0)
        return replace(pool, log_weights=log_weights)

    def _unweighted_draws(
        self, size: int, schedule: Schedule | None, rng: np.random.Generator
    ) -> _Draws:
        """Resample first, so that only the draws that are kept need a field."""
        kept, checks = resampled(partial(self._surface_draws, rng=rng), size, rng)
        if schedule is not None:
            kept = annealed(
                Completion(self._nodes, self._explored.surface, rng), schedule, kept, rng
            ).values
        values = self._completed(kept, rng)
        return values, checks | ({"method": "importance"} if self._weighs_prior else {})

    def _annealed_draws(self, schedule: Schedule, size: int, rng: np.random.Generator) -> Pool:
        """Return draws at the nodes, with weights that make them those of the true posterior."""
        surface = self._explored.surface
        # Annealing is costly, so it is spent on hyperparameters that are already evenly weighted.
        first = surface.pool(self._explored.proposal, _SURFACE_DRAWS_EACH * size, rng)
        chosen = resample(first.weights, size, rng)
        draws = {name: x[chosen] for name, x in first.values.items()}
        pool = annealed(Completion(self._nodes, surface, rng), schedule, draws, rng)
        return Pool(pool.values, pool.log_weights + first.log_mean)

    def _completed(self, draws: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return every variable for unweighted draws, once they have passed the last check."""
        completed = Completion(self._nodes, self._explored.surface, rng).at(draws)
        values = self._named(draws["points"], completed)
        if self._nodes.propagation is not None:
            check_score(self.spec, values)
        return values

    def _most_solves(self, needed: int) -> int:
        """Return how many draws may be solved one by one, or give up if more are `needed`."""
        most = min(
            self._nodes.affordable_solves, _MOST_SOLVED_VALUES // max(self.spec.draw_size, 1)
        )
        if most < needed:
            raise CheckError(
                f"{self._too_irregular}, and solving it at each draw would take too long"
            )
        return most

    @property
    def _too_irregular(self) -> str:
        reason = f"its posterior is too irregular to interpolate from {len(self._nodes)} nodes"
        space = self._nodes.space
        for pair in rivals(space, self._explored.proposal.anchors[0])[:1]:
            first, second = (list(space.scales)[i] for i in pair)
            reason += f" (the data can hardly tell {first} and {second} apart)"
        return reason

    def _solved_at_each_point(self, size: int, rng: np.random.Generator) -> Pool:
        """Return weighted draws of every variable, for a Normal response without a surface."""
        points, density = self._explored.proposal.draw(size, rng)
        completed = at_each_point(self._nodes, points, rng)
        log_weights = completed.log_weights - density
        if self._weighs_prior:
            log_weights += log_prior_ratio(self.spec, completed.gamma)
        return Pool(self._named(points, completed), log_weights)

    @property
    def _of_algebra(self) -> dict[str, float]:
        """The error of a sparse MESS, if the model has one."""
        error = self._nodes.algebra.exponential_error
        return {} if error is None else {"exponential_error": error}

    def _refitted_proposal(self) -> CopulaProposal:
        """Return a proposal fitted to the true density, where the surface is too rough."""
        proposal, rng = self._explored.proposal, np.random.default_rng(0)
        size = _REFIT_POINTS * self._nodes.space.dimension
        self._most_solves(_MOST_REFITS * size)
        for _ in range(_MOST_REFITS):
            points, density = proposal.draw(size, rng)
            log_weights = at_each_point(self._nodes, points, rng).log_weights - density
            pool = Pool({"points": points, "density": density}, log_weights)
            proposal = proposal.refitted(pool, rng)
            if pool.share > 0.5:
                break
        return proposal

    def _named(self, points: np.ndarray, completed: Completed) -> dict[str, np.ndarray]:
        """Return completed draws as the model's variables."""
        values = {"beta": solve_triangular(self.spec.equation.orthogonal[1], completed.gamma.T).T}
        values |= self._nodes.space.free_values(points)
        if self.spec.priors.beta.adaptive:
            values["width"] = completed.widths
        return values | self._nodes.algebra.variables(completed.x)


def _near_nodes(pool: Pool) -> dict[str, np.ndarray]:
    """Return a pool's draws with the best in place of any without weight, which may lie far out."""
    rows = np.where(pool.weights < _NEGLIGIBLE_WEIGHT, pool.weights.argmax(), np.arange(len(pool)))
    return {name: x[rows] for name, x in pool.values.items()}
