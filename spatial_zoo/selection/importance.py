"""Importance sampling on rho, with beta and sigma integrated out."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.inference.exact.grid import cell_edges, trapezoid_weights
from spatial_zoo.inference.exact.on_graph import GraphPosterior
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.linalg.logdet import REACH

TARGET = 0.01
_MAX_BATCHES = 64
_FREEDOM = 4
# Numbers of neighbours less probable than this keep their quadrature value.
_NEGLIGIBLE = 1e-6


def _ratios(part: GraphPosterior, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return importance weights, divided by the quadrature value so that they are near 1.

    The proposal lives on rho's unbounded scale. Half of it is a Student-t with the posterior's
    moments, whose heavy tails bound the weights even when the mode is at the end of the range.
    The other half is the grid's histogram, which follows skew and second modes. The weights use
    the true density, so they check the grid's sum wherever the proposal reaches.
    """
    *nodes, t_sigma = part.grid.nodes
    mass, edges = part.grid.mass.sum(axis=-1), [cell_edges(x) for x in nodes]
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))
    spread = np.cov(points.T, aweights=mass.ravel(), bias=True)
    student = stats.multivariate_t(mass.ravel() @ points, spread, df=_FREEDOM)

    wide = rng.binomial(size, 0.5)
    cells = np.unravel_index(rng.choice(mass.size, size - wide, p=mass.ravel()), mass.shape)
    boxed = [rng.uniform(e[i], e[i + 1]) for e, i in zip(edges, cells, strict=True)]
    t = np.vstack([student.rvs(wide, rng).reshape(wide, -1), np.column_stack(boxed)])

    at = [np.searchsorted(e, x) - 1 for e, x in zip(edges, t.T, strict=True)]
    covered = np.all([(i >= 0) & (i < len(x)) for i, x in zip(at, nodes, strict=True)], axis=0)
    at = [i * covered for i in at]
    volume = np.prod([np.diff(e)[i] for e, i in zip(edges, at, strict=True)], axis=0)
    proposal = (student.pdf(t) + covered * mass[tuple(at)] / volume) / 2

    # Far outside the grid the density is below 1e-9 of its peak, and not worth a factorisation.
    near = [np.abs(x - e.mean()) < np.ptp(e) for e, x in zip(edges, t.T, strict=True)]
    used = np.all(near, axis=0) & (np.abs(t) < REACH).all(axis=1)
    joint = part.integrand.log_density(part.axes, list(t[used].T), t_sigma)
    density = np.zeros(size)
    density[used] = np.exp(joint - part.grid.log_integral) @ trapezoid_weights(t_sigma)
    return density / proposal


def importance_sample(posterior: ExactPosterior, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log marginal likelihood and its standard error, sampling until `TARGET` is met."""
    logs, variance = [], 0.0
    for part, share in zip(posterior.parts, posterior.probabilities, strict=True):
        correction = 1.0
        if len(part.axes) > 1 and share > _NEGLIGIBLE:
            part = GraphPosterior(part.working(), part.axes, part.grid, part.log_prior)
            # Each part may add its share of the allowed variance.
            size, ratios = max(64, int(part.integrand.batch * share)), np.empty(0)
            for _ in range(_MAX_BATCHES):
                ratios = np.append(ratios, _ratios(part, size, rng))
                own = ratios.var(ddof=1) / len(ratios) / ratios.mean() ** 2
                if own * share <= TARGET**2:
                    break
            correction, variance = ratios.mean(), variance + own * share**2
        logs.append(part.log_evidence + np.log(correction))
    if variance > TARGET**2:
        warn(
            f"Importance sampling reached an error of {variance**0.5:.2g}, not {TARGET}. "
            "method='quadrature' has no sampling error.",
            AccuracyWarning,
        )
    return float(logsumexp(logs)), float(np.sqrt(variance))
