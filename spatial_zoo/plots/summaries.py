"""Plots of tables: probabilities of models and terms, and impacts."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from spatial_zoo.analysis.impacts.effects import impacts_summary
from spatial_zoo.errors import ComparisonError, ModelError
from spatial_zoo.plots.style import BLUE, LITERAL, ORANGE, axes, open_frame

_EFFECTS = {"direct": (BLUE, "o"), "indirect": (ORANGE, "s"), "total": ("black", "D")}
_SPACING = 0.27
_MOST_BARS = 60
# Covariates share an axis while the largest impact is at most this many times the smallest.
_COMPARABLE = 10


def probabilities(comparison: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw posterior model probabilities as bars, in the table's order from the top.

    Parameters
    ----------
    comparison : DataFrame
        The result of `spatial_zoo.compare`. A model that failed is marked so. Past 60 models, the
        last bar stands for the rest.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(comparison, pd.DataFrame) or "probability" not in comparison:
        raise ComparisonError("probabilities takes the table that sz.compare(models) returns.")
    p = comparison["probability"]
    if len(p) > _MOST_BARS:
        rest = p.iloc[_MOST_BARS - 1 :]
        p = pd.concat([p.iloc[: _MOST_BARS - 1], pd.Series({f"{len(rest):,} others": rest.sum()})])
    return _bars(p, "Posterior model probability", ax)


def inclusion(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each term's probability of belonging as a bar, and its prior probability as a mark.

    Parameters
    ----------
    table : DataFrame
        The result of `spatial_zoo.inclusion`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(table, pd.DataFrame) or not {"probability", "prior"} <= set(table):
        raise ComparisonError("inclusion takes the table that sz.inclusion returns.")
    ax = _bars(table["probability"], "Posterior probability of inclusion", ax, past=1.0)
    rows = np.arange(len(table))
    ax.vlines(table["prior"], rows - 0.45, rows + 0.45, color=ORANGE, label="Prior probability")
    ax.legend(loc="lower center", bbox_to_anchor=(0.45, 1), frameon=False, fontsize="small")
    return ax


def _bars(p: pd.Series, label: str, ax: Axes | None, past: float = 0.0) -> Axes:
    """Draw probabilities, with their values written after the bars and `past` this point."""
    rows = np.arange(len(p))
    ax = axes(ax, height=0.9 + 0.32 * len(p))
    ax.barh(rows, p.fillna(0), height=0.7, color=BLUE)
    style: dict = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
    for row, value in enumerate(p):
        ax.annotate(_probability(value), (np.fmax(value, past), row), (4, 0), **style)
    ax.set_yticks(rows, [str(name) for name in p.index], **LITERAL)
    ax.set_xticks(np.linspace(0, 1, 6))
    ax.set(xlim=(0, 1.12), ylim=(len(p) - 0.4, -0.6), xlabel=label)
    ax.spines["bottom"].set_bounds(0, 1)
    open_frame(ax)
    return ax


def _probability(p: float) -> str:
    if np.isnan(p):
        return "failed"
    return "< 0.001" if p < 0.001 else "> 0.999" if 0.999 < p <= 1 else f"{p:.3f}"


def impacts(
    effects: xr.Dataset,
    *,
    prob: float = 0.95,
    common_scale: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw direct, indirect and total impacts: posterior means with equal-tailed intervals.

    The numbers are printed beside the intervals, in the covariates' own units.

    Parameters
    ----------
    effects : xarray.Dataset
        The result of `spatial_zoo.impacts` or `spatial_zoo.average`. Choose covariates with
        ``effects.sel(coef=[...])``.
    prob : float, default 0.95
        The probability of the intervals.
    common_scale : bool, optional
        If False, each covariate's impacts are divided by their largest interval end, so that all
        are readable whatever their units. By default covariates share a scale unless those ends
        differ more than tenfold.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(effects, xr.Dataset):
        if "order" in effects.dims:
            raise ModelError("Draw one order at a time: effects.sel(order=1), or sum over them.")
        if {"area", "time", "row"} & set(effects.dims):
            raise ModelError(
                "These impacts are by place. Draw one place's, effects.sel(area=...), with time= "
                "or row= where they have those dims. Or map one covariate's: "
                "sz.plots.choropleth(effects['total'].sel(coef=...), data)."
            )
        if effects.sizes.get("coef") == 0:
            raise ModelError("There are no impacts to draw. Add a covariate to the formula.")
    table = impacts_summary(effects, prob)[["mean", "lower", "upper"]]
    names = table.index.unique("coef")
    numbers = table.to_numpy().reshape(len(names), len(_EFFECTS), 3)
    reach = np.abs(numbers).max(axis=(1, 2))
    reach[reach == 0] = reach.max() or 1
    if common_scale is None:
        common_scale = bool(reach.max() <= _COMPARABLE * reach.min())
    scaled = numbers if common_scale else numbers / reach[:, None, None]

    ax = axes(ax, 7.2, 1.3 + 0.55 * len(names))
    rows = np.arange(len(names))
    heights = rows[:, None] + _SPACING * np.array([-1, 0, 1])
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.axvline(0, color="0.4", linewidth=0.8)
    for i, (effect, (colour, marker)) in enumerate(_EFFECTS.items()):
        mean, lower, upper = scaled[:, i].T
        ax.hlines(heights[:, i], lower, upper, color=colour, linewidth=1.5)
        ax.plot(mean, heights[:, i], marker, color=colour, markersize=4, label=effect.capitalize())
    ax.set_yticks(rows, [str(name) for name in names], **LITERAL)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)

    beside = ax.secondary_yaxis("right")
    texts = [_interval(*row) for row in numbers.reshape(-1, 3)]
    beside.set_yticks(heights.ravel(), texts, fontsize=8)
    beside.tick_params(length=0)
    scale = effects.attrs.get("scale", "the response")
    label = f"Impact on {scale}: mean and {100 * prob:g}% interval"
    if not common_scale:
        ax.set_xticks([0], ["0"])
        label += "\n(each covariate on its own scale)"
    ax.set_xlabel(label, **LITERAL)
    return ax


def _interval(mean: float, lower: float, upper: float) -> str:
    """Print the three numbers to one precision, that of three digits in the largest."""
    largest = max(abs(mean), abs(lower), abs(upper))
    if largest == 0:
        return "0"
    digits = max(0, 2 - int(np.floor(np.log10(largest))))
    form = f"z,.{digits}f" if 1e-4 <= largest < 1e7 else ".2e"
    text = f"{mean:{form}}"
    return text if lower == upper else f"{text} [{lower:{form}}, {upper:{form}}]"
