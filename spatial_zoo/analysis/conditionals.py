"""Log densities of the response: each place given all the others, and all places together.

With A = M L and innovations e = (A y - M Z beta) / sigma of precisions w, moving y_i by sigma d
adds d A_i to e. So only g = A'(w e) and h = diag(A' w A) are needed (Buerkner, Gabry and Vehtari).
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spatial_zoo.analysis.cavities import from_cavities
from spatial_zoo.analysis.draws import Draws, Group, Node
from spatial_zoo.analysis.filter_columns import ROUGH, blocks, check_reach, filter_columns
from spatial_zoo.analysis.sections import Section
from spatial_zoo.analysis.shared_field import row_densities
from spatial_zoo.analysis.zero_sum import ZeroSumMoves
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.likelihoods import Latent, ScaleMixture
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.processes.laplacian import ICAR
from spatial_zoo.processes.within import Within
from spatial_zoo.progress import track
from spatial_zoo.specification.nest import Nest
from spatial_zoo.specification.spec import Specification

_PRECISION_NODES = 32


def _precision_diagonal(node: Node) -> np.ndarray:
    lag, error = node.equation.lag, node.equation.error
    if not lag.dependent and (known := error.precisions(node.rho_error)) is not None:
        return known
    # A bounded process has a sparse precision, even where its filter is a far-reaching root.
    lagged = (
        lag.apply(node.rho, units, ROUGH) for _, units in blocks(node, error=not error.bounded)
    )
    return np.concatenate([error.quadratic(node.rho_error, L, ROUGH) for L in lagged])


def _diagonal(spec: Specification, node: Node) -> np.ndarray:
    """Return h. Under fixed effects it is one period's, less what the effects take of it."""
    if not isinstance(error := node.equation.error, Within):
        return _precision_diagonal(node)
    contrasts, one = error.contrasts, Section.of(spec).cut(node.equation)
    h = _precision_diagonal(Node(one, node.rho, node.rho_error))
    for members in contrasts.classes.T:
        w = members * one.error.precision(node.rho_error, np.ones(len(h)))
        h = h - one.lag.apply_transposed(node.rho, w) ** 2 / w.sum()
    h = np.tile(h * contrasts.free_periods / contrasts.periods, contrasts.periods)
    # A row that enters no contrast has no precision, and is not scored.
    return np.where(contrasts.informative, h, np.nan)


def _squared_filter(node: Node) -> tuple[np.ndarray, sparse.csr_array]:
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


def _gaussian_score(batch: Group) -> np.ndarray:
    (rho, rho_error), y = batch.rhos, batch.field()
    return batch.mix(
        lambda s: s.lag.apply_transposed(rho, s.error.precision(rho_error, batch.errors(s, y)))
    )


def _transposed_filter(batch: Group, v: np.ndarray) -> np.ndarray:
    rho, rho_error = batch.rhos
    return batch.mix(lambda s: s.lag.apply_transposed(rho, s.error.apply_transposed(rho_error, v)))


def _batches(group: Group) -> list[tuple[slice, Group]]:
    """Integrating over a latent field holds many copies of it."""
    return list(group.batches(len(group.spec.y) * (16 if group.spec.likelihood.latent else 1)))


def _scores(group: Group) -> Iterator[tuple[Group, np.ndarray, np.ndarray]]:
    """Yield batches with their g and h."""
    nodes, weights = group.nodes()
    diagonals = np.array([_diagonal(group.spec, node) for node in nodes])
    for cut, batch in _batches(group):
        yield batch, _gaussian_score(batch), (weights[cut] @ diagonals).T


def _gaussian(group: Group) -> Iterator[tuple[Group, np.ndarray]]:
    for batch, g, h in _scores(group):
        yield batch, (np.log(h) - g**2 / h - LOG_2PI) / 2 - np.log(batch.values["sigma"])


