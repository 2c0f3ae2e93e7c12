"""What reads a fit: leave-one-out, Moran's I and the information criteria."""

import time
import warnings
from functools import partial

import numpy as np

import spatial_zoo as sz
from benchmarks import real, synthetic
from benchmarks.harness import Row, in_new_process, median_time, peak_gigabytes, seconds

PLACES = 3_107
TARGETS = {"loo": 1.5, "moran": 1, "information_criteria": 1}
#: The dependence in each model's data.
TRUTHS = {
    "linear": {},
    "sar": {"rho": 0.6},
    "sem": {"rho": 0.6},
    "sdm": {"rho": 0.6},
    "sac": {"rho": 0.6, "rho_error": 0.4},
    "mess": {"rho": -0.9},
    "mess_error": {"rho": -0.9},
    "wcar": {"rho": 0.95},
    "leroux": {"rho": 0.8},
    "bym2": {"rho": 0.7},
}


def _model(name, likelihood="normal"):
    data = synthetic.places(PLACES)
    W = synthetic.triangulation(data)
    source = getattr(sz, "sar" if name == "sdm" else name)
    truth = synthetic.TRUTH | TRUTHS[name] | ({"nu": 4} if likelihood == "student_t" else {})
    if likelihood == "poisson":
        truth |= {"beta": [1.5, 0.2, -0.2, 0.1, 0.3], "sigma": 0.5}
    data["y"] = sz.simulate(
        source, synthetic.FORMULA, data, W, likelihood=likelihood, random_seed=1, **truth
    )
    return getattr(sz, name)(synthetic.FORMULA, data, W, likelihood=likelihood)


def _timed(job, *arguments, **options):
    start = time.perf_counter()
    result = job(*arguments, **options)
    return time.perf_counter() - start, result


def _arviz_time(model, idata):
    """Time ArviZ's `loo` alone, given the log densities that ours has to find as well."""
    import arviz_stats
    import xarray as xr

    from spatial_zoo.analysis.draws import Draws
    from spatial_zoo.analysis.leave_one_out.densities import conditional_log_densities

    draws = Draws.of(model, idata)
    values = np.vstack([some for _, some in conditional_log_densities(draws)])
    densities = draws.labelled(values, "y", area=draws.spec.labels).to_dataset()
    tree = xr.DataTree.from_dict({"posterior": draws.posterior, "log_likelihood": densities})
    return _timed(arviz_stats.loo, tree, pointwise=True)[0]


def _first_and_later(name, likelihood, reader):
    """Return the times of a fit, of the reader's first call in this process, and of later ones."""
    warnings.simplefilter("ignore")
    model = _model(name, likelihood)
    fit, idata = _timed(sz.fit, model, method="fast", random_seed=0)
    job = partial(getattr(sz, reader), model, idata)
    return fit, _timed(job)[0], median_time(job, 3 if likelihood == "normal" else 1)


def _row(name, reader, likelihood="normal"):
    fit, first, later = in_new_process(_first_and_later, name, likelihood, reader)
    most = TARGETS[reader] if likelihood == "normal" else None
    return Row(
        f"`{reader}`, {'' if most else likelihood + ' '}`{name}`, n = {PLACES:,}",
        f"{seconds(later)} (first call {seconds(first)})",
        f"the fit, {seconds(fit)}",
        f"{later / fit:.1f} times as long",
        f"≤ {most} s" if most else "",
        max(first, later) <= most if most else None,
    )


def _against_arviz(lucas):
    """Return our first call's time and the peak memory, and then ArviZ's time."""
    warnings.simplefilter("ignore")
    model = sz.sar(real.FORMULAS["lucas"], *real.load("lucas")) if lucas else _model("sar")
    idata = sz.fit(model, random_seed=0)
    return _timed(sz.loo, model, idata)[0], peak_gigabytes(), _arviz_time(model, idata)


def readers():
    for where, most in ((f"n = {PLACES:,}", TARGETS["loo"]), ("Lucas", 10)):
        ours, memory, theirs = in_new_process(_against_arviz, where == "Lucas")
        yield Row(
            f"First `loo`, `sar`, {where}",
            f"{seconds(ours)}, {memory:.2f} GB",
            f"`az.loo` given the densities, {seconds(theirs)}",
            f"{theirs / ours:.1f}x",
            f"≤ {most} s",
            ours <= most,
        )
    for reader in TARGETS:
        for name in TRUTHS:
            yield _row(name, reader)
        yield _row("sar", reader, "student_t")
        yield _row("bym2", reader, "poisson")
