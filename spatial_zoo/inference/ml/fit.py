"""Fit a Gaussian model by maximum likelihood."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.errors import BoundaryWarning, ModelError, OptimaWarning, warn
from spatial_zoo.inference.ml.information import Point, covariance, inverse, observed
from spatial_zoo.inference.ml.learned import best_weights
from spatial_zoo.inference.ml.likelihood import (
    Held,
    estimates,
    gaussian_spec,
    log_likelihood,
)
from spatial_zoo.inference.ml.mixed import Profile
from spatial_zoo.inference.ml.result import (
    ChiSquaredTest,
    MLResult,
    Sample,
    chi_squared,
    on_boundary,
)
from spatial_zoo.inference.ml.search import at_end, local_maxima
from spatial_zoo.inference.short_panels import warn_of_short_panel
from spatial_zoo.progress import obeys_progressbar
from spatial_zoo.specification.identification import warn_if_unidentified
from spatial_zoo.specification.spec import Specification


@obeys_progressbar
def fit_ml(model: pm.Model, *, progressbar: bool = True) -> MLResult:
    """Fit a Gaussian model by maximum likelihood. Its priors play no part, except numbers.

    For ``L(rho) y = Z beta + u`` with ``u ~ Normal(0, sigma^2 Q(rho)^-1)``, and sse the generalised
    least-squares sum of squares at rho, this maximises::

        log|L| + log|Q| / 2 - n / 2 (log(2 pi sse / n) + 1)

    over rho, and over the number of neighbours and the decay of learned weights. A parameter
    that a number in ``priors`` fixes is held there, and is not among the estimates.

    The likelihood of `bym2` usually rises without bound as rho nears 1. Its estimate is the highest
    local maximum short of that, and without one this raises an error.

    Parameters
    ----------
    model : pymc.Model
        As its factory returned it, with ``likelihood="normal"`` and no missing responses.
    progressbar : bool, default True
        For the search over learned weights.

    Returns
    -------
    MLResult
        With ``params``, ``standard_errors``, ``covariance``, ``log_likelihood``, ``aic``,
        ``dependence_test``, ``optima`` and ``summary()``.

    Warns
    -----
    BoundaryWarning
        If an estimate is at the end of its range.
    OptimaWarning
        If the likelihood has several local maxima. The result is the highest.
    BiasWarning
        If place effects are likely to bias ``lag_y`` by more than half a standard error.
    """
    spec = gaussian_spec(model, "fit_ml")
    scalars = sorted(spec.priors.hyperparameters, key=lambda name: name != "sigma")
    if clash := [name for name in (*scalars, *spec.fixed) if name in spec.names]:
        raise ModelError(
            f"The column {clash[0]!r} has the name of a parameter. Rename it in the data, or write "
            f"I({clash[0]}) in the formula."
        )
    warn_if_unidentified(spec)
    result = _mixed(spec) if spec.components else _plain(spec, scalars)
    warn_of_short_panel(spec, result)
    return result


def _plain(spec: Specification, scalars: list[str]) -> MLResult:
    """Fit a model without groups, with one row for each place or each place and period."""
    weights = best_weights(spec)
    point, optima = _maximum(spec, weights)
    if len(optima) > 1:
        warn(
            f"The likelihood has {len(optima)} local maxima, and this is the highest; the next is "
            f"{-optima['log_likelihood'].diff()[1]:.3g} lower. Standard errors describe this peak "
            "alone. See the result's optima, or use sz.fit, which weighs them all.",
            OptimaWarning,
        )
    names, free = [*spec.names, "sigma"], _interior(point)
    values = dict(zip(names, estimates(point.regression(), spec.equation.size), strict=True))
    labels = pd.Index([*spec.names, *scalars], name="parameter")
    matrix, information = covariance(point, free)
    height = float(optima["log_likelihood"][0])
    return MLResult(
        pd.Series(values | dict(point.values), labels, dtype=float, name="estimate"),
        pd.DataFrame(matrix, names + free, names + free).reindex(index=labels, columns=labels),
        information,
        height,
        _dependence_test(point, height),
        optima,
        _described(spec),
        _sample=_sample(spec, weights),
    )


def _described(spec: Specification) -> str:
    return json.dumps({key: value for key, value in spec.describe().items() if key != "priors"})


def _sample(spec: Specification, weights: dict[str, float]) -> Sample:
    y = pd.Series(spec.design.y, spec.index, name=spec.design.response)
    likelihood = spec.likelihood
    known = Held.of(spec), spec.fixed, likelihood.row_weights
    return Sample(y, spec.spatial, weights, likelihood.offset, *known)


def _mixed(spec: Specification) -> MLResult:
    """Fit a model with groups, or with rows that share places."""
    if spec.spatial.learned is not None:
        raise ModelError("fit_ml cannot learn the weights beside groups. Use a fixed graph.")
    profile, test = Profile(spec), None
    found = profile.maximum()
    if zeros := dict.fromkeys(spec.free_processes, 0.0):
        statistic = 2 * (found.log_likelihood - profile.search(zeros)[1])
        test = chi_squared(statistic, len(zeros))
        if spec.equation.error.one_sided:
            test = on_boundary(statistic, len(zeros), found.params["rho"])
    optima = pd.DataFrame(
        [found.params[list(zeros)].to_dict() | {"log_likelihood": found.log_likelihood}]
    )
    estimates = found.params, found.covariance, "observed", found.log_likelihood, test, optima
    return MLResult(*estimates, _described(spec), _sample=_sample(spec, {}), _effects=found.effects)


def _maximum(spec: Specification, weights: dict[str, float]) -> tuple[Point, pd.DataFrame]:
    """Search, again if a stochastic log-determinant proves too rough at the maximum."""
    point, model_type = Point(spec, weights), spec.model_type
    names = {"rho": model_type.lag_parameter, "rho_error": model_type.error_parameter}
    columns = {field: name for field, name in names.items() if name in spec.free_processes}
    while True:
        found = pd.DataFrame(local_maxima(point.collapse, point.on, Held.of(spec)), dtype=float)
        optima = found[[*columns, "log_likelihood"]].rename(columns=columns)
        point = replace(
            point, values=weights | {name: optima[name][0] for name in spec.free_processes}
        )
        rough = [(spec.processes[k], point.values[k], sd) for k, sd in _spreads(point).items()]
        if (closer := point.on.sharpened(rough)) == point.on:
            break
        point = replace(point, on=closer)
    for process, rho, sd in rough:
        point.on.version(process.W).check(rho, sd)
    return point, optima


def _spreads(point: Point) -> dict[str, float]:
    """Return a standard error for each rho whose log-determinant is stochastic."""
    processes, values = point.spec.free_processes, point.values
    rough = [k for k, p in processes.items() if p.tabulated and p.W.log_det.error(values[k]) > 0]
    if not rough:
        return {}
    sds = dict(zip(processes, np.diag(inverse(observed(point, list(processes))[0])), strict=True))
    # At an end of the range there may be no curvature; errors are then of the usual order.
    usual = {name: np.ptp(processes[name].bounds) ** 2 / len(point.spec.y) for name in rough}
    return {name: float(np.sqrt(np.nan_to_num(sds[name], nan=usual[name]))) for name in rough}


def _interior(point: Point) -> list[str]:
    """Return the parameters that can have a standard error, and warn of those at an end."""
    spec, values, learned = point.spec, point.values, point.spec.spatial.learned
    remedies = {
        name: "Try another graph or another model."
        for name, process in spec.free_processes.items()
        if at_end(process, values[name])
    }
    free = list(spec.free_processes)
    if learned is not None and (count := values["neighbors"]) > 1:
        counts = learned.neighbors
        if len(counts) > 2 and count in (counts[0], counts[-1]):
            remedies["neighbors"] = "Widen LearnedKNN's neighbors."
        if "decay" in spec.priors.hyperparameters:
            free.append("decay")
            if values["decay"] == 1:
                remedies["decay"] = "Equal weights suit these data; fix decay=1."
            elif values["decay"] in learned.decay:
                remedies["decay"] = "Widen LearnedKNN's decay."
    for name, remedy in remedies.items():
        warn(
            f"The likelihood is highest at {name} = {values[name]:.6g}, the end of its range. It "
            f"has no standard error, and the other errors treat it as known. {remedy}",
            BoundaryWarning,
        )
    return [name for name in free if name not in remedies]


def _dependence_test(point: Point, height: float) -> ChiSquaredTest | None:
    spec = point.spec
    if not (zeros := dict.fromkeys(spec.free_processes, 0.0)):
        return None
    independent = log_likelihood(point.collapse, *spec.rhos(zeros), point.on, point.sigma)
    statistic = 2 * (height - float(independent))
    if spec.equation.error.one_sided:
        return on_boundary(statistic, len(zeros), spec.rhos(point.values)[1])
    test = chi_squared(statistic, len(zeros))
    estimated = not spec.priors.hyperparameters.keys().isdisjoint(["decay", "neighbors"])
    return replace(test, p_value=np.nan) if estimated else test
