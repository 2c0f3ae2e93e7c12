"""The joint density of a response that follows the processes itself, at many draws at once.

The unknowns v are the prior's effects (see `normal_prior`) and then the missing responses, and the
innovations are linear in them. A working regression, which takes the innovations to be Normal about
their current values, maps standard scores z to v. It sets the efficiency, and never the target.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from spatial_zoo.aliases import Values
from spatial_zoo.errors import SpatialZooError
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.inference.fast.coefficients import normal_prior
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.stacks import LOG_2PI, back_solve, cholesky, forward_solve
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.specification.spec import Specification

#: Past these many missing responses, or unknowns in all, importance weights degenerate.
MAX_MISSING = 60
_MAX_UNKNOWNS = 200
_MAX_VALUES = 100_000_000
# Arrays of this many values stay in the processor's cache.
_CELLS = 200_000


def _truncated(z: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map Normal scores to those of the Normal cut to an interval; also give the log slope."""
    # Probabilities keep their digits in the lower tail.
    sign = np.where(low > -high, -1.0, 1.0)
    start, end = np.sort(special.log_ndtr(sign * np.array([low, high])), axis=0)
    share = -np.expm1(start - end)
    level = np.logaddexp(start, end + np.log(share) + special.log_ndtr(sign * z))
    cut = np.clip(sign * special.ndtri_exp(np.minimum(level, -1e-300)), low, high)
    return cut, end + np.log(share) + (cut**2 - z**2) / 2


