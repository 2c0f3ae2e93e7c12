"""What each of the fast engine's methods gives, and how it gives up."""

from typing import NamedTuple, Protocol

import numpy as np

#: The method and the results of its checks, which become the attributes of a posterior.
type Report = dict[str, float | str]


class UnsuitedError(Exception):
    """The fast engine has no method for a model; the message says why."""


class CheckError(UnsuitedError):
    """An approximation failed its own check."""


class Evidence(NamedTuple):
    """A log marginal likelihood, its standard error, and the method that gave it."""

    log_value: float
    error: float
    method: str


class Approximation(Protocol):
    """A model's posterior. Either method raises a `CheckError` rather than be wrong."""

    def draw(self, size: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], Report]:
        """Return draws by name, and the report on them."""

    def evidence(self, rng: np.random.Generator) -> Evidence:
        """Return the marginal likelihood."""
