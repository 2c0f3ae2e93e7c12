"""Find the shortest link out of each part of a graph, without comparing all pairs of places."""

from collections.abc import Iterator

import numpy as np
import scipy

from spatial_zoo.weights.building.outlines import Outlines


class Bridges:
    """A search among `outlines`, to be repeated as the parts merge."""

    def __init__(self, outlines: Outlines) -> None:
        self.outlines = outlines
        self.middles = (outlines.starts + outlines.ends) / 2
        # Two pieces are nearer than their middles by no more than this, rounding included.
        longest = np.linalg.norm(outlines.ends - outlines.starts, axis=1).max()
        self.slack = longest + 64 * np.spacing(np.abs(self.middles).max())
        # Each piece's nearest in another part when last sought. Merging brings none nearer.
        self.partners = np.arange(len(self.middles))
        self.gaps = np.zeros(len(self.middles))

    def shortest(self, parts: np.ndarray, main: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the shortest link out of each part but `main`: pairs of places, and lengths.

        Of links equally long, the one with the earlier places is taken. That is a total order, so
        the links close no loop. One that two parts choose is returned once.
        """
        touching = self.outlines.touching
        touching = touching[:, parts[touching[0]] != parts[touching[1]]]
        pieces = self._candidates(parts[self.outlines.owners], main)
        pairs = np.hstack([touching, touching[::-1], self.outlines.owners[pieces]])
        lengths = np.append(np.zeros(touching.size), self.outlines.distances(*pieces))

        leaving, pairs = parts[pairs[0]], np.sort(pairs, axis=0)
        order = np.lexsort((pairs[1], pairs[0], lengths, leaving))
        part, first = np.unique(leaving[order], return_index=True)
        best = order[first[part != main]]
        pairs, distinct = np.unique(pairs[:, best], axis=1, return_index=True)
        return pairs, lengths[best[distinct]]

    def _candidates(self, parts: np.ndarray, main: int) -> np.ndarray:
        """Return pairs of pieces that include every shortest way out of the pieces' `parts`."""
        bounds = np.full(parts.max() + 1, np.inf)
        apart = parts != parts[self.partners]
        np.minimum.at(bounds, parts[apart], self.gaps[apart])
        asking = (parts != main) & (self.gaps <= bounds[parts] + self.slack)
        self.gaps[asking] = np.inf

        found = [np.zeros((2, 0), dtype=int)]
        for side, targets in _splits(parts, main):
            sources = side[asking[side]]
            if not len(sources) or not len(targets):
                continue
            tree = scipy.spatial.KDTree(self.middles[targets], balanced_tree=False)
            gaps, nearest = tree.query(self.middles[sources])
            nearer = gaps < self.gaps[sources]
            self.gaps[sources[nearer]] = gaps[nearer]
            self.partners[sources[nearer]] = targets[nearest[nearer]]

            np.minimum.at(bounds, parts[sources], gaps)
            reach = bounds[parts[sources]] + self.slack
            close = gaps <= reach
            if close.any():
                within = tree.query_ball_point(self.middles[sources[close]], reach[close])
                heads = np.repeat(sources[close], [len(row) for row in within])
                found.append(np.stack([heads, targets[np.concatenate(within).astype(int)]]))
        heads, tails = pairs = np.hstack(found)
        gaps = np.linalg.norm(self.middles[heads] - self.middles[tails], axis=1)
        return pairs[:, gaps <= bounds[parts[heads]] + self.slack]


def _splits(parts: np.ndarray, main: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield two sets of pieces with no part in common, until each part has faced every other.

    The numbers of two parts differ in some binary digit, so a split for each digit is enough.
    """
    rest = np.flatnonzero(parts != main)
    distinct, numbers = np.unique(parts[rest], return_inverse=True)
    for digit in range(max(len(distinct) - 1, 0).bit_length()):
        ones = (numbers >> digit) % 2 == 1
        yield rest[ones], rest[~ones]
        yield rest[~ones], rest[ones]
    yield rest, np.flatnonzero(parts == main)
