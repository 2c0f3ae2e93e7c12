"""Draw the field and beta, given draws of the scalar parameters.

They come from the nearest node, so that there is one factorisation for each node and not for each
draw, and are moved to the means and standard deviations that the nodes interpolate. Where sigma is
so small that the move would tear the field from its equation, both come from the draw's own
parameters.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast import shapes
from spatial_zoo.inference.fast.joint import Joint
from spatial_zoo.inference.fast.nodes import Node, Nodes, rows_of
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.inference.fast.surface import Surface
from spatial_zoo.progress import track

_PROBED, _TORN = 8, 0.15
# Arrays of this many values stay in the processor's cache. Fewer draws would waste a sparse solve.
_CELLS, _FEWEST = 60_000, 16

#: From rows of gamma to rows of x less its mean, and their log weights.
type _Sampler = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Completed(NamedTuple):
    """A row of each for each draw."""

    gamma: np.ndarray
    widths: np.ndarray
    x: np.ndarray
    log_weights: np.ndarray


def _blank(nodes: Nodes, size: int) -> Completed:
    prior = nodes.spec.priors.beta
    sizes = len(nodes.spec.names), len(prior.blocks) * prior.adaptive, nodes[0].of_x.shape[1]
    gamma, widths, x = (np.zeros((size, own)) for own in sizes)
    return Completed(gamma, widths, x, np.full(size, -np.inf))


def one_by_one(nodes: Nodes, points: np.ndarray, rng: np.random.Generator) -> Completed:
    """Solve a Normal response at each point, and weigh that by its likelihood and its prior."""
    result, log_priors = _blank(nodes, len(points)), nodes.coordinates.log_prior(points)
    rows = rows_of(nodes.coordinates.values(points))
    for i in track(np.flatnonzero(np.isfinite(log_priors)), "Drawing"):
        with suppress(np.linalg.LinAlgError):
            joint, _, log_mass = nodes.exact(rows[i])
            gamma, result.widths[[i]] = joint.coefficients.draw(1, rng)
            result.gamma[[i]], result.x[[i]] = gamma, joint.mean + joint.deviations(gamma, rng)
            result.log_weights[i] = joint.coefficients.log_evidence + log_mass + log_priors[i]
    return result


class Completion:
    """What the sites leave out is made up by weights if `weighted`, and otherwise by `shapes`."""

    def __init__(
        self, nodes: Nodes, surface: Surface, weighted: bool, rng: np.random.Generator
    ) -> None:
        self.nodes, self.surface, self.weighted, self.rng = nodes, surface, weighted, rng
        self._of_gamma = np.stack([node.of_gamma for node in nodes], axis=1)
        self._of_x = np.stack([node.of_x for node in nodes], axis=1)

    def at(self, draws: Values) -> Completed:
        """Complete draws of the surface, which have all that `Surface.at` gives."""
        result = _blank(self.nodes, len(draws["node"]))
        values = self.nodes.coordinates.values(draws["points"])
        weights = self.surface.weights(draws["points"])
        order = np.lexsort((-draws["distance"], draws["node"]))
        groups = np.split(order, np.flatnonzero(np.diff(draws["node"][order])) + 1)
        for rows in track(groups, "Drawing"):
            node = self.nodes[draws["node"][rows[0]]]
            self._fill(result, rows, node, values, weights)
        return result

    def _fill(
        self, result: Completed, rows: np.ndarray, node: Node, values: Values, weights: np.ndarray
    ) -> None:
        """Fill the `rows` that a node is nearest to, which start with the furthest."""
        joint = self.nodes.joint(node)
        sample = self._sampler(node, joint)
        drawn, result.widths[rows] = joint.coefficients.draw(len(rows), self.rng)
        result.gamma[rows] = _moved(
            drawn - joint.coefficients.mean, weights[rows], node.of_gamma, self._of_gamma
        )
        at_risk = self.nodes.propagation is not None
        step = max(_FEWEST, _CELLS // len(joint.base))
        for start in range(0, len(rows), step):
            some, before = rows[start : start + step], drawn[start : start + step]
            gamma = result.gamma[some]
            deviations, result.log_weights[some] = sample(before)
            x = _moved(deviations, weights[some], node.of_x, self._of_x)
            # If the move did no harm to the draws that went furthest, it did none to the rest.
            for cut in (slice(_PROBED), slice(None)):
                if at_risk:
                    own = {name: value[some[cut]] for name, value in values.items()}
                    change = self._errors(own, gamma[cut], x[cut])
                    change -= self._errors(node.values, before[cut], deviations[cut] + joint.mean)
                    torn = self._torn(node, change)
                    at_risk = len(torn) > 0
            for j in torn if at_risk else ():
                own = {name: value[some[[j]]] for name, value in values.items()}
                scores = joint.coefficients.scores(before[[j]])
                gamma[[j]], x[[j]], result.log_weights[some[[j]]] = self._afresh(node, own, scores)
            result.gamma[some], result.x[some] = gamma, self._confined(gamma, x)

    def _sampler(self, node: Node, joint: Joint) -> _Sampler:
        propagation = self.nodes.propagation

        def weighted(gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            deviations, log_weights = joint.deviations(gamma, self.rng), np.zeros(len(gamma))
            if propagation is not None:
                x = self.nodes.algebra.at_sites(gamma, joint.mean + deviations)
                ratios = propagation.log_ratios(x, node.values, node.sites)
                log_weights = ratios.sum(axis=1) - node.log_mass
            return deviations, log_weights

        if propagation is None or self.weighted:
            return weighted
        if propagation.interval is None:
            skew = shapes.skewed(joint, node.skewness)
            return lambda gamma: (joint.deviations(gamma, self.rng, skew), np.zeros(len(gamma)))
        cut = shapes.truncated(joint, node.sites, propagation.interval)
        return lambda gamma: (cut(joint.deviations(gamma, self.rng)), np.zeros(len(gamma)))

    def _errors(self, values: Values, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return u / sigma, places by draws."""
        return (
            self.nodes.algebra.errors(self.nodes.spec.rhos(values)[0], gamma, x) / values["sigma"]
        )

    def _torn(self, node: Node, change: np.ndarray) -> np.ndarray:
        """Return the draws whose innovations are much altered by this `change` of their errors."""
        rho_error = self.nodes.spec.rhos(node.values)[1].item()
        roughness = self.nodes.spec.equation.error.roughness(rho_error, change)
        return np.flatnonzero(roughness > _TORN * len(change))

    def _afresh(
        self, node: Node, values: Values, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return gamma, x and the log weight, at a draw's own values and a node's sites.

        Gamma keeps its standard `scores`. Its interpolated value may be what tore the field.
        """
        propagation = self.nodes.propagation
        try:
            joint, node = self.nodes.algebra.given(values, node.sites), replace(node, values=values)
            mean = joint.mean
        except np.linalg.LinAlgError:
            # Under a wider prior than the node's, its negative precisions leave no distribution.
            if (own := self.nodes.solved(values, node.settled)) is None:
                raise CheckError("expectation propagation does not settle at a draw") from None
            joint, node = self.nodes.joint(own), own
            mean = joint.mean
        if propagation is not None and self.weighted:
            node = replace(node, log_mass=propagation.tilted(joint, values, node.sites).log_mass)
        gamma = joint.coefficients.mean + scores @ joint.coefficients.root.T
        deviations, log_weight = self._sampler(node, joint)(gamma)
        return gamma, mean + deviations, log_weight

    def _confined(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Mend the small breaches of a bound or a constraint that the move has left."""
        propagation = self.nodes.propagation
        if propagation is not None and propagation.interval is not None:
            low, high = propagation.interval
            field = x[:, : len(low)]
            field += 2 * (np.maximum(low - field, 0) - np.maximum(field - high, 0))
        return self.nodes.algebra.constrained(gamma, x)


def _moved(
    deviations: np.ndarray, weights: np.ndarray, own: np.ndarray, every: np.ndarray
) -> np.ndarray:
    """Move deviations from a node's `own` means and log sds to those between `every` node's."""
    result = weights @ every[1]
    result -= own[1]
    np.exp(result.clip(-1, 1, out=result), out=result)
    result *= deviations
    result += weights @ every[0]
    return result
