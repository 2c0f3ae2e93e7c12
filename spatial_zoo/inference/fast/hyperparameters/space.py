"""The free hyperparameters of a model as the coordinates of one unbounded space."""

from collections.abc import Mapping
from copy import copy
from functools import reduce
from typing import Self

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.latent.hyperparameter import Scale, UnboundedScale
from spatial_zoo.priors.scalars import POSITIVE, ScalarPrior, normal
from spatial_zoo.specification.spec import Specification

# The name of a coordinate that nothing depends on. It spares every later step a special case for
# a model whose hyperparameters are all fixed.
_IDLE = ""


def single_draws(values: Values) -> list[Values]:
    """Split draws of the hyperparameters into single ones."""
    count = len(values["sigma"])
    return [{name: x[i : i + 1] for name, x in values.items()} for i in range(count)]


class Space:
    """A point is a row with one coordinate for each free hyperparameter, and for any `others`."""

    def __init__(self, spec: Specification, others: Mapping[str, ScalarPrior]) -> None:
        self._spec, self._fixed = spec, spec.fixed
        priors = spec.priors.hyperparameters
        self.scales = {name: spec.hyperparameters[name].unbounded(priors[name]) for name in priors}
        self.scales |= {name: UnboundedScale(prior) for name, prior in others.items()}
        if not self.scales:
            self.scales[_IDLE] = UnboundedScale(normal(1.0))
        #: The pairs of coordinates that `with_sum` has replaced, in that order.
        self._sums: tuple[tuple[int, int], ...] = ()

    def with_sum(self, first: int, second: int) -> Self:
        """Return the space with other coordinates in place of two log sigmas.

        The `first` becomes the log of the root of their summed variance, and the `second` the log
        of their ratio. The Jacobian of that change is one.
        """
        other = copy(self)
        other._sums = (*self._sums, (first, second))
        return other

    def _summed(self, separate: np.ndarray) -> np.ndarray:
        """Return the points of rows that have each hyperparameter's own coordinate."""
        points = separate.copy()
        for first, second in self._sums:
            a, b = points[:, [first, second]].T
            points[:, first], points[:, second] = np.logaddexp(2 * a, 2 * b) / 2, b - a
        return points

    def _separate(self, points: np.ndarray) -> np.ndarray:
        """Undo `_summed`."""
        separate = points.copy()
        for first, second in reversed(self._sums):
            separate[:, first] -= np.logaddexp(0, 2 * separate[:, second]) / 2
            separate[:, second] += separate[:, first]
        return separate

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.scales)

    @property
    def limits(self) -> list[float]:
        """How far from zero each coordinate may go."""
        return [scale.limit for scale in self.scales.values()]

    @property
    def powers(self) -> np.ndarray:
        """Two for a standard deviation, since the likelihood is smooth in its square; else one."""
        own = self._spec.hyperparameters
        powers = np.array(
            [2.0 if isinstance(own.get(name), Scale) else 1.0 for name in self.scales]
        )
        powers[[ratio for _, ratio in self._sums]] = 1.0
        return powers

    @property
    def log_sigmas(self) -> list[int]:
        """The coordinates that are the log of a standard deviation."""
        supports = [tuple(scale.prior.support) for scale in self.scales.values()]
        return [i for i, power in enumerate(self.powers) if power == 2 and supports[i] == POSITIVE]

    @property
    def variances(self) -> list[int]:
        """The coordinates that say how much something varies, which are all but the rhos."""
        return [i for i, name in enumerate(self.scales) if name not in self._spec.processes]

    def free_values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the free hyperparameters at rows of points."""
        pairs = zip(self.scales.items(), self._separate(points).T, strict=True)
        return {name: scale.value(t) for (name, scale), t in pairs if name != _IDLE}

    def values(self, points: np.ndarray) -> Values:
        """Return all the hyperparameters at rows of points, the fixed ones too."""
        fixed = {name: np.full(len(points), value) for name, value in self._fixed.items()}
        return self.free_values(points) | fixed

    def points(self, values: Values) -> np.ndarray:
        """Return the points of draws of the hyperparameters."""
        known = {_IDLE: np.zeros(len(values["sigma"]))} | dict(values)
        columns = [scale.coordinate(known[name]) for name, scale in self.scales.items()]
        return self._summed(np.column_stack(columns))

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Return the log prior density of rows of points."""
        columns = self._separate(points).T
        return reduce(np.add, map(UnboundedScale.log_prior, self.scales.values(), columns))

    def starts(self, spread: float, guesses: Mapping[str, float] | None = None) -> list[np.ndarray]:
        """Return points from which to search for modes, for residuals of this `spread`.

        Two processes can stand in for each other, so there is a start at which each of them leads.
        `guesses` are for the coordinates that are not the model's hyperparameters.
        """
        starts = []
        for leader in list(self._spec.free_processes) or [_IDLE]:
            own = self._spec.hyperparameters.items()
            known = {name: each.guess(spread, leading=name == leader) for name, each in own}
            known |= guesses or {}
            starts.append(np.array([s.start(known.get(name)) for name, s in self.scales.items()]))
        return list(self._summed(np.array(starts)))
