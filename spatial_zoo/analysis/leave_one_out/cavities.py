"""Leave-one-out densities from the fast engine, for its own draws over a latent field.

Its cavities have the whole field, beta and any groups integrated out. Importance weights are then
needed for the few hyperparameters alone, and so are nearly even.
"""

from collections.abc import Iterator

import numpy as np

from spatial_zoo.analysis.draws import Draws
from spatial_zoo.inference.fast.engine import approximate
from spatial_zoo.inference.fast.latent_posterior import LatentPosterior


def from_cavities(draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]] | None:
    """Return what `conditional_log_densities` yields, unless the draws are another engine's."""
    spec = draws.spec
    if not spec.likelihood.latent or draws.posterior.attrs.get("method") not in ("ep", "exact"):
        return None
    if not isinstance(posterior := approximate(spec), LatentPosterior):
        return None
    densities, (group,) = posterior.left_out(), draws.groups()
    # ArviZ refuses a row whose density is the same in every draw, as it is with every
    # hyperparameter fixed.
    jitter = 1e-9 * np.random.default_rng(0).random((draws.size, 1))
    batches = group.batches(len(spec.y))
    return ((batch.positions, densities(batch.values) + jitter[cut]) for cut, batch in batches)
