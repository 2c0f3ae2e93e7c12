"""Sums over the widths' rules, at many values of rho and sigma."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from math import prod

import numpy as np
import scipy

from spatial_zoo.inference.exact.blocks import Effects, Factor
from spatial_zoo.inference.exact.grid import along
from spatial_zoo.inference.exact.widths import Rule, choose, log_sum

# Arrays of this many values stay in the processor's cache.
_CELLS = 100_000
# Under a smooth prior the sum changes slowly with sigma, and is taken at about this many of them.
_SIGMAS = 15


def _log_weights(rules: Sequence[Rule], factor: Factor, sigma: np.ndarray) -> np.ndarray:
    """Return the log prior probability of each of a factor's nodes, along a new last axis."""

    def outer_sum(total: np.ndarray, block: int) -> np.ndarray:
        own = rules[block].log_weights(sigma)
        return (total[..., None] + own[..., None, :]).reshape(*sigma.shape, -1)

    return reduce(outer_sum, factor.blocks, np.zeros((*sigma.shape, 1)))


def count_nodes(rules: Sequence[Rule], diagonal: bool) -> int:
    """Return the number of terms in a sum."""
    return (sum if diagonal else prod)(len(rule.span) for rule in rules)


class WidthSums:
    """Fills `values`, the log density by rho and `sigma`, from all the `rest` of it.

    On the way it gathers the posterior mass at each rule's nodes.
    """

    def __init__(
        self, rules: Sequence[Rule], effects: Effects, rest: np.ndarray, sigma: np.ndarray
    ) -> None:
        self.rules = rules
        self.effects = effects
        self.rest = np.nan_to_num(rest, nan=-np.inf, neginf=-np.inf)
        self.values = np.full(rest.shape, -np.inf)
        self._peak = -1e300
        self._masses = [np.zeros(len(rule.span)) for rule in rules]
        self._weights: dict[tuple[int, ...], np.ndarray] = {}
        self._used = np.arange(len(sigma))
        self._spline = None
        if rules[0].points == 1 and len(sigma) > 2 * _SIGMAS:
            self._used = np.linspace(0, len(sigma) - 1, _SIGMAS).round().astype(int)
            x = np.log(sigma)
            self._spline = scipy.interpolate.CubicSpline(x[self._used], np.eye(_SIGMAS))(x).T
        self._sigma = sigma[self._used]

    @property
    def masses(self) -> list[np.ndarray]:
        """The probability of each rule's nodes, over the values filled so far."""
        return [mass / max(mass.sum(), 1e-300) for mass in self._masses]

    def fill(self, wanted: np.ndarray) -> None:
        """Fill the values at the `wanted` points of rho."""
        with np.errstate(all="ignore"):
            for index in self._pieces(wanted):
                self._fill(index)

    def _pieces(self, wanted: np.ndarray) -> Iterator[tuple]:
        if wanted.ndim == 0:
            yield ()
        elif wanted.ndim == 2 and not wanted.all():
            # A row shares its rho of the errors, and so its eigendecompositions.
            yield from ((i, np.flatnonzero(row)) for i, row in enumerate(wanted) if row.any())
        else:
            rows = np.flatnonzero(wanted.reshape(len(wanted), -1).any(axis=1))
            size = wanted[0].size * len(self._sigma)
            step = max(1, _CELLS // (size * count_nodes(self.rules, self.effects.diagonal)))
            yield from ((rows[i : i + step],) for i in range(0, len(rows), step))

    def _fill(self, index: tuple) -> None:
        total, shares = 0.0, []
        for factor in self.effects.part(index).factors([rule.tau for rule in self.rules]):
            if factor.blocks not in self._weights:
                self._weights[factor.blocks] = _log_weights(self.rules, factor, self._sigma)
            terms = factor.log_density(self._sigma, self._weights[factor.blocks])
            total = total + log_sum(terms)
            shares.append((factor.blocks, terms))
        values = self.rest[index] + (total if self._spline is None else total @ self._spline)
        values[np.isnan(values)] = -np.inf
        self.values[index] = values

        peak = max(self._peak, values.max())
        density = np.exp(values[..., self._used] - peak).ravel()
        for mass in self._masses:
            mass *= np.exp(self._peak - peak)
        self._peak = peak
        live = np.flatnonzero(density > 1e-12)
        for blocks, terms in shares:
            rows = terms.reshape(density.size, -1)[live]
            joint = density[live] / (rows @ np.ones(rows.shape[1])) @ rows
            joint = joint.reshape([len(self._masses[block]) for block in blocks])
            for axis, block in enumerate(blocks):
                self._masses[block] += along(joint, axis, np.sum)


def draw_nodes(
    rules: Sequence[Rule],
    effects: Effects,
    which: np.ndarray,
    sigma: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a node of each rule, as tau, given each sigma and `which` of the joint effects."""
    taus = np.empty((len(sigma), len(rules)))
    (whole,) = effects.factors([rule.tau for rule in rules])
    factor = whole.each(lambda x: np.broadcast_to(x, (which.max() + 1, x.shape[-1])))
    shape = [len(rules[block].span) for block in factor.blocks]
    step = max(1, _CELLS // prod(shape))
    for cut in (slice(start, start + step) for start in range(0, len(sigma), step)):
        own = sigma[cut, None]
        some = factor.each(partial(np.take, indices=which[cut], axis=0))
        node = choose(some.log_density(own, _log_weights(rules, factor, own))[:, 0], rng)
        for block, i in zip(factor.blocks, np.unravel_index(node, shape), strict=True):
            taus[cut, block] = rules[block].tau[i]
    return taus
