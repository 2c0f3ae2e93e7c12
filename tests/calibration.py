"""Simulation-based calibration (Talts and others, 2018). `make calibrate` runs it in full.

Parameters come from a fixed prior and a response from the dense definition of the model. If the
posterior is right, the true value's rank among its draws is uniform.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.inference.fast.engine import approximate
from spatial_zoo.inference.fast.result import UnsuitedError
from tests import choices, dense
from tests.dense import Dense
from tests.panels import Layout

DATA = dense.places(30).assign(a=lambda d: d.a - 3, b=lambda d: d.b + 1, size=5.0)
A = dense.adjacency(DATA)
DRAWS, BINS = 99, 10
COUNTS, DECAY = (1, 2, 3, 4, 5, 6), (0.5, 1.0)
LEARNED = ("learned mess", "learned mess_durbin", "learned mess_error")
ADAPTIVE = tuple(
    f"adaptive {name}" for name in ("slx", "mess_durbin", "sdm", "sdem", "sac", "wcar")
)
ADAPTIVE += ("adaptive learned mess_durbin",)
NUTS = ("student_t sar", "poisson wcar")
FAST = ("poisson wcar", "bernoulli sem", "negative_binomial mess", "student_t sar", "normal sdm")
FAST = tuple(f"fast {case}" for case in FAST)
MAPS = ("poisson icar", "poisson bym2", "poisson leroux", "normal bym2", "probit sar")
MAPS = tuple(f"fast {case}" for case in (*MAPS, "zero_inflated_poisson sem"))
COUNTED = (("poisson", "linear"), ("poisson", "sem"), ("poisson", "mess"))
COUNTED += (("negative_binomial", "linear"),)
MAPPED = tuple(("poisson", name) for name in ("linear", "icar", "bym2", "leroux", "wcar"))
LAYOUTS = {
    "fixed-effects sar": Layout("sar", "both"),
    "random-effects sem": Layout("sem", groups=("place",)),
    "rows in places wcar": Layout("wcar", nested=True),
}
CANDIDATES = ("linear", "slx", "mess", "sar", "sem", "wcar")
#: Over all the p-values of a run, a correct engine fails once in this many runs.
ONCE_IN = 1000


def priors(adaptive=False):
    return {"beta": "adaptive" if adaptive else pm.Normal.dist(0, 1), "sigma": pm.Gamma.dist(4, 8)}


def from_prior(truth, rng, adaptive=False):
    """The adaptive prior keeps the scales that it took from the response in DATA."""
    p = {"beta": rng.normal(size=truth.Z.shape[1]), "sigma": rng.gamma(4, 1 / 8)}
    p |= {name: truth.default_scalars()[name].rvs(random_state=rng) for name in truth.rho_names}
    if adaptive:
        p["width"] = np.abs(rng.normal(0, truth.y.std(), 1 + (truth.Z.shape[1] > 3)))
        p["beta"] = rng.multivariate_normal(*truth.adaptive_beta(p))
    return p


def field(truth, p, rng):
    L, M = truth.filters(p)
    e = rng.standard_t(p["nu"], len(L)) if "nu" in p else rng.normal(size=len(L))
    # An ICAR's filter is singular.
    u = np.linalg.pinv(M, 1e-9) @ e if truth.name == "icar" else np.linalg.solve(M, e)
    return np.linalg.solve(L, truth.Z @ p["beta"] + p["sigma"] * u)


def posterior_given(spec, y):
    """With fixed priors the specification depends on y through the design alone."""
    return ExactPosterior.of(replace(spec, design=replace(spec.design, y=y), cache={}))


def ranks(p, draws, rng):
    """Rank each true value among its draws, breaking ties at random."""
    found = {}
    for name, value in p.items():
        below, equal = (draws[name] < value).sum(axis=0), (draws[name] == value).sum(axis=0)
        for j, rank in enumerate(np.ravel(below + rng.integers(equal + 1))):
            found[f"{name}[{j}]" if np.ndim(value) else name] = rank
    return found


def with_joint(p):
    """Add products of parameters, whose ranks go wrong if only the marginals are right."""
    beta = np.asarray(p["beta"])
    rho = p.get("rho", 1)
    joint = {"rho*beta": rho * beta[..., 0], "sigma*beta": p.get("sigma", rho) * beta[..., 1]}
    if "width" in p:
        joint["beta/width"] = beta[..., -1] / p["width"][..., -1]
    return p | joint


def exact_ranks(case, replicates, rng):
    name, learned, adaptive = case.split()[-1], "learned" in case, case in ADAPTIVE
    weights, truth = sz.weights.LearnedKNN(COUNTS, DECAY) if learned else A, Dense(name, DATA, A)
    options = {"priors": priors(adaptive), "coordinates": ("east", "north")}
    spec = spec_of(getattr(sz, name)(dense.FORMULA, DATA, weights, **options))
    for _ in range(replicates):
        graph = {"neighbors": rng.choice(COUNTS), "decay": rng.uniform(*DECAY)} if learned else {}
        truth = Dense(name, DATA, dense.decaying(DATA, **graph)) if learned else truth
        p = from_prior(truth, rng, adaptive) | graph
        draws = posterior_given(spec, field(truth, p, rng)).draw(DRAWS, rng)
        yield ranks(with_joint(p), with_joint(draws), rng)


def nuts_ranks(case, replicates, rng):
    """Compile once, with the response as data that each replicate replaces."""
    (likelihood, name), counts = case.split(), case.startswith("poisson")
    truth, data = Dense(name, DATA, A), DATA.assign(y=DATA.y.round())
    options = {"priors": priors() | {"beta": pm.Normal.dist(0, 0.5)}, "likelihood": likelihood}
    model = getattr(sz, name)(
        dense.FORMULA, data, A, **options, exposure="size" if counts else None
    )
    with model:
        response = pm.Data("response", data.y.to_numpy().astype(model["y"].dtype))
    model.rvs_to_values[model["y"]] = response
    compiled = nutpie.compile_pymc_model(model)
    for _ in range(replicates):
        p = from_prior(truth, rng) | ({} if counts else {"nu": rng.gamma(2, 10)})
        p["beta"] /= 2
        y = field(truth, p, rng)
        y = rng.poisson(DATA["size"] * np.exp(y)) if counts else y
        settings = {"chains": 1, "draws": 20 * DRAWS, "tune": 500, "target_accept": 0.95}
        trace = nutpie.sample(
            compiled.with_data(response=y),
            seed=int(rng.integers(2**31)),
            progress_bar=False,
            **settings,
        )
        draws = {key: trace.posterior[key].to_numpy()[0, ::20] for key in p}
        yield ranks(with_joint(p), with_joint(draws), rng)


def simulated(likelihood, truth, rng):
    """Return parameters from a fixed prior, and a response. A Normal one has gaps."""
    p = from_prior(truth, rng) | ({"nu": rng.gamma(2, 10)} if likelihood == "student_t" else {})
    p["beta"] /= 2
    if likelihood == "probit":
        y = field(truth, p | {"sigma": 1}, rng)
        del p["sigma"]
        return p | {"field": y[:2]}, (y > 0) * 1
    y = field(truth, p, rng)
    if likelihood == "normal":
        p["y_missing"] = y[::10].copy()
        y[::10] = np.nan
    elif likelihood != "student_t":
        p["field"], rate = y[:2], DATA["size"] * np.exp(np.minimum(y, 25))
        if likelihood == "negative_binomial":
            p["alpha"] = rng.gamma(4, 1)
            rate *= rng.gamma(p["alpha"], 1 / p["alpha"], len(y))
        if likelihood == "zero_inflated_poisson":
            p["extra_zeros"] = rng.random()
            rate *= rng.random(len(y)) > p["extra_zeros"]
        y = rng.binomial(1, special.expit(y)) if likelihood == "bernoulli" else rng.poisson(rate)
    return p, y


def fast_posterior(likelihood, name, y):
    options = {"priors": priors() | {"beta": pm.Normal.dist(0, 0.5)}, "likelihood": likelihood}
    if likelihood == "negative_binomial":
        options["priors"]["alpha"] = pm.Gamma.dist(4, 1)
    if likelihood == "probit":
        del options["priors"]["sigma"]
    if likelihood in ("poisson", "negative_binomial", "zero_inflated_poisson"):
        options["exposure"] = "size"
    model = getattr(sz, name)(dense.FORMULA, DATA.assign(y=y), A, missing="impute", **options)
    return approximate(spec_of(model))


def passing(attempt, replicates):
    """Yield the replicates that the fast engine takes, and say how many it does not.

    It decides by the response, so leaving those out keeps the ranks of the rest uniform.
    """
    refused = 0
    for _ in range(replicates):
        try:
            yield attempt()
        except (UnsuitedError, sz.errors.DataError):
            refused += 1
    print(f"({refused} of {replicates} refused) ", end="")
    assert refused <= 0.1 * replicates


def fast_ranks(case, replicates, rng):
    _, likelihood, name = case.split()
    truth = Dense(name, DATA, A)

    def attempt():
        p, y = simulated(likelihood, truth, rng)
        draws = fast_posterior(likelihood, name, y).draw(DRAWS, rng)[0]
        if "field" in draws:
            draws["field"] = draws["field"][:, :2]
        return ranks(with_joint(p), with_joint(draws), rng)

    return passing(attempt, replicates)


def layout_ranks(case, replicates, rng):
    """The same for panels and rows in places, whose posteriors are exact."""
    layout = LAYOUTS[case]

    def attempt():
        p, y = layout.draw(rng)
        spec = spec_of(layout.build(y))
        draws = (
            ExactPosterior.of(spec).draw(DRAWS, rng)
            if spec.exact
            else approximate(spec).draw(DRAWS, rng)[0]
        )
        for name in {"field", "1|place"} & set(p):
            # A group's effect and the intercept are far less sure apart than together.
            p["level"], draws["level"] = (x["beta"][..., 0] + x[name][..., 2] for x in (p, draws))
            p[name], draws[name] = p[name][:2], draws[name][:, :2]
        return ranks(with_joint(p), with_joint(draws), rng)

    return passing(attempt, replicates)


def uniformity(found):
    """Return the chi-square p-value of each quantity's ranks."""
    bins = pd.DataFrame(found) * BINS // (DRAWS + 1)
    return bins.apply(lambda column: stats.chisquare(np.bincount(column, minlength=BINS)).pvalue)


