"""All that relies on names private to PyMC and PyTensor. Check it when either has a new release."""

import sys
from types import FrameType

from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import DiracDeltaRV, _support_point
from pymc.distributions.mixture import _HurdleRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph import Op
from pytensor.tensor.random.op import RandomVariable

from spatial_zoo.aliases import Tensor

register_density = _logprob.register
register_start = _support_point.register
#: The Ops of distributions that put mass on single values.
POINT_MASSES = CensoredRV, DiracDeltaRV, _HurdleRV


def default_transform(variable: Tensor) -> Transform | None:
    """Return the transform that PyMC would sample a random variable under."""
    return _default_transform(variable.owner.op, variable)


def in_double(dist: Tensor) -> Tensor:
    """Return a plain distribution that was made under ``floatX="float32"`` in double precision."""
    op = dist.owner.op
    if dist.dtype != "float32" or not isinstance(op, RandomVariable):
        return dist
    double = type(op)(**op._props_dict() | {"dtype": "float64"})  # type: ignore[attr-defined]
    return double.make_node(*dist.owner.inputs).outputs[1]


def label_of(op: Op) -> str:
    """Return the name that PyMC prints for a distribution."""
    return str(getattr(op, "_print_name", [op])[0])


def set_label(op: Op, label: str) -> None:
    """Set the name that PyMC prints for a distribution."""
    vars(op)["_print_name"] = label, rf"\operatorname{{{label}}}"


def _under(module: str) -> bool:
    frame: FrameType | None = sys._getframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith(module):
        frame = frame.f_back
    return frame is not None


def asked_by_smc() -> bool:
    """Whether `pymc.sample_smc` is asking for a density. PyMC has no hook that would say so."""
    return _under("pymc.smc")


def asked_pointwise() -> bool:
    """Whether `pymc.compute_log_likelihood` is asking for a density."""
    return _under("pymc.stats.log_density")
