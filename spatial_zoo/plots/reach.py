"""Plots of how far dependence reaches: correlation by order of neighbour, and learned weights."""

from collections.abc import Hashable

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.ticker import MaxNLocator

from spatial_zoo.analysis.diagnostics import implied
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.plots.style import BLUE, LITERAL, ORANGE, SEQUENTIAL, axes, colour_bar, open_frame

_LABELS = {"neighbors": "Number of neighbours", "decay": "Decay"}
_DECAY_BINS = 15
# The maximum is darkest, as it is for the posterior.
_BY_DROP = SEQUENTIAL.removesuffix("_r")


def correlations(
    model: pm.Model,
    idata: Fitted | dict[str, float],
    place: Hashable,
    *,
    max_order: int | None = None,
    period: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the implied correlations with one place against the order of neighbour.

    Each other place is a small mark, and lines join the means of each order.

    Parameters
    ----------
    model, idata, place, period
        As for `spatial_zoo.correlations`, so `idata` may be a dict such as ``{"rho": 0.5}``.
    max_order : int, optional
        By default, the first ten of the orders that `spatial_zoo.correlations` lists.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = implied.correlations(model, idata, place, max_order=max_order, period=period).dropna()
    table = table[table["order"].between(1, max_order or 10)].astype({"order": int})
    if table.empty:
        raise ModelError(
            f"Place {place!r} has no neighbours to draw. Choose a place that is no island, in a "
            "model with weights, and a max_order of at least 1."
        )
    ax, means = axes(ax), table.groupby("order").mean()
    ax.axhline(0, color="0.4", linewidth=0.8)
    for kind, colour, marker, line, shift in (
        ("marginal", BLUE, "o", "-", -0.07),
        ("partial", ORANGE, "s", "--", 0.07),
    ):
        x = table["order"] + shift
        ax.scatter(x, table[kind], s=14, color=colour, marker=marker, alpha=0.4, linewidth=0)
        ax.plot(means.index + shift, means[kind], line, color=colour, label=kind.capitalize())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Order of neighbour", xlim=(0.5, means.index[-1] + 0.5))
    ax.set_ylabel(f"Correlation with place {place}", **LITERAL)
    ax.legend(frameon=False)
    open_frame(ax)
    return ax


def learned_weights(idata: xr.DataTree | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the posterior, or the profile likelihood, over the number of neighbours and the decay.

    With both free this is a heat map. With one fixed, it is a histogram or a curve of the other.

    Parameters
    ----------
    idata : DataTree or Dataset
        A fit with `LearnedKNN` weights, or the result of `spatial_zoo.profile_weights`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(idata, xr.Dataset) and "log_likelihood" in idata:
        return _profile(idata["log_likelihood"], ax)
    groups = idata.children if isinstance(idata, xr.DataTree) else {}
    posterior = groups.get("posterior", xr.DataTree())
    free = {name: np.ravel(posterior[name]) for name in _LABELS if name in posterior}
    if not free:
        raise ModelError(
            "There is no posterior over neighbors or decay here. Pass the fit of a model whose "
            "sz.weights.LearnedKNN leaves one of them free, or the result of sz.profile_weights."
        )
    bins = [
        np.arange(x.min() - 0.5, x.max() + 1) if name == "neighbors" else _DECAY_BINS
        for name, x in free.items()
    ]
    counts, edges = np.histogramdd(list(free.values()), bins)  # type: ignore[arg-type]
    ax, mass = axes(ax), counts / counts.sum()
    if len(free) == 2:
        visited = np.ma.masked_equal(mass.T, 0)
        mesh = ax.pcolormesh(*edges, visited, cmap=SEQUENTIAL, norm=Normalize(0))
        colour_bar(ax, mesh, "Posterior probability")
    else:
        widths = np.diff(edges[0])
        ax.bar(edges[0][:-1] + widths / 2, mass, 0.9 * widths, color=BLUE)
        ax.set_ylabel("Posterior probability")
        ax.margins(x=0.01)
        open_frame(ax)
    return _labelled(ax, list(free))


def _profile(surface: xr.DataArray, ax: Axes | None) -> Axes:
    free = [name for name in _LABELS if surface.sizes.get(name, 1) > 1]
    if not free or surface.squeeze().ndim != len(free):
        raise ModelError(
            "A profile needs several values of neighbors or of decay, and no other dims. Give "
            "sz.profile_weights a model with a range of either."
        )
    surface = surface.squeeze().transpose(*free).sortby(free)
    grids, drop = [surface[name].to_numpy() for name in free], (surface.max() - surface).to_numpy()
    best = [x[i] for x, i in zip(grids, np.argwhere(drop == 0)[0], strict=True)]
    ax = axes(ax)
    if len(free) == 2:
        # Differences of a few units matter near the top, and of thousands far from it.
        norm = SymLogNorm(1, linscale=0.5, vmin=0) if np.nanmax(drop) > 20 else Normalize(0)
        mesh = ax.pcolormesh(*grids, drop.T, shading="nearest", cmap=_BY_DROP, norm=norm)
        colour_bar(ax, mesh, "Log-likelihood below the maximum")
    else:
        ax.plot(grids[0], -drop, ".-", color=BLUE)
        ax.set_ylabel("Log-likelihood less its maximum")
        open_frame(ax)
    ax.plot(*[*best, 0][:2], "*", color="white", markeredgecolor="black", markersize=13)
    found = ", ".join(f"{name} = {value:.3g}" for name, value in zip(free, best, strict=True))
    ax.set_title(f"Maximum at {found}", fontsize="medium")
    return _labelled(ax, free)


def _labelled(ax: Axes, names: list[str]) -> Axes:
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        axis.set_label_text(_LABELS[name])
    if names[0] == "neighbors":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax
