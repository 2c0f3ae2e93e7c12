"""Places, their columns and their graph: all of a model but the response and the priors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spatial_zoo.errors import IslandWarning, WeightsError, listing, warn
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.linalg.spectrum import submatrix
from spatial_zoo.models.families import Family
from spatial_zoo.processes import NUMERIC, Process
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.align import align

_QR_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class Structure:
    """L(rho) y = Z beta + M(rho)^-1 e at one W, with L from `lag` and M from `error`."""

    lag: Process
    error: Process
    Z: np.ndarray

    @property
    def W(self) -> Matrix:
        """The matrix that lags are taken with."""
        return self.lag.W

    @cached_property
    def orthogonal(self) -> tuple[np.ndarray, np.ndarray]:
        """(U, R) with Z = U R, R upper triangular and M(0) U orthonormal."""
        scaled = NUMERIC.scale(self.error.scale, self.Z)
        # Factoring block by block keeps the work in the processor's cache.
        blocks = range(0, len(scaled), _QR_ROWS)
        R = np.vstack([np.linalg.qr(scaled[i : i + _QR_ROWS], mode="r") for i in blocks])
        R = np.linalg.qr(R, mode="r")
        R *= np.sign(np.diag(R))[:, None]
        return self.Z @ linalg.solve_triangular(R, np.eye(len(R))), R

    def least_squares(self, v: np.ndarray) -> np.ndarray:
        """Return the coefficients on U of weighted least squares for v, a vector or a matrix."""
        U, scale = self.orthogonal[0], self.error.scale
        return U.T @ v if scale is None else NUMERIC.scale(scale**2, U).T @ v


@dataclass(frozen=True, eq=False)
class Layout:
    """Z is X, the lags of X's `lagged` columns, and the spline columns `smooth`, in that order.

    The graph is the fixed `W`, or with `learned` weights the table of `nearest` neighbours.
    """

    family: Family
    X: np.ndarray
    lagged: tuple[int, ...]
    smooth: np.ndarray | None
    precisions: np.ndarray | None
    W: Matrix | None = None
    W_error: Matrix | None = None
    learned: LearnedKNN | None = None
    nearest: np.ndarray | None = None

    def at(self, neighbors: int | None = None, decay: float | None = None) -> Structure:
        """Return the structure at these learned weights; a fixed graph ignores them."""
        if self.nearest is None or neighbors is None or decay is None:
            return self.typical
        return self._on(decaying_neighbors(self.nearest, int(neighbors), decay))

    @cached_property
    def typical(self) -> Structure:
        """The structure on the fixed graph, or in the middle of the learned weights' ranges."""
        if self.learned is None:
            assert self.W is not None
            return self._on(self.W)
        counts = self.learned.neighbors
        return self.at(counts[len(counts) // 2], sum(self.learned.decay) / 2)

    @property
    def processes(self) -> dict[str, Process]:
        """The processes that have a parameter, by its name; the error's comes first."""
        family, structure = self.family, self.typical
        pairs = (family.error_parameter, structure.error), (family.lag_parameter, structure.lag)
        return {name: process for name, process in pairs if name is not None}

    def _on(self, W: Matrix) -> Structure:
        parts = [self.X]
        if self.lagged:
            parts.append(W.csr @ self.X[:, self.lagged])
        if self.smooth is not None:
            parts.append(self.smooth)
        error = self.family.error.on(self.W_error or W).weighted(self.precisions)
        return Structure(self.family.lag.on(W), error, np.hstack(parts) if parts[1:] else self.X)


def decaying_neighbors(nearest: np.ndarray, neighbors: int, decay: float) -> Matrix:
    """Return W = sum_i decay^i N_i / sum_i decay^i over i = 1..neighbors."""
    n, powers = len(nearest), decay ** np.arange(neighbors)
    starts = np.arange(0, n * neighbors + 1, neighbors, dtype=nearest.dtype)
    # SciPy may sort the indices in place, so they must be a copy.
    arrays = np.tile(powers / powers.sum(), n), nearest[:, :neighbors].flatten(), starts
    W = Matrix(sparse.csr_array(arrays, shape=(n, n)))
    # These are known, and finding them would cost as much as several terms of a series.
    W.norm, W.growth, W.trace, W.row_sums = 1.0, 1.0, 0.0, np.ones(n)
    return W


def read_graph(
    weights: Any, process: type[Process], standardize: bool, index: pd.Index, kept: np.ndarray
) -> tuple[Matrix, np.ndarray]:
    """Match weights to `index` and cut them to the `kept` rows; also flag who had neighbours."""
    if weights is None:
        empty = sparse.csr_array((len(kept), len(kept)))
        return prepare(empty), np.zeros(len(kept), dtype=bool)
    links = align(weights, index)
    linked = np.diff(links.indptr)[kept] > 0
    if len(kept) < len(index):
        links = submatrix(links, kept)
        if links.nnz == 0:
            raise WeightsError(
                "No links are left among the rows that are kept. Use a graph with more "
                "neighbours, or missing='impute' to keep the places."
            )
    return process.weights_from(links, standardize), linked


def warn_of_islands(graphs: list[tuple[Matrix, np.ndarray]], index: pd.Index) -> None:
    """Name, in one warning, the places without neighbours in any result of `read_graph`."""
    alone, new = np.zeros((2, len(index)), dtype=bool)
    for W, linked in graphs:
        if W.csr.nnz:
            alone |= W.row_sums == 0
            new |= linked & (W.row_sums == 0)
    if alone.any():
        message = f"Places without neighbours have a spatial lag of zero: {listing(index[alone])}."
        if new.any():
            message += f" New islands after dropping rows: {listing(index[new])}."
        warn(
            f"{message} In a lag model even one island can decide rho: try the fit without them, "
            "or with a nearest-neighbour graph, which links every place.",
            IslandWarning,
        )
