"""How often each prior picks the true model, when data come from models fitted to real data.

A prior is calibrated for data drawn from itself whatever its merits. These data are not.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import spatial_zoo as sz
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.specification.model_types import MODEL_TYPES
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.specify import specify

NAMES = ("linear", "slx", "sar", "sdm", "sem", "sdem")
PRIORS = ("default", "adaptive")
GLASGOW = "rooms + log(crime) + sales + log(driveshop) + type"
BOSTON = (
    "CRIM + ZN + INDUS + CHAS + I(NOX^2) + I(RM^2) + AGE + log(DIS) + log(RAD) + TAX + PTRATIO"
    " + BB + log(LSTAT)"
)
FOLDER = Path(os.environ.get("SPATIAL_ZOO_DATA") or Path(__file__).parents[2] / "shared" / "data")


def load(source):
    """Return the formula, data and graph."""
    if source == "Boston":
        data = sz.datasets.load("boston")
        return f"y ~ {BOSTON}", data.assign(y=np.log(data.CMEDV)), sz.datasets.weights("boston")
    data = sz.read_data(FOLDER / "glasgow.gpkg", id="area_id")
    graph = sz.weights.read(FOLDER / "glasgow_queen.gal")
    return f"y ~ {GLASGOW}", data.assign(y=np.log(data.price)), graph


def log_evidences(source, names, truth, replicates, rng):
    """Yield each data set's log evidences, by prior and model."""
    formula, data, graph = load(source)
    fitted = getattr(sz, truth)(formula, data, graph)
    estimates = sz.fit_ml(fitted).params
    beta = estimates[list(fitted.coords["coef"])]
    others = estimates.drop(beta.index).to_dict()
    for _ in range(replicates):
        fresh = data.assign(y=sz.simulate(fitted, beta=beta, **others, random_seed=rng))
        yield {
            (priors, name): ExactPosterior.of(spec, coarse=True).log_evidence
            for priors in PRIORS
            for name in names
            for spec in [specify(MODEL_TYPES[name], formula, fresh, graph, Options(priors=priors))]
        }


def table(replicates, seed, sources=None, names=NAMES):
    """Return the shares of data sets in which the true model wins, and in which sdm beats sar."""
    rng, rows = np.random.default_rng(seed), {}
    for source in sources or ["Boston", *["Glasgow"] * (FOLDER / "glasgow.gpkg").exists()]:
        for truth in names:
            logs = pd.DataFrame(log_evidences(source, names, truth, replicates, rng))
            logs.columns = pd.MultiIndex.from_tuples(logs.columns)
            rows[source, truth] = {}
            for priors in PRIORS:
                own = logs[priors]
                rows[source, truth][priors, "wins"] = (own.idxmax(axis=1) == truth).mean()
                rows[source, truth][priors, "sdm > sar"] = (own["sdm"] > own["sar"]).mean()
    return pd.DataFrame(rows).T


def acceptable(table):
    """Under the adaptive prior, sdm must beat sar in 90% when it is true, and 10% when sar is."""
    share = table["adaptive", "sdm > sar"].unstack()
    return bool((share["sdm"] >= 0.9).all() and (share["sar"] <= 0.1).all())
