"""How a model's rows lie on places and periods: in words, and as values to map."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spatial_zoo.report.risks import has_risks

if TYPE_CHECKING:
    from spatial_zoo.specification.spec import Specification


class Wording(NamedTuple):
    """What the report calls the parts of a model."""

    #: What the processes describe, their errors, and the words before "residuals".
    field: str
    errors: str
    whose_residuals: str
    #: The caption of the response's map.
    response_map: str = "As observed."


def wording(spec: "Specification") -> Wording:
    """Return the words for this kind of model."""
    words = Wording("the response", "the errors", "The")
    if has_risks(spec):
        words = Wording("the latent field", "the latent field's errors", "The latent field's")
    if spec.spatial.nest is None:
        return words
    mean = "The mean of each place's rows."
    return Wording(words.field, "the places' effects", "The places'", mean)


def rows_in_words(spec: "Specification") -> str:
    """Say what the rows are, as in "48 places by 17 periods (1970 to 1986)"."""
    places, rows = f"{len(spec.areas):,} places", f"{len(spec.y):,} rows"
    if (nest := spec.spatial.nest) is not None:
        empty = int((nest.counts == 0).sum())
        return f"{rows} in {places}" + f" ({empty:,} without rows)" * bool(empty)
    if (panel := spec.spatial.panel) is None:
        return places
    periods = panel.periods.astype(str)
    count = f"{len(periods):,} period{'s' * (len(periods) > 1)}"
    grid = f"{places} by {count} ({periods[0]} to {periods[-1]})"
    return grid if panel.balanced else f"{rows} of {grid}"


def whole_equation(spec: "Specification") -> str:
    """Return the equation of the model's type, with the terms that its rows add."""
    past = zip(spec.spatial.past_names, ("y[t-1]", "W y[t-1]"), strict=False)
    terms = [f"{name} {column}" for name, column in past]
    terms += ["fixed effects"] * bool(spec.options.fixed_effects)
    terms += [f"({term.name})" for term in spec.spatial.terms]
    last = "W X theta" if spec.model_type.durbin else "X beta"
    text = spec.model_type.equation.replace(last, " + ".join([last, *terms]), 1)
    if (nest := spec.spatial.nest) is None:
        return text
    noise = "" if has_risks(spec) else ", and each row adds noise of sd sigma_row"
    return f"{text}; the rows of one {nest.area} share its error{noise}"


def fixed_in_words(spec: "Specification") -> str:
    """Name the columns whose levels have fixed effects; it is empty if none has."""
    options = spec.options
    columns = {"area": options.area, "time": options.time}
    columns["both"] = f"{options.area} and {options.time}"
    return columns.get(options.fixed_effects or "") or ""


def unused_rows(spec: "Specification", data: pd.DataFrame) -> int:
    """Count the rows that were dropped. A dynamic model uses its first period, as the past."""
    return max(0, len(data) - len(spec.y) - len(spec.areas) * bool(spec.options.dynamic))


def place_codes(spec: "Specification") -> np.ndarray:
    """Return each row's position in ``spec.areas``."""
    if (panel := spec.spatial.panel) is not None:
        return panel.cells % len(panel.areas)
    return spec.spatial.placement.codes


def periods(spec: "Specification") -> dict[str, dict]:
    """Return the options that draw a panel's first and last periods, under the ends of titles."""
    if (panel := spec.spatial.panel) is None:
        return {"": {}}
    names, ends = panel.periods.astype(str), panel.cells[[0, -1]] // len(panel.areas)
    return {f", {names[t]}": {"period": panel.periods[t]} for t in ends}


def views(spec: "Specification", values: pd.Series) -> dict[str, pd.Series]:
    """Turn a value for each row into maps' values, each under the end of its title.

    A panel gives its first and last periods, and rows in places give each place's mean.
    """
    if spec.options.area is None:
        return {"": values}
    by_place = values.set_axis(spec.areas[place_codes(spec)])
    if (panel := spec.spatial.panel) is None:
        return {f", by {spec.options.area}": by_place.groupby(level=0, sort=False).mean()}
    period, names = panel.cells // len(panel.areas), panel.periods.astype(str)
    return {f", {names[t]}": by_place[period == t] for t in (period[0], period[-1])}
