"""The fast engine on real maps: against reference values, refits, and long runs of NUTS."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from tests.checks import assert_within_error, flat

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.AccuracyWarning")
FORMULA = "observed ~ I(aff/10)"
POISSON = {"likelihood": "poisson", "exposure": "expected"}


@pytest.fixture(scope="module")
def scotland(shared_data):
    data = pd.read_csv(shared_data / "scotland_lip.csv", index_col="id")
    return data, sz.weights.read(shared_data / "scotland_connected.gal")


@pytest.fixture(scope="module")
def glasgow(shared_data):
    data = sz.read_data(shared_data / "glasgow.gpkg", id="area_id")
    level, rng = 2 * (np.log(data.price) - 5), np.random.default_rng(0)
    data = data.assign(dear=(level > level.median()) * 1, tested=20, cap=np.log(280))
    data["rare"] = rng.poisson(np.exp(level - 2))
    data["sold"] = rng.binomial(20, special.expit(level))
    data["hidden"] = data.price.mask(np.arange(len(data)) % 9 == 0)
    data["capped"] = data.price.mask(data.price > 280)
    return data, sz.weights.read(shared_data / "glasgow_queen.gal")


def test_the_reference_rows(scotland, reference, shared_data):
    rows = [row for row in reference("latent")["rows"] if hasattr(sz, row["model"])]
    assert len(rows) >= 7
    priors = {"beta": pm.Normal.dist(0, 5), "sigma": pm.HalfNormal.dist(1)}
    for row in rows:
        graph = sz.weights.read(shared_data / row["graph"])
        factory = getattr(sz, row["model"])
        model = factory(row["formula"], scotland[0], graph, priors=priors, **POISSON)
        evidence = sz.marginal_likelihood(model, random_seed=0).log_value
        assert evidence == pytest.approx(row["log_marginal_likelihood"], abs=0.1), row
        posterior = sz.fit(model, method="fast", random_seed=0).posterior
        for name in {"beta", "sigma", "rho"} & set(posterior):
            draws = flat(posterior[name])
            assert np.all(abs(draws.mean(0) - row[f"{name}_mean"]) < 0.1 * draws.std(0)), row


def test_leaving_out_agrees_with_refits(scotland):
    data, graph = scotland
    options = POISSON | {"priors": {"beta": pm.Normal.dist(0, 5), "sigma": pm.HalfNormal.dist(1)}}
    model = sz.wcar(FORMULA, data, graph, **options)
    loo = sz.loo(model, sz.fit(model, method="fast", random_seed=0))
    assert float(loo.pareto_k.max()) < 0.7
    differences, errors = [], []
    # These places are the hardest to predict, and those whose weights have the longest tails.
    for i in {*np.argsort(loo.elpd_i.values)[:6], *np.argsort(loo.pareto_k.values)[-4:]}:
        rest = data.assign(observed=data.observed.mask(np.arange(len(data)) == i))
        refit = sz.wcar(FORMULA, rest, graph, missing="impute", **options)
        field = flat(sz.fit(refit, 5_000, method="fast", random_seed=0).posterior.field)[:, i]
        mass = stats.poisson.pmf(data.observed.iloc[i], data.expected.iloc[i] * np.exp(field))
        differences.append(np.log(mass.mean()) - float(loo.elpd_i[i]))
        errors.append(mass.std() / mass.mean() / np.sqrt(len(mass)))
    # Both sides are approximations, each with an error of up to 0.05 in a log density.
    assert_within_error(differences, np.hypot(errors, 0.05))


def test_poisson_and_negative_binomial_share_a_table(scotland):
    models = {
        f"{name} {likelihood}": getattr(sz, name)(
            FORMULA, *scotland, likelihood=likelihood, exposure="expected"
        )
        for name in ("linear", "sem")
        for likelihood in ("poisson", "negative_binomial")
    }
    table = sz.compare(models, random_seed=0)
    assert table.probability.filter(like="sem").sum() > 0.99
    assert (table.mcse.between(0.001, 0.1)).all()
    with pytest.raises(sz.errors.ComparisonError, match="probability and the other a density"):
        sz.compare(models | {"normal": sz.sem(FORMULA, *scotland)})


def gamma(field, data):
    shape = pm.Gamma("shape", 2, 0.1)
    return pm.Gamma.dist(shape, shape / pm.math.exp(field))


CASES = {
    "student_t": ("log(price)", {"likelihood": "student_t"}),
    "laplace": ("log(price)", {"priors": {"beta": pm.Laplace.dist(0, 1)}}),
    "missing": ("log(hidden)", {"missing": "impute"}),
    "censored": ("log(capped)", {"censored": ("cap", None)}),
    "binary": ("dear", {"likelihood": "bernoulli"}),
    "mostly zero": ("rare", {"likelihood": "poisson"}),
    "binomial": ("sold", {"likelihood": "binomial", "trials": "tested"}),
    "gamma": ("price", {"likelihood": gamma}),
}


def assert_agrees_with_nuts(model):
    fast = sz.fit(model, 5_000, method="fast", random_seed=0).posterior
    long = sz.fit(model, 5_000, 2, method="nuts", random_seed=0, target_accept=0.9)
    for name in fast:
        ours, theirs = flat(fast[name]), flat(long.posterior[name])
        sd = theirs.std(axis=0)
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            error = az.mcse(long, var_names=[name], method=method)[name].to_numpy()
            excess = abs(statistic(ours, axis=0) - statistic(theirs, axis=0)) - 0.1 * sd
            assert_within_error(np.maximum(excess, 0), error)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sar", "sem", "mess", "wcar"])
@pytest.mark.parametrize("case", CASES)
def test_glasgow_agrees_with_nuts(glasgow, case, name):
    response, options = CASES[case]
    assert_agrees_with_nuts(getattr(sz, name)(f"{response} ~ log(crime)", *glasgow, **options))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sar", "sem", "mess_error", "sac", "wcar"])
@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_scotland_agrees_with_nuts(scotland, likelihood, name):
    options = {"likelihood": likelihood, "exposure": "expected"}
    assert_agrees_with_nuts(getattr(sz, name)(FORMULA, *scotland, **options))


@pytest.mark.slow
def test_germany_where_rho_is_near_its_bound_agrees_with_nuts(shared_data):
    data = pd.read_csv(shared_data / "germany.csv", index_col="id")
    graph = sz.weights.read(shared_data / "germany.gal")
    assert_agrees_with_nuts(sz.wcar("observed ~ 1", data, graph, **POISSON))
