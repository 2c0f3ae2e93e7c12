"""An interpolation of the hyperparameters' log likelihood, between nodes where it is known.

It is a quadratic in the coordinates of a `Warp`, plus a `RadialBasis` through what that leaves.
"""

import numpy as np

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.hyperparameters.warp import Warp
from spatial_zoo.inference.fast.importance.copula import CopulaProposal
from spatial_zoo.inference.fast.importance.pool import Pool
from spatial_zoo.linalg.radial_basis import Quadratic, RadialBasis

# The surface is trusted within this many sd of a node, times the root of the dimension.
_TRUSTED = 1.1
# Beyond that distance the density is made to fall as a Normal one of this sd does.
_FALL_OFF_SD = 0.5
# Nodes that are deeper than this, plus the dimension, are raised, so that a cliff does not bend
# the rest.
_DEPTH = 12.0
# The variance of the error in a typical node's log likelihood, from sites that have not quite
# settled. A node that lies deeper is followed less closely.
_NOISE = 1e-6
# The modes are among the nodes, so the log density may pass the highest node's by only this much.
_MOST_RISE = 1.0
# Distances give this much weight to the coordinates as they are, and the rest to the warped ones.
# The warp makes a point of a tail that is flat on the whole, which may not be so everywhere.
_UNWARPED = 0.5
# Beyond this many sd, those coordinates are drawn in logarithmically.
_TAIL = 4.0
# What is added to the quadratic may pass its value at the nearest node by no more than the first
# of these, plus the second for each standard deviation from that node.
_MOST_JUMP, _MOST_SLOPE = 0.5, 2.0


def _softened(depths: np.ndarray, limit: float) -> np.ndarray:
    """Return depths that grow only logarithmically past a limit."""
    return np.minimum(depths, limit) + _DEPTH * np.log1p(np.maximum(depths - limit, 0) / _DEPTH)


class Surface:
    """The log likelihood through `values` at `nodes`.

    Its own `warp` is fitted, starting from the one that is given. Distances are in the standard
    deviations of a rough `sample` of the posterior.
    """

    def __init__(
        self,
        nodes: np.ndarray,
        values: np.ndarray,
        log_prior: Function,
        warp: Warp,
        sample: np.ndarray,
    ) -> None:
        self.nodes, self.values, self.log_prior = nodes, values, log_prior
        d = nodes.shape[1]
        self.trusted_distance = _TRUSTED * np.sqrt(d)

        # A node is deep if both its likelihood and its posterior are far below the mode's. One that
        # is low only through its prior, as in a flat tail, says as much as any.
        heights = values + log_prior(nodes)
        self._peak, self._level = heights.max(), values[heights.argmax()]
        depths = np.maximum(np.minimum(self._level - values, self._peak - heights), 0)
        softer_depths = _softened(depths, _DEPTH + d)
        # Taking off the level matters, since the interpolation's rounding grows with the values.
        targets = values - self._level + depths - softer_depths
        # A typical draw lies d / 2 below the mode, and nodes much deeper than that count for less.
        importance = 1 / (1 + (softer_depths / (d / 2 + 2)) ** 2)

        self.warp = warp.fitted(nodes, targets, importance)
        warped, ramps = self.warp(nodes), self.warp.ramps(nodes)
        self._trend = Quadratic(warped, ramps, targets, importance)
        self._residuals = targets - self._trend(warped, ramps)
        warped_sample = self.warp(sample)
        self._centres = sample.mean(axis=0), warped_sample.mean(axis=0)
        self._sds = sample.std(axis=0), warped_sample.std(axis=0)
        self._basis = RadialBasis(self.standardised(nodes), _NOISE / importance**4)

    def standardised(self, points: np.ndarray) -> np.ndarray:
        """Return points in the coordinates in which distances are measured."""
        return self._blended(points, self.warp(points))

    def _blended(self, points: np.ndarray, warped: np.ndarray) -> np.ndarray:
        plain = np.arcsinh((points - self._centres[0]) / (_TAIL * self._sds[0])) * (
            _TAIL * _UNWARPED
        )
        return plain + (warped - self._centres[1]) * ((1 - _UNWARPED) / self._sds[1])

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the weights that interpolate anything from the nodes, a row for each point."""
        return self._basis.weights(self.standardised(points))

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the log of likelihood times prior ("height"), and each point's nearest "node"."""
        warped = self.warp(points)
        residuals, distance, node = self._basis.at(self._blended(points, warped), self._residuals)
        residuals = np.minimum(
            residuals, self._residuals[node] + _MOST_JUMP + _MOST_SLOPE * distance
        )
        trend = self._trend(warped, self.warp.ramps(points))
        height = self._level + trend + residuals + self.log_prior(points)
        beyond = np.maximum(distance - self.trusted_distance, 0) / _FALL_OFF_SD
        height = np.minimum(height, self._peak + _MOST_RISE) - beyond**2 / 2
        return {"points": points, "height": height, "node": node, "distance": distance}

    def pool(self, proposal: CopulaProposal, size: int, rng: np.random.Generator) -> Pool:
        """Return weighted draws, with all that `at` gives and the proposal's log "density"."""
        points, density = proposal.draw(size, rng)
        values = self.at(points) | {"density": density}
        # Beyond its nodes the surface falls as a Normal density does, and the proposal slower.
        return Pool(values, values["height"] - density, bounded=True)
