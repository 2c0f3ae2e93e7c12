"""Whatever reads a fit of icar, bym2 or leroux, against dense algebra at given draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, special, stats

import spatial_zoo as sz
from spatial_zoo.errors import AccuracyWarning, ModelError
from tests import dense
from tests.checks import assert_mean, assert_moments, assert_within_error, flat
from tests.dense import FIELDS, FORMULA, Dense
from tests.processes.maps import (
    BINARY,
    COUNTS,
    DATA,
    POISSON,
    PROPER,
    QUIET,
    WEIGHTED,
    A,
    counted,
    field_at,
)
from tests.selection.test_criteria import dense_conditionals, pointwise

pytestmark = pytest.mark.filterwarnings(*QUIET)
# New places: two beside the grid, one beside the island, a new path of three, and a new island.
JOINT = linalg.block_diag(A, dense.path(2), 0, dense.path(3), 0)
for link in ((8, 12), (2, 13), (11, 14)):
    JOINT[link] = JOINT[link[::-1]] = 1
NEW = dense.places(7, seed=1).rename(index=lambda name: f"new {name}")


def spread(truth, count, latent=False, reach=7):
    """Return draws whose rho covers nearly all of its range."""
    rng, shares = np.random.default_rng(0), special.expit(np.linspace(-reach, reach, count))
    points = [truth.somewhere(share) | {"sigma": 0.3 + share / 2} for share in shares]
    return [p | {"field": field_at(truth, p, rng)} for p in points] if latent else points


def noiseless(field, data):
    return pm.Normal.dist(field, 1e-9)


def conditional_scores(joint, p, field, draw):
    mean, C = joint.moments(p)
    if joint.name == "icar":
        # Without a bound on its variance, the level of a part is free.
        for part in dense.parts(JOINT)[:3]:
            sd = joint.data.units.to_numpy()[part] ** -0.5
            C[np.ix_(part, part)] += 1e7 * np.outer(sd, sd)
    gain = np.linalg.solve(C[:12, :12], C[:12, 12:]).T
    gap, given = draw - mean[12:] - gain @ (field - mean[:12]), C[12:, 12:] - gain @ C[:12, 12:]
    values, vectors = np.linalg.eigh(given)
    free = values > 1e-7
    np.testing.assert_allclose(vectors[:, ~free].T @ gap, 0, atol=1e-6)
    return vectors[:, free] / np.sqrt(values[free]) @ (vectors[:, free].T @ gap), vectors[:, free]


@pytest.mark.parametrize(
    ("name", "latent"), [(name, True) for name in FIELDS] + [(name, False) for name in PROPER]
)
def test_prediction_is_the_dense_conditional_on_the_joint_graph(name, latent):
    truth = Dense(name, COUNTS, A, **WEIGHTED)
    joint = Dense(name, pd.concat([COUNTS, NEW.assign(a=NEW.a - 3)]), JOINT, **WEIGHTED)
    model = truth.build(likelihood=noiseless if latent else "normal")
    points = spread(truth, 600, latent)
    idata, new = dense.as_draws(model, points), joint.data[12:].drop(columns="y")
    draws = flat(sz.predict(model, idata, new, JOINT, random_seed=0))
    pairs = zip(points, draws, strict=True)
    scores, bases = zip(
        *(conditional_scores(joint, p, p.get("field", truth.y), y) for p, y in pairs), strict=True
    )
    assert bases[0].shape[1] == 7 - (name == "icar")
    assert_moments(np.array(scores), np.zeros(7), bases[0] @ bases[0].T)
    trend = flat(sz.predict(model, idata, new, JOINT, kind="trend"))
    np.testing.assert_allclose(trend, [joint.Z[12:] @ p["beta"] for p in points])
    with pytest.raises(ModelError, match="kind='conditional' works for every model"):
        sz.predict(model, idata, new, JOINT, kind="kp2")


def test_a_new_island_of_a_nearly_intrinsic_leroux_field_has_counts():
    model = counted("leroux")[1]
    p = {"beta": np.zeros(3), "sigma": 1, "rho": 1 - 1e-4, "field": np.zeros(12)}
    idata, new = dense.as_draws(model, [p] * 2000), NEW[:1].assign(exposure=1)
    with pytest.warns(AccuracyWarning, match="counts have a mean above 1e"):
        counts = flat(sz.predict(model, idata, new, linalg.block_diag(A, 0), random_seed=0))
    assert_mean(counts > 1e6, stats.norm(0, 100).sf(np.log(1e6)))


def test_student_t_leroux_predicts_and_scores_by_its_density_on_a_grid():
    truth = Dense("leroux", DATA, A, case_weights="units")
    p = truth.somewhere(0.9) | {"beta": np.array([5.0, 1, -0.5]), "nu": 3}
    t = np.linspace(-7, 7, 1401)
    moved = truth.y + np.sinh(t)[:, None, None] * np.eye(12)
    along = truth.log_likelihood(p, moved) + np.log(np.cosh(t)[:, None] * 0.01)

    model = truth.build(likelihood="student_t")
    found = pointwise(model, dense.as_draws(model, [p] * 2000))
    ratios = np.exp(truth.log_likelihood(p) - special.logsumexp(along, axis=0) - found)
    assert_within_error(ratios.mean(axis=0) - 1, np.hypot(ratios.std(axis=0) / 2000**0.5, 1e-5))

    model = Dense("leroux", DATA[1:], A[1:, 1:], case_weights="units").build(likelihood="student_t")
    joint = np.roll(A, -1, axis=(0, 1))
    draws = sz.predict(model, dense.as_draws(model, [p] * 2000), DATA[:1], joint, random_seed=0)
    mass = special.softmax(along[:, 0])
    quantiles = np.interp(flat(draws)[:, 0], moved[:, 0, 0], np.cumsum(mass) - mass / 2)
    assert stats.kstest(quantiles, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("name", PROPER)
def test_gaussian_criteria_match_their_dense_definitions(name):
    truth = Dense(name, DATA, A, **WEIGHTED)
    model = truth.build()
    idata = sz.fit(model, 50, random_seed=0)
    points = dense.each_draw(idata)
    conditionals = np.array([dense_conditionals(truth, p) for p in points])
    np.testing.assert_allclose(pointwise(model, idata), conditionals, atol=1e-5)
    deviance = np.mean([-2 * truth.log_likelihood(p) for p in points])
    assert sz.information_criteria(model, idata)["mean_deviance"] == pytest.approx(deviance)
    points = spread(truth, 50)
    expected = [dense_conditionals(truth, p) for p in points]
    found = pointwise(model, dense.as_draws(model, points))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def along_own_direction(truth, p, upper=None):
    """Return each count's log density, with the field integrated along one line."""
    n, t = len(truth.A), np.sinh(np.linspace(-5.5, 5.5, 1101))
    # In an ICAR the rest of a part falls as one place rises.
    C = dense.icar_covariance(truth.A) if truth.name == "icar" else np.eye(n)
    directions = C @ np.linalg.pinv(C, 1e-10) / np.sqrt(truth.data.units.to_numpy())
    fields = p["field"] + t[:, None, None] * directions
    rate = truth.data.exposure.to_numpy() * np.exp(fields)
    each = special.xlogy(truth.y, rate) - rate - special.gammaln(truth.y + 1)
    each = np.where(np.isnan(each), np.where(upper == 0, -rate, 0), each)
    prior = truth.log_likelihood(p, fields) + np.log(np.gradient(t))[:, None]
    whole, rest = (prior + (each * counted).sum(axis=-1) for counted in (1, 1 - np.eye(n)))
    return (special.logsumexp(whole, 0) - special.logsumexp(rest, 0))[~np.isnan(truth.y)]


