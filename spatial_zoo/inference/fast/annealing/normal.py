"""The Normal distribution q at one node, laid out for many draws side by side."""

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian


class NodeNormal:
    """Draws states from q, and multiplies by their covariance.

    A state is a row of deviations from the means: of x at the `sites`, then of `gamma`, and then of
    those variables that are not x at the sites.
    """

    def __init__(self, algebra: GaussianAlgebra, values: Values, gaussian: LatentGaussian) -> None:
        self._algebra, self._values, self.gaussian = algebra, values, gaussian
        self.coefficients, count = gaussian.coefficients, gaussian.site_count
        #: Where those two parts are in a state.
        self.sites, self.gamma = slice(count), slice(count, count + len(self.coefficients.mean))
        #: Under the adaptive prior gamma is not Normal, and only the rest is, given gamma.
        self.gamma_is_normal = not self.coefficients.prior.adaptive

    def gamma_of(self, state: np.ndarray) -> np.ndarray:
        """Return each state's gamma."""
        return self.coefficients.mean + state[:, self.gamma]

    def deviations_of(self, state: np.ndarray) -> np.ndarray:
        """Return each state's variables, less their mean."""
        stored = len(self._algebra.stored_rows)
        return np.hstack([state[:, :stored], state[:, self.gamma.stop :]])

    def _as_state(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Lay out deviations of gamma and of the variables."""
        at_sites = self._algebra.change_at_sites(self._values, gamma, x)
        return np.hstack([at_sites, gamma, x[:, len(self._algebra.stored_rows) :]])

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return states, and the widths of the adaptive prior that go with them."""
        gamma, widths = self.coefficients.draw(count, rng)
        return self.draw_given(gamma - self.coefficients.mean, rng), widths

    def draw_given(self, gamma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return states with these deviations of gamma."""
        x = self.gaussian.variables.deviations(self.coefficients.mean + gamma, rng)
        return self._as_state(gamma, x)

    def mean_given(self, gamma: np.ndarray) -> np.ndarray:
        """Return the mean of the state, given these deviations of gamma."""
        return self._as_state(gamma, gamma @ self.gaussian.variables.slopes.T)

    def centre(self, state: np.ndarray) -> np.ndarray:
        """Return the mean about which each state is Normal."""
        if self.gamma_is_normal:
            return np.zeros((1, state.shape[1]))
        return self.mean_given(state[:, self.gamma])

    def covariance_times(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` times the covariance of x at the sites with the state, about its centre."""
        variables = self.gaussian.variables
        on_gamma, on_x = self._algebra.from_sites(self._values, rows)
        x = variables.covariance.solve(np.ascontiguousarray(on_x.T)).T
        if not self.gamma_is_normal:
            return self._as_state(np.zeros(on_gamma.shape), x)
        root = self.coefficients.root
        gamma = (on_gamma + on_x @ variables.slopes) @ root @ root.T
        return self._as_state(gamma, x + gamma @ variables.slopes.T)
