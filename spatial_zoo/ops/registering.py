"""Add a variable to a model without building its transform's graph.

PyMC builds that graph only to read its type and throw it away, which for a latent field is a fifth
of a factory's time. Where a transform keeps the type, a stand-in that does nothing gives the same.
"""

from collections.abc import Callable
from typing import Any, override

import pymc as pm
from pymc.logprob.transforms import Transform

from spatial_zoo.aliases import Tensor


class _StandIn(Transform):
    def __init__(self, name: str) -> None:
        self.name = name

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value

    backward = forward


def sampled_under(
    transform: Transform, add: Callable[..., Tensor], *args: Any, **options: Any
) -> Tensor:
    """Call `add`, which adds a variable to the model in context, and give that a transform."""
    rv = add(*args, **options, default_transform=_StandIn(transform.name))
    model = pm.modelcontext(None)
    model.rvs_to_transforms[rv] = model.rvs_to_values[rv].tag.transform = transform
    return rv
