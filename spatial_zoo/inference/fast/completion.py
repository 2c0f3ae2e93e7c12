"""Complete draws of the hyperparameters with draws of beta and the other variables.

Factorising at every draw would cost too much. So a draw of the variables comes from its nearest
node, and is then shifted and stretched to the means and standard deviations that the nodes
interpolate at its own hyperparameters.

Where sigma is very small, even a slight shift is large beside the errors u, and the shifted field
no longer obeys its equation. Such a draw is noticed, and is drawn at its own hyperparameters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian
from spatial_zoo.inference.fast.hyperparameters.space import single_draws
from spatial_zoo.inference.fast.hyperparameters.surface import Surface
from spatial_zoo.inference.fast.nodes import Moments, Node, Nodes
from spatial_zoo.inference.fast.propagation import shapes
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.progress import track

# A shift may change a draw's innovations by this much in mean square. Their own is one.
_MOST_DISTORTION = 0.15
# The draws furthest from a node are checked first. If this many are sound, so are the rest.
_FIRST_CHECKED = 8
# Arrays of this many values stay in the processor's cache. Fewer draws would waste a sparse solve.
_BATCH_VALUES, _FEWEST_IN_BATCH = 60_000, 16
# Interpolation may stretch or shrink a node's standard deviation by exp of this, and no more.
_MOST_LOG_STRETCH = 1.0

#: From rows of gamma to rows of the variables less their mean, and the log weight of each row.
type _NodeSampler = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Completed(NamedTuple):
    """Arrays with a row for each draw. x holds the variables in the algebra's layout."""

    gamma: np.ndarray
    widths: np.ndarray
    x: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def blank(cls, nodes: Nodes, size: int) -> "Completed":
        """Return room for so many draws, which have no weight until they are filled."""
        prior = nodes.spec.priors.beta
        gamma = np.zeros((size, len(nodes.spec.names)))
        widths = np.zeros((size, len(prior.blocks) if prior.adaptive else 0))
        x = np.zeros((size, len(nodes[0].of_variables.mean)))
        return cls(gamma, widths, x, np.full(size, -np.inf))


def at_each_point(nodes: Nodes, points: np.ndarray, rng: np.random.Generator) -> Completed:
    """Solve a Normal response at each point, and weigh that by its likelihood and its prior."""
    result, log_priors = Completed.blank(nodes, len(points)), nodes.space.log_prior(points)
    values = single_draws(nodes.space.values(points))
    for i in track(np.flatnonzero(np.isfinite(log_priors)), "Drawing"):
        if (fit := nodes.fit(values[i])) is None:
            continue
        variables = fit.gaussian.variables
        gamma, result.widths[[i]] = variables.coefficients.draw(1, rng)
        result.gamma[[i]] = gamma
        result.x[[i]] = variables.mean + variables.deviations(gamma, rng)
        result.log_weights[i] = fit.log_likelihood + log_priors[i]
    return result


def _stacked(moments: list[Moments]) -> Moments:
    return Moments(*map(np.array, zip(*moments, strict=True)))


def _shifted(
    deviations: np.ndarray, own: Moments, every: Moments, weights: np.ndarray
) -> np.ndarray:
    """Move deviations from a node's `own` moments to those interpolated from `every` node's."""
    # The arrays are large, so the steps work in place.
    result = weights @ every.log_sd
    result -= own.log_sd
    np.exp(result.clip(-_MOST_LOG_STRETCH, _MOST_LOG_STRETCH, out=result), out=result)
    result *= deviations
    result += weights @ every.mean
    return result


def _some(values: Values, rows: np.ndarray) -> Values:
    return {name: value[rows] for name, value in values.items()}


