"""The `random_seed` argument."""

import numpy as np

from spatial_zoo.aliases import Seed
from spatial_zoo.errors import ModelError


def generator(random_seed: Seed) -> np.random.Generator:
    """Return the generator of a seed, or the one that was given."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"random_seed must be a whole number from 0, or a Generator, not {random_seed!r}."
        ) from None


def integer_seed(random_seed: Seed) -> int:
    """Return a seed that can be recorded: the user's own if it is a number."""
    if isinstance(random_seed, int | np.integer) and random_seed >= 0:
        return int(random_seed)
    return int(generator(random_seed).integers(2**31))
