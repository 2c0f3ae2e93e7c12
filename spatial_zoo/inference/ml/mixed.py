"""Maximum likelihood with the effects of groups, or the field of shared places, integrated out.

The fast engine's algebra gives the likelihood at any hyperparameters, with beta in closed form.
Those few are then searched for. This is ML and not REML.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from spatial_zoo.builder.labels import dims_of, places
from spatial_zoo.errors import BoundaryWarning, DataWarning, ModelError, warn
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian
from spatial_zoo.inference.fast.nodes import Nodes
from spatial_zoo.inference.fast.propagation.exact import ExactSites
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.inference.ml.search import search_bounds
from spatial_zoo.latent.hyperparameter import Dependence, Hyperparameter, Scale
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.threads import one_blas_thread
from spatial_zoo.specification.spec import Specification

# The search stops this share of a range, or of a rough scale, short of an end.
_MARGIN = 1e-5
_STEP = 1e-3
# The search for an unbounded rho spans this many of its rough sizes.
_UNBOUNDED_UNITS = 20
# With the curvature scaled to a unit diagonal, a direction that has less than this is flat. The
# finite differences are good to about a tenth of it.
_FLAT = 1e-4
# A hyperparameter lies along the flat directions if it has this share of their squared length.
_ALONG_A_RIDGE = 1e-3


def _search_range(hyperparameter: Hyperparameter) -> tuple[float, float]:
    if isinstance(hyperparameter, Dependence):
        return search_bounds(hyperparameter.process)
    return hyperparameter.support.low, hyperparameter.support.high


def _inverse_off_ridges(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert a curvature in the directions where it has any. Also say which coordinates lack it.

    Moving along a ridge changes nothing that the data show, so the errors of all else stay right.
    """
    sizes = np.sqrt(np.abs(np.diag(curvature))) + np.finfo(float).eps
    eigenvalues, directions = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    flat = eigenvalues < _FLAT
    root = directions[:, ~flat] / np.sqrt(eigenvalues[~flat]) / sizes[:, None]
    return root @ root.T, (directions[:, flat] ** 2).sum(axis=1) > _ALONG_A_RIDGE


def _warn_of_ridge(names: list[str]) -> None:
    if len(names) == 1:
        cause = f"The likelihood is flat in {names[0]}, so the data do not identify it."
    else:
        cause = (
            f"The data cannot tell {' and '.join(names)} apart: the likelihood is flat as one is "
            "traded for another. That happens if each group has one row, or two terms have the "
            "same groups."
        )
    warn(
        f"{cause} Such an estimate is one of many that fit equally well, and has no standard "
        "error. The other errors hold. Leave a term out, or fix one of these in priors=.",
        DataWarning,
    )


class Maximum(NamedTuple):
    """The estimates of beta and the free hyperparameters, and the components' means given them."""

    params: pd.Series
    covariance: pd.DataFrame
    log_likelihood: float
    effects: dict[str, pd.Series]


