"""The fast engine on real maps: against reference values, refits, and long runs of NUTS."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, special, stats

import spatial_zoo as sz
from tests.checks import assert_close_to_nuts, assert_within_error, flat

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.AccuracyWarning")
FORMULA = "observed ~ I(aff/10)"
POISSON = {"likelihood": "poisson", "exposure": "expected"}


@pytest.fixture(scope="module")
def scotland(shared_data):
    data = pd.read_csv(shared_data / "scotland_lip.csv", index_col="id")
    return data, sz.weights.read(shared_data / "scotland_connected.gal")


@pytest.fixture(scope="module")
def germany(shared_data):
    data = pd.read_csv(shared_data / "germany.csv", index_col="id")
    return data, sz.weights.read(shared_data / "germany.gal")


@pytest.fixture(scope="module")
def glasgow(shared_data):
    data = sz.read_data(shared_data / "glasgow.gpkg", id="area_id")
    level, rng = 2 * (np.log(data.price) - 5), np.random.default_rng(0)
    data = data.assign(dear=(level > level.median()) * 1, tested=20, cap=np.log(280))
    data["rare"] = rng.poisson(np.exp(level - 2))
    data["sold"] = rng.binomial(20, special.expit(level))
    data["gapped"] = rng.poisson(np.exp(level + 1.5)) * (rng.random(len(data)) > 0.3)
    data["hidden"] = data.price.mask(np.arange(len(data)) % 9 == 0)
    data["capped"] = data.price.mask(data.price > 280)
    return data, sz.weights.read(shared_data / "glasgow_queen.gal")


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
def test_the_reference_rows(scotland, reference, shared_data):
    rows = reference("latent")["rows"]
    assert len(rows) >= 13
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
    "probit": ("dear", {"likelihood": "probit"}),
    "extra zeros": ("gapped", {"likelihood": "zero_inflated_poisson"}),
    "gamma": ("price", {"likelihood": gamma}),
}


def assert_agrees_with_nuts(model, long=None):
    fast = sz.fit(model, 5_000, method="fast", random_seed=0)
    assert fast.posterior.attrs["method"] != "nuts"
    long = long or sz.fit(model, 5_000, 2, method="nuts", random_seed=0, target_accept=0.9)
    assert_close_to_nuts(fast, long)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sar", "sem", "mess", "wcar"])
@pytest.mark.parametrize("case", CASES)
def test_glasgow_agrees_with_nuts(glasgow, case, name):
    response, options = CASES[case]
    if (case, name) == ("mostly zero", "mess"):
        # NUTS diverges past rho = 3.5. The next test has the default prior, which reaches there.
        options = options | {"priors": {"rho": pm.Normal.dist(0, 0.5)}}
    assert_agrees_with_nuts(getattr(sz, name)(f"{response} ~ log(crime)", *glasgow, **options))


def poisson_given(y, centre, root, rng, size=1_000):
    """Return draws of field = centre + root z, from about its mode, and their log weights."""
    z = np.zeros(root.shape[1])
    for _ in range(50):
        rate = np.exp(centre + root @ z)
        precision = root.T @ (rate[:, None] * root) + np.eye(len(z))
        step = np.linalg.solve(precision, root.T @ (y - rate) - z)
        z += step / max(1, abs(root @ step).max())
        if abs(step).max() < 1e-6:
            break
    lower, noise = np.linalg.cholesky(precision), rng.standard_normal((size, len(z)))
    z = z + np.linalg.solve(lower.T, noise.T).T
    field = centre + z @ root.T
    log_ratio = (noise**2 - z**2).sum(axis=1) / 2 - np.log(np.diag(lower)).sum()
    return field, stats.poisson.logpmf(y, np.exp(field)).sum(axis=1) + log_ratio - np.log(size)


@pytest.mark.slow
def test_mostly_zero_counts_under_mess_agree_with_dense_algebra(glasgow):
    data, graph = glasgow
    model = sz.mess("rare ~ log(crime)", data, graph, likelihood="poisson")
    ours = sz.fit(model, 2_000, method="fast", random_seed=0).posterior
    W = graph.transform("r").sparse.toarray()
    order = pd.Index(graph.unique_ids.astype(str)).get_indexer(data.index.astype(str))
    W, y, rng = W[np.ix_(order, order)], data.rare.to_numpy(), np.random.default_rng(0)
    spread = 2.5 * np.column_stack([np.ones(len(y)), stats.zscore(np.log(data.crime))])
    centre, rows = np.log((y.sum() + 0.5) / len(y)), []
    for rho in np.arange(-4, 8, 0.5):
        inverse = linalg.expm(-rho * W)
        # Sigma is the square of a step, which resolves the small values that go with a large rho.
        for step in np.arange(0.04, 1.4, 0.08):
            root = inverse @ np.column_stack([step**2 * np.eye(len(y)), spread])
            field, log_weights = poisson_given(y, centre, root, rng)
            values = np.column_stack([np.tile([rho, step**2], (len(field), 1)), field])
            log_prior = stats.norm.logpdf(rho, 0, 2) + stats.halfnorm.logpdf(step**2) + np.log(step)
            moments = special.softmax(log_weights) @ np.hstack([values, values**2])
            rows.append([special.logsumexp(log_weights) + log_prior, *moments])
    rows = np.array(rows)
    mean, square = np.split(special.softmax(rows[:, 0]) @ rows[:, 1:], 2)
    sd = np.sqrt(square - mean**2)
    draws = np.column_stack([flat(ours[name]) for name in ("rho", "sigma", "field")])
    assert (abs(draws.mean(axis=0) - mean) < 0.1 * sd).all()
    assert (abs(draws.std(axis=0) - sd) < 0.1 * sd).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sar", "sem", "mess_error", "sac", "wcar"])
@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_scotland_agrees_with_nuts(scotland, likelihood, name):
    options = {"likelihood": likelihood, "exposure": "expected"}
    assert_agrees_with_nuts(getattr(sz, name)(FORMULA, *scotland, **options))


@pytest.mark.slow
def test_germany_where_rho_is_near_its_bound_agrees_with_nuts(germany):
    assert_agrees_with_nuts(sz.wcar("observed ~ 1", *germany, **POISSON))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
@pytest.mark.parametrize("name", ["icar", "bym2", "leroux"])
@pytest.mark.parametrize("where", ["connected", "islands", "germany"])
def test_plain_pymc_samples_a_disease_map(scotland, germany, shared_data, where, name):
    given = ("observed ~ 1", *germany)
    if where != "germany":
        given = FORMULA, scotland[0], sz.weights.read(shared_data / f"scotland_{where}.gal")
    with getattr(sz, name)(*given, **POISSON) as model:
        long = pm.sample(random_seed=0, progressbar=False)
    assert not long.sample_stats.diverging.any()
    assert_agrees_with_nuts(model, long)


def assert_published(draws, mean, effective=1_000, digits=3):
    """Allow for the rounding, and for the Monte Carlo error of both runs."""
    excess = abs(draws.mean() - mean) - 10.0**-digits / 2
    assert_within_error(max(excess, 0), draws.std() * np.sqrt(1 / effective + 1 / draws.size))


def stan_priors(scale):
    normal = {"beta": pm.Normal.dist(0, scale), "sigma": pm.HalfNormal.dist(scale)}
    return normal | {"rho": pm.Beta.dist(0.5, 0.5)}


def test_stans_bym2_of_scotland(scotland):
    model = sz.bym2(FORMULA, *scotland, priors=stan_priors(5), **POISSON)
    posterior = sz.fit(model, method="fast", random_seed=0).posterior
    for draws, mean in zip(flat(posterior.beta).T, (-0.217, 0.365), strict=True):
        assert_published(draws, mean)
    assert_published(flat(posterior.sigma), 0.514)
    assert_published(flat(posterior.rho), 0.878)


def test_stans_bym2_of_new_york(shared_data):
    data = pd.read_csv(shared_data / "nyc_1921.csv", index_col="tract")
    graph = sz.weights.read(shared_data / "nyc_1921_queen.gal")
    options = {"likelihood": "poisson", "exposure": np.maximum(data.pop_2001, 10)}
    model = sz.bym2("events_2001 ~ 1", data, graph, priors=stan_priors(1), **options)
    posterior = sz.fit(model, method="fast", random_seed=0).posterior
    assert_published(flat(posterior.beta), -6.61, digits=2)
    assert_published(flat(posterior.sigma), 1.18, digits=2)
    # Stan's chains are slow in rho.
    assert_published(flat(posterior.rho), 0.540, effective=200)


@pytest.mark.parametrize(
    ("response", "neighbors", "rho"), [("y1", 11, 0.400), ("y2", 15, 0.577), ("y3", 15, 0.578)]
)
def test_spatialprobits_fits_of_katrina(shared_data, response, neighbors, rho):
    data = pd.read_csv(shared_data / "katrina.csv", index_col="id")
    terms = " + ".join(data.loc[:, "flood_depth":"owntype_national_chain"])
    graph = sz.weights.read(shared_data / f"katrina_knn{neighbors}.gal")
    model = sz.sar(f"{response} ~ {terms}", data, graph, likelihood="probit", priors="flat")
    idata = sz.fit(model, method="fast", random_seed=0)
    assert ((flat(idata.posterior.field) > 0) == data[response].to_numpy()).all()
    # A Gibbs sampler's draws of a probit are worth few independent ones.
    assert_published(flat(idata.posterior.rho), rho, effective=300)
    if response == "y1":
        assert_published(flat(idata.posterior.beta.sel(coef="flood_depth")), -0.160, 300)
        effects = sz.impacts(model, idata, scale="response").sel(coef="flood_depth")
        for kind, value in {"direct": -0.046, "indirect": -0.030, "total": -0.075}.items():
            assert_published(flat(effects[kind]), value, 300)
