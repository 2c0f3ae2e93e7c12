"""Integrate a row's own group intercept out of its conditional distribution.

In a group of two, the intercept follows each row closely. Leaving that row out then changes the
posterior so much that importance weights fail. Given everything else, the row's field and its
intercept are a Normal pair, so the intercept can be integrated out in closed form.

Write B for the indicators of the groups, Q for the precision of the errors, and measure everything
in units of sigma. The pair's precision is [[h, c], [c, d]], where c is the row's entry of -L'QB in
its own group's column, and d is that group's entry of B'QB plus the intercept's prior precision.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from spatial_zoo.analysis.draws import Group, Node
from spatial_zoo.analysis.filter_columns import ROUGH, column_size
from spatial_zoo.latent import Component
from spatial_zoo.latent.conditional import EachGivenRest

# The groups are filtered in blocks that have about this many entries afterwards.
_BLOCK_ENTRIES = 5_000_000


def _couplings(node: Node, B: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return c for each row, and the diagonal of B'QB."""
    lag, error = node.equation.lag, node.equation.error
    rows, levels = B.shape
    # Q reaches twice as far as the filter, and so about four times as many places.
    reach = min(4 * column_size(node, error=not error.bounded), levels)
    blocks = min(levels, int(1 + rows * reach // _BLOCK_ENTRIES))
    c, squares = np.zeros(rows), []
    for some in np.array_split(np.arange(levels), blocks):
        own = B[:, some]
        weighted = error.precision(node.rho_error, own, ROUGH)
        c -= (own * lag.apply_transposed(node.rho, weighted, ROUGH)).sum(axis=1)
        squares.append((own * weighted).sum(axis=0))
    return c, np.concatenate(squares)


class _Intercepts:
    """One term (1|g), with its couplings at the nodes in rho."""

    def __init__(self, term: Component, nodes: list[Node]) -> None:
        self._term = term
        each = zip(*(_couplings(node, term.projector) for node in nodes), strict=True)
        self._c, self._squares = map(np.column_stack, each)

    def integrated(
        self, given: EachGivenRest, batch: Group, weights: np.ndarray, weighted_errors: np.ndarray
    ) -> EachGivenRest:
        """Return the conditionals without this term's own intercept, by a Schur complement."""
        term, sigma = self._term, batch.values["sigma"]
        B = term.projector
        prior_precision = (sigma / batch.values[term.scale]) ** 2
        c, d = self._c @ weights.T, self._squares @ weights.T + prior_precision
        gradient = prior_precision * batch.values[term.name].T / sigma - B.T @ weighted_errors
        return EachGivenRest(
            given.gradient - c * (B @ (gradient / d)), given.curvature - c**2 * (B @ (1 / d))
        )


def without_own_intercepts(
    group: Group, conditionals: Callable[[slice], EachGivenRest]
) -> Callable[[slice], EachGivenRest]:
    """Return `conditionals` with each row's intercept integrated out, if the rows are the places.

    Of several terms, a row takes the one that widens its distribution most.
    """
    spatial = group.spec.spatial
    terms = [term for term in spatial.terms if term.gmrf.independent]
    if not terms or spatial.field in group.spec.components:
        return conditionals
    nodes, weights = group.nodes()
    each = [_Intercepts(term, nodes) for term in terms]

    def of_slice(cut: slice) -> EachGivenRest:
        batch, given = group.part(cut), conditionals(cut)
        field, rho_error = batch.field(), batch.rhos[1]
        weighted_errors = batch.mix(lambda s: s.error.precision(rho_error, batch.errors(s, field)))
        best = given
        for intercepts in each:
            found = intercepts.integrated(given, batch, weights[cut], weighted_errors)
            wider = found.curvature < best.curvature
            gradient = np.where(wider, found.gradient, best.gradient)
            best = EachGivenRest(gradient, np.where(wider, found.curvature, best.curvature))
        return best

    return of_slice
