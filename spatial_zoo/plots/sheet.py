"""One map of a model's places, whichever way its rows lie on them."""

from collections.abc import Hashable
from dataclasses import dataclass
from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes

from spatial_zoo.analysis.sections import Section
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.plots.maps import choropleth
from spatial_zoo.plots.matching import Coordinates, check_table, has_column, matched
from spatial_zoo.plots.style import LITERAL
from spatial_zoo.specification.keys import distinct, key_column
from spatial_zoo.weights.alignment.ids import find
from spatial_zoo.weights.locations.geometry import geometry_column

# The characters that fit above a map of the default size.
_TITLE_WIDTH = 66


@dataclass(frozen=True)
class Sheet:
    """The places of `section`, with the shapes or `coordinates` that `data` has for them."""

    section: Section
    data: pd.DataFrame
    coordinates: Coordinates

    @classmethod
    def of(
        cls, model: pm.Model, data: pd.DataFrame, period: Hashable, coordinates: Coordinates
    ) -> Self:
        """Fall back on the model's coordinates where there is no geometry to draw."""
        spec = spec_of(model)
        check_table(data)
        if coordinates is None and geometry_column(data) is None:
            coordinates = spec.options.coordinates
        return cls(Section.of(spec, period), data, coordinates)

    @property
    def _area(self) -> str | None:
        area = self.section.spec.options.area
        return area if has_column(self.data, area) else None

    def cut(self, values: pd.Series) -> pd.Series:
        """Return values by place, from those of all periods in a panel."""
        if self.section.spec.spatial.panel is None:
            return values
        return values.iloc[self.section.rows].set_axis(self.section.ids)

    def of_rows(self, values: np.ndarray) -> pd.Series:
        """Return values by place, from those of all rows. Rows that share a place are averaged."""
        spec = self.section.spec
        placement = spec.spatial.placement
        by_place = pd.Series(placement.means(values[:, None])[:, 0], spec.field_index)
        return self.cut(by_place[placement.counts > 0])

    def shapes(self, ids: pd.Index) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the rows to draw, and the position of each among `ids`, or -1."""
        return matched(ids, self.data, self._area, self.coordinates)

    def draw(self, values: pd.Series, title: str = "", **style: Any) -> Axes:
        """Map values by place. The title ends with a panel's period."""
        spec, area = self.section.spec, self._area
        empty = spec.field_index[spec.spatial.placement.counts == 0]
        if len(empty) and area is not None:
            # The model's own table has no shape for a place without rows.
            keys = distinct(key_column(self.data, area, "area"))[0]
            values = values.drop(empty[find(empty, keys) < 0], errors="ignore")
        # Ids that are pairs are places here, and not periods.
        values = values.set_axis(values.index.to_flat_index())
        ax = choropleth(values, self.data, area=area, coordinates=self.coordinates, **style)
        if spec.spatial.panel is not None:
            period = spec.index[self.section.rows].unique(1).astype(str)[0]
            title = ", ".join(filter(None, [title, f"{spec.options.time} {period}"]))
        if title:
            ax.set_title(fill(title, _TITLE_WIDTH), fontsize="medium", **LITERAL)
        return ax