def p_values(case, replicates, seed):
    source = nuts_ranks if case in NUTS else fast_ranks if "fast" in case else exact_ranks
    source = layout_ranks if case in LAYOUTS else source
    return uniformity(source(case, replicates, np.random.default_rng(seed)))


def model_probabilities(replicates, seed, adaptive=False):
    """Draw a model and data from its prior; tabulate stated probabilities against the truth."""
    rng, rows = np.random.default_rng(seed), []
    truths = [Dense(name, DATA, A) for name in CANDIDATES]
    specs = [spec_of(truth.build(priors=priors(adaptive))) for truth in truths]
    for chosen in rng.integers(len(truths), size=replicates):
        y = field(truths[chosen], from_prior(truths[chosen], rng, adaptive), rng)
        stated = special.softmax([posterior_given(spec, y).log_evidence for spec in specs])
        rows += [(probability, i == chosen) for i, probability in enumerate(stated)]
    return reliability(rows)


def count_probabilities(replicates, seed, pairs):
    """The same for counts, across processes and likelihoods."""
    rng, truths = np.random.default_rng(seed), [Dense(name, DATA, A) for _, name in pairs]

    def attempt():
        chosen = rng.integers(len(pairs))
        y = simulated(pairs[chosen][0], truths[chosen], rng)[1]
        stated = special.softmax([fast_posterior(*pair, y).evidence(rng)[0] for pair in pairs])
        return [(probability, i == chosen) for i, probability in enumerate(stated)]

    return reliability([row for rows in passing(attempt, replicates) for row in rows])


