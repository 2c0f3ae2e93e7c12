"""Places, their columns and their graph: all of a model but the response and the priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.processes import Process
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.graphs import LearnedGraph
from spatial_zoo.specification.model_types import ModelType


@dataclass(frozen=True, eq=False)
class SpatialDesign:
    """Z is X, the lags of X's `lagged` columns, and the spline columns `smooth`, in that order."""

    model_type: ModelType
    X: np.ndarray
    lagged: tuple[int, ...]
    smooth: np.ndarray | None
    precisions: np.ndarray | None
    graph: Matrix | LearnedGraph
    W_error: Matrix | None = None

    @property
    def learned(self) -> LearnedGraph | None:
        """The graph, if the model learns it."""
        return self.graph if isinstance(self.graph, LearnedGraph) else None

    def block_sizes(self, intercept: bool) -> dict[str, int]:
        """Return the number of columns in each block of Z; the intercept is in none."""
        splines = 0 if self.smooth is None else self.smooth.shape[1]
        return {"terms": self.X.shape[1] - intercept, "lags": len(self.lagged), "splines": splines}

    def at(self, values: Mapping[str, float]) -> Equation:
        """Return the equation at the values of neighbors and decay; a fixed graph ignores them."""
        if isinstance(self.graph, Matrix):
            return self.typical
        return self._on(self.graph.at(int(values["neighbors"]), values["decay"]))

    @cached_property
    def typical(self) -> Equation:
        """The equation on the fixed graph, or in the middle of the learned weights' ranges."""
        if isinstance(self.graph, Matrix):
            return self._on(self.graph)
        counts = self.graph.neighbors
        return self._on(self.graph.at(counts[len(counts) // 2], sum(self.graph.decay) / 2))

    @property
    def processes(self) -> dict[str, Process]:
        """The processes that have a parameter, by its name; the error's comes first."""
        names = self.model_type.error_parameter, self.model_type.lag_parameter
        pairs = zip(names, (self.typical.error, self.typical.lag), strict=True)
        return {name: process for name, process in pairs if name is not None}

    def _on(self, W: Matrix) -> Equation:
        parts = [self.X]
        if self.lagged:
            parts.append(W.csr @ self.X[:, self.lagged])
        if self.smooth is not None:
            parts.append(self.smooth)
        error = self.model_type.error.on(self.W_error or W).weighted(self.precisions)
        return Equation(self.model_type.lag.on(W), error, np.hstack(parts) if parts[1:] else self.X)
