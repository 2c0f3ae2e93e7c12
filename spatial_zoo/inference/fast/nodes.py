"""Nodes: points of the hyperparameters where the sites are fitted and the likelihood is known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple, cast

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.choice import algebra_for
from spatial_zoo.inference.fast.gaussian.coefficients import CoefficientPosterior
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian, Sites
from spatial_zoo.inference.fast.hyperparameters.modes import Mode, find_modes, with_modes_at_ends
from spatial_zoo.inference.fast.hyperparameters.profiles import along_profiles
from spatial_zoo.inference.fast.hyperparameters.ridges import confounded_pair
from spatial_zoo.inference.fast.hyperparameters.space import Space, single_draws
from spatial_zoo.inference.fast.propagation.exact import ExactSites
from spatial_zoo.inference.fast.propagation.fit import SiteFit, SiteFitter, left_out_densities
from spatial_zoo.inference.fast.propagation.rows import row_likelihoods
from spatial_zoo.inference.fast.propagation.sweeps import ExpectationPropagation
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.progress import track
from spatial_zoo.specification.spec import Specification

# Nodes keep their factors, for the draws, until those hold this many numbers in all.
_MOST_KEPT = 3_000_000
# Many hyperparameters need many nodes, so past this number of them that allowance grows too.
_FEW_HYPERPARAMETERS = 4
# Without its factors a node holds about this many numbers for each row. All may hold 800 MB.
_VALUES_PER_ROW, _MOST_HELD = 8, 100_000_000
# The budget of one loop, in floating-point operations at a factorisation's speed: about a minute.
_MOST_WORK = 5e11
# A solve, with its variances, costs this many factorisations. The rest of its work is worth the
# second number of operations for each row, and the third whatever the size.
_FACTORISATIONS, _WORK_PER_ROW, _OVERHEAD = 4, 5e3, 5e6
# However large the model, the search for modes may take the solves of this many Newton steps.
_FEWEST_STEPS = 40
# The error that a sparse MESS may have: beside expectation propagation, and for a Normal response.
_ALGEBRA_TOLERANCE, _EXACT_ALGEBRA_TOLERANCE = 0.05, 0.01


class Moments(NamedTuple):
    """Means and log standard deviations, which are smooth enough to interpolate between nodes."""

    mean: np.ndarray
    log_sd: np.ndarray


@dataclass(frozen=True)
class Node:
    """What is kept of the `SiteFit` at the hyperparameters `values`."""

    values: Values
    sites: Sites
    log_constant: float
    log_likelihood: float
    coefficients: CoefficientPosterior
    of_gamma: Moments
    of_variables: Moments
    skewness: np.ndarray
    #: `SiteFit.next_start`, as an array of two rows.
    next_start: np.ndarray
    #: On a large map only its variances given gamma are kept, which cost more than its factors.
    gaussian: LatentGaussian | np.ndarray

    @classmethod
    def of(cls, values: Values, fit: SiteFit) -> "Node":
        """Summarise a fit."""
        variables, coefficients = fit.gaussian.variables, fit.gaussian.coefficients
        gamma_variances = np.vecdot(coefficients.root, coefficients.root)
        return cls(
            values,
            fit.sites,
            fit.log_constant,
            fit.log_likelihood,
            coefficients,
            Moments(coefficients.mean, np.log(gamma_variances) / 2),
            Moments(variables.mean, np.log(variables.sd)),
            fit.skewness,
            np.array(fit.next_start),
            fit.gaussian,
        )

    def lightened(self, gaussian: LatentGaussian) -> "Node":
        """Return it without its factors, and with what needs few digits in single precision."""
        return replace(
            self,
            gaussian=gaussian.variables.variances_given_gamma,
            skewness=self.skewness.astype(np.float32),
            next_start=self.next_start.astype(np.float32),
        )


class _Start(NamedTuple):
    """A rough field, the sites that go with it, and its spread about Z beta."""

    centre: np.ndarray
    sites: Sites
    spread: float

    @classmethod
    def of(cls, spec: Specification) -> "_Start":
        if spec.likelihood.latent:
            working = spec.working
            precision = working.precision * spec.scored
            sites = Sites(precision, precision * (working.response - working.start))
            return cls(working.start, sites, np.sqrt(working.variance))
        spread = spec.equation.residuals(spec.equation.error.confined(spec.filled)).std()
        if not spec.likelihood.gaussian:
            # The innovations start as standard Normal.
            return cls(spec.y, Sites(np.ones(len(spec.y)), np.zeros(len(spec.y))), spread)
        # A censored response starts within its bounds, and is held loosely there.
        shift = np.broadcast_to(spec.likelihood.shift, len(spec.y))[spec.missing]
        centre = spec.filled
        centre[spec.missing] = np.clip(centre[spec.missing], *(np.array(spec.bounds) - shift))
        precision = np.isfinite(spec.bounds).any(axis=0) / spread**2
        return cls(centre, Sites(precision, np.zeros(len(precision))), spread)


class Nodes(list[Node]):
    """The nodes of one model, with all that it takes to add another."""

    def __init__(self, spec: Specification, exact: bool = False) -> None:
        self.spec = spec
        centre, self._first_sites, self.spread = _Start.of(spec)
        self.algebra = algebra_for(spec, centre, exact)
        self.space = Space(spec, spec.likelihood.own_priors() or {})
        #: It is None for a Normal response without censoring, whose sites are exact.
        self.propagation: ExpectationPropagation | None = None
        if (rows := row_likelihoods(self.algebra)) is not None:
            self.propagation = ExpectationPropagation(self.algebra, rows)
        self.fitter: SiteFitter = self.propagation or ExactSites(self.algebra)

    @property
    def affordable_solves(self) -> int:
        """How often one loop may solve the model before it gives up."""
        of_rows = _WORK_PER_ROW * (len(self.spec.y) + self.spec.draw_size)
        return int(_MOST_WORK / (_FACTORISATIONS * self.algebra.flops + of_rows + _OVERHEAD))

    @property
    def affordable_nodes(self) -> int:
        """How many nodes fit within the budgets of work and of memory."""
        held = _VALUES_PER_ROW * max(self.algebra.site_count, self.spec.draw_size, 1)
        return min(self.affordable_solves, _MOST_HELD // held)

    def fit(self, values: Values, start: np.ndarray | Sites | None = None) -> SiteFit | None:
        """Return the sites at one draw of the hyperparameters, or None if none can be found."""
        sites = self._first_sites if start is None else Sites(*np.asarray(start, dtype=float))
        try:
            fit = self.fitter.fit(values, sites)
            return fit if np.isfinite(fit.log_likelihood) else None
        except np.linalg.LinAlgError:
            return None

    def gaussian(self, node: Node) -> LatentGaussian:
        """Return the distribution at a node, factorising again if the node was lightened."""
        if isinstance(node.gaussian, LatentGaussian):
            return node.gaussian
        return self.algebra.given(node.values, node.sites).with_variances(node.gaussian)

    def left_out(self, node: Node) -> np.ndarray:
        """Return each row's log density given all the others, at a node."""
        gaussian = self.gaussian(node)
        constants = self.fitter.log_constants(gaussian, node.values, node.sites)
        return left_out_densities(gaussian.at_sites, node.sites, constants)

    def modes(self) -> tuple[list[Mode], list[np.ndarray], Node]:
        """Return the modes of the hyperparameters, points in their tails, and the best's node."""
        posterior = _LogPosterior(self)
        modes = find_modes(posterior, self.space.starts(self.spread))
        while self.refined(
            modes[0].point[None], np.ones(1), cast(SiteFit, posterior.last_fit).sites
        ):
            modes = find_modes(posterior, [mode.point for mode in modes])
        # Each sum leaves one log sigma fewer, so this ends.
        while pair := confounded_pair(posterior, self.space, modes[0]):
            at_modes = self.space.values(np.array([mode.point for mode in modes]))
            self.space = self.space.with_sum(*pair)
            modes = find_modes(posterior, self.space.points(at_modes))
        with self.algebra.only_probing():
            modes, tails = with_modes_at_ends(posterior, modes, self.space.limits)
        tails += along_profiles(posterior, modes[0], self.space.log_sigmas, self.space.variances)
        best = cast(SiteFit, posterior.last_fit)
        self._first_sites = best.sites
        return modes, tails, Node.of(self.space.values(modes[0].point[None]), best)

    def refined(self, points: np.ndarray, weights: np.ndarray, sites: Sites | None = None) -> bool:
        """Start afresh with a closer algebra, if this one is too rough for these weighted draws."""
        tolerance = _ALGEBRA_TOLERANCE if self.propagation else _EXACT_ALGEBRA_TOLERANCE
        values = self.space.values(points)
        if closer := self.algebra.refined(values, weights, sites or self._first_sites, tolerance):
            self.clear()
        return closer

    def add(self, points: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return the log likelihood at points, and keep as nodes those where it is finite.

        `weights` interpolate from the earlier nodes to each point.
        """
        log_likelihoods = np.full(len(points), -np.inf)
        each = zip(single_draws(self.space.values(points)), self._starts(weights), strict=False)
        for i, (values, starts) in track(enumerate(each), "Approximating", len(points)):
            fits = (self.fit(values, start) for start in starts)
            if (fit := next(filter(None, fits), None)) is not None:
                log_likelihoods[i] = fit.log_likelihood
                self._keep(values, fit)
        return log_likelihoods

    def _starts(self, weights: np.ndarray | None) -> Iterator[list[np.ndarray | None]]:
        """Yield the sites to start from at each point: those interpolated, then a near node's."""
        if weights is None or self.propagation is None:
            yield from repeat([None])
            return
        known = np.array([node.next_start for node in self])
        lowest, highest = known.min(axis=0), known.max(axis=0)
        for own in weights:
            interpolated = np.tensordot(own, known, 1)
            yield [np.minimum(np.maximum(interpolated, lowest), highest), known[own.argmax()]]

    def _keep(self, values: Values, fit: SiteFit) -> None:
        node = Node.of(values, fit)
        size = fit.gaussian.variables.covariance.size + node.next_start.size
        room = _MOST_KEPT * max(1, self.space.dimension / _FEW_HYPERPARAMETERS) ** 2
        self.append(node if (len(self) + 1) * size < room else node.lightened(fit.gaussian))


class _LogPosterior:
    """The hyperparameters' `LogDensity`. Each fit starts from the sites of the one before."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self.last_fit: SiteFit | None = None
        self._solves = 0

    def _spend(self, solves: int) -> None:
        self._solves += solves
        d = self._space.dimension
        always_allowed = _FEWEST_STEPS * (d + 1) * (d + 2) // 2
        # The cost of a solve is asked for only now, since a MESS knows it only after the first.
        if self._solves > always_allowed and self._solves > self._nodes.affordable_solves:
            raise CheckError("the search for its posterior's mode would take too long")

    @property
    def _space(self) -> Space:
        return self._nodes.space

    def settle(self, point: np.ndarray) -> float:
        self._spend(1)
        start = None if self.last_fit is None else self.last_fit.next_start
        if (fit := self._nodes.fit(self._space.values(point[None]), start)) is None:
            return -np.inf
        self.last_fit = fit
        return fit.log_likelihood + self._space.log_prior(point[None])[0]

    def nearby(self, points: np.ndarray) -> np.ndarray:
        self._spend(len(points))
        heights = [self._near(values) for values in single_draws(self._space.values(points))]
        return heights + self._space.log_prior(points)

    def _near(self, values: Values) -> float:
        try:
            return self._nodes.fitter.log_likelihood_near(cast(SiteFit, self.last_fit), values)
        except np.linalg.LinAlgError:
            return -np.inf
