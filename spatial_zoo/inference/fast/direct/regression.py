"""The joint density of a response that follows the processes itself, at many draws at once.

The unknowns v are the effects of beta's prior (see `normal_prior`), and then the missing responses
less their rough values. The innovations e are linear in them:

    sigma e = M (L (centre + missing) - U gamma),    gamma = origin + spread effects

A working regression takes e to be Normal about its current value, which makes v Normal. That maps
standard scores z to v. It sets the sampler's efficiency, and never what it targets.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from spatial_zoo.aliases import Values
from spatial_zoo.errors import SpatialZooError
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.inference.fast.gaussian.coefficients import normal_prior
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.stacks import LOG_2PI, back_solve, cholesky, forward_solve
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


def _truncated(z: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map Normal scores to those of the Normal cut to an interval, and give the log Jacobian."""
    # Probabilities keep their digits in the lower tail, so an interval in the upper is mirrored.
    sign = np.where(low > -high, -1.0, 1.0)
    log_start, log_end = np.sort(special.log_ndtr(sign * np.array([low, high])), axis=0)
    log_mass = log_end + np.log(-np.expm1(log_start - log_end))
    log_level = np.logaddexp(log_start, log_mass + special.log_ndtr(sign * z))
    cut = np.clip(sign * special.ndtri_exp(np.minimum(log_level, -1e-300)), low, high)
    return cut, log_mass + (cut**2 - z**2) / 2


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the products of two matrices' entries within each row, with the second's fastest."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


class WorkingRegression:
    """Turns hyperparameters and scores into the other unknowns, and gives their true density."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        rows, missing = len(spec.y), int(spec.missing.sum())
        self._coefficient_count = len(spec.names)
        #: The number of unknowns, and so of scores.
        self.size = len(spec.names) + missing
        too_large = rows * self.size * _FEWEST_NODES > _MOST_VALUES
        if missing > MAX_MISSING or self.size > _MOST_UNKNOWNS or too_large:
            raise UnsuitedError(
                f"{len(spec.names):,} coefficients and {missing:,} missing or censored responses "
                f"at {rows:,} places are too many for importance sampling"
            )
        self._centre = spec.filled
        self._rough_missing = (self._centre + spec.likelihood.shift)[spec.missing]
        self._fit = spec.equation.least_squares(self._centre)
        #: What turns sigma e into the working residuals of Fisher scoring.
        self._working_shift = np.zeros(rows)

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
        totals, betas, missing = [], [], []
        with np.errstate(all="ignore"):
            for batch in self._batches(values, z):
                totals.append(
                    batch.log_jacobian + self._of_innovations(batch) + self._of_effects(batch)
                )
                betas.append(back_solve(spec.equation.orthogonal[1], batch.gamma))
                missing.append(batch.v[:, self._coefficient_count :])
        found = {"beta": np.vstack(betas)}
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

    def _of_effects(self, batch: _Batch) -> np.ndarray | float:
        """Return the effects' Normal log density, or else the log Jacobian from them to beta."""
        if self.spec.priors.beta.kind in ("flat", "other"):
            spread, R = normal_prior(self.spec)[1], self.spec.equation.orthogonal[1]
            return np.log(np.abs(np.diag(spread) / np.diag(R))).sum()
        effects = batch.v[:, : self._coefficient_count] / batch.prior_sd
        return -(effects**2 + LOG_2PI + 2 * np.log(batch.prior_sd)).sum(axis=1) / 2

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
            gamma = origin + v[:, :k] @ normal_prior(self.spec)[1].T
            responses = np.column_stack([v[:, k:], np.ones(len(v))])
            at_one_node = np.hstack([self._fit - gamma, _outer(of_lag, responses)])
            yield _Batch(
                own, v, gamma, log_jacobian, prior_sd, _outer(of_error, at_one_node), basis
            )

    def _filtered(self, values: Values) -> _Filtered:
        spec, size = self.spec, len(values["sigma"])
        lag, error, U = spec.equation.lag, spec.equation.error, spec.equation.orthogonal[0]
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
        origin = np.broadcast_to(level, size)[:, None] * normal_prior(spec)[0]
        sd = np.full(origin.shape, np.inf if prior.kind in ("flat", "other") else 1.0)
        if prior.kind == "conjugate":
            sd *= values["sigma"][:, None]
        if prior.adaptive:
            sizes = list(prior.blocks.values())
            sd[:, int(prior.intercept) :] = np.repeat(self._widths(values), sizes, axis=1)
        return origin, sd

    def _unknowns(
        self, values: Values, gram: np.ndarray, z: np.ndarray, origin: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return v for each draw's scores, and the log Jacobian of that map.

        The regression gives v the precision C C' and the mean C'^-1 c. So v = C'^-1 (c + z).
        """
        k = self._coefficient_count
        weight = (self.spec.likelihood.information(values) / values["sigma"] ** 2)[:, None]
        # The multiples of the Gram matrix's columns at v = 0, and how they change with v.
        at_zero = np.zeros((len(z), self.size + 1))
        at_zero[:, :k] = origin - self._fit
        at_zero[:, -1] = 1
        change = np.eye(self.size)
        change[:k, :k] = normal_prior(self.spec)[1]

        precision = weight[:, :, None] * (change.T @ gram[:, :-1, :-1] @ change)
        precision[:, range(k), range(k)] += sd**-2
        C = cholesky(precision)
        c = forward_solve(C, -weight * (np.matvec(gram[:, :-1], at_zero) @ change))
        log_jacobian = -np.log(np.linalg.diagonal(C)).sum(axis=1)
        if np.isfinite(self.spec.bounds).any():
            z, of_truncation = self._within_bounds(C, c, z)
            log_jacobian += of_truncation
        return back_solve(C.mT, c + z), log_jacobian

    def _within_bounds(
        self, C: np.ndarray, c: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return scores that keep each censored response within its bounds, and the log Jacobian.

        Back substitution starts from the last unknown. So each response is drawn given the later
        ones, and before the coefficients, as in the simulator of Geweke, Hajivassiliou and Keane.
        """
        k, bounds = self._coefficient_count, np.array(self.spec.bounds) - self._rough_missing
        z, v, log_jacobian = z.copy(), np.empty(z.shape), np.zeros(len(z))
        for i in reversed(range(k, self.size)):
            mean = c[:, i] - np.vecdot(C[:, i + 1 :, i], v[:, i + 1 :])
            if np.isfinite(bounds[:, i - k]).any():
                low, high = np.outer(bounds[:, i - k], C[:, i, i]) - mean
                z[:, i], own = _truncated(z[:, i], low, high)
                log_jacobian += own
            v[:, i] = (mean + z[:, i]) / C[:, i, i]
        return z, log_jacobian
