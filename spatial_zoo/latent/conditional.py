"""The distribution of some values of a Normal vector, given all the others.

If x has the precision P, and g is the gradient of minus its log density, then the values in a set
S, given the rest, are Normal with precision P_SS and mean ``x_S - P_SS^-1 g_S``.

Leave-one-out densities take each value in turn, with `EachGivenRest`. Prediction takes all the new
values together, with `BlockGivenRest`.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from spatial_zoo.linalg.series import factorize
from spatial_zoo.linalg.spectrum import submatrix
from spatial_zoo.linalg.stacks import LOG_2PI


class EachGivenRest(NamedTuple):
    """The `gradient` g and the `curvature` diag(P), as arrays of values by draws.

    A curvature that all the draws share may be one column.
    """

    gradient: np.ndarray
    curvature: np.ndarray

    @property
    def shift(self) -> np.ndarray:
        """The conditional mean less the value itself."""
        return -self.gradient / self.curvature

    @property
    def sd(self) -> np.ndarray:
        """The conditional standard deviation."""
        return self.curvature**-0.5

    def rows(self, chosen: np.ndarray | slice) -> Self:
        """Return the distributions of some of the values."""
        return type(self)(self.gradient[chosen], self.curvature[chosen])

    def scaled(self, sigma: np.ndarray) -> Self:
        """Return the distributions of sigma x."""
        return type(self)(self.gradient / sigma, self.curvature / sigma**2)

    def log_density(self) -> np.ndarray:
        """Return each conditional log density at the value itself."""
        # The arrays are large, so the steps work in place.
        result = self.gradient**2
        result /= self.curvature
        result -= np.log(self.curvature) - LOG_2PI
        result *= -0.5
        return result


class BlockGivenRest:
    """The factors of P_SS, for the set S that is to be drawn.

    Precisions that are factorised in one `order` turn the same noise into draws that vary smoothly
    between them, so that those draws can be interpolated.
    """

    def __init__(self, precision: sparse.sparray, order: np.ndarray | None = None) -> None:
        precision = sparse.csr_array(precision)
        self.order = np.argsort(factorize(precision.tocsc()).perm_c) if order is None else order
        self._factors = factorize(submatrix(precision, self.order).tocsc(), "NATURAL")
        pivots = self._factors.U.diagonal()
        self._root = self._factors.L @ sparse.diags_array(np.sqrt(pivots))

    def draw(self, pull: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return draws with the mean P_SS^-1 `pull`, from columns of standard Normal `noise`."""
        target = pull[self.order] + (self._root @ noise)[self._factors.perm_r]
        drawn = np.empty(target.shape)
        drawn[self.order] = self._factors.solve(target)
        return drawn
