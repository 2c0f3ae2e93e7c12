"""The errors and warnings of spatial_zoo, and helpers that word them."""

import contextlib
import difflib
import os
import warnings
from collections.abc import Iterable
from itertools import islice

__all__ = [
    "AccuracyWarning",
    "BiasWarning",
    "BoundaryWarning",
    "ComparisonError",
    "ComparisonWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "IslandWarning",
    "LimitError",
    "ModelError",
    "OptimaWarning",
    "PriorWarning",
    "SamplingWarning",
    "SpatialZooError",
    "SpatialZooWarning",
    "WeightsError",
]


class SpatialZooError(ValueError):
    """Base of every error that a change of input can remedy."""


class DataError(SpatialZooError):
    """A table, a file or a geometry cannot be used as it stands."""


class FormulaError(SpatialZooError):
    """A formula cannot be read, or its columns are redundant."""


class WeightsError(SpatialZooError):
    """Weights are invalid, or do not match the data or the model."""


class ModelError(SpatialZooError):
    """Options, priors or draws do not suit the model or the call."""


class ComparisonError(SpatialZooError):
    """Models cannot be compared with each other."""


class LimitError(SpatialZooError):
    """A request is past a stated limit; nothing was allocated for it."""


class SpatialZooWarning(UserWarning):
    """Base of every warning."""


class DataWarning(SpatialZooWarning):
    """Rows were left out, or something about the data had to be assumed."""


class IslandWarning(SpatialZooWarning):
    """Some places have no neighbours."""


class BoundaryWarning(SpatialZooWarning):
    """An estimate or a posterior presses against the end of its allowed range."""


class AccuracyWarning(SpatialZooWarning):
    """An approximation did not meet its stated tolerance."""


class BiasWarning(SpatialZooWarning):
    """An estimate has a known bias, which has not been corrected."""


class ComparisonWarning(SpatialZooWarning):
    """A model failed, and the comparison went on without it."""


class OptimaWarning(SpatialZooWarning):
    """A likelihood has more than one local maximum."""


class PriorWarning(SpatialZooWarning):
    """The default prior has decided a comparison, or has moved a coefficient."""


class SamplingWarning(SpatialZooWarning):
    """A Markov chain diverged or did not converge."""


def warn(message: str, category: type[SpatialZooWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    # A context manager that decorates a function puts a frame of contextlib on the stack.
    inside = os.path.dirname(__file__), contextlib.__file__.removesuffix(".py")
    warnings.warn(message, category, skip_file_prefixes=inside)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Name the first few items and count them all: ``1, 2, 3, ... (40 in all)``."""
    rest = iter(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in islice(rest, most))
    more = sum(1 for _ in rest)
    return f"{shown}, ... ({most + more:,} in all)" if more else shown


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the choice nearest to `name`, or lists the choices."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    if near:
        return f"Did you mean {names[near[0]]!r}?"
    return f"Choose from {listing(names.values(), most=15)}."
