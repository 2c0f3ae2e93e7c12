"""Interpolation between scattered nodes, by a quadratic plus kernels about the nodes.

This is kriging with a quadratic trend. The covariance of two points has two parts.

- The smooth part is a product over the coordinates, of a constant plus a bell in that coordinate.
  Multiplied out, it gives most weight to functions of one coordinate, less to functions of two, and
  so on. That is why a few hundred nodes can serve in ten dimensions.
- The rough part is a small multiple of the distance cubed. It takes up any sharp feature, which
  would otherwise make the smooth part swing far from the nodes.
"""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
from scipy import linalg

# Points are taken in batches that have this many distances, which stay in the processor's cache.
_CELLS = 16_000
# The bells' width, and their height beside the constant, for coordinates with an sd of one.
_WIDTH, _BELL = 4.0, 0.5
# The sizes of the two parts. These four numbers gave the least error for the log likelihoods of
# two to eight hyperparameters, and halving or doubling any of them matters little.
_SMOOTH, _ROUGH = 1_000.0, 0.005
# What least squares adds to the diagonal, for a quadratic's own terms and for any others.
_LEAST_RIDGE, _OTHERS_RIDGE = 1e-10, 1e-4


class RadialBasis:
    """Functions through any values at the `nodes`, which are rows, give or take noise.

    `noise` holds the variance of each value's error. It lets nodes lie arbitrarily close together.
    """

    def __init__(self, nodes: np.ndarray, noise: np.ndarray) -> None:
        self.nodes = nodes
        self._columns = np.ascontiguousarray(nodes.T)
        kernels, quadratic, _ = map(np.vstack, zip(*self._batches(nodes), strict=True))
        zeros = np.zeros((quadratic.shape[1],) * 2)
        system = np.block([[kernels + np.diag(noise), quadratic], [quadratic.T, zeros]])
        self._factors = linalg.lu_factor(system, check_finite=False)

    def _batches(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the kernels, the terms of a quadratic, and the squared distances to the nodes."""
        d = points.shape[1]
        first, second = _pairs(d)
        step = max(1, _CELLS // len(self.nodes))
        for start in range(0, max(len(points), 1), step):
            own = points[start : start + step]
            # The product is built as one fraction, in place, since divisions are slow.
            shape = len(own), len(self.nodes)
            above, below = np.full(shape, _SMOOTH / (1 + _BELL) ** d), np.ones(shape)
            squares = np.zeros(shape)
            for of_points, of_nodes in zip(own.T, self._columns, strict=True):
                term = np.subtract.outer(of_points, of_nodes)
                term *= term
                squares += term
                term += _WIDTH**2
                below *= term
                term += _BELL * _WIDTH**2
                above *= term
            above /= below
            above += _ROUGH * squares * np.sqrt(squares)
            linear = np.column_stack([np.ones(len(own)), own])
            yield above, linear[:, first] * linear[:, second], squares

    def _coefficients(self, values: np.ndarray) -> list[np.ndarray]:
        """Return those of the kernels and of the quadratic."""
        padded = np.zeros((len(self._factors[0]), *values.shape[1:]))
        padded[: len(values)] = values
        return np.split(linalg.lu_solve(self._factors, padded, check_finite=False), [len(values)])

    @cached_property
    def _cardinal(self) -> list[np.ndarray]:
        return self._coefficients(np.eye(len(self.nodes)))

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the weight of each node's value, a row for each point."""
        of_kernels, of_quadratic = self._cardinal
        batches = self._batches(points)
        weights = np.vstack(
            [kernels @ of_kernels + rest @ of_quadratic for kernels, rest, _ in batches]
        )
        # They sum to one but for rounding, which would matter for values that are far from zero.
        return weights / weights.sum(axis=1, keepdims=True)

    def at(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the function at each point, the distance to its nearest node, and that node."""
        of_kernels, of_quadratic = self._coefficients(values)
        parts = []
        for kernels, rest, squares in self._batches(points):
            nearest = squares.argmin(axis=1)
            distance = np.sqrt(squares[np.arange(len(squares)), nearest])
            parts.append((kernels @ of_kernels + rest @ of_quadratic, distance, nearest))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))


class Quadratic:
    """A quadratic in `points`, plus multiples of `others`, fitted by weighted least squares.

    The `others` are further columns of about unit size. Their multiples are shrunk a little towards
    zero, so that they are determined however few the points.
    """

    def __init__(
        self, points: np.ndarray, others: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> None:
        self._means, self._sds = points.mean(axis=0), points.std(axis=0)
        self._weights = weights[:, None]
        self._linear = self._with_constant(points)
        first, second = _pairs(points.shape[1])
        products = self._linear[:, first] * self._linear[:, second]
        self._terms = np.hstack([products, others]) * self._weights
        ridge = np.repeat([_LEAST_RIDGE, _OTHERS_RIDGE], [len(first), others.shape[1]])
        self._inverse = np.linalg.inv(self._terms.T @ self._terms + np.diag(ridge))
        target = values * weights
        coefficients = self._inverse @ (target @ self._terms)
        self._form = np.zeros((self._linear.shape[1],) * 2)
        #: The coefficients of the `others`.
        self._form[first, second], self.multiples = np.split(coefficients, [len(first)])
        #: The values less the fit, times the weights.
        self.residuals = target - self._terms @ coefficients

    def _with_constant(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), (points - self._means) / self._sds])

    def __call__(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the fit at rows of points."""
        linear = self._with_constant(points)
        return np.vecdot(linear @ self._form, linear) + others @ self.multiples

    def slopes(self) -> np.ndarray:
        """Return its gradient at each point."""
        return self._linear @ (self._form + self._form.T)[:, 1:] / self._sds

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        """Return the `residuals` that each column would have as the values."""
        targets = columns * self._weights
        return targets - self._terms @ (self._inverse @ (self._terms.T @ targets))


@cache
def _pairs(dimension: int) -> tuple[np.ndarray, ...]:
    """Return the two factors of each term of a quadratic, where the factor 0 is the constant."""
    return np.triu_indices(dimension + 1)
