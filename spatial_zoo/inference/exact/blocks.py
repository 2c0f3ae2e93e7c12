"""The adaptive prior at given rho: the density of y for any widths, and draws of beta.

With gamma = mean + spread e, the effects e are Normal(0, width^2) in each block and standard Normal
for the level. The data give an estimate of them, so that

    estimate ~ Normal(0, sigma^2 (covariance + diag(tau^2)) + 1 for the level), tau = width / sigma.

In tau, no matrix depends on sigma. Where the covariance is diagonal each block is a factor of this
density. Otherwise each is conditioned on the ones before it, and one eigendecomposition serves all
its values of tau.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from spatial_zoo.inference.exact.collapse import Regression
from spatial_zoo.inference.exact.widths import Rule
from spatial_zoo.linalg.stacks import back_solve, cholesky, forward_solve, times

#: From this many columns on, a k-by-k matrix for each draw costs more than any way round it.
WIDE = 64


class Factor(NamedTuple):
    """The share of some `blocks`, with `size` columns, at the product of their tau on a last axis.

    `level` holds the level's residual and variance given those blocks, if it belongs here.
    """

    blocks: tuple[int, ...]
    size: int
    log_det: np.ndarray
    squares: np.ndarray
    level: tuple[np.ndarray, np.ndarray] | None = None

    def log_density(self, sigma: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        """Return it, plus `log_weights`, by sigma and tau; without the powers of 2 pi."""
        variance = sigma[..., None] ** 2
        result = self.squares[..., None, :] * (-0.5 / variance)
        result += log_weights - self.size / 2 * np.log(variance)
        result -= self.log_det[..., None, :] / 2
        if self.level is not None:
            residual, share = (x[..., None, :] for x in self.level)
            total = share * variance + 1
            result -= residual**2 / 2 / total
            result -= np.log(total, out=total) / 2
        return result

    def each(self, change: Callable[[np.ndarray], np.ndarray]) -> "Factor":
        """Return the factor with every array changed."""
        level = self.level and (change(self.level[0]), change(self.level[1]))
        return Factor(self.blocks, self.size, change(self.log_det), change(self.squares), level)


@dataclass(frozen=True)
class Effects:
    """The `estimate` of e, with the `root` of its precision at sigma = 1, and each block's columns.

    `root` is a vector where it is `diagonal`.
    """

    estimate: np.ndarray
    root: np.ndarray
    columns: Sequence[np.ndarray]
    diagonal: bool

    @classmethod
    def of(cls, fit: Regression, sizes: Sequence[int], diagonal: bool) -> Self:
        """Take the effects from a regression whose last columns form blocks of these `sizes`."""
        k = fit.R.shape[-1]
        columns = np.split(np.arange(k - sum(sizes), k), np.cumsum(sizes)[:-1])
        centred = fit.projection - times(fit.root, fit.mean)
        if diagonal:
            root = np.linalg.diagonal(fit.root) * np.linalg.diagonal(fit.spread)
            return cls(centred / root, root, columns, True)
        root = fit.root @ fit.spread
        return cls(back_solve(root, centred), root, columns, False)

    @property
    def has_level(self) -> bool:
        """Whether the first column is the intercept."""
        return bool(self.columns[0][0])

    def part(self, index: tuple) -> Self:
        """Index the leading axes, of which the root may share some."""
        core = 1 if self.diagonal else 2
        absent = self.estimate.ndim - 1 - (self.root.ndim - core)
        root = self.root.reshape((1,) * absent + self.root.shape)
        shared = (0 if isinstance(i, int) else slice(None) for i in index)
        own = tuple(i if n > 1 else j for i, j, n in zip(index, shared, root.shape, strict=False))
        return replace(self, estimate=self.estimate[index], root=root[own])

    def variances(self) -> np.ndarray:
        """Return the diagonal of the covariance."""
        return self.root**-2 if self.diagonal else (np.linalg.inv(self.root) ** 2).sum(axis=-1)

    def factors(self, taus: Sequence[np.ndarray]) -> list[Factor]:
        """Return the factors of the estimate's density, at these nodes of each block's tau."""
        return self._separate(taus) if self.diagonal else [self._joint(taus)]

    def _separate(self, taus: Sequence[np.ndarray]) -> list[Factor]:
        variances, factors = self.variances(), []
        for block, (columns, tau) in enumerate(zip(self.columns, taus, strict=True)):
            total = variances[..., columns[:1]] + tau**2
            squares = (self.estimate[..., columns] ** 2).sum(axis=-1, keepdims=True) / total
            factors.append(Factor((block,), len(columns), len(columns) * np.log(total), squares))
        if self.has_level:
            residual = self.estimate[..., :1]
            factors.append(Factor((), 0, np.zeros(1), 0 * residual, (residual, variances[..., :1])))
        return factors

    def _joint(self, taus: Sequence[np.ndarray]) -> Factor:
        # The last block is decomposed most often, so the largest go first.
        blocks = sorted(range(len(taus)), key=lambda block: -len(self.columns[block]))
        order = np.concatenate([*(self.columns[b] for b in blocks), np.arange(int(self.has_level))])
        inverse = np.linalg.inv(self.root)[..., None, order, :]
        covariance = inverse @ inverse.mT
        residual = self.estimate[..., None, order]
        log_det = squares = np.zeros(1)
        for block in blocks:
            k = len(self.columns[block])
            values, vectors = np.linalg.eigh(covariance[..., :k, :k])
            own = np.vecmat(residual[..., :k], vectors)
            cross = covariance[..., k:, :k] @ vectors
            # By the nodes so far, this block's nodes, and its directions.
            precision = 1 / (np.maximum(values, 0)[..., None, :] + taus[block][:, None] ** 2)
            log_det = _merged(log_det[..., None] - np.log(precision).sum(axis=-1), 0)
            squares = _merged(squares[..., None] + np.matvec(precision, own**2), 0)
            explained = (precision * own[..., None, :]) @ cross.mT
            residual = _merged(residual[..., None, k:] - explained, 1)
            cross = cross[..., None, :, :]
            removed = (cross * precision[..., None, :]) @ cross.mT
            covariance = _merged(covariance[..., None, k:, k:] - removed, 2)
        level = None
        if self.has_level:
            level = residual[..., 0], np.maximum(covariance[..., 0, 0], 0)
        return Factor(tuple(blocks), len(order) - self.has_level, log_det, squares, level)

    @cached_property
    def _gram(self) -> np.ndarray:
        return self.root.mT @ self.root

    def draw(self, taus: np.ndarray, sigma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return one draw of e for each sigma and its row of the blocks' tau."""
        return self.from_noise(taus, sigma, rng.standard_normal((len(taus), self.root.shape[-1])))

    def from_noise(self, taus: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Turn a row of standard Normal z into e, for each sigma and its row of the blocks' tau."""
        sigma = sigma[:, None]
        sizes = [len(columns) for columns in self.columns]
        gain = np.hstack([*[1 / sigma] * self.has_level, np.repeat(taus, sizes, axis=1)])
        if self.diagonal:
            return _shrunk(self.root**2, self.root**2 * self.estimate, gain, sigma * z)
        pull = times(self._gram, self.estimate) * gain
        if self._gram.ndim == 2 and gain.shape[1] >= WIDE:
            return gain * self._by_widths(gain, taus, pull, sigma * z)
        lower = cholesky(self._gram * gain[:, :, None] * gain[:, None, :] + np.eye(gain.shape[1]))
        return gain * back_solve(lower.mT, forward_solve(lower, pull) + sigma * z)

    def _by_widths(
        self, gain: np.ndarray, taus: np.ndarray, pull: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Return `from_noise` over the gain, with one factor for draws that share their taus.

        They differ in the level's gain alone, so the level is eliminated last.
        """
        first, result = int(self.has_level), np.empty(gain.shape)
        which = np.unique(taus, axis=0, return_inverse=True)[1]
        for rows in (np.flatnonzero(which == i) for i in range(which.max() + 1)):
            own = gain[rows[0], first:]
            lower = cholesky(self._gram[first:, first:] * np.outer(own, own) + np.eye(len(own)))
            pulled = forward_solve(lower, pull[rows, first:])
            target = pulled + noise[rows, first:]
            if self.has_level:
                cross, scale = forward_solve(lower, self._gram[0, 1:] * own), gain[rows, 0]
                root = np.sqrt(1 + scale**2 * max(self._gram[0, 0] - cross @ cross, 0))
                level = ((pull[rows, 0] - scale * (pulled @ cross)) / root + noise[rows, 0]) / root
                result[rows, 0] = level
                target -= np.outer(scale * level, cross)
            result[rows, first:] = back_solve(lower.T, target)
        return result

    def given_others(self, block: int, e: np.ndarray) -> "Block":
        """Return what the data say of one block, given the other effects in each row of e."""
        columns = self.columns[block]
        if self.diagonal:
            values = self.root[..., columns[:1]] ** 2
            return Block(values, values * self.estimate[..., columns])
        gap = self.estimate - e
        gap[:, columns] = self.estimate[..., columns]
        rows = self._gram[..., columns, :]
        values, vectors = np.linalg.eigh(rows[..., columns])
        return Block(np.maximum(values, 0), times(vectors.mT, times(rows, gap)), vectors)

    def redraw(
        self, e: np.ndarray, block: int, rule: Rule, sigma: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a block's tau given the other effects, and then its own effects, in place in e."""
        seen = self.given_others(block, e)
        tau = rule.draw(partial(seen.log_likelihood, sigma), sigma, rng)
        columns = self.columns[block]
        e[:, columns] = seen.draw(tau, sigma, rng.standard_normal((len(sigma), len(columns))))
        return tau


class Block(NamedTuple):
    """The data's precisions, and their `pull` at sigma = 1, along the `vectors` of one block.

    Without `vectors`, all its columns have one precision.
    """

    values: np.ndarray
    pull: np.ndarray
    vectors: np.ndarray | None = None

    def log_likelihood(self, sigma: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Return it, up to a constant, with a row for each sigma and a column for each tau."""
        squares = (self.pull / sigma[:, None]) ** 2
        if self.vectors is None:
            squares = squares.sum(axis=-1, keepdims=True)
        total = 1 + self.values[..., None] * tau**2
        log_det = np.log(total).sum(axis=-2) * (self.pull.shape[-1] / self.values.shape[-1])
        return (times(1 / total.mT, squares) * tau**2 - log_det) / 2

    def draw(self, tau: np.ndarray, sigma: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Turn a row of standard Normal z into the block's effects, for each tau and sigma."""
        noise = sigma[:, None] * z
        if self.vectors is None:
            return _shrunk(self.values, self.pull, tau[:, None], noise)
        # Rotating the noise too keeps the draws from depending on the signs of the vectors.
        noise = times(self.vectors.mT, noise)
        return times(self.vectors, _shrunk(self.values, self.pull, tau[:, None], noise))


def _shrunk(values: np.ndarray, pull: np.ndarray, tau: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Draw effects whose data have these precisions and this `pull`, at sigma = 1."""
    variance = tau**2 / (1 + values * tau**2)
    return pull * variance + noise * np.sqrt(variance)


def _merged(values: np.ndarray, core: int) -> np.ndarray:
    """Merge the two axes of nodes that stand before the `core` last ones."""
    at = values.ndim - core - 2
    nodes = values.shape[at] * values.shape[at + 1]
    return values.reshape(*values.shape[:at], nodes, *values.shape[at + 2 :])
