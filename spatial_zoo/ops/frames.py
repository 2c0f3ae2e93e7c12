"""A data frame whose columns can stand to the left of a tensor, as in ``data["n"] * field``."""

import operator
from collections.abc import Callable

import pandas as pd
from pytensor.graph import Variable

_OPERATORS = ("add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge")


def _deferring(name: str) -> Callable:
    def method(self: pd.Series, other: object) -> object:
        if isinstance(other, Variable):
            return getattr(operator, name)(self.to_numpy(), other)
        return getattr(pd.Series, f"__{name}__")(self, other)

    return method


# Left to itself, pandas would apply the operation to each value and the whole tensor.
_Column = type(
    "Series",
    (pd.Series,),
    {f"__{name}__": _deferring(name) for name in _OPERATORS}
    | {"_constructor": property(lambda self: type(self))},
)


def beside_tensors(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the same kind, whose plain columns leave arithmetic to a tensor."""
    kind = type(frame)

    def get(self: pd.DataFrame, key: object) -> object:
        found = kind.__getitem__(self, key)
        return _Column(found) if type(found) is pd.Series else found

    copy = frame.copy()
    copy.__class__ = type(kind.__name__, (kind,), {"__getitem__": get})
    return copy
