"""Warn where the posterior of learned weights piles up at an end of its range."""

import numpy as np
import xarray as xr

from spatial_zoo.errors import BoundaryWarning, warn
from spatial_zoo.specification.spec import Specification

# The commonest number of neighbours is a pile if it has this multiple of an even share.
_PILE_OF_COUNTS = 1.5
# The decay piles up if more than the first share of the draws lie in the second share of its range.
_PILE_OF_DRAWS, _END_OF_RANGE = 0.2, 0.05


def _warn(where: str, remedy: str) -> None:
    warn(f"The posterior piles up at {where}, the end of its range. {remedy}", BoundaryWarning)


def warn_of_ends(spec: Specification, posterior: xr.Dataset) -> None:
    """Warn of a pile in the number of neighbours, and of one at either end of the decay."""
    if (learned := spec.spatial.learned) is None:
        return
    counts = learned.neighbors
    if "neighbors" in posterior and len(counts) > 2:
        shares = np.array([float((posterior["neighbors"] == k).mean()) for k in counts])
        best = counts[shares.argmax()]
        # A range that starts at one neighbour cannot be widened downwards.
        at_an_end = best in (counts[0], counts[-1]) and best > 1
        if at_an_end and shares.max() > _PILE_OF_COUNTS / len(counts):
            _warn(f"neighbors = {best}", "Widen LearnedKNN's neighbors.")
    if "decay" in posterior:
        for end in learned.decay:
            near_end = abs(posterior["decay"] - end) < _END_OF_RANGE * np.ptp(learned.decay)
            if near_end.mean() > _PILE_OF_DRAWS:
                remedy = (
                    "Equal weights suit these data." if end == 1 else "Widen LearnedKNN's decay."
                )
                _warn(f"decay = {end:g}", remedy)
