"""The algebra of a MESS: sparse approximations of rising degree, and at last dense algebra.

A latent field takes the ratio of polynomials of `latent.rational`, and an observed response takes
the polynomial of `by_series`. One degree serves the whole posterior, so that the likelihood is
smooth in rho. The engine starts low, measures the error where the posterior lies, and starts again
with a higher degree if it must. Only a rho so remote that the approximation would break down is
given a higher degree than the others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import override

import numpy as np
from scipy import special

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian import budget
from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.by_components import ComponentAlgebra
from spatial_zoo.inference.fast.gaussian.by_equation import EquationAlgebra
from spatial_zoo.inference.fast.gaussian.by_series import SeriesAlgebra, series_nodes
from spatial_zoo.inference.fast.gaussian.by_spread import SpreadAlgebra
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian, Sites
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.latent.rational import Ratio, RationalField
from spatial_zoo.linalg import approximants
from spatial_zoo.linalg.approximants import Ellipse
from spatial_zoo.linalg.patterns import is_crowded
from spatial_zoo.specification.spec import Specification

# A degree is not used at a rho where it is off by more than this share, for some eigenvalue of W.
_BREAKDOWN = 0.05
# The error is averaged over rho's posterior by a Gauss-Hermite rule on this many of its quantiles.
_CHECKED_QUANTILES = 5
# Up to this many rows times unknowns, dense algebra is the quicker whatever the degree.
_FEW_VALUES = 60_000


class _Degrees(GaussianAlgebra):
    """Passes each point to the algebra of one degree, which is built when it is first needed."""

    #: The degrees to try. Past the last, rho is so extreme that only dense algebra will do.
    degrees: range

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        super().__init__(spec, centre)
        (self._rho_name, self._process), *_ = spec.processes.items()
        self._ellipse = Ellipse.around(self._process.W)
        self._lowest = self.degrees.start
        self._algebras: dict[int, GaussianAlgebra] = {}
        self._dense: GaussianAlgebra | None = None
        self.flops = 0.0  # Nothing is known of them until the first degree is built.
        self._may_build = True

    def _worst_error(self, rho: float, degree: int) -> float:
        """Return the largest relative error of the approximation, over W's eigenvalues."""
        raise NotImplementedError

    def _sparse(self, degree: int) -> GaussianAlgebra | None:
        """Return the algebra of a degree, or None if dense algebra would be the quicker."""
        raise NotImplementedError

    def _exact(self) -> GaussianAlgebra:
        """Return the dense algebra."""
        kind = EquationAlgebra if self.spec.equation.lag.dependent else ComponentAlgebra
        return kind(self.spec, self.centre)

    def _built(self, degree: int, rho: float) -> GaussianAlgebra:
        reason = f"at rho = {rho:.3g} no sparse approximation of its MESS is accurate enough"
        try:
            if degree in self.degrees and (algebra := self._sparse(degree)) is not None:
                return algebra
        except UnsuitedError as error:
            reason = f"at rho = {rho:.3g} its MESS needs a polynomial of degree {degree}. {error}"
        try:
            self._dense = self._dense or self._exact()
        except UnsuitedError as error:
            raise UnsuitedError(f"{reason}, and {error}") from None
        return self._dense

    def _degree_at(self, rho: float) -> int:
        """Return the lowest degree that is still allowed, and does not break down at this rho."""
        degree = self._lowest
        while degree in self.degrees and not self._worst_error(rho, degree) < _BREAKDOWN:
            degree += self.degrees.step
        return degree

    def _at(self, point: Point) -> GaussianAlgebra:
        # Once dense algebra is the quickest for the lowest degree, it is for all.
        if self._dense is not None and self._algebras.get(self._lowest) is self._dense:
            return self._dense
        rho = point[self._rho_name]
        if (degree := self._degree_at(rho)) not in self._algebras:
            if not self._may_build:
                raise np.linalg.LinAlgError
            self._algebras[degree] = self._built(degree, rho)
            self.flops = self._algebras[min(self._algebras)].flops
        return self._algebras[degree]

    @override
    def _given(self, point: Point, sites: Sites) -> LatentGaussian:
        return self._at(point)._given(point, sites)

    @contextmanager
    @override
    def only_probing(self) -> Iterator[None]:
        # The ends of rho's range would need the highest degree, and cost more than the whole fit.
        self._may_build = False
        try:
            yield
        finally:
            self._may_build = True

    def _error_over(self, values: Values, weights: np.ndarray, sites: Sites) -> float:
        """Return the root mean square of the error over weighted draws."""
        scores, masses = special.roots_hermitenorm(_CHECKED_QUANTILES)
        order = np.argsort(values[self._rho_name])
        below = np.cumsum(weights[order]) / weights.sum()
        chosen = order[np.searchsorted(below, special.ndtr(scores))]
        # A negative precision that suits one point may leave no distribution at another.
        sites = Sites(np.maximum(sites.precision, 0), sites.pull)
        errors = {}
        for i in set(chosen):
            point = {name: float(x[i]) for name, x in values.items()}
            algebra = self._at(point)
            errors[i] = 0.0 if algebra is self._dense else algebra.error(point, sites)
        return float(np.sqrt(np.average([errors[i] ** 2 for i in chosen], weights=masses)))

    @override
    def refined(self, values: Values, weights: np.ndarray, sites: Sites, tolerance: float) -> bool:
        self.exponential_error = self._error_over(values, weights, sites)
        if self.exponential_error <= tolerance:
            return False
        typical = np.average(values[self._rho_name], weights=weights)
        self._lowest = self._degree_at(typical) + self.degrees.step
        self._algebras = {key: x for key, x in self._algebras.items() if key >= self._lowest}
        return True


