"""The factories' keyword arguments. This is the one place that lists them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from spatial_zoo.aliases import Column, Prior, Weights
from spatial_zoo.design import Splines


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keywords as given; `factories` documents them."""

    priors: str | Mapping[str, Prior] = "default"
    likelihood: str | Callable = "normal"
    standardize: bool = True
    durbin: bool | Sequence[str] = False
    splines: int | Splines | None = None
    case_weights: Column | None = None
    missing: str = "raise"
    censored: tuple[Column | float | None, Column | float | None] | None = None
    coordinates: tuple[str, str] | None = None
    nu: float | None = None
    exposure: Column | None = None
    trials: Column | None = None
    area: str | None = None
    time: str | None = None
    fixed_effects: str | None = None
    dynamic: bool = False
    error_weights: Weights | None = None
