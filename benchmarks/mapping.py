"""Disease maps and the spatial probit."""

import time
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, sparse, stats

import spatial_zoo as sz
from benchmarks import real
from benchmarks.fast import against_nutpie, disease_map
from benchmarks.harness import Row, cold_time, in_new_process, median_time, peak_gigabytes, seconds


def by_hand(y, exposure, A):
    """BYM2 as Morris and others (2019) write it, with the sum to zero built into phi."""
    import pytensor.tensor as pt

    i, j = sparse.triu(A).nonzero()
    scaling = stats.gmean(np.diag(linalg.pinvh(np.diag(A.sum(axis=1)) - A.toarray())))
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 1), pm.HalfNormal("sigma", 1)
        rho = pm.Beta("rho", 0.5, 0.5)
        v, phi = pm.Normal("v", shape=len(y)), pm.ZeroSumNormal("phi", 1e4, shape=len(y))
        pm.Potential("icar", -((phi[i] - phi[j]) ** 2).sum() / 2)
        u = sigma * (pt.sqrt(1 - rho) * v + pt.sqrt(rho / scaling) * phi)
        pm.Poisson("y", exposure * pt.exp(beta + u), observed=y)
    return model


def new_york():
    from spatial_zoo.weights.alignment.align import align

    job = "Poisson BYM2, New York"
    if (found := disease_map("New York")) is None:
        yield Row(job, "the data are absent")
        return
    formula, data, weights, exposure = found
    priors = {"beta": pm.Normal.dist(0, 1), "sigma": pm.HalfNormal.dist(1)}
    priors["rho"] = pm.Beta.dist(0.5, 0.5)
    options = {"likelihood": "poisson", "exposure": exposure, "priors": priors}
    arrays = data.events_2001.to_numpy(), data[exposure].to_numpy(), align(weights, data.index)
    build = partial(sz.bym2, formula, data, weights, **options)
    yield against_nutpie(job, build, partial(by_hand, *arrays), most=10)


def katrina_data():
    data = pd.read_csv(real.SHARED / "katrina.csv", index_col="id")
    terms = " + ".join(data.loc[:, "flood_depth":"owntype_national_chain"])
    return f"y1 ~ {terms}", data, sz.weights.read(real.SHARED / "katrina_knn11.gal")


def with_impacts(given=None, likelihood="probit", scale="response"):
    model = sz.sar(*(given or katrina_data()), likelihood=likelihood, priors="flat")
    idata = sz.fit(model, method="fast", random_seed=0)
    assert idata.posterior.attrs["method"] != "nuts"
    sz.impacts(model, idata, scale=scale)


def katrina():
    job = "Probit SAR with impacts, Katrina"
    if not (real.SHARED / "katrina.csv").exists():
        yield Row(job, "the data are absent")
        return
    given = katrina_data()
    with_impacts(given)
    ours = median_time(partial(with_impacts, given), 5)
    plain = median_time(partial(with_impacts, given, "normal", "link"), 5)
    yield Row(
        job,
        f"{seconds(ours)} (cold {seconds(cold_time(with_impacts))})",
        f"a Gaussian SAR, {seconds(plain)}",
        f"{ours / plain:.1f} times as long",
        "≤ 3 s",
        ours <= 3,
    )


COUNTS = {"likelihood": "poisson", "exposure": "expected"}


def lattice(side):
    path = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1)
    A, rng = sparse.csr_array(sparse.kronsum(path, path)), np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=side**2), "expected": rng.gamma(4, 2, side**2)})
    truth = {"beta": [0, 0.2], "sigma": 0.5, "rho": 0.8}
    data["y"] = sz.simulate(sz.bym2, "~ a", data, A, random_seed=1, **truth, **COUNTS)
    return data, A


def _grid(name, data, A):
    """Return the time and the peak memory of a fit with its evidence."""
    start = time.perf_counter()
    model = getattr(sz, name)("y ~ a", data, A, **COUNTS)
    sz.marginal_likelihood(model, random_seed=0)
    idata = sz.fit(model, method="fast", random_seed=0)
    assert idata.posterior.attrs["method"] == "ep"
    return time.perf_counter() - start, peak_gigabytes()


def grid():
    draws, given = 4_000 * 300**2 * 8 / 1e9, lattice(300)
    for name in ("icar", "bym2", "leroux"):
        took, memory = in_new_process(_grid, name, *given)
        yield Row(
            f"Poisson `{name}` with evidence, 300 x 300 grid",
            f"{seconds(took)}, {memory:.2f} GB",
            f"the field's 4,000 draws, {draws:.2f} GB",
            f"{memory / draws:.2f} times as much",
            "≤ 4 GB",
            memory <= 4,
        )