def reliability(rows):
    frame = pd.DataFrame(rows, columns=["stated", "true"]).eval("variance = stated * (1 - stated)")
    groups = frame.groupby(pd.cut(frame.stated, np.linspace(0, 1, 6), include_lowest=True))
    table = groups[["stated", "true"]].mean().assign(models=groups.size())
    table["se"] = np.sqrt(groups.variance.sum()) / table.models
    return table.assign(p_value=2 * stats.norm.sf(abs(table.true - table.stated) / table.se))


def main():
    cases = (*dense.NAMES, *LEARNED, *NUTS, "probabilities")
    cases += (*ADAPTIVE, "adaptive probabilities", "choices", *FAST, "count probabilities")
    cases += (*MAPS, "map probabilities", "bym2", "leroux", *LAYOUTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=cases, help=f"any of: {', '.join(cases)}")
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments, everything = parser.parse_args(), []
    for case in arguments.cases:
        seed = [arguments.seed, cases.index(case)]
        if case == "choices":
            table = choices.table(arguments.replicates // 5, seed)
            print(table.to_string())
            if not choices.acceptable(table):
                return 1
            continue
        if case.endswith("probabilities"):
            if pairs := {"count": COUNTED, "map": MAPPED}.get(case.split()[0]):
                table = count_probabilities(arguments.replicates, seed, pairs)
            else:
                table = model_probabilities(4 * arguments.replicates, seed, "adaptive" in case)
            print(table.round(3).to_string())
            found = table.p_value
        else:
            found = p_values(case, arguments.replicates, seed)
            least = f"least p {found.min():.4f} ({found.idxmin()})"
            print(f"{case:28} {len(found):2} quantities, {least}", flush=True)
        everything += list(found)
    if not everything:
        return 0
    threshold = 1 / ONCE_IN / len(everything)
    below = np.mean(np.array(everything) < 0.05)
    print(f"{len(everything)} p-values, {below:.1%} below 0.05; it fails below {threshold:.1g}")
    return int(min(everything) < threshold)


if __name__ == "__main__":
    sys.exit(main())
