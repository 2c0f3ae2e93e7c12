"""The posterior of a model with a latent field, or with Gaussian responses that are missing.

At each node of the scalar parameters, the unknown field and beta are Normal: exactly, or by
expectation propagation. The scalar parameters are drawn from the surface through the nodes'
likelihoods. A draw's field and beta come from its nearest node, and are moved to the means and
standard deviations that the nodes interpolate. Where sigma is so small that the move would tear the
field from its equation, the field is drawn afresh at the draw's own parameters.
"""

import threading
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular

from spatial_zoo.builder.latent import Approximation
from spatial_zoo.inference.fast import importance
from spatial_zoo.inference.fast.coefficients import normal_prior
from spatial_zoo.inference.fast.coordinates import Coordinates, Mode, find_mode
from spatial_zoo.inference.fast.gaussian import FieldAlgebra, Joint, Sites
from spatial_zoo.inference.fast.importance import Pool
from spatial_zoo.inference.fast.propagation import Propagation
from spatial_zoo.inference.fast.result import CheckError, UnsuitedError
from spatial_zoo.inference.fast.surface import explore
from spatial_zoo.likelihoods import Latent
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.threads import one_blas_thread
from spatial_zoo.progress import track
from spatial_zoo.specification.spec import Specification

#: Expectation propagation passes its check if it moves no parameter by more sd than this.
MAX_ERROR = 0.1
# The surface's error in the log density: beside expectation propagation, and as the only error.
_TOLERANCE, _EXACT_TOLERANCE = 0.04, 0.005
# Importance weights over a field degenerate beyond a small map, and their pool must fit in memory.
_SMALL_MAP, _TINY_MAP = 500, 100
_WEIGHED_VALUES = 3_500
_CHECKED_NODES = 10
_PROBED, _TORN = 8, 0.15
_NEGLIGIBLE_MODE = 12.0


@dataclass(frozen=True)
class _Node:
    """The sites at a point, the means and log sds of gamma and then x, and the sites' log mass."""

    point: np.ndarray
    sites: Sites
    moments: np.ndarray
    log_mass: float


