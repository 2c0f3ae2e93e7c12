"""The draws that a release saved, and the numbers that each reader of a fit makes of them.

A number is recorded as ``{"values": [...]}``, with its ``mcse`` beside it if it is random.
"""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import spatial_zoo as sz

CHAINS, DRAWS = 2, 50  # The fewest that `loo` takes.
# A reader that draws at random is run on this many copies of the draws, which gives its error.
COPIES = 50
DIGITS = 7


def path_of(release, name):
    return Path(__file__).parents[1] / "data" / f"draws_{release}" / f"{name}.nc"


def contents(idata):
    """The dims and a digest of every array in the draws, and the posterior's attributes."""

    def described(array):
        digest = hashlib.sha256(repr(array.to_numpy().tolist()).encode()).hexdigest()
        return f"({', '.join(array.dims)}) {digest[:12]}"

    groups = {
        group: {name: described(array) for name, array in tree.variables.items()}
        for group, tree in idata.children.items()
    }
    return groups | {"attrs": {key: str(value) for key, value in idata.posterior.attrs.items()}}


def rounded(values):
    """A flat list, in which None stands for a value that is not a number."""
    return [None if np.isnan(x) else float(f"{x:.{DIGITS}g}") for x in np.ravel(values)]


def numbers(result, summary):
    """Apply `summary` to an array, or to each variable or column of a larger result."""
    if isinstance(result, xr.Dataset | pd.DataFrame):
        return {name: summary(part) for name, part in result.items()}
    return summary(result)


def as_given(result):
    return {"values": rounded(np.asarray(result, dtype=float))}


def moments(draws):
    return {"mean": draws.mean(("chain", "draw")), "sd": draws.std(("chain", "draw"))}


def over_draws(draws):
    return {name: as_given(moment) for name, moment in moments(draws).items()}


def copied(idata):
    posterior = idata.posterior.to_dataset().isel(draw=np.tile(np.arange(DRAWS), COPIES))
    copies = idata.copy()
    copies["posterior"] = posterior.assign_coords(draw=np.arange(DRAWS * COPIES))
    return copies


def over_copies(draws):
    """The mean and sd of each copy of the draws, averaged over the copies."""
    by_copy = draws.transpose("chain", "draw", ...).to_numpy().reshape(CHAINS, COPIES, DRAWS, -1)
    found = {}
    for name, statistic in (("mean", np.mean), ("sd", np.std)):
        estimates = statistic(by_copy, axis=(0, 2))
        found[name] = as_given(estimates.mean(axis=0))
        if not np.allclose(estimates, estimates[0]):
            found[name]["mcse"] = rounded(estimates.std(axis=0, ddof=1) / np.sqrt(COPIES))
    return found


def readings(example, idata):
    """What each reader that takes this kind of model returns."""
    model, options, copies = example.model, example.options, copied(idata)
    found = {
        "fitted": over_copies(sz.fitted(model, copies)),
        "impacts": numbers(sz.impacts(model, idata), over_draws),
        "residuals": numbers(sz.residuals(model, idata), as_given),
        "moran": over_draws(sz.moran(model, idata, random_seed=0)["observed"]),
        "correlations": numbers(sz.correlations(model, idata, 0)[:8], as_given),
    }
    if "likelihood" in options:
        found["exceedance"] = as_given(sz.exceedance(model, idata))
        on_response = sz.impacts(model, idata, scale="response")
        found["impacts on the response"] = numbers(on_response, over_draws)
    if "fixed_effects" in options:
        effects = sz.fixed_effects(model, copies, random_seed=0)
        found["fixed_effects"] = numbers(effects, over_copies)
    if options.get("dynamic"):
        found["stability"] = as_given(sz.stability(model, idata))
    else:
        found["loo"] = as_given(sz.loo(model, idata).elpd_i)
    if options.get("fixed_effects") != "both":  # A later period's effect is unknown.
        for kind in ("conditional", "trend"):
            predicted = sz.predict(model, copies, *example.to_predict, kind=kind, random_seed=0)
            found[f"predict, {kind}"] = over_copies(predicted)
    return found
