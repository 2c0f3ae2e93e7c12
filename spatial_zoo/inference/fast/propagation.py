"""Expectation propagation over a latent field, at given scalar parameters.

Each place's likelihood t is replaced by a Gaussian site, chosen so that swapping the site for t
would leave the mean and variance of the field there unchanged. All sites are updated at once.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.joint import FieldAlgebra, Joint, Sites
from spatial_zoo.likelihoods import Latent
from spatial_zoo.linalg.quadrature import REACH, bounded_nodes, standard_nodes
from spatial_zoo.linalg.stacks import LOG_2PI

_MAX_SWEEPS = 80
_LEAST_STEP = 1e-3
# Sweeps end when the moments' mismatch would move the log evidence by about this much.
_SETTLED = 2e-3
_ORDERS = np.arange(2, 7)
# The error is estimated from the correlations of this many places with all the others.
_PROBED = 128
_SLACK = 1.0
_WIDE = np.linspace(-5, 5, 101)


@dataclass(frozen=True)
class Tilted:
    """Each place's marginal times t over its site: `shares` by `scores` of the marginal and place.

    `log_masses` are the logs of those products' integrals.
    """

    whole: Joint
    sites: Sites
    scores: np.ndarray
    shares: np.ndarray
    log_masses: np.ndarray
    #: How far below zero a site's precision may go, as a share of its marginal's.
    slack: float

    @property
    def joint(self) -> Joint:
        """The distribution of the values that have sites."""
        return self.whole.sited or self.whole

    @property
    def log_mass(self) -> float:
        """What the sites leave out of the log likelihood."""
        return float(self.log_masses.sum())

    @cached_property
    def moments(self) -> np.ndarray:
        """Each place's tilted means of the first three powers of its score."""
        weighted = self.shares * self.scores
        squared = weighted * self.scores
        return np.array(
            [weighted.sum(axis=0), squared.sum(axis=0), (squared * self.scores).sum(axis=0)]
        )

    @cached_property
    def update(self) -> tuple[Sites, float]:
        """The change of the sites that would match the moments, and the size of their mismatch."""
        joint, (shift, square, _) = self.joint, self.moments
        # The nodes cannot resolve a much narrower product, which the next sweep will.
        change = 1 / np.maximum(square - shift**2, 0.05) - 1
        change = np.maximum(change, -self.sites.precision * joint.sd**2 - self.slack)
        precision = change / joint.sd**2
        pull = precision * joint.mean + shift * (1 + change) / joint.sd
        return Sites(precision, pull), shift @ shift + change @ change / 2

    def moved(self, step: float) -> Sites:
        """Return the sites after this share of their `update`."""
        change = self.update[0]
        return Sites(
            self.sites.precision + step * change.precision, self.sites.pull + step * change.pull
        )

    def _hermite(self) -> np.ndarray:
        """Return the tilted means of the Hermite polynomials of the `_ORDERS`."""
        before, last, means = np.ones(1), self.scores, []
        for order in _ORDERS:
            before, last = last, self.scores * last - (order - 1) * before
            means.append((last * self.shares).sum(axis=0))
        return np.array(means)

    def errors(self) -> tuple[float, float, float]:
        """Return the log likelihood's next term, that term's error, and the marginals' error in sd.

        Write a_li for the tilted mean of the Hermite polynomial l at place i, and r for the field's
        correlations. The true likelihood is the approximation times 1 + the sum over pairs and l
        of a_li a_lj r_ij^l / l!, to second order (Opper, Paquet and Winther, 2013). To first order,
        a coefficient has the skewness sum_i a_3i r_i^3, which moves its median by a sixth of that.
        """
        joint = self.joint
        n = len(joint.sd)
        a = self._hermite()
        count = min(n, _PROBED)
        probed = (
            np.random.default_rng(0).choice(n, count, replace=False) if n > count else np.arange(n)
        )
        units = np.zeros((n, count))
        units[probed, np.arange(count)] = 1
        r = joint.factors.solve(units / joint.sd[probed])
        r += np.dot(joint.shared, joint.shared[probed].T / joint.sd[probed])
        r /= joint.sd[:, None]
        r[probed, np.arange(count)] = 0
        terms, power = np.zeros(count), r.copy()
        for order, row in zip(_ORDERS, a, strict=True):
            power *= r
            terms += row @ power * row[probed] / (2 * math.factorial(order))
        noise = n * terms.std() * np.sqrt(1 / count - 1 / n)

        root = np.linalg.solve(joint.coefficients.triangle, joint.coefficients.root)
        with_beta = joint.shared @ root.T / np.outer(joint.sd, np.linalg.norm(root, axis=1))
        skewness = np.abs(a[1] @ with_beta**3).max()
        # A site whose precision is held back leaves its place's variance unmatched.
        unmatched = np.sqrt(np.mean(a[0] ** 2))
        # Skewness squared less kurtosis is at most 0 for most shapes, and 2 for two sharp peaks. No
        # Normal follows those: a twelfth of the kurtosis moves the quantiles at one sd.
        split = np.sqrt(np.mean(np.maximum(a[1] ** 2 - a[2], 0) ** 2))
        return n * terms.mean(), noise, max(skewness / 6, unmatched / 2, split / 12)


