"""A number in place of a prior, which fixes the parameter."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from spatial_zoo.aliases import Prior
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.processes import Process
from spatial_zoo.weights import LearnedKNN

# An unbounded rho may be this over the spectral radius; exp(40) is beyond double precision.
_RHO_LIMIT = 40.0
_VECTORS = {
    "beta": (
        "A number fixes one scalar parameter, and beta has an entry for each column. To fix a "
        "coefficient, put its term in the formula as an offset, such as offset(2 * x)."
    ),
    "width": (
        "A number cannot fix width, since the adaptive prior is there to learn it. For a known "
        "spread give beta a prior, such as {'beta': pm.Normal.dist(0, 1)}."
    ),
}


def numbers_in(priors: Mapping[str, Prior]) -> dict[str, float]:
    """Return the entries of a dict of priors that are numbers."""
    numbers = {}
    for name, given in priors.items():
        value = (
            given.item() if isinstance(given, np.ndarray | np.generic) and not given.ndim else given
        )
        if not isinstance(value, Real):
            continue
        if name in _VECTORS:
            raise ModelError(_VECTORS[name])
        if isinstance(value, bool):
            raise ModelError(f"The prior for {name} is {value}. Give a distribution, or a number.")
        numbers[name] = float(value)
    return numbers


def check_rho(name: str, value: float, process: Process) -> None:
    """Refuse a value at which the process is singular, or cannot be computed."""
    if process.bounded:
        check_inside(name, value, process.bounds)
    else:
        check_inside(name, value, (-_RHO_LIMIT / process.W.radius, _RHO_LIMIT / process.W.radius))


def check_inside(name: str, value: float, bounds: tuple[float, float], zero: bool = False) -> None:
    """Refuse a value outside the open range, which with `zero` includes its lower end of 0."""
    low, high = bounds
    # The ends of rho's range are computed, so -1 may lie a rounding error inside it.
    slack = 1e-12 * np.abs(np.nan_to_num(bounds, posinf=0, neginf=0))
    if not (low + slack[0] < value < high - slack[1] or (zero and value == 0)):
        span = f"{'[' if zero else '('}{low:.6g}, {high:.6g})"
        raise ModelError(
            f"{name} cannot be fixed at {value:.12g}: its range is {span}. Choose a number inside."
        )


def narrowed(weights: LearnedKNN, numbers: Mapping[str, float]) -> LearnedKNN:
    """Return the learned weights with any number for neighbors or decay in place of its range."""
    counts, (low, high) = weights.neighbors, weights.decay
    k, decay = numbers.get("neighbors"), numbers.get("decay")
    if k is not None and k not in counts:
        raise ModelError(
            f"neighbors cannot be fixed at {k:g}: LearnedKNN allows {listing(counts)}. Choose one "
            "of them, or give the number to LearnedKNN itself."
        )
    if decay is not None and not low <= decay <= high:
        raise ModelError(
            f"decay cannot be fixed at {decay:g}: LearnedKNN's range is [{low:g}, {high:g}]. "
            "Choose a number inside it, or give the number to LearnedKNN itself."
        )
    return LearnedKNN(counts if k is None else int(k), (low, high) if decay is None else decay)
