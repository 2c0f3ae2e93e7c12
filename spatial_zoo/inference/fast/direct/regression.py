"""The joint density of a response that follows the processes itself, at many draws at once.

The unknowns v are the effects of beta's prior (see `normal_prior`), and then the missing responses
less their rough values. The innovations e are linear in them:

    sigma e = M (L (centre + missing) - U gamma),    gamma = origin + spread effects

The intercepts of any groups count as further effects, and their indicators as further columns of U.

A working regression takes e to be Normal about its current value, which makes v Normal. That maps
standard scores z to v. It sets the sampler's efficiency, and never what it targets.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.errors import SpatialZooError
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.inference.fast.direct.hidden import HeavyTails, unknowns_at
from spatial_zoo.inference.fast.gaussian.coefficients import normal_prior
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.stacks import LOG_2PI, back_solve
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.specification.spec import Specification

#: Past these many missing responses, or unknowns in all, importance weights degenerate.
MAX_MISSING = 60
_MOST_UNKNOWNS = 200
# The filtered columns may hold this many values, which are 800 MB. A model is refused at once if
# even `_FEWEST_NODES` of rho would pass that.
_MOST_VALUES = 100_000_000
_FEWEST_NODES = 5
# Arrays of this many values stay in the processor's cache. Fewer draws would waste a product.
_CACHED_VALUES, _FEWEST_DRAWS = 200_000, 8
# Fisher scoring takes at most this many steps, each damped to this share so that none overshoots.
_MOST_SCORING_STEPS, _DAMPING = 30, 0.7
# It ends when a step moves the coefficients by less than this many standard errors.
_SETTLED = 0.1
# The step of the difference that gives the slope of the innovations' log density.
_DIFFERENCE = 1e-4


class _Filtered(NamedTuple):
    """The columns of sigma e at nodes of the two rhos, and each draw's weights on those nodes.

    At each node of the errors, the `columns` are M U, and then M L (missing, centre) at each node
    of the lag.
    """

    columns: np.ndarray
    lag_weights: np.ndarray
    error_weights: np.ndarray


class _Batch(NamedTuple):
    """Some draws, whose sigma e is ``coefficients @ basis``."""

    values: Values
    v: np.ndarray
    gamma: np.ndarray
    #: The log Jacobian of the map from z to v.
    log_jacobian: np.ndarray
    #: The prior standard deviations of the effects.
    prior_sd: np.ndarray
    coefficients: np.ndarray
    basis: np.ndarray


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the products of two matrices' entries within each row, with the second's fastest."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def unknown_count(spec: Specification) -> int:
    """Return the number of a model's coefficients, groups and missing responses."""
    return len(spec.names) + spec.draw_size


