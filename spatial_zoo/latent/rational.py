"""A MESS field, as a sparse matrix times a GMRF.

The field u has ``S exp(rho W) u = e``, where S is the diagonal of the root case weights, and no
entry of its precision is zero. But exp(rho W) is very near ``p(W) q(W)^-1``, for polynomials of a
low degree. With that in its place,

    u = q(W) v,    S p(W) v = e,

and v has the sparse precision ``p(W)' S^2 p(W)``. This is a Normal distribution in its own right,
with its own determinant, so the approximation's errors largely cancel in a likelihood.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast, override

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from spatial_zoo.aliases import Scalar
from spatial_zoo.latent.gmrf import GMRF, Point, Summand
from spatial_zoo.linalg.approximants import Ellipse, rational
from spatial_zoo.linalg.congruence import Congruence, numbered
from spatial_zoo.linalg.logdet import ShiftedLogDet
from spatial_zoo.linalg.patterns import entries_on, ones_where_nonzero
from spatial_zoo.processes import NUMERIC, Algebra, Process


class Ratio:
    """The matrices p(W) and q(W) of one `degree`, for an exponential `process`.

    It is the `Filter` that turns v into u.
    """

    def __init__(self, process: Process, rho_name: str, degree: int) -> None:
        self.process, self._rho_name, self._degree = process, rho_name, degree
        W = process.W
        self._ellipse, self._log_det = Ellipse.around(W), ShiftedLogDet(W.block.spectrum)
        powers = [sparse.eye_array(W.n, format="csr")]
        for _ in range(degree):
            powers.append(W.csr @ powers[-1])
        self.structure = ones_where_nonzero(sum(powers[1:], powers[0]))
        self._powers = np.array([entries_on(self.structure, power) for power in powers])

    def _coefficients(self, values: Point) -> tuple[np.ndarray, np.ndarray]:
        return rational(values[self._rho_name], self._ellipse, self._degree)

    def entries(self, values: Point) -> np.ndarray:
        """Return those of q(W)."""
        return self._coefficients(values)[1] @ self._powers

    def numerator_entries(self, values: Point) -> np.ndarray:
        """Return those of p(W)."""
        return self._coefficients(values)[0] @ self._powers

    def exactly(self, values: Point, V: np.ndarray) -> np.ndarray:
        """Return the MESS field whose innovations are those of V."""
        arrays = self.numerator_entries(values), self.structure.indices, self.structure.indptr
        return self.process.unfilter(values[self._rho_name], sparse.csr_array(arrays) @ V, NUMERIC)

    def numerator_log_det(self, values: Point) -> float:
        """Return log|p(W)|, as a sum over the factors I - W / root."""
        p, W = self._coefficients(values)[0], self.process.W
        inverse_roots = polynomial.polyroots(p[::-1])
        # Two conjugate roots give determinants of one size.
        each = (self._log_det(x) * (1 + (x.imag > 0)) for x in inverse_roots if x.imag >= 0)
        return W.n * np.log(abs(p[0])) + W.n / W.block.n * sum(each)


@dataclass(frozen=True, eq=False)
class RationalField(GMRF):
    """The GMRF v of a `ratio`."""

    ratio: Ratio

    @override
    def summands(self) -> Sequence[Summand]:
        return [Summand(self, lambda values: 1.0, self.ratio)]

    @cached_property
    @override
    def structure(self) -> sparse.csr_array:
        return ones_where_nonzero(self.ratio.structure.T @ self.ratio.structure)

    @cached_property
    def _product(self) -> tuple[Congruence, np.ndarray]:
        """What gives the upper half of p' S^2 p, and where in that half each entry of Q is."""
        columns, rows = sparse.tril(self.structure, format="csr").tocoo().coords
        diagonal = (np.arange(self.size),) * 2
        congruence = Congruence(self.ratio.structure, diagonal, (rows, columns))
        return congruence, numbered((rows, columns), self.size).data

    @cached_property
    def _weights(self) -> np.ndarray:
        """The diagonal of S^2."""
        return NUMERIC.scale(self.ratio.process.scale, np.ones(self.size)) ** 2

    @override
    def precision_entries(self, values: Point) -> np.ndarray:
        congruence, positions = self._product
        return congruence.precision(self.ratio.numerator_entries(values), self._weights)[positions]

    @override
    def log_det(self, values: Mapping[str, Scalar], on: Algebra = NUMERIC) -> Scalar:
        # Only the fast engine uses this GMRF, so the values are numbers.
        return 2 * self.ratio.numerator_log_det(cast(Point, values)) + np.log(self._weights).sum()