class Profile:
    """The likelihood with beta maximised out, over hyperparameters in units of their sizes."""

    def __init__(self, spec: Specification) -> None:
        flat = replace(
            spec.priors, beta=replace(spec.priors.beta, kind="flat", user=None, moments=None)
        )
        self.spec = replace(spec, priors=flat, cache={})
        try:
            self._nodes = Nodes(self.spec, exact=True)
        except UnsuitedError as reason:
            raise ModelError(f"fit_ml cannot fit this model: {reason}. Use sz.fit.") from None
        self._sites = ExactSites(self._nodes.algebra)
        every = spec.hyperparameters.items()
        #: The range of each hyperparameter that is not a scale.
        self.ranges = {name: _search_range(h) for name, h in every if not isinstance(h, Scale)}
        self._units = {name: self._unit(hyperparameter) for name, hyperparameter in every}

    def _unit(self, hyperparameter: Hyperparameter) -> float:
        """Return the rough size of a hyperparameter."""
        if isinstance(hyperparameter, Scale):
            return hyperparameter.guess(self._nodes.spread, leading=False)
        low, high = self.ranges[hyperparameter.name]
        if isinstance(hyperparameter, Dependence):
            return high if hyperparameter.process.bounded else high / _UNBOUNDED_UNITS
        return min((high - low) / 2, 1.0)

    def _start(self, name: str, leader: str) -> float:
        """Return where a search begins, in which one process is the `leader`."""
        hyperparameter, unit = self.spec.hyperparameters[name], self._units[name]
        if isinstance(hyperparameter, Scale):
            return unit
        if not isinstance(hyperparameter, Dependence):
            scale = hyperparameter.unbounded(hyperparameter.default)
            return float(scale.value(np.asarray(scale.start(None))))
        if name != leader:
            return 0.05 * unit
        # Positive dependence is a negative rho under MESS.
        return 0.4 * unit if hyperparameter.process.bounded else -0.4 * unit

    def solved(self, values: Mapping[str, float]) -> tuple[LatentGaussian, float]:
        """Return the distribution at these values, and the log-likelihood at the best beta."""
        every = self.spec.fixed | dict(values)
        fit = self._sites.fit({name: np.array([x]) for name, x in every.items()})
        gaussian = fit.gaussian
        root = linalg.solve_triangular(gaussian.coefficients.triangle, gaussian.coefficients.root)
        # The flat prior's evidence is the maximum times the volume of beta's Normal.
        volume = len(root) * LOG_2PI / 2 + np.linalg.slogdet(root)[1]
        return gaussian, fit.log_likelihood - volume

    def _ends(self, name: str) -> tuple[float, float]:
        low, high = self.ranges.get(name, (0.0, 1e3 * self._units[name]))
        return low + _MARGIN * self._units[name], high - _MARGIN * self._units[name]

    def search(self, held: Mapping[str, float]) -> tuple[dict[str, float], float]:
        """Return the best values of those that are free and not `held`, and the height there."""
        names = [name for name in self.spec.priors.hyperparameters if name not in held]
        if not names:
            return {}, self.solved(held)[1]
        units, ends = (
            np.array([self._units[x] for x in names]),
            np.array(list(map(self._ends, names))),
        )
        scales = np.array([name not in self.ranges for name in names])

        # A scale is searched for on an arcsinh, which is a log that can reach zero.
        def values(t: np.ndarray) -> dict[str, float]:
            return dict(zip(names, units * np.where(scales, np.sinh(t) / 30, t), strict=True))

        def on_line(x: np.ndarray) -> np.ndarray:
            return np.where(scales, np.arcsinh(30 * x / units), x / units)

        def depth(t: np.ndarray) -> float:
            try:
                return -self.solved(dict(held) | values(t))[1] / len(self.spec.y)
            except np.linalg.LinAlgError:
                return 1e6

        found = []
        for leader in [name for name in names if name in self.spec.processes] or [""]:
            start = on_line(np.array([self._start(name, leader) for name in names]))
            options = {"ftol": 1e-15, "gtol": 1e-9, "finite_diff_rel_step": 1e-5}
            bounds = optimize.Bounds(*map(on_line, ends.T))
            found.append(
                optimize.minimize(depth, start, jac="3-point", bounds=bounds, options=options)
            )
        best = min(found, key=lambda result: result.fun)
        return values(best.x), -best.fun * len(self.spec.y)

    def interior(self, values: Mapping[str, float], height: float) -> list[str]:
        """Return those that can have a standard error, and warn of any at an end of its range."""
        inside = []
        for name, value in values.items():
            end = min(self._ends(name), key=lambda x: abs(x - value))
            if abs(end - value) > 0.01 * self._units[name] or (
                self.solved(dict(values) | {name: end})[1] < height - 1e-4
            ):
                inside.append(name)
                continue
            warn(
                f"The likelihood is highest at {name} = {value:.3g}, the end of its range. It has "
                "no standard error, and the other errors treat it as known. sz.fit has no such "
                "trouble.",
                BoundaryWarning,
            )
        return inside

    def beta(self, gaussian: LatentGaussian) -> np.ndarray:
        """Return the best beta."""
        return linalg.solve_triangular(gaussian.coefficients.triangle, gaussian.coefficients.mean)

    def covariance(self, values: Mapping[str, float], free: list[str]) -> np.ndarray:
        """Return that of beta and the `free` hyperparameters, from the observed information.

        It is NaN, with a warning, for any hyperparameters that the data cannot tell apart.
        """
        room = {
            x: min(abs(values[x] - np.array(self._ends(x))).min(), self._units[x]) for x in free
        }
        steps = np.diag([_STEP * room[name] for name in free])

        def at(move: np.ndarray) -> np.ndarray:
            moved = {name: values[name] + h for name, h in zip(free, move, strict=True)}
            gaussian, height = self.solved(dict(values) | moved)
            return np.append(self.beta(gaussian), height)

        coefficients = self.solved(values)[0].coefficients
        root = linalg.solve_triangular(coefficients.triangle, coefficients.root)
        known = np.pad(root @ root.T, (0, len(free)))
        if not free:
            return known
        curvature = np.zeros(steps.shape)
        for i, j in combinations_with_replacement(range(len(free)), 2):
            a, b = steps[i], steps[j]
            change = at(a - b) + at(b - a) - at(a + b) - at(-a - b)
            curvature[i, j] = curvature[j, i] = change[-1] / (4 * a[i] * b[j])
        slopes = np.array([(at(h) - at(-h))[:-1] / (2 * h.sum()) for h in steps])
        slopes = np.vstack([slopes.T, np.eye(len(free))])
        of_free, confounded = _inverse_off_ridges(curvature)
        covariance = known + slopes @ of_free @ slopes.T
        if confounded.any():
            _warn_of_ridge([name for name, is_so in zip(free, confounded, strict=True) if is_so])
            rows = len(root) + np.flatnonzero(confounded)
            covariance[rows], covariance[:, rows] = np.nan, np.nan
        return covariance

    @one_blas_thread()
    def maximum(self) -> Maximum:
        """Return the estimates."""
        spec, (values, height) = self.spec, self.search({})
        gaussian, free = self.solved(values)[0], self.interior(values, height)
        order = sorted(values, key=lambda name: name != "sigma")
        labels, known = pd.Index([*spec.names, *order], name="parameter"), [*spec.names, *free]
        params = pd.Series(
            [*self.beta(gaussian), *map(values.get, order)], labels, float, "estimate"
        )
        covariance = pd.DataFrame(self.covariance(values, free), known, known)
        dims, ids = dims_of(spec), places(spec)
        effects = {
            name: pd.Series(x[0], ids[dims[name]].rename(dims[name]))
            for name, x in self._nodes.algebra.variables(
                gaussian.variables.mean[None].copy()
            ).items()
        }
        return Maximum(params, covariance.reindex(index=labels, columns=labels), height, effects)
