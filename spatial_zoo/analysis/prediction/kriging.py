"""Draw the field at new places, the last of the joint design, given it at the fitted ones."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from spatial_zoo.aliases import Function
from spatial_zoo.analysis.draws import Group, Node
from spatial_zoo.analysis.filter_columns import ROUGH, check_reach, filter_columns, unit_columns
from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.latent.conditional import BlockGivenRest
from spatial_zoo.likelihoods import ScaleMixture
from spatial_zoo.linalg.constraints import RIDGE, ConstrainedFactors, Constraints
from spatial_zoo.processes import NUMERIC
from spatial_zoo.processes.laplacian import Intrinsic
from spatial_zoo.progress import track

SWEEPS = 20
# Links from a new place weaker than this share of its strongest are left out of the Gibbs sweeps.
_NEGLIGIBLE = 1e-5
# An ICAR has no noise of its own. It is kriged as if it had this share.
_TIGHT = 1e-12


def _new_columns(node: Node, n: int) -> sparse.csr_array:
    """Return the columns of L that belong to new places."""
    total = node.equation.W.n
    return node.equation.lag.apply(node.rho, unit_columns(total, np.arange(n, total)))


def _times_field(rows: sparse.csr_array, group: Group) -> np.ndarray:
    """Multiply by the fitted places' field: one column, or one for each draw if it varies."""
    unknown = group.spec.unknown
    product = (rows @ np.where(unknown, 0, group.spec.y))[:, None]
    if not unknown.any():
        return product
    rows = rows[:, np.flatnonzero(unknown)]
    used = np.unique(rows.indices)
    return product + rows[:, used] @ group.unknown[:, used].T


def draw_field(group: Group, rng: np.random.Generator) -> np.ndarray:
    """Return the field, draws by new places."""
    if isinstance(likelihood := group.spec.likelihood, ScaleMixture):
        return _mixture(group, likelihood, rng)
    if isinstance(error := group.equations[0].error, Intrinsic):
        return _intrinsic(group, error, rng)
    return _gaussian(group, rng)


def _intrinsic(group: Group, error: Intrinsic, rng: np.random.Generator) -> np.ndarray:
    """Return draws by new places: a draw from the prior, plus the kriging of what it misses.

    An ICAR's fitted places sum to zero already, and that would leave the new ones no freedom. So a
    part that has fitted places is not held to it again.
    """
    n, (nodes, weights) = len(group.spec.y), group.nodes(inverse=True)
    laplacian, Z = error.laplacian, group.equations[0].Z
    fitted = np.arange(len(Z)) < n
    constraints = Constraints.none(len(Z))
    if error.proper:
        constraints = Constraints.sum_to_zero(laplacian.parts).for_precision(laplacian.R.csr)
    solvers = []
    for node in nodes:
        share = error.share(node.rho_error)
        trust = share / max(1 - share, _TIGHT)
        factors = laplacian.pattern.factors(laplacian.entries, trust * fitted + RIDGE)
        solvers.append((trust, ConstrainedFactors(factors, constraints)))
    scale = np.ones((len(Z), 1)) if error.scale is None else error.scale[:, None]
    result = np.empty((len(group.positions), len(Z) - n))
    for cut, batch in track(list(group.batches(len(Z))), "Predicting"):
        innovations: Callable = partial(rng.standard_normal, (len(Z), len(batch.positions)))
        field = group.equations[0].predictor(batch.values)
        field += batch.values["sigma"] * error.noise(batch.rhos[1], innovations, NUMERIC)
        missed = np.zeros(field.shape)
        missed[:n] = scale[:n] * (batch.field() - field[:n])
        for (trust, solver), weight in zip(solvers, weights[cut].T, strict=True):
            field[n:] += solver.solve(trust * missed)[n:] * weight / scale[n:]
        result[cut] = field[n:].T
    return result


