"""Calls to the public interface that can be both run and printed.

The commands build everything through these, so the Python that they print is the Python that ran.
"""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import spatial_zoo


@dataclass(frozen=True)
class Named:
    """A value, and the expression that stands for it in printed code."""

    expression: str
    value: object

    def __repr__(self) -> str:
        return self.expression


class Call:
    """``sz.<function>(*args, **keywords)``, without the keywords that are None."""

    def __init__(self, function: str, *args: object, **keywords: object) -> None:
        self.function, self.args = function, args
        self.keywords = {name: value for name, value in keywords.items() if value is not None}

    def run(self) -> Any:
        """Make the call, and first any that are among its arguments."""
        keywords = {name: _value(value) for name, value in self.keywords.items()}
        return attrgetter(self.function)(spatial_zoo)(*map(_value, self.args), **keywords)

    def __repr__(self) -> str:
        keywords = (f"{name}={value!r}" for name, value in self.keywords.items())
        return f"sz.{self.function}({', '.join([*map(repr, self.args), *keywords])})"


def _value(argument: object) -> object:
    if isinstance(argument, Call):
        return argument.run()
    return argument.value if isinstance(argument, Named) else argument
