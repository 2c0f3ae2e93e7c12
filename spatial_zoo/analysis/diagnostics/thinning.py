"""Bound the cost of a summary that needs a value for every place in every draw."""

import numpy as np

from spatial_zoo.analysis.draws import Draws
from spatial_zoo.errors import ModelError
from spatial_zoo.limits import BATCH

_FEWEST = 200


def check_count(name: str, value: int | None, least: int) -> None:
    """Refuse an option that is neither None nor a whole number of at least `least`."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if value is not None and not (whole and value >= least):
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def affordable(places: int) -> int:
    """Return the default number of draws: 2,000,000 values' worth, and at least 200."""
    return max(_FEWEST, BATCH // places)


def thinned(draws: Draws, most: int | None = None) -> Draws:
    """Keep at most `most` draws, evenly spaced in each chain, but at least one a chain."""
    chains, length = draws.shape
    count = max(1, (most or affordable(len(draws.spec.y))) // chains)
    if count >= length:
        return draws
    return Draws(draws.spec, draws.posterior.isel(draw=np.arange(count) * length // count))
