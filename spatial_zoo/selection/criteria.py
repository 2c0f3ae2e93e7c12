"""Predictive criteria: leave-one-out cross-validation, DIC and CPO."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatial_zoo.analysis.deviance import log_likelihoods
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.leave_one_out.densities import conditional_log_densities
from spatial_zoo.errors import AccuracyWarning, DataWarning, ModelError, warn
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.limits import check_pointwise
from spatial_zoo.progress import obeys_progressbar
from spatial_zoo.selection.smoothing import smoothed_loo
from spatial_zoo.specification.identity import ids_in_table, in_order_of_table
from spatial_zoo.specification.spec import Specification

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData

_DEVIANCES = ("dic", "p_d", "dic_v", "p_v", "mean_deviance")
_DYNAMIC = (
    "In a dynamic panel each response is also a covariate of the next period, so no row can be "
    "left out alone"
)
# For the last few sets of places that `loo` scored, a digest of the order it first saw them in.
_orders: dict[int, int] = {}


def _is_dynamic(spec: Specification) -> bool:
    return bool(spec.spatial.past_names or spec.design.past_responses)


def _seen_in_another_order(ids: np.ndarray, y: np.ndarray) -> bool:
    pairs = [f"{place} {value:.6g}" for place, value in zip(ids, y, strict=True)]
    digests = pd.util.hash_array(np.array(pairs, dtype=object))
    order = hash(digests.tobytes())
    return _orders.setdefault(int(digests.sum()), order) != order


def _warn_of_order(spec: Specification, rows: np.ndarray) -> None:
    """Warn if an earlier result has the same places and responses in another order."""
    # A panel's rows are known by their place and period, and by their ids in the table.
    namings = [spec.index] if spec.spatial.panel is None else [spec.index, ids_in_table(spec)]
    seen = [_seen_in_another_order(ids.to_numpy()[rows], spec.design.y[rows]) for ids in namings]
    if any(seen):
        warn(
            "An earlier sz.loo had these places in another order. az.compare pairs places by "
            "position, so between those two results its standard errors and weights would be "
            "wrong. Give both models their rows in one order, as by data.sort_index().",
            DataWarning,
        )
    while len(_orders) > 100:
        del _orders[next(iter(_orders))]


def _many(model: pm.Model, idata: xr.DataTree) -> Draws:
    draws = Draws.of(model, idata)
    if draws.size < 50:
        raise ModelError("Predictive criteria need at least 50 posterior draws, as from sz.fit.")
    return draws


@obeys_progressbar
def loo(model: pm.Model, idata: xr.DataTree, *, progressbar: bool = True) -> "ELPDData":
    """Estimate how well each place is predicted from all the others, by PSIS-LOO.

    The likelihood of a spatial model does not factor over places, so this uses the conditional
    densities ``p(y_i | y_-i)``. Over a latent field it uses ``p(y_i | field_-i)``, with the place's
    own field integrated out; in an `icar`, the rest of its connected part falls as it rises. Places
    without a response are not scored.

    With ``area=`` it leaves out one row at a time. Fixed effects are integrated out, and the
    intercepts of groups are given. Where rows share a place, its field is integrated out for a
    Normal response. For any other it is given, unless the row is alone in a place of a field that
    is no `icar`. A dynamic panel is refused, as is one with a lag of the response.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree
    progressbar : bool, default True

    Returns
    -------
    arviz ELPDData
        With pointwise values, in the order of the table that was given, for a panel too. So a dict
        of these for one table can go to ``az.compare``, which pairs rows by position.
    """
    draws = _many(model, idata)
    spec = draws.spec
    if _is_dynamic(spec):
        raise ModelError(f"{_DYNAMIC}. Use sz.compare, or the DIC of sz.information_criteria.")
    order = in_order_of_table(spec, spec.scored)
    places = spec.labels[spec.scored][order]
    _warn_of_order(spec, np.flatnonzero(spec.scored)[order])
    check_pointwise(draws.size, len(places))
    values = np.empty((len(places), draws.size))
    for positions, some in conditional_log_densities(draws):
        # NumPy copies to a slice several times faster than to a list of columns.
        in_a_run = (np.diff(positions) == 1).all()
        values[:, slice(positions[0], positions[-1] + 1) if in_a_run else positions] = some.T[order]
    scalars = (name for name in ("sigma", *spec.processes) if name not in spec.fixed)
    densities = draws.labelled(values.T, "y", **{spec.dim: places}).transpose(spec.dim, ...)
    return smoothed_loo(draws.posterior[["beta", *scalars]], densities)


@obeys_progressbar
def information_criteria(
    model: pm.Model, idata: xr.DataTree, *, progressbar: bool = True
) -> pd.Series:
    """Return the deviance information criterion and the log conditional predictive ordinate.

    The deviance D is minus twice the log likelihood; over a latent field, given that field. It is
    given the intercepts of any groups too, and under fixed effects it is that of the contrasts.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree
    progressbar : bool, default True

    Returns
    -------
    pandas.Series
        ``dic`` = mean D + ``p_d``, with ``p_d`` = mean D - D at the posterior mean; ``dic_v`` =
        mean D + ``p_v``, with ``p_v`` = var D / 2; ``mean_deviance``; and ``log_cpo``, the sum over
        places of ``log p(y_i | y_-i)`` by harmonic means. Lower DIC and higher log CPO are better.
        ``dic`` is NaN, with a warning, when ``p_d`` is negative. A probit's field settles its
        response and leaves no deviance, so there all but ``log_cpo`` are NaN, with a warning.
        In a dynamic panel ``log_cpo`` is.
    """
    draws = _many(model, idata)
    if draws.spec.missing.any() and not draws.spec.likelihood.latent:
        raise ModelError(
            "DIC needs the likelihood of the observed responses alone, which has no closed form "
            "when some are imputed or censored. Use sz.loo."
        )
    deviances = _deviances(draws)
    if _is_dynamic(draws.spec):
        warn(f"{_DYNAMIC}, and log_cpo is NaN. Use the DIC, or sz.compare.", AccuracyWarning)
        return pd.Series([*deviances, np.nan], [*_DEVIANCES, "log_cpo"])
    inverse = -np.inf
    for _, some in conditional_log_densities(draws):
        inverse = np.logaddexp(inverse, _log_sum_of_inverses(some))
    log_cpo = np.sum(np.log(draws.size) - inverse)
    return pd.Series([*deviances, log_cpo], [*_DEVIANCES, "log_cpo"])


def _log_sum_of_inverses(logs: np.ndarray) -> np.ndarray:
    """Return ``logsumexp(-logs, axis=0)``, in a third of SciPy's time."""
    least = np.nan_to_num(logs.min(axis=0), posinf=0, neginf=0)
    ratios = least - logs
    return np.log(np.exp(ratios, out=ratios).sum(axis=0)) - least


def _deviances(draws: Draws) -> tuple[float, ...]:
    """Return the values of `_DEVIANCES`."""
    likelihood = draws.spec.likelihood
    if likelihood.noiseless:
        warn(
            f"Under likelihood={likelihood.name!r} the field settles the response, so the deviance "
            "given the field is always zero, and DIC is left out. Use log_cpo or sz.loo.",
            AccuracyWarning,
        )
        return (np.nan,) * len(_DEVIANCES)
    on = Determinants.for_draws(draws.spec.processes, draws.values)
    deviance = -2 * log_likelihoods(draws, on)
    mean, p_v = deviance.mean(), deviance.var(ddof=1) / 2
    p_d = mean + 2 * log_likelihoods(draws.typical(), on)[0]
    if meaningless := p_d < -1e-6:
        warn(
            f"p_D is {p_d:.3g}: the posterior is too curved for its mean to stand for it, so DIC "
            "is left out. Use dic_v or sz.loo.",
            AccuracyWarning,
        )
    return np.nan if meaningless else mean + p_d, p_d, mean + p_v, p_v, mean
