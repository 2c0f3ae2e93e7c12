"""What each of the fast engine's methods gives, and how it gives up."""

from typing import Protocol

import numpy as np


class UnsuitedError(Exception):
    """The fast engine has no method for a model; the message says why."""


class CheckError(UnsuitedError):
    """An approximation failed its own check."""


class Approximation(Protocol):
    """A model's posterior. Either method raises a `CheckError` rather than be wrong."""

    def draw(self, size: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict]:
        """Return draws by name, and attributes: the ``method`` and the results of its check."""

    def evidence(self, rng: np.random.Generator) -> tuple[float, float, str]:
        """Return the log marginal likelihood, its error and the method."""
