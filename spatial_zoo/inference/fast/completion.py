"""Complete draws of the hyperparameters with draws of beta and the other variables.

Factorising at every draw would cost too much. So a draw of the variables comes from its nearest
node, and is then shifted and stretched to the means and standard deviations that the nodes
interpolate at its own hyperparameters.

Where sigma is very small, even a slight shift is large beside the errors u, and the shifted field
no longer obeys its equation. And a stretch can upset the `Balance` of terms whose sum the data fix.
A draw that is spoiled in either way is noticed, and is drawn at its own hyperparameters.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Function, Values
from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian, Sites
from spatial_zoo.inference.fast.hyperparameters.space import single_draws
from spatial_zoo.inference.fast.hyperparameters.surface import Surface
from spatial_zoo.inference.fast.nodes import Node, Nodes
from spatial_zoo.inference.fast.propagation import shapes
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.inference.fast.shifting import Balance, Shift
from spatial_zoo.progress import track

# A shift may change a draw's innovations by this much in mean square. Their own is one.
_MOST_DISTORTION = 0.15
# Their own mean square may change by this much, which is a fifth of their standard deviation.
_MOST_GROWTH = 0.44
# The draws furthest from a node are checked first. If this many are sound, so are the rest.
_FIRST_CHECKED = 8
# Arrays of this many values stay in the processor's cache. Fewer draws would waste a sparse solve.
_BATCH_VALUES, _FEWEST_IN_BATCH = 60_000, 16
# Draws that are solved afresh may take this share of a loop's budget, or one solve for each node.
_AFRESH_SHARE = 0.5
# Past that budget spoiled draws are kept, with a warning if they are more than this share.
_MOST_LEFT_SPOILED = 0.01
# In a row whose sd is above the first of these, a shift may cost the second in log likelihood.
_WIDE_SD, _MOST_HARM = 1.0, 3.0

#: Rows of gamma and of the variables. At a node, the variables are less their mean.
type _Pair = tuple[np.ndarray, np.ndarray]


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


def _some(values: Values, rows: np.ndarray) -> Values:
    return {name: value[rows] for name, value in values.items()}


def batches(rows: np.ndarray, gaussian: LatentGaussian) -> list[np.ndarray]:
    """Cut the draws at a node into batches that suit the processor's cache."""
    values = max(len(gaussian.variables.base), gaussian.site_count)
    return np.array_split(
        rows, math.ceil(len(rows) / max(_FEWEST_IN_BATCH, _BATCH_VALUES // values))
    )


class Completion:
    """Draws the variables at the nodes, and shifts them to each draw's own hyperparameters.

    It takes draws of the surface, with all that `Surface.at` gives. They may bring with them what
    has already been drawn at their nodes: "node_gamma" with its "widths", and perhaps also the
    "deviations" of the variables from their mean.
    """

    def __init__(self, nodes: Nodes, surface: Surface, rng: np.random.Generator) -> None:
        self.nodes, self.surface, self._rng = nodes, surface, rng
        self._of_gamma, self._of_variables = Shift.of_gamma(nodes), Shift.of_variables(nodes)
        # Where the field of every row is a variable, the check of its innovations sees the balance.
        is_a_sum = nodes.spec.components and not nodes.spec.stored_rows.all()
        self._balance = Balance(nodes) if is_a_sum else None
        self._solves_left = max(int(_AFRESH_SHARE * nodes.affordable_solves), len(nodes))
        self._left_spoiled = 0

    def blank(self, size: int) -> Completed:
        """Return room for so many draws."""
        return Completed.blank(self.nodes, size)

    def by_node(self, draws: Values) -> list[tuple[Node, np.ndarray]]:
        """Return each node with the draws that it is nearest to, the furthest of them first."""
        order = np.lexsort((-draws["distance"], draws["node"]))
        each = np.split(order, np.flatnonzero(np.diff(draws["node"][order])) + 1)
        return [(self.nodes[draws["node"][rows[0]]], rows) for rows in each]

    def shifted_gamma(self, node: Node, weights: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """Move rows of gamma from a node to the points that have these interpolation `weights`."""
        stretch = self._of_gamma.stretch(node.of_gamma, {}, weights, {})
        return self._of_gamma.means(weights, {}) + stretch * (gamma - node.of_gamma.mean)

    def with_coefficients(self, draws: Values) -> dict[str, np.ndarray]:
        """Add "node_gamma" and its "widths" to the draws, and "gamma" as it is once shifted."""
        blank = Completed.blank(self.nodes, len(draws["node"]), with_variables=False)
        gamma, widths, shifted = blank.gamma, blank.widths, blank.gamma.copy()
        for node, rows in self.by_node(draws):
            gamma[rows], widths[rows] = node.coefficients.draw(len(rows), self._rng)
            weights = self.surface.weights(draws["points"][rows])
            shifted[rows] = self.shifted_gamma(node, weights, gamma[rows])
        return dict(draws) | {"node_gamma": gamma, "widths": widths, "gamma": shifted}

    def at(self, draws: Values) -> Completed:
        """Return the completed draws."""
        result = self.blank(len(draws["node"]))
        for node, rows in track(self.by_node(draws), "Drawing"):
            if "node_gamma" in draws:
                drawn = draws["node_gamma"][rows], draws["widths"][rows]
            else:
                drawn = node.coefficients.draw(len(rows), self._rng)
            result.gamma[rows], result.widths[rows] = drawn
            self._fill(result, node, rows, draws)
        if (share := self._left_spoiled / len(result.gamma)) > _MOST_LEFT_SPOILED:
            warn(
                f"In {share:.0%} of the draws the coefficients, the field and the groups' effects "
                "do not quite fit together, and solving each draw would take too long. Each has "
                "its right posterior, but intervals of their sums, such as fitted values, may be "
                "too wide. Ask for fewer draws, or use method='nuts'.",
                AccuracyWarning,
            )
        return result

    def _fill(self, result: Completed, node: Node, rows: np.ndarray, draws: Values) -> None:
        """Shift these `rows` of gamma from their node, and fill in the variables."""
        gaussian = self.nodes.gaussian(node)
        sample = None if "deviations" in draws else self._sampler(node, gaussian)
        # Only a field behind a link can have so small a sigma. And once a batch is sound, so are
        # the later ones, which lie nearer to the node.
        propagation = self.nodes.propagation
        may_be_distorted = propagation is not None and propagation.rows.has_link
        probes = self._balance.probes(gaussian, self._rng) if self._balance else np.empty(0)
        for batch in batches(rows, gaussian):
            points, node_gamma = draws["points"][batch], result.gamma[batch]
            deviations = draws["deviations"][batch] if sample is None else sample(node_gamma)
            weights, values = self.surface.weights(points), self.nodes.space.values(points)
            gamma = self.shifted_gamma(node, weights, node_gamma)
            stretch = self._of_variables.stretch(node.of_variables, node.values, weights, values)
            x = self._of_variables.means(weights, values)
            x += stretch * deviations

            spoiled = np.zeros(len(batch), dtype=bool)
            if may_be_distorted:
                spoiled[self._distorted(node, values, (node_gamma, deviations), (gamma, x))] = True
                may_be_distorted = bool(spoiled.any())
            if self._balance is not None:
                of_gamma = self._of_gamma.stretch(node.of_gamma, {}, weights, {})
                spoiled |= self._balance.is_lost(probes, of_gamma, stretch)
            for one in self._within_budget(np.flatnonzero(spoiled))[:, None]:
                at_node = node_gamma[one], deviations[one] if sample is None else None
                gamma[one], x[one] = self._afresh(
                    node, gaussian, _some(values, one), at_node, gamma[one]
                )
            self._undo_implausible(node, gaussian, (node_gamma, deviations), (gamma, x))
            result.gamma[batch], result.x[batch] = gamma, self._confined(gamma, x)

    def _within_budget(self, spoiled: np.ndarray) -> np.ndarray:
        """Return as many of the spoiled draws as can still be solved, and count the others."""
        solved = spoiled[: self._solves_left]
        self._solves_left -= len(solved)
        self._left_spoiled += len(spoiled) - len(solved)
        return solved

    def _sampler(self, node: Node, gaussian: LatentGaussian) -> Function:
        """Return the function from rows of gamma to draws of the variables less their mean."""
        propagation, variables = self.nodes.propagation, gaussian.variables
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

    def _undo_implausible(
        self, node: Node, gaussian: LatentGaussian, at_node: _Pair, shifted: _Pair
    ) -> None:
        """Put back at the node any draw that the shift has carried to where the data rule it out.

        A count of zero is a wall to a wide field, and a stretch can carry a draw through it.
        """
        propagation = self.nodes.propagation
        if propagation is None or not self.nodes.spec.likelihood.noisy:
            return
        if not len(wide := np.flatnonzero(gaussian.at_sites.sd > _WIDE_SD)):
            return
        before = at_node[0], at_node[1] + node.of_variables.mean
        # Sites of zero leave the likelihood itself.
        nothing = Sites(*np.zeros((2, len(node.skewness))))
        field = np.vstack(
            [self.nodes.algebra.at_sites(node.values, *pair)[:, wide] for pair in (before, shifted)]
        )
        then, now = np.vsplit(propagation.rows.log_ratios_of(node.values, nothing, wide, field), 2)
        implausible = (then - now).max(axis=1) > _MOST_HARM
        for moved, original in zip(shifted, before, strict=True):
            moved[implausible] = original[implausible]

    def _distorted(self, node: Node, values: Values, at_node: _Pair, shifted: _Pair) -> np.ndarray:
        """Return the draws whose innovations were much changed when they were `shifted`."""
        spec = self.nodes.spec
        error, rho_error = spec.equation.error, spec.rhos(node.values)[1].item()

        def among(draws: np.ndarray) -> np.ndarray:
            before = at_node[0][draws], at_node[1][draws] + node.of_variables.mean
            own = _some(values, draws)
            then = self._scaled_errors(node.values, *before)
            now = self._scaled_errors(own, shifted[0][draws], shifted[1][draws])
            is_distorted = error.roughness(rho_error, now - then) > _MOST_DISTORTION * len(now)
            if error.markov:
                # Errors that suit the node's rho may not suit the draw's, even if they are unmoved.
                growth = error.quadratic(spec.rhos(own)[1], now) - error.quadratic(rho_error, then)
                is_distorted |= abs(growth) > _MOST_GROWTH * len(now)
            return np.flatnonzero(is_distorted)

        every = np.arange(len(shifted[0]))
        among_furthest = among(every[:_FIRST_CHECKED])
        return among(every) if len(among_furthest) else among_furthest

    def _scaled_errors(self, values: Values, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return u / sigma, places by draws."""
        rho = self.nodes.spec.rhos(values)[0]
        return self.nodes.algebra.spatial_errors(rho, gamma, x) / values["sigma"]

    def _afresh(
        self,
        node: Node,
        of_node: LatentGaussian,
        values: Values,
        at_node: tuple[np.ndarray, np.ndarray | None],
        shifted_gamma: np.ndarray,
    ) -> _Pair:
        """Return one draw from the distribution at its own hyperparameters.

        `at_node` has its gamma at the node, and its deviations there if Markov moves made them.
        """
        gaussian, node = self._at_own_values(node, values)
        variables, coefficients = gaussian.variables, gaussian.coefficients
        node_gamma, deviations = at_node
        # The interpolated gamma may be what distorted the field, so its standard scores are kept
        # instead. That cannot be done if it has been weighted by its prior.
        gamma = shifted_gamma
        if coefficients.prior.kind != "other":
            scores = of_node.coefficients.scores(node_gamma)
            gamma = coefficients.mean + scores @ coefficients.root.T
        if deviations is None:
            return gamma, variables.mean + self._sampler(node, gaussian)(gamma)
        # The moves have given the noise its shape, and only its size is changed.
        before = of_node.variables
        noise = deviations - (node_gamma - before.coefficients.mean) @ before.slopes.T
        noise *= np.sqrt(variables.variances_given_gamma / before.variances_given_gamma)
        return gamma, variables.base + gamma @ variables.slopes.T + noise

    def _at_own_values(self, node: Node, values: Values) -> tuple[LatentGaussian, Node]:
        """Return the distribution at other hyperparameters with a node's sites, also as a node."""
        try:
            if self.nodes.propagation is None:  # A Normal response has exact sites of its own.
                return self.nodes.fitter.fit(values, node.sites).gaussian, node
            gaussian = self.nodes.algebra.given(values, node.sites)
            gaussian.coefficients.mean  # noqa: B018  (this is the step that can fail)
            return gaussian, replace(node, values=values)
        except np.linalg.LinAlgError:
            # Under a wider prior than the node's, its negative precisions leave no distribution.
            if (fit := self.nodes.fit(values, node.next_start)) is None:
                raise CheckError("expectation propagation does not settle at a draw") from None
            return fit.gaussian, Node.of(values, fit)

    def _confined(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Mend the small breaches of a bound or a constraint that the shift has left."""
        propagation = self.nodes.propagation
        if propagation is not None and propagation.rows.interval is not None:
            low, high = propagation.rows.interval
            field = x[:, : len(low)]
            # A value beyond a bound is reflected in it.
            field += 2 * (np.maximum(low - field, 0) - np.maximum(field - high, 0))
            field.clip(low, high, out=field)
        return self.nodes.algebra.constrained(gamma, x)