class Completion:
    """Draws the variables from the nodes.

    What Gaussian sites miss of the likelihood is made up by importance weights if the draws are to
    be `weighted`, and otherwise by changing the shape of each row's draws.
    """

    def __init__(
        self, nodes: Nodes, surface: Surface, weighted: bool, rng: np.random.Generator
    ) -> None:
        self._nodes, self._surface, self._weighted, self._rng = nodes, surface, weighted, rng
        self._of_gamma = _stacked([node.of_gamma for node in nodes])
        self._of_variables = _stacked([node.of_variables for node in nodes])

    def at(self, draws: Values) -> Completed:
        """Complete draws of the surface, which have all that `Surface.at` gives."""
        result = Completed.blank(self._nodes, len(draws["node"]))
        values = self._nodes.space.values(draws["points"])
        weights = self._surface.weights(draws["points"])
        order = np.lexsort((-draws["distance"], draws["node"]))
        by_node = np.split(order, np.flatnonzero(np.diff(draws["node"][order])) + 1)
        for rows in track(by_node, "Drawing"):
            self._fill(result, rows, self._nodes[draws["node"][rows[0]]], values, weights)
        return result

    def _fill(
        self, result: Completed, rows: np.ndarray, node: Node, values: Values, weights: np.ndarray
    ) -> None:
        """Fill the `rows` that one node is nearest to, which come with the furthest first."""
        gaussian = self._nodes.gaussian(node)
        coefficients, sample = gaussian.coefficients, self._sampler(node, gaussian)
        node_gamma, result.widths[rows] = coefficients.draw(len(rows), self._rng)
        shifted_gamma = _shifted(
            node_gamma - coefficients.mean, node.of_gamma, self._of_gamma, weights[rows]
        )
        # Only the field of a likelihood that is not Normal can have so small a sigma.
        at_risk = self._nodes.propagation is not None
        step = max(_FEWEST_IN_BATCH, _BATCH_VALUES // len(node.of_variables.mean))
        for start in range(0, len(rows), step):
            batch = slice(start, start + step)
            own, gamma = rows[batch], shifted_gamma[batch]
            deviations, log_weights = sample(node_gamma[batch])
            x = _shifted(deviations, node.of_variables, self._of_variables, weights[own])
            if at_risk:
                own_values = _some(values, own)
                distorted = self._distorted(
                    node, own_values, (node_gamma[batch], deviations), (gamma, x)
                )
                at_risk = len(distorted) > 0
                for i in distorted[:, None]:
                    scores = coefficients.scores(node_gamma[batch][i])
                    gamma[i], x[i], log_weights[i] = self._afresh(
                        node, _some(own_values, i), scores
                    )
            result.gamma[own], result.log_weights[own] = gamma, log_weights
            result.x[own] = self._confined(gamma, x)

    def _sampler(self, node: Node, gaussian: LatentGaussian) -> _NodeSampler:
        """Return the function that draws the variables at one node."""
        propagation, variables, rng = self._nodes.propagation, gaussian.variables, self._rng

        def normal(gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return variables.deviations(gamma, rng), np.zeros(len(gamma))

        if propagation is None:
            return normal
        rows = propagation.rows

        def weighted(gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            deviations = variables.deviations(gamma, rng)
            field = self._nodes.algebra.at_sites(gamma, variables.mean + deviations)
            log_ratios = rows.log_ratios(field, node.values, node.sites)
            return deviations, log_ratios.sum(axis=1) - node.log_constant

        if self._weighted:
            return weighted
        if rows.interval is not None:
            truncate = shapes.truncated(variables, node.sites, rows.interval)
            return lambda gamma: (truncate(variables.deviations(gamma, rng)), np.zeros(len(gamma)))
        skew = shapes.skewed(variables, node.skewness[: len(self._nodes.algebra.stored_rows)])
        return lambda gamma: (variables.deviations(gamma, rng, skew), np.zeros(len(gamma)))

    def _distorted(
        self,
        node: Node,
        values: Values,
        at_node: tuple[np.ndarray, np.ndarray],
        shifted: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """Return the draws whose innovations were much changed when they were `shifted`.

        Each pair holds gamma and the variables. Those `at_node` are less the node's mean.
        """
        spec = self._nodes.spec
        rho_error = spec.rhos(node.values)[1].item()

        def among(draws: np.ndarray) -> np.ndarray:
            before = at_node[0][draws], at_node[1][draws] + node.of_variables.mean
            change = self._standard_errors(
                _some(values, draws), shifted[0][draws], shifted[1][draws]
            )
            change -= self._standard_errors(node.values, *before)
            mean_square = spec.equation.error.roughness(rho_error, change) / len(change)
            return np.flatnonzero(mean_square > _MOST_DISTORTION)

        every = np.arange(len(shifted[0]))
        among_furthest = among(every[:_FIRST_CHECKED])
        return among(every) if len(among_furthest) else among_furthest

    def _standard_errors(self, values: Values, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return u / sigma, places by draws."""
        rho = self._nodes.spec.rhos(values)[0]
        return self._nodes.algebra.spatial_errors(rho, gamma, x) / values["sigma"]

    def _afresh(
        self, node: Node, values: Values, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return gamma, x and the log weight, at a draw's own hyperparameters and a node's sites.

        Gamma keeps its standard `scores`. Its interpolated value may be what distorted the field.
        """
        try:
            gaussian = self._nodes.algebra.given(values, node.sites)
            mean = gaussian.variables.mean
            node = replace(node, values=values)
        except np.linalg.LinAlgError:
            # Under a wider prior than the node's, its negative precisions leave no distribution.
            if (fit := self._nodes.fit(values, node.next_start)) is None:
                raise CheckError("expectation propagation does not settle at a draw") from None
            gaussian, node = fit.gaussian, Node.of(values, fit)
            mean = gaussian.variables.mean
        if self._weighted:
            constants = self._nodes.fitter.log_constants(gaussian, values, node.sites)
            node = replace(node, log_constant=constants.sum())
        gamma = gaussian.coefficients.mean + scores @ gaussian.coefficients.root.T
        deviations, log_weight = self._sampler(node, gaussian)(gamma)
        return gamma, mean + deviations, log_weight

    def _confined(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Mend the small breaches of a bound or a constraint that the shift has left."""
        propagation = self._nodes.propagation
        if propagation is not None and propagation.rows.interval is not None:
            low, high = propagation.rows.interval
            field = x[:, : len(low)]
            # A value beyond a bound is reflected in it.
            field += 2 * (np.maximum(low - field, 0) - np.maximum(field - high, 0))
        return self._nodes.algebra.constrained(gamma, x)
