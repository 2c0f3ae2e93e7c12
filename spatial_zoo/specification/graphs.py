"""Match a model's graphs to its rows."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Weights
from spatial_zoo.errors import IslandWarning, WeightsError, listing, warn
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.linalg.spectrum import submatrix
from spatial_zoo.processes import Process
from spatial_zoo.specification.model_types import ModelType
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.alignment.align import align
from spatial_zoo.weights.building.nearest import nearest
from spatial_zoo.weights.locations.points import Points


@dataclass(frozen=True, eq=False)
class LearnedGraph:
    """The ranges of a `LearnedKNN`, with each of the `points`' `nearest` neighbours."""

    neighbors: tuple[int, ...]
    decay: tuple[float, float]
    points: Points
    nearest: np.ndarray

    #: The names of its hyperparameters, which are those of the ranges above.
    parameters: ClassVar = ("neighbors", "decay")

    @classmethod
    def of(cls, ranges: LearnedKNN | Self, points: Points, index: pd.Index) -> Self:
        """Find as many neighbours as the `ranges` can use."""
        table = nearest(points, ranges.neighbors[-1], index)
        return cls(ranges.neighbors, ranges.decay, points, table)

    def at(self, neighbors: int, decay: float) -> Matrix:
        """Return W = sum_i decay^i N_i / sum_i decay^i over i = 1..neighbors."""
        n = len(self.nearest)
        powers = decay ** np.arange(neighbors)
        starts = np.arange(0, n * neighbors + 1, neighbors, dtype=self.nearest.dtype)
        # SciPy may sort the indices in place, so they must be a copy.
        arrays = np.tile(powers / powers.sum(), n), self.nearest[:, :neighbors].flatten(), starts
        W = Matrix(sparse.csr_array(arrays, shape=(n, n)))
        # These are known, and finding them would cost as much as several terms of a series.
        W.norm, W.growth, W.trace, W.row_sums = 1.0, 1.0, 0.0, np.ones(n)
        return W


def read_graph(
    weights: Weights | None,
    process: type[Process],
    standardize: bool,
    index: pd.Index,
    kept: np.ndarray,
    data: pd.DataFrame | None = None,
) -> tuple[Matrix, np.ndarray]:
    """Match weights to `index` and cut them to the `kept` rows; also flag who had neighbours."""
    if weights is None:
        empty = sparse.csr_array((len(kept), len(kept)))
        return prepare(empty), np.zeros(len(kept), dtype=bool)
    links = align(weights, index, data)
    linked = np.diff(links.indptr)[kept] > 0
    if len(kept) < len(index):
        links = submatrix(links, kept)
        if links.nnz == 0:
            raise WeightsError(
                "No links are left among the rows that are kept. Use a graph with more "
                "neighbours, or missing='impute' to keep the places."
            )
    return process.weights_from(links, standardize), linked


def read_graphs(
    model_type: ModelType,
    weights: Weights | None,
    error_weights: Weights | None,
    standardize: bool,
    index: pd.Index,
    kept: np.ndarray | None = None,
    data: pd.DataFrame | None = None,
    note: str = "",
) -> tuple[Matrix, Matrix | None]:
    """Return the graph and any second one, of the errors; warn once of islands, with the `note`."""
    kept = np.arange(len(index)) if kept is None else kept
    given = [weights] if error_weights is None else [weights, error_weights]
    graphs = [read_graph(w, model_type.main_process, standardize, index, kept, data) for w in given]
    _warn_of_islands(graphs, index if len(kept) == len(index) else index[kept], model_type, note)
    return graphs[0][0], graphs[1][0] if graphs[1:] else None


def _warn_of_islands(
    graphs: list[tuple[Matrix, np.ndarray]], index: pd.Index, model_type: ModelType, note: str
) -> None:
    """Name, in one warning, the places without neighbours in any result of `read_graph`."""
    alone, new = np.zeros((2, len(index)), dtype=bool)
    for W, linked in graphs:
        if W.csr.nnz:
            alone |= W.row_sums == 0
            new |= linked & (W.row_sums == 0)
    if not alone.any():
        return
    effect = "have a spatial lag of zero"
    advice = (
        "In a lag model even one island can decide rho: try the fit without them, or link them "
        "to their nearest places with sz.weights.connect(weights, data)."
    )
    if model_type.error.spatial and not model_type.lag.dependent:
        effect = "have errors that are independent of all others"
        advice = "To link them to their nearest places, use sz.weights.connect(weights, data)."
    message = f"Places without neighbours {effect}: {listing(index[alone])}."
    if new.any():
        message += f" New islands after dropping rows: {listing(index[new])}."
    warn(" ".join(filter(None, (message, note, advice))), IslandWarning)
