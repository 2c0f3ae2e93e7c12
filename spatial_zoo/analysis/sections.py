"""A model's places, each once: one period of a panel, or the places that rows share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spatial_zoo.errors import ModelError, listing
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.spec import Specification

NO_PERIODS = "period= belongs to a panel, and there are no periods here. Leave it out."


def period_among(periods: pd.Index, period: Hashable) -> int:
    """Return the position of a period, or for None that of the last."""
    if period is None:
        return len(periods) - 1
    try:
        # Text such as "2001" finds a range of dates, which must hold only one.
        found = np.ravel(np.arange(len(periods))[periods.get_loc(period)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = np.empty(0)
    if len(found) != 1:
        raise ModelError(
            f"period={period!r} is not one of the periods. Give one of {listing(periods)}."
        )
    return int(found[0])


@dataclass(frozen=True)
class Section:
    """The places `ids`, at the positions `rows` of the model's processes."""

    spec: Specification
    ids: pd.Index
    rows: slice

    @classmethod
    def of(cls, spec: Specification, period: Hashable = None) -> Self:
        """Return all the places, or those of one period of a panel: by default the last."""
        if (panel := spec.spatial.panel) is None:
            if period is not None:
                raise ModelError(NO_PERIODS)
            return cls(spec, spec.areas, slice(None))
        N, filled = len(panel.areas), panel.cells[-1] // len(panel.areas) + 1
        t = period_among(panel.periods[:filled], period)
        rows = slice(*np.searchsorted(panel.cells, [t * N, (t + 1) * N]))
        return cls(spec, panel.areas[panel.cells[rows] % N], rows)

    def position(self, place: Hashable) -> int:
        """Return where a place is, given its id."""
        if place in self.ids:
            return self.ids.get_loc(place)
        if place in self.spec.areas:
            raise ModelError(f"Place {place!r} has no row in this period. Give another period=.")
        area = self.spec.options.area
        source = "data.index" if area is None else f"the column {area!r}"
        raise ModelError(
            f"There is no place {place!r}. Give an id from {source}, such as "
            f"{self.spec.areas[0]!r}."
        )

    def cut(self, equation: Equation) -> Equation:
        """Return the equation of these places, given any fixed effects."""
        spatial, rows = self.spec.spatial, self.rows
        if spatial.panel is None:
            return equation

        def part(W: Matrix) -> Matrix:
            return prepare(W.csr[rows, rows])

        kinds, W = spatial.model_type, part(equation.W)
        error = kinds.error.on(W if spatial.W_error is None else part(spatial.W_error))
        precisions = None if spatial.precisions is None else spatial.precisions[rows]
        predictor = equation.predictor.rows(rows)
        return Equation(
            kinds.lag.on(W), error.weighted(precisions), predictor.Z, predictor.projectors
        )
