"""Pareto-smoothed leave-one-out (Vehtari and others, 2024), for many places at once.

It gives what ``arviz.loo`` gives, which takes one place at a time. A place whose tail is irregular
is left to ArviZ, and so are the result's type and its warning. The one difference is that weights
which are nearly even are never given a high Pareto k.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from spatial_zoo.linalg.threads import in_threads
from spatial_zoo.progress import track

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData

_BLOCK = 250_000
# Weights that span less than exp(this) can be inverted, and summed, without overflow.
_SPAN = 600
# The log of a product of this many factors stands in for the sum of their logs.
_FACTORS = 16
# Weights whose largest is below this multiple of their mean are nearly even. Their tail is then too
# short to have a shape, and a cluster of draws can give it any Pareto k. Under a true k of 0.5, the
# largest of the second number of weights is about 15 times the mean.
_NEARLY_EVEN, _ENOUGH_DRAWS = 3.0, 1000
# The Pareto k of nearly even weights is reported as at most this, at which their variance is
# finite.
_K_OF_EVEN_WEIGHTS = 0.5


def smoothed_loo(posterior: xr.Dataset, densities: xr.DataArray) -> "ELPDData":
    """Return ArviZ's pointwise `loo` for log densities by place, chain and draw.

    Their memory is reused for the result's log weights.
    """
    import arviz_stats

    dim, (places, chains, length) = densities.dims[0], densities.shape
    rows, efficiency = densities.to_numpy().reshape(places, -1), 1.0
    if chains > 1:
        sizes = arviz_stats.ess(posterior, method="mean").values()
        efficiency = np.concatenate([np.ravel(x) for x in sizes]).mean() / (chains * length)

    def smooth(start: int) -> tuple[np.ndarray, np.ndarray]:
        block = rows[start : start + step]
        weights, summary = _smoothed(block, efficiency)
        worst = block[np.nan_to_num(summary[2], nan=-np.inf).argmax()].copy()
        block[:] = weights
        return summary, worst

    step = max(1, _BLOCK // rows.shape[1])
    starts = range(0, places, step)
    summaries, largest, shown = [], -np.inf, rows[0].copy()
    for summary, worst in track(in_threads(smooth, starts), "Smoothing weights", len(starts)):
        summaries.append(summary)
        if (k := np.fmax.reduce(summary[2])) > largest:
            largest, shown = k, worst
    elpd_i, p_i, pareto_k = (
        xr.DataArray(x, {dim: densities[dim]}, name=densities.name) for x in np.hstack(summaries)
    )
    if largest == _K_OF_EVEN_WEIGHTS:
        # ArviZ would find the k that was set aside, so it is shown even weights without a cluster.
        shown = np.linspace(0, 1, len(shown))
    # ArviZ judges the worst place. It is given twice, as one place alone looks like a mistake.
    pair = ("place", "chain", "draw"), np.tile(shown.reshape(chains, length), (2, 1, 1))
    tree = xr.DataTree.from_dict({"log_likelihood": xr.Dataset({"y": pair})})
    verdict = arviz_stats.loo(tree, pointwise=False, reff=efficiency)
    elpd, se, p, _ = elpd_i.azstats.loo_summary(p_i)
    return replace(
        verdict,
        elpd=elpd,
        se=se,
        p=p,
        n_data_points=places,
        elpd_i=elpd_i,
        pareto_k=pareto_k,
        log_weights=densities.copy(data=rows.reshape(densities.shape)),
    )


def _smoothed(densities: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's log weights; and the rows' elpd, effective parameters and Pareto k."""
    size = densities.shape[1]
    count = int(3 * math.sqrt(size / efficiency) if size * efficiency > 225 else size / 5)
    # The tail is the least densities, with one more for its threshold.
    tail = np.argpartition(densities, count, axis=1)[:, : count + 1]
    order = np.take_along_axis(densities, tail, 1).argsort(axis=1)[:, ::-1]
    tail = np.take_along_axis(tail, order, 1)
    least = np.take_along_axis(densities, tail[:, -1:], 1)
    with np.errstate(all="ignore"):
        logs = least - densities
        ratios = np.exp(logs)
        threshold, raw = np.hsplit(np.take_along_axis(ratios, tail, 1), [1])
        k, scale = _pareto_fit(raw - threshold)
        survival = np.log1p(-(np.arange(count) + 0.5) / count)
        fitted = np.minimum(threshold + scale * np.expm1(-k * survival) / k, 1)
        np.put_along_axis(logs, tail[:, 1:], np.log(fitted), 1)
        mean_density = np.log(np.reciprocal(ratios).mean(axis=1)) + least[:, 0]
        even = ratios.mean(axis=1) > 1 / _NEARLY_EVEN
        regular = ratios.min(axis=1) > math.exp(-_SPAN)
        np.put_along_axis(ratios, tail[:, 1:], fitted, 1)
        total = np.log(ratios.sum(axis=1))
        logs -= total[:, None]
        # Outside the tail, each weight times its density is the same.
        elpd = np.log(size - count + (fitted / raw).sum(axis=1)) + least[:, 0] - total
    k = k[:, 0]
    for i in np.flatnonzero(~(regular & np.isfinite(elpd))):
        row = xr.DataArray(densities[i], dims="draw")
        logs[i], k[i] = row.azstats.psislw(dim="draw", r_eff=efficiency)
        elpd[i] = logsumexp(logs[i] + densities[i])
        mean_density[i] = logsumexp(densities[i]) - math.log(size)
    if size >= _ENOUGH_DRAWS:
        k[even] = np.minimum(k[even], _K_OF_EVEN_WEIGHTS)
    return logs, np.array([elpd, mean_density - elpd, k])


def _pareto_fit(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns of the shape and scale for rows in rising order, or NaN where none fits.

    This is Zhang and Stephens's (2009) posterior mean of theta = -shape / scale, on their grid. The
    shape is then drawn towards 1/2, as if by ten more values.
    """
    n = excess.shape[1]
    points, quartile = 30 + math.isqrt(n), excess[:, [int(n / 4 - 0.5)]]
    quartile[quartile <= excess[:, :1]] = np.nan
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = _mean_logs(grid, excess)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    mass = np.exp(profile - profile.max(axis=1, keepdims=True))
    theta = (mass * grid).sum(axis=1, keepdims=True) / mass.sum(axis=1, keepdims=True)
    shape = np.log1p(-theta * excess).mean(axis=1, keepdims=True)
    return (n * shape + 5) / (n + 10), -shape / theta


def _mean_logs(grid: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the mean of log(1 - theta x) over each row of x, for each theta in its row of grid."""
    x = np.pad(x, ((0, 0), (0, -(n := x.shape[1]) % _FACTORS)))
    products = np.ones((x.shape[1] // _FACTORS, *grid.shape))
    for some in x.T.reshape(_FACTORS, len(products), -1, 1):
        products *= 1 - grid * some
    return np.log(products).sum(axis=0) / n
