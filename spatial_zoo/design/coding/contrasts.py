"""The columns that stand for the levels of a category, from formulaic's contrasts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from spatial_zoo.design.borrowed import ContrastsByName
from spatial_zoo.errors import FormulaError

if TYPE_CHECKING:
    from formulaic.transforms.contrasts import Contrasts

#: The contrasts whose first argument means one thing in R and another in formulaic.
FAMILIES = ("treatment", "SAS", "sum")


@dataclass(frozen=True)
class ContrastsCall:
    """A call such as ``contr.treatment(3, base=2)``.

    If `n` is the number of levels, `base` is a position, as in R. Otherwise either names a level.
    """

    family: str
    n: Hashable = None
    base: Hashable = None

    def resolve(self, levels: Sequence[Hashable]) -> "Contrasts":
        """Return the contrasts that the call means for these levels."""
        named = [level for level in (self.n, self.base) if level is not None]
        if self.n == len(levels):
            by_position: dict[Hashable, Hashable] = dict(enumerate(levels, start=1))
            if self.base is not None and self.base not in by_position:
                raise ValueError(f"base must be a number from 1 to {len(levels)}")
            named = [] if self.base is None else [by_position[self.base]]
        elif len(named) == 2 or (named and self.family == "sum"):
            raise ValueError(f"there are {len(levels)} levels, not {self.n}")
        return getattr(ContrastsByName(), self.family)(*named)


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


def _contrasts(asked: object, levels: Sequence[Hashable]) -> "Contrasts":
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    if asked is None:
        return TreatmentContrasts()
    if isinstance(asked, ContrastsCall):
        return asked.resolve(levels)
    found = asked() if callable(asked) else asked
    if isinstance(found, Contrasts):
        return found
    if np.ndim(np.asarray(found)) != 2:
        raise ValueError("give contrasts such as contr.sum, or a matrix with a row for each level")
    return CustomContrasts(found)
