"""Student-t innovations: LeSage and Pace's heteroscedastic model."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from scipy import special

from spatial_zoo.aliases import Frozen, Parameters, Scalar, Tensor, Values
from spatial_zoo.errors import ModelError
from spatial_zoo.likelihoods.base import ScaleMixture
from spatial_zoo.ops.distributions import Noise
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.priors.scalars import gamma
from spatial_zoo.processes import Process


@dataclass(frozen=True, eq=False)
class StudentT(ScaleMixture):
    """e ~ Normal(0, w^-1/2), where nu w is chi-square(nu)."""

    name = "student_t"
    option = "nu"
    parameters = {"nu": gamma(2, 0.1)}
    suffix = "-t"

    def __post_init__(self) -> None:
        nu = self.setting
        if nu is not None and not (isinstance(nu, int | float | np.number) and 0 < nu < np.inf):
            raise ModelError(
                f"nu must be a positive number, not {nu!r}. For a prior, use priors={{'nu': ...}}."
            )

    @property
    def fixed(self) -> dict[str, float]:
        return {} if self.setting is None else {"nu": float(self.setting)}

    def innovations(self, shape: tuple, values: Values, rng: np.random.Generator) -> np.ndarray:
        nu = values["nu"]
        return rng.standard_normal(shape) / np.sqrt(rng.chisquare(nu, shape) / nu)

    def symbolic_innovations(self, n: int, p: Parameters, noise: Noise) -> Tensor:
        e = noise(pt.random.normal, size=(n,))
        return e / pt.sqrt(noise(pt.random.gamma, p["nu"] / 2, scale=2 / p["nu"], size=(n,)))

    def symbolic_density(self, error: Process, rho: Scalar, u: Tensor, p: Parameters) -> Tensor:
        return pm.logp(pm.StudentT.dist(nu=p["nu"]), error.apply(rho, u, SYMBOLIC)).sum()

    def innovation_density(self, e: np.ndarray, values: Values) -> np.ndarray:
        nu = values["nu"]
        result = np.log1p(e * e / nu)
        result *= -(nu + 1) / 2
        result -= np.log(nu) / 2 + special.betaln(nu / 2, 0.5)
        return result

    def information(self, values: Values) -> np.ndarray:
        return (values["nu"] + 1) / (values["nu"] + 3)

    def tail_index(self, values: Values) -> np.ndarray:
        return values["nu"]

    def precision_prior(self, values: Values) -> Frozen:
        return scipy.stats.gamma(values["nu"] / 2, scale=2 / values["nu"])

    def precisions(self, e: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        return rng.chisquare(values["nu"] + 1, e.shape) / (values["nu"] + e**2)
