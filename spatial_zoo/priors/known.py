"""Common priors with plain numbers as parameters, which SciPy can score without any graph.

Making even an interpreted PyTensor function takes longer than many a whole fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Constant
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy import stats

from spatial_zoo.aliases import Tensor

#: From the parameters of PyTensor's Op to SciPy's family and its own.
FAMILIES: dict[type, Callable[..., tuple]] = {
    pm.Normal.rv_type: lambda mean, sd: (stats.norm, mean, sd),
    pm.HalfNormal.rv_type: lambda start, sd: (stats.halfnorm, start, sd),
    pm.LogNormal.rv_type: lambda mean, sd: (stats.lognorm, sd, 0, np.exp(mean)),
    pm.Exponential.rv_type: lambda scale: (stats.expon, 0, scale),
    pm.Gamma.rv_type: lambda shape, scale: (stats.gamma, shape, 0, scale),
    pm.Beta.rv_type: lambda a, b: (stats.beta, a, b),
}


class Known(NamedTuple):
    """A SciPy family with its parameters. Freezing one would cost a millisecond."""

    family: stats.rv_continuous
    parameters: list[float]

    @property
    def support(self) -> tuple[float, float]:
        """The ends of its support; NaN if the parameters are not valid."""
        low, high = self.family.support(*self.parameters)
        return float(low), float(high)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density."""
        return self.family.logpdf(x, *self.parameters)


def _value(variable: Tensor) -> np.ndarray | None:
    if isinstance(variable, Constant):
        return variable.data
    node = variable.owner
    if node is None or not isinstance(node.op, Elemwise | DimShuffle):
        return None
    inputs = list(map(_value, node.inputs))
    if any(value is None for value in inputs):
        return None
    outputs: list[list] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, outputs)
    return outputs[node.outputs.index(variable)][0]


def plain_parameters(dist: Tensor) -> list[np.ndarray] | None:
    """Return a distribution's parameters, if they are constants or simple functions of them."""
    values = [_value(parameter) for parameter in dist.owner.op.dist_params(dist.owner)]
    found = [value for value in values if value is not None]
    return found if len(found) == len(values) else None


def recognise(dist: Tensor) -> Known | None:
    """Return SciPy's form of a valid scalar distribution, if it has one here."""
    convert = FAMILIES.get(type(dist.owner.op))
    if convert is None or dist.ndim or (values := plain_parameters(dist)) is None:
        return None
    family, *parameters = convert(*map(float, values))
    known = Known(family, parameters)
    return None if np.isnan(known.support).any() else known