class WorkingRegression:
    """Turns hyperparameters and scores into the other unknowns, and gives their true density."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        rows, missing = len(spec.y), int(spec.missing.sum())
        #: The number of unknowns, and so of scores.
        self.size = unknown_count(spec)
        self._coefficient_count = self.size - missing
        too_large = rows * self.size * _FEWEST_NODES > _MOST_VALUES
        if missing > MAX_MISSING or self.size > _MOST_UNKNOWNS or too_large:
            raise UnsuitedError(
                f"{self._coefficient_count:,} coefficients and {missing:,} missing or censored "
                f"responses at {rows:,} places are too many for importance sampling"
            )
        if not all(term.gmrf.independent for term in spec.components):
            raise UnsuitedError("importance sampling takes no component but independent groups")
        indicators = [term.projector.toarray() for term in spec.components]
        self._columns = np.hstack([spec.equation.orthogonal[0], *indicators])
        #: How the effects give gamma and the groups' intercepts.
        self._spread = np.eye(self._coefficient_count)
        self._spread[: len(spec.names), : len(spec.names)] = normal_prior(spec)[1]
        self._centre = spec.filled
        self._rough_missing = (self._centre + spec.likelihood.shift)[spec.missing]
        self._fit = self._padded(spec.equation.least_squares(self._centre))
        #: What turns sigma e into the working residuals of Fisher scoring.
        self._working_shift = np.zeros(rows)

    def _padded(self, gamma: np.ndarray) -> np.ndarray:
        """Follow gamma with a zero for each group."""
        return np.pad(gamma, (0, self._coefficient_count - len(gamma)))

    @cached_property
    def width_priors(self) -> dict[str, ScalarPrior]:
        """The priors of the adaptive prior's widths, under names such as "width[0]"."""
        prior = self.spec.priors.beta
        blocks = range(len(prior.blocks) if prior.adaptive else 0)
        return {f"width[{block}]": prior.width.of_block(block) for block in blocks}

    def guesses(self) -> tuple[float, dict[str, float]]:
        """Return the spread of the residuals, and rough values of the widths."""
        equation = self.spec.equation
        response = equation.error.confined(self._centre)
        widths = dict.fromkeys(self.width_priors, float(response.std()) / 2)
        return float(equation.residuals(response).std()), widths

    def linearise(self, values: Values) -> None:
        """Move the working regression to the mode of v at one draw, by Fisher scoring."""
        likelihood, equation = self.spec.likelihood, self.spec.equation
        if likelihood.gaussian:
            return
        sigma, information = values["sigma"], likelihood.information(values)
        standard_error = sigma / equation.error.typical_scale
        for _ in range(_MOST_SCORING_STEPS):
            batch = next(self._batches(values, np.zeros((1, self.size))))
            e = (batch.coefficients @ batch.basis)[0] / sigma
            below = likelihood.innovation_density(e - _DIFFERENCE, values)
            above = likelihood.innovation_density(e + _DIFFERENCE, values)
            working_residuals = (below - above) / (2 * _DIFFERENCE) / information
            change = sigma * (working_residuals - e) - self._working_shift
            self._working_shift = self._working_shift + _DAMPING * change
            if np.linalg.norm(change @ equation.orthogonal[0]) < _SETTLED * standard_error:
                break

    def log_density(
        self, values: Values, z: np.ndarray, rough: bool = False
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return beta and the rest at the scores z, and log p(y, z | hyperparameters).

        A `rough` density leaves out a prior on beta that is not Normal.
        """
        spec, prior = self.spec, self.spec.priors.beta
        totals, coefficients, missing = [], [], []
        with np.errstate(all="ignore"):
            for batch in self._batches(values, z):
                totals.append(
                    batch.log_jacobian + self._of_innovations(batch) + self._of_effects(batch)
                )
                coefficients.append(batch.gamma)
                missing.append(batch.v[:, self._coefficient_count :])
        sizes = [len(spec.names), *(term.gmrf.size for term in spec.components)]
        gamma, *intercepts = np.hsplit(np.vstack(coefficients), np.cumsum(sizes)[:-1])
        found = {"beta": back_solve(spec.equation.orthogonal[1], gamma)}
        found |= {term.name: x for term, x in zip(spec.components, intercepts, strict=True)}
        if prior.adaptive:
            found["width"] = self._widths(values)
        if spec.missing.any():
            found["y_missing"] = np.clip(np.vstack(missing) + self._rough_missing, *spec.bounds)

        # Under fixed effects the density is of fewer contrasts than there are rows.
        rank = spec.equation.size
        total = np.concatenate(totals) - rank * np.log(values["sigma"])
        total += (len(spec.y) - rank) * LOG_2PI / 2
        total += spec.equation.log_jacobian(*spec.rhos(values), Determinants())
        if prior.kind == "other" and not rough:
            total += prior.log_density(found["beta"])
        return found, total

    def _widths(self, values: Values) -> np.ndarray:
        return np.column_stack([values[name] for name in self.width_priors])

    def _of_innovations(self, batch: _Batch) -> np.ndarray:
        """Return the log density of each draw's innovations."""
        coefficients = batch.coefficients / batch.values["sigma"][:, None]
        total = np.empty(len(coefficients))
        step = max(_FEWEST_DRAWS, _CACHED_VALUES // len(self.spec.y))
        for start in range(0, len(total), step):
            some = slice(start, start + step)
            own = {name: x[some, None] for name, x in batch.values.items()}
            e = coefficients[some] @ batch.basis
            total[some] = self.spec.likelihood.innovation_density(e, own).sum(axis=1)
        return total

    def _of_effects(self, batch: _Batch) -> np.ndarray:
        """Return the effects' Normal log density. Those without one get the Jacobian to beta."""
        is_normal, log_jacobian = np.isfinite(batch.prior_sd[0]), 0.0
        if self.spec.priors.beta.kind in ("flat", "other"):
            spread, R = normal_prior(self.spec)[1], self.spec.equation.orthogonal[1]
            log_jacobian = np.log(np.abs(np.diag(spread) / np.diag(R))).sum()
        sd = batch.prior_sd[:, is_normal]
        effects = batch.v[:, : self._coefficient_count][:, is_normal] / sd
        return log_jacobian - (effects**2 + LOG_2PI + 2 * np.log(sd)).sum(axis=1) / 2

    def _batches(self, values: Values, z: np.ndarray) -> Iterator[_Batch]:
        """Map the scores to the unknowns, for as many draws at a time as fit in memory."""
        filtered, k = self._filtered(values), self._coefficient_count
        grams = self._grams(filtered.columns)
        basis = np.concatenate(filtered.columns, axis=1).T
        step = max(1, BATCH // max(grams[0].size, len(basis)))
        for start in range(0, len(z), step):
            some = slice(start, start + step)
            own = {name: x[some] for name, x in values.items()}
            of_lag, of_error = filtered.lag_weights[some], filtered.error_weights[some]
            gram = np.tensordot(_outer(of_error, of_lag), grams, 1)
            origin, prior_sd = self._prior(own)
            v, log_jacobian = self._unknowns(own, gram, z[some], origin, prior_sd)
            gamma = origin + v[:, :k] @ self._spread.T
            responses = np.column_stack([v[:, k:], np.ones(len(v))])
            at_one_node = np.hstack([self._fit - gamma, _outer(of_lag, responses)])
            yield _Batch(
                own, v, gamma, log_jacobian, prior_sd, _outer(of_error, at_one_node), basis
            )

    def _filtered(self, values: Values) -> _Filtered:
        spec, size = self.spec, len(values["sigma"])
        lag, error, U = spec.equation.lag, spec.equation.error, self._columns
        rho, rho_error = (np.broadcast_to(x, size) for x in spec.rhos(values))
        in_lag, in_error = lag.interpolation(rho), error.interpolation(rho_error)
        # A unit column for each missing response, and then the centre.
        responses = np.zeros((len(U), self.size - U.shape[1] + 1))
        responses[np.flatnonzero(spec.missing), np.arange(responses.shape[1] - 1)] = 1
        responses[:, -1] = self._centre
        lagged = [lag.apply(node, responses) for node in in_lag.nodes]
        for columns in lagged:
            # Taking a fit out first keeps sums of squares from being differences of large ones.
            columns[:, -1] -= U @ self._fit
        stacked = np.hstack([U, *lagged])
        if len(in_error.nodes) * stacked.size > _MOST_VALUES:
            raise UnsuitedError("its filters take too much memory at this many places")
        try:
            return _Filtered(
                error.apply_at(in_error.nodes, stacked), in_lag.weights, in_error.weights
            )
        except SpatialZooError:
            raise UnsuitedError(
                "its filter cannot be summed so near the end of rho's range"
            ) from None

    def _grams(self, columns: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of (-U, missing, centre + working shift) at each pair of nodes."""
        k = self._coefficient_count
        width, grams = self.size - k + 1, []
        for at_error_node in columns:
            for start in range(k, at_error_node.shape[1], width):
                X = np.hstack([-at_error_node[:, :k], at_error_node[:, start : start + width]])
                X[:, -1] += self._working_shift
                grams.append(X.T @ X)
        return np.array(grams)

    def _prior(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return each draw's origin of gamma, and the prior sd of its effects."""
        spec, prior = self.spec, self.spec.priors.beta
        size = len(values["sigma"])
        level = spec.equation.lag.level(spec.rhos(values)[0]) if prior.levelled else 1.0
        origin = np.broadcast_to(level, size)[:, None] * self._padded(normal_prior(spec)[0])
        sd = np.full(origin.shape, np.inf if prior.kind in ("flat", "other") else 1.0)
        if prior.kind == "conjugate":
            sd *= values["sigma"][:, None]
        if prior.adaptive:
            sizes = list(prior.blocks.values())
            own = slice(int(prior.intercept), len(spec.names))
            sd[:, own] = np.repeat(self._widths(values), sizes, axis=1)
        start = len(spec.names)
        for term in spec.components:
            sd[:, start : start + term.gmrf.size] = values[term.scale][:, None]
            start += term.gmrf.size
        return origin, sd

    def _unknowns(
        self, values: Values, gram: np.ndarray, z: np.ndarray, origin: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return v for each draw's scores, and the log Jacobian of that map."""
        k, likelihood = self._coefficient_count, self.spec.likelihood
        weight = (likelihood.information(values) / values["sigma"] ** 2)[:, None]
        # The multiples of the Gram matrix's columns at v = 0, and how they change with v.
        at_zero = np.zeros((len(z), self.size + 1))
        at_zero[:, :k] = origin - self._fit
        at_zero[:, -1] = 1
        change = np.eye(self.size)
        change[:k, :k] = self._spread

        precision = weight[:, :, None] * (change.T @ gram[:, :-1, :-1] @ change)
        precision[:, range(k), range(k)] += sd**-2
        pull = -weight * (np.matvec(gram[:, :-1], at_zero) @ change)
        tails = None
        if (nu := likelihood.tail_index(values)) is not None:
            # The regression's unit is sigma over the root of the information.
            tails = HeavyTails(nu, np.sqrt(likelihood.information(values)))
        bounds = np.array(self.spec.bounds) - self._rough_missing
        return unknowns_at(z, precision, pull, bounds, tails)
