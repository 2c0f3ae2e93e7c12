"""What it means for a fit to be wrong.

A fit is wrong if any of its gaps from the sampler is more than that statistic's tolerance plus a
multiple of the gap's Monte Carlo error.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

import spatial_zoo as sz
from tests.sweep import references, sampler

#: The engine states the first two. The others are what errors of that size do to a Normal
#: posterior: 0.1 + 1.96 x 0.1 in the Normal score of a tail, and 0.1 / sqrt(2 pi) in a probability.
TOLERANCES = {"mean": 0.1, "sd": 0.1, "quantile": 0.3, "count": 0.1, "exceedance": 0.04}
#: An engine that is at its tolerance everywhere fails one sweep in this many by chance alone.
ONCE_IN = 20
#: The number of models in the sweep. It sets the multiple, also when only some are run.
MODELS = 320


def engine_draws(case, model, target, hyperparameters, idata):
    """Return a fit's draws of the `references.quantities`, and their names."""
    posterior = idata.posterior.to_dataset()
    size = posterior.sizes["chain"] * posterior.sizes["draw"]

    def flat(x):
        return x.transpose("chain", "draw", ...).to_numpy().reshape(size, -1)

    scalars = {}
    for name in posterior:
        for j, column in enumerate(flat(posterior[name]).T):
            scalars[f"{name}[{j}]" if posterior[name].ndim > 2 else name] = column
    effects = [
        x
        for g in ("beta", *(f"1|{g}" for g in case.groups))
        for x in scalars
        if x.startswith(f"{g}[")
    ]
    imputed, rows = references.is_imputed(target), len(target.low)
    field = np.zeros((size, rows))
    if imputed.any():
        field[:, imputed] = flat(posterior["y_missing"])
    fitted = sz.fitted(model, idata)
    draws = {
        "hyperparameters": np.array([scalars[x] for x in hyperparameters]).reshape(-1, size).T,
        "effects": np.column_stack([scalars[x] for x in effects]),
        "field": field,
        "fitted": flat(fitted.transpose(..., "time", "area") if "time" in fitted.dims else fitted),
    }
    names = [*hyperparameters, *effects, *(f"y_missing[{i}]" for i in np.flatnonzero(imputed))]
    return references.quantities(target, draws), names + [f"fitted[{i}]" for i in range(rows)]


def of_means(x, mean, sd, error, effective):
    """Return the gaps in posterior sds. A wild draw of the engine's does not widen their errors."""
    return (x.mean(axis=0) - mean) / sd, np.sqrt((error / sd) ** 2 + 1 / effective)


def of_sds(x, reference, effective):
    """Return the logarithms of the ratios. The heavier of the two tails sets the engine's error."""
    kurtosis = np.fmax(reference["kurtosis"], stats.kurtosis(x, fisher=False))
    error = np.sqrt(reference["log_sd_error"] ** 2 + (kurtosis - 1) / 4 / effective)
    return np.log(x.std(axis=0) / reference["sd"]), error


def of_quantiles(x, reference, effective, side):
    """Return how far off the Normal score of the sampler's probability below each quantile is.

    A quantile that is within a mean's tolerance of the sampler's is right, whatever its score:
    nobody tells a fitted count of 1e-5 from one of 1e-8.
    """
    tail = sampler.TAILS[side]
    score, found = special.ndtri(tail), np.quantile(x, tail, axis=0)
    columns = reference["quantiles"].T
    gap = [np.interp(q, column, sampler.SCORES) for q, column in zip(found, columns, strict=True)]
    true = np.array([np.interp(score, sampler.SCORES, column) for column in columns])
    near = np.abs(found - true) <= TOLERANCES["mean"] * reference["sd"]
    error = np.sqrt(reference["tail_error"][side] ** 2 + tail * (1 - tail) / effective)
    return np.where(near, 0, np.array(gap) - score), error / stats.norm.pdf(score)


def of_exceedances(x, reference, effective):
    p = reference["exceedance"]
    error = np.sqrt(reference["exceedance_error"] ** 2 + p * (1 - p) / effective)
    return (x > reference["thresholds"]).mean(axis=0) - p, error


def gaps(target, x, names, reference, effective):
    """Return a row for each comparison. The fit is wrong where `ratio` is above 1.

    `x` has the engine's draws, which are worth `effective` independent ones.
    """
    tables = []

    def add(statistic, label, quantities, gap, error):
        table = pd.DataFrame({"quantity": quantities, "gap": gap, "error": error})
        tables.append(table.assign(statistic=statistic, label=label))

    moments = (reference[key] for key in ("mean", "sd", "mean_error"))
    add("mean", "mean", names, *of_means(x, *moments, effective))
    add("sd", "sd", names, *of_sds(x, reference, effective))
    for side, tail in enumerate(sampler.TAILS):
        add("quantile", f"{tail:.1%}", names, *of_quantiles(x, reference, effective, side))
    rows = slice(-len(target.low), None)
    gap, error = of_exceedances(x, reference, effective)
    add("exceedance", "exceedance", names[rows], gap[rows], error[rows])
    if (bounded := references.has_bounded_counts(target)).any():
        labels = [*np.array(names[rows])[bounded], "the total"]
        moments = (reference[f"count_{key}"] for key in ("mean", "sd", "error"))
        add("count", "count", labels, *of_means(references.counts(target, x), *moments, effective))

    table = pd.concat(tables, ignore_index=True)
    multiple = stats.norm.isf(1 / (ONCE_IN * MODELS * len(table)))
    table["allowed"] = table.statistic.map(TOLERANCES) + multiple * table.error
    return table.assign(ratio=(table.gap.abs() / table.allowed).fillna(np.inf))