class RationalDegrees(_Degrees):
    """For a field that has a site in every row."""

    # Degree 1 would serve only within about 0.3 of rho = 0.
    degrees = range(2, 7)

    @override
    def _worst_error(self, rho: float, degree: int) -> float:
        return self._ellipse.relative_error(rho, *approximants.rational(rho, self._ellipse, degree))

    @override
    def _sparse(self, degree: int) -> GaussianAlgebra | None:
        spec, W = self.spec, self._process.W
        links = approximants.links_within(W, 2 * degree)
        if (W.n**2 <= _FEW_VALUES or is_crowded(links, W.n)) and budget.allows_dense(W.n, W.n):
            return None
        budget.check_links(links)
        budget.check_graph(W, 2 * degree)
        if spec.equation.lag.dependent:
            process = replace(self._process, scale=spec.equation.scale)
            return SpreadAlgebra(spec, self.centre, Ratio(process, self._rho_name, degree))
        field = spec.spatial.field
        gmrf = RationalField(field.levels, Ratio(self._process, self._rho_name, degree))
        return ComponentAlgebra(spec, self.centre, replace(field, gmrf=gmrf))


class SeriesDegrees(_Degrees):
    """For a response that is observed, in some rows at least."""

    degrees = range(6, 25, 2)

    @override
    def _worst_error(self, rho: float, degree: int) -> float:
        nodes = self._ellipse.nodes(degree + 1)
        p = approximants.in_powers(approximants.newton_coefficients(2 * rho, nodes), nodes)
        return self._ellipse.relative_error(2 * rho, p, np.ones(1))

    @override
    def _exact(self) -> GaussianAlgebra:
        return EquationAlgebra(self.spec, self.centre)

    @override
    def _sparse(self, degree: int) -> GaussianAlgebra | None:
        W, unknowns = self._process.W, self.spec.draw_size
        links = approximants.links_within(W, degree)
        # The sparse terms take about as long as dense algebra with as many columns as this.
        columns = max(links / W.n / 4, _FEW_VALUES / W.n)
        if (unknowns <= columns or is_crowded(links, W.n)) and budget.allows_dense(W.n, unknowns):
            return None
        budget.check_links(links * W.block.n / W.n)
        return SeriesAlgebra(self.spec, self.centre, series_nodes(self._ellipse, degree))
