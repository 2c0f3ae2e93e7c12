"""The trend: what the predictor alone makes of the field, L^-1 (Z beta + sum_k B_k a_k)."""

from collections.abc import Callable

import numpy as np

from spatial_zoo.analysis.draws import Group

#: From a slice of the draws, and those draws, to their trend: draws by rows.
type Trend = Callable[[slice, Group], np.ndarray]


def trend_of(group: Group, rows: slice = slice(None)) -> Trend:
    """Return the function that gives the trend in some `rows` of the group's equations."""

    def draw_by_draw(cut: slice, batch: Group) -> np.ndarray:
        return batch.mix(lambda s: s.lag.solve(batch.rhos[0], s.predictor(batch.values))[rows]).T

    # Components have too many columns to solve for each of them at the nodes of rho.
    if group.equations[0].projectors:
        return draw_by_draw
    nodes, weights = group.nodes(inverse=True, error=False)
    solved = (node.equation.lag.solve(node.rho, node.equation.Z)[rows] for node in nodes)
    columns = np.vstack([Z.T for Z in solved])

    def from_nodes(cut: slice, batch: Group) -> np.ndarray:
        mixed = weights[cut, :, None] * batch.values["beta"][:, None, :]
        return mixed.reshape(len(mixed), -1) @ columns

    return from_nodes
