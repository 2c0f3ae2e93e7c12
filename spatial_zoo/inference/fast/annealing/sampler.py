"""Run the chains for draws of the hyperparameters, each at its nearest node."""

from functools import partial
from typing import cast

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.annealing.chains import Chains
from spatial_zoo.inference.fast.annealing.schedule import FEWEST_CHAINS, Schedule
from spatial_zoo.inference.fast.completion import Completion, batches
from spatial_zoo.inference.fast.gaussian.coefficients import log_prior_ratio
from spatial_zoo.inference.fast.importance.pool import Pool
from spatial_zoo.inference.fast.nodes import Node
from spatial_zoo.inference.fast.propagation.sweeps import ExpectationPropagation
from spatial_zoo.progress import track


def _prior_ratio(
    completion: Completion, node: Node, weights: np.ndarray, gamma: np.ndarray
) -> np.ndarray:
    # The true prior is to hold for gamma as it will be once it has been shifted from the node.
    return log_prior_ratio(completion.nodes.spec, completion.shifted_gamma(node, weights, gamma))


def annealed(
    completion: Completion, schedule: Schedule, draws: Values, rng: np.random.Generator
) -> Pool:
    """Return draws of the surface with what was drawn at their nodes, and the weights of that."""
    nodes, size = completion.nodes, len(draws["node"])
    rows = cast(ExpectationPropagation, nodes.propagation).rows
    has_stand_in_prior = nodes.spec.priors.beta.kind == "other"
    found, log_weights = completion.blank(size), np.empty(size)
    for node, own in track(completion.by_node(draws), "Annealing"):
        gaussian = nodes.gaussian(node)
        log_ratios = partial(rows.log_ratios, values=node.values, sites=node.sites)
        for batch in batches(own, gaussian):
            count, prior_ratio = max(len(batch), FEWEST_CHAINS), None
            if has_stand_in_prior:
                weights = completion.surface.weights(draws["points"][np.resize(batch, count)])
                prior_ratio = partial(_prior_ratio, completion, node, weights)
            chains = Chains(nodes.algebra, gaussian, log_ratios, prior_ratio, count, rng)
            kept = slice(len(batch))
            log_weights[batch] = schedule.run(chains, node.skewness)[kept] - node.log_constant
            found.gamma[batch] = chains.gamma[kept]
            found.widths[batch] = chains.widths[kept]
            found.x[batch] = chains.deviations[kept]
    at_nodes = {"node_gamma": found.gamma, "widths": found.widths, "deviations": found.x}
    return Pool(dict(draws) | at_nodes, log_weights)
