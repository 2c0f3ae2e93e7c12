"""The Normal distribution of each value of the field, given the rest of it.

With A = M L, the innovations are e = (A y - M Z beta) / sigma. Moving y_i by sigma d adds d times
column i of A to them. So the gradient is g = A'e, and the curvature is h = diag(A'A), as in
Buerkner, Gabry and Vehtari (2021).
"""

from collections.abc import Callable, Iterator

import numpy as np

from spatial_zoo.analysis.draws import Group
from spatial_zoo.analysis.leave_one_out.own_levels import without_own_intercepts
from spatial_zoo.analysis.leave_one_out.precision_diagonals import precision_diagonals
from spatial_zoo.analysis.low_rank import mapped
from spatial_zoo.latent.conditional import EachGivenRest
from spatial_zoo.specification.equation import Equation

#: Batches of draws, each with its log densities: a row for each row, and a column for each draw.
type Densities = Iterator[tuple[Group, np.ndarray]]


def _gradient(s: Equation, rho: np.ndarray, rho_error: np.ndarray, u: np.ndarray) -> np.ndarray:
    return s.lag.apply_transposed(rho, s.error.precision(rho_error, u))


def conditionals_of(group: Group) -> Callable[[slice], EachGivenRest]:
    """Return what gives the conditionals of field / sigma, for a slice of the draws."""
    return without_own_intercepts(group, _given_everything(group))


def _given_everything(group: Group) -> Callable[[slice], EachGivenRest]:
    nodes, weights = group.nodes()
    diagonals, gradient = precision_diagonals(group.spec, nodes).T, mapped(group, _gradient)
    if (diagonals == diagonals[:, :1]).all():
        return lambda cut: EachGivenRest(gradient(cut), diagonals[:, :1])
    return lambda cut: EachGivenRest(gradient(cut), diagonals @ weights[cut].T)
