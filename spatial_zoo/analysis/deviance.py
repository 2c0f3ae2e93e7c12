"""The log likelihood of all the rows together, at each draw."""

import numpy as np

from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.analysis.low_rank import Factored, filtered, mapped
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.likelihoods import Latent, ScaleMixture
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.threads import in_threads


def _given_field(batch: Group, likelihood: Latent) -> np.ndarray:
    seen = np.flatnonzero(batch.spec.scored)
    return likelihood.at(seen).log_density(batch.spec.y[seen], batch.unknown[:, seen], batch.values)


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
            for _, batch in group.row_batches():
                result[batch.positions] = _given_field(batch, likelihood).sum(axis=1)
            continue
        equation, log_sigma = group.equations[0], np.log(group.values["sigma"])
        jacobian = equation.log_jacobian(*group.rhos, on) - equation.size * log_sigma
        result[group.positions] = _of_innovations(group) + jacobian
    return result