class Propagation:
    """The likelihood of every place, ready to be integrated against its marginal."""

    def __init__(self, algebra: FieldAlgebra, likelihood: Latent) -> None:
        self.algebra = algebra
        spec = algebra.spec
        self._density = likelihood.density_of_all(spec.y, spec.bounds)
        self._concave = likelihood.concave
        #: The interval of x in each place, if the responses confine it.
        self.interval = None
        if likelihood.noiseless:
            self.interval = np.array(likelihood.field_bounds(spec.y)) - algebra.centre

    def log_ratios(self, x: np.ndarray, values: Values, sites: Sites) -> np.ndarray:
        """Return log t less the log of its site, at rows of x."""
        result = x * (sites.precision / 2 * x - sites.pull)
        with np.errstate(all="ignore"):
            result += self._density(x + self.algebra.centre, values)
        return np.fmax(result, -1e300, out=result)

    def tilted(self, whole: Joint, values: Values, sites: Sites, slack: float = _SLACK) -> Tilted:
        """Integrate each place's likelihood against its marginal."""
        joint = whole.sited or whole
        if self.interval is None:
            scores, log_weights = standard_nodes(joint.sd.max())
        else:
            scores, log_weights = bounded_nodes(*(self.interval - joint.mean) / joint.sd)
        terms = self.log_ratios(joint.mean + scores * joint.sd, values, sites)
        terms += log_weights
        peak = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - peak, -700, out=terms), out=terms)
        mass = shares.sum(axis=0)
        return Tilted(whole, sites, scores, shares / mass, peak + np.log(mass), slack)

    def errors(self, joint: Joint, values: Values, sites: Sites) -> tuple[float, float, float]:
        """Return `Tilted.errors`, with the pull of any second peak that its nodes do not reach."""
        tilted = self.tilted(joint, values, sites)
        joint, (term, noise, error) = tilted.joint, tilted.errors()
        if self._concave:
            return term, noise, error
        # The marginal without its site says where else the field could be.
        variance = 1 / np.maximum(joint.sd**-2 - sites.precision, 1e-6 * joint.sd**-2)
        centre = variance * (joint.mean / joint.sd**2 - sites.pull)
        x = centre + _WIDE[:, None] * np.sqrt(variance)
        scores = (x - joint.mean) / joint.sd
        far = self.log_ratios(x, values, sites) - (scores**2 + LOG_2PI) / 2 - tilted.log_masses
        far = np.exp(np.minimum(far, 30)) * (scores[1] - scores[0]) * (abs(scores) > REACH)
        moved = (far * abs(scores)).sum(axis=0) / (1 + far.sum(axis=0))
        return term, noise, max(error, float(np.sqrt(np.mean(moved**2))))

    def run(self, values: Values, sites: Sites) -> Tilted:
        """Update the sites until they settle; raise `LinAlgError` if they do not.

        A likelihood that is not log-concave asks for negative precisions. Together these may leave
        no Normal distribution, or never settle, and then they are held at zero.
        """
        if not self._concave:
            with suppress(np.linalg.LinAlgError):
                return self._sweep(values, sites, _SLACK)
        return self._sweep(values, Sites(np.maximum(sites.precision, 0), sites.pull), 0.0)

    def _sweep(self, values: Values, sites: Sites, slack: float) -> Tilted:
        tilted = self.tilted(self.algebra.given(values, sites), values, sites, slack)
        step = 1.0
        for _ in range(_MAX_SWEEPS):
            if (before := tilted.update[1]) < _SETTLED:
                return tilted
            sites = tilted.moved(step)
            try:
                tilted = self.tilted(self.algebra.given(values, sites), values, sites, slack)
            except np.linalg.LinAlgError:
                step /= 2
            else:
                step = min(1.2 * step, 1) if tilted.update[1] < before else step / 2
            if step < _LEAST_STEP:
                break
        raise np.linalg.LinAlgError
