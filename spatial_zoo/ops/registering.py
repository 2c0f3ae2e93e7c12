"""Add a variable to a model without building its transform's graph.

PyMC builds that graph only to read its type and throw it away, which for a latent field is a fifth
of a factory's time. Where a transform keeps the type, a stand-in that does nothing gives the same.
"""

from typing import override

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


def register(
    variable: Tensor, name: str, transform: Transform, dims: tuple[str, ...] | None = None
) -> Tensor:
    """Add an unnamed variable to the model in context, under a transform that keeps its shape."""
    model = pm.modelcontext(None)
    rv = model.register_rv(variable, name, dims=dims, default_transform=_StandIn(transform.name))
    model.rvs_to_transforms[rv] = model.rvs_to_values[rv].tag.transform = transform
    return rv
