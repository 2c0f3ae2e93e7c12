"""What a model adds to whole sets of rows: fixed effects, groups' intercepts, a shared field."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

import spatial_zoo as sz
from spatial_zoo.report.layout import place_codes

if TYPE_CHECKING:
    from pymc import Model

    from spatial_zoo.specification.spec import Specification


@dataclass(frozen=True, eq=False)
class Intercepts:
    """A `table` of posterior summaries, with a row for each level of the column or columns `by`.

    `by_place` has the mean for each place, unless some place's rows differ in their level.
    """

    kind: str
    by: str
    table: pd.DataFrame
    by_place: pd.Series | None = None
    in_time: bool = False

    @classmethod
    def of(
        cls, kind: str, by: object, draws: xr.DataArray, levels: pd.Index, spec: "Specification"
    ) -> Self:
        """Summarise draws whose last dim runs over the `levels`."""
        x = draws.to_numpy().reshape(-1, len(levels))
        lower, upper = np.quantile(x, [0.025, 0.975], axis=0)
        columns = {"mean": x.mean(axis=0), "sd": x.std(axis=0), "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, levels)
        by_place = table["mean"] if levels is spec.areas else None
        return cls(kind, str(by), table, by_place, draws.dims[-1] == "time")

    @property
    def title(self) -> str:
        """What these are, in words."""
        return _TITLES[self.kind].format(self.by)

    @property
    def records(self) -> pd.DataFrame:
        """The table as the files have it."""
        levels = pd.Series(self.table.index.to_list(), dtype=object)
        names = pd.DataFrame({"kind": self.kind, "by": self.by, "level": levels})
        return names.join(self.table.reset_index(drop=True))


_TITLES = {
    "fixed": "Fixed effects by {}",
    "fixed_islands": "The islands' fixed effects by {}",
    "group": "Group intercepts by {}",
    "field": "Shared field by {}",
}


def has_intercepts(spec: "Specification") -> bool:
    """Say whether the model has any of these."""
    return bool(spec.spatial.contrasts or spec.components)


def fixed_effects(model: "Model", spec: "Specification", idata: xr.DataTree) -> list[Intercepts]:
    """Recover a panel's fixed effects."""
    if (panel := spec.spatial.panel) is None or spec.spatial.contrasts is None:
        return []
    drawn, options = sz.fixed_effects(model, idata, random_seed=0), spec.options
    parts = {
        "area_effect": ("fixed", options.area, spec.areas),
        "time_effect": ("fixed", options.time, panel.periods),
        "island_time_effect": ("fixed_islands", options.time, panel.periods),
    }
    return [
        Intercepts.of(kind, by, drawn[name], levels, spec)
        for name, (kind, by, levels) in parts.items()
        if name in drawn
    ]


def random_effects(spec: "Specification", idata: xr.DataTree) -> list[Intercepts]:
    """Summarise the field that the rows of a place share, and the intercepts of each term (1|g)."""
    posterior, found = idata["posterior"].to_dataset(), []
    if (nest := spec.spatial.nest) is not None:
        found.append(Intercepts.of("field", nest.area, posterior["field"], spec.areas, spec))
    for grouping in spec.design.groupings:
        by = grouping.name.removeprefix("1|")
        one = Intercepts.of("group", by, posterior[grouping.name], grouping.levels, spec)
        pairs = pd.DataFrame({"place": place_codes(spec), "level": grouping.codes})
        pairs = pairs.drop_duplicates()
        if pairs["place"].is_unique:
            means = one.table["mean"].to_numpy()[pairs["level"]]
            one = replace(one, by_place=pd.Series(means, spec.areas[pairs["place"]]))
        found.append(replace(one, in_time=by == spec.options.time))
    return found
