"""Leave one row out over a latent field: average its likelihood over its own value of the field.

Conditioning on that value too would give importance weights with no variance to speak of.
"""

import numpy as np

from spatial_zoo.analysis.draws import Group
from spatial_zoo.analysis.leave_one_out.conditionals import Densities, conditionals_of
from spatial_zoo.analysis.leave_one_out.moves import moves_for
from spatial_zoo.latent.conditional import EachGivenRest
from spatial_zoo.likelihoods import Latent


def over_a_latent_field(likelihood: Latent, group: Group, rng: np.random.Generator) -> Densities:
    """Yield the log densities of the rows. Only those that are scored mean anything."""
    spec, conditionals = group.spec, conditionals_of(group)
    moves = moves_for(spec, likelihood)
    rows = moves.integrated
    mean_density = likelihood.at(rows).mean_density_of(spec.y[rows]) if len(rows) else None
    for cut, batch in group.row_batches():
        gradient, curvature = conditionals(cut).scaled(batch.values["sigma"])
        prior = EachGivenRest(gradient, np.broadcast_to(curvature, gradient.shape))
        result = np.full((len(spec.y), len(batch.positions)), np.nan)
        if mean_density is not None:
            own, field = moves.given_other_rows(batch, prior).rows(rows), batch.unknown[:, rows]
            result[rows] = mean_density(field + own.shift.T, own.sd.T, field, batch.values).T
        moves.score_the_rest(batch, prior, result)
        yield batch, result
