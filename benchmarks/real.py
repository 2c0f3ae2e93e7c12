"""Real data, against R's spatialreg and against spreg."""

import contextlib
import io
import os
import shutil
import subprocess
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import spatial_zoo as sz
from benchmarks.harness import Row, cold_time, median_time, seconds

SHARED = Path(os.environ.get("SPATIAL_ZOO_DATA", Path(__file__).parents[2] / "shared" / "data"))
FORMULAS = {
    "glasgow": "log(price) ~ rooms + log(crime) + sales + log(driveshop) + type",
    "boston": "log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX^2) + I(RM^2) + AGE + log(DIS)"
    " + log(RAD) + TAX + PTRATIO + BB + log(LSTAT)",
    "lucas": "log(price) ~ age + I(age^2) + I(age^3) + log(lotsize) + rooms + log(TLA) + beds"
    " + C(syear)",
}
NO_R = "spatialreg is not installed"


@cache
def load(source):
    if source != "glasgow":
        return sz.datasets.load(source), sz.datasets.weights(source)
    data = sz.read_data(SHARED / "glasgow.gpkg", id="area_id")
    return data, sz.weights.read(SHARED / "glasgow_queen.gal")


def has_glasgow():
    return (SHARED / "glasgow.gpkg").exists()


def posterior(name, source, graph=None):
    data, own = load(source)
    return sz.fit(
        getattr(sz, name)(FORMULAS[source], data, own if graph is None else graph), random_seed=0
    )


def ours(name, source):
    """Return the warm time, and a description with the cold time too."""
    posterior(name, source)
    # A copy of the graph has none of libpysal's own caches.
    warm = median_time(posterior, 9, lambda: (name, source, load(source)[1].copy()))
    return warm, f"{seconds(warm)} (cold {seconds(cold_time(posterior, name, source))})"


def arrays(source):
    from spatial_zoo.design import build_design
    from spatial_zoo.weights.alignment.align import align

    data, graph = load(source)
    design = build_design(FORMULAS[source], data)
    return design.y, design.X[:, 1:], align(graph, data.index)


@cache
def has_spatialreg():
    command = ["Rscript", "-e", "library(spatialreg)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def spatialreg(source, function, method, repeats):
    """Return the median time inside R, and any draws."""
    y, X, A = arrays(source)
    with tempfile.TemporaryDirectory() as name:
        folder, links = Path(name), A.tocoo()
        frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
        frame.to_csv(folder / "data.csv", index=False)
        pd.DataFrame({"from": links.row + 1, "to": links.col + 1}).to_csv(
            folder / "links.csv", index=False
        )
        script = Path(__file__).with_name("peers.R")
        subprocess.run(["Rscript", script, folder, function, method, str(repeats)], check=True)
        draws = pd.read_csv(folder / "draws.csv") if function.startswith("spBreg") else None
        return float((folder / "seconds.txt").read_text()), draws


def least_ess(columns):
    from arviz_stats.base import array_stats

    return min(float(array_stats.ess(np.reshape(column, (1, -1)))) for column in columns)


def spreg_time(name, source):
    import spreg
    from libpysal.weights import WSP

    y, X, A = arrays(source)
    w = WSP(A.tocsr()).to_W()
    w.transform = "r"
    estimator = {"sar": spreg.ML_Lag, "sem": spreg.ML_Error}[name]
    with contextlib.redirect_stdout(io.StringIO()):
        return median_time(lambda: estimator(y[:, None], X, w, method="ord"), 5)


def small():
    for source in ["glasgow"] * has_glasgow() + ["boston"]:
        for name, function in (("sar", "spBreg_lag"), ("sem", "spBreg_err")):
            job, (warm, text) = f"{name.upper()}, {source.title()}", ours(name, source)
            draws = posterior(name, source).posterior.to_dataset()
            rate = (
                least_ess([draws.rho.data, draws.sigma.data, *np.moveaxis(draws.beta.data, -1, 0)])
                / warm
            )
            if has_spatialreg():
                time, chain = spatialreg(source, function, "SE_classic", 3)
                theirs = least_ess(chain.to_numpy().T) / time
                against = f"`{function}`, {theirs:,.0f} effective draws/s"
                target = 60 if source == "boston" else 15
                yield Row(
                    job,
                    f"{text}; {rate:,.0f}/s",
                    against,
                    f"{rate / theirs:.0f}x",
                    f"≥ {target}x",
                    rate >= target * theirs,
                )
            else:
                yield Row(job, text, NO_R)
            if source == "boston" and find_spec("spreg"):
                time = spreg_time(name, source)
                yield Row(
                    job, text, f"spreg's point estimate, {seconds(time)}", f"{time / warm:.1f}x"
                )
            elif source == "boston":
                yield Row(job, text, "spreg is not installed")


def lucas():
    peers = {
        "sar": [("spBreg_lag", "SE_classic", 30), ("lagsarlm", "Matrix", 1)],
        "sem": [("errorsarlm", "Matrix", 1)],
        "mess": [("lagmess", "none", 20)],
    }
    for name, functions in peers.items():
        job, (warm, text) = f"{name.upper()}, Lucas", ours(name, "lucas")
        for function, method, target in functions:
            if not has_spatialreg():
                yield Row(job, text, NO_R)
                continue
            time = spatialreg("lucas", function, method, 3)[0]
            wanted = f"≥ {target}x" if target > 1 else "faster"
            yield Row(
                job,
                text,
                f"`{function}`, {seconds(time)}",
                f"{time / warm:.1f}x",
                wanted,
                time >= target * warm,
            )
