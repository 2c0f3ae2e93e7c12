"""The Gaussian algebra for a latent field under a MESS lag, on a map too large for dense algebra.

With ``exp(rho W)`` near ``p(W) q(W)^-1``, as in `latent.rational`, the model is

    field = exp(-rho W) U gamma + sigma q(W) v,    sigma p(W) v = B a + u.

That is a model without a lag, whose field is a `RationalField`, but for two things. Its columns
depend on rho, and are computed exactly. And the components a reach the rows only through the prior
of v.
"""

from dataclasses import replace
from functools import cached_property
from typing import cast, override

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.gaussian.by_components import ComponentAlgebra, Trend
from spatial_zoo.inference.fast.gaussian.gains import SparseGains
from spatial_zoo.inference.fast.gaussian.stack import Stack, StackPrior
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.latent.rational import Ratio, RationalField
from spatial_zoo.processes import NUMERIC
from spatial_zoo.specification.spec import Specification


class SpreadAlgebra(ComponentAlgebra):
    """Finds the `LatentGaussian` of such a model, from the `ratio` of its lag."""

    def __init__(self, spec: Specification, centre: np.ndarray, ratio: Ratio) -> None:
        self._ratio, errors = ratio, spec.spatial.field
        field = replace(errors, gmrf=RationalField(errors.levels, ratio))
        super().__init__(spec, centre, field)

    def _coupling(self, stack: Stack) -> sparse.csr_array:
        """Return what a adds to the matrix of the form ``|S (x - B a)|^2`` in (x, a)."""
        rows = len(self.centre)
        both = NUMERIC.scale(self.spec.equation.scale, stack.projector(rows))
        own, B = both[:, :rows], both[:, rows:]
        return sparse.block_array([[None, -own.T @ B], [-B.T @ own, B.T @ B]], format="csr")

    @cached_property
    def _coupling_entries(self) -> np.ndarray:
        return self._stack.data_pattern.entries(self._coupling(self._stack.stack))

    @override
    def _onto_rows(self, stack: Stack) -> tuple[sparse.csr_array, sparse.csr_array]:
        to_rows = sparse.eye_array(len(self.centre), stack.size, format="csr")
        return to_rows, abs(self._coupling(stack))

    @override
    def _prepared(self, point: Point) -> tuple[StackPrior, Trend]:
        equation, rho = self.spec.equation, self.spec.rhos(point)[0]
        anchor = equation.least_squares(equation.lag.apply(rho, self.centre))
        trend = Trend.of(equation.lag.solve(rho, equation.orthogonal[0]), anchor, self.centre)
        prior = self._stack.prior(point)
        if self.spec.components:
            # In units of sigma, x is p(W) v and a is its gains times w.
            gains, p = cast(SparseGains, prior.gains), self._ratio.numerator_entries(point)
            entries = np.append(p, gains.matrix.data[len(p) :] / point["sigma"])
            prior.entries[:] += gains.congruence.precision(entries, self._coupling_entries)
        return prior, trend
