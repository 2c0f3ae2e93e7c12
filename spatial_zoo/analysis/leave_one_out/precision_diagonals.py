"""The diagonal h of A'A for the filter A = M L, and the squares of A that it sums."""

from itertools import groupby

import numpy as np
from scipy import sparse

from spatial_zoo.analysis.draws import Node
from spatial_zoo.analysis.filter_columns import ROUGH, blocks, filter_columns
from spatial_zoo.analysis.sections import Section
from spatial_zoo.linalg.diagonals import exponential_diagonals
from spatial_zoo.processes import Independent
from spatial_zoo.processes.exponential import Exponential
from spatial_zoo.processes.within import Within
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.spec import Specification

# On a smaller map, filtering the identity takes less time than loading a compiled loop.
_SMALL = 200
# One Taylor series loses exp(2 x) to cancellation, where x is |rho| norm(W).
_ONE_SERIES = 6


def precision_diagonals(spec: Specification, nodes: list[Node]) -> np.ndarray:
    """Return h by node and row. The nodes of one structure are next to each other."""
    found = []
    for equation, some in groupby(nodes, lambda node: node.equation):
        found.append(_on_rows(spec, equation, *np.transpose([(x.rho, x.rho_error) for x in some])))
    return np.vstack(found)


def _on_rows(
    spec: Specification, equation: Equation, rho: np.ndarray, rho_error: np.ndarray
) -> np.ndarray:
    """Under fixed effects h is one period's, less what the effects take of it."""
    if not isinstance(error := equation.error, Within):
        return _at_all(equation, rho, rho_error)
    contrasts, one = error.contrasts, Section.of(spec).cut(equation)
    h = _at_all(one, rho, rho_error)
    for members in contrasts.classes.T:
        w = members[:, None] * one.error.precision(rho_error, np.ones(h.T.shape))
        h = h - (one.lag.apply_transposed(rho, w) ** 2 / w.sum(axis=0)).T
    h = np.tile(h * contrasts.free_periods / contrasts.periods, contrasts.periods)
    # A row that enters no contrast has no precision, and is not scored.
    return np.where(contrasts.informative, h, np.nan)


def _at_all(equation: Equation, rho: np.ndarray, rho_error: np.ndarray) -> np.ndarray:
    lag, error = equation.lag, equation.error
    if {type(lag), type(error)} == {Exponential, Independent} and lag.W.n > _SMALL:
        W, own = (lag.W, rho) if lag.dependent else (error.W, rho_error)
        if np.abs(own).max() * W.norm < _ONE_SERIES:
            # The terms of the series are the same at every node, so one pass serves them all.
            weights = np.ones(W.n) if error.scale is None else error.scale**2
            return exponential_diagonals(W.transposed, own, weights, ROUGH.drop)[2]
    return np.array([_at(Node(equation, *pair)) for pair in zip(rho, rho_error, strict=True)])


def _at(node: Node) -> np.ndarray:
    lag, error = node.equation.lag, node.equation.error
    if not lag.dependent and (known := error.precisions(node.rho_error)) is not None:
        return known
    # A bounded process has a sparse precision, even where its filter is a far-reaching root.
    lagged = (
        lag.apply(node.rho, units, ROUGH) for _, units in blocks(node, error=not error.bounded)
    )
    return np.concatenate([error.quadratic(node.rho_error, L, ROUGH) for L in lagged])


def squared_filter(node: Node) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the diagonal of A, and the transpose of its squared entries without the negligible."""
    squares, diagonal = [], []
    for start, units in blocks(node):
        block = filter_columns(node, units).T.tocsr()
        diagonal.append(block.diagonal(start))
        block.data **= 2
        block.data[block.data < 1e-10 * np.median(diagonal[-1] ** 2)] = 0
        block.eliminate_zeros()
        squares.append(block)
    return np.concatenate(diagonal), sparse.vstack(squares, format="csr")
