"""The fast engine, against hand-written PyMC and against the Gaussian fit."""

import time
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, sparse

import spatial_zoo as sz
from benchmarks import real, synthetic
from benchmarks.harness import Row, in_new_process, median_time, peak_gigabytes, seconds

# The file and its id, the graph, the formula and the exposure.
MAPS = {
    "Scotland": ("scotland_lip", "id", "scotland_connected", "observed ~ I(aff/10)", "expected"),
    "Germany": ("germany", "id", "germany", "observed ~ 1", "expected"),
    "New York": ("nyc_1921", "tract", "nyc_1921_queen", "events_2001 ~ 1", "population"),
}
RUNS = 5
WATCHED = ["beta", "sigma", "rho"]


def least_ess(idata):
    import arviz as az

    return min(float(values.min()) for values in az.ess(idata, var_names=WATCHED).values())


def by_hand(y, X, exposure, A, low):
    """The sparse CAR of Joseph (2016), centred on the field, which suits informative counts."""
    import pytensor.tensor as pt

    degree, (i, j) = A.sum(axis=1), sparse.triu(A).nonzero()
    eigenvalues = linalg.eigvalsh(A.toarray() / np.sqrt(np.outer(degree, degree)))
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 5, shape=X.shape[1]), pm.HalfNormal("sigma", 1)
        rho = pm.Uniform("rho", low, 1)
        field = pm.Flat("field", shape=len(y), initval=np.log((y + 0.5) / exposure))
        u = field - X @ beta
        squares = degree @ u**2 - 2 * rho * u[i] @ u[j]
        log_det = pt.log1p(-rho * eigenvalues).sum() - 2 * len(y) * pt.log(sigma)
        pm.Potential("car", (log_det - squares / sigma**2) / 2)
        pm.Poisson("y", exposure * pt.exp(field), observed=y)
    return model


def disease_map(name):
    """Return the formula, data, graph and exposure; or None if the data are absent."""
    file, key, graph, formula, exposure = MAPS[name]
    if not (real.SHARED / f"{file}.csv").exists():
        return None
    data = pd.read_csv(real.SHARED / f"{file}.csv", index_col=key)
    if "pop_2001" in data:
        data["population"] = np.maximum(data.pop_2001, 10)
    return formula, data, sz.weights.read(real.SHARED / f"{graph}.gal"), exposure


def against_nutpie(job, build, peer, most=np.inf):
    """Compare effective draws a second. The two take turns, so that both meet the same machine."""
    import nutpie

    def fit():
        return sz.fit(build(), method="fast", random_seed=0)

    # Resampled draws are worth no more than the engine says, whatever ArviZ makes of them.
    idata = fit()
    ess = min(least_ess(idata), idata.posterior.attrs["effective_sample_size"])
    start = time.perf_counter()
    compiled = nutpie.compile_pymc_model(peer())
    compiling, runs = time.perf_counter() - start, []
    for seed in range(RUNS):
        took, start = median_time(fit, 3), time.perf_counter()
        trace = nutpie.sample(compiled, chains=4, seed=seed, progress_bar=False)
        runs.append((took, time.perf_counter() - start, least_ess(trace)))
    took, sampling, theirs = np.median(runs, axis=0)
    ratio = ess / took / (theirs / sampling)
    return Row(
        job,
        f"{seconds(took)}, {ess:,.0f} effective",
        f"nutpie, {seconds(sampling)}, {theirs:,.0f} effective",
        f"{ratio:.0f}x ({ratio * (1 + compiling / sampling):,.0f}x with compiling)",
        "≥ 20x" + f", ≤ {most} s" * (most < np.inf),
        ratio >= 20 and took <= most,
    )


def diseases():
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.weights.alignment.align import align

    for name in MAPS:
        job = f"Poisson WCAR, {name}"
        if (found := disease_map(name)) is None:
            yield Row(job, "the data are absent")
            continue
        formula, data, weights, exposure = found
        priors = {"beta": pm.Normal.dist(0, 5), "sigma": pm.HalfNormal.dist(1)}
        options = {"likelihood": "poisson", "exposure": exposure, "priors": priors}
        build = partial(sz.wcar, formula, data, weights, **options)
        spec = spec_of(build())
        arrays = spec.y, spec.design.X, data[exposure].to_numpy(), align(weights, data.index)
        low = spec.processes["rho"].bounds[0]
        yield against_nutpie(job, build, partial(by_hand, *arrays, low))


