"""Counts, disease maps and panels, beside the same jobs under the released commit."""

from functools import cache

import numpy as np
import pymc as pm

import spatial_zoo as sz
from benchmarks import fast, mapping, panels, real, synthetic
from benchmarks.harness import Row
from benchmarks.versions import against_release

ABSENT = "the data are absent"
POISSON = {"likelihood": "poisson"}
# Each version reads these files itself, in its first call, which is not timed.
disease_map, katrina, produc = map(
    cache, (fast.disease_map, mapping.katrina_data, panels.produc_data)
)


def _fit(name, formula, data, graph, options):
    idata = sz.fit(getattr(sz, name)(formula, data, graph, **options), method="fast", random_seed=0)
    assert idata.posterior.attrs["method"] != "nuts"


def _fit_with_evidence(name, formula, data, graph, options):
    fast.with_evidence(getattr(sz, name), formula, data, graph, **options)


def _fit_disease_map(name, where):
    """Fit under the priors of the sections `diseases` and `bym2`."""
    formula, data, graph, exposure = disease_map(where)
    priors = {"beta": pm.Normal.dist(0, 5), "sigma": pm.HalfNormal.dist(1)}
    if name == "bym2":
        priors |= {"beta": pm.Normal.dist(0, 1), "rho": pm.Beta.dist(0.5, 0.5)}
    _fit(name, formula, data, graph, POISSON | {"exposure": exposure, "priors": priors})


def _fit_katrina():
    mapping.with_impacts(katrina())


def _fit_produc():
    _fit("sar", panels.PRODUC, *produc(), panels.KEYS | {"fixed_effects": "area"})


def real_maps():
    for name, where in [*(("wcar", where) for where in fast.MAPS), ("bym2", "New York")]:
        job, found = f"Poisson {name.upper()}, {where}", disease_map(where)
        yield against_release(job, _fit_disease_map, name, where) if found else Row(job, ABSENT)
    job = "Probit SAR with impacts, Katrina"
    if (real.SHARED / "katrina.csv").exists():
        yield against_release(job, _fit_katrina)
    else:
        yield Row(job, ABSENT)


def large_maps():
    given = "sem", synthetic.FORMULA, *synthetic.counts(3_107), POISSON
    job = "Poisson SEM with evidence, n = 3,107"
    yield against_release(job, _fit_with_evidence, *given)
    grids = mapping.lattice(40), mapping.lattice(100)
    for name in ("icar", "bym2", "leroux"):
        small, large = ((name, "y ~ a", *grid, mapping.COUNTS) for grid in grids)
        job = f"Poisson `{name}` with evidence, 100 x 100 grid"
        yield against_release(job, _fit_with_evidence, *large, warm_up=small)


def largest_maps():
    # The warm-up is large enough for supernodes, whose loops are compiled when first used.
    small, large = (
        ("sem", synthetic.FORMULA, *synthetic.counts(n), POISSON) for n in (3_107, 25_357)
    )
    job = "Poisson SEM with evidence, n = 25,357"
    yield against_release(job, _fit_with_evidence, *large, most=0.25, warm_up=small)
    small, large = (("bym2", "y ~ a", *mapping.lattice(n), mapping.COUNTS) for n in (100, 300))
    job = "Poisson `bym2` with evidence, 300 x 300 grid"
    yield against_release(job, _fit_with_evidence, *large, most=0.5, warm_up=small)


def normal_panels():
    job = "Fixed-effects SAR, Produc"
    yield against_release(job, _fit_produc) if produc() else Row(job, ABSENT)
    data, W = panels.long_panel(3_107, 25)
    for kind, term, effects in (("two-way", "", "both"), ("random", " + (1|state)", None)):
        given = synthetic.FORMULA + term, data, W, panels.KEYS | {"fixed_effects": effects}
        for name in ("sar", "sem"):
            job = f"`{name}`, {kind} effects, 3,107 places by 25"
            yield against_release(job, _fit, name, *given)


def grouped_counts():
    rng, (places, A) = np.random.default_rng(0), mapping.lattice(30)
    rate = (places.y + 0.5) / places.expected

    rows = places.iloc[np.repeat(places.index, 4)].reset_index(names="place")
    rows["b"] = rng.normal(size=len(rows))
    rows["y"] = rng.poisson(rows.expected * rate[rows.place].to_numpy() * np.exp(0.2 * rows.b))
    job = "Poisson `bym2` with `area=` and evidence, 3,600 rows in 900 places"
    options = mapping.COUNTS | {"area": "place"}
    yield against_release(job, _fit_with_evidence, "bym2", "y ~ a + b", rows, A, options)

    grouped = places.assign(g=rng.integers(20, size=len(places)))
    grouped["expected"] *= np.exp(rng.normal(0, 0.3, 20))[grouped.g]
    job = "Poisson `wcar` with `(1\\|g)` and evidence, 900 places in 20 groups"
    given = "y ~ a + (1|g)", grouped, A, mapping.COUNTS
    yield against_release(job, _fit_with_evidence, "wcar", *given)


def release():
    for part in (real_maps, large_maps, normal_panels, grouped_counts):
        yield from part()
