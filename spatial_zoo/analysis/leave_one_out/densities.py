"""The log density of each response given all the others, for each draw.

Every route starts from the field's `conditionals`, the Normal distribution of each of its values
given the rest. What is done with those depends on the kind of likelihood.

================  ==================================================================
Normal            The response is the field, so the density is that Normal's.
Scale mixture     The same, averaged over the row's own variance (`heavy_tails`).
Latent            The row's likelihood, averaged over that Normal (`latent_rows`).
================  ==================================================================

The fast engine has the whole field integrated out already, and its draws use that (`cavities`).
"""

from collections.abc import Iterator
from functools import singledispatch

import numpy as np

from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.analysis.leave_one_out.cavities import from_cavities
from spatial_zoo.analysis.leave_one_out.conditionals import Densities, conditionals_of
from spatial_zoo.analysis.leave_one_out.heavy_tails import under_heavy_tails
from spatial_zoo.analysis.leave_one_out.latent_rows import over_a_latent_field
from spatial_zoo.likelihoods import Latent, Likelihood, ScaleMixture
from spatial_zoo.linalg.threads import in_threads
from spatial_zoo.progress import track


@singledispatch
def _densities(likelihood: Likelihood, group: Group, rng: np.random.Generator) -> Densities:
    """Score a Normal response. The other kinds of likelihood are registered below."""
    conditionals = conditionals_of(group)

    def of_batch(pair: tuple[slice, Group]) -> tuple[Group, np.ndarray]:
        cut, batch = pair
        result = conditionals(cut).log_density()
        result -= np.log(batch.values["sigma"])
        return batch, result

    return in_threads(of_batch, group.row_batches())


_densities.register(ScaleMixture, under_heavy_tails)
_densities.register(Latent, over_a_latent_field)


def conditional_log_densities(draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (positions of draws, log p(y_i | y_-i) by those draws and the scored places)."""
    if (cavities := from_cavities(draws)) is not None:
        yield from cavities
        return
    spec = draws.spec
    scored = slice(None) if spec.scored.all() else spec.scored
    # Any extra variances are part of the estimator, not of the answer, so their seed is fixed.
    rng = np.random.default_rng(0)
    for group in draws.groups():
        batches = _densities(spec.likelihood, group, rng)
        for batch, values in track(batches, "Leaving each place out", len(group.row_batches())):
            yield batch.positions, values[scored].T
