"""Well-shaped coordinates for a latent field, from a Normal approximation to the likelihood.

Sampling the field itself gives a funnel where the data are weak, and sampling its innovations
gives one where they are strong or rho is near an end. So each response is treated as a `guess` at
the field with some `precision`, and the sampler works on the field standardised by the mean and
root precision that would follow. The approximation affects speed alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, override

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.builder.estimate import BetaEstimate
from spatial_zoo.likelihoods import Latent
from spatial_zoo.likelihoods.rows import NormalRows
from spatial_zoo.ops.distributions import data
from spatial_zoo.ops.symbolic import SYMBOLIC, Symbolic
from spatial_zoo.processes import Process
from spatial_zoo.specification.spec import Specification

_STEPS, _SETTLED = 20, 1e-3
_DIFFERENCE = 1e-3
_LEAST_PRECISION = 1e-4
_LEAST_VARIANCE = 0.05
# Only a series whose determinant enters the density must be exact. An error in a gradient costs
# NUTS a little acceptance and no accuracy, and any shift of the coordinates has a Jacobian of one.
ROUGH = 1e-5


@dataclass(frozen=True)
class Approximation:
    """The likelihood near the field `start`, about which the field has this `variance`."""

    start: np.ndarray
    guess: np.ndarray
    precision: np.ndarray
    variance: float
    likelihood: Latent

    @classmethod
    def of(cls, spec: Specification, likelihood: Latent) -> "Approximation":
        """Return the approximation of a model, which is found once."""
        if "rough" not in spec.cache:
            spec.cache["rough"] = cls._found(spec, likelihood)
        return spec.cache["rough"]

    @classmethod
    def _found(cls, spec: Specification, likelihood: Latent) -> "Approximation":
        """Take Newton steps for independent random effects."""
        Z = spec.equation.Z
        seen = np.flatnonzero(~spec.missing)
        if isinstance(likelihood, NormalRows):
            y = np.where(spec.missing, np.nanmean(spec.y), spec.y) - likelihood.offset
            precision = (
                likelihood.weights * ~spec.missing + _LEAST_PRECISION * likelihood.weights.min()
            )
            return cls(y, y, precision, spec.equation.residuals(y).var() / 2, likelihood)
        log_density, guessed = likelihood.at(seen).rough_density(spec.y[seen])
        field = np.full(len(Z), spec.priors.beta.scales.centre)
        variance = 1.0
        for _ in range(_STEPS):
            slope, curvature = np.zeros((2, len(Z)))
            with np.errstate(all="ignore"):
                low, middle, high = (log_density(field[seen] + _DIFFERENCE * i) for i in (-1, 0, 1))
                slope[seen] = (high - low) / (2 * _DIFFERENCE)
                curvature[seen] = (2 * middle - high - low) / _DIFFERENCE**2
            usable = np.isfinite(curvature) & (curvature > _LEAST_PRECISION)
            precision = np.where(usable, curvature, _LEAST_PRECISION)
            guess = field + np.where(usable, slope, 0) / precision
            weight = 1 / (variance + 1 / precision)
            trend = Z @ np.linalg.lstsq(Z * np.sqrt(weight)[:, None], guess * np.sqrt(weight))[0]
            excess = np.average((guess - trend) ** 2 - 1 / precision, weights=weight**2)
            step = trend + variance * weight * (guess - trend) - field
            field = field + np.clip(step, -1, 1)
            variance = max(excess, _LEAST_VARIANCE)
            if np.abs(step).max() < _SETTLED:
                break
        rough = cls(field, guess, precision, variance, likelihood)
        return rough.halved(Z) if guessed else rough

    def halved(self, Z: np.ndarray) -> "Approximation":
        """Give the likelihood and the field half the spread each, for want of a better split."""
        root = np.sqrt(self.precision)
        residuals = self.guess - Z @ np.linalg.lstsq(Z * root[:, None], self.guess * root)[0]
        half = np.average(residuals**2, weights=self.precision) / 2
        precision = self.precision / (self.precision.mean() * half)
        return replace(self, start=self.guess - residuals / 2, precision=precision, variance=half)

    def precision_at(self, p: Parameters) -> Tensor:
        """Return the precision, at the likelihood's own parameters."""
        return self.likelihood.precision(data(self.precision), p)

    def guess_at(self, p: Parameters) -> Tensor:
        """Return the guess."""
        return data(self.guess)

    def lagged(self, symbolic: SymbolicEquation, p: Parameters) -> Tensor:
        """Return about what L makes of the field."""
        lag, rho = symbolic.processes(p)[0], symbolic.lag_rho(p)
        return lag.apply(rho, data(self.start), SYMBOLIC) + data(self.guess - self.start)

    def estimate(self, symbolic: SymbolicEquation, p: Parameters) -> BetaEstimate:
        """Return what the data say of beta, with the field integrated out."""
        lag, error = symbolic.processes(p)
        _, rho, rho_error = symbolic.rhos(p)
        weight = np.sqrt(1 / (self.variance + 1 / self.precision))
        U, R = np.linalg.qr(symbolic.spec.equation.Z * weight[:, None])
        own = p["sigma"] ** 2 * error.level_variance(rho_error, SYMBOLIC)
        noise = lag.level(rho, SYMBOLIC) ** 2 / self.precision_at(p).mean()
        level = (self.variance + 1 / self.precision.mean()) / (own + noise)
        return BetaEstimate(R, self.lagged(symbolic, p) @ data(U * weight[:, None]), level)


