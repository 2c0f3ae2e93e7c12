"""The factors of an impact: a column's (beta, theta), and what S = L^-1 makes of each."""

from collections.abc import Iterator

import numpy as np

from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.analysis.fitted.response import by_equation, response_curves
from spatial_zoo.processes import NUMERIC, Process
from spatial_zoo.specification.equation import Equation


def coefficient_pairs(draws: Draws) -> tuple[list[str], np.ndarray]:
    """Return the columns that have impacts, and for each draw and column its (beta, theta)."""
    design, beta = draws.spec.design, draws.values["beta"]
    p, lagged, first = len(design.names), draws.spec.spatial.lagged, int(design.intercept)
    pairs = np.zeros((len(beta), p, 2))
    pairs[:, :, 0] = beta[:, :p]
    pairs[:, lagged, 1] = beta[:, p : p + len(lagged)]
    return list(design.names[first:]), pairs[:, first:]


def mean_sums(lag: Process, rho: np.ndarray) -> np.ndarray:
    """Return 1'S 1 / n and 1'S W 1 / n, along a new last axis."""
    W = lag.W
    if (c := W.growth) is not None:
        gain, mean = 1 / lag.symbol(rho, c), W.row_sums.mean()
        return np.stack([1 + mean * (gain - 1) / c, mean * gain], axis=-1)
    smooth, ones = lag.interpolation(rho, inverse=True), np.ones(W.n)
    columns = (lag.unfilter(node, ones, NUMERIC, transpose=True) for node in smooth.nodes)
    return smooth.weights @ np.array([[x.mean(), x @ W.row_sums / W.n] for x in columns])


def place_multipliers(group: Group, sloped: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of a batch of draws, and their multipliers.

    These are the diagonals and the row sums of S and of S W, with the shape (direct or total, beta
    or theta, draw, place). If `sloped`, each is times the slope of that place's mean.
    """
    nodes, weights = group.nodes(inverse=True, error=False)
    at_nodes = np.concatenate([_at_nodes(s, rho) for s, rho, _ in by_equation(nodes)], axis=2)
    at_nodes = group.spec.spatial.placement.to_rows(at_nodes, axis=-1)
    if not sloped:
        for cut, batch in group.batches(len(group.spec.y)):
            yield batch.positions, weights[cut] @ at_nodes
        return
    for cut, curve in response_curves(group, group.spec.likelihood):
        multipliers = weights[cut] @ at_nodes
        multipliers *= curve.slope()
        yield curve.positions, multipliers


def _at_nodes(equation: Equation, rho: np.ndarray) -> np.ndarray:
    sources = np.column_stack([np.ones(equation.W.n), equation.W.row_sums])
    sums = np.stack([equation.lag.solve(node, sources).T for node in rho], axis=1)
    return np.array([equation.lag.inverse_diagonals(rho), sums])
