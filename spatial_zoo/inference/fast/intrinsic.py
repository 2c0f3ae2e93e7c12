"""The `Joint` of an ICAR or BYM2 field, whose precision is dense but whose parts are not.

There x = m + noise, with m = U gamma - centre + g phi. The noise is independent between places, so
it folds into the sites, and the one sparse factorisation is that of phi given those.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import override

import numpy as np

from spatial_zoo.inference.fast.coefficients import Coefficients
from spatial_zoo.inference.fast.joint import FieldAlgebra, Joint, Sites
from spatial_zoo.linalg.factors import Factors
from spatial_zoo.linalg.parts import RIDGE, ZeroSumFactors
from spatial_zoo.processes.laplacian import Intrinsic
from spatial_zoo.specification.spec import Specification


@dataclass
class _Noisy:
    """The `Factors` of gain phi + sqrt(variance) v at some `places`, given those of phi."""

    of_phi: Factors
    places: np.ndarray | slice
    gain: np.ndarray
    variance: np.ndarray
    log_det: float = np.nan
    size: int = 0

    def __post_init__(self) -> None:
        self.size = self.of_phi.size

    def solve(self, B: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(self.gain), B.shape[1]))
        whole[self.places] = B
        gain = self.gain[:, None]
        return (gain * self.of_phi.solve(gain * whole))[self.places] + self.variance[:, None] * B

    def variances(self) -> np.ndarray:
        return (self.gain**2 * self.of_phi.variances())[self.places] + self.variance

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        x = self.of_phi.draw(count, rng)[self.places]
        x *= self.gain[self.places, None]
        if self.variance.any():
            noise = rng.standard_normal(x.shape)
            noise *= np.sqrt(self.variance)[:, None]
            x += noise
        return x


class IntrinsicAlgebra(FieldAlgebra):
    """See the module."""

    def __init__(self, spec: Specification, centre: np.ndarray, process: Intrinsic) -> None:
        super().__init__(spec, centre)
        self._process, self._laplacian = process, process.laplacian
        self._scale = np.ones(len(centre)) if process.scale is None else process.scale
        self._known = np.flatnonzero(~spec.unknown)
        self._unknown = self.places if len(self._known) else slice(None)
        self._fit = spec.equation.least_squares(centre)
        U = spec.equation.orthogonal[0]
        #: centre - U gamma = D v, for v = (fit - gamma, 1).
        self._D = np.column_stack([U, centre - U @ self._fit])

    def _folded(self, sites: Sites, noise: np.ndarray) -> tuple[Sites, np.ndarray, float]:
        """Return the sites on m, how far x follows m, and the log of the factor left over."""
        own = noise[self._unknown]
        if not (widening := 1 + sites.precision * own).min() > 0:
            raise np.linalg.LinAlgError
        follows, precision, pull = np.zeros((3, len(noise)))
        follows[self._unknown] = 1 / widening
        precision[self._unknown], pull[self._unknown] = np.divide(sites, widening)
        precision[self._known] = 1 / noise[self._known]
        constant = (sites.pull**2 * own / widening - np.log(widening)).sum()
        constant -= np.log(2 * np.pi * noise[self._known]).sum()
        return Sites(precision, pull), follows, constant / 2

    @override
    def _given(self, scalars: Mapping[str, float], sites: Sites) -> Joint:
        laplacian, D, unknown = self._laplacian, self._D, self._unknown
        share, sd = self._process.share(self.spec.rhos(scalars)[1]), scalars["sigma"] / self._scale
        g, noise = sd * np.sqrt(share), sd**2 * (1 - share)
        on_m, follows, constant = self._folded(sites, noise)
        free = laplacian.pattern.factors(laplacian.entries, g * g * on_m.precision + RIDGE)
        of_phi = ZeroSumFactors(free, laplacian.parts)
        constant += (laplacian.log_det - of_phi.log_det) / 2

        B = on_m.precision[:, None] * D
        B[:, -1] += on_m.pull
        # Given gamma, the mean of m is this times v.
        M = g[:, None] * of_phi.solve(g[:, None] * B) - D
        squares = -B.T @ M
        squares[:, -1] += on_m.pull @ D
        coefficients = Coefficients.of(self.spec, scalars, self._fit, squares, constant)

        X, variance = (follows[:, None] * M)[unknown], (follows * noise)[unknown]
        base = X[:, -1] + X[:, :-1] @ self._fit + variance * sites.pull
        return Joint(_Noisy(of_phi, unknown, follows * g, variance), -X[:, :-1], base, coefficients)
