"""A proposal for the hyperparameters, which can follow a skewed or curved posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln, softmax

from spatial_zoo.inference.fast.hyperparameters.modes import Mode
from spatial_zoo.inference.fast.importance.pool import Pool, resample, tempered
from spatial_zoo.linalg.stacks import LOG_2PI

# The kernel density has this many centres, and this bandwidth in standard deviations.
_CENTRES = 96
_BANDWIDTH = 0.55
# Its variance is this multiple of the posterior's, since too wide costs less than too narrow.
_INFLATION = 1.05
# This share of the draws come from a Student-t with these degrees of freedom.
_HEAVY_SHARE = 0.2
_DEGREES_OF_FREEDOM = 4
# A proposal is fitted to the posterior's density to this power, which spreads it along the tails.
_FLATTENING = 0.75
# The first proposal is fitted to this many Normal draws about each mode. However low a mode is, it
# gets this much more than its share of the weight, so that it is explored.
_DRAWS_PER_MODE = 500
_LEAST_MODE_WEIGHT = 0.05


def student_draws(size: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from a standard multivariate Student-t with heavy tails."""
    normal = rng.standard_normal((size, d))
    return normal / np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (size, 1)) / _DEGREES_OF_FREEDOM)


def student_log_density(squared_lengths: np.ndarray, d: int) -> np.ndarray:
    """Return the log density of `student_draws` that have these squared lengths."""
    nu = _DEGREES_OF_FREEDOM
    constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
    return constant - (nu + d) / 2 * np.log1p(squared_lengths / nu)


def flattened_weights(pool: Pool) -> np.ndarray:
    """Return the weights to which a proposal is fitted, for a pool that has its log "density"."""
    # The pool's weights are p / q. For the power f of p, they are (p / q)^f / q^(1 - f).
    return tempered(_FLATTENING * pool.log_weights - (1 - _FLATTENING) * pool.values["density"])


@dataclass(frozen=True)
class Proposal:
    """A mixture of a kernel density, about the `centres`, and a Student-t that bounds the weights.

    Both live on the scale that `mean` and `root` make standard.
    """

    mean: np.ndarray
    root: np.ndarray
    centres: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        """Return a proposal near weighted points."""
        mean = weights @ points / weights.sum()
        identity = np.eye(len(mean))
        covariance = (points - mean).T * (weights / weights.sum()) @ (points - mean)
        root = np.linalg.cholesky(covariance * (1 + 1e-9 * identity))
        centres = np.linalg.solve(root, (points[resample(weights, _CENTRES, rng)] - mean).T).T
        # So few centres have a mean and a covariance of their own by chance, which are taken out.
        centres -= centres.mean(axis=0)
        own_root = np.linalg.cholesky(centres.T @ centres / _CENTRES + 1e-3 * identity)
        standard = np.linalg.solve(own_root, centres.T).T
        return cls(mean, root, standard * np.sqrt(_INFLATION - _BANDWIDTH**2))

    @classmethod
    def about(cls, modes: Sequence[Mode], rng: np.random.Generator) -> Self:
        """Return a proposal from the curvature at each mode."""
        shape = _DRAWS_PER_MODE, len(modes[0].point)
        points = [mode.point + rng.standard_normal(shape) @ mode.root.T for mode in modes]
        masses = softmax([mode.height + np.linalg.slogdet(mode.root)[1] for mode in modes])
        weights = np.repeat(masses + _LEAST_MODE_WEIGHT, _DRAWS_PER_MODE)
        return cls.fitted(np.vstack(points), weights, rng)

    def refitted(self, pool: Pool, rng: np.random.Generator) -> Self:
        """Return a better proposal, given a pool of this one's "points" and their "density"."""
        return self.fitted(pool.values["points"], flattened_weights(pool), rng)

    def standardised(self, points: np.ndarray) -> np.ndarray:
        """Return points on the standard scale."""
        return (points - self.mean) @ np.linalg.inv(self.root).T

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return points and their log densities."""
        d = len(self.mean)
        z = self.centres[rng.integers(_CENTRES, size=size)]
        z = z + _BANDWIDTH * rng.standard_normal((size, d))
        heavy = rng.random(size) < _HEAVY_SHARE
        z[heavy] = student_draws(int(heavy.sum()), d, rng)
        return self.mean + z @ self.root.T, self._log_density_of_standardised(z)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at rows of points."""
        return self._log_density_of_standardised(self.standardised(points))

    def _log_density_of_standardised(self, z: np.ndarray) -> np.ndarray:
        of_kernels = np.log(1 - _HEAVY_SHARE) + self._kernel_log_density(z)
        of_student = np.log(_HEAVY_SHARE) + student_log_density(np.vecdot(z, z), z.shape[1])
        return np.logaddexp(of_kernels, of_student) - np.linalg.slogdet(self.root)[1]

    def _kernel_log_density(self, z: np.ndarray) -> np.ndarray:
        # One matrix product gives -|z - c|^2 / 2 for every point z and centre c.
        of_points = np.column_stack([z, np.ones(len(z)), np.vecdot(z, z)])
        halves = np.full(_CENTRES, -0.5)
        of_centres = np.vstack(
            [self.centres.T, halves * np.vecdot(self.centres, self.centres), halves]
        )
        # Single precision leaves five digits. Where the terms underflow, the Student-t rules.
        terms = of_points.astype(np.float32) @ of_centres.astype(np.float32)
        terms *= _BANDWIDTH**-2
        np.exp(np.maximum(terms, -80, out=terms), out=terms)
        total = np.log(terms @ np.ones(_CENTRES, np.float32), dtype=float)
        return total - np.log(_CENTRES) - z.shape[1] * (np.log(_BANDWIDTH) + LOG_2PI / 2)
