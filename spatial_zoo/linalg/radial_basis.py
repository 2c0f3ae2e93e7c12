"""Interpolation between scattered nodes, by cubic radial functions and a quadratic.

SciPy's `RBFInterpolator` gives the same function. This one also gives each point's distances and
its weights on the nodes, from one pass, which is most of what the fast engine asks.
"""

from collections.abc import Iterator

import numpy as np

_CELLS = 16_000


class RadialBasis:
    """Functions through any values at the `nodes`, which are rows."""

    def __init__(self, nodes: np.ndarray) -> None:
        self.nodes = nodes
        self._pairs = np.triu_indices(nodes.shape[1] + 1)
        self._for_squares = np.vstack([np.vecdot(nodes, nodes), -2 * nodes.T, np.ones(len(nodes))])
        cubes, quadratic = self._basis(nodes)
        system = np.block([[cubes, quadratic], [quadratic.T, np.zeros((len(quadratic.T),) * 2)]])
        self._cardinal = np.vsplit(np.linalg.inv(system)[:, : len(nodes)], [len(nodes)])

    def _basis(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cubes of the distances to the nodes, and the terms of a quadratic."""
        terms = np.column_stack(
            [np.ones(len(points)), points, np.einsum("ij,ij->i", points, points)]
        )
        cubes = np.abs(terms @ self._for_squares)
        cubes *= np.sqrt(cubes)
        return cubes, terms[:, self._pairs[0]] * terms[:, self._pairs[1]]

    def _batches(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        step = max(1, _CELLS // len(self.nodes))
        for start in range(0, max(len(points), 1), step):
            yield self._basis(points[start : start + step])

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the weight of each node's value, a row for each point."""
        radial, smooth = self._cardinal
        return np.vstack([cubes @ radial + rest @ smooth for cubes, rest in self._batches(points)])

    def at(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the function at each point, the distance to its nearest node, and that node."""
        radial, smooth = (part @ values for part in self._cardinal)
        parts = []
        for cubes, rest in self._batches(points):
            nearest = cubes.argmin(axis=1)
            distance = np.cbrt(cubes[np.arange(len(cubes)), nearest])
            parts.append((cubes @ radial + rest @ smooth, distance, nearest))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))