def with_evidence(factory, *given, **options):
    model = factory(*given, **options)
    sz.marginal_likelihood(model, random_seed=0)
    idata = sz.fit(model, method="fast", random_seed=0)
    assert idata.posterior.attrs["method"] != "nuts"


def _counts(n):
    """Return the time and memory of a Poisson SEM, and those of factorising its precision."""
    from spatial_zoo.linalg.factors import Pattern

    for size in (300, n):
        data, W = synthetic.counts(size)
        before, start = peak_gigabytes(), time.perf_counter()
        with_evidence(sz.sem, synthetic.FORMULA, data, W, likelihood="poisson")
        took, memory = time.perf_counter() - start, peak_gigabytes() - before
    L = sparse.eye_array(n) - 0.7 * W
    pattern = Pattern(L.T @ L)
    given = pattern.entries(L.T @ L), np.ones(n)
    entries = pattern.factor_size
    return np.array([took, memory, median_time(lambda: pattern.factors(*given), 3), entries])


def counts():
    small, large = (in_new_process(_counts, n) for n in (3_107, 25_357))
    job = "Poisson SEM with evidence, n = "
    yield Row(
        job + "3,107", f"{seconds(small[0])}, {small[1]:.2f} GB", "", "", "≤ 20 s", small[0] <= 20
    )
    grown = large / small
    yield Row(
        job + "25,357",
        f"{seconds(large[0])}, {large[1]:.2f} GB",
        f"the sparse factor: time grows {grown[2]:.0f} times, size {grown[3]:.0f}",
        f"time grows {grown[0]:.0f} times, memory {grown[1]:.0f}",
        "no faster",
        bool((grown[:2] <= grown[2:]).all()),
    )


def _count_fit(name, n):
    """Return the processor time and the memory of a Poisson model with its evidence."""
    for size in (600, n):
        data, W = synthetic.counts(size)
        before, start = peak_gigabytes(), time.process_time()
        with_evidence(getattr(sz, name), synthetic.FORMULA, data, W, likelihood="poisson")
    return time.process_time() - start, peak_gigabytes() - before


def mess_counts():
    for n in (3_107, 25_357):
        plain = in_new_process(_count_fit, "sem", n)[0]
        for name in ("mess", "mess_error"):
            took, memory = in_new_process(_count_fit, name, n)
            yield Row(
                f"Poisson `{name}` with evidence, n = {n:,}",
                f"{seconds(took)} of CPU, {memory:.1f} GB",
                f"`sem`, {seconds(plain)}",
                f"{took / plain:.1f} times as long",
                "≤ 10",
                took <= 10 * plain,
            )


def _against_gaussian(job, source, most, data, **options):
    whole, graph = real.load(source)

    def run(data, options):
        with_evidence(sz.sar, real.FORMULAS[source], data, graph, **options)

    run(data, options)
    ours, plain = (median_time(run, 3, lambda x=x: x) for x in ((data, options), (whole, {})))
    result = f"{ours / plain:.1f} times as long"
    against = f"Gaussian and complete, {seconds(plain)}"
    return Row(job, seconds(ours), against, result, f"≤ {most}", ours <= most * plain)


def responses():
    for source, most in (("glasgow", 10), ("lucas", 50)):
        if source == "lucas" or real.has_glasgow():
            job = f"Student-t SAR with evidence, {source.title()}"
            yield _against_gaussian(job, source, most, real.load(source)[0], likelihood="student_t")
    data = real.load("lucas")[0]
    data = data.assign(price=data.price.mask(np.random.default_rng(0).random(len(data)) < 0.1))
    job = "SAR with evidence, Lucas, 10% missing"
    yield _against_gaussian(job, "lucas", 25, data, missing="impute")
