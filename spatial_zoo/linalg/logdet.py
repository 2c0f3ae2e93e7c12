"""log|I - rho W| as a cheap function of rho.

On the scale t = log((rho - lower) / (upper - rho)) the log-determinant is analytic in a strip and
linear at both ends, so a few Chebyshev nodes cover a panel of t to rounding error. Panels are
filled when first used. The values at the nodes come from eigenvalues for small components, and
for the others from sparse factors or, past `DIRECT_LIMIT` places, from stochastic traces.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import override

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from spatial_zoo.aliases import Numbers
from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.linalg import traces
from spatial_zoo.linalg.factors import Pattern
from spatial_zoo.linalg.interpolation import chebyshev_nodes, from_line, to_line
from spatial_zoo.linalg.series import factorize
from spatial_zoo.linalg.spectrum import Spectrum, submatrix
from spatial_zoo.progress import track

DIRECT_LIMIT = 60_000
# Panels of this width cover |t| <= REACH, which is all but 3e-10 of the range at each end.
WIDTH = 2.0
REACH = 22.0
PANELS = round(2 * REACH / WIDTH)
# The promised bound on the shift of rho's posterior, in standard deviations.
SHIFT_TOLERANCE = 0.05
_MAX_WORK = 1e11
_FIRST_DEGREE = 32
_SAMPLER_DEGREE = 256


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a panel's nodes, and the matrix from values there to Chebyshev coefficients."""
    vandermonde = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)
    return chebyshev_nodes(0, WIDTH, count), np.linalg.inv(vandermonde)


