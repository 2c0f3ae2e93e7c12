"""Places, their columns and their graph: all of a model but the response and the priors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatial_zoo.latent import Component, Predictor
from spatial_zoo.latent.spatial import field_of
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.processes import Process
from spatial_zoo.processes.within import Contrasts, Within
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.graphs import LearnedGraph
from spatial_zoo.specification.model_types import ModelType
from spatial_zoo.specification.panel import Panel
from spatial_zoo.specification.placement import Nest, Placement


@dataclass(frozen=True, eq=False)
class SpatialDesign:
    """Z is X, the lags of X's `lagged` columns, and the spline columns `smooth`, in that order.

    A dynamic panel's last columns are the response's past and its lag.
    """

    model_type: ModelType
    X: np.ndarray
    lagged: tuple[int, ...]
    smooth: np.ndarray | None
    precisions: np.ndarray | None
    graph: Matrix | LearnedGraph
    W_error: Matrix | None = None
    panel: Panel | None = None
    contrasts: Contrasts | None = None
    nest: Nest | None = None
    #: The components that the formula adds, such as (1|g).
    terms: tuple[Component, ...] = ()

    @cached_property
    def placement(self) -> Placement:
        """Which place of the graph each row is in."""
        return self.nest or Placement(np.arange(len(self.X)))

    @cached_property
    def field(self) -> Component:
        """The spatial errors u as a component."""
        return self.placement.field(field_of(self.typical.error, self.model_type.error_parameter))

    @property
    def components(self) -> tuple[Component, ...]:
        """The components that are variables of the model."""
        return (self.field, *self.terms) if self.placement.shared else self.terms

    def predictor_as_given(self) -> Predictor:
        """Return the predictor with Z as the data give it, before fixed effects take its means."""
        return replace(self.typical.predictor, Z=self.columns(self.typical.W))

    @property
    def past_names(self) -> tuple[str, ...]:
        """The names of a dynamic panel's columns. Without a graph the past has no lag."""
        if self.panel is None or self.panel.past is None:
            return ()
        linked = isinstance(self.graph, Matrix) and self.graph.csr.nnz > 0
        return ("lag_y", "W_lag_y")[: 1 + linked]

    @property
    def learned(self) -> LearnedGraph | None:
        """The graph, if the model learns it."""
        return self.graph if isinstance(self.graph, LearnedGraph) else None

    @property
    def of_graph(self) -> tuple[str, ...]:
        """The names of the graph's own hyperparameters."""
        return () if self.learned is None else self.learned.parameters

    @property
    def fixed(self) -> dict[str, float]:
        """Those of them whose range is a single value."""
        ranges = {name: getattr(self.graph, name) for name in self.of_graph}
        return {name: ends[0] for name, ends in ranges.items() if ends[0] == ends[-1]}

    def block_sizes(self, intercept: bool) -> dict[str, int]:
        """Return the number of columns in each block of Z; the intercept is in none."""
        splines = 0 if self.smooth is None else self.smooth.shape[1]
        sizes = {"terms": self.X.shape[1] - intercept, "lags": len(self.lagged), "splines": splines}
        return sizes | {"past": len(self.past_names)}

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

    def lags_by_place(self, W: Matrix) -> np.ndarray:
        """Return the spatial lags of the `lagged` columns, with a row for each place."""
        return W.csr @ self.placement.means(self.X[:, self.lagged])

    def columns(self, W: Matrix) -> np.ndarray:
        """Return Z as the data give it. Where rows share a place, a lag is of the places' means."""
        parts = [self.X]
        if self.lagged:
            parts.append(self.placement.to_rows(self.lags_by_place(W)))
        if self.smooth is not None:
            parts.append(self.smooth)
        if self.panel is not None and (past := self.panel.past) is not None:
            parts.append(np.column_stack([past, W.csr @ past])[:, : len(self.past_names)])
        return np.hstack(parts) if parts[1:] else self.X

    def _on(self, W: Matrix) -> Equation:
        kind, of_errors, Z = self.model_type.error, self.W_error or W, self.columns(W)
        error = kind.on(of_errors).weighted(self.precisions)
        if (contrasts := self.contrasts) is not None:
            N = contrasts.places
            single = kind.on(prepare(of_errors.csr[:N, :N]))
            single = single.weighted(None if self.precisions is None else self.precisions[:N])
            error, Z = Within.of(error, single, contrasts), contrasts.within(Z)
        return self.placement.equation(
            self.model_type.lag.on(W), error, Predictor.of(Z, self.terms)
        )
