"""Complete draws of the hyperparameters with draws of beta and the other variables.

Factorising at every draw would cost too much. So a draw of the variables comes from its nearest
node, and is then shifted and stretched to the means and standard deviations that the nodes
interpolate at its own hyperparameters.

Where sigma is very small, even a slight shift is large beside the errors u, and the shifted field
no longer obeys its equation. Such a draw is noticed, and is drawn at its own hyperparameters.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from spatial_zoo.aliases import Function, Values
from spatial_zoo.inference.fast.annealing.chains import Chains
from spatial_zoo.inference.fast.annealing.schedule import FEWEST_CHAINS, Schedule
from spatial_zoo.inference.fast.gaussian.coefficients import log_prior_ratio
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian
from spatial_zoo.inference.fast.hyperparameters.space import single_draws
from spatial_zoo.inference.fast.hyperparameters.surface import Surface
from spatial_zoo.inference.fast.nodes import Moments, Node, Nodes
from spatial_zoo.inference.fast.propagation import shapes
from spatial_zoo.inference.fast.propagation.sweeps import ExpectationPropagation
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


class _AtNode(NamedTuple):
    """Draws at a node's own hyperparameters. The `deviations` are the variables less their mean."""

    gamma: np.ndarray
    widths: np.ndarray
    deviations: np.ndarray
    log_weights: np.ndarray


