"""Draws under the adaptive prior, where the errors depend and a matrix for each draw is too much.

At given noise, each step of `Effects` is a smooth function of the errors' rho, and is interpolated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spatial_zoo.inference.exact.blocks import Effects
from spatial_zoo.inference.exact.shortcut import (
    Allowed,
    Points,
    allowed_in_density,
    allowed_in_draws,
    interpolated,
)
from spatial_zoo.inference.exact.widths import Rule


@dataclass(frozen=True)
class InterpolatedEffects:
    """Draws as `Effects` does, from the effects `at` some of the draws' `outer` points."""

    at: Callable[[Points], Effects]
    outer: Points
    columns: Sequence[np.ndarray]

    @property
    def _size(self) -> int:
        return int(self.columns[-1][-1]) + 1

    def _over_draws(self, step: Callable, allowed: Allowed, *rows: np.ndarray) -> np.ndarray:
        """Return ``step(effects, *rows)``, where each of the `rows` has one for each draw."""
        count = len(self.outer)
        return interpolated(
            lambda points: step(self.at(points[:count]), *points[count:]),
            [*self.outer, *rows],
            allowed,
            self._size,
        )

    def draw(self, taus: np.ndarray, sigma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return one draw of e for each sigma and its row of the blocks' tau."""
        z = rng.standard_normal((len(sigma), self._size))
        return self._over_draws(Effects.from_noise, allowed_in_draws, taus, sigma, z)

    def redraw(
        self, e: np.ndarray, block: int, rule: Rule, sigma: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a block's tau given the other effects, and then its own effects, in place in e."""

        def log_likelihood(tau: np.ndarray) -> np.ndarray:
            def step(effects: Effects, e: np.ndarray, sigma: np.ndarray) -> np.ndarray:
                values = effects.given_others(block, e).log_likelihood(sigma, tau)
                return values - values.mean(axis=1, keepdims=True)

            return self._over_draws(step, lambda x, _: allowed_in_density(x, axis=1), e, sigma)

        def own(effects: Effects, e: np.ndarray, *rest: np.ndarray) -> np.ndarray:
            return effects.given_others(block, e).draw(*rest)

        tau, columns = rule.draw(log_likelihood, sigma, rng), self.columns[block]
        z = rng.standard_normal((len(sigma), len(columns)))
        e[:, columns] = self._over_draws(own, allowed_in_draws, e, tau, sigma, z)
        return tau
