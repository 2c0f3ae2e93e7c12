"""Weights whose reach the model learns."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from numbers import Integral, Real

import numpy as np

from spatial_zoo.errors import WeightsError
from spatial_zoo.limits import MAX_LINKS

# k neighbours need more than k places, so at least k^2 links.
_MOST_NEIGHBORS = int(MAX_LINKS**0.5)


@dataclass(frozen=True, init=False)
class LearnedKNN:
    """Nearest-neighbour weights whose number of neighbours and decay are parameters.

    With ``N_i`` picking each place's i-th nearest neighbour, and ``i = 1..neighbors``::

        W = sum_i decay^i N_i / sum_i decay^i

    Parameters
    ----------
    neighbors : int or iterable of int, default range(1, 31)
        The candidate numbers of neighbours, or one fixed number. Kept as a sorted tuple.
    decay : float or (float, float), default (0.5, 1.0)
        The range of the decay within (0, 1], or one fixed value. Kept as ``(low, high)``.

    Examples
    --------
    >>> LearnedKNN(neighbors=[8, 4], decay=1)
    LearnedKNN(neighbors=(4, 8), decay=(1.0, 1.0))
    """

    neighbors: tuple[int, ...]
    decay: tuple[float, float]

    def __init__(
        self,
        neighbors: int | Iterable[int] = range(1, 31),
        decay: float | tuple[float, float] = (0.5, 1.0),
    ) -> None:
        object.__setattr__(self, "neighbors", _neighbors(neighbors))
        object.__setattr__(self, "decay", _decay(decay))


def _items(given: object, most: int) -> list:
    """List one value or several, stopping just past `most`."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return list(islice(given, most + 1)) if isinstance(given, Iterable) else [given]


def _neighbors(given: object) -> tuple[int, ...]:
    counts = _items(given, _MOST_NEIGHBORS)
    whole = all(isinstance(k, Integral) and not isinstance(k, bool) for k in counts)
    if not (counts and whole and min(counts) >= 1 and max(counts) <= _MOST_NEIGHBORS):
        raise WeightsError(
            f"neighbors must be one or more whole numbers from 1 to {_MOST_NEIGHBORS:,}, "
            f"such as 6 or range(1, 31), not {given!r}."
        )
    if len(set(counts)) < len(counts):
        raise WeightsError(f"neighbors repeats a number: {given!r}. List each candidate once.")
    return tuple(sorted(map(int, counts)))


def _decay(given: object) -> tuple[float, float]:
    ends = _items(given, 2)
    real = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
    if not (len(ends) in (1, 2) and real and 0 < ends[0] <= ends[-1] <= 1):
        raise WeightsError(
            "decay must be one number or a pair (low, high), above 0 and at most 1, "
            f"such as 0.9 or (0.5, 1.0), not {given!r}."
        )
    return float(ends[0]), float(ends[-1])
