"""Adaptive importance sampling of the hyperparameters and the standard scores together."""

from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np

from spatial_zoo.inference.fast.direct.regression import WorkingRegression
from spatial_zoo.inference.fast.direct.scores import ScoreProposal
from spatial_zoo.inference.fast.hyperparameters.modes import find_modes
from spatial_zoo.inference.fast.hyperparameters.space import Space
from spatial_zoo.inference.fast.importance.pool import (
    Pool,
    Sampler,
    log_evidence,
    resampled,
    tempered,
)
from spatial_zoo.inference.fast.importance.proposal import Proposal
from spatial_zoo.inference.fast.result import CheckError, Evidence, Report
from spatial_zoo.linalg.threads import one_blas_thread
from spatial_zoo.specification.spec import Specification

# A round of adaptation has this many draws for each score, and at least the second number.
_DRAWS_PER_SCORE, _FEWEST_DRAWS = 60, 1_000
_MOST_ROUNDS = 14
# The rounds end once a good share of the draws are effective. They also end at a fair share, if a
# round has raised it by less than the third number.
_GOOD_SHARE, _FAIR_SHARE, _LEAST_PROGRESS = 0.5, 1 / 8, 1.15
# A small pool may miss a long tail. If its Pareto k is above this, two larger rounds follow.
_SUSPECT_PARETO_K = 0.5
_LARGER = 6
# A job that fails its check is tried once more, with a proposal fitted to this many draws.
_RESCUE_DRAWS = 30_000
# A draw this many sd out has under 1e-6 of the others' weight, and would only stretch the
# interpolation in rho.
_FURTHEST = 15


class _RoughLogPosterior:
    """The hyperparameters' `LogDensity`, with the scores held at zero."""

    def __init__(self, regression: WorkingRegression, space: Space) -> None:
        self._regression, self._space = regression, space

    def settle(self, point: np.ndarray) -> float:
        self._regression.linearise(self._space.values(point[None]))
        return float(self.nearby(point[None])[0])

    def nearby(self, points: np.ndarray) -> np.ndarray:
        z = np.zeros((len(points), self._regression.size))
        _, log_density = self._regression.log_density(self._space.values(points), z, rough=True)
        return log_density + self._space.log_prior(points)


class DirectPosterior:
    """Building it fits the proposal. Draws and the evidence then sample from that afresh."""

    @one_blas_thread()
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._regression = regression = WorkingRegression(spec)
        self._space = space = Space(spec, regression.width_priors)
        modes = find_modes(
            _RoughLogPosterior(regression, space), space.starts(*regression.guesses())
        )
        # The proposal is part of the estimator, not of the answer, so its seed is fixed.
        rng = np.random.default_rng(0)
        self._proposal = Proposal.about(modes, rng)
        self._scores = ScoreProposal.standard(regression.size, space.dimension)

        size, earlier_share = max(_FEWEST_DRAWS, _DRAWS_PER_SCORE * regression.size), 0.0
        for _ in range(_MOST_ROUNDS):
            pool = self._adapt(size, rng)
            if (
                pool.share > _GOOD_SHARE
                or _FAIR_SHARE < pool.share < _LEAST_PROGRESS * earlier_share
            ):
                break
            earlier_share = pool.share
        # With two processes, a small pool may also miss the less likely way round of them.
        if len(spec.processes) > 1 or pool.pareto_k > _SUSPECT_PARETO_K:
            self._adapt(_LARGER * size, rng)
            self._adapt(_LARGER * size, rng)

    @one_blas_thread()
    def draw(self, size: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], Report]:
        """Return draws by name, and the method with the results of its check."""
        values, checks = self._with_second_try(partial(resampled, size=size, rng=rng), rng)
        del values["points"], values["density"], values["z"]
        return values, {"method": "importance"} | checks

    @one_blas_thread()
    def evidence(self, rng: np.random.Generator) -> Evidence:
        """Return the marginal likelihood."""
        return Evidence(*self._with_second_try(log_evidence, rng), "importance")

    def _pool(self, size: int, rng: np.random.Generator) -> Pool:
        """Return weighted draws of every variable, with their "points", "density" and "z"."""
        points, density = self._proposal.draw(size, rng)
        log_weights = self._space.log_prior(points) - density
        far = np.abs(self._proposal.standardised(points)).max(axis=1) > _FURTHEST
        dropped = far | ~np.isfinite(log_weights)
        points[dropped] = self._proposal.mean
        log_weights[dropped] = -np.inf

        z, density_of_z = self._scores.draw(points, rng)
        values, target = self._regression.log_density(self._space.values(points), z)
        log_weights = np.nan_to_num(
            log_weights + target - density_of_z, nan=-np.inf, neginf=-np.inf
        )
        free = self._space.free_values(points)
        values |= {name: free[name] for name in self.spec.priors.hyperparameters}
        return Pool(values | {"points": points, "density": density, "z": z}, log_weights)

    def _adapt(self, size: int, rng: np.random.Generator) -> Pool:
        """Draw a pool, refit both proposals to it, and return it."""
        pool = self._pool(size, rng)
        self._proposal = self._proposal.refitted(pool, rng)
        weights = tempered(pool.log_weights)
        self._scores = self._scores.refitted(pool.values["points"], pool.values["z"], weights)
        return pool

    def _with_second_try[T](self, job: Callable[[Sampler], T], rng: np.random.Generator) -> T:
        """Do a job. If it fails its check, do it again with a proposal fitted to a larger pool."""
        try:
            return job(partial(self._pool, rng=rng))
        except CheckError:
            # Adapting a copy leaves the next call, with the same seed, the same draws.
            other = copy(self)
            other._adapt(_RESCUE_DRAWS, rng)
            return job(partial(other._pool, rng=rng))
