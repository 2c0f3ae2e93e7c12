"""The adaptive prior against the default, and a search over subsets."""

import time

import spatial_zoo as sz
from benchmarks import large, real, synthetic
from benchmarks.harness import Row, median_time, seconds

JOBS = {"fit": sz.fit, "evidence": sz.marginal_likelihood}
CASES = [
    ("sar", {}, 3),
    ("sdm", {"splines": 5}, 3),
    ("mess_durbin", {"splines": 5}, 3),
    ("sem", {}, 10),
    ("sdem", {"splines": 5}, 10),
    ("mess_error", {"durbin": True, "splines": 5}, 10),
    ("wcar", {"durbin": True, "splines": 5}, 10),
    ("gnm", {"splines": 5}, 10),
]


def both_priors(job, factory, repeats, *arguments, **options):
    """Time a job from the formula on, under the adaptive prior and the default."""

    def run(priors):
        job(factory(*arguments, priors=priors, **options))

    run("adaptive")
    return [median_time(run, repeats, lambda p=p: (p,)) for p in ("adaptive", "default")]


def row(job, ours, default, most):
    against, ratio = f"default prior, {seconds(default)}", ours / default
    return Row(
        job, seconds(ours), against, f"{ratio:.2f} times as long", f"≤ {most}", ratio <= most
    )


def adaptive():
    for name, options, most in CASES:
        blocks = "3 blocks" if options else "1 block"
        for label, job in JOBS.items():
            given = real.FORMULAS["boston"], *real.load("boston")
            times = both_priors(job, getattr(sz, name), 5, *given, **options)
            yield row(f"Adaptive {label}, `{name}`, Boston, {blocks}", *times, most)


def million():
    data, W = large.million("6 nearest")
    for name, rho in (("mess", -0.7), ("sem", 0.6)):
        given = synthetic.FORMULA, synthetic.with_response(name, data, W, rho), W
        times = both_priors(sz.fit, getattr(sz, name), 3, *given)
        yield row(f"Adaptive fit, `{name}`, n = 1,000,000", *times, 1.2)


def subsets():
    data, graph = real.load("columbus")
    formula = "CRIME ~ INC + HOVAL + OPEN + PLUMB + DISCBD + NSA + EW + CP + AREA + PERIMETER"
    factories = sz.sar, sz.sem, sz.mess
    start = time.perf_counter()
    models = sz.subsets({f.__name__: f(formula, data, graph, priors="adaptive") for f in factories})
    sz.inclusion(sz.compare(models), models)
    took = time.perf_counter() - start

    start, names = time.perf_counter(), list(models)[::32]
    for name in names:
        factory, terms = name.split(": ")
        model = getattr(sz, factory)(f"CRIME ~ {terms}", data, graph, priors="adaptive")
        sz.marginal_likelihood(model)
    singly = (time.perf_counter() - start) * len(models) / len(names)
    against = f"one by one, {seconds(singly)} (from {len(names)} of them)"
    job = f"Inclusion, Columbus, {len(models):,} models"
    yield Row(job, seconds(took), against, f"{singly / took:.1f}x", "< 60 s", took < 60)
