"""Categories as a formula marks them: ``factor``, ``relevel``, ``C`` and ``cut``."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.computing import vectors
from spatial_zoo.design.computing.bases import Learned
from spatial_zoo.design.computing.vectors import Vector, flag, kind, numbers, series, spell, whole
from spatial_zoo.errors import DataError, FormulaError, listing, suggestion
from spatial_zoo.limits import MAX_SEQUENCE, check_formula


@dataclass(frozen=True)
class Position:
    """A level named by its number, from 1. A number past the last level is taken as a label."""

    number: int


@dataclass(frozen=True, eq=False)
class Categories:
    """Values that the formula marks as categories, and how it wants them coded.

    Each of `references` is moved to the front of the levels in turn.
    """

    values: pd.Series
    contrasts: object = None
    levels: Sequence[Hashable] | None = None
    references: tuple[Hashable, ...] = ()


def level_key(level: Hashable) -> Hashable:
    """Identify a level as R does, by its text: 1, 1.0 and "1" are one, like 0.3 and 0.1 + 0.2."""
    if isinstance(level, bool | np.bool_) or (isinstance(level, float) and level.is_integer()):
        return str(int(level))
    return spell(level)


def ordered_levels(label: str, categories: Categories) -> list[Hashable]:
    """Return the levels in order, the reference first, with any that are declared but unused."""
    values = categories.values
    # Sorting follows a pandas Categorical's own order.
    found = pd.factorize(values, sort=True)[1].tolist()
    if all(isinstance(level, float) and level.is_integer() for level in found):
        found = [int(level) for level in found]
    declared = categories.levels
    if declared is None:
        is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
        declared = values.cat.categories.tolist() if is_categorical else found
    present = {level_key(level): level for level in reversed(found)}
    keyed = {level_key(level): present.get(level_key(level), level) for level in declared}
    if unlisted := [level for level in found if level_key(level) not in keyed]:
        raise DataError(
            f"{label!r} has values that are not among its levels: "
            f"{listing(sorted(unlisted, key=str))}. Add them to the levels."
        )
    levels = list(keyed.values())
    for reference in categories.references:
        levels.insert(0, levels.pop(_find(label, reference, levels)))
    return levels


def _find(label: str, reference: Hashable, levels: Sequence[Hashable]) -> int:
    if isinstance(reference, Position):
        if 1 <= reference.number <= len(levels):
            return reference.number - 1
        reference = reference.number
    for position, level in enumerate(levels):
        if level_key(level) == level_key(reference) or str(reference) in (str(level), spell(level)):
            return position
    raise FormulaError(f"{label!r} has no level {reference!r}. {suggestion(reference, levels)}")


def positions(values: pd.Series, levels: Sequence[Hashable]) -> NDArray[np.intp]:
    """Return each value's position among `levels`; -1 if it is missing or not among them."""
    codes, found = pd.factorize(values)
    position = {level_key(level): j for j, level in enumerate(levels)}
    places = [position.get(level_key(level), -1) for level in found.tolist()]
    return np.array([*places, -1], dtype=np.intp)[codes]


def marked(x: Vector | Categories) -> Categories:
    """Return values as categories, unless they are already."""
    return x if isinstance(x, Categories) else Categories(series(x))


def with_contrasts(
    x: Vector | Categories, contrasts: object = None, *, levels: Vector = None
) -> Categories:
    """Return R's ``C``."""
    categories = replace(marked(x), contrasts=contrasts)
    if levels is None:
        return categories
    return replace(categories, levels=series(levels).tolist(), references=())


def factor(x: Vector | Categories, levels: Vector = None, labels: Vector = None) -> Categories:
    """Return R's ``factor``."""
    categories = with_contrasts(x, levels=levels)
    if labels is None:
        return categories
    names = series(labels).tolist()
    if levels is None or len(series(levels)) != len(names):
        raise ValueError("labels needs levels=c(...) too, with one level for each label")
    codes = positions(categories.values, series(levels).tolist())
    if ((codes < 0) & categories.values.notna()).any():
        ordered_levels("factor(...)", categories)
    return _labelled(codes, names)


def _labelled(codes: NDArray[np.intp], names: Sequence[Hashable]) -> Categories:
    """Return the names that `codes` pick; the code -1 is missing."""
    return Categories(
        pd.Series([*names, None], dtype=object).iloc[codes].reset_index(drop=True), levels=names
    )


def relevel(x: Vector | Categories, ref: Hashable) -> Categories:
    """Return R's ``relevel``. For a factor, a number is the position of a level, as in R."""
    if not pd.api.types.is_scalar(ref):
        raise ValueError("ref must be one level")
    categories = marked(x)
    is_factor = isinstance(x, Categories) or isinstance(series(x).dtype, pd.CategoricalDtype)
    if type(ref) is int and (is_factor or kind(categories.values) == "text"):
        ref = Position(ref)
    return replace(categories, references=(*categories.references, ref))


def cut(
    learned: Learned,
    /,
    x: Vector,
    breaks: Vector,
    labels: Vector = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
) -> Categories | pd.Series:
    """Return R's ``cut``: the interval of each value, which is missing outside the breaks."""
    values = numbers(x)
    closed = flag(include_lowest, "include.lowest")
    if "breaks" not in learned:
        learned["breaks"] = _breaks(values, breaks)
    edges = np.asarray(learned["breaks"])
    codes = np.searchsorted(edges, values, side="left" if flag(right, "right") else "right") - 1
    if closed:
        codes[values == edges[0]] = 0
        codes[values == edges[-1]] = len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        return _labelled(codes, _intervals(edges, closed, right, whole(dig_lab, "dig.lab", 1)))
    names = vectors.labels(labels).tolist()
    if len(names) != len(edges) - 1:
        raise ValueError(f"{len(edges) - 1} intervals need as many labels, not {len(names)}")
    return _labelled(codes, names)


def _breaks(values: NDArray[np.float64], breaks: Vector) -> NDArray[np.float64]:
    edges = np.sort(numbers(breaks), axis=None)
    if len(edges) > 1:
        if not (np.diff(edges) > 0).all():
            raise ValueError("the breaks must all differ, and none may be missing")
        return edges
    count = whole(edges[0], "the number of intervals", 2)
    check_formula(count, MAX_SEQUENCE, "intervals", "Cut into fewer.")
    finite = values[np.isfinite(values)]
    if not len(finite) or np.ptp(finite) == 0:
        raise ValueError("the values do not vary")
    edges = np.linspace(finite.min(), finite.max(), count + 1)
    edges[[0, -1]] += np.array([-1, 1]) * np.ptp(finite) / 1000
    return edges


def _intervals(edges: NDArray[np.float64], closed: bool, right: bool, least: int) -> list[str]:
    """Name the intervals, with as many digits as tell the breaks apart."""
    for digits in range(min(least, 17), 18):
        ends = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if closed:
        names[0] = "[" + names[0][1:]
        names[-1] = names[-1][:-1] + "]"
    return names