class Guesses(Protocol):
    """What the likelihood says roughly of each value of a field, given that variable's inputs."""

    def guess_at(self, p: Parameters) -> Tensor:
        """Return the guess."""

    def precision_at(self, p: Parameters) -> Tensor:
        """Return its precision."""


class ByPlace:
    """The `Guesses` of a field that rows share. They depend on beta, so they are inputs."""

    def guess_at(self, p: Parameters) -> Tensor:
        """Return the guess."""
        return p["guess"]

    def precision_at(self, p: Parameters) -> Tensor:
        """Return its precision."""
        return p["precision"]


class _Parts(NamedTuple):
    """The processes, their smaller rhos, B's diagonal, B'^-1 pull, a tolerance and the guess."""

    lag: Process
    error: Process
    weak: Tensor
    weak_error: Tensor
    diagonal: Tensor
    pull: Tensor
    tolerance: Tensor
    guess: Tensor


class Standardise(Transform):
    """field = guess + B^-1 (z + B'^-1 pull), where B'B is near the field's posterior precision.

    That precision is A'A / sigma^2 + diag(precision), for A = M L. Adding a diagonal weakens the
    dependence, so B is A at a smaller rho, times a diagonal. The pull is the prior's gradient at
    the guess. `keys` names the variable's inputs after its generator.
    """

    name = "standardised"
    ndim_supp = 1

    def __init__(
        self, symbolic: SymbolicEquation, approximation: Guesses, keys: Sequence[str]
    ) -> None:
        self.symbolic = symbolic
        self.approximation = approximation
        self.keys = tuple(keys)

    def _parts(self, inputs: Sequence) -> _Parts:
        p = dict(zip(self.keys, inputs[1:], strict=True))
        lag, error = self.symbolic.processes(p)
        _, rho, rho_error = self.symbolic.rhos(p)
        scale = 1.0 if error.scale is None else error.scale
        ratio = self.approximation.precision_at(p) * (p["sigma"] / scale) ** 2
        diagonal = pt.sqrt(1 + ratio) / p["sigma"]
        # This matches the posterior precision to first order in rho.
        share = (1 / (1 + ratio)).mean()
        weak, weak_error = rho * share, rho_error * share
        guess = self.approximation.guess_at(p)
        gap = p["mean"] - lag.apply(rho, guess, SYMBOLIC)
        pull = lag.apply_transposed(rho, error.precision(rho_error, gap, SYMBOLIC), SYMBOLIC)
        unit = diagonal * p["sigma"] ** 2
        # As sigma nears zero the shift spans ever more standard deviations, and so do its errors.
        tolerance = ROUGH / pt.sqrt(1 + ((pull / unit) ** 2).mean())
        rough = Symbolic(tolerance, tolerance)
        pull = error.solve_transposed(weak_error, lag.solve_transposed(weak, pull, rough), rough)
        return _Parts(lag, error, weak, weak_error, diagonal, pull / unit, tolerance, guess)

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lag, error, weak, weak_error, diagonal, pull, _, guess = self._parts(inputs)
        filtered = lag.apply(weak, value - guess, SYMBOLIC)
        return diagonal * error.apply(weak_error, filtered, SYMBOLIC) - pull

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lag, error, weak, weak_error, diagonal, pull, tolerance, guess = self._parts(inputs)
        exact = Symbolic(gradient_tolerance=tolerance)
        u = error.solve(weak_error, (value + pull) / diagonal, exact)
        return guess + lag.solve(weak, u, exact)

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lag, error, weak, weak_error, diagonal, *_ = self._parts(inputs)
        filters = lag.log_det(weak, SYMBOLIC) + error.log_det(weak_error, SYMBOLIC)
        return -filters - pt.log(diagonal).sum()
