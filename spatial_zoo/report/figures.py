"""The page's pictures, as PNG inside the page: a picture cannot carry a script."""

import base64
import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatial_zoo import plots
from spatial_zoo.analysis.fitted.means import has_exposure, scale_name
from spatial_zoo.errors import SpatialZooError
from spatial_zoo.likelihoods import ScaleMixture
from spatial_zoo.plots.style import LITERAL
from spatial_zoo.report import layout, words
from spatial_zoo.report.intercepts import Intercepts
from spatial_zoo.report.results import Results
from spatial_zoo.report.risks import has_risks
from spatial_zoo.weights.alignment.ids import find
from spatial_zoo.weights.locations.geometry import geometry_column

# Small in inches and dense in dots, so that lettering is still legible on a phone.
_MAP, _DPI = (4.6, 3.8), 190
_MOST_COVARIATES, _MOST_MARKED = 30, 40


@dataclass(frozen=True)
class Picture:
    """A captioned image; without a `source`, the text says why it could not be drawn."""

    title: str
    text: str
    source: str | None


def _picture(
    title: str, text: str, draw: Callable, size: tuple[float, float], titled: bool = True
) -> Picture:
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    try:
        draw(ax=(ax := figure.add_subplot()))
    except SpatialZooError as error:
        return Picture(title, f"This could not be drawn. {error}", None)
    if not titled:
        ax.set_title("")
    figure.savefig(buffer, format="png", dpi=_DPI, bbox_inches="tight", metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(title, text, f"data:image/png;base64,{encoded}")


def _maps(results: Results, title: str, text: str, values: pd.Series) -> list[Picture]:
    """Map a value for each row."""
    shown = layout.views(results.spec, values)
    return [_map(results, title + end, text, x) for end, x in shown.items()]


def _map(results: Results, title: str, text: str, values: pd.Series, **style: Any) -> Picture:
    # A place without rows may have no shape, and a file of shapes may spell its ids otherwise.
    places = results.places
    if results.spec.options.area is not None:
        found = find(values.index, places.index)
        values = values[found >= 0].set_axis(places.index[found[found >= 0]])
    return _picture(title, text, partial(plots.choropleth, values, places, **style), _MAP)


def _drawn(
    results: Results, title: str, text: str, plot: Callable, **options: Any
) -> list[Picture]:
    """Draw one of the library's maps of a fit; for a panel, in its first and last periods."""
    draw = partial(plot, results.model, results.idata, results.places, **options)
    # The captions say what the maps' own titles do, which are too long for so small a figure.
    return [
        _picture(title + end, text, partial(draw, **period), _MAP, titled=False)
        for end, period in layout.periods(results.spec).items()
    ]


def risk_maps(results: Results) -> list[Picture]:
    """Map the relative risks, and the probability that each is above the threshold."""
    if (risks := results.risks) is None or geometry_column(results.places) is None:
        return []
    found = []
    if words.binary(results):
        p = pd.Series(risks.table["fitted"].to_numpy(), results.spec.index, name="Probability")
        text = f"The posterior mean of {words.response_scale(results)}."
        if results.spec.likelihood.noiseless:
            text += " It rests on the covariates, and not on the responses seen nearby."
        found += _maps(results, "Fitted probability", text, p)
    reference = None if risks.overall else risks.reference
    text = f"Each place's fitted rate, as a multiple of {risks.baseline}."
    found += _drawn(results, "Relative risk", text, plots.relative_risk, reference=reference)
    rate = None if risks.overall and risks.threshold == 1 else risks.threshold * risks.reference
    text = (
        f"The probability that the relative risk is above {risks.threshold:g}. Near one half, "
        "the data cannot tell."
    )
    return found + _drawn(results, "Exceedance", text, plots.exceedance, threshold=rate)


def maps(results: Results) -> list[Picture]:
    """Map the response, the residuals and whatever else the model has by place."""
    if geometry_column(results.places) is None:
        return []
    spec = results.spec
    response = pd.Series(spec.design.y, spec.index, name=spec.design.response)
    found = _maps(results, "The response", layout.wording(spec).response_map, response)
    if results.risks is not None and has_exposure(spec.likelihood):
        exposure = results.risks.table["exposure"].replace(0, float("nan")).to_numpy()
        # Rows that share a place are added up before they are divided.
        sizes = pd.Series(exposure, spec.index).where(response.notna())
        counts, name = layout.views(spec, response.where(sizes.notna())), scale_name(spec, True)
        text = "Before any smoothing. Small places take extreme values by chance."
        for end, size in layout.views(spec, sizes).items():
            rates = (counts[end] / size).rename(name)
            found.append(_map(results, f"Observed rate{end}", text, rates))
    where = " in the latent field" * has_risks(spec)
    what = "covariates and intercepts" if results.intercepts else "covariates"
    text = f"What the {what} leave unexplained{where}. A spatial model expects clusters here."
    # Where rows share places these are the field, which has its own map.
    if spec.spatial.nest is None:
        found += _drawn(results, "Raw residuals", text, plots.residuals, kind="raw")
    if spec.processes:
        text = "What is left after the spatial dependence. This should look like noise."
        found += _drawn(results, "Filtered residuals", text, plots.residuals, kind="filtered")
    if spec.spline_basis is not None:
        text = "The smooth trend over the map that the splines add."
        found += _drawn(results, "Spline trend", text, plots.spline_surface)[-1:]
    if isinstance(spec.likelihood, ScaleMixture):
        text = "Places with a large factor fit badly, and count for less."
        found += _drawn(results, "Outliers", text, plots.outlier_variances)
    return found


def intercepts(results: Results, found: Intercepts) -> Picture | None:
    """Map intercepts that go by place, and chart those that go by period."""
    if found.in_time:
        text = "Posterior means, with their 95% intervals."
        return _picture(found.title, text, partial(_in_time, found), (_MAP[0], 3.0))
    if found.by_place is None or geometry_column(results.places) is None:
        return None
    values = found.by_place.rename(f"Effect on {results.spec.field_name}")
    # Fixed effects hold the intercept, so zero is nothing special among them.
    diverging = found.kind != "fixed"
    return _map(results, found.title, "Posterior means.", values, diverging=diverging)


def _in_time(found: Intercepts, ax: Axes) -> None:
    table, labels = found.table, found.table.index.astype(str)
    steps = np.arange(len(table))
    ax.fill_between(steps, table["lower"], table["upper"], alpha=0.25, linewidth=0)
    ax.plot(steps, table["mean"], marker="." if len(table) <= _MOST_MARKED else None)
    # Long labels, such as dates, need more room.
    ticks = steps[:: math.ceil(len(steps) / max(2, 36 // (labels.str.len().max() + 2)))]
    ax.set_xticks(ticks, labels[ticks], **LITERAL)
    ax.set_xlabel(found.by, **LITERAL)
    ax.set_ylabel("Effect")
    ax.spines[["top", "right"]].set_visible(False)


def impacts(results: Results) -> Picture | None:
    """Draw the impacts, unless they only repeat the coefficients or are too many to read."""
    effects = results.effects if results.response_effects is None else results.response_effects
    count = effects.sizes["coef"]
    if not (results.spills_over and 0 < count <= _MOST_COVARIATES):
        return None
    text = "An interval that crosses zero leaves the direction in doubt."
    return _picture("Impacts", text, partial(plots.impacts, effects), (7, 1.3 + count / 2))


def learned_weights(results: Results) -> Picture | None:
    """Draw the posterior of the weights, if any of it was learned."""
    if not {"neighbors", "decay"} & set(results.spec.priors.hyperparameters):
        return None
    text = "How many neighbours count, and how fast their weight falls with each rank."
    return _picture("Learned weights", text, partial(plots.learned_weights, results.idata), _MAP)
