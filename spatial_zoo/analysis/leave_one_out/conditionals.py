"""Log densities of the response: each place given all the others, and all places together.

With A = M L and innovations e = (A y - M Z beta) / sigma of precisions w, moving y_i by sigma d
adds d A_i to e. So only g = A'(w e) and h = diag(A' w A) are needed (Buerkner, Gabry and Vehtari).
"""

from collections.abc import Callable, Iterator

import numpy as np

from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.analysis.filter_columns import check_reach
from spatial_zoo.analysis.leave_one_out.cavities import from_cavities
from spatial_zoo.analysis.leave_one_out.precision_diagonals import (
    precision_diagonals,
    squared_filter,
)
from spatial_zoo.analysis.leave_one_out.shared_field import row_densities
from spatial_zoo.analysis.leave_one_out.zero_sum import ZeroSumMoves
from spatial_zoo.analysis.low_rank import Factored, filtered, mapped
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.likelihoods import Latent, ScaleMixture
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.threads import in_threads
from spatial_zoo.processes.laplacian import ICAR
from spatial_zoo.progress import track
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.nest import Nest

_PRECISION_NODES = 32
# So many values stay in the processor's cache while they are gone over at each of those nodes.
_TILE = 16_000


def _score(s: Equation, rho: np.ndarray, rho_error: np.ndarray, u: np.ndarray) -> np.ndarray:
    return s.lag.apply_transposed(rho, s.error.precision(rho_error, u))


def _transposed_filter(batch: Group, v: np.ndarray) -> np.ndarray:
    rho, rho_error = batch.rhos
    return batch.mix(lambda s: s.lag.apply_transposed(rho, s.error.apply_transposed(rho_error, v)))


def _batches(group: Group) -> list[tuple[slice, Group]]:
    """Integrating over a latent field holds many copies of it."""
    return list(group.batches(len(group.spec.y) * (16 if group.spec.likelihood.latent else 1)))


def _scorer(group: Group) -> Callable[[slice], tuple[np.ndarray, np.ndarray]]:
    """Return what gives g and h for a slice of the draws. An h that they share is one column."""
    nodes, weights = group.nodes()
    diagonals, score = precision_diagonals(group.spec, nodes).T, mapped(group, _score)
    if (diagonals == diagonals[:, :1]).all():
        return lambda cut: (score(cut), diagonals[:, :1].copy())
    return lambda cut: (score(cut), diagonals @ weights[cut].T)


def _scores(group: Group) -> Iterator[tuple[Group, np.ndarray, np.ndarray]]:
    """Yield batches with their g and h."""
    scorer = _scorer(group)
    for cut, batch in _batches(group):
        g, h = scorer(cut)
        yield batch, g, np.broadcast_to(h, g.shape)


def _gaussian(group: Group) -> Iterator[tuple[Group, np.ndarray]]:
    """The density is (log h - g^2 / h - log 2 pi) / 2 - log sigma."""
    scorer = _scorer(group)

    def densities(pair: tuple[slice, Group]) -> tuple[Group, np.ndarray]:
        cut, batch = pair
        result, h = scorer(cut)
        result *= result
        result /= h
        result -= np.log(h, out=h)
        result += LOG_2PI + 2 * np.log(batch.values["sigma"])
        result *= -0.5
        return batch, result

    return in_threads(densities, _batches(group))


def _mixture(
    group: Group, likelihood: ScaleMixture, rng: np.random.Generator
) -> Iterator[tuple[Group, np.ndarray]]:
    """Condition on the other places' variances, drawn exactly, and integrate out place i's own.

    Importance sampling stays valid with those variances among the parameters. Conditioning on v_i
    too would be simpler, but would give outliers unusable weights.
    """
    nodes, weights = group.nodes()
    check_reach(nodes, len(group.spec.y))
    diagonals, squares = zip(*map(squared_filter, nodes), strict=True)
    innovations = mapped(group, filtered)

    def drawn() -> Iterator[tuple]:
        for cut, batch in _batches(group):
            e = innovations(cut)
            yield batch, weights[cut], e, likelihood.precisions(e, batch.values, rng)

    def densities(given: tuple) -> tuple[Group, np.ndarray]:
        batch, shares, e, w = given
        g = _transposed_filter(batch, w * e)
        h = sum(square @ w * share for square, share in zip(squares, shares.T, strict=True))
        a = np.transpose(diagonals) @ shares.T
        b, c = g - a * w * e, np.maximum(h - a * a * w, 0)

        prior = likelihood.precision_prior(batch.values)
        grid = np.geomspace(prior.ppf(1e-8), prior.isf(1e-8), _PRECISION_NODES)
        mass = prior.pdf(grid) * grid
        mass /= mass.sum(axis=0)
        result = likelihood.innovation_density(e, batch.values) - np.log(batch.values["sigma"])
        step = max(1, _TILE // e.shape[1])
        for rows in (slice(start, start + step) for start in range(0, len(e), step)):
            result[rows] -= _over_own_precision(a[rows], b[rows], c[rows], e[rows], grid, mass)
        return batch, result

    return in_threads(densities, drawn())


def _over_own_precision(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, e: np.ndarray, grid: np.ndarray, mass: np.ndarray
) -> np.ndarray:
    """Return the log mean of sqrt(w / p) exp((b^2 + w (2 a b e - c e^2)) / 2 p), p = c + a^2 w.

    The exponent is monotone in w, so it is greatest at an end of the grid.
    """
    level, slope, squared = b * b / 2, (a * b - c * e / 2) * e, a * a
    peak = np.maximum(*((level + slope * w) / (c + squared * w) for w in (grid[0], grid[-1])))
    total = np.zeros(e.shape)
    for w, weight in zip(grid, mass * np.sqrt(grid), strict=True):
        inverse = 1 / (c + squared * w)
        total += np.exp((level + slope * w) * inverse - peak) * np.sqrt(inverse) * weight
    return np.log(total) + peak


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
    scored = slice(None) if spec.scored.all() else spec.scored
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
            yield batch.positions, values[scored].T


def _of_innovations(group: Group) -> np.ndarray:
    """Return the log density of each draw's innovations."""
    likelihood, batches = group.spec.likelihood, group.batches(len(group.spec.y))
    if isinstance(likelihood, ScaleMixture):
        innovations = mapped(group, filtered)

        def total(pair: tuple[slice, Group]) -> np.ndarray:
            cut, batch = pair
            return likelihood.innovation_density(innovations(cut), batch.values).sum(axis=0)

        return np.concatenate(list(in_threads(total, batches)))
    if (factored := Factored.of(group)) is not None:
        squares = factored.quadratic()
    else:
        squares = np.concatenate(list(in_threads(_squares, (batch for _, batch in batches))))
    return -(squares + group.spec.equation.size * LOG_2PI) / 2


def _squares(batch: Group) -> np.ndarray:
    y = batch.field()
    return batch.mix(lambda s: s.error.quadratic(batch.rhos[1], batch.errors(s, y)))


def log_likelihoods(draws: Draws, on: Determinants) -> np.ndarray:
    """Return log p(y | parameters) for each draw; over a latent field, given that field."""
    result, likelihood = np.empty(draws.size), draws.spec.likelihood
    for group in draws.groups():
        if isinstance(likelihood, Latent):
            for _, batch in _batches(group):
                result[batch.positions] = _given_field(batch, likelihood).sum(axis=1)
            continue
        equation, log_sigma = group.equations[0], np.log(group.values["sigma"])
        jacobian = equation.log_jacobian(*group.rhos, on) - equation.size * log_sigma
        result[group.positions] = _of_innovations(group) + jacobian
    return result
