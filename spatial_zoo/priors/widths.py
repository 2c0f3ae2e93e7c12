"""The prior on the adaptive prior's widths, one for each block of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor.random.op import RandomVariable

from spatial_zoo.aliases import Tensor
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.ops.distributions import data
from spatial_zoo.priors.scalars import POSITIVE, ScalarPrior, from_user, half_normal
from spatial_zoo.priors.user import UserPrior, confine, register


@dataclass(frozen=True, eq=False)
class WidthPrior:
    """`entries` has one prior that is `shared`, or one for each block; none if they are dependent.

    `create(count)` adds the variable ``width`` to the model in context.
    """

    entries: Sequence[ScalarPrior]
    create: Callable[[int], Tensor]
    shared: bool = False
    #: Whether its density is known to be even and analytic, as the default's is.
    smooth: bool = False

    def of_block(self, block: int) -> ScalarPrior:
        """Return the prior of one block's width."""
        return self.entries[0 if self.shared else block]

    @classmethod
    def default(cls, scale: float) -> Self:
        """HalfNormal(scale) for every block."""

        def create(count: int) -> Tensor:
            return pm.HalfNormal("width", data(scale), dims="block")

        return cls([half_normal(scale)], create, shared=True, smooth=True)

    @classmethod
    def given(cls, prior: UserPrior, blocks: Sequence[str]) -> Self:
        """Confine the user's prior to positive widths."""
        dist = prior.dist
        if dist is not None and dist.ndim == 0:
            shared, support = confine("width", dist, POSITIVE)

            def create(count: int) -> Tensor:
                return register("width", change_dist_size(shared, (count,)), support, "block")

            return cls([from_user(prior, POSITIVE)], create, shared=True)
        if prior.shape != (len(blocks),):
            raise ModelError(
                f"The prior for width needs one entry for each of {listing(blocks)}, but its shape "
                f"is {prior.shape}. Give it dims='block', or use a scalar."
            )
        prior.check_draws(POSITIVE)
        if (build := prior.build) is not None:
            return cls([], lambda _: build())
        entries = [from_user(UserPrior("width", x), POSITIVE) for x in _entries(dist, len(blocks))]
        return cls(entries, lambda _: register("width", dist, POSITIVE, "block"))


def _entries(dist: Tensor, count: int) -> list[Tensor]:
    """Split a vector of independent entries into scalar distributions; else return none."""
    op = dist.owner.op
    if not isinstance(op, RandomVariable) or op.ndim_supp:
        return []
    parameters = [pt.broadcast_to(p, (np.int64(count),)) for p in op.dist_params(dist.owner)]
    rng = op.rng_param(dist.owner)
    return [op.make_node(rng, None, *(p[i] for p in parameters)).outputs[1] for i in range(count)]
