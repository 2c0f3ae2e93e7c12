"""Well-shaped coordinates for a latent ICAR, BYM2 or Leroux field.

As in `latent`, each response is a guess at the field with some precision: k, in units of the scaled
errors. If k were the same everywhere, their posterior precision would be Q + k, which like Q is a
ratio of two linear functions of the Laplacian. Its root at a typical k, times a diagonal for the
differences between places, standardises the field. The approximation affects speed alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import override

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from spatial_zoo.aliases import Tensor
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.builder.latent import ROUGH, Guesses
from spatial_zoo.linalg.parts import Parts
from spatial_zoo.ops.distributions import data
from spatial_zoo.ops.symbolic import SYMBOLIC, Symbolic
from spatial_zoo.processes.laplacian import OnLaplacian, Ratio

_ROUGH = Symbolic(ROUGH, ROUGH)
_EXACT = Symbolic(gradient_tolerance=ROUGH)


@dataclass(frozen=True)
class _Root:
    """The root of Q + k, for one number k."""

    process: OnLaplacian
    prior: Ratio
    k: Tensor

    @property
    def _above(self) -> tuple[Tensor, Tensor]:
        """The numerator of Q + k, as a multiple and the t of `Algebra.blend`."""
        a, b, _, d, _ = self.prior
        return a + b + self.k, (b + self.k * d) / (a + b + self.k)

    @property
    def _has_denominator(self) -> bool:
        return isinstance(self.prior.c, pt.TensorVariable)

    def power(self, v: Tensor, sign: int, on: Symbolic) -> Tensor:
        """Multiply by the root, or with a `sign` of -1 by its inverse."""
        laplacian, (size, t) = self.process.laplacian, self._above
        result = on.blend(laplacian, t, v, sign / 2) * size ** (sign / 2)
        if self._has_denominator:
            result = on.blend(laplacian, self.prior.d, result, -sign / 2)
        if self.process.proper:
            result += on.means(laplacian.parts, v) * (1 / self.prior.of_mean + self.k) ** (sign / 2)
        return result

    @property
    def log_det(self) -> Tensor:
        laplacian, (size, t) = self.process.laplacian, self._above
        total = SYMBOLIC.blend_log_det(laplacian, t) + laplacian.rank * pt.log(size)
        if self._has_denominator:
            total -= SYMBOLIC.blend_log_det(laplacian, self.prior.d)
        if self.process.proper:
            total += len(laplacian.parts.pivots) * pt.log(1 / self.prior.of_mean + self.k)
        return total / 2


class _ZeroSum:
    """A rotation from the places but each part's pivot to vectors whose parts sum to zero."""

    def __init__(self, parts: Parts) -> None:
        n, self.parts = len(parts.labels), parts
        self.free = data(np.setdiff1d(np.arange(n), parts.pivots))
        root = np.sqrt(parts.sizes)[parts.labels]
        #: The mirror that swaps a pivot with its part's mean has this unit normal.
        self.normal = (parts.member / root + np.isin(np.arange(n), parts.pivots)) / np.sqrt(
            2 + 2 / root
        )

    def _reflected(self, v: Tensor) -> Tensor:
        return v - 2 * self.normal * SYMBOLIC.totals(self.parts, self.normal * v)

    def extended(self, z: Tensor) -> Tensor:
        return self._reflected(pt.zeros(len(self.normal))[self.free].set(z))

    def reduced(self, v: Tensor) -> Tensor:
        return self._reflected(v)[self.free]


class StandardiseOnLaplacian(Transform):
    """scaled errors = root^-1 ((z + pull) / diagonal). `keys` names the inputs after the generator.

    Under an ICAR, z has one entry fewer for each part that sums to zero.
    """

    name = "standardised"
    ndim_supp = 1

    def __init__(
        self,
        symbolic: SymbolicEquation,
        process: OnLaplacian,
        approximation: Guesses,
        keys: Sequence[str],
    ) -> None:
        self.symbolic, self.process, self.approximation = symbolic, process, approximation
        self.keys = tuple(keys)
        self.zero_sum = None if process.proper else _ZeroSum(process.laplacian.parts)

    def _parts(self, inputs: Sequence) -> tuple[Tensor, Tensor, _Root, Tensor, Tensor]:
        """Return the field's centre and unit, the root, the diagonal, and the pull over it."""
        p, process = dict(zip(self.keys, inputs[1:], strict=True)), self.process
        prior = process.ratio(self.symbolic.rhos(p)[2])
        unit = p["sigma"] * (
            np.ones(self.symbolic.n) if process.scale is None else 1 / process.scale
        )
        k, q = (
            self.approximation.precision_at(p) * unit**2,
            prior.at(data(process.laplacian.diagonal)),
        )
        root = _Root(process, prior, (k / (q + k)).sum() / (1 / (q + k)).sum())
        diagonal = pt.sqrt((q + k) / (q + root.k))
        mean = p["mean"]
        pull = k * (self.approximation.guess_at(p) - mean) / unit
        if process.proper:
            # As rho nears 1 a part's level can be far from its mean. The root's errors would grow
            # with that, so the level is solved for by itself.
            parts, k_and_prior = process.laplacian.parts, k + 1 / prior.of_mean
            total = SYMBOLIC.means(parts, k_and_prior) + ~parts.member
            level = SYMBOLIC.means(parts, pull) / total
            mean, pull = mean + unit * level, pull - k_and_prior * level
        return mean, unit, root, diagonal, root.power(pull, -1, _ROUGH) / diagonal**2

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, unit, root, diagonal, pull = self._parts(inputs)
        z = diagonal * (root.power((value - mean) / unit, 1, SYMBOLIC) - pull)
        if self.zero_sum is None:
            return z
        # The root's inverse ignores a constant in z / diagonal, so one is chosen that centres z.
        parts = self.zero_sum.parts
        z -= diagonal * SYMBOLIC.means(parts, z) / (SYMBOLIC.means(parts, diagonal) + ~parts.member)
        return self.zero_sum.reduced(z)

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, unit, root, diagonal, pull = self._parts(inputs)
        z = value if self.zero_sum is None else self.zero_sum.extended(value)
        return mean + unit * root.power(z / diagonal + pull, -1, _EXACT)

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, unit, root, diagonal, _ = self._parts(inputs)
        total = pt.log(unit / diagonal).sum() - root.log_det
        if self.zero_sum is None:
            return total
        # On a part that sums to zero, each of the two scalings changes the volume a little less.
        parts = self.zero_sum.parts
        of_diagonal, of_unit = (
            SYMBOLIC.means(parts, x)[data(parts.pivots)] for x in (diagonal, unit**-2)
        )
        return total + (pt.log(of_diagonal) + pt.log(of_unit) / 2).sum()
