"""The checks of a fit: of its draws, and of its residuals."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

import spatial_zoo as sz
from spatial_zoo.aliases import Weights
from spatial_zoo.errors import AccuracyWarning, SpatialZooError, warn

if TYPE_CHECKING:
    from pymc import Model

    from spatial_zoo.specification.spec import Specification


def if_possible[T](work: Callable[[], T], otherwise: str) -> T | None:
    """Return the work's result; if it is refused, warn that `otherwise` holds, and why."""
    try:
        return work()
    except SpatialZooError as error:
        # The fit may have taken hours, and stands without this part.
        warn(f"{otherwise} {error}", AccuracyWarning)
        return None


def sampling_checks(idata: xr.DataTree, parameters: xr.Dataset) -> dict:
    """Return the checks of a Markov chain, or those that the fast engine made of itself."""
    attrs = idata["posterior"].attrs
    own = {"pareto_k": attrs.get("pareto_k"), "ep_error": attrs.get("ep_error")}
    if attrs["method"] != "nuts":
        worth = attrs.get("effective_sample_size")
        return {"divergences": None, "max_r_hat": None, "min_ess": worth} | own
    from arviz_stats import ess, rhat

    def values(statistics: xr.Dataset) -> pd.Series:
        return pd.Series(np.concatenate([np.ravel(x) for x in statistics.values()]))

    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "divergences": int(idata["sample_stats"].to_dataset()["diverging"].sum()),
            "max_r_hat": float(values(rhat(parameters)).max())
            if parameters.sizes["chain"] > 1
            else None,
            "min_ess": float(values(ess(parameters)).min()),
        } | own


def moran_check(
    model: "Model", spec: "Specification", idata: xr.DataTree, spare: Weights | None
) -> dict:
    """Return Moran's I of the filtered residuals, on the model's graph or else the `spare`."""
    figures = dict.fromkeys(["moran_i", "moran_p_value"])
    own = spec.equation.W.csr.nnz > 0
    if not own and spare is None:
        return figures
    moran = if_possible(
        lambda: sz.moran(model, idata, None if own else spare, random_seed=0, progressbar=False),
        "The residuals were not checked for spatial dependence.",
    )
    if moran is None:
        return figures
    moran = moran.sel(residuals="filtered")
    return {"moran_i": float(moran["observed"].mean()), "moran_p_value": float(moran["p_value"])}
