"""Markov moves that leave q exp(t r) unchanged, for many draws at one node side by side.

The main move is Hamiltonian Monte Carlo with the precision of q as its mass. Under q alone the
dynamics are a rotation of position and velocity, which is done exactly, so only the force of t r
needs small steps (Shahbaba and others, 2014). The change of energy needs no precision matrix either
(Beskos and others, 2011).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.annealing.normal import NodeNormal

# The slope of r is a difference over this share of each row's standard deviation.
_DIFFERENCE = 1e-4
# Far past the point where a count's likelihood collapses, its slope is astronomical. The force is
# cut at this, in standard units. Any force leaves the target unchanged, so this costs no accuracy.
_STRONGEST_FORCE = 10.0
# Each chain's step is the common one times a factor in this range, so that none stays stuck.
_STEP_FACTORS = 0.5, 1.2
# Up to this many sites times variables, the covariance is applied as one dense matrix.
_DENSE_VALUES = 150_000
# A move of gamma alone turns it towards a fresh draw by an angle in this range, in radians.
_ANGLES = 0.05, np.pi / 2

#: From rows of gamma to the log of their true prior density divided by that in q.
type PriorRatio = Callable[[np.ndarray], np.ndarray]


class Chains:
    """Rows of a `state`, with their `widths`, which the moves change in place."""

    def __init__(
        self,
        normal: NodeNormal,
        log_ratios: Function,
        prior_ratio: PriorRatio | None,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        """Start `count` chains at draws from q. `log_ratios` gives each row's share of r."""
        self._normal, self._marginals, self._rng = normal, normal.gaussian.at_sites, rng
        self._log_ratios, self._prior_ratio = log_ratios, prior_ratio
        self.state, self.widths = normal.draw(count, rng)
        self._by_row = self._row_ratios(self.state)
        self._of_prior = self._prior_ratios(self.state)

    @property
    def log_ratio(self) -> np.ndarray:
        """The value of r in each chain."""
        return self._by_row.sum(axis=1) + self._of_prior

    def move(self, temperature: float, step: float, steps: int) -> float:
        """Move every chain once, and return the share of the main moves that were accepted."""
        accepted = self._hamiltonian_move(temperature, step, steps)
        if self._prior_ratio is not None or not self._normal.gamma_is_normal:
            self._move_gamma(temperature)
        return float(accepted.mean())

    def _row_ratios(self, state: np.ndarray, nudge: np.ndarray | float = 0.0) -> np.ndarray:
        return self._log_ratios(state[:, self._normal.sites] + (self._marginals.mean + nudge))

    def _prior_ratios(self, state: np.ndarray) -> np.ndarray:
        if self._prior_ratio is None:
            return np.zeros(len(state))
        return self._prior_ratio(self._normal.gamma_of(state))

    def _force(self, state: np.ndarray, by_row: np.ndarray) -> np.ndarray:
        """Return the slope of r in the field at each site."""
        sd = self._marginals.sd
        slope = self._row_ratios(state, _DIFFERENCE * sd)
        slope -= by_row
        limit = _STRONGEST_FORCE * _DIFFERENCE
        slope.clip(-limit, limit, out=slope)
        slope /= _DIFFERENCE * sd
        return slope

    @cached_property
    def _acceleration(self) -> Function:
        """The function that turns forces at the sites into changes of the velocity."""
        sites = len(self._marginals.sd)
        if sites * self.state.shape[1] > _DENSE_VALUES:
            return self._normal.covariance_times
        covariance = self._normal.covariance_times(np.eye(sites))
        return lambda force: force @ covariance

    def _hamiltonian_move(self, temperature: float, step: float, steps: int) -> np.ndarray:
        normal, count = self._normal, len(self.state)
        root = normal.coefficients.root
        of_gamma = self._rng.standard_normal((count, len(root))) @ root.T
        # A gamma that is not Normal cannot be rotated, so it stays, with all that follows from it.
        velocity = normal.draw_given(of_gamma * normal.gamma_is_normal, self._rng)
        centre = normal.centre(self.state)
        position, by_row = self.state - centre, self._by_row
        angle = step * self._rng.uniform(*_STEP_FACTORS, (count, 1))
        cos, sin = np.cos(angle), np.sin(angle)

        energy, state = np.zeros(count), self.state
        for i in range(steps + 1):
            # The first kick and the last are half as long as the others, as in the leapfrog method.
            force = self._force(state, by_row)
            force *= temperature * angle * (0.5 if i in (0, steps) else 1.0)
            kick = self._acceleration(force)
            energy += np.vecdot(force, velocity[:, normal.sites] + kick[:, normal.sites] / 2)
            velocity += kick
            if i < steps:
                position, velocity = (
                    cos * position + sin * velocity,
                    cos * velocity - sin * position,
                )
                state = position + centre
                by_row = self._row_ratios(state)
        return self._accept(state, by_row, temperature, energy)

    def _move_gamma(self, temperature: float) -> None:
        """Propose a gamma in a way that is reversible under q, and let the variables follow it."""
        coefficients, now = self._normal.coefficients, self.state[:, self._normal.gamma]
        fresh, widths = coefficients.draw(len(now), self._rng)
        proposed = fresh - coefficients.mean
        if self._normal.gamma_is_normal:
            least, most = np.log(_ANGLES)
            angle = np.exp(self._rng.uniform(least, most, (len(now), 1)))
            proposed = np.cos(angle) * now + np.sin(angle) * proposed
        state = self.state + self._normal.mean_given(proposed - now)
        accepted = self._accept(state, self._row_ratios(state), temperature, 0.0)
        self.widths[accepted] = widths[accepted]

    def _accept(
        self, state: np.ndarray, by_row: np.ndarray, temperature: float, energy: np.ndarray | float
    ) -> np.ndarray:
        """Apply Metropolis's rule to proposed states, and return which were taken."""
        of_prior = self._prior_ratios(state)
        gain = temperature * (by_row.sum(axis=1) + of_prior - self.log_ratio) - energy
        accepted = -self._rng.exponential(size=len(gain)) < gain
        self.state[accepted], self._by_row[accepted] = state[accepted], by_row[accepted]
        self._of_prior[accepted] = of_prior[accepted]
        return accepted
