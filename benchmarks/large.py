"""Large random maps, against SciPy's own operations."""

import tempfile
import time
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

import spatial_zoo as sz
from benchmarks import synthetic
from benchmarks.harness import Row, in_new_process, median_time, peak_gigabytes, seconds
from benchmarks.synthetic import FORMULA, XY

MILLION = 1_000_000


@cache
def million(graph):
    data = synthetic.places(MILLION)
    return data, synthetic.nearest(data, 6) if graph == "6 nearest" else synthetic.triangulation(
        data
    )


def _posterior(name, data, W, everything):
    model = getattr(sz, name)(FORMULA, data, W)
    idata = sz.fit(model, random_seed=0)
    if everything:
        sz.marginal_likelihood(model, random_seed=0)
        sz.impacts(model, idata)


def _timed(name, folder, everything):
    """In a new process: return the first time, imports included, the warm time, and the memory."""
    data, W = pd.read_parquet(folder / "data.parquet"), sparse.load_npz(folder / "W.npz")
    cold = median_time(lambda: _posterior(name, data, W, everything), 1)
    return cold, median_time(lambda: _posterior(name, data, W, everything), 3), peak_gigabytes()


def measure(name, graph, rho, everything):
    data, W = million(graph)
    with tempfile.TemporaryDirectory() as folder:
        synthetic.with_response(name, data, W, rho).to_parquet(Path(folder, "data.parquet"))
        sparse.save_npz(Path(folder, "W.npz"), W, compressed=False)
        cold, warm, memory = in_new_process(_timed, name, Path(folder), everything)
    return warm, memory, f"{seconds(warm)} (cold {seconds(cold)}), {memory:.1f} GB"


def mess():
    data, W = million("6 nearest")
    warm, memory, text = measure("mess", "6 nearest", -0.7, everything=False)
    scaled = -0.7 * W
    baseline = median_time(lambda: expm_multiply(scaled, data.a.to_numpy()), 5)
    against, met = f"one `expm_multiply`, {seconds(baseline)}", warm <= 5 * baseline and memory <= 2
    yield Row(
        "MESS, n = 1,000,000",
        text,
        against,
        f"{warm / baseline:.1f} times as long",
        "≤ 5, ≤ 2 GB",
        met,
    )


def determinant():
    cases = {"triangulation": {"sar": 0.6, "sem": 0.6, "wcar": 0.9}, "6 nearest": {"sar": 0.6}}
    for graph, rhos in cases.items():
        A = (sparse.eye_array(MILLION) - 0.6 * million(graph)[1]).tocsc()
        baseline = median_time(lambda A=A: splu(A), 3)
        for name, rho in rhos.items():
            warm, memory, text = measure(name, graph, rho, everything=True)
            job = f"{name.upper()} with evidence and impacts, n = 1,000,000, {graph}"
            met = warm < baseline and memory <= 4
            yield Row(
                job,
                text,
                f"one SuperLU, {seconds(baseline)}",
                f"{baseline / warm:.1f}x",
                "faster, ≤ 4 GB",
                met,
            )


def accuracy():
    """Set the stochastic log-determinant in use beside exact ones on either side of rho's mean."""
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.inference.exact.posterior import ExactPosterior
    from spatial_zoo.linalg.series import factorize
    from spatial_zoo.linalg.spectrum import banded

    for graph in ("triangulation", "6 nearest"):
        data, W = million(graph)
        model = sz.sem(FORMULA, synthetic.with_response("sem", data, W, 0.85), W)
        rho, spec, W = (
            sz.fit(model, random_seed=0).posterior.rho.to_numpy(),
            spec_of(model),
            banded(W),
        )
        used = ExactPosterior.of(spec).parts[0].integrand.versions.version(spec.equation.W)
        errors = [
            used(x)
            - np.log(factorize((sparse.eye_array(MILLION) - x * W).tocsc()).U.diagonal()).sum()
            for x in rho.mean() + rho.std() * np.array([-2, 2])
        ]
        shift, mcse = abs(errors[1] - errors[0]) / 4, sz.marginal_likelihood(model).mcse
        job = f"Log-determinant of SEM at rho = 0.85, n = 1,000,000, {graph}"
        text = f"evidence off by {abs(np.mean(errors)):.2g}, `mcse` {mcse:.2g}"
        met = shift < 0.05 and abs(np.mean(errors)) < 3 * mcse
        yield Row(job, text, "exact LU", f"rho moves {shift:.2g} sd", "< 0.05 sd, 3 `mcse`", met)


def profile():
    data = synthetic.places(57_647)
    data = synthetic.with_response(
        "mess", data, sz.weights.LearnedKNN(12, 0.9), -0.7, coordinates=XY
    )
    weights, scaled = (
        sz.weights.LearnedKNN(range(2, 31), (0.5, 1.0)),
        -0.7 * synthetic.nearest(data, 30),
    )
    ours = median_time(
        lambda: sz.profile_weights(sz.mess(FORMULA, data, weights, coordinates=XY)), 3
    )
    baseline = median_time(lambda: expm_multiply(scaled, data.a.to_numpy()), 9)
    job, against = (
        "Profile over 29 x 7 graphs, n = 57,647",
        f"one `expm_multiply`, {seconds(baseline)}",
    )
    yield Row(
        job,
        seconds(ours),
        against,
        f"{ours / baseline:.0f} times as long",
        "≤ 100",
        ours <= 100 * baseline,
    )


def _steps(n):
    """Return the time and the added memory of each step of an analysis."""
    from spatial_zoo.linalg.matrix import clear_cache

    found = {}

    def step(name, job):
        tracemalloc.start()
        start = time.perf_counter()
        result = job()
        found[name] = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        return result

    everywhere = synthetic.places(n + 1_000)
    joint = synthetic.nearest(everywhere, 6)
    everywhere = synthetic.with_response("sar", everywhere, joint, 0.5)
    data, new = everywhere[:n], everywhere[n:]
    graph = step("`weights.knn`", lambda: sz.weights.knn(data, 6, coordinates=XY))
    model = sz.sar(FORMULA, data, graph)
    idata = step("`fit`", lambda: sz.fit(model, random_seed=0))
    step("`impacts`", lambda: sz.impacts(model, idata))
    step("`predict`, 1,000 places", lambda: sz.predict(model, idata, new, joint, random_seed=0))
    clear_cache()
    names = "sar", "sem", "mess", "slx"
    step(
        "`compare`, 4 models",
        lambda: sz.compare({m: getattr(sz, m)(FORMULA, data, graph) for m in names}),
    )
    return found


def scaling():
    _steps(2_000)
    tenth, whole = _steps(MILLION // 10), _steps(MILLION)
    for name in whole:
        texts = (f"{seconds(time)}, {memory:.2g} GB" for time, memory in (whole[name], tenth[name]))
        growth = np.divide(whole[name], tenth[name])
        result = f"time x{growth[0]:.1f}, memory x{growth[1]:.1f}"
        yield Row(
            f"{name}, n = 1,000,000",
            next(texts),
            f"n = 100,000: {next(texts)}",
            result,
            "about x10",
            growth.max() <= 15,
        )
