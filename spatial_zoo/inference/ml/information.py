"""The covariance of the estimates, from expected or observed information.

Let theta be the parameters other than beta and sigma. Either kind of information comes as the
curvature C of the likelihood in theta, with beta and sigma maximised out, and the slopes J of those
two in theta. Then cov(theta) = C^-1, and (beta, sigma) have their covariance at known theta plus
J C^-1 J'.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy import linalg

from spatial_zoo.errors import AccuracyWarning, listing, warn
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.inference.exact.collapse import Collapse, Regression
from spatial_zoo.inference.ml.likelihood import concentrated, estimates
from spatial_zoo.specification.spec import Specification

# Expected information needs traces over all places, from dense matrices.
EXPECTED_UP_TO = 1_000
_SINGULAR = 1e-9


@dataclass(frozen=True, eq=False)
class Point:
    """The model at `values` of rho, rho_error, decay and neighbors, as far as it has them."""

    spec: Specification
    values: Mapping[str, float]
    on: Determinants = field(default_factory=Determinants)
    #: By decay; shared with the points that this one is `moved` to.
    collapses: dict[float | None, Collapse] = field(default_factory=dict)

    @property
    def collapse(self) -> Collapse:
        """The regressions on this point's weights."""
        decay = self.values.get("decay")
        if decay not in self.collapses:
            equation = self.spec.spatial.at(self.values)
            self.collapses[decay] = Collapse(equation, self.spec.y)
        return self.collapses[decay]

    @property
    def sigma(self) -> float | None:
        """The value of sigma, if the model fixes it."""
        return self.spec.fixed.get("sigma")

    def regression(self) -> Regression:
        """Return the regression at this point."""
        return self.collapse.at(*self.spec.rhos(self.values), self.on)

    def moved(self, steps: Mapping[str, float]) -> "Point":
        """Return the point with `steps` added to its values."""
        return replace(self, values={k: v + steps.get(k, 0) for k, v in self.values.items()})

    def room(self, name: str) -> float:
        """Return a distance within which the model changes smoothly with a parameter."""
        if name == "decay":
            return self.values[name] / self.values["neighbors"]
        process, rho = self.spec.processes[name], self.values[name]
        return min(rho - process.bounds[0], process.bounds[1] - rho, 1 / process.W.radius)