class FieldPosterior:
    """See the module. Draws are weighted if beta's prior is not Normal, or the sites fall short."""

    @one_blas_thread()
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._turn = threading.Lock()
        self._propagation = None
        equation, unknown = spec.equation, int(spec.unknown.sum())
        if spec.priors.beta.kind == "other" and unknown > _WEIGHED_VALUES:
            raise UnsuitedError(
                "its prior on beta is not Normal, and its field is too large for that"
            )
        if isinstance(spec.likelihood, Latent):
            own = spec.likelihood.own_priors() or {}
            rough = Approximation.of(spec, spec.likelihood)
            self._algebra = FieldAlgebra(spec, rough.start)
            self._propagation = Propagation(self._algebra, spec.likelihood)
            precision = rough.precision * spec.scored
            self._sites = Sites(precision, precision * (rough.guess - rough.start))
            spread = np.sqrt(rough.variance)
        else:
            own = {}
            self._algebra = FieldAlgebra(spec, np.where(spec.missing, np.nanmean(spec.y), spec.y))
            self._sites = Sites(*np.zeros((2, unknown)))
            spread = equation.residuals(self._algebra.centre).std()
        self._coordinates = Coordinates(spec, own)
        self._nodes: list[_Node] = []
        self._log_mass = 0.0
        modes = self._modes(spread * equation.error.typical_scale)
        if self._propagation is not None and len(spec.y) > _SMALL_MAP:
            # Sites that are far off at the mode will not do better around it.
            values = self._coordinates.values(modes[0].point[None])
            joint = self._algebra.given(values, self._sites)
            if (error := self._propagation.errors(joint, values, self._sites)[2]) > 2 * MAX_ERROR:
                self._fails(error)
        tolerance = _TOLERANCE if self._propagation else _EXACT_TOLERANCE
        self._surface, self._proposal, self._surface_error = explore(
            self._add_node, self._coordinates.log_prior, modes, tolerance
        )

    def _solve(self, point: np.ndarray) -> Joint:
        """Return the distribution at a point, from the current sites, and keep its own."""
        values = self._coordinates.values(point[None])
        if self._propagation is None:
            return self._algebra.given(values, self._sites)
        tilted = self._propagation.run(values, self._sites)
        self._sites, self._log_mass = tilted.sites, tilted.log_mass
        return tilted.joint

    def _modes(self, sigma: float) -> list[Mode]:
        coordinates = self._coordinates
        centre: list[Joint] = []

        def settle(point: np.ndarray) -> float:
            try:
                centre[:] = [self._solve(point)]
            except np.linalg.LinAlgError:
                return -np.inf
            prior = coordinates.log_prior(point[None])[0]
            return centre[0].coefficients.log_evidence + self._log_mass + prior

        def held(point: np.ndarray) -> float:
            """The likelihood is stationary in the sites, so holding them leaves its slope right."""
            values = coordinates.values(point[None])
            try:
                total = self._algebra.given(values, self._sites).coefficients.log_evidence
            except np.linalg.LinAlgError:
                return -np.inf
            if self._propagation is not None and centre:
                total += self._propagation.tilted(centre[0], values, self._sites).log_mass
            return total

        def nearby(points: np.ndarray) -> np.ndarray:
            return np.array([held(point) for point in points]) + coordinates.log_prior(points)

        found = [find_mode(settle, nearby, x) for x in coordinates.starts({"sigma": sigma})]
        best, *others = sorted(found, key=lambda mode: -mode.height)
        settle(best.point)
        return [best] + [
            mode
            for mode in others
            if mode.height > best.height - _NEGLIGIBLE_MODE
            and np.linalg.norm(np.linalg.solve(best.root, mode.point - best.point)) > 1.5
        ]

    def _add_node(self, point: np.ndarray) -> float:
        if self._nodes:
            points = np.array([node.point for node in self._nodes])
            distances = (((points - point) / (points.std(axis=0) + 1e-9)) ** 2).sum(axis=1)
            self._sites = self._nodes[distances.argmin()].sites
        try:
            joint = self._solve(point)
        except np.linalg.LinAlgError:
            return -np.inf
        coefficients = joint.coefficients
        value = coefficients.log_evidence + self._log_mass
        if np.isfinite(value):
            means = np.append(coefficients.mean, joint.mean)
            sds = np.append(np.linalg.norm(coefficients.root, axis=1), joint.sd)
            moments = np.array([means, np.log(sds)])
            self._nodes.append(_Node(point, self._sites, moments, self._log_mass))
        return value

    def _joint(self, node: _Node) -> Joint:
        return self._algebra.given(self._coordinates.values(node.point[None]), node.sites)

    @cached_property
    def _errors(self) -> tuple[float, float, float]:
        """Expectation propagation's correction to the evidence, that one's error, and its own."""
        if self._propagation is None:
            return 0.0, 0.0, 0.0
        rng = np.random.default_rng(0)
        pool = self._surface.pool(self._proposal, 1_000, rng)
        masses = np.bincount(self._surface.nearest(pool.values["points"])[1], pool.weights)
        chosen, counts = np.unique(
            importance.resample(masses, _CHECKED_NODES, rng), return_counts=True
        )
        rows = []
        for node in (self._nodes[i] for i in chosen):
            values = self._coordinates.values(node.point[None])
            rows.append(self._propagation.errors(self._joint(node), values, node.sites))
        terms, noise, marginal = np.repeat(rows, counts, axis=0).T
        # An error in the log density moves no mean by more sd than its own sd over the posterior.
        return (
            terms.mean(),
            np.hypot(terms.mean() / 2, noise.mean()),
            max(terms.std(), marginal.mean()),
        )

    @property
    def _weighs_sites(self) -> bool:
        # The sites suit the Normal that stands in for beta's prior, which matters on a tiny map.
        stand_in = self.spec.priors.beta.kind == "other" and len(self.spec.y) <= _TINY_MAP
        return self._propagation is not None and (self._fails(self._errors[2]) or stand_in)

    def _fails(self, error: float) -> bool:
        """Whether sites with this error need weights; give up where weights could not help."""
        if error > MAX_ERROR and len(self.spec.y) > _SMALL_MAP:
            raise CheckError(f"expectation propagation is off by {error:.2g} sd, above {MAX_ERROR}")
        return error > MAX_ERROR

    @property
    def _method(self) -> str:
        if self._weighs_sites or self.spec.priors.beta.kind == "other":
            return "importance"
        return "ep" if self._propagation else "exact"

    def _torn(
        self, node: _Node, drawn: np.ndarray, points: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        """Return which draws had their innovations much changed by the move from their node."""
        equation, k = self.spec.equation, len(self.spec.names)
        values = self._coordinates.values(np.vstack([np.tile(node.point, (len(drawn), 1)), points]))
        rho, rho_error = (np.broadcast_to(x, 2 * len(drawn)) for x in self.spec.rhos(values))
        gamma, x = np.split(np.vstack([drawn, moved]).T, [k])
        errors = equation.lag.apply(rho, x + self._algebra.centre[:, None])
        before, after = np.hsplit((errors - equation.orthogonal[0] @ gamma) / values["sigma"], 2)
        return equation.error.quadratic(rho_error[0], after - before) > _TORN * len(x)

    def _redrawn(
        self, node: _Node, gamma: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return x given gamma, with its log weight, at a draw's own point and its node's sites."""
        joint, values = self._joint(node), self._coordinates.values(node.point[None])
        x = joint.draw(gamma, rng)
        if self._propagation is None or not self._weighs_sites:
            return x, np.zeros(1)
        ratios = self._propagation.log_ratios(x, values, node.sites).sum(axis=1)
        return x, ratios - self._propagation.tilted(joint, values, node.sites).log_mass

    def _complete(self, points: np.ndarray, rng: np.random.Generator) -> Pool:
        """Draw all the rest at points, with the weights that the rest alone calls for."""
        spec, size, k = self.spec, len(points), len(self.spec.names)
        shares = self._surface.interpolant(np.eye(len(self._nodes)))
        means, log_sds = np.swapaxes([node.moments for node in self._nodes], 0, 1)
        both = np.empty((size, means.shape[1]))
        widths = np.empty((size, len(spec.priors.beta.blocks) * spec.priors.beta.adaptive))
        log_weights = np.zeros(size)
        distances, owners = self._surface.nearest(points)
        for i in track(np.unique(owners), "Drawing"):
            node, rows = self._nodes[i], np.flatnonzero(owners == i)
            joint, rows = self._joint(node), rows[np.argsort(-distances[rows])]
            for some in np.array_split(rows, 1 + len(rows) * both.shape[1] // BATCH):
                gamma, widths[some] = joint.coefficients.draw(len(some), rng)
                x = joint.draw(gamma, rng)
                drawn, mix = np.hstack([gamma, x]), shares(points[some])
                stretch = np.exp(np.clip(mix @ log_sds - log_sds[i], -1, 1))
                both[some] = (drawn - means[i]) * stretch + mix @ means
                if self._propagation is None:
                    continue
                if self._weighs_sites:
                    values = self._coordinates.values(node.point[None])
                    ratios = self._propagation.log_ratios(x, values, node.sites)
                    log_weights[some] = ratios.sum(axis=1) - node.log_mass
                # If the move did no harm to the draws that went furthest, it did none to the rest.
                if self._torn(
                    node, drawn[:_PROBED], points[some[:_PROBED]], both[some[:_PROBED]]
                ).any():
                    for j in some[self._torn(node, drawn, points[some], both[some])]:
                        own = self._redrawn(replace(node, point=points[j]), both[[j], :k], rng)
                        both[[j], k:], log_weights[[j]] = own
        gamma, x = both[:, :k], both[:, k:]
        x += (self._algebra.centre + spec.likelihood.shift)[spec.unknown]
        R = spec.equation.orthogonal[1]
        values = {"beta": solve_triangular(R, gamma.T).T, **self._coordinates.free(points)}
        if spec.priors.beta.adaptive:
            values["width"] = widths
        if spec.priors.beta.kind == "other":
            origin, spread = normal_prior(spec)
            e = solve_triangular(spread, (gamma - origin).T)
            stand_in = (
                -((e**2).sum(axis=0) + k * LOG_2PI) / 2 - np.log(np.diag(spread) / np.diag(R)).sum()
            )
            log_weights += spec.priors.beta.log_density(values["beta"]) - stand_in
        return Pool(values | {spec.likelihood.unknown: x}, log_weights)

    def _weighted(self, size: int, rng: np.random.Generator) -> Pool:
        scalars = self._surface.pool(self._proposal, size, rng)
        # Draws without weight may lie far from every node.
        points = scalars.values["points"]
        points[scalars.weights < 1e-12] = self._proposal.mean
        rest = self._complete(points, rng)
        return Pool(rest.values, rest.log_weights + scalars.log_weights)

    @one_blas_thread()
    def draw(self, size: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict]:
        """Return draws by name, and the method with the results of its check."""
        with self._turn:
            attrs: dict = {"method": self._method, "interpolation_error": self._surface_error}
            if self._propagation:
                attrs["ep_error"] = float(self._errors[2])
            if attrs["method"] == "importance":
                values, checks = importance.resampled(partial(self._weighted, rng=rng), size, rng)
                return values, attrs | checks
            source = partial(self._surface.pool, self._proposal, rng=rng)
            values, checks = importance.resampled(source, size, rng)
            return self._complete(values["points"], rng).values, attrs | checks

    @one_blas_thread()
    def evidence(self, rng: np.random.Generator) -> tuple[float, float, str]:
        """Return the log marginal likelihood, its error and the method."""
        with self._turn:
            method = self._method
            correction, error, _ = (0.0, 0.0, 0.0) if self._weighs_sites else self._errors
            source = partial(self._surface.pool, self._proposal, rng=rng)
            if method == "importance":
                source = partial(self._weighted, rng=rng)
            value, noise = importance.log_mean(source)
        total = np.linalg.norm([noise, error, self._surface_error / 2])
        return value + correction, float(total), "ep" if method == "ep" else "importance"
