"""Weighted draws at a node whose true factors are bounds, as for a probit or a censored response.

Hamiltonian moves cannot feel their way along a bound. So the rows are drawn one after another, as
in the simulator of Geweke, Hajivassiliou and Keane: each from its distribution under q given the
earlier ones, with its site replaced by its bounds. The sites of the later rows stay in q, where
they steer each draw towards what those rows will allow, and that keeps the weights nearly even.
"""

import numpy as np
from scipy.linalg import solve_triangular

from spatial_zoo.inference.fast.annealing.normal import NodeNormal
from spatial_zoo.inference.fast.gaussian.latent_gaussian import Sites
from spatial_zoo.linalg.stacks import cholesky
from spatial_zoo.linalg.truncation import truncated_scores

# A row's site is taken to hold at most this share of its precision, so that some is always left.
_MOST_SHARE = 1 - 1e-6
# The sites' covariance is singular under a sum-to-zero constraint without this, as a share of each
# variance.
_JITTER = 1e-10


def draw_within_bounds(
    normal: NodeNormal, sites: Sites, interval: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return states, their widths, and log weights. The mean weight estimates E exp(r) under q."""
    marginals = normal.gaussian.at_sites
    bounded = np.flatnonzero(np.isfinite(interval).any(axis=0))
    # The rows whose bounds matter most go first (Genz, 1992).
    order = bounded[np.argsort(-(sites.precision * marginals.sd**2)[bounded])]
    units = np.zeros((len(order), len(marginals.sd)))
    units[np.arange(len(order)), order] = 1
    with_state = normal.covariance_times(units)
    root = cholesky(with_state[:, order] * (1 + _JITTER * np.eye(len(order))))

    state, widths = normal.draw(count, rng)
    centres = normal.centre(state)[:, order].T
    scores, log_weights = np.empty((len(order), count)), np.zeros(count)
    for i, row in enumerate(order):
        mean = marginals.mean[row] + centres[i] + root[i, :i] @ scores[:i]
        site = Sites(sites.precision[row], sites.pull[row])
        scores[i], own = _one_row(mean, root[i, i], site, interval[:, row], rng)
        log_weights += own

    # The rest of each state is moved to its distribution given the new values, by kriging.
    free_scores = solve_triangular(root, state[:, order].T - centres, lower=True)
    state += (scores - free_scores).T @ solve_triangular(root, with_state, lower=True)
    return state, widths, log_weights


def _one_row(
    mean: np.ndarray, sd: float, site: Sites, bounds: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a row that is Normal(mean, sd) under q. Return its standard scores and log weights."""
    # In those scores z, the log of the site is log_site + slope z - share z^2 / 2.
    share = site.precision * sd**2
    slope = (site.pull - site.precision * mean) * sd
    log_site = (site.pull - site.precision * mean / 2) * mean
    # Without its site the row has this Normal distribution, which is then cut to the bounds.
    spread = (1 - min(share, _MOST_SHARE)) ** -0.5
    centre = -slope * spread**2
    low, high = ((bounds[:, None] - mean) / sd - centre) / spread
    cut, log_mass = truncated_scores(rng.standard_normal(len(mean)), low, high)
    z = centre + spread * cut
    log_target = -(z**2) / 2 - (log_site + slope * z - share * z**2 / 2)
    log_proposal = -(cut**2) / 2 - np.log(spread) - log_mass
    return z, log_target - log_proposal