@pytest.mark.parametrize("name", FIELDS)
def test_a_count_is_scored_with_the_field_integrated_along_its_own_direction(name):
    upper = np.where(np.arange(12) == 5, 0, np.nan)
    data = COUNTS.assign(y=COUNTS.y.mask(COUNTS.index.isin(["p2", "p5"])), upper=upper)
    truth = Dense(name, data, A, case_weights="units")
    model = truth.build(**POISSON, missing="impute", censored=(None, "upper"))
    points = spread(truth, 4, latent=True, reach=3)
    expected = [along_own_direction(truth, p, upper) for p in points]
    found = pointwise(model, dense.as_draws(model, points))
    np.testing.assert_allclose(found, expected, atol=2e-3)


def own_poisson(field, data):
    return pm.Poisson.dist(data["exposure"].to_numpy() * pm.math.exp(field))


@pytest.mark.parametrize(
    "options", [POISSON, pytest.param({"likelihood": own_poisson}, marks=pytest.mark.slow)]
)
def test_in_a_large_part_of_an_icar_the_others_move_little_enough_for_a_second_order(options):
    graph, rng = dense.archipelago(5), np.random.default_rng(0)
    data = dense.places(28).assign(exposure=5.0)
    p = {"beta": np.array([0, 0.1, 0.1]), "sigma": 0.7}
    p["field"] = field_at(Dense("icar", data, graph, case_weights="units"), p, rng)
    data["y"] = rng.poisson(5 * np.exp(p["field"]))
    truth = Dense("icar", data, graph, case_weights="units")
    model = truth.build(**options)
    found = pointwise(model, dense.as_draws(model, [p]))[0]
    np.testing.assert_allclose(found, along_own_direction(truth, p), atol=0.01)


@pytest.mark.slow
def test_icar_loo_matches_refits_on_scotland_with_its_islands(shared_data):
    data = pd.read_csv(shared_data / "scotland_lip.csv", index_col="id")
    graph = sz.weights.read(shared_data / "scotland_islands.gal")
    options = {"likelihood": "poisson", "exposure": "expected", "missing": "impute"}
    whole, *without = (
        sz.icar("observed ~ aff", data.assign(observed=y), graph, **options)
        for y in (data.observed.mask(data.index == place) for place in (None, *data.index))
    )
    full, *others = (sz.marginal_likelihood(m, random_seed=0).log_value for m in (whole, *without))
    result = sz.loo(whole, sz.fit(whole, method="fast", random_seed=0))
    # The fast engine's evidence is stated to 0.1.
    np.testing.assert_allclose(result.elpd_i, full - np.array(others), atol=0.1)