def _mixture(
    group: Group, likelihood: ScaleMixture, rng: np.random.Generator
) -> Iterator[tuple[Group, np.ndarray]]:
    """Condition on the other places' variances, drawn exactly, and integrate out place i's own.

    Importance sampling stays valid with those variances among the parameters. Conditioning on v_i
    too would be simpler, but would give outliers unusable weights.
    """
    nodes, weights = group.nodes()
    check_reach(nodes, len(group.spec.y))
    diagonals, squares = zip(*map(_squared_filter, nodes), strict=True)
    for cut, batch in _batches(group):
        e = batch.innovations()
        w = likelihood.precisions(e, batch.values, rng)
        g = _transposed_filter(batch, w * e)
        h = sum(square @ w * share for square, share in zip(squares, weights[cut].T, strict=True))
        a = (weights[cut] @ np.array(diagonals)).T
        b, c = g - a * w * e, np.maximum(h - a * a * w, 0)

        prior = likelihood.precision_prior(batch.values)
        grid = np.geomspace(prior.ppf(1e-8), prior.isf(1e-8), _PRECISION_NODES)
        mass = prior.pdf(grid) * grid
        total = np.full(e.shape, -np.inf)
        for own, log_mass in zip(grid, np.log(mass / mass.sum(axis=0)), strict=True):
            precision = c + a * a * own
            exponent = (b * (b + 2 * a * own * e) - c * own * e**2) / precision
            total = np.logaddexp(total, log_mass + (exponent + np.log(own / precision)) / 2)
        marginal = likelihood.innovation_density(e, batch.values)
        yield batch, marginal - total - np.log(batch.values["sigma"])


def _given_field(batch: Group, likelihood: Latent) -> np.ndarray:
    seen = np.flatnonzero(batch.spec.scored)
    return likelihood.at(seen).log_density(batch.spec.y[seen], batch.unknown[:, seen], batch.values)


def _without_field(group: Group, likelihood: Latent) -> Iterator[tuple[Group, np.ndarray]]:
    """Integrate each place's likelihood over its own field, given the field everywhere else.

    Conditioning on its own too would give importance weights with no variance to speak of.
    """
    spec, error = group.spec, group.equations[0].error
    seen = np.flatnonzero(spec.scored)
    mean_density = likelihood.at(seen).mean_density_of(spec.y[seen])
    moves = ZeroSumMoves(spec, likelihood, error) if isinstance(error, ICAR) else None
    for batch, *prior in _scores(group):
        g, h = moves.with_the_rest(batch, *prior) if moves else prior
        field, sigma = batch.unknown[:, seen], batch.values["sigma"][:, None]
        g, h = g[seen].T, h[seen].T
        values = np.full((len(spec.y), len(field)), np.nan)
        values[seen] = mean_density(
            field - sigma * g / h, sigma / np.sqrt(h), field, batch.values
        ).T
        if moves and len(moves.small):
            values[moves.small] = moves.in_small_parts(batch, *prior).T
        yield batch, values


def _in_places(group: Group, likelihood: Latent, nest: Nest) -> Iterator[tuple[Group, np.ndarray]]:
    for batch, g, h in _scores(group):
        yield batch, row_densities(batch, likelihood, nest, g, h)


def conditional_log_densities(draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (positions of draws, log p(y_i | y_-i) by those draws and the scored places)."""
    if (cavities := from_cavities(draws)) is not None:
        yield from cavities
        return
    spec = draws.spec
    likelihood = spec.likelihood
    # The extra variances are part of the estimator, not of the answer, so their seed is fixed.
    rng = np.random.default_rng(0)
    for group in draws.groups():
        if isinstance(likelihood, Latent) and (nest := spec.spatial.nest) is not None:
            batches = _in_places(group, likelihood, nest)
        elif isinstance(likelihood, Latent):
            batches = _without_field(group, likelihood)
        elif isinstance(likelihood, ScaleMixture):
            batches = _mixture(group, likelihood, rng)
        else:
            batches = _gaussian(group)
        for batch, values in track(batches, "Leaving each place out", len(_batches(group))):
            yield batch.positions, values[spec.scored].T


def _joint(batch: Group, on: Determinants) -> np.ndarray:
    likelihood = batch.spec.likelihood
    rho, rho_error = batch.rhos
    if isinstance(likelihood, Latent):
        return _given_field(batch, likelihood).sum(axis=1)
    if isinstance(likelihood, ScaleMixture):
        total = likelihood.innovation_density(batch.innovations(), batch.values).sum(axis=0)
    else:
        y = batch.field()
        squares = batch.mix(lambda s: s.error.quadratic(rho_error, batch.errors(s, y)))
        total = -(squares + batch.spec.equation.size * LOG_2PI) / 2
    equation = batch.equations[0]
    total += equation.log_jacobian(rho, rho_error, on)
    return total - equation.size * np.log(batch.values["sigma"])


def log_likelihoods(draws: Draws, on: Determinants) -> np.ndarray:
    """Return log p(y | parameters) for each draw; over a latent field, given that field."""
    result = np.empty(draws.size)
    for group in draws.groups():
        for _, batch in group.batches(len(draws.spec.y)):
            result[batch.positions] = _joint(batch, on)
    return result
