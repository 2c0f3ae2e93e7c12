"""How the cost grows with the number of hyperparameters."""

from functools import partial

import numpy as np
import pandas as pd

import spatial_zoo as sz
from benchmarks import fast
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


def hyperparameters():
    eight, four = (_warm_time(_grouped_counts(terms)) for terms in (6, 2))
    job, result = "Eight hyperparameters on 1,000 counts", f"{eight / four:.1f} times as long"
    yield Row(job, seconds(eight), f"four, {seconds(four)}", result, "≤ 5", eight <= 5 * four)