def _gaussian(group: Group, rng: np.random.Generator) -> np.ndarray:
    """Return draws by new places: Normal with precision P_nn / sigma^2, for P = L' Q L.

    The mean solves P_nn x = (L' Q predictor)_n - P_no y. For given noise a draw is a smooth
    function of rho, so P_nn is factorised at a few nodes instead of once for every draw.
    """
    n, (nodes, weights) = len(group.spec.y), group.nodes(inverse=True)
    new = nodes[0].equation.W.n - n
    noise = rng.standard_normal((new, len(group.positions))) * group.values["sigma"]
    result, order = np.zeros(noise.shape), None
    for node, weight in track(zip(nodes, weights.T, strict=True), "Predicting", len(nodes)):
        equation = node.equation
        QL = equation.error.precision(node.rho_error, _new_columns(node, n))
        P = equation.lag.apply_transposed(node.rho, QL).T.tocsr()
        given_fitted = BlockGivenRest(P[:, n:], order)
        order = given_fitted.order
        from_predictor = equation.predictor.filtered(QL.T)
        for cut, batch in group.batches(new):
            pull = from_predictor(batch.values) - _times_field(P[:, :n], batch)
            result[:, cut] += given_fitted.draw(pull, noise[:, cut]) * weight[cut]
    return result.T


def _mixture(group: Group, likelihood: ScaleMixture, rng: np.random.Generator) -> np.ndarray:
    """Return draws by new places, by Gibbs sweeps between them and the innovations' variances.

    The innovations that new places touch are e = offset + C x, with C their columns of M L.
    """
    n, (nodes, weights) = len(group.spec.y), group.nodes()
    total = nodes[0].equation.W.n
    check_reach(nodes, total - n)
    columns = [filter_columns(node, unit_columns(total, np.arange(n, total))) for node in nodes]
    size = sparse.coo_array(sum(map(abs, columns)))
    strong = size.data > _NEGLIGIBLE * size.max(axis=0).toarray()[size.col]
    row, col = size.row[strong], size.col[strong]
    touched, local = np.unique(row, return_inverse=True)
    entries = np.array([C[row, col] for C in columns])

    check_reach(nodes, len(touched))
    on_field, on_mean = [], []
    for node in nodes:
        equation, units = node.equation, unit_columns(size.shape[0], touched)
        M = equation.error.apply_transposed(node.rho_error, units, ROUGH)
        on_mean.append(equation.predictor.filtered(M.T))
        on_field.append(equation.lag.apply_transposed(node.rho, M, ROUGH).T.tocsr()[:, :n])

    result = np.empty((len(group.positions), size.shape[1]))
    for cut, batch in track(list(group.batches(len(row))), "Predicting"):
        sigma, count = batch.values["sigma"], len(batch.positions)
        offset = sum(
            (_times_field(A, batch) - B(batch.values)) * weight
            for A, B, weight in zip(on_field, on_mean, weights[cut].T, strict=True)
        )
        # All the draws of a batch are solved at once, as blocks of one sparse system.
        block = np.arange(count)[:, None]
        at = (block * len(touched) + local).ravel(), (block * size.shape[1] + col).ravel()
        C = sparse.csr_array(((weights[cut] @ entries).ravel(), at))
        own = {name: np.repeat(batch.values[name], len(touched)) for name in likelihood.parameters}
        precisions = partial(likelihood.precisions, values=own, rng=rng)
        x = _gibbs(C, (offset / sigma).T.ravel(), precisions, rng)
        result[cut] = x.reshape(count, -1) * sigma[:, None]
    return result


def _gibbs(
    C: sparse.csr_array, offset: np.ndarray, precisions: Function, rng: np.random.Generator
) -> np.ndarray:
    """Draw x such that offset + C x has independent entries, whose `precisions` can be drawn."""
    squares, shape = C.power(2).T, (C.shape[1],) * 2
    x, w = np.zeros(C.shape[1]), np.ones(len(offset))
    for sweep in range(-1, SWEEPS):
        # The first pass only finds the centre, so that later tolerances are relative to the noise.
        noise = rng.standard_normal(len(w)) * np.sqrt(w) * (sweep >= 0)
        system = LinearOperator(shape, lambda v, w=w: C.T @ (w * (C @ v)), dtype=float)
        target = C.T @ (noise - w * (offset + C @ x))
        step, failed = cg(system, target, rtol=1e-4, M=sparse.diags_array(1 / (squares @ w)))
        if failed:
            warn(
                "The predictions' linear system did not converge; do not trust them.",
                AccuracyWarning,
            )
        x += step
        w = precisions(offset + C @ x)
    return x
