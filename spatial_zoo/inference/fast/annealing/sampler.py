"""Correct draws of the hyperparameters and the variables, each at its nearest node."""

from functools import partial
from typing import cast

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.annealing.bounded import draw_within_bounds
from spatial_zoo.inference.fast.annealing.chains import Chains, PriorRatio
from spatial_zoo.inference.fast.annealing.normal import NodeNormal
from spatial_zoo.inference.fast.annealing.schedule import FEWEST_CHAINS, Schedule
from spatial_zoo.inference.fast.completion import Completion, batches
from spatial_zoo.inference.fast.gaussian.coefficients import log_prior_ratio
from spatial_zoo.inference.fast.importance.pool import Pool
from spatial_zoo.inference.fast.nodes import Node
from spatial_zoo.inference.fast.propagation.sweeps import ExpectationPropagation
from spatial_zoo.progress import track


def _prior_ratio(completion: Completion, node: Node, points: np.ndarray) -> PriorRatio | None:
    """Return the ratio for draws at these points, if a Normal stands in for beta's prior."""
    spec = completion.nodes.spec
    if spec.priors.beta.kind != "other":
        return None
    weights = completion.surface.weights(points)

    def ratio(gamma: np.ndarray) -> np.ndarray:
        # The true prior is to hold for gamma as it will be once it has been shifted from the node.
        found = log_prior_ratio(spec, completion.shifted_gamma(node, weights, gamma))
        # A prior density of zero is kept finite, so that differences of it are never NaN.
        return np.fmax(found, -1e300)

    return ratio


def _at_node(
    completion: Completion,
    node: Node,
    normal: NodeNormal,
    points: np.ndarray,
    schedule: Schedule,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a state, widths and a log weight for each of the points."""
    rows, size = cast(ExpectationPropagation, completion.nodes.propagation).rows, len(points)
    if rows.interval is not None:
        state, widths, log_weights = draw_within_bounds(
            normal, node.sites, rows.interval, size, rng
        )
        if (prior_ratio := _prior_ratio(completion, node, points)) is not None:
            log_weights += prior_ratio(normal.gamma_of(state))
        return state, widths, log_weights

    # Any further chains repeat the points, and are then thrown away.
    count = max(size, FEWEST_CHAINS)
    prior_ratio = _prior_ratio(completion, node, points[np.arange(count) % size])
    log_ratios = partial(rows.log_ratios, values=node.values, sites=node.sites)
    chains = Chains(normal, log_ratios, prior_ratio, count, rng)
    log_weights = schedule.run(chains, node.skewness)
    return chains.state[:size], chains.widths[:size], log_weights[:size]


def annealed(
    completion: Completion, schedule: Schedule, draws: Values, rng: np.random.Generator
) -> Pool:
    """Return draws of the surface with what was drawn at their nodes, and the weights of that."""
    nodes, size = completion.nodes, len(draws["node"])
    found, log_weights = completion.blank(size), np.empty(size)
    for node, own in track(completion.by_node(draws), "Annealing"):
        normal = NodeNormal(nodes.algebra, node.values, nodes.gaussian(node))
        # Drawing within bounds starts with a dense factorisation, which all the draws should share.
        for batch in batches(own, normal.gaussian) if schedule.moves else [own]:
            state, found.widths[batch], log_weights[batch] = _at_node(
                completion, node, normal, draws["points"][batch], schedule, rng
            )
            found.gamma[batch], found.x[batch] = normal.gamma_of(state), normal.deviations_of(state)
        log_weights[own] -= node.log_constant
    at_nodes = {"node_gamma": found.gamma, "widths": found.widths, "deviations": found.x}
    return Pool(dict(draws) | at_nodes, log_weights)
