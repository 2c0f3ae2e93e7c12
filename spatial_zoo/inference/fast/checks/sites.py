"""What the sites miss, over the posterior of the hyperparameters."""

from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.annealing.planning import could_anneal
from spatial_zoo.inference.fast.hyperparameters.exploration import Explored
from spatial_zoo.inference.fast.nodes import Node, Nodes
from spatial_zoo.inference.fast.propagation.accuracy import Accuracy, accuracy
from spatial_zoo.inference.fast.result import CheckError

#: Expectation propagation passes its check if it moves no parameter by more sd than this.
MAX_ERROR = 0.1
# Sites that are this far off at the mode will not pass around it.
_HOPELESS_ERROR = 0.15
# The sites are worst where the field is widest. So the nodes are ranked by their skewness, and cut
# into strata at these shares of the posterior. One node is checked in each.
_STRATA = np.array([0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.82, 0.91, 0.97, 0.995, 1])
# The terms that follow the correction of the log likelihood are taken to be this share of it.
_NEXT_TERMS = 0.5
# A plane is fitted to the corrections as if there were this much more weight at a slope of zero.
_RIDGE = 0.01


class SiteErrors(NamedTuple):
    """A `correction` to the log likelihood at rows of points, and the errors that it leaves."""

    correction: Function = lambda points: np.zeros(len(points))
    #: The error of the log evidence.
    of_evidence: float = 0.0
    #: The most that beta or a hyperparameter is off, and that any tail is, in standard deviations.
    of_parameters: float = 0.0
    of_tails: float = 0.0


def off_by(error: float) -> str:
    """Say that the sites have failed their check."""
    return f"expectation propagation is off by {error:.2g} sd, above {MAX_ERROR}"


def _accuracy_at(nodes: Nodes, node: Node) -> Accuracy:
    if nodes.propagation is None:
        return Accuracy()
    return accuracy(nodes.propagation.rows, nodes.gaussian(node), node.values, node.sites)


def refuse_if_hopeless(nodes: Nodes, best: Node) -> None:
    """Give up before building a surface, if the sites fail at the mode beyond all mending."""
    if not could_anneal(nodes, best):
        refuse_if_far_off(nodes, best)


def refuse_if_far_off(nodes: Nodes, best: Node) -> None:
    """Give up if the sites are so far off at the mode that they will not pass around it."""
    if (error := _accuracy_at(nodes, best).of_marginals) > _HOPELESS_ERROR:
        raise CheckError(off_by(error))


def _checked_nodes(nodes: Nodes, explored: Explored) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that stand for the strata, and the share of the posterior that each does."""
    masses = np.bincount(explored.pool.values["node"], explored.pool.weights, len(nodes))
    order = np.argsort([node.skewness @ node.skewness for node in nodes])
    middles = (_STRATA[:-1] + _STRATA[1:]) / 2
    chosen = order[np.searchsorted(np.cumsum(masses[order]), middles)]
    distinct, stratum = np.unique(chosen, return_inverse=True)
    return distinct, np.bincount(stratum, np.diff(_STRATA))


def site_errors(nodes: Nodes, explored: Explored) -> SiteErrors:
    """Check the sites at a few nodes."""
    if nodes.propagation is None:
        return SiteErrors()
    chosen, shares = _checked_nodes(nodes, explored)
    each = [_accuracy_at(nodes, nodes[i]) for i in chosen]
    corrections, standard_errors, of_marginals, of_tails = np.transpose(each)
    mean = shares @ corrections
    change = corrections - mean

    # The correction is taken to be a plane in the hyperparameters, within the range that was seen.
    standardised = explored.surface.standardised
    z = standardised(explored.surface.nodes[chosen])
    centre = shares @ z
    weighted = (z - centre).T * shares
    slope = np.linalg.solve(
        weighted @ (z - centre) + _RIDGE * np.eye(len(centre)), weighted @ change
    )

    def correction(points: np.ndarray) -> np.ndarray:
        return mean + np.clip((standardised(points) - centre) @ slope, change.min(), change.max())

    # An error in the log density moves no mean by more sd than its own sd over the posterior.
    left = np.sqrt(shares @ (change - (z - centre) @ slope) ** 2)
    of_hyperparameters = np.hypot(left, _NEXT_TERMS * np.sqrt(shares @ change**2))
    of_evidence = np.hypot(_NEXT_TERMS * mean, shares @ standard_errors)
    of_parameters = max(of_hyperparameters, shares @ of_marginals)
    return SiteErrors(
        correction, float(of_evidence), float(of_parameters), float(shares @ of_tails)
    )
