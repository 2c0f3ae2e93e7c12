"""Linear maps of the errors (L y - Z beta) / sigma, for all the draws at the cost of a few.

Where y is known, the errors are a combination of L y and Z's columns. Those are mapped at nodes in
rho, and one matrix product then gives every draw. With U an orthonormal basis of Z, the part of L y
along U is set against Z beta first, so that no interpolation has to carry a large level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from spatial_zoo.analysis.draws import Group
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.interpolation import Interpolation
from spatial_zoo.processes import Independent, Process
from spatial_zoo.processes.within import Within
from spatial_zoo.specification.equation import Equation

#: From a structure, its two rhos for each column, and columns of errors, to as many columns.
type LinearMap = Callable[[Equation, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# With more columns than this, the product costs as much as filtering each draw.
_MOST_COLUMNS = 500
_MOST_VALUES = 10 * BATCH
_SPARE_NODES = 3


def _interpolation(lag: Process, rho: np.ndarray, inverse: bool = False) -> Interpolation:
    """Give an exponential more nodes: its error is a share of y, which may be far above sigma."""
    usual = lag.interpolation(rho, inverse)
    return usual if lag.bounded else Interpolation.over(rho, len(usual.nodes) + _SPARE_NODES)


@dataclass(frozen=True)
class Factored:
    """The errors of a group on one graph, as ``columns @ shares``: places by draws.

    A node's columns lie side by side, and `rhos` holds the two rhos of each column. A draw has
    `weights` on the nodes, and `coefficients` on any one node's columns.
    """

    equation: Equation
    rhos: tuple[np.ndarray, np.ndarray]
    columns: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, group: Group, inverse: bool = False, error: bool = True) -> Self | None:
        """Return the factors, unless they would save no work. The options are those of `mapped`."""
        spec, s = group.spec, group.equations[0]
        if len(group.equations) > 1 or spec.unknown.any() or s.projectors:
            return None
        rho, rho_error = group.rhos
        of_lag = _interpolation(s.lag, rho, inverse)
        of_error = (s.error if error else Independent(s.W)).interpolation(rho_error, inverse)
        nodes = [x.ravel() for x in np.meshgrid(of_lag.nodes, of_error.nodes, indexing="ij")]
        n, count, width = len(spec.y), len(nodes[0]), s.Z.shape[1] + 1
        if count * width > min(len(rho) // 2, _MOST_COLUMNS, _MOST_VALUES // n):
            return None

        def lagged(rho: np.ndarray) -> np.ndarray:
            x = s.lag.apply(rho, np.repeat(spec.y[:, None], len(rho), axis=1))
            return s.error.confined(x) if isinstance(s.error, Within) else x

        (U, R), smooth = s.orthogonal, _interpolation(s.lag, rho)
        along = smooth.weights @ s.least_squares(lagged(smooth.nodes)).T
        gaps = along - group.values["beta"] @ R.T
        coefficients = np.insert(gaps, 0, 1, axis=1) / group.values["sigma"][:, None]
        columns = np.empty((n, count, width))
        columns[..., 0], columns[..., 1:] = s.residuals(lagged(nodes[0])), U[:, None]
        rhos = np.repeat(nodes[0], width), np.repeat(nodes[1], width)
        weights = (of_lag.weights[:, :, None] * of_error.weights[:, None]).reshape(len(rho), -1)
        return cls(s, rhos, columns.reshape(n, -1), weights, coefficients)

    def shares(self, cut: slice) -> np.ndarray:
        """Return each column's share in each of these draws."""
        each = self.weights[cut, :, None] * self.coefficients[cut, None]
        return each.reshape(len(each), -1).T

    def quadratic(self) -> np.ndarray:
        """Return u' M'M u for each draw's errors u."""
        product = self.equation.error.precision(self.rhos[1], self.columns)
        c, total = self.coefficients, np.zeros(len(self.weights))
        pairs = (np.hsplit(x, self.weights.shape[1]) for x in (self.columns, product))
        for V, QV, weight in zip(*pairs, self.weights.T, strict=True):
            total += weight * np.vecdot(c @ (V.T @ QV), c)
        return total


def filtered(s: Equation, rho: np.ndarray, rho_error: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The `LinearMap` to the innovations."""
    return s.error.apply(rho_error, u)


def mapped(
    group: Group, function: LinearMap, inverse: bool = False, error: bool = True
) -> Callable[[slice], np.ndarray]:
    """Return what gives `function` of the errors, places by draws, for a slice of the draws.

    Set `inverse` for a function that solves with L or M, and clear `error` if M plays no part.
    """
    if (factored := Factored.of(group, inverse, error)) is not None:
        basis = function(factored.equation, *factored.rhos, factored.columns)
        return lambda cut: basis @ factored.shares(cut)

    def one_by_one(cut: slice) -> np.ndarray:
        batch = group.part(cut)
        y = batch.field()
        return batch.mix(lambda s: function(s, *batch.rhos, batch.errors(s, y)))

    return one_by_one
