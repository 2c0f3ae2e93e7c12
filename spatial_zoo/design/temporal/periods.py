"""How far apart a panel's periods are."""

import numpy as np
import pandas as pd

from spatial_zoo.design.temporal.labels import read_dates, read_numbers, read_text
from spatial_zoo.errors import DataError, listing

# The share of a step by which rounding errors may move a period.
_SLACK = 1e-6
_RENUMBER = "If they do follow each other, number them 1, 2, 3 and so on."


def times_of(periods: pd.Index) -> np.ndarray | None:
    """Return distinct periods as numbers, in a unit in which even steps are equal.

    The result is None if the labels say nothing of time, as with "before" and "after".
    """
    if isinstance(periods, pd.CategoricalIndex):
        times = times_of(pd.Index(np.asarray(periods)))
        codes = periods.codes.astype(float)
        if times is not None and (np.argsort(times) == np.argsort(codes)).all():
            return times
        return codes
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float)
    if isinstance(periods, pd.DatetimeIndex):
        return read_dates(periods)
    if isinstance(periods, pd.TimedeltaIndex):
        return periods.total_seconds().to_numpy()
    plain = periods if periods.dtype.kind in "iuf" else periods.map(str)
    numbers = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if np.isfinite(numbers).all():
        return read_numbers(numbers)
    return read_text(plain.map(str).tolist())


def ticks_of(periods: pd.Index, subject: str) -> np.ndarray:
    """Count the steps from the first of some ascending periods to each.

    A step is the least distance between two of them. Errors name the `subject` that needs this.
    """
    steps = _steps(periods, subject)
    if len(odd := np.flatnonzero(np.abs(steps - steps.round()) > _SLACK * steps)):
        raise DataError(
            f"{subject} needs evenly spaced periods, with or without gaps, and in "
            f"{periods.name!r} the distance from {_between(periods, odd)} is no multiple of the "
            f"least one. {_RENUMBER}"
        )
    return np.append(0, steps.round().astype(np.int64).cumsum())


def check_even(periods: pd.Index) -> None:
    """Refuse periods that have no order, or whose steps differ, for a dynamic model."""
    steps = _steps(periods, "A dynamic model")
    if len(wide := np.flatnonzero(np.abs(steps - 1) > _SLACK)):
        raise DataError(
            f"A dynamic model needs evenly spaced periods, and {periods.name!r} has a gap from "
            f"{_between(periods, wide)}. Add the periods between, or keep a run without a gap. "
            + _RENUMBER
        )


def joined(periods: pd.Index, later: pd.Index) -> pd.Index | None:
    """Return ascending periods with `later` ones after them, or None if those are not later."""
    if not len(later):
        return periods
    whole = pd.Index([*periods, *later], name=periods.name)
    if isinstance(periods, pd.CategoricalIndex):
        kind = later.dtype if isinstance(later, pd.CategoricalIndex) else periods.dtype
        if whole.isin(kind.categories).all():
            whole = pd.CategoricalIndex(whole, dtype=kind)
    times = times_of(whole)
    return whole if times is not None and (np.diff(times) > 0).all() else None


def _steps(periods: pd.Index, subject: str) -> np.ndarray:
    """Return the distance from each period to the next, in steps."""
    if (times := times_of(periods)) is None:
        raise DataError(
            f"{subject} needs its periods in order, and {periods.name!r} holds text that does not "
            f"settle one ({listing(periods, 3)}). Use numbers, dates, labels such as '2019Q1', "
            "'2019-09' or '2019/20', or an ordered Categorical."
        )
    distances = np.diff(times)
    if isinstance(periods, pd.CategoricalIndex) and np.array_equal(times, periods.codes):
        return distances  # A category without rows is a gap, even if every other one is.
    return distances / distances.min(initial=np.inf)


def _between(periods: pd.Index, starts: np.ndarray) -> str:
    pairs = [f"{periods[i]} to {periods[i + 1]}" for i in starts]
    return ", ".join(pairs[:5]) + " and more" * (len(pairs) > 5)
