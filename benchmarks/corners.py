"""Jobs that are easily slow: a design of many dummies, and the first fit of a new process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import spatial_zoo as sz
from benchmarks import real, synthetic
from benchmarks.harness import Row, median_time, seconds
from spatial_zoo.weights.alignment.align import align

PLACES, DUMMIES = 3_107, 260
FORMULA = f"{synthetic.FORMULA} + C(district)"
#: Each model, with its true rho and the seconds that it may take.
WIDE = {"sar": (0.6, 1), "sem": (0.6, 3), "mess_error": (-0.9, 6)}


def districts(name):
    """Return a map whose places lie in compact districts, each with an effect, and its graph."""
    data = synthetic.places(PLACES)
    W, xy = synthetic.triangulation(data), data[list(synthetic.XY)].to_numpy()
    district = np.linalg.norm(xy[:, None] - xy[: DUMMIES + 1], axis=-1).argmin(axis=1)
    data = synthetic.with_response(name, data, W, WIDE[name][0])
    effects = np.random.default_rng(2).normal(size=DUMMIES + 1)
    return data.assign(district=district, y=data.y + effects[district]), W


def _time(job, name, data, W, priors, repeats):
    factory = getattr(sz, name)
    return median_time(
        lambda: job(factory(FORMULA, data, W, priors=priors), random_seed=0), repeats
    )


def _least_squares(data):
    Z = np.column_stack([data[list("abcd")], np.eye(DUMMIES + 1)[data.district]])
    return median_time(lambda: np.linalg.lstsq(Z, data.y.to_numpy()), 5)


def dummies():
    for name, (_, target) in WIDE.items():
        data, W = districts(name)
        baseline = _least_squares(data)
        sz.marginal_likelihood(getattr(sz, name)(synthetic.FORMULA, data, W))
        for label, job in (("fit", sz.fit), ("evidence", sz.marginal_likelihood)):
            case = f"{label}, `{name}`, {DUMMIES} dummies, n = {PLACES:,}"
            default = _time(job, name, data, W, "default", 3)
            yield Row(
                case[0].upper() + case[1:],
                seconds(default),
                f"one `lstsq`, {seconds(baseline)}",
                f"{default / baseline:.0f} times as long",
                f"≤ {target} s",
                default <= target,
            )
            adaptive = _time(job, name, data, W, "adaptive", 1)
            yield Row(
                f"Adaptive {case}",
                seconds(adaptive),
                f"default prior, {seconds(default)}",
                f"{adaptive / default:.1f} times as long",
            )


_FIT = "sz.fit(sz.sar({formula!r}, data, weights))"
_FROM_FILES = """
import pandas as pd, scipy.sparse, spatial_zoo as sz
data, weights = pd.read_csv('data.csv'), scipy.sparse.load_npz('weights.npz')
"""
_FROM_DATASETS = """
import spatial_zoo as sz
data, weights = sz.datasets.load('boston'), sz.datasets.weights('boston')
"""


def _in_turns(scripts, folder, repeats=5):
    """Return the median time of each script in a new process.

    A first run of each leaves the bytecode that an installed package has.
    """
    environment = os.environ | {
        "PYTHONPATH": str(Path(sz.__file__).parents[1]),
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
        "PYTHONDONTWRITEBYTECODE": "",
    }

    def once(script):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
        return time.perf_counter() - start

    return np.median([[once(script) for script in scripts] for _ in range(repeats + 1)][1:], axis=0)


def cold():
    data, graph = real.load("boston")
    fit = _FIT.format(formula=real.FORMULAS["boston"])
    libraries = "import pymc, geopandas, libpysal"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.drop(columns=data.geometry.name).to_csv(folder / "data.csv")
        sparse.save_npz(folder / "weights.npz", align(graph, data.index))
        scripts = "import pymc", libraries, _FROM_FILES + fit, _FROM_DATASETS + fit
        pymc, needed, plain, spatial = _in_turns(scripts, folder)
    for given, ours, baseline, theirs in (
        ("a table and a sparse matrix", plain, "import pymc", pymc),
        ("a GeoDataFrame and a Graph", spatial, "import pymc", pymc),
        ("a GeoDataFrame and a Graph", spatial, libraries, needed),
    ):
        yield Row(
            f"First fit of a new process, SAR, Boston, from {given}",
            seconds(ours),
            f"`{baseline}`, {seconds(theirs)}",
            f"{ours / theirs:.2f} times as long",
        )