def observed(point: Point, free: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return C and J from central differences, whose cost does not depend on n."""
    n, sigma = point.spec.equation.size, point.sigma

    def at(steps: Mapping[str, float]) -> np.ndarray:
        fit = point.moved(steps).regression()
        return np.append(
            estimates(fit, n, sigma), concentrated(fit.sse, fit.log_jacobian, n, sigma)
        )

    centre = at({})[-1]

    def fall(steps: Mapping[str, float]) -> float:
        return 2 * centre - at(steps)[-1] - at({k: -h for k, h in steps.items()})[-1]

    steps = {name: point.room(name) / 100 for name in free}
    for name in free:
        # Within a standard error the likelihood is quadratic, and still far above its rounding.
        while (drop := fall({name: steps[name]})) > 1:
            steps[name] /= 2 * np.sqrt(drop)
    curvature = np.diag([fall({name: h}) for name, h in steps.items()])
    for (i, a), (j, b) in combinations(enumerate(free), 2):
        across = fall({a: steps[a], b: steps[b]}) - fall({a: steps[a], b: -steps[b]})
        curvature[i, j] = curvature[j, i] = across / 4
    slopes = [(at({name: h}) - at({name: -h}))[:-1] / (2 * h) for name, h in steps.items()]
    sizes = np.array(list(steps.values()))
    return curvature / np.outer(sizes, sizes), np.column_stack(slopes)


def expected(point: Point, free: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return C and J from the Fisher information of y ~ Normal(mu, sigma^2 P^-1).

    With P = L'QL, T_a = P^-1 dP/da, and d_a the derivative of Z beta - L mu at fixed mu, the
    information between a and b is tr(T_a T_b) / 2 + d_a'Q d_b / sigma^2. The derivatives are
    central differences, so that every process, and the decay, is served alike.
    """
    spec, equation, fit = point.spec, point.collapse.equation, point.regression()
    n, (rho, rho_error) = len(spec.y), spec.rhos(point.values)
    beta, sigma = np.split(estimates(fit, n, point.sigma), [-1])
    mean = equation.lag.solve(rho, equation.Z @ beta)

    def moments(steps: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        values = point.moved(steps).values
        there, (a, b) = spec.spatial.at(values), spec.rhos(values)
        L = there.lag.apply(a, np.eye(n))
        QL = there.error.precision(b, L)
        return L.T @ QL if there.lag.dependent else QL, there.Z @ beta - L @ mean

    factors, T, shifts = linalg.lu_factor(moments({})[0]), [], []
    for name in free:
        h = point.room(name) * 1e-4
        (P_up, d_up), (P_down, d_down) = moments({name: h}), moments({name: -h})
        T.append(linalg.lu_solve(factors, (P_up - P_down) / (2 * h)))
        shifts.append((d_up - d_down) / (2 * h))

    d, traces = np.column_stack(shifts), np.array([np.trace(t) for t in T])
    if point.sigma is not None:
        # The traces are what estimating sigma takes from the information.
        traces = np.zeros(len(free))
    Qd = equation.error.precision(rho_error, d)
    explained = linalg.solve_triangular(fit.root.T, equation.orthogonal[0].T @ Qd, lower=True)
    curvature = np.array([[np.einsum("ij,ji", a, b) for a in T] for b in T]) / 2
    curvature += (d.T @ Qd - explained.T @ explained) / sigma**2
    curvature -= np.outer(traces, traces) / (2 * n)
    beta_slopes = -linalg.solve_triangular(fit.root @ fit.R, explained)
    return curvature, np.vstack([beta_slopes, sigma * traces / (2 * n)])


def inverse(curvature: np.ndarray) -> np.ndarray:
    """Return C^-1, or NaN if the likelihood does not curve down in every direction."""
    diagonal = np.diag(curvature)
    if (diagonal > 0).all():
        scaled = curvature / np.sqrt(np.outer(diagonal, diagonal))
        if np.linalg.eigvalsh(scaled)[0] > _SINGULAR:
            return np.linalg.inv(curvature)
    return np.full(curvature.shape, np.nan)


def covariance(point: Point, free: Sequence[str]) -> tuple[np.ndarray, str]:
    """Return the covariance of beta, sigma and the `free` parameters, and its information."""
    fit, n, k = point.regression(), point.spec.equation.size, len(point.spec.names)
    # Under fixed effects the rows' precision has no inverse.
    dense = n <= EXPECTED_UP_TO and point.spec.spatial.contrasts is None
    kind, variance = "expected" if dense else "observed", float(fit.sse) / n
    root = linalg.solve_triangular(fit.root @ fit.R, np.eye(k))
    # Without a free rho this is least squares, whose customary errors use the unbiased variance.
    unbiased = 1 if point.spec.free_processes else n / (n - k)
    known = linalg.block_diag(root @ root.T * variance * unbiased, variance / (2 * n))
    if point.sigma is not None:
        known = linalg.block_diag(root @ root.T * point.sigma**2, 0.0)
    if not free:
        return known, kind
    curvature, slopes = (expected if kind == "expected" else observed)(point, free)
    if np.isnan(of_theta := inverse(curvature)).any():
        warn(
            f"The data do not determine {listing(free)}: the likelihood is flat at its maximum, "
            "and there are no standard errors. Use a model with fewer spatial parameters.",
            AccuracyWarning,
        )
    slopes = np.vstack([slopes, np.eye(len(free))])
    return np.pad(known, (0, len(free))) + slopes @ of_theta @ slopes.T, kind