@pytest.mark.parametrize("name", FIELDS)
def test_residuals_moran_and_means_match_dense_algebra(name):
    truth, model = counted(name, **WEIGHTED)
    points = spread(truth, 600, latent=True)
    idata = dense.as_draws(model, points)
    raw = np.array([p["field"] - truth.Z @ p["beta"] for p in points])
    filtered = np.array([truth.filters(p)[1] @ u for p, u in zip(points, raw, strict=True)])
    expected = np.mean([raw, filtered], axis=1).T
    np.testing.assert_allclose(sz.residuals(model, idata), expected, atol=1e-6)

    z = np.array([raw, filtered])
    z -= z.mean(axis=-1, keepdims=True)
    statistic = np.vecdot(z, z @ truth.W.T) / np.vecdot(z, z) * 12 / 11
    result = sz.moran(model, idata, random_seed=0)
    np.testing.assert_allclose(result.observed[:, 0], statistic, atol=1e-6)
    # The fields are the model's own draws, so their replicates are just like them.
    assert_mean((result.replicated[:, 0].to_numpy() - statistic).T, 0)

    rates = np.exp([p["field"] for p in points])
    np.testing.assert_allclose(flat(sz.fitted(model, idata, per_exposure=True)), rates)
    np.testing.assert_allclose(sz.exceedance(model, idata, 2), (rates > 2).mean(axis=0))
    beta = points[0]["beta"]
    effects = sz.impacts(model, idata).sel(coef="a").mean()
    assert (effects.direct, effects.indirect) == pytest.approx((beta[1], beta[3] * 11 / 12))


@pytest.mark.parametrize("name", PROPER)
def test_fitted_is_the_trend_or_the_probits_probability(name):
    truth = Dense(name, BINARY, A, **WEIGHTED)
    points = [p | {"sigma": 1} for p in spread(truth, 30, latent=True)]
    mean, C = map(np.array, zip(*map(truth.moments, points), strict=True))
    for options, left_out, expected in (
        ({}, "field", mean),
        ({"likelihood": "probit"}, "sigma", special.ndtr(mean / np.diagonal(C, 0, 1, 2) ** 0.5)),
    ):
        model = truth.build(**options)
        idata = dense.as_draws(model, [{k: p[k] for k in p if k != left_out} for p in points])
        np.testing.assert_allclose(flat(sz.fitted(model, idata)), expected, atol=1e-6)


@pytest.mark.parametrize("name", FIELDS)
def test_implied_correlations_match_dense_algebra(name):
    truth, model = counted(name, case_weights="units")
    p = truth.somewhere(0.9)
    given = {key: p[key] for key in truth.rho_names}
    S, M = truth.moments(p)[1], truth.filters(p)[1]
    marginal, opposite = (X / np.sqrt(np.outer(np.diag(X), np.diag(X))) for X in (S, M.T @ M))
    partial = 2 * np.eye(12) - opposite
    for i in (1, 9, 11):
        table = sz.correlations(model, given, f"p{i}").loc[DATA.index]
        np.testing.assert_allclose(table.marginal, marginal[i], atol=1e-10)
        np.testing.assert_allclose(table.partial, partial[i], atol=1e-7)
    differ = (marginal.round(9) * partial.round(9) < 0).sum() / (12 * 11)
    assert sz.sign_disagreement(model, given)["share"] == pytest.approx(differ)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_three_are_compared_averaged_saved_and_plotted(tmp_path):
    from matplotlib.figure import Figure

    options = POISSON | {"coordinates": ("east", "north"), "priors": {"sigma": 0.5}}
    models = {name: getattr(sz, name)(FORMULA, COUNTS, A, **options) for name in FIELDS}
    table = sz.compare(models, random_seed=0)
    fits = {name: sz.fit(m, 100, method="fast", random_seed=0) for name, m in models.items()}
    rates = {name: sz.impacts(models[name], fits[name]) for name in FIELDS}
    expected = sum(table.probability[name] * flat(rates[name].total).mean(0) for name in FIELDS)
    assert_mean(flat(sz.average(table, rates, random_seed=0).total), expected)
    for name, model in models.items():
        sz.save_draws(fits[name], tmp_path / f"{name}.nc")
        saved = sz.load_draws(tmp_path / f"{name}.nc")
        assert sz.residuals(model, saved).equals(sz.residuals(model, fits[name]))
        for other in models.keys() - {name}:
            with pytest.raises(ModelError, match="belong to another model"):
                sz.residuals(models[other], saved)
        ax = sz.plots.residuals(model, saved, COUNTS, ax=Figure().subplots())
        shown = ax.collections[0].get_array()
        np.testing.assert_allclose(np.sort(shown), np.sort(sz.residuals(model, saved).filtered))
