"""Leave one place out of a field that sums to zero, where no place can move alone.

As a place rises by t (1 - 1 / m), the other m - 1 of its part fall by t / m. The prior's g and h,
of `conditionals`, are the same for that move in t, but the others' likelihood changes too. In a
large part they hardly move, and it is taken to second order. In a small one it is integrated.
"""

from functools import partial

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Density
from spatial_zoo.analysis.draws import Group
from spatial_zoo.likelihoods import Latent
from spatial_zoo.linalg.quadrature import log_mean
from spatial_zoo.processes.laplacian import Intrinsic
from spatial_zoo.specification.spec import Specification

_STEP = 1e-3
# The second order is off by as much as 1 in a pair, and by about 0.01 past this size.
_SMALL = 10


def _density_at(spec: Specification, likelihood: Latent, places: np.ndarray) -> Density:
    """Return the log likelihood of these places, which may repeat."""
    absent = (np.cumsum(spec.missing) - 1)[places[spec.missing[places]]]
    bounds = spec.bounds[0][absent], spec.bounds[1][absent]
    return likelihood.at(places).density_of_all(spec.y[places], bounds)


class ZeroSumMoves:
    """See the module. `small` lists the scored places of the small parts."""

    def __init__(self, spec: Specification, likelihood: Latent, error: Intrinsic) -> None:
        parts, n = error.laplacian.parts, len(spec.y)
        self._parts, self._density = parts, likelihood.density_of_all(spec.y, spec.bounds)
        self._scale = np.ones(n) if error.scale is None else error.scale
        sizes = parts.sizes[parts.labels]
        self.small = np.flatnonzero(parts.member & (sizes <= _SMALL) & spec.scored)
        if not len(self.small):
            return
        # One entry for each place that is left out and each member of its part.
        members = sparse.csr_array((np.ones(n), (parts.labels, np.arange(n))))
        pairs = members[parts.labels[self.small]]
        self._starts, self._moved = pairs.indptr[:-1], pairs.indices
        self._left_out = np.repeat(np.arange(len(self.small)), np.diff(pairs.indptr))
        own = self.small[self._left_out]
        self._others = own != self._moved
        fall = self._scale[own] / (self._scale[self._moved] * (sizes[own] - 1))
        self._follows = np.where(self._others, -fall, 1)
        self._of_pairs = _density_at(spec, likelihood, self._moved)

    def with_the_rest(
        self, batch: Group, g: np.ndarray, h: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return g and h for each place's own field, with the others' likelihood in them."""
        parts, scale, shares = self._parts, self._scale[:, None], self._parts.shares[:, None]
        down, here, up = (
            self._density(batch.unknown + step, batch.values).T for step in (-_STEP, 0, _STEP)
        )
        slope = (up - down) / (2 * _STEP * scale)
        curvature = (2 * here - up - down) / (_STEP * scale) ** 2
        fall = batch.values["sigma"] * shares * scale
        g = g + fall * (parts.totals(slope) - slope)
        h = h + fall**2 * np.maximum(parts.totals(curvature) - curvature, 0)
        return g / (1 - shares), h / (1 - shares) ** 2

    def in_small_parts(self, batch: Group, g: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return the log densities of the `small` places, by draw, from the prior's g and h."""
        field, others = batch.unknown[:, self.small], batch.unknown[:, self._moved]
        g, h = g[self.small].T, h[self.small].T
        unit = batch.values["sigma"][:, None] * (1 - self._parts.shares[self.small])

        def of_part(counted: np.ndarray | bool, x: np.ndarray) -> np.ndarray:
            moved = others + (x - field)[:, self._left_out] * self._follows
            each = np.where(counted, self._of_pairs(moved, batch.values), 0)
            return np.add.reduceat(each, self._starts, axis=1)

        whole, rest = (
            log_mean(partial(of_part, counted), field - unit * g / h, unit / np.sqrt(h), field)
            for counted in (True, self._others)
        )
        return whole - rest
