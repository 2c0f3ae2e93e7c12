"""Coordinates in which the hyperparameters' log likelihood is nearly quadratic.

The data see a scale sigma only through sums such as sigma^2 + s^2, where s^2 is the noise in what
it scales. So the log likelihood is flat in t = log sigma below log s, and it is far from quadratic
in t. It is close to quadratic in log(sigma^2 + s^2), in which the whole flat tail is one point. A
share or a correlation levels off in the same way, at either end of its logit.

Each coordinate t is therefore given a lower and an upper knee, beyond which it levels off:

    u = log(exp(p t) + exp(p lower)) - log(exp(p t) + exp(p upper))

The power p is two for a scale, and otherwise one. The knees are fitted to the nodes.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize
from scipy.special import expit

from spatial_zoo.linalg.radial_basis import Quadratic

# The knees are first put this far on either side of the mode, in p t, where they bend little.
_FIRST_REACH = 2.5
# Moving a knee by one from there, in p t, costs as much as this error at one node.
_STIFFNESS = 0.01
# A fit starts from the last round's knees, and takes at most this many trials of others.
_MOST_TRIALS = 12
# It ends once a step takes less than this share from the sum of squares.
_SMALL_GAIN = 0.02
# This share of p t is kept, so that u is not constant even if every node is far beyond a knee.
_LEAK = 0.003


@dataclass(frozen=True)
class Warp:
    """The map from t to u. `knees` has the lower ones in its first row, and holds p t."""

    powers: np.ndarray
    knees: np.ndarray
    first_knees: np.ndarray

    @classmethod
    def about(cls, point: np.ndarray, powers: np.ndarray) -> Self:
        """Return a warp that is nearly straight about a point."""
        knees = powers * point + np.array([[-_FIRST_REACH], [_FIRST_REACH]])
        return cls(powers, knees, knees)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return u at rows of t."""
        scaled, (lower, upper) = self.powers * points, self.knees
        bent = np.logaddexp(scaled, lower) - np.logaddexp(scaled, upper)
        # The map is the same whichever knee is the lower, once it is divided by this.
        return bent / np.tanh((upper - lower) / 4) + _LEAK * scaled

    def ramps(self, points: np.ndarray) -> np.ndarray:
        """Return a column for each scale, which is log(sigma^2 + s^2), where s is its lower knee.

        A likelihood never levels off as a sigma grows: it falls in proportion to log sigma. So
        these stand beside the quadratic, whose upper knees then serve only to skew it.
        """
        return np.logaddexp(self.powers * points, self.knees[0])[:, self.powers == 2]

    def _slopes_in_knees(self, points: np.ndarray) -> np.ndarray:
        """Return the derivatives of u in the knees, but for a factor that no quadratic notices."""
        lower, upper = self.knees
        slopes = expit(self.knees - self.powers * points[:, None, :])
        return slopes * np.array([[1], [-1]]) / np.tanh((upper - lower) / 4)

    def fitted(self, nodes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Self:
        """Return the warp in which a quadratic fits the `values` best, by weighted least squares.

        The quadratic is solved for at each trial of the knees, which is variable projection.
        """
        tried: dict[bytes, tuple[Self, Quadratic]] = {}

        def trial(knees: np.ndarray) -> tuple[Self, Quadratic]:
            if (key := knees.tobytes()) not in tried:
                warp = replace(self, knees=knees.reshape(2, -1).copy())
                tried[key] = warp, Quadratic(warp(nodes), warp.ramps(nodes), values, weights)
            return tried[key]

        def residuals(knees: np.ndarray) -> np.ndarray:
            moved = knees - self.first_knees.ravel()
            return np.append(trial(knees)[1].residuals, _STIFFNESS * moved)

        def jacobian(knees: np.ndarray) -> np.ndarray:
            warp: Warp
            warp, quadratic = trial(knees)
            change = quadratic.slopes()[:, None, :] * warp._slopes_in_knees(nodes)
            is_scale = self.powers == 2
            of_ramps = expit(warp.knees[0] - self.powers * nodes)[:, is_scale]
            change[:, 0, is_scale] += quadratic.multiples * of_ramps
            of_fit = -quadratic.unexplained(change.reshape(len(nodes), -1))
            return np.vstack([of_fit, _STIFFNESS * np.eye(len(knees))])

        best = optimize.leastsq(
            residuals,
            self.knees.ravel(),
            Dfun=jacobian,
            full_output=True,
            ftol=_SMALL_GAIN,
            maxfev=_MOST_TRIALS,
            diag=np.ones(self.knees.size),
            factor=0.2,
        )[0]
        return trial(best)[0]
