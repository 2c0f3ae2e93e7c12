"""The scalar parameters on unbounded scales, and the search for their mode."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from spatial_zoo.aliases import Function, Values
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.linalg.interpolation import from_line, log_slope, to_line
from spatial_zoo.priors.scalars import ScalarPrior, normal
from spatial_zoo.specification.spec import Specification

# A rho stops this far along its unbounded scale; an unbounded one, at this over the radius.
_REACH = 16.0
_RHO_LIMIT = 10.0
_MAX_STEPS = 60
_WIDEST = 2.0
_NEGLIGIBLE_MODE = 12.0


@dataclass(frozen=True)
class Coordinate:
    """A parameter as a logit between two ends, a log from one, or itself; `limit` bounds that."""

    prior: ScalarPrior
    limit: float = 60.0

    def value(self, t: np.ndarray) -> np.ndarray:
        """Return the parameter at t."""
        t, ends = np.minimum(np.maximum(t, -self.limit), self.limit), self.prior.support
        match math.isfinite(ends[0]), math.isfinite(ends[1]):
            case True, True:
                return from_line(t, ends)
            case True, False:
                return ends[0] + np.exp(t)
            case False, True:
                return ends[1] - np.exp(t)
        return t

    def line(self, x: np.ndarray) -> np.ndarray:
        """Invert `value`."""
        low, high = ends = self.prior.support
        if math.isfinite(low) and math.isfinite(high):
            return to_line(x, ends)
        return np.log(np.minimum(x - low, high - x)) if any(map(math.isfinite, ends)) else x

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        """Return the log prior density of t."""
        finite = sum(map(math.isfinite, self.prior.support))
        slope = log_slope(t, self.prior.support) if finite == 2 else t * finite
        with np.errstate(all="ignore"):
            density = self.prior.log_density(self.value(t)) + slope
        return np.where(np.abs(t) < self.limit, density, -np.inf)

    def start(self, guess: float | None) -> float:
        """Return the t of a `guess`, or else the mode of the prior."""
        low, high = self.prior.support
        if guess is not None and low < guess < high:
            return float(self.line(np.asarray(guess)))
        t = np.sinh(np.linspace(-3.5, 3.5, 141))
        return float(t[self.log_prior(t).argmax()])


class Coordinates:
    """Points hold one coordinate of each parameter along their last axis.

    A name with a bracket is no variable of the model.
    """

    def __init__(self, spec: Specification, others: Mapping[str, ScalarPrior]) -> None:
        self.spec = spec
        self.each = {k: Coordinate(prior) for k, prior in {**spec.priors.scalars, **others}.items()}
        for name, process in spec.free_processes.items():
            bounded = np.isfinite(self.each[name].prior.support).any()
            limit = _REACH if bounded else _RHO_LIMIT / process.W.radius
            self.each[name] = Coordinate(self.each[name].prior, limit)
        if not self.each:
            # A coordinate that nothing depends on spares all that follows a case without any.
            self.each["[idle]"] = Coordinate(normal(1.0))
        self._fixed = spec.fixed

    def values(self, points: np.ndarray) -> Values:
        """Return the parameters at rows of points, the fixed ones too."""
        free = {name: c.value(t) for (name, c), t in zip(self.each.items(), points.T, strict=True)}
        return free | {name: np.full(len(points), value) for name, value in self._fixed.items()}

    def points(self, values: Values) -> np.ndarray:
        """Invert `values`."""
        zeros = np.zeros(len(values["sigma"]))
        return np.column_stack([c.line(values.get(name, zeros)) for name, c in self.each.items()])

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return those that are variables of the model."""
        values = self.values(points)
        return {name: values[name] for name in self.each if "[" not in name}

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Return the log prior density of rows of points."""
        return reduce(np.add, map(Coordinate.log_prior, self.each.values(), points.T))

    def starts(self, guesses: Mapping[str, float]) -> list[np.ndarray]:
        """Return points to search from. Two processes can stand in for each other: each leads."""
        processes, starts = self.spec.free_processes, []
        for leader in list(processes) or [""]:
            rhos = {
                name: (p.bounds[1] if p.bounded else -1 / p.W.radius)
                * (0.5 if name == leader else 0)
                for name, p in processes.items()
            }
            given = {**guesses, **rhos}
            starts.append(np.array([c.start(given.get(name)) for name, c in self.each.items()]))
        return starts


@dataclass(frozen=True)
class Mode:
    """A local maximum, and a `root` of the covariance that the curvature there gives."""

    point: np.ndarray
    height: float
    root: np.ndarray


def _derivatives(nearby: Function, point: np.ndarray, steps: np.ndarray) -> tuple:
    """Return the gradient and the negative Hessian, by differences."""
    d = len(point)
    moves, pairs = np.diag(steps), list(combinations(range(d), 2))
    offsets = [np.zeros((1, d)), moves, -moves, *(moves[[i]] + moves[j] for i, j in pairs)]
    values = nearby(point + np.vstack(offsets))
    centre, up, down, across = np.split(values, [1, 1 + d, 1 + 2 * d])
    curvature = np.diag(2 * centre - up - down)
    for (i, j), both in zip(pairs, across, strict=True):
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - both - centre[0]
    return (up - down) / (2 * steps), curvature / np.outer(steps, steps)


def _climb(settle: Callable[[np.ndarray], float], nearby: Function, start: np.ndarray) -> Mode:
    point, height = start, settle(start)
    steps = np.full(len(start), 0.02)
    for _ in range(_MAX_STEPS):
        with np.errstate(invalid="ignore"):
            slope, curvature = _derivatives(nearby, point, steps)
        if not (np.isfinite(height) and np.isfinite(curvature).all()):
            break
        values, vectors = np.linalg.eigh(curvature)
        root = vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST**-2))
        gain = slope @ root
        if gain @ gain < 0.05:
            return Mode(point, height, root)
        move = root @ gain
        move /= max(1, np.abs(move).max())
        steps = np.minimum(0.1 / np.sqrt(np.abs(np.diag(curvature)) + 1e-9), 0.05)
        for _ in range(6):
            if (higher := settle(point + move)) > height:
                break
            move /= 3
        else:  # The mode is at a corner of a prior, or within the noise of the density.
            return Mode(point, settle(point), root)
        point, height = point + move, higher
    raise CheckError("the mode of its posterior could not be found")


def find_modes(
    settle: Callable[[np.ndarray], float], nearby: Function, starts: Iterable[np.ndarray]
) -> list[Mode]:
    """Climb from each start by Newton's method, and return the modes that matter, best first.

    `settle` gives the log density at a point, and may prepare `nearby` to give it at rows near it.
    Its last call is at the best mode.
    """
    best, *others = sorted((_climb(settle, nearby, x) for x in starts), key=lambda m: -m.height)
    if others:
        settle(best.point)
    return [best] + [
        mode
        for mode in others
        if mode.height > best.height - _NEGLIGIBLE_MODE
        and np.linalg.norm(np.linalg.solve(best.root, mode.point - best.point)) > 1.5
    ]
