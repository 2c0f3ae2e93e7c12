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
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian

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
    """Draws of gamma and the variables, which the moves change in place.

    A state is a row of deviations from the means: of the field at the sites, then of gamma, and
    then of those variables that are not the field at the sites.
    """

    def __init__(
        self,
        algebra: GaussianAlgebra,
        gaussian: LatentGaussian,
        log_ratios: Function,
        prior_ratio: PriorRatio | None,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        """Start `count` chains at draws from q. `log_ratios` gives each row's share of r."""
        self._algebra, self._gaussian, self._rng = algebra, gaussian, rng
        self._log_ratios, self._prior_ratio = log_ratios, prior_ratio
        coefficients, sites = gaussian.coefficients, gaussian.site_count
        self._sites, self._gamma = slice(sites), slice(sites, sites + len(coefficients.mean))
        # Under the adaptive prior gamma is not Normal, so the rotation cannot move it.
        self._gamma_is_normal = not coefficients.prior.adaptive
        gamma, self.widths = coefficients.draw(count, rng)
        self._state = self._drawn_given(gamma - coefficients.mean)
        self._by_row = self._row_ratios(self._state)
        self._of_prior = self._prior_ratios(self._state)

    @property
    def log_ratio(self) -> np.ndarray:
        """The value of r in each chain."""
        return self._by_row.sum(axis=1) + self._of_prior

    @property
    def gamma(self) -> np.ndarray:
        """Each chain's gamma."""
        return self._gaussian.coefficients.mean + self._state[:, self._gamma]

    @property
    def deviations(self) -> np.ndarray:
        """Each chain's variables, less their mean."""
        stored = len(self._algebra.stored_rows)
        return np.hstack([self._state[:, :stored], self._state[:, self._gamma.stop :]])

    def move(self, temperature: float, step: float, steps: int) -> float:
        """Move every chain once, and return the share of the main moves that were accepted."""
        accepted = self._hamiltonian_move(temperature, step, steps)
        if self._prior_ratio is not None or not self._gamma_is_normal:
            self._move_gamma(temperature)
        return float(accepted.mean())

    def _as_state(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Lay out deviations of gamma and of the variables."""
        at_sites = self._algebra.change_at_sites(gamma, x)
        return np.hstack([at_sites, gamma, x[:, len(self._algebra.stored_rows) :]])

    def _drawn_given(self, gamma: np.ndarray) -> np.ndarray:
        """Return states with these deviations of gamma, and the rest drawn from q."""
        variables = self._gaussian.variables
        x = variables.deviations(variables.coefficients.mean + gamma, self._rng)
        return self._as_state(gamma, x)

    def _row_ratios(self, state: np.ndarray, nudge: np.ndarray | float = 0.0) -> np.ndarray:
        return self._log_ratios(state[:, self._sites] + (self._gaussian.at_sites.mean + nudge))

    def _prior_ratios(self, state: np.ndarray) -> np.ndarray:
        if self._prior_ratio is None:
            return np.zeros(len(state))
        gamma = self._gaussian.coefficients.mean + state[:, self._gamma]
        # A prior density of zero is kept finite, so that differences of it are never NaN.
        return np.fmax(self._prior_ratio(gamma), -1e300)

    def _force(self, state: np.ndarray, by_row: np.ndarray) -> np.ndarray:
        """Return the slope of r in the field at each site."""
        sd = self._gaussian.at_sites.sd
        slope = self._row_ratios(state, _DIFFERENCE * sd)
        slope -= by_row
        limit = _STRONGEST_FORCE * _DIFFERENCE
        slope.clip(-limit, limit, out=slope)
        slope /= _DIFFERENCE * sd
        return slope

    def _covariance_times(self, force: np.ndarray) -> np.ndarray:
        """Return the covariance of the state with the field at the sites, times rows of `force`."""
        variables = self._gaussian.variables
        on_gamma, on_x = self._algebra.from_sites(force)
        x = variables.covariance.solve(np.ascontiguousarray(on_x.T)).T
        if not self._gamma_is_normal:
            return self._as_state(np.zeros(on_gamma.shape), x)
        root = variables.coefficients.root
        gamma = (on_gamma + on_x @ variables.slopes) @ root @ root.T
        return self._as_state(gamma, x + gamma @ variables.slopes.T)

    @cached_property
    def _acceleration(self) -> Function:
        """The function that turns forces at the sites into changes of the velocity."""
        sites = self._gaussian.site_count
        if sites * self._state.shape[1] > _DENSE_VALUES:
            return self._covariance_times
        covariance = self._covariance_times(np.eye(sites))
        return lambda force: force @ covariance

    def _hamiltonian_move(self, temperature: float, step: float, steps: int) -> np.ndarray:
        count, root = len(self._state), self._gaussian.coefficients.root
        of_gamma = self._rng.standard_normal((count, len(root))) @ root.T
        velocity = self._drawn_given(of_gamma * self._gamma_is_normal)
        # What is not moved must not be rotated either: that is gamma's whole part of the state.
        centre = 0.0 if self._gamma_is_normal else self._through_gamma(self._state[:, self._gamma])
        position, by_row = self._state - centre, self._by_row
        angle = step * self._rng.uniform(*_STEP_FACTORS, (count, 1))
        cos, sin = np.cos(angle), np.sin(angle)

        energy, state = np.zeros(count), self._state
        for i in range(steps + 1):
            # The first kick and the last are half as long as the others, as in the leapfrog method.
            force = self._force(state, by_row)
            force *= temperature * angle * (0.5 if i in (0, steps) else 1.0)
            kick = self._acceleration(force)
            energy += np.vecdot(force, velocity[:, self._sites] + kick[:, self._sites] / 2)
            velocity += kick
            if i < steps:
                position, velocity = (
                    cos * position + sin * velocity,
                    cos * velocity - sin * position,
                )
                state = position + centre
                by_row = self._row_ratios(state)
        return self._accept(state, by_row, temperature, energy)

    def _through_gamma(self, gamma: np.ndarray) -> np.ndarray:
        """Return the mean of the state, given these deviations of gamma."""
        return self._as_state(gamma, gamma @ self._gaussian.variables.slopes.T)

    def _move_gamma(self, temperature: float) -> None:
        """Propose a gamma in a way that is reversible under q, and let the variables follow it."""
        coefficients, now = self._gaussian.coefficients, self._state[:, self._gamma]
        fresh, widths = coefficients.draw(len(now), self._rng)
        proposed = fresh - coefficients.mean
        if self._gamma_is_normal:
            angle = np.exp(self._rng.uniform(*np.log(_ANGLES), (len(now), 1)))
            proposed = np.cos(angle) * now + np.sin(angle) * proposed
        state = self._state + self._through_gamma(proposed - now)
        accepted = self._accept(state, self._row_ratios(state), temperature, 0.0)
        self.widths[accepted] = widths[accepted]

    def _accept(
        self, state: np.ndarray, by_row: np.ndarray, temperature: float, energy: np.ndarray | float
    ) -> np.ndarray:
        """Apply Metropolis's rule to proposed states, and return which were taken."""
        of_prior = self._prior_ratios(state)
        gain = temperature * (by_row.sum(axis=1) + of_prior - self.log_ratio) - energy
        accepted = -self._rng.exponential(size=len(gain)) < gain
        self._state[accepted], self._by_row[accepted] = state[accepted], by_row[accepted]
        self._of_prior[accepted] = of_prior[accepted]
        return accepted
