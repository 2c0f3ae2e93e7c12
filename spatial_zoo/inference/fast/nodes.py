"""The Normal distribution of the field and beta, solved at points of the scalar parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.builder.latent import Approximation
from spatial_zoo.inference.fast.coordinates import Coordinates, Mode, find_modes
from spatial_zoo.inference.fast.intrinsic import IntrinsicAlgebra
from spatial_zoo.inference.fast.joint import FieldAlgebra, Joint, Sites
from spatial_zoo.inference.fast.loadings import LoadingsAlgebra
from spatial_zoo.inference.fast.markov import MarkovAlgebra
from spatial_zoo.inference.fast.propagation import Propagation
from spatial_zoo.likelihoods import Latent
from spatial_zoo.likelihoods.rows import NormalRows
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.processes.laplacian import Intrinsic
from spatial_zoo.progress import track
from spatial_zoo.specification.spec import Specification

# Nodes keep their factors, for the draws, until those hold this many numbers.
_KEPT = 3_000_000


@dataclass(frozen=True)
class Node:
    """The solution at one point. `log_mass` is what its sites leave out of the log likelihood."""

    values: Values
    sites: Sites
    #: On a large map only its `own_variances` are kept, which cost more to find than its factors.
    joint: Joint | np.ndarray
    log_mass: float
    log_likelihood: float
    #: The means, and the log sds.
    of_gamma: np.ndarray
    of_x: np.ndarray
    #: The skewness of each x, which the Normal leaves out.
    skewness: np.ndarray
    #: The sites after one more update, as one vector, from which others start.
    settled: np.ndarray

    def lightened(self, joint: Joint) -> "Node":
        """Return it without its factors, and with what needs few digits in single precision."""
        skewness, settled = (x.astype(np.float32) for x in (self.skewness, self.settled))
        return replace(self, joint=joint.own_variances, skewness=skewness, settled=settled)


def rows_of(values: Values) -> list[Values]:
    """Split draws of the scalar parameters into single ones."""
    count = len(values["sigma"])
    return [{name: x[i : i + 1] for name, x in values.items()} for i in range(count)]


def _algebra(spec: Specification, centre: np.ndarray) -> FieldAlgebra:
    error, grouped = spec.equation.error, bool(spec.design.groupings)
    intrinsic = isinstance(error, Intrinsic)
    if spec.spatial.nest is not None or (intrinsic and grouped and spec.likelihood.latent):
        return LoadingsAlgebra(spec, centre)
    if isinstance(error, Intrinsic) and not grouped:
        return IntrinsicAlgebra(spec, centre, error)
    return MarkovAlgebra(spec, centre)


class Nodes(list[Node]):
    """The nodes of one model, with all that it takes to add another."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.propagation = None
        own: Mapping[str, ScalarPrior] = {}
        if isinstance(likelihood := spec.likelihood, Latent):
            rough = Approximation.of(spec, likelihood)
            self.algebra = _algebra(spec, rough.start)
            if not isinstance(likelihood, NormalRows):
                self.propagation = Propagation(self.algebra, likelihood)
            precision = rough.precision * spec.scored
            self._first = Sites(precision, precision * (rough.guess - rough.start))
            self._spread = np.sqrt(rough.variance)
            own = likelihood.own_priors() or {}
        else:
            self.algebra = _algebra(spec, spec.filled)
            self._first = Sites(*np.zeros((2, int(spec.unknown.sum()))))
            self._spread = spec.equation.residuals(spec.equation.error.confined(spec.filled)).std()
        self.coordinates = Coordinates(spec, own)
        self._has_own = bool(own or likelihood.parameters)

    def exact(self, values: Values) -> tuple[Joint, Sites, float]:
        """Return a Normal response's distribution, with its sites and what those leave out."""
        sites, log_mass, likelihood = self._first, 0.0, self.spec.likelihood
        if isinstance(likelihood, NormalRows):
            # The algebra's centre is the response, so the sites pull nowhere.
            precision = likelihood.precisions(values)[0]
            log_mass = np.log(precision[self.spec.scored] / (2 * np.pi)).sum() / 2
            sites = Sites(precision * self.spec.scored, np.zeros(len(precision)))
        return self.algebra.given(values, sites), sites, log_mass

    def guesses(self) -> dict[str, float]:
        """Return rough values of the scales."""
        scales = ["sigma_row", *(grouping.scale for grouping in self.spec.design.groupings)]
        sigma = self._spread * self.spec.equation.error.typical_scale
        return {"sigma": sigma} | dict.fromkeys(scales, float(self._spread))

    def solved(self, values: Values, start: np.ndarray) -> Node | None:
        """Return the solution from the sites `start`, or None if there is none."""
        try:
            if self.propagation is None:
                joint, sites, log_mass = self.exact(values)
                skewness = np.zeros(0)
            else:
                tilted = self.propagation.run(values, Sites(*start.reshape(2, -1).astype(float)))
                joint, sites, log_mass = tilted.whole, tilted.sites, tilted.log_mass
                start = np.concatenate(tilted.moved(1.0))
                skewness, count = np.zeros(len(joint.base)), self.algebra.of_sites
                skewness[:count] = (tilted.moments[2] - 3 * tilted.moments[0])[:count]
            coefficients = joint.coefficients
            value = coefficients.log_evidence + log_mass
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(value):
            return None
        variances = np.vecdot(coefficients.root, coefficients.root)
        of_gamma = np.array([coefficients.mean, np.log(variances) / 2])
        of_x = np.array([joint.mean, np.log(joint.sd)])
        return Node(values, sites, joint, log_mass, value, of_gamma, of_x, skewness, start)

    def joint(self, node: Node) -> Joint:
        """Return the distribution at a node."""
        if isinstance(node.joint, Joint):
            return node.joint
        return replace(self.algebra.given(node.values, node.sites), known_variances=node.joint)

    def left_out(self, node: Node) -> np.ndarray:
        """Return each row's log likelihood given all the others, with the field and beta unknown.

        Without its own site, a row's marginal is the cavity that its likelihood is averaged over.
        """
        whole, (precision, pull) = self.joint(node), node.sites
        if self.propagation is None:
            with np.errstate(divide="ignore"):
                masses = np.log(precision / (2 * np.pi)) / 2
        else:
            masses = self.propagation.tilted(whole, node.values, node.sites).log_masses
        mean, variance = (whole.sited or whole).mean, (whole.sited or whole).sd ** 2
        share = np.maximum(1 - precision * variance, 1e-12)
        exponent = (precision * mean - 2 * pull) * mean + pull**2 * variance
        return masses + (np.log(share) - exponent / share) / 2

    def modes(self) -> tuple[list[Mode], Node]:
        """Return the modes of the scalar parameters, and the solution at the best."""
        coordinates = self.coordinates
        reached: list[Node] = []

        def settle(point: np.ndarray) -> float:
            start = reached[0].settled if reached else np.concatenate(self._first)
            if (node := self.solved(coordinates.values(point[None]), start)) is None:
                return -np.inf
            reached[:] = [node]
            return node.log_likelihood + coordinates.log_prior(point[None])[0]

        def nearby(points: np.ndarray) -> np.ndarray:
            rows = rows_of(coordinates.values(points))
            held = [self._held(reached[0], row) if reached else -np.inf for row in rows]
            return held + coordinates.log_prior(points)

        modes = find_modes(settle, nearby, coordinates.starts(self.guesses()))
        self._first = reached[0].sites
        return modes, reached[0]

    def _held(self, node: Node, values: Values) -> float:
        """Return the log likelihood near a node, up to a constant, with the node's own sites.

        It is stationary in the sites, so holding them leaves its slope right.
        """
        try:
            if self.propagation is None:
                joint, _, log_mass = self.exact(values)
                return joint.coefficients.log_evidence + log_mass
            total = self.algebra.given(values, node.sites).coefficients.log_evidence
        except np.linalg.LinAlgError:
            return -np.inf
        if self._has_own:
            total += self.propagation.tilted(self.joint(node), values, node.sites).log_mass
        return total

    def add(self, points: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return the log likelihood at points, and keep as nodes those where it is finite.

        The sites start from those that the `weights` on earlier nodes predict.
        """
        first, found = np.concatenate(self._first), []
        known = np.array([node.settled for node in self if self.propagation] or [first])
        ends = known.min(axis=0), known.max(axis=0)
        rows = rows_of(self.coordinates.values(points))
        for i, values in track(enumerate(rows), "Approximating", len(rows)):
            starts = [first]
            if weights is not None and self.propagation is not None:
                predicted = np.minimum(np.maximum(weights[i] @ known, ends[0]), ends[1])
                starts = [predicted, known[weights[i].argmax()]]
            node = next(filter(None, (self.solved(values, x) for x in starts)), None)
            found.append(-np.inf if node is None else node.log_likelihood)
            if node is not None:
                joint = self.joint(node)
                kept = (len(self) + 1) * (joint.factors.size + len(first)) < _KEPT
                self.append(node if kept else node.lightened(joint))
        return np.array(found)
