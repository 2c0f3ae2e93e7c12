"""Well-shaped coordinates for a latent field, from a Normal approximation to the likelihood.

Sampling the field itself gives a funnel where the data are weak, and sampling its innovations
gives one where they are strong or rho is near an end. So each response is treated as a `guess` at
the field with some `precision`, and the sampler works on the field standardised by the mean and
root precision that would follow. The approximation affects speed alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, override

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.builder.estimate import BetaEstimate
from spatial_zoo.likelihoods import Latent
from spatial_zoo.likelihoods.working import WorkingResponse
from spatial_zoo.ops.distributions import data
from spatial_zoo.ops.symbolic import SYMBOLIC, Symbolic
from spatial_zoo.processes import Exponential, Process

# Only a series whose determinant enters the density must be exact. An error in a gradient costs
# NUTS a little acceptance and no accuracy, and any shift of the coordinates has a Jacobian of one.
ROUGH = 1e-5
# Up to this many places, the sampler can afford a dense factorisation at each step.
_MOST_DENSE_PLACES = 100
# There exp(rho W) is a Taylor polynomial squared so often, which is good to 1e-5 at |rho| = 5.
_TAYLOR_DEGREE, _SQUARINGS = 10, 2


@dataclass(frozen=True)
class SymbolicWorking:
    """A likelihood's `working` response, as the tensors that shape the sampler's coordinates."""

    working: WorkingResponse
    likelihood: Latent

    def precision_at(self, p: Parameters) -> Tensor:
        """Return the precision, at the likelihood's own parameters."""
        return self.likelihood.precision(data(self.working.precision), p)

    def guess_at(self, p: Parameters) -> Tensor:
        """Return the guess."""
        return data(self.working.response)

    def lagged(self, symbolic: SymbolicEquation, p: Parameters) -> Tensor:
        """Return about what L makes of the field."""
        lag, rho = symbolic.processes(p)[0], symbolic.lag_rho(p)
        start, response = self.working.start, self.working.response
        return lag.apply(rho, data(start), SYMBOLIC) + data(response - start)

    def estimate(self, symbolic: SymbolicEquation, p: Parameters) -> BetaEstimate:
        """Return what the data say of beta, with the field integrated out."""
        lag, error = symbolic.processes(p)
        _, rho, rho_error = symbolic.rhos(p)
        weight = np.sqrt(self.working.marginal_precision)
        U, R = np.linalg.qr(symbolic.spec.equation.Z * weight[:, None])
        own = p["sigma"] ** 2 * error.level_variance(rho_error, SYMBOLIC)
        noise = lag.level(rho, SYMBOLIC) ** 2 / self.precision_at(p).mean()
        level = (self.working.variance + 1 / self.working.precision.mean()) / (own + noise)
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


class StandardiseDensely(Transform):
    """field = m + B^-1 (z + B'^-1 T (guess - m)), for a MESS field with the prior mean m.

    Here B'B is the Normal approximation's own precision, A'A / sigma^2 + T, for the diagonal T of
    the guesses' precisions. At a large |rho| the prior's variances span many orders of magnitude,
    so the data settle some directions and say nothing of the others. No exp(rho W) at a smaller rho
    has that shape, and NUTS then diverges in the coordinates of `Standardise`.
    """

    name = Standardise.name
    ndim_supp = 1

    def __init__(
        self, symbolic: SymbolicEquation, approximation: Guesses, keys: Sequence[str]
    ) -> None:
        self.symbolic = symbolic
        self.approximation = approximation
        self.keys = tuple(keys)

    @staticmethod
    def suits(symbolic: SymbolicEquation) -> bool:
        """Say whether the field is one MESS, on a fixed graph that is small enough."""
        spec = symbolic.spec
        kinds = [type(process) for process in spec.processes.values()]
        small = symbolic.n <= _MOST_DENSE_PLACES
        return kinds == [Exponential] and small and spec.spatial.learned is None

    def _filter(self, p: Parameters) -> Tensor:
        """Return about A, as a matrix."""
        spec = self.symbolic.spec
        ((name, process),) = spec.processes.items()
        W, scale = process.W.dense, spec.equation.error.scale
        x = (spec.fixed | dict(p))[name] / 2**_SQUARINGS
        powers = range(_TAYLOR_DEGREE, -1, -1)
        A, *lower = (data(np.linalg.matrix_power(W, j) / math.factorial(j)) for j in powers)
        for term in lower:
            A = A * x + term
        for _ in range(_SQUARINGS):
            A = pt.dot(A, A)
        return A if scale is None else A * data(scale[:, None])

    def _parts(self, inputs: Sequence) -> tuple[Tensor, Tensor, Tensor]:
        """Return m, B' and the shift of z."""
        p = dict(zip(self.keys, inputs[1:], strict=True))
        mean = self.symbolic.processes(p)[0].solve(self.symbolic.lag_rho(p), p["mean"], SYMBOLIC)
        A, precision = self._filter(p) / p["sigma"], self.approximation.precision_at(p)
        root = pt.linalg.cholesky(pt.dot(A.T, A) + data(np.eye(self.symbolic.n)) * precision)
        pull = precision * (self.approximation.guess_at(p) - mean)
        return mean, root, pt.linalg.solve_triangular(root, pull, lower=True)

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, root, shift = self._parts(inputs)
        return pt.dot(value - mean, root) - shift

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, root, shift = self._parts(inputs)
        return mean + pt.linalg.solve_triangular(root.T, value + shift, lower=False)

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        diagonal = (self._parts(inputs)[1] * data(np.eye(self.symbolic.n))).sum(axis=0)
        return -pt.log(diagonal).sum()
