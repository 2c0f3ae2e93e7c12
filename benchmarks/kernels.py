"""The Op, and NUTS on it."""

import os
import tempfile
import time
import timeit
import warnings

import numpy as np

import spatial_zoo as sz
from benchmarks import real, synthetic
from benchmarks.harness import Row, cold_time, in_new_process, seconds
from spatial_zoo.errors import SamplingWarning

# What makes `pm.sample` run the chains that `fit` runs on a latent field.
PLAIN = {"target_accept": 0.95, "random_seed": 0, "quiet": True}


def per_call(job):
    job()
    timer = timeit.Timer(job)
    calls = timer.autorange()[0]
    return np.median(timer.repeat(5, calls)) / calls


def _op(n):
    import pytensor
    import pytensor.tensor as pt
    from scipy.sparse.linalg import expm_multiply

    W, (values, g) = (
        synthetic.nearest(synthetic.places(n), 6),
        np.random.default_rng(0).normal(size=(2, n)),
    )
    rho, v = pt.scalar(), pt.vector(shape=(n,))
    cost = (sz.ops.expm_multiply(W, rho, v) * g).sum()
    function = pytensor.function([rho, v], [cost, *pt.grad(cost, [rho, v])])
    scaled, transposed = -0.7 * W, (-0.7 * W.T).tocsr()
    np.testing.assert_allclose(function(-0.7, values)[2], expm_multiply(transposed, g), atol=1e-12)
    return (
        per_call(lambda: function(-0.7, values)),
        per_call(lambda: (expm_multiply(scaled, values), expm_multiply(transposed, g))),
    )


def op():
    for n, target in ((270, 10), (100_000, 2)):
        ours, theirs = _op(n)
        job, against = (
            f"The Op's value and gradient, n = {n:,}",
            f"two `expm_multiply`, {seconds(theirs)}",
        )
        yield Row(
            job,
            seconds(ours),
            against,
            f"{theirs / ours:.1f}x",
            f"≥ {target}x",
            theirs >= target * ours,
        )


def _use_cache(folder):
    os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}


def _student(name, source, cache):
    _use_cache(cache)
    model = getattr(sz, name)(real.FORMULAS[source], *real.load(source), likelihood="student_t")
    start = time.perf_counter()
    idata = sz.fit(model, method="nuts", random_seed=0)
    elapsed = time.perf_counter() - start
    import arviz as az

    ess = min(float(values.min()) for values in az.ess(idata).values())
    return elapsed, ess / float(idata.sample_stats.n_steps.sum())


def nuts():
    source = "glasgow" if real.has_glasgow() else "boston"
    for name in ("mess", "sar"):
        with tempfile.TemporaryDirectory() as cache:
            (first, rate), (second, _) = (
                in_new_process(_student, name, source, cache) for _ in range(2)
            )
        job, times = (
            f"NUTS, Student-t {name.upper()}, {source.title()}",
            f"{seconds(second)} (first ever {seconds(first)})",
        )
        yield Row(job, times, "", f"{rate:.2f} effective draws a gradient", "≥ 0.05", rate >= 0.05)


def _counts(n):
    """Return a Poisson SEM whose expected counts spread as counties' do, about a median of 20."""
    data = synthetic.places(n)
    data["expected"] = np.random.default_rng(2).lognormal(3, 1.4, n)
    W, options = synthetic.triangulation(data), {"likelihood": "poisson", "exposure": "expected"}
    truth = {"beta": [0, 0.1, -0.1, 0.05, 0.2], "sigma": 0.25, "rho": 0.7}
    data["y"] = sz.simulate(sz.sem, synthetic.FORMULA, data, W, random_seed=1, **truth, **options)
    return sz.sem(synthetic.FORMULA, data, W, **options)


def _timed(job, *arguments, **options):
    began = time.perf_counter()
    result = job(*arguments, **options)
    return time.perf_counter() - began, result


def _counties(cache, plain):
    _use_cache(cache)
    import pymc as pm

    model = _counts(3107)
    if plain:
        elapsed, idata = _timed(pm.sample, model=model, chains=4, tune=1000, **PLAIN)
    else:
        elapsed, idata = _timed(sz.fit, model, method="nuts", random_seed=0)
    return elapsed, idata.posterior.attrs["sampling_time"], int(idata.sample_stats.diverging.sum())


def counties():
    with tempfile.TemporaryDirectory() as cache:
        ours, sampling, divergences = in_new_process(_counties, cache, False)
        theirs = in_new_process(_counties, cache, True)[0]
    yield Row(
        "NUTS, Poisson SEM, n = 3,107",
        f"{seconds(sampling)} (first ever {seconds(ours)}), {divergences} divergences",
        f"`pm.sample`, {seconds(theirs)}",
        f"{theirs / ours:.1f}x",
        "≤ 180 s",
        ours <= 180 and not divergences,
    )


def _waits(cache, sizes, plain=False):
    """Return the time that all but the sampling takes, for a model of each size in turn."""
    _use_cache(cache)
    import pymc as pm

    warnings.simplefilter("ignore", SamplingWarning)
    waits = []
    for model in map(_counts, sizes):
        brief = {"model": model, "draws": 2, "chains": 1, "tune": 2}
        if plain:
            elapsed, idata = _timed(pm.sample, **brief, **PLAIN)
        else:
            elapsed, idata = _timed(sz.fit, **brief, method="nuts", random_seed=0)
        waits.append(elapsed - idata.posterior.attrs["sampling_time"])
    return waits


def starting():
    with tempfile.TemporaryDirectory() as cache:
        first, same = in_new_process(_waits, cache, (300, 400))
        new = cold_time(_waits, cache, (500,))
        theirs = in_new_process(_waits, cache, (300, 400), True)[1]
    rows = (
        ("the same process", f"{seconds(same)} (first ever {seconds(first)})", same, 2),
        ("a new process, imports included", seconds(new), new, 10),
    )
    for where, text, ours, target in rows:
        yield Row(
            f"NUTS starts on another map, in {where}",
            text,
            f"`pm.sample` in the same process, {seconds(theirs)}",
            f"{theirs / ours:.1f}x",
            f"≤ {target} s",
            ours <= target,
        )
