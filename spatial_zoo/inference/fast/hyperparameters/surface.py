"""An interpolation of the hyperparameters' log likelihood, between nodes where it is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.importance.pool import Pool
from spatial_zoo.inference.fast.importance.proposal import Proposal
from spatial_zoo.linalg.radial_basis import RadialBasis

#: Further than this many standard deviations from every node, the surface is not trusted.
TRUSTED_DISTANCE = 1.5
# Beyond that distance the density is made to fall as a Normal one of this sd does.
_FALL_OFF_SD = 0.5
# Nodes further than this below the peak are raised, so that a cliff does not bend the rest.
_DEPTH = 12.0
# Far out a polynomial could rise without end. So the surface may pass the value at the nearest node
# by no more than the first of these, plus the second for each standard deviation from that node.
_MOST_RISE, _MOST_SLOPE = 12.0, 3.0


@dataclass(frozen=True)
class Surface:
    """The log likelihood through `values` at `nodes`, with distances on the scale of `metric`."""

    nodes: np.ndarray
    values: np.ndarray
    log_prior: Function
    metric: Proposal

    @cached_property
    def _basis(self) -> RadialBasis:
        return RadialBasis(self.metric.standardised(self.nodes))

    @cached_property
    def _softened(self) -> np.ndarray:
        """The values less their largest, with the deep ones raised.

        Taking off the largest matters, since the interpolation's rounding grows with their size.
        """
        heights = self.values + self.log_prior(self.nodes)
        depth = heights.max() - heights
        softer_depth = np.minimum(depth, _DEPTH) + _DEPTH * np.log(np.maximum(depth / _DEPTH, 1))
        return self.values - self.values.max() + depth - softer_depth

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the weights that interpolate anything from the nodes, a row for each point."""
        return self._basis.weights(self.metric.standardised(points))

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the log of likelihood times prior ("height"), and each point's nearest "node"."""
        interpolated, distance, node = self._basis.at(
            self.metric.standardised(points), self._softened
        )
        ceiling = self.values[node] + _MOST_RISE + _MOST_SLOPE * distance
        log_likelihood = np.minimum(interpolated + self.values.max(), ceiling)
        beyond = np.maximum(distance - TRUSTED_DISTANCE, 0) / _FALL_OFF_SD
        height = log_likelihood + self.log_prior(points) - beyond**2 / 2
        return {"points": points, "height": height, "node": node, "distance": distance}

    def pool(self, proposal: Proposal, size: int, rng: np.random.Generator) -> Pool:
        """Return weighted draws, with all that `at` gives and the proposal's log "density"."""
        points, density = proposal.draw(size, rng)
        values = self.at(points) | {"density": density}
        # Beyond its nodes the surface falls as a Normal density does, and the proposal slower.
        return Pool(values, values["height"] - density, bounded=True)
