"""The response's mean as a function of the field, where a fit puts that field."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from spatial_zoo.analysis.draws import Group, Node
from spatial_zoo.likelihoods import Latent, Likelihood
from spatial_zoo.linalg.diagonals import inverse_diagonal, sparse_identity

# Near the cube root of the rounding error, where a central difference keeps ten digits.
_STEP = 1e-5


@dataclass(frozen=True)
class Curve:
    """The mean is ``expected(at)``, draws by places, for the draws at `positions`."""

    positions: np.ndarray
    expected: Callable[[np.ndarray], np.ndarray]
    at: np.ndarray

    def mean(self) -> np.ndarray:
        """Return the response's mean."""
        return self.expected(self.at)

    def slope(self) -> np.ndarray:
        """Return the mean's derivative in the same place's field."""
        step = _STEP * np.maximum(np.abs(self.at), 1)
        return (self.expected(self.at + step) - self.expected(self.at - step)) / (2 * step)


def response_curves(group: Group, likelihood: Likelihood) -> Iterator[tuple[slice, Curve]]:
    """Yield a curve for each batch: at the drawn field if it is seen with noise, else the trend."""
    noiseless = isinstance(likelihood, Latent) and likelihood.noiseless
    trend = _trend(group) if noiseless or not likelihood.latent else None
    spread = _spread(group) if noiseless else None
    for cut, batch in group.batches(len(group.spec.y)):
        known = {} if spread is None else {"spread": spread(cut)}
        expected = partial(likelihood.expected, values=batch.values, **known)
        yield cut, Curve(batch.positions, expected, batch.unknown if trend is None else trend(cut))


def _trend(group: Group) -> Callable[[slice], np.ndarray]:
    """Return the function that gives L^-1 Z beta, draws by places, for some of the draws."""
    nodes, weights = group.nodes(inverse=True, error=False)
    columns = np.vstack([node.equation.lag.solve(node.rho, node.equation.Z).T for node in nodes])

    def trend(cut: slice) -> np.ndarray:
        mixed = weights[cut, :, None] * group.values["beta"][cut, None, :]
        return mixed.reshape(len(mixed), -1) @ columns

    return trend


def _spread(group: Group) -> Callable[[slice], np.ndarray]:
    """Return the same for the field's standard deviation about that trend."""
    nodes, weights = group.nodes(inverse=True)
    variances = np.array([field_variances(node) for node in nodes])
    return lambda cut: group.values["sigma"][cut, None] * np.sqrt(weights[cut] @ variances)


def field_variances(node: Node) -> np.ndarray:
    """Return the diagonal of L^-1 Q^-1 L'^-1."""
    lag, error = node.equation.lag, node.equation.error
    if not lag.dependent:
        return error.variances(node.rho_error)
    if not error.dependent:
        return lag.weighted(None if error.scale is None else error.scale**2).variances(node.rho)
    L = lag.apply(node.rho, sparse_identity(lag.W.n))
    return inverse_diagonal(L.T @ error.precision(node.rho_error, L))
