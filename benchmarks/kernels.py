"""The Op, and NUTS on it."""

import os
import tempfile
import time
import timeit

import numpy as np

import spatial_zoo as sz
from benchmarks import real, synthetic
from benchmarks.harness import Row, in_new_process, seconds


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


def _student(name, source, cache):
    os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
    model = getattr(sz, name)(real.FORMULAS[source], *real.load(source), likelihood="student_t")
    start = time.perf_counter()
    idata = sz.fit(model, random_seed=0)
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
