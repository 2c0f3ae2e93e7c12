"""Priors on one number, each as a NumPy density and as a PyMC variable."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pymc.distributions import transforms
from scipy import special

from spatial_zoo.aliases import Function, Parameters, Tensor
from spatial_zoo.errors import ModelError
from spatial_zoo.linalg.interpolation import chebyshev_nodes, from_line, log_slope
from spatial_zoo.linalg.logdet import REACH, WIDTH
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.ops.distributions import Noise, Rescale, data, define
from spatial_zoo.ops.symbolic import panel_function
from spatial_zoo.priors import user as user_priors
from spatial_zoo.priors.user import UserPrior

POSITIVE = (0.0, np.inf)


@dataclass(frozen=True, eq=False)
class ScalarPrior:
    """`create(name)` adds the variable to the model in context.

    `log_density` need hold only inside the `support`. A hierarchical prior is not `plain`, and
    has none.
    """

    support: tuple[float, float]
    log_density: Function
    create: Callable[[str], Tensor]
    plain: bool = True


def uniform(low: float, high: float) -> ScalarPrior:
    """Uniform(low, high)."""
    return ScalarPrior(
        (low, high),
        lambda x: np.full(np.shape(x), -np.log(high - low)),
        lambda name: pm.Uniform(name, np.float64(low), np.float64(high)),
    )


def normal(sd: float) -> ScalarPrior:
    """Normal(0, sd)."""
    return ScalarPrior(
        (-np.inf, np.inf),
        lambda x: -((x / sd) ** 2) / 2 - np.log(sd) - LOG_2PI / 2,
        lambda name: pm.Normal(name, 0, np.float64(sd), default_transform=Rescale(sd / 4)),
    )


def half_normal(sd: float) -> ScalarPrior:
    """HalfNormal(sd)."""
    return ScalarPrior(
        POSITIVE,
        lambda x: -((x / sd) ** 2) / 2 - np.log(sd / 2) - LOG_2PI / 2,
        lambda name: pm.HalfNormal(name, data(sd)),
    )


def gamma(shape: float, rate: float) -> ScalarPrior:
    """Gamma(shape, rate)."""
    constant = shape * np.log(rate) - special.gammaln(shape)
    return ScalarPrior(
        POSITIVE,
        lambda x: special.xlogy(shape - 1, x) - rate * x + constant,
        lambda name: pm.Gamma(name, shape, np.float64(rate)),
    )


def _on_scale(label: str, formula: Callable, draw: Callable, typical: float) -> ScalarPrior:
    def create(name: str) -> Tensor:
        variable = define(
            label,
            {"start": data(typical)},
            (),
            draw,
            lambda x, p: pt.switch(x > 0, formula(x, pt.log), -np.inf),
            lambda p: p["start"],
        )
        return pm.modelcontext(None).register_rv(variable, name, default_transform=transforms.log)

    return ScalarPrior(POSITIVE, lambda x: formula(x, np.log), create)


def root_inverse_gamma(a: float, b: float, typical: float) -> ScalarPrior:
    """The density of sigma when sigma^2 ~ InverseGamma(a, b)."""
    a, b = np.float64(a), np.float64(b)
    constant = np.log(2) + a * np.log(b) - special.gammaln(a)

    def draw(noise: Noise, p: Parameters) -> Tensor:
        # Gamma(a) = Gamma(a + 1) U^(1/a), in logs because so small a shape underflows.
        log_gamma = (
            pt.log(noise(pt.random.gamma, a + 1, scale=1.0)) + pt.log(noise(pt.random.uniform)) / a
        )
        return pt.exp((np.log(b) - log_gamma) / 2)

    return _on_scale(
        "RootInverseGamma", lambda x, log: constant - (2 * a + 1) * log(x) - b / x**2, draw, typical
    )


def reciprocal(typical: float) -> ScalarPrior:
    """The improper density 2 / sigma, which is 1 / sigma^2 on sigma^2."""
    return _on_scale(
        "Reciprocal",
        lambda x, log: np.log(2) - log(x),
        lambda noise, p: pm.HalfFlat.dist(rng=noise.rng),
        typical,
    )


def jeffreys(W: Matrix) -> ScalarPrior:
    """The square root of the independence Jeffreys prior, (sum g^2 - (sum g)^2 / n)^(1/4).

    With g_i = l_i / (1 - rho l_i) over W's eigenvalues, the sums are minus the first two
    derivatives of the log-determinant.
    """
    bounds, count = W.bounds, 20
    starts = np.arange(-REACH, REACH, WIDTH)[:, None]

    def unnormalised(rho: np.ndarray) -> np.ndarray:
        log_det = W.log_det.for_sampler()
        information = -log_det(rho, order=2) - log_det(rho, order=1) ** 2 / W.n
        # Rounding swamps the second derivative in the last 1e-7 of the range, unless it has a
        # pole there; the floor, a small share of the value at zero, keeps that sliver harmless.
        floor = 1e-6 * abs(float(log_det(0.0, order=2)))
        return np.log(np.maximum(information, floor)) / 4

    def normaliser() -> float:
        inner = from_line(np.linspace(-6, 6, 49), bounds)
        if (W.log_det(inner, 2) + W.log_det(inner, 1) ** 2 / W.n >= 0).any():
            raise ModelError(
                "The Jeffreys prior is not defined for these weights, whose eigenvalues are far "
                "from real. Use priors='flat', or sz.weights.symmetrize(weights)."
            )
        x, weights = np.polynomial.legendre.leggauss(count)
        t = starts + (x + 1) * WIDTH / 2
        terms = unnormalised(from_line(t, bounds)) + log_slope(t, bounds)
        return float(special.logsumexp(terms, b=weights * WIDTH / 2))

    constant: list[float] = []

    def log_density(rho: np.ndarray) -> np.ndarray:
        if not constant:
            constant.append(normaliser())
        return unnormalised(rho) - constant[0]

    def table() -> np.ndarray:
        values = log_density(from_line(starts + chebyshev_nodes(0, WIDTH, count), bounds))
        return chebyshev.chebfit(chebyshev.chebpts1(count), values.T, count - 1).T

    def create(name: str) -> Tensor:
        variable = define(
            "Jeffreys",
            {},
            (),
            # The preset is improper in beta and sigma, so that no prior draw is ever needed.
            lambda noise, p: pm.Flat.dist(rng=noise.rng),
            lambda x, p: panel_function(f"{W.key} jeffreys", table, bounds, x),
            lambda p: np.float64(0),
        )
        transform = transforms.Interval(*map(np.float64, bounds))
        return pm.modelcontext(None).register_rv(variable, name, default_transform=transform)

    return ScalarPrior(bounds, log_density, create)


def from_user(prior: UserPrior, bounds: tuple[float, float]) -> ScalarPrior:
    """Confine the user's prior to `bounds`."""
    if (build := prior.build) is not None:
        if prior.example.ndim != 0:
            raise ModelError(f"The prior for {prior.name} must give one number.")
        prior.check_draws(bounds)
        return ScalarPrior(bounds, np.zeros_like, lambda name: build(), plain=False)
    dist, support = user_priors.confine(prior.name, prior.dist, bounds)
    return ScalarPrior(
        support,
        user_priors.log_density_of(prior.name, dist),
        lambda name: user_priors.register(name, dist, support),
    )


def over_counts(counts: tuple[int, ...], prior: UserPrior | None) -> ScalarPrior:
    """A prior on the allowed numbers of neighbours: uniform, or the user's, renormalised."""
    log_mass = np.full(counts[-1] + 1, -np.inf)
    if prior is None:
        log_mass[list(counts)] = 0
    elif prior.dist is None or prior.dist.ndim or not prior.dist.dtype.startswith("int"):
        raise ModelError(
            "The prior for neighbors must be one discrete distribution, such as pm.Poisson.dist(8)."
        )
    else:
        log_mass[list(counts)] = user_priors.log_density_of("neighbors", prior.dist)(
            np.array(counts)
        )
    possible = np.flatnonzero(log_mass > -np.inf)
    if len(possible) == 0:
        raise ModelError("The prior for neighbors is zero at every allowed count. Move it inside.")
    log_mass -= special.logsumexp(log_mass)

    def create(name: str) -> Tensor:
        if prior is None and len(counts) == counts[-1] - counts[0] + 1:
            return pm.DiscreteUniform(name, counts[0], counts[-1])
        return pm.Categorical(name, p=np.exp(log_mass))

    return ScalarPrior((possible[0], possible[-1]), lambda k: log_mass[k], create)
