"""Quadrature over one block's width, and draws of it.

The variable is u, with tau = width / sigma = unit sinh(u), where the unit is the noise in one of
the block's effects. Under the default prior the integrand is then even and analytic in u, with a
peak no narrower than 1 / sqrt(2 k) for k columns, so the midpoint rule converges geometrically.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spatial_zoo.aliases import Function
from spatial_zoo.inference.exact.narrow import Cells, narrow_cells
from spatial_zoo.priors.scalars import POSITIVE, ScalarPrior

#: Over sqrt(k + 3), a rule's step for an error of 0.001.
STEP = 1.05
#: The posterior probability that may lie beyond either end of a rule.
TAIL = 1e-4
_SCAN = np.linspace(0, 1, 40)
# A width is drawn from at least this many cells, and evenly within its cell.
_CELLS = 64


@dataclass(frozen=True)
class Rule:
    """The nodes u = (i + 1/2) `step` for i in `span`.

    The prior is averaged over `points` in each node's cell, which a prior with corners needs.
    A narrow prior could fall between them, and is summed over its own `cells`.
    """

    prior: ScalarPrior
    unit: float
    step: float
    span: range
    points: int = 1

    @classmethod
    def over(
        cls, prior: ScalarPrior, step: float, unit: float, taus: np.ndarray, smooth: bool
    ) -> Self:
        """Return a rule that covers the range of `taus`."""
        u = np.arcsinh(taus / unit) / step
        span = range(max(int(u.min()) - 1, 0), int(u.max()) + 2)
        return cls(prior, unit, step, span, 1 if smooth else 16)

    @property
    def tau(self) -> np.ndarray:
        """The nodes, as width / sigma."""
        return self.unit * np.sinh((np.array(self.span) + 0.5) * self.step)

    @property
    def cells(self) -> Cells | None:
        """The prior's own cells, if it is narrow."""
        return None if self.points == 1 else narrow_cells(self.prior)

    def _shared_out(self, cells: Cells, sigma: np.ndarray) -> np.ndarray:
        """Split each cell's mass between the nodes about it, which interpolates the likelihood."""
        u = np.arcsinh(cells.widths / (self.unit * sigma.reshape(-1, 1)))
        # The likelihood is even in u, so flat up to the first node. A spare node at either end of
        # the span takes what lies beyond.
        size = len(self.span) + 2
        position = np.clip(np.maximum(u / self.step - 0.5, 0) - self.span.start + 1, 0, size - 1)
        below = np.minimum(position.astype(int), size - 2)
        share = position - below
        index = (below + size * np.arange(sigma.size)[:, None]).ravel()
        total = np.bincount(index, (cells.mass * (1 - share)).ravel(), size * sigma.size)
        total += np.bincount(index + 1, (cells.mass * share).ravel(), size * sigma.size)
        return total.reshape(*sigma.shape, size)[..., 1:-1]

    def log_weights(self, sigma: np.ndarray) -> np.ndarray:
        """Return the log prior probability of each node, along a new last axis."""
        if cells := self.cells:
            with np.errstate(divide="ignore"):
                return np.log(self._shared_out(cells, sigma))
        shares = (np.arange(self.points) + 0.5) / self.points
        u = (np.array(self.span)[:, None] + shares) * self.step
        scale = self.unit * sigma[..., None, None]
        terms = _log_prior(self.prior, scale * np.sinh(u)) + np.log(scale * np.cosh(u) * self.step)
        return log_sum(terms) - np.log(self.points)

    def draw(
        self, log_likelihood: Function, sigma: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a tau for each sigma; `log_likelihood` takes nodes of tau to a row for each."""
        if cells := self.cells:
            return self._draw_narrow(cells, log_likelihood, sigma, rng)
        count = max(_CELLS, 4 * len(self.span))
        edges = self.step * np.linspace(max(self.span.start - 1, 0), self.span.stop + 1, count + 1)
        u = (edges[1:] + edges[:-1]) / 2
        tau = self.unit * np.sinh(u)
        terms = log_likelihood(tau) + _log_prior(self.prior, np.outer(sigma, tau))
        terms += np.log(np.cosh(u))
        cell = choose(terms, rng)
        allowed = np.arcsinh(np.divide.outer(self.prior.support, self.unit * sigma))
        low, high = np.clip([edges[cell], edges[cell + 1]], *allowed)
        return self.unit * np.sinh(rng.uniform(low, high))

    def _draw_narrow(
        self, cells: Cells, log_likelihood: Function, sigma: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw from the prior's own cells, with the log likelihood interpolated to them."""
        u = np.arcsinh(cells.widths / (self.unit * sigma[:, None]))
        nodes = np.linspace(u.min(), u.max(), 4 * _CELLS)
        rows = np.broadcast_to(log_likelihood(self.unit * np.sinh(nodes)), (len(u), len(nodes)))
        terms = np.array([np.interp(own, nodes, row) for own, row in zip(u, rows, strict=True)])
        cell = choose(terms + np.log(cells.mass), rng)
        return rng.uniform(cells.low[cell], cells.high[cell]) / sigma

    def extended(self, mass: np.ndarray) -> Self:
        """Return a longer rule if the nodes' posterior `mass` goes on past an end; else itself."""
        more = max(2, len(self.span) // 3)
        # The density is even in u, so near zero it is flat; few nodes are left out there.
        few = mass[0] <= mass[1] and mass[0] * self.span.start < TAIL
        start = self.span.start - more * (_continues(mass[0], mass[1]) and not few)
        stop = self.span.stop + more * _continues(mass[-1], mass[-2])
        return replace(self, span=range(max(start, 0), stop))

    def trimmed(self, mass: np.ndarray) -> Self:
        """Return the rule without the nodes that hold next to none of the posterior `mass`."""
        start = np.searchsorted(np.cumsum(mass), TAIL / 4)
        stop = len(mass) - np.searchsorted(np.cumsum(mass[::-1]), TAIL / 4)
        return replace(self, span=self.span[start:stop]) if stop - start > 2 else self

    def halved(self) -> Self:
        """Return the rule with half the step."""
        span = range(2 * self.span.start, 2 * self.span.stop)
        return replace(self, step=self.step / 2, span=span)


def _continues(last: float, inner: float) -> bool:
    """Whether a tail that falls on as it does from `inner` to `last` holds more than `TAIL`."""
    return bool(last > TAIL / 100 and last * last > TAIL * (inner - last))


def _log_prior(prior: ScalarPrior, width: np.ndarray) -> np.ndarray:
    if prior.support == POSITIVE:
        return prior.log_density(width)
    inside = (width >= prior.support[0]) & (width <= prior.support[1])
    return np.where(inside, prior.log_density(width), -np.inf)


def log_sum(terms: np.ndarray) -> np.ndarray:
    """Return the log of the sum of exp(terms) along the last axis, and leave `terms` as its shares.

    The shares are relative to the largest. SciPy's logsumexp takes several times as long.
    """
    if terms.shape[-1] == 1:
        total = terms[..., 0].copy()
        terms[:] = 1
        return total
    peak = np.maximum(terms.max(axis=-1), -1e300)
    terms -= peak[..., None]
    np.exp(np.maximum(terms, -700, out=terms), out=terms)
    return peak + np.log(terms @ np.ones(terms.shape[-1]))


def scan(
    prior: ScalarPrior, k: int, squares: np.ndarray, noise: np.ndarray, finest: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return a rough rule for a block whose k estimates have these `squares` and `noise` variance.

    The results are its widths along a new last axis, and the log of the integral's term at each.
    They start well below both the noise and `finest`.
    """

    def log_likelihood(widths: np.ndarray) -> np.ndarray:
        total = noise[..., None] + widths**2
        return -(k * np.log(total) + squares[..., None] / total) / 2

    if cells := narrow_cells(prior):
        widths, mass = cells.merged(len(_SCAN))
        terms = log_likelihood(widths) + np.log(mass)
        return np.broadcast_to(widths, terms.shape), terms
    likely = np.sqrt(np.maximum(squares / k, noise))
    low = np.clip(np.minimum(np.sqrt(noise), finest) / 30, prior.support[0], prior.support[1] / 100)
    high = np.clip(likely * np.exp(1 + 9 / k), prior.support[0] * 1.01, prior.support[1])
    length = np.abs(np.log(high / low))[..., None]
    widths = np.minimum(low, high)[..., None] * np.exp(length * _SCAN)
    terms = log_likelihood(widths) + _log_prior(prior, widths)
    return widths, terms + np.log(widths * length * _SCAN[1])


def choose(terms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a column for each row of log weights, which are overwritten."""
    log_sum(terms)
    cumulative = np.cumsum(terms, axis=1, out=terms)
    return (cumulative < rng.random((len(terms), 1)) * cumulative[:, -1:]).sum(axis=1)