class LogDet:
    """An exact log-determinant: that of `eigenvalues` plus `rest(rho)`."""

    def __init__(
        self,
        eigenvalues: np.ndarray,
        rest: Callable[[float], Numbers] | None,
        bounds: tuple[float, float],
        nodes: int,
    ) -> None:
        self.eigenvalues, self.rest, self.bounds = eigenvalues, rest, bounds
        self._table = np.full((PANELS, nodes), np.nan)

    @property
    def costly(self) -> bool:
        """Whether a search should keep to as few panels as it can."""
        return self.rest is not None

    def _panels(self, wanted: np.ndarray) -> np.ndarray:
        nodes, to_coefficients = _rule(self._table.shape[1])
        for panel in track(wanted[np.isnan(self._table[wanted, 0])], "Log-determinant"):
            rho = from_line(panel * WIDTH - REACH + nodes, self.bounds)
            values = np.log(np.abs(1 - np.outer(rho, self.eigenvalues))).sum(axis=1)
            if self.rest is not None:
                values += [self.rest(r) for r in rho]
            self._table[panel] = to_coefficients @ values
        return self._table

    def table(self) -> np.ndarray:
        """Return the Chebyshev coefficients of every panel, one row each."""
        return self._panels(np.arange(PANELS))

    def _at(self, t: float) -> np.ndarray:
        """Return one value, as the fast engine asks at every step, at a tenth of the cost."""
        panel, within = divmod(t + REACH, WIDTH)
        row = self._table[min(int(panel), PANELS - 1)]
        if math.isnan(row[0]):
            self._panels(np.array([int(panel)]))
        return row @ np.cos(np.arange(len(row)) * math.acos(2 * within / WIDTH - 1))

    def __call__(self, rho: np.ndarray | float, order: int = 0) -> np.ndarray:
        """Return the value, or its first or second derivative, inside the range of rho."""
        rho = np.asarray(rho, dtype=float)
        t = to_line(rho, self.bounds)
        if rho.ndim == 0 and order == 0 and abs(t) < REACH:
            return self._at(float(t))
        inside = np.clip(t, -REACH, REACH)
        panel = np.minimum((inside + REACH) // WIDTH, PANELS - 1).astype(int)
        x = 2 * (inside + REACH - panel * WIDTH) / WIDTH - 1
        table = self._panels(np.unique(panel))

        def in_t(times: int) -> np.ndarray:
            coefficients = chebyshev.chebder(table, times, 2 / WIDTH, axis=1) if times else table
            return chebyshev.chebval(x, coefficients.T[:, panel], tensor=False)

        if order == 0:
            return in_t(0) + (in_t(1) * (t - inside) if np.any(t != inside) else 0)
        below, above = 1 / (rho - self.bounds[0]), 1 / (self.bounds[1] - rho)
        if order == 1:
            return in_t(1) * (below + above)
        return in_t(2) * (t == inside) * (below + above) ** 2 + in_t(1) * (above**2 - below**2)

    def error(self, rho: float) -> float:
        """Return the standard error of the value."""
        return 0.0

    def shift(self, rho: float, sd: float) -> float:
        """Return by how many sd, at most, the error moves a posterior of this mean and sd."""
        return 0.0

    def sharpened(self, rho: float, sd: float) -> "LogDet":
        """Return a closer version if this posterior needs one and it is affordable, else self."""
        return self

    def settled(self, rho: np.ndarray) -> "LogDet":
        """Sharpen for these draws as far as is needed, and warn if that was not affordable."""
        version, mean, sd = self, rho.mean(), max(rho.std(), 1e-6)
        while (closer := version.sharpened(mean, sd)) is not version:
            version = closer
        version.check(mean, sd)
        return version

    def for_sampler(self) -> "LogDet":
        """Return the version to use over the whole range, before any posterior is known."""
        return self

    def check(self, rho: float, sd: float) -> None:
        """Warn if the error matters to a posterior of this mean and sd."""
        if (shift := self.shift(rho, sd)) > SHIFT_TOLERANCE:
            warn(
                f"The stochastic log-determinant may move rho by {shift:.2g} posterior sd, more "
                f"than the tolerance of {SHIFT_TOLERANCE}, because rho = {rho:.4g} is near the end "
                "of its range on a very large graph. The MESS models need no log-determinant.",
                AccuracyWarning,
            )


class Repeated(LogDet):
    """The log-determinant of several `copies` of one matrix along the diagonal."""

    def __init__(self, one: LogDet, copies: int) -> None:
        self.one, self.copies, self.bounds = one, copies, one.bounds

    @property
    @override
    def costly(self) -> bool:
        return self.one.costly

    @override
    def table(self) -> np.ndarray:
        return self.copies * self.one.table()

    @override
    def __call__(self, rho: np.ndarray | float, order: int = 0) -> np.ndarray:
        return self.copies * self.one(rho, order)

    @override
    def error(self, rho: float) -> float:
        return self.copies * self.one.error(rho)

    @override
    def shift(self, rho: float, sd: float) -> float:
        return self.copies * self.one.shift(rho, sd)

    @override
    def sharpened(self, rho: float, sd: float) -> LogDet:
        # A shift is proportional both to the error and to the sd.
        closer = self.one.sharpened(rho, sd * self.copies)
        return self if closer is self.one else Repeated(closer, self.copies)

    @override
    def for_sampler(self) -> LogDet:
        return Repeated(self.one.for_sampler(), self.copies)


class _Factorized:
    """log|I - rho W| from sparse LU factors; the first call finds the order for the later ones."""

    def __init__(self, W: sparse.csr_array) -> None:
        self.W = W

    @cached_property
    def _parts(self) -> tuple[sparse.csc_array, np.ndarray]:
        identity = sparse.eye_array(self.W.shape[0], format="csr")
        dominant = identity * (2 * self.W.sum(axis=0).max()) - self.W
        order = np.argsort(factorize(dominant.tocsc()).perm_c)
        # The imaginary part marks the diagonal inside the joint pattern of I and W.
        joint = submatrix(self.W + 1j * identity, order).tocsc()
        return joint.real.copy(), joint.data.imag.copy()

    def __call__(self, rho: complex) -> float:
        W, identity = self._parts
        A = sparse.csc_array((identity - rho * W.data, W.indices, W.indptr), W.shape)
        return float(np.log(np.abs(factorize(A, "NATURAL").U.diagonal())).sum())


class ShiftedLogDet:
    """The real part of log|I - z W| at any complex z, for the W of a `spectrum`."""

    def __init__(self, spectrum: Spectrum) -> None:
        self._eigenvalues = spectrum.eigenvalues
        self._rest = None if spectrum.rest is None else _Factorized(spectrum.rest)
        # A search moves the other hyperparameters at one rho, and so asks for the same again.
        self._known: dict[complex, float] = {}

    def __call__(self, z: complex) -> float:
        """Return it at one z."""
        if z not in self._known:
            self._known[z] = float(np.log(np.abs(1 - z * self._eigenvalues)).sum())
            if self._rest is not None:
                self._known[z] += self._rest(z if z.imag else z.real)
        return self._known[z]


class _Symmetric:
    """`_Factorized` for a symmetric W, whose factors take a quarter of the time."""

    def __init__(self, W: sparse.csr_array) -> None:
        self.W = W

    @cached_property
    def _parts(self) -> tuple[Pattern, np.ndarray]:
        pattern = Pattern(self.W)
        return pattern, pattern.entries(self.W)

    def __call__(self, rho: float) -> float:
        pattern, entries = self._parts
        return pattern.log_det_without_numba(-rho * entries, 1.0)


class _Stochastic(LogDet):
    """A series in the traces of W, of a given degree and number of probes."""

    def __init__(
        self,
        spectrum: Spectrum,
        links: int,
        extremes: tuple[float, float],
        estimate: traces.Traces,
        version: Callable[[int, int], "_Stochastic"],
    ) -> None:
        bounds = 1 / extremes[0], 1 / extremes[1]
        super().__init__(spectrum.eigenvalues, self._series, bounds, nodes=16)
        self.spectrum, self.extremes, self.estimate = spectrum, extremes, estimate
        self.links = links
        self.version = version
        self.degree, self.probes = len(estimate.values) - 1, len(estimate.noise)

    @property
    def costly(self) -> bool:
        return False

    def _terms(self, rho: float) -> tuple[np.ndarray, float]:
        """Return the series' coefficients, and the ratio at which they decay."""
        low, high = self.extremes
        j = np.arange(1, self.degree + 1)
        if not self.spectrum.real:
            return np.append(0, -((rho * high) ** j) / j), abs(rho * high)
        scale = 1 - rho * (high + low) / 2
        slope = rho * (high - low) / 2 / scale
        q = slope / (1 + np.sqrt(1 - slope**2))
        return np.append(np.log(scale / (1 + q * q)), -2 * q**j / j), abs(q)

    def _series(self, rho: float) -> float:
        return float(self._terms(rho)[0] @ self.estimate.values)

    def _tail(self, rho: float) -> float:
        """Bound the terms left out, taking the traces not to grow."""
        coefficients, ratio = self._terms(rho)
        size = np.abs(self.estimate.values[-4:]).max()
        return float(abs(coefficients[-1]) * size * ratio / (1 - ratio))

    def error(self, rho: float) -> float:
        return float(np.hypot(self.estimate.error(self._terms(rho)[0]), self._tail(rho)))

    def _shifts(self, rho: float, sd: float) -> tuple[float, float]:
        """Return the shifts from three standard errors, and from the terms left out.

        An error e in the log-determinant tilts the posterior, moving it by sd^2 de/drho.
        """
        step = min(sd, (self.bounds[1] - rho) / 2, (rho - self.bounds[0]) / 2)
        change = self._terms(rho + step)[0] - self._terms(rho - step)[0]
        tail = abs(self._tail(rho + step) - self._tail(rho - step))
        return 3 * float(self.estimate.error(change)) * sd / (2 * step), tail * sd / (2 * step)

    def shift(self, rho: float, sd: float) -> float:
        return sum(self._shifts(rho, sd))

    def sharpened(self, rho: float, sd: float) -> LogDet:
        noise, tail = self._shifts(rho, sd)
        degree, probes = self.degree, self.probes
        affordable = _MAX_WORK * (1 + self.spectrum.real) / self.links
        if tail > 0.1 * SHIFT_TOLERANCE or self._tail(rho) > 0.5 * max(self.error(rho), 0.01):
            degree *= 2
        else:
            while noise > 0.9 * SHIFT_TOLERANCE and 2 * probes * degree <= affordable:
                probes, noise = 2 * probes, noise / np.sqrt(2)
        return self.version(degree, probes) if degree * probes <= affordable else self

    def for_sampler(self) -> LogDet:
        return self.version(_SAMPLER_DEGREE, traces.PROBES)


def log_det_of(spectrum: Spectrum, extremes: tuple[float, float]) -> LogDet:
    """Choose the method that suits the size of the largest component."""
    bounds, rest = (1 / extremes[0], 1 / extremes[1]), spectrum.rest
    if rest is None:
        return LogDet(spectrum.eigenvalues, None, bounds, nodes=24)
    if spectrum.largest_component <= DIRECT_LIMIT:
        if spectrum.real:
            return LogDet(spectrum.eigenvalues, _Symmetric(rest), bounds, nodes=12)
        return LogDet(spectrum.eigenvalues, _Factorized(rest), bounds, nodes=15)

    W = rest if spectrum.real else rest / extremes[1]
    exact = traces.low_traces(W, spectrum.real)

    @cache
    def version(degree: int, probes: int) -> _Stochastic:
        estimate = traces.probe(W, exact, degree, probes, extremes if spectrum.real else None)
        return _Stochastic(spectrum, rest.nnz, extremes, estimate, version)

    return version(_FIRST_DEGREE, traces.PROBES)
