"""The sweep's sampler, against the PyMC models' densities and against quadrature."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests import checks, dense
from tests.sweep import cases, comparison, density, references, sampler, targets

ENTRIES = {
    density.NORMAL: lambda x, nu: stats.norm.logpdf(x),
    density.STUDENT_ERROR: stats.t.logpdf,
    density.STUDENT_PRIOR: lambda x, nu: stats.t.logpdf(x, density.PRIOR_DEGREES),
    density.LAPLACE_PRIOR: lambda x, nu: stats.laplace.logpdf(x),
}


def point_and_density(case, target, names, rng):
    """Return random values of the PyMC model's variables, and the sampler's density of them."""
    t = rng.normal(-0.3, 0.4, len(names))
    t[np.isinf(target.priors[:, 0])] /= 5
    values, total = density.hyperparameters(target, t)
    for x, (low, high) in zip(values[target.free], target.priors[:, :2], strict=True):
        # This takes away the Jacobian of the sampler's coordinates.
        total -= sum(np.log(gap) for gap in (x - low, high - x) if np.isfinite(gap))
    point = dict(zip(names, values[target.free], strict=True))
    point["width"] = [x for name, x in point.items() if name.startswith("width")]

    w, p = rng.normal(0, 0.3, len(target.owners)), target.columns.shape[1]
    mean, B, intercept = density.loadings(target, values, np.ones(len(w)))
    scales = values[target.owners[:p]]
    sizes = [len(target.beta_root), *(case.data[g].nunique() for g in case.groups)]
    beta, *groups = np.split(scales * w[:p], np.cumsum(sizes)[:-1])
    point["beta"] = target.beta_root @ beta + intercept * np.eye(len(beta))[0]
    point |= {f"1|{g}": x for g, x in zip(case.groups, groups, strict=True)}

    trend, errors = mean + B[:, :p] @ w[:p], B[:, p:]
    field = mean + B @ w
    if target.likelihood == density.DIRECT:
        margin = np.minimum(rng.random(len(field)), target.high - target.low)
        response = np.clip(field, target.low + margin, target.high - margin)
        point["y_missing"], field = response[target.low < target.high], response - target.offset
    else:
        total += density.log_likelihood(target, values, field, np.empty(len(field)), True)
    point["field"], u = field, field - trend
    if case.layout == "area":
        first = np.unique(case.data.place, return_index=True)[1]
        errors, u = errors[first], u[first]
        point["field"] = u
    w[p:] = np.linalg.pinv(errors, 1e-10) @ u
    singular = np.linalg.svdvals(errors)
    total -= np.log(singular[singular > 1e-10 * singular[0]]).sum() + np.log(scales).sum()
    for tail, log_density in ENTRIES.items():
        total += log_density(w[target.tails == tail], values[density.NU]).sum()
    return point, total


def assert_same_density(number):
    case, rng = cases.draw(number), np.random.default_rng(number)
    model = case.build()
    target, names = targets.target_of(case, model)
    points = [point_and_density(case, target, names, rng) for _ in range(2)]
    one, other = (checks.log_density(model, point) - total for point, total in points)
    # The sampler's density leaves out constants.
    assert one == pytest.approx(other, abs=1e-5), case.description


@pytest.mark.parametrize("number", [4, 5, 20])
def test_the_density_is_the_models(number):
    assert_same_density(number)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(0, comparison.MODELS, 7))
def test_the_density_of_many_models(number):
    assert_same_density(number)


def two_rows(likelihood, **changes):
    """Return a SAR lag on two linked places, with an intercept, and rho and sigma free."""
    values, left, right = targets.decomposed(dense.path(2))
    target = density.Target(
        lag=targets.as_filter(density.AUTOREGRESSIVE, values, left, right),
        error=targets.as_filter(density.IDENTITY, values, left, right),
        level_weights=np.zeros(2, complex),
        centre=0.0,
        beta_root=np.ones((1, 1)),
        columns=np.ones((2, 1)),
        owners=np.array([density.ONE, density.SIGMA, density.SIGMA]),
        tails=np.zeros(3, int),
        values=np.where(np.arange(density.ONE + 1) == density.EXTRA_ZEROS, 0.0, 1.0),
        free=np.array([density.RHO_LAG, density.SIGMA]),
        priors=np.array([[-0.6, 0.6, 0, 0, 0, 0], [0, np.inf, 5, 0, 6, 0]]),
        likelihood=likelihood,
        probit=False,
        low=np.zeros(2),
        high=np.zeros(2),
        size=np.ones(2),
        offset=np.zeros(2),
    )
    return target._replace(**{key: np.array(x) for key, x in changes.items()})


def assert_agrees(target, log_weight, rules):
    """Compare means and sds with quadrature over rho, sigma, beta and the field at both places."""
    rules = dense.gauss(-0.6, 0.6, 10), dense.gauss(0.1, 3.5, 24), *rules
    rho, sigma, beta, *field = grids = np.meshgrid(
        *(x for x, _ in rules), indexing="ij", sparse=True
    )
    innovations = [(own - rho * other - beta) / sigma for own, other in (field, field[::-1])]
    total = log_weight(beta, innovations, field) + stats.gamma.logpdf(sigma, 6, scale=1 / 6)
    total += np.log((1 - rho**2) / sigma**2)
    total += sum(np.log(w) for w in np.meshgrid(*(w for _, w in rules), indexing="ij", sparse=True))
    weights = special.softmax(total)
    mean = np.array([(weights * x).sum() for x in grids])
    sd = np.sqrt([(weights * (x - m) ** 2).sum() for x, m in zip(grids, mean, strict=True)])

    def quantities(draws):
        found = np.concatenate([draws[x] for x in ("hyperparameters", "effects", "field")], -1)
        return found[..., sd > 1e-9]

    x, report = sampler.sample(target, quantities, seed=0)
    found = sampler.summary(x, 0)
    assert report["settled"]
    checks.assert_within_error(found["mean"] - mean[sd > 1e-9], found["mean_error"])
    checks.assert_within_error(np.log(found["sd"] / sd[sd > 1e-9]), found["log_sd_error"])


def test_sparse_counts_against_quadrature():
    def log_weight(beta, innovations, field):
        counts = stats.poisson.logpmf(0, np.exp(field[0])) + stats.poisson.logpmf(
            4, np.exp(field[1])
        )
        return counts - (beta**2 + innovations[0] ** 2 + innovations[1] ** 2) / 2

    target = two_rows(density.POISSON, low=[0.0, 4], high=[0.0, 4])
    rules = dense.gauss(-4, 4, 24), dense.gauss(-8, 3, 40), dense.gauss(-3, 3.5, 28)
    assert_agrees(target, log_weight, rules)


def test_censored_heavy_tails_under_a_laplace_prior_against_quadrature():
    def log_weight(beta, innovations, field):
        return sum(stats.t.logpdf(e, 4) for e in innovations) - np.abs(beta)

    tails = [density.LAPLACE_PRIOR, density.STUDENT_ERROR, density.STUDENT_ERROR]
    target = two_rows(density.DIRECT, low=[0.5, -1], high=[4.0, -1], tails=tails)
    target.values[density.NU] = 4
    # The rule for beta has a break at the Laplace density's corner.
    for_beta = np.hstack([dense.gauss(-7, 0, 30), dense.gauss(0, 7, 30)])
    assert_agrees(target, log_weight, (for_beta, dense.gauss(0.5, 4, 24), ([-1.0], [1.0])))


def test_chains_that_disagree_are_not_settled(monkeypatch):
    monkeypatch.setattr(sampler, "LAST_DOUBLING", 1)
    apart = np.arange(sampler.CHAINS)[:, None, None] / 4
    target = two_rows(density.POISSON, low=[0.0, 4], high=[0.0, 4])
    report = sampler.sample(target, lambda draws: draws["effects"] + apart, seed=0)[1]
    assert not report["settled"]
    assert report["iterations"] == 2 * sampler.KEPT


@pytest.fixture(scope="module")
def compare(tmp_path_factory):
    """Return a second run's draws of a Poisson model, and what judges them against the first."""
    target = two_rows(density.POISSON, low=[0.0, 4], high=[0.0, 4])
    reference = references.reference(target, 0, tmp_path_factory.mktemp("references"))
    x, report = sampler.sample(target, partial(references.quantities, target), seed=1)
    names = ["rho", "sigma", "beta", "fitted[0]", "fitted[1]"]

    def beyond(draws):
        gaps = comparison.gaps(target, draws, names, reference, report["effective"])
        return set(pd.unique(gaps.statistic[gaps.ratio > 1]))

    return x.reshape(-1, len(names)), beyond


def test_right_draws_pass_and_each_kind_of_error_is_noticed(compare):
    x, beyond = compare
    mean, sd = x.mean(axis=0), x.std(axis=0)
    assert not beyond(x)
    assert {"mean", "exceedance"} <= beyond(x + 0.5 * sd)
    assert {"sd", "quantile"} <= beyond(mean + 0.7 * (x - mean))
    one_wild_draw = x.copy()
    one_wild_draw[0, -1] = np.arcsinh(20_000)
    assert beyond(one_wild_draw) == {"count"}
