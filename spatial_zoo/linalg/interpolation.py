"""Chebyshev interpolation, and the unbounded scale on which functions of rho are smooth."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import expit

TOLERANCE = 1e-9


def to_line(x: np.ndarray | float, bounds: tuple[float, float]) -> np.ndarray:
    """Map an open interval onto the real line: t = log((x - lower) / (upper - x))."""
    return np.log(x - bounds[0]) - np.log(bounds[1] - x)


def from_line(t: np.ndarray | float, bounds: tuple[float, float]) -> np.ndarray:
    """Invert `to_line`."""
    return bounds[0] * expit(-t) + bounds[1] * expit(t)


def log_slope(t: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Return log(dx/dt) of `from_line`."""
    return math.log(bounds[1] - bounds[0]) - np.logaddexp(0, t) - np.logaddexp(0, -t)


def chebyshev_nodes(low: float, high: float, count: int) -> np.ndarray:
    """Return `count` Chebyshev points inside [low, high]."""
    return (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts1(count)


def chebyshev_weights(x: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """Return the weights, along a new last axis, that interpolate `chebyshev_nodes` at x."""
    if count == 1:
        return np.ones((*np.shape(x), 1))
    at_nodes = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)
    at_x = chebyshev.chebvander((2 * x - low - high) / (high - low), count - 1)
    return (at_x @ np.linalg.inv(at_nodes)).reshape(*np.shape(x), count)


def chebyshev_error(values: np.ndarray) -> np.ndarray:
    """Estimate the error of interpolating values, along the last axis, by its last term."""
    count = values.shape[-1]
    last = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)[:, -1]
    return np.abs(values @ last) * 2 / count


def nodes_needed(low: float, high: float, pole: complex, tolerance: float = TOLERANCE) -> int:
    """Count the nodes that reach `tolerance` for a function whose nearest singularity is `pole`."""
    if high <= low:
        return 1
    z = (2 * pole - low - high) / (high - low)
    rate = abs(z + np.sqrt(z - 1 + 0j) * np.sqrt(z + 1 + 0j))
    return 1 + math.ceil(-math.log(tolerance) / math.log(rate))


def decay_nodes_needed(low: float, high: float, neighbors: int) -> int:
    """Count the nodes for a function of decaying weights, whose poles are roots of unity."""
    return 1 if neighbors == 1 else nodes_needed(low, high, np.exp(2j * np.pi / neighbors), 1e-7)


@dataclass(frozen=True)
class Interpolation:
    """f(draws) = weights @ f(nodes), for a smooth f that is costly to evaluate."""

    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def over(cls, draws: np.ndarray, count: int) -> "Interpolation":
        """Use `count` Chebyshev nodes, or the draws themselves if they are no more."""
        distinct, which = np.unique(draws, return_inverse=True)
        if len(distinct) <= count:
            return cls(distinct, np.eye(len(distinct))[which])
        span = distinct[0], distinct[-1], count
        return cls(chebyshev_nodes(*span), chebyshev_weights(draws, *span))


class Piecewise:
    """A costly, smooth function on the line, interpolated in pieces that are filled when reached.

    The `function` takes a vector, and gives an array with that as its first axis.
    """

    _WIDTH, _NODES = 2.0, 16

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function
        self._pieces: dict[int, np.ndarray] = {}

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Return the function at an array, whose axes come first."""
        pieces, within = np.divmod(np.ravel(t), self._WIDTH)
        weights = chebyshev_weights(within, 0, self._WIDTH, self._NODES)
        for piece in set(pieces.astype(int).tolist()) - self._pieces.keys():
            nodes = piece * self._WIDTH + chebyshev_nodes(0, self._WIDTH, self._NODES)
            self._pieces[piece] = self._function(nodes)
        shape = self._pieces[int(pieces[0])].shape[1:]
        result = np.empty((len(pieces), *shape))
        for piece in np.unique(pieces):
            chosen = pieces == piece
            result[chosen] = np.tensordot(weights[chosen], self._pieces[int(piece)], 1)
        return result.reshape((*np.shape(t), *shape))
