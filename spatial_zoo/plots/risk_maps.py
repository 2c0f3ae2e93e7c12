"""Maps of risk."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.fitted import means
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.likelihoods.counts import Counts
from spatial_zoo.plots.maps import colour_scale
from spatial_zoo.plots.matching import Coordinates
from spatial_zoo.plots.sheet import Sheet

# The colours reach at least this ratio, so that a flat risk looks flat, and at most that one.
_NARROWEST, _WIDEST = 1.1, 100.0
# Ticks for a scale that reaches up to each ratio.
_TICKS = {
    2.0: (0.5, 0.6, 0.7, 0.8, 1, 1.2, 1.4, 1.6, 1.8, 2),
    5.0: (0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5),
    20.0: (0.1, 0.2, 0.5, 1, 2, 5, 10),
    np.inf: (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100),
}
_NEARLY_LINEAR = 1.4


def relative_risk(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    *,
    reference: float | None = None,
    period: Hashable = None,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each place's posterior mean rate as a multiple of a reference rate.

    The colours diverge from 1 on a logarithmic scale, so half the risk is as strong as twice the
    risk. The title gives the reference. Rows that share a place are added up, and a panel's
    overall rate is that of all its periods.

    Parameters
    ----------
    model : pymc.Model
        Of counts, or of zeros and ones. The rate is that of `spatial_zoo.exceedance`.
    reference : float, optional
        The rate that counts as 1. By default the overall rate, the total count over the total
        exposure, so a population and an expected count in proportion to it give one map. Pass 1
        to keep expected counts that come from an outside standard.
    idata, data, period, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = Draws.of(model, idata)
    spec = draws.spec
    if not isinstance(spec.likelihood, Counts):
        raise ModelError(
            "A relative risk needs one of the built-in likelihoods of counts or of zeros and ones. "
            "Map this model's means with sz.plots.choropleth(sz.fitted(model, idata), data)."
        )
    if reference is not None and not (means.is_number(reference) and reference > 0):
        raise ModelError(f"reference must be one positive number, not {reference!r}.")
    rate = means.overall_rate(draws) if reference is None else float(reference)
    if rate == 0:
        raise ModelError("Every count is zero, and so is the overall rate. Give a reference=.")
    sheet, (ids, pool) = Sheet.of(model, data, period, coordinates), means.pooling(spec)
    risk = sheet.cut(pd.Series(pool(means.mean_rates(draws)) / rate, ids))
    risk.name = "Relative risk (posterior mean)"

    logs = np.log(np.clip(risk.to_numpy(), 1 / _WIDEST, _WIDEST))
    widest = colour_scale(logs, 0.0).vmax if logs.any() else None
    reach = max(float(np.exp(widest or 0)), _NARROWEST)
    # The margin keeps rounding from putting the extreme place beyond the scale.
    norm = LogNorm(0.999 / reach, reach / 0.999)
    name = "the overall rate" if reference is None else "a rate"
    title = f"{spec.design.response}: risk relative to {name} of {rate:.3g}"
    ax = sheet.draw(risk, title, center=1, norm=norm, ax=ax)
    _set_ticks(ax, _ratios(reach))
    return ax


def exceedance(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    threshold: float | None = None,
    *,
    period: Hashable = None,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each place's probability that its rate is above `threshold`, on a scale from 0 to 1.

    Where rows share a place, its rate is that of all of them together.

    Parameters
    ----------
    threshold : float, optional
        As for `spatial_zoo.exceedance`: in the rate's own units. By default the overall rate,
        which is the 1 of `relative_risk`.
    model, idata, data, period, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    p = means.exceedance_of(Draws.of(model, idata), threshold, pooled=True)
    sheet = Sheet.of(model, data, period, coordinates)
    label, norm = "Probability of exceedance", Normalize(0, 1)
    level = f"{'the overall ' * (threshold is None)}{p.attrs['threshold']:.3g}"
    title = f"Probability that the {p.attrs['scale']} is above {level}"
    ax = sheet.draw(sheet.cut(p), title, label=label, center=0.5, norm=norm, ax=ax)
    _set_ticks(ax, [0, 0.2, 0.5, 0.8, 1])
    return ax


def _ratios(reach: float) -> list[float]:
    """Return round numbers from 1 / reach to reach."""
    if reach < _NEARLY_LINEAR:
        ticks = tuple(MaxNLocator(7, steps=[1, 5, 10]).tick_values(1 / reach, reach))
    else:
        ticks = next(ticks for most, ticks in _TICKS.items() if reach < most)
    return [tick for tick in ticks if 1 / reach <= tick <= reach]


def _set_ticks(ax: Axes, ticks: list[float]) -> None:
    if (bar := ax.collections[-1].colorbar) is not None:
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        bar.minorticks_off()
