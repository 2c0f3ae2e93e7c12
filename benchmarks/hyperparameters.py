"""How the cost grows with the hyperparameters, and with groups that fill the factor in."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spatial_zoo as sz
from benchmarks import fast, real
from benchmarks.harness import Row, median_time, seconds

# The number of levels and the true sd of each grouping. One has no effect at all.
GROUPINGS = {
    "a": (10, 0.2),
    "b": (100, 0.2),
    "c": (12, 0.2),
    "d": (12, 0.2),
    "e": (8, 0.0),
    "f": (30, 0.1),
}


def _warm_time(job):
    job()
    return median_time(job, 3)


def _ratio_row(job, ours, name, theirs, most):
    ratio = ours / theirs
    against, result = f"{name}, {seconds(theirs)}", f"{ratio:.1f} times as long"
    return Row(job, seconds(ours), against, result, f"≤ {most} times", ratio <= most)


def _grouped_counts(terms):
    """Return the job of a BYM2 on 1,000 counts in 100 places, with so many grouping terms."""
    rng, names = np.random.default_rng(0), list(GROUPINGS)[:terms]
    place = np.arange(1_000) % 100
    data = pd.DataFrame({"place": place, "x": rng.normal(size=1_000)})
    field = 0.5 * np.sin(place // 10 / 2) * np.cos(place % 10 / 3) + rng.normal(0, 0.2, 100)[place]
    for name in names:
        levels, sd = GROUPINGS[name]
        data[name] = rng.integers(levels, size=1_000)
        field += rng.normal(0, sd, levels)[data[name]]
    data["y"] = rng.poisson(np.exp(1.5 + 0.2 * data.x + field))
    formula = "y ~ x + " + " + ".join(f"(1|{name})" for name in names)
    given = formula, data, sz.weights.lattice(10, 10)
    return partial(fast.with_evidence, sz.bym2, *given, area="place", likelihood="poisson")


def eight():
    ours, four = (_warm_time(_grouped_counts(terms)) for terms in (6, 2))
    return _ratio_row("Eight hyperparameters on 1,000 counts", ours, "four", four, 5)


def count_panel():
    rng = np.random.default_rng(0)
    period, place = np.divmod(np.arange(2_000), 400)
    data = pd.DataFrame({"place": place, "period": period, "x": rng.normal(size=2_000)})
    field = 0.3 * data.x + rng.normal(0, 0.4, 400)[place] + rng.normal(0, 0.3, 2_000)
    data["y"] = rng.poisson(np.exp(field))

    def fit(formula):
        options = {"likelihood": "poisson", "area": "place", "time": "period"}
        model = sz.sem(formula, data, sz.weights.lattice(20, 20), **options)
        assert sz.fit(model, method="fast", random_seed=0).posterior.attrs["method"] != "nuts"

    ours, plain = (_warm_time(partial(fit, f)) for f in ("y ~ x + (1|place)", "y ~ x"))
    job = "Poisson `sem` with `(1\\|place)`, 400 places by 5 periods"
    return _ratio_row(job, ours, "without that term", plain, 10)


def crossed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(1_000, size=(10_000, 2)), columns=["a", "b"])
    data["x"] = rng.normal(size=10_000)
    effects = rng.normal(0, 0.7, 1_000)[data.a] + rng.normal(0, 0.4, 1_000)[data.b]
    data["y"] = data.x + effects + rng.normal(size=10_000)

    def fit():
        return sz.fit(sz.linear("y ~ x + (1|a) + (1|b)", data), random_seed=0).posterior

    job = "Normal, 1,000 by 1,000 crossed groups on 10,000 rows"
    posterior, ours = fit(), median_time(fit, 3)
    if not real.has_r_package("lme4"):
        return Row(job, seconds(ours), "lme4 is not installed")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("lme4.R"), file]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    theirs, *estimates = map(float, output.split())
    for name, estimate in zip(("1|a_sigma", "1|b_sigma", "sigma"), estimates, strict=True):
        assert abs(posterior[name].mean() - estimate) < posterior[name].std() / 4
    return _ratio_row(job, ours, "lme4's point estimate", theirs, 5)


def hyperparameters():
    for job in (eight, count_panel, crossed):
        yield job()