class Completed(NamedTuple):
    """Arrays with a row for each draw. x holds the variables in the algebra's layout."""

    gamma: np.ndarray
    widths: np.ndarray
    x: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def blank(cls, nodes: Nodes, size: int, with_variables: bool = True) -> "Completed":
        """Return room for so many draws, which have no weight until they are filled."""
        prior = nodes.spec.priors.beta
        gamma = np.zeros((size, len(nodes.spec.names)))
        widths = np.zeros((size, len(prior.blocks) if prior.adaptive else 0))
        x = np.zeros((size, len(nodes[0].of_variables.mean) if with_variables else 0))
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

    What Gaussian sites miss of the likelihood is made up by Markov moves if there is a `schedule`
    for them, and otherwise by changing the shape of each row's draws.
    """

    def __init__(
        self, nodes: Nodes, surface: Surface, schedule: Schedule | None, rng: np.random.Generator
    ) -> None:
        self._nodes, self._surface, self._schedule, self._rng = nodes, surface, schedule, rng
        self._of_gamma = _stacked([node.of_gamma for node in nodes])
        self._of_variables = _stacked([node.of_variables for node in nodes])
        self._has_stand_in_prior = nodes.spec.priors.beta.kind == "other"

    def coefficients(self, draws: Values) -> dict[str, np.ndarray]:
        """Draw "gamma" for draws of the surface, with its "widths" and its "node_gamma" before the shift."""
        blank = Completed.blank(self._nodes, len(draws["node"]), with_variables=False)
        found = {"gamma": blank.gamma, "node_gamma": blank.gamma.copy(), "widths": blank.widths}
        for node, rows in self._by_node(draws):
            gamma, found["widths"][rows] = node.coefficients.draw(len(rows), self._rng)
            found["node_gamma"][rows] = gamma
            found["gamma"][rows] = self._shifted_gamma(
                node, self._surface.weights(draws["points"][rows]), gamma
            )
        return found

    def at(self, draws: Values) -> Completed:
        """Complete draws of the surface. They may have their `coefficients` already."""
        result = Completed.blank(self._nodes, len(draws["node"]))
        for node, rows in track(self._by_node(draws), "Drawing"):
            for filled, part in self._from_node(node, rows, draws):
                for whole, some in zip(result, part, strict=True):
                    whole[filled] = some
        return result

    def _by_node(self, draws: Values) -> list[tuple[Node, np.ndarray]]:
        """Return each node with the draws that it is nearest to, the furthest of them first."""
        order = np.lexsort((-draws["distance"], draws["node"]))
        each = np.split(order, np.flatnonzero(np.diff(draws["node"][order])) + 1)
        return [(self._nodes[draws["node"][rows[0]]], rows) for rows in each]

    def _from_node(
        self, node: Node, rows: np.ndarray, draws: Values
    ) -> Iterator[tuple[np.ndarray, Completed]]:
        """Yield batches of the `rows` that one node is nearest to, each with its completed draws."""
        gaussian, points = self._nodes.gaussian(node), draws["points"][rows]
        weights, values = self._surface.weights(points), self._nodes.space.values(points)
        if self._schedule is None:
            shaped = self._shaped_sampler(node, gaussian)
            if "node_gamma" in draws:
                node_gamma, widths = draws["node_gamma"][rows], draws["widths"][rows]
            else:
                node_gamma, widths = node.coefficients.draw(len(rows), self._rng)
        # Only the field of a likelihood that is not Normal can have so small a sigma. And once a
        # batch is sound, so are the later ones, which lie nearer to the node.
        at_risk = self._nodes.propagation is not None
        size = max(
            _FEWEST_IN_BATCH, _BATCH_VALUES // max(len(node.of_variables.mean), gaussian.site_count)
        )
        for batch in np.array_split(np.arange(len(rows)), math.ceil(len(rows) / size)):
            if self._schedule is None:
                gamma = node_gamma[batch]
                drawn = _AtNode(gamma, widths[batch], shaped(gamma), np.zeros(len(batch)))
            else:
                drawn = self._annealed(self._schedule, node, gaussian, weights[batch])
            gamma = self._shifted_gamma(node, weights[batch], drawn.gamma)
            x = _shifted(drawn.deviations, node.of_variables, self._of_variables, weights[batch])
            if at_risk:
                own_values = _some(values, batch)
                distorted = self._distorted(
                    node, own_values, (drawn.gamma, drawn.deviations), (gamma, x)
                )
                at_risk = len(distorted) > 0
                for i in distorted:
                    one = _AtNode(*(array[[i]] for array in drawn))
                    own = _some(own_values, np.array([i]))
                    gamma[[i]], x[[i]] = self._afresh(node, gaussian, own, one, gamma[[i]])
            x = self._confined(gamma, x)
            yield rows[batch], Completed(gamma, drawn.widths, x, drawn.log_weights)

    def _shifted_gamma(self, node: Node, weights: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return _shifted(gamma - node.of_gamma.mean, node.of_gamma, self._of_gamma, weights)

    def _shaped_sampler(self, node: Node, gaussian: LatentGaussian) -> Function:
        """Return the function from rows of gamma to draws of the variables less their mean."""
        propagation, variables = self._nodes.propagation, gaussian.variables
        if propagation is None:
            return partial(variables.deviations, rng=self._rng)
        rows = propagation.rows
        if rows.interval is not None:
            truncate = shapes.truncated(variables, node.sites, rows.interval)
            return lambda gamma: truncate(variables.deviations(gamma, self._rng))
        log_ratios = partial(rows.log_ratios_of, node.values, node.sites)
        shape = shapes.tilted_shape(
            gaussian, rows.places, node.skewness, log_ratios, rows.log_concave
        )
        return partial(variables.deviations, rng=self._rng, reshape=shape)

    def _annealed(
        self, schedule: Schedule, node: Node, gaussian: LatentGaussian, weights: np.ndarray
    ) -> _AtNode:
        """Return a draw for each row of interpolation `weights`, by Markov moves at the node."""
        rows = cast(ExpectationPropagation, self._nodes.propagation).rows
        count, chain_count = len(weights), max(len(weights), FEWEST_CHAINS)
        of_chains = np.resize(weights, (chain_count, weights.shape[1]))

        def prior_ratio(gamma: np.ndarray) -> np.ndarray:
            # The true prior is to hold for gamma as it will be after the shift.
            return log_prior_ratio(self._nodes.spec, self._shifted_gamma(node, of_chains, gamma))

        chains = Chains(
            self._nodes.algebra,
            gaussian,
            partial(rows.log_ratios, values=node.values, sites=node.sites),
            prior_ratio if self._has_stand_in_prior else None,
            chain_count,
            self._rng,
        )
        log_weights = schedule.run(chains, node.skewness) - node.log_constant
        drawn = chains.gamma, chains.widths, chains.deviations, log_weights
        return _AtNode(*(array[:count] for array in drawn))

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
            change = self._scaled_errors(_some(values, draws), shifted[0][draws], shifted[1][draws])
            change -= self._scaled_errors(node.values, *before)
            mean_square = spec.equation.error.roughness(rho_error, change) / len(change)
            return np.flatnonzero(mean_square > _MOST_DISTORTION)

        every = np.arange(len(shifted[0]))
        among_furthest = among(every[:_FIRST_CHECKED])
        return among(every) if len(among_furthest) else among_furthest

    def _scaled_errors(self, values: Values, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return u / sigma, places by draws."""
        rho = self._nodes.spec.rhos(values)[0]
        return self._nodes.algebra.spatial_errors(rho, gamma, x) / values["sigma"]

    def _afresh(
        self,
        node: Node,
        at_node: LatentGaussian,
        values: Values,
        drawn: _AtNode,
        shifted_gamma: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return gamma and x for one draw, from the distribution at its own hyperparameters."""
        gaussian, node = self._at_own_values(node, values)
        variables, coefficients = gaussian.variables, gaussian.coefficients
        # The interpolated gamma may be what distorted the field, so its standard scores are kept
        # instead. That cannot be done if it has been weighted by its prior.
        gamma = shifted_gamma
        if not self._has_stand_in_prior:
            gamma = (
                coefficients.mean + at_node.coefficients.scores(drawn.gamma) @ coefficients.root.T
            )
        if self._schedule is None:
            return gamma, variables.mean + self._shaped_sampler(node, gaussian)(gamma)
        # The Markov moves have given the noise its shape, and only its size is changed.
        before = at_node.variables
        noise = drawn.deviations - (drawn.gamma - before.coefficients.mean) @ before.slopes.T
        noise *= np.sqrt(variables.variances_given_gamma / before.variances_given_gamma)
        return gamma, variables.base + gamma @ variables.slopes.T + noise

    def _at_own_values(self, node: Node, values: Values) -> tuple[LatentGaussian, Node]:
        """Return the distribution at other hyperparameters with a node's sites, and that as a node."""
        try:
            gaussian = self._nodes.algebra.given(values, node.sites)
            gaussian.coefficients.mean  # noqa: B018  (this is the step that can fail)
            return gaussian, replace(node, values=values)
        except np.linalg.LinAlgError:
            # Under a wider prior than the node's, its negative precisions leave no distribution.
            if (fit := self._nodes.fit(values, node.next_start)) is None:
                raise CheckError("expectation propagation does not settle at a draw") from None
            return fit.gaussian, Node.of(values, fit)

    def _confined(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Mend the small breaches of a bound or a constraint that the shift has left."""
        propagation = self._nodes.propagation
        if propagation is not None and propagation.rows.interval is not None:
            low, high = propagation.rows.interval
            field = x[:, : len(low)]
            # A value beyond a bound is reflected in it.
            field += 2 * (np.maximum(low - field, 0) - np.maximum(field - high, 0))
        return self._nodes.algebra.constrained(gamma, x)
