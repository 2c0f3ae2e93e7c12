"""Common priors with plain numbers as parameters, which can be scored without any graph.

Making even an interpreted PyTensor function takes longer than many a whole fit, and a call of
SciPy's distributions as long as a sweep of the fast engine.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Constant
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy.special import betaln, xlog1py, xlogy

from spatial_zoo.aliases import Function, Tensor
from spatial_zoo.linalg.stacks import LOG_2PI


class Known(NamedTuple):
    """A prior's support, and its log density `inside` that."""

    support: tuple[float, float]
    inside: Function

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density anywhere."""
        with np.errstate(all="ignore"):
            density = self.inside(x)
        within = (x >= self.support[0]) & (x <= self.support[1]) & ~np.isnan(density)
        return np.where(within, density, -np.inf)


def _normal(mean: float, sd: float) -> Known:
    constant = math.log(sd) + LOG_2PI / 2
    return Known((-np.inf, np.inf), lambda x: -(((x - mean) / sd) ** 2) / 2 - constant)


def _half_normal(start: float, sd: float) -> Known:
    whole = _normal(start, sd).inside
    return Known((start, np.inf), lambda x: whole(x) + math.log(2))


def _log_normal(mean: float, sd: float) -> Known:
    of_log = _normal(mean, sd).inside
    return Known((0.0, np.inf), lambda x: of_log(np.log(x)) - np.log(x))


def _gamma(shape: float, scale: float) -> Known:
    constant = math.lgamma(shape) + shape * math.log(scale)
    return Known((0.0, np.inf), lambda x: xlogy(shape - 1, x) - x / scale - constant)


def _beta(a: float, b: float) -> Known:
    return Known((0.0, 1.0), lambda x: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b))


#: By PyTensor's Op: a function of that Op's parameters, and how many of the last are positive.
FAMILIES: dict[type, tuple[Callable[..., Known], int]] = {
    pm.Normal.rv_type: (_normal, 1),
    pm.HalfNormal.rv_type: (_half_normal, 1),
    pm.LogNormal.rv_type: (_log_normal, 1),
    pm.Exponential.rv_type: (lambda scale: _gamma(1, scale), 1),
    pm.Gamma.rv_type: (_gamma, 2),
    pm.Beta.rv_type: (_beta, 2),
}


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
    # Unprepared, an Op that has been used before would take 1 / 4 in whole numbers.
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, outputs)
    return outputs[node.outputs.index(variable)][0]


def plain_parameters(dist: Tensor) -> list[np.ndarray] | None:
    """Return a distribution's parameters, if they are constants or simple functions of them."""
    values = [_value(parameter) for parameter in dist.owner.op.dist_params(dist.owner)]
    found = [value for value in values if value is not None]
    return found if len(found) == len(values) else None


def recognise(dist: Tensor) -> Known | None:
    """Return the form here of a valid scalar distribution, if it has one."""
    make, positive = FAMILIES.get(type(dist.owner.op), (None, 0))
    if make is None or dist.ndim or (values := plain_parameters(dist)) is None:
        return None
    numbers = list(map(float, values))
    return make(*numbers) if np.isfinite(numbers).all() and min(numbers[-positive:]) > 0 else None
