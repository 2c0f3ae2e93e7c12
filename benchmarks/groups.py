"""Models with many groups, beside the same model without them and beside lme4."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import spatial_zoo as sz
from benchmarks import fast, mapping
from benchmarks.harness import Row, median_time, seconds

KEYS = {"area": "place", "time": "period"}
CROSSED = "y ~ a + (1|g) + (1|h)"
LME4 = f"""
data <- read.csv(commandArgs(TRUE)[1])
suppressMessages(library(lme4))
cat(median(replicate(3, system.time(lmer({CROSSED}, data, REML = FALSE))[["elapsed"]])))
"""


def panel(side, periods):
    """Return counts and a heavy-tailed response, with spatial errors and effects of the places."""
    rng, A, n = np.random.default_rng(0), mapping.lattice(side)[1], side**2
    W = sparse.diags_array(1 / A.sum(axis=1)) @ A
    solve = sparse.linalg.factorized((sparse.eye_array(n) - 0.5 * W).tocsc())
    index = pd.MultiIndex.from_product([range(periods), range(n)], names=["period", "place"])
    data = index.to_frame(index=False).assign(a=rng.normal(size=len(index)))
    trend = 1 + 0.3 * data.a + 0.4 * rng.normal(size=n)[data.place]
    normal, heavy = rng.normal(size=(n, periods)), rng.standard_t(4, (n, periods))
    data["count"] = rng.poisson(np.exp(trend + 0.3 * solve(normal).T.ravel()))
    data["y"] = trend + 0.3 * solve(heavy).T.ravel()
    return data, A


def crossed_rows():
    rng, rows, levels = np.random.default_rng(0), 10_000, 1_000
    data = pd.DataFrame(rng.integers(levels, size=(rows, 2)), columns=["g", "h"])
    data["a"] = rng.normal(size=rows)
    effects = rng.normal(size=levels)[data.g] + 0.5 * rng.normal(size=levels)[data.h]
    return data.assign(y=data.a + effects + rng.normal(size=rows))


def _fit(formula, *given, **options):
    idata = sz.fit(sz.linear(formula, *given, **options), random_seed=0)
    assert idata.posterior.attrs["method"] != "nuts"


def _lme4_time(data):
    """Return the median time inside R, or None without R and lme4."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        done = subprocess.run(["Rscript", "-e", LME4, path], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout)


def place_effects():
    data, A = panel(20, 5)
    for response, likelihood, name, most in (
        ("count", "poisson", "Poisson", 10),
        ("y", "student_t", "Student-t", None),
    ):
        times = []
        for term in (" + (1|place)", ""):
            formula, options = f"{response} ~ a{term}", KEYS | {"likelihood": likelihood}
            job = partial(fast.with_evidence, sz.sem, formula, data, A, **options)
            times.append(median_time(job, 3))
        ratio = times[0] / times[1]
        yield Row(
            f"{name} `sem` with `(1\\|place)` and evidence, 400 places by 5",
            seconds(times[0]),
            f"without that term, {seconds(times[1])}",
            f"{ratio:.1f} times as long",
            f"≤ {most}" if most else "",
            most and ratio <= most,
        )


def crossed():
    data, job = crossed_rows(), "Normal, 1,000 by 1,000 crossed groups on 10,000 rows"
    ours = median_time(partial(_fit, CROSSED, data), 3)
    if (theirs := _lme4_time(data)) is None:
        yield Row(job, seconds(ours), "R or lme4 is absent", "", "≤ 5")
        return
    against, result = f"lme4's estimate, {seconds(theirs)}", f"{ours / theirs:.1f} times as long"
    yield Row(job, seconds(ours), against, result, "≤ 5", ours <= 5 * theirs)


def groups():
    yield from place_effects()
    yield from crossed()
