"""Judge a graph by the lengths of a sample of its links: neighbours lie near each other."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

_LINKS = 150
# The heaviest of this many links stands for its row, since inverse distances link every pair.
_TRIES = 8
# With fewer places, near and far are too much alike.
_FEWEST_PLACES = 20
# Links that ignore the map score 0.5, give or take 0.03, and contiguity scores below 0.15.
_SCATTERED = 1 / 3


@dataclass(frozen=True, eq=False)
class Atlas:
    """The shapes of the data's rows, of which only the few that are sampled are ever located."""

    shapes: np.ndarray

    def centers(self, rows: np.ndarray) -> np.ndarray:
        """Return the middle of each row's bounds as x + iy, or NaN where it has no shape."""
        west, south, east, north = np.moveaxis(shapely.bounds(self.shapes[rows]), -1, 0)
        with np.errstate(invalid="ignore"):
            return (west + east) / 2 + 1j * (south + north) / 2

    def scatters(self, links: np.ndarray) -> bool:
        """Whether the links are nearly as long as those between places picked at random."""
        ends = self.centers(links)
        heads, tails = ends[:, np.isfinite(ends).all(axis=0)]
        if min(len(self.shapes), len(heads)) < _FEWEST_PLACES:
            return False
        others = np.random.default_rng(0).integers(len(heads), size=(4, len(heads)))
        by_chance = np.sort(np.abs(heads - tails[others]), axis=None)
        shorter = np.searchsorted(by_chance, np.abs(heads - tails)) / len(by_chance)
        return bool(shorter.mean() > _SCATTERED)

    def favors(self, links: np.ndarray, rivals: np.ndarray) -> bool:
        """Whether the links follow the map, and are shorter than their `rivals` beyond chance."""
        own, other = (np.abs(np.subtract(*self.centers(ends))) for ends in (links, rivals))
        wins = np.count_nonzero(own < 0.999 * other)
        losses = np.count_nonzero(other < 0.999 * own)
        decided = wins > 2 * losses and wins - losses > 2 * np.sqrt(wins + losses)
        return bool(decided and not self.scatters(links))


def sample_links(matrix: sparse.csr_array, rows: np.ndarray | None = None) -> np.ndarray:
    """Return some links from `rows`, by default from all, as two rows of positions."""
    n, rng = matrix.shape[0], np.random.default_rng(0)
    heads = rng.integers(n, size=_LINKS) if rows is None else rng.choice(rows, _LINKS)
    counts = matrix.indptr[heads + 1] - matrix.indptr[heads]
    heads, counts = heads[counts > 0], counts[counts > 0]
    entries = matrix.indptr[heads] + rng.integers(counts, size=(_TRIES, len(heads)))
    tails = matrix.indices[entries]
    values = np.where(tails == heads, 0, matrix.data[entries])
    heaviest = values.max(axis=0)
    # A row that weighs much of the map equally says nothing about what is near.
    even = ((values == heaviest) | (values == 0)).all(axis=0)
    telling = (heaviest > 0) & ~(even & (counts > max(n / 4, _TRIES)))
    links = np.stack([heads, tails[values.argmax(axis=0), np.arange(len(heads))]])[:, telling]
    # A pair counts once, whichever way it was drawn.
    pairs = np.unique(links.min(axis=0) * n + links.max(axis=0))
    return np.stack(np.divmod(pairs, n))
