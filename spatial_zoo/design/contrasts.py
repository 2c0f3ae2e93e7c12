"""The columns that stand for the levels of a category, from formulaic's contrasts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from numpy.typing import NDArray

from spatial_zoo.errors import FormulaError


@dataclass(frozen=True)
class TreatmentCall:
    """A call of ``contr.treatment``: R's ``(n, base)`` by position, or formulaic's one label."""

    n: Hashable = None
    base: Hashable = None

    def resolve(self, levels: Sequence[Hashable]) -> Contrasts:
        """Return the contrasts that the call means for these levels."""
        if self.n == len(levels):
            by_position = dict(enumerate(levels, start=1))
            number = 1 if self.base is None else self.base
            if number not in by_position:
                raise ValueError(f"base must be a number from 1 to {len(levels)}")
            return TreatmentContrasts(by_position[number])
        if self.n is not None and self.base is not None:
            raise ValueError(f"there are {len(levels)} levels, not {self.n}")
        named = [level for level in (self.n, self.base) if level is not None]
        return TreatmentContrasts(*named)


@dataclass(frozen=True, eq=False)
class Coding:
    """The names of a variable's columns and, for a category, a row of them for each level."""

    names: tuple[str, ...]
    matrix: NDArray[np.float64] | None = None


def code_levels(label: str, levels: Sequence[Hashable], asked: object, reduced: bool) -> Coding:
    """Return a column for each level or, if `reduced`, the contrasts that were `asked` for."""
    try:
        contrasts = _contrasts(asked, levels)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"The categories of {label!r} cannot be coded as the formula asks ({error}). "
            "Check the contrasts and their reference level."
        ) from error
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    names = tuple(pattern.format(name=label, field=field) for field in fields)
    return Coding(names, matrix.to_numpy(dtype=np.float64))


def _contrasts(asked: object, levels: Sequence[Hashable]) -> Contrasts:
    if asked is None:
        return TreatmentContrasts()
    if isinstance(asked, TreatmentCall):
        return asked.resolve(levels)
    found = asked() if callable(asked) else asked
    return found if isinstance(found, Contrasts) else CustomContrasts(found)