class WorkingRegression:
    """sigma e = M (L (centre + deviations) - U gamma), with gamma = origin + spread effects."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        n, m = len(spec.y), int(spec.missing.sum())
        self.size = len(spec.names) + m
        if m > MAX_MISSING or self.size > _MAX_UNKNOWNS or n * self.size * 20 > _MAX_VALUES * 4:
            raise UnsuitedError(
                f"{len(spec.names):,} coefficients and {m:,} missing or censored responses at "
                f"{n:,} places are too many for importance sampling"
            )
        self._centre = spec.filled
        self._offset = (self._centre + spec.likelihood.shift)[spec.missing]
        self._shift = np.zeros(n)
        self._fit = spec.equation.least_squares(self._centre)

    @cached_property
    def width_priors(self) -> dict[str, ScalarPrior]:
        """The widths' priors, under names such as "width[0]"."""
        prior = self.spec.priors.beta
        blocks = range(len(prior.blocks) * prior.adaptive)
        return {f"width[{block}]": prior.width.of_block(block) for block in blocks}

    def guesses(self) -> dict[str, float]:
        """Return rough values of the scales."""
        equation = self.spec.equation
        within = equation.error.confined(self._centre)
        spread = float(equation.residuals(within).std())
        widths = dict.fromkeys(self.width_priors, float(within.std()) / 2)
        return {"sigma": spread * equation.error.typical_scale} | widths

    def _nodes(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the columns of sigma e at nodes of the rhos, and the draws' weights on those.

        At each error node they are M U, and then M L (missing, centre) for each lag node.
        """
        spec, size = self.spec, len(values["sigma"])
        lag, error, U = spec.equation.lag, spec.equation.error, spec.equation.orthogonal[0]
        rho, rho_error = (np.broadcast_to(x, size) for x in spec.rhos(values))
        lags, errors = lag.interpolation(rho), error.interpolation(rho_error)
        Y = np.zeros((len(U), self.size - U.shape[1] + 1))
        Y[np.flatnonzero(spec.missing), np.arange(Y.shape[1] - 1)] = 1
        Y[:, -1] = self._centre
        lagged = [lag.apply(node, Y) for node in lags.nodes]
        for columns in lagged:
            # Taking a fit out first keeps sums of squares from being differences of large ones.
            columns[:, -1] -= U @ self._fit
        stacked = np.hstack([U, *lagged])
        if len(errors.nodes) * stacked.size > _MAX_VALUES:
            raise UnsuitedError("its filters take too much memory at this many places")
        try:
            return error.apply_at(errors.nodes, stacked), lags.weights, errors.weights
        except SpatialZooError:
            raise UnsuitedError(
                "its filter cannot be summed so near the end of rho's range"
            ) from None

    def _grams(self, columns: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of (-U, missing, centre + working shift) at each pair of nodes."""
        k = len(self.spec.names)
        width, grams = self.size - k + 1, []
        for block in columns:
            for start in range(k, block.shape[1], width):
                X = np.hstack([-block[:, :k], block[:, start : start + width]])
                X[:, -1] += self._shift
                grams.append(X.T @ X)
        return np.array(grams)

    def _prior(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return each draw's origin of gamma, and the prior sd of its effects."""
        spec, prior = self.spec, self.spec.priors.beta
        size, k = len(values["sigma"]), len(spec.names)
        level = spec.equation.lag.level(spec.rhos(values)[0]) if prior.levelled else 1.0
        origin = np.broadcast_to(level, size)[:, None] * normal_prior(spec)[0]
        sd = np.full((size, k), np.inf if prior.kind in ("flat", "other") else 1.0)
        if prior.kind == "conjugate":
            sd *= values["sigma"][:, None]
        if prior.adaptive:
            widths = np.column_stack([values[name] for name in self.width_priors])
            sd[:, int(prior.intercept) :] = np.repeat(widths, list(prior.blocks.values()), axis=1)
        return origin, sd

    def _unknowns(
        self, values: Values, gram: np.ndarray, z: np.ndarray, origin: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return v for each draw's scores, and the log Jacobian of that map."""
        k = len(self.spec.names)
        scale = (self.spec.likelihood.information(values) / values["sigma"] ** 2)[:, None]
        known = np.zeros((len(z), self.size + 1))
        known[:, :k] = origin - self._fit
        known[:, -1] = 1
        change = np.eye(self.size)
        change[:k, :k] = normal_prior(self.spec)[1]
        pull = -scale * (np.matvec(gram[:, :-1], known) @ change)
        precision = scale[:, :, None] * (change.T @ gram[:, :-1, :-1] @ change)
        precision[:, range(k), range(k)] += sd**-2
        lower = cholesky(precision)
        centre = forward_solve(lower, pull)
        z = z.copy()
        log_slope = -np.log(np.linalg.diagonal(lower)).sum(axis=1)
        bounds = np.array(self.spec.bounds) - self._offset
        v = np.empty(z.shape)
        # The responses come last, so that each is drawn before, and not given, the coefficients.
        for i in reversed(range(self.size if np.isfinite(bounds).any() else 0)):
            if i < k:
                break
            mean = centre[:, i] - np.vecdot(lower[:, i + 1 :, i], v[:, i + 1 :])
            if np.isfinite(bounds[:, i - k]).any():
                low, high = np.outer(bounds[:, i - k], lower[:, i, i]) - mean
                z[:, i], slope = _truncated(z[:, i], low, high)
                log_slope += slope
            v[:, i] = (mean + z[:, i]) / lower[:, i, i]
        return back_solve(lower.mT, centre + z), log_slope

    def _draws(self, values: Values, z: np.ndarray) -> Iterator[tuple]:
        """Yield batches' values, v, gamma, log Jacobian, prior sd, and two factors of sigma e."""
        columns, on_lag, on_error = self._nodes(values)
        grams, k = self._grams(columns), len(self.spec.names)
        basis = np.concatenate(columns, axis=1).T
        step = max(1, BATCH // max(grams[0].size, len(basis)))
        for cut in (slice(start, start + step) for start in range(0, len(z), step)):
            some = {name: x[cut] for name, x in values.items()}
            a, b = on_lag[cut], on_error[cut]
            gram = np.tensordot((b[:, :, None] * a[:, None]).reshape(len(a), -1), grams, 1)
            origin, sd = self._prior(some)
            v, log_slope = self._unknowns(some, gram, z[cut], origin, sd)
            gamma = origin + v[:, :k] @ normal_prior(self.spec)[1].T
            responses = np.column_stack([v[:, k:], np.ones(len(v))])
            lagged = (a[:, :, None] * responses[:, None]).reshape(len(a), -1)
            terms = b[:, :, None] * np.hstack([self._fit - gamma, lagged])[:, None]
            yield some, v, gamma, log_slope, sd, terms.reshape(len(a), -1), basis

    def linearise(self, values: Values) -> None:
        """Move the working regression to the mode of v at one draw, by Fisher scoring."""
        likelihood = self.spec.likelihood
        sigma, information = values["sigma"], likelihood.information(values)
        for _ in range(0 if likelihood.gaussian else 30):
            *_, terms, basis = next(self._draws(values, np.zeros((1, self.size))))
            e = (terms @ basis)[0] / sigma
            down, up = (likelihood.innovation_density(e + h, values) for h in (-1e-4, 1e-4))
            change = sigma * ((down - up) / 2e-4 / information - e) - self._shift
            self._shift = self._shift + 0.7 * change
            U = self.spec.equation.orthogonal[0]
            if (
                np.linalg.norm(change @ U)
                < 0.1 * sigma * self.spec.equation.error.typical_scale**-1
            ):
                break

    def log_density(
        self, values: Values, z: np.ndarray, rough: bool = False
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return beta and the rest at the scores z, and log p(y, z | scalar parameters).

        A `rough` density leaves out a prior on beta that is not Normal.
        """
        spec, prior = self.spec, self.spec.priors.beta
        n, k, R = len(spec.y), len(spec.names), spec.equation.orthogonal[1]
        volume = np.log(np.abs(np.diag(normal_prior(spec)[1]) / np.diag(R))).sum()
        totals, betas, unknowns = [], [], []
        with np.errstate(all="ignore"):
            for some, v, gamma, total, sd, terms, basis in self._draws(values, z):
                terms /= some["sigma"][:, None]
                step = max(8, _CELLS // n)
                for cut in (slice(start, start + step) for start in range(0, len(v), step)):
                    own = {name: x[cut, None] for name, x in some.items()}
                    total[cut] += spec.likelihood.innovation_density(terms[cut] @ basis, own).sum(1)
                betas.append(back_solve(R, gamma))
                if prior.kind not in ("flat", "other"):
                    total -= ((v[:, :k] / sd) ** 2 / 2 + np.log(sd)).sum(axis=1) + k * LOG_2PI / 2
                else:
                    total += volume
                totals.append(total)
                unknowns.append(v[:, k:])
        found = {"beta": np.vstack(betas)}
        rho, rho_error = spec.rhos(values)
        on = Determinants()
        size = spec.equation.size
        total = np.concatenate(totals) - size * np.log(values["sigma"]) + (n - size) * LOG_2PI / 2
        total += spec.equation.log_jacobian(rho, rho_error, on)
        if prior.kind == "other" and not rough:
            total += prior.log_density(found["beta"])
        if prior.adaptive:
            found["width"] = np.column_stack([values[name] for name in self.width_priors])
        if spec.missing.any():
            found["y_missing"] = np.clip(np.vstack(unknowns) + self._offset, *spec.bounds)
        return found, total
