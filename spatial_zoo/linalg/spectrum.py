"""Eigenvalues of a non-negative weights matrix, as far as they are affordable."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from spatial_zoo.errors import AccuracyWarning, WeightsError, warn
from spatial_zoo.linalg.patterns import is_crowded

# A graph gets dense eigenvalues if the cubes of its components' sizes sum to less than this.
_DENSE_WORK = {True: 600**3, False: 300**3}
# A symmetric one with few links a place is sooner factorised, at the few values of rho that matter.
_SPARSE_WORK, _FEW_LINKS = 400**3, 10
# Factors fill in where this share of the pairs are linked, and a table of them then takes longer
# than all the eigenvalues. Past `_LARGE` places the pairs must be crowded, to spare memory.
_LINKED_SHARE, _LARGE = {True: 0.03, False: 0.1}, 5_000
# Otherwise only components this small do, for which that is cheaper than any alternative.
_TINY = 32
_LANCZOS_WORK = 1e9
_REORDER_FROM = 50_000


def symmetric_form(W: sparse.csr_array, transposed: sparse.csr_array) -> sparse.csr_array | None:
    """Return sqrt(W * W') if some positive d has d_i W_ij = d_j W_ji, and None otherwise."""
    if not (
        np.array_equal(W.indptr, transposed.indptr)
        and np.array_equal(W.indices, transposed.indices)
    ):
        return None
    ratio = np.log(W.data / transposed.data)
    counts = np.diff(W.indptr)

    def balances(log_d: np.ndarray) -> bool:
        return bool(np.abs(log_d[W.indices] - np.repeat(log_d, counts) - ratio).max() < 1e-9)

    if not (
        np.abs(ratio).max() < 1e-12
        or balances(np.log(np.maximum(counts, 1)))
        or balances(log_scaling(W, transposed))
    ):
        return None
    return sparse.csr_array((np.sqrt(W.data * transposed.data), W.indices, W.indptr), W.shape)


def log_scaling(W: sparse.csr_array, transposed: sparse.csr_array) -> np.ndarray:
    """Return the log d that balances the links of a spanning forest."""
    ratio = np.log(W.data / transposed.data)
    roots = np.unique(csgraph.connected_components(W, directed=False)[1], return_index=True)[1]
    parent = csgraph.dijkstra(
        W, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )[1]
    parent[roots] = roots
    steps = sparse.csr_array((ratio, W.indices, W.indptr), W.shape)
    log_d = steps[parent, np.arange(len(parent))]
    # Each pass doubles the length of the path to the root that has been summed.
    while not np.array_equal(parent, parent[parent]):
        log_d, parent = log_d + log_d[parent], parent[parent]
    return log_d


def banded(W: sparse.csr_array) -> sparse.csr_array:
    """Renumber a large graph so that neighbours are near each other in memory."""
    if W.shape[0] < _REORDER_FROM:
        return W
    order = csgraph.reverse_cuthill_mckee(W)
    return submatrix(W, order)


def submatrix(W: sparse.csr_array, places: np.ndarray) -> sparse.csr_array:
    """Return the rows and columns of `places`, in that order."""
    part = W[places][:, places]
    part.sort_indices()
    return part


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The `eigenvalues` of the small components, and the `rest` of the matrix, if any."""

    eigenvalues: np.ndarray
    rest: sparse.csr_array | None
    largest_component: int
    real: bool

    @classmethod
    def of(cls, W: sparse.csr_array, real: bool) -> "Spectrum":
        """Split W, which is symmetric if `real`, into its connected components."""
        labels = csgraph.connected_components(W, directed=False)[1]
        sizes = np.bincount(labels)
        distinct, counts = np.unique(sizes, return_counts=True)
        work = counts @ (distinct.astype(float) ** 3 * (distinct > _TINY))
        most = _SPARSE_WORK if real and W.nnz < _FEW_LINKS * len(labels) else _DENSE_WORK[real]
        pairs = counts @ distinct.astype(float) ** 2
        fills_in = W.nnz > _LINKED_SHARE[real] * pairs and (
            sizes.max() <= _LARGE or is_crowded(W.nnz, np.sqrt(pairs))
        )
        dense = distinct if work <= most or fills_in else distinct[distinct <= _TINY]
        small = sizes[labels] <= dense.max(initial=0)

        places = np.flatnonzero(small)
        places = places[np.lexsort((labels[places], sizes[labels[places]]))]
        blocks = submatrix(W, places) if len(places) else W
        start, values = 0, [np.empty(0)]
        for size, count in zip(dense, counts, strict=False):
            links = blocks[start : start + size * count].tocoo()
            stack = np.zeros((count, size, size))
            stack[links.row // size, links.row % size, (links.col - start) % size] = links.data
            values.append(np.ravel(np.linalg.eigvalsh(stack) if real else np.linalg.eigvals(stack)))
            start += size * count

        rest = None
        if not small.all():
            rest = banded(submatrix(W, np.flatnonzero(~small)) if small.any() else W)
        return cls(np.concatenate(values), rest, int(sizes.max()), real)

    def extremes(self, largest: float | None) -> tuple[float, float]:
        """Return the smallest and largest of a real spectrum, given the latter if it is known."""
        low, high = self.eigenvalues.min(initial=0.0), self.eigenvalues.max(initial=0.0)
        settled = largest is not None and low <= -largest * (1 - 1e-12)
        if self.rest is not None and not settled:
            ends = _lanczos_extremes(self.rest, largest is None)
            low, high = min(low, ends[0]), max(high, ends[1])
        high = high if largest is None else largest
        return float(-high if low <= -high * (1 - 1e-12) else low), float(high)


def _lanczos_extremes(S: sparse.csr_array, need_largest: bool) -> tuple[float, float]:
    """Enclose the spectrum of symmetric S.

    ARPACK converges on eigenvectors, which on a large map takes far longer than the two values
    do. If the budget ends first, each value is pushed outwards by its gain over the last half of
    the steps, about three times its error, so that the range of rho errs on the safe side.
    """
    v = np.random.default_rng(0).standard_normal(S.shape[0]) + 1
    v /= np.linalg.norm(v)
    previous, off = np.zeros_like(v), [0.0]
    diagonal: list[float] = []

    def ritz(steps: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = [
            eigh_tridiagonal(diagonal[:steps], off[1:steps], select="i", select_range=(i, i))
            for i in (0, steps - 1)
        ]
        residuals = [abs(off[steps] * vector[-1, 0]) for _, vector in pairs]
        return np.array([value[0] for value, _ in pairs]), np.array(residuals)

    outwards = np.array([-1.0, 1.0])
    budget = int(np.clip(_LANCZOS_WORK / S.nnz, 200, 20_000))
    for step in range(1, budget + 1):
        w = S @ v
        diagonal.append(w @ v)
        w -= diagonal[-1] * v + off[-1] * previous
        off.append(float(np.linalg.norm(w)))
        if step % 20 == 0 or off[-1] < 1e-12 * max(off):
            values, residuals = ritz(step)
            scale = np.abs(values).max()
            if residuals[: 1 + need_largest].max() < 1e-9 * scale:
                return tuple(values + 1e-13 * scale * outwards)
        previous, v = v, w / off[-1]
    values = ritz(budget)[0]
    return tuple(values + (np.abs(values - ritz(budget // 2)[0]) + 1e-13 * scale) * outwards)


def perron_root(W: sparse.csr_array) -> float:
    """Return the spectral radius: the largest over the strongly connected components."""
    count, labels = csgraph.connected_components(W, connection="strong")
    links = W.tocoo()
    inside = labels[links.row] == labels[links.col]
    sums = np.bincount(links.row[inside], links.data[inside], W.shape[0])
    low, high = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(low, labels, sums)
    np.maximum.at(high, labels, sums)
    radius = low.max()
    for label in np.argsort(-high):
        if high[label] <= radius * (1 + 1e-12):
            break
        radius = max(radius, _irreducible_root(submatrix(W, np.flatnonzero(labels == label))))
    if radius == 0:
        raise WeightsError(
            "No chain of links in these weights returns to its start, so every eigenvalue is zero "
            "and rho has no range. Make the graph symmetric with sz.weights.symmetrize."
        )
    return float(radius)


def _irreducible_root(W: sparse.csr_array) -> float:
    if W.shape[0] ** 3 <= _DENSE_WORK[False]:
        return np.abs(np.linalg.eigvals(W.toarray())).max()
    try:
        start = np.ones(W.shape[0])
        return eigs(W, 1, which="LR", v0=start, ncv=30, tol=1e-12, maxiter=300)[0][0].real
    except ArpackNoConvergence:
        warn(
            "The spectral radius of the weights did not converge. Their largest row sum is used "
            "instead, which narrows the range of rho; standardize=True avoids this.",
            AccuracyWarning,
        )
        return W.sum(axis=1).max()
