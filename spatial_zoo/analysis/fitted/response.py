"""The response's mean as a function of the field, where a fit puts that field."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from spatial_zoo.analysis.draws import Group, Node
from spatial_zoo.analysis.fitted.fixed_effects import contribution
from spatial_zoo.analysis.fitted.trend import Trend, trend_of
from spatial_zoo.likelihoods import Likelihood
from spatial_zoo.linalg.diagonals import inverse_diagonal, sparse_identity
from spatial_zoo.specification.equation import Equation


@dataclass(frozen=True)
class Curve:
    """Functions that give the mean, and its slope in the field, for the draws at `positions`.

    Both return draws by places.
    """

    positions: np.ndarray
    mean: Callable[[], np.ndarray]
    slope: Callable[[], np.ndarray]


def response_curves(
    group: Group, likelihood: Likelihood, rng: np.random.Generator | None = None
) -> Iterator[tuple[slice, Curve]]:
    """Yield a curve for each batch: at the drawn field if it is seen with noise, else the trend.

    Any fixed effects are drawn with `rng`, and without it take their means.
    """
    trend = None if likelihood.noisy else _trend(group, rng)
    spread = _spread(group) if likelihood.noiseless else None
    for cut, batch in group.batches(len(group.spec.y)):
        known = {} if spread is None else {"spread": spread(cut)}
        at = batch.unknown if trend is None else trend(cut, batch)
        mean = partial(likelihood.expected, at, batch.values, **known)
        slope = partial(likelihood.slope, at, batch.values, **known)
        yield cut, Curve(batch.positions, mean, slope)


def _trend(group: Group, rng: np.random.Generator | None) -> Trend:
    """Return the trend, with any fixed effects in it."""
    spatial = group.spec.spatial
    if spatial.contrasts is None:
        return trend_of(group)
    predictor, lag = spatial.predictor_as_given(), spatial.typical.lag
    return lambda _, batch: (
        lag.solve(batch.rhos[0], predictor(batch.values) + contribution(batch, rng)).T
    )


def _spread(group: Group) -> Callable[[slice], np.ndarray]:
    """Return the same for the field's standard deviation about that trend."""
    nodes, weights = group.nodes(inverse=True)
    variances = np.vstack([field_variances(*run) for run in by_equation(nodes)])
    return lambda cut: group.values["sigma"][cut, None] * np.sqrt(weights[cut] @ variances)


def by_equation(nodes: list[Node]) -> Iterator[tuple[Equation, np.ndarray, np.ndarray]]:
    """Yield each run of nodes that share an equation, with its values of the two rhos."""
    for equation, run in groupby(nodes, lambda node: node.equation):
        rho, rho_error = np.transpose([(node.rho, node.rho_error) for node in run])
        yield equation, rho, rho_error


def field_variances(equation: Equation, rho: np.ndarray, rho_error: np.ndarray) -> np.ndarray:
    """Return the diagonal of L^-1 Q^-1 L'^-1, for each pair of rhos."""
    lag, error = equation.lag, equation.error
    if not lag.dependent:
        return error.variances_at(rho_error)
    if not error.dependent:
        return lag.weighted(None if error.scale is None else error.scale**2).variances_at(rho)
    filters = (lag.apply(node, sparse_identity(lag.W.n)) for node in rho)
    pairs = zip(filters, rho_error, strict=True)
    return np.array([inverse_diagonal(L.T @ error.precision(node, L)) for L, node in pairs])
