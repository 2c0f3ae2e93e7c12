"""Panels, groups and rows in places through each engine, against dense algebra and references."""

from itertools import product

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import spatial_zoo as sz
from tests import panels
from tests.checks import PYTHON, assert_moments, assert_within_error, flat, log_density
from tests.inference.fast.test_real_data import assert_agrees_with_nuts
from tests.panels import DATA, Layout

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.AccuracyWarning")
KINDS = ("sar", "sem", "mess", "wcar", "mess_error", "sdm", "bym2", "leroux")
EFFECTS = {
    "pooled": {},
    "area": {"effects": "area"},
    "time": {"effects": "time"},
    "both": {"effects": "both", "weighted": True},
    "dynamic": {"dynamic": True},
    "random": {"groups": ("place",)},
}


def case(layout, slow=False):
    label = "-".join(str(x) for x in (layout.name, layout.effects, *layout.groups) if x)
    label += "-nested" * layout.nested + "-dynamic" * layout.dynamic
    return pytest.param(layout, id=label, marks=[pytest.mark.slow] * slow)


CASES = [
    case(Layout(name, **options), slow=i > 3 or (kind == "random" and i > 1))
    for (i, name), (kind, options) in product(enumerate(KINDS), EFFECTS.items())
]
CASES += [
    case(Layout("linear", groups=("kind",))),
    case(Layout("linear", groups=("place", "kind")), slow=True),
    case(Layout("sar", "time", ("place",)), slow=True),
    case(Layout("bym2", nested=True, weighted=True)),
    *(case(Layout(name, nested=True), slow=True) for name in ("sem", "mess_error", "wcar")),
    case(Layout("icar", nested=True)),
    case(Layout("icar", nested=True, groups=("kind",)), slow=True),
]


def assert_dense_posterior(layout, method):
    model, (evidence, moments) = layout.build(), layout.posterior()
    found = sz.marginal_likelihood(model, random_seed=0)
    assert abs(found.log_value - evidence) < 0.003 + 4 * found.mcse < 0.06
    posterior = sz.fit(model, 2_500, random_seed=0).posterior
    assert (posterior.attrs["method"], set(posterior)) == (method, set(moments))
    for name, (mean, sd) in moments.items():
        draws = flat(posterior[name]).reshape(10_000, -1)
        if name == "field":
            draws = flat(posterior[name].sel(area=list(panels.PLACES.index)))
        assert_within_error(draws.mean(axis=0) - mean, sd / np.sqrt(9_000))
        squares = (draws - mean) ** 2
        assert_within_error(squares.mean(axis=0) - sd**2, squares.std(axis=0) / np.sqrt(9_000))


@pytest.mark.parametrize("layout", CASES)
def test_the_posterior_and_evidence_are_those_of_dense_algebra(layout):
    assert_dense_posterior(layout, "exact")


@pytest.mark.slow
def test_a_posterior_too_rough_to_interpolate_is_solved_at_each_draw(monkeypatch):
    monkeypatch.setattr("spatial_zoo.inference.fast.hyperparameters.exploration._MOST_NODES", 5)
    assert_dense_posterior(Layout("linear", groups=("place",)), "importance")


@pytest.mark.parametrize(
    "layout",
    [
        case(Layout("sac", "both", weighted=True)),
        case(Layout("mess_durbin", "time", dynamic=True)),
        case(Layout("wcar", "both")),
        case(Layout("bym2", "area")),
    ],
)
def test_the_pymc_model_has_the_density_of_the_contrasts(layout):
    p = layout.somewhere()
    assert log_density(layout.build(), p, ["y"]) == pytest.approx(
        layout.log_likelihood(p), abs=1e-7
    )


def test_the_pymc_model_has_the_density_of_groups_and_a_shared_field():
    layout, rng = (
        Layout("sem", groups=("kind",), nested=True, weighted=True),
        np.random.default_rng(0),
    )
    p = layout.somewhere() | {"field": rng.normal(size=panels.N), "1|kind": rng.normal(size=5)}
    covariance = p["sigma"] ** 2 * layout.parts(p)[1][0][: panels.N, : panels.N]
    mean = layout.Z @ p["beta"] + np.tile(p["field"], panels.T) + p["1|kind"][DATA.kind]
    expected = stats.multivariate_normal(cov=covariance).logpdf(p["field"])
    expected += stats.norm.logpdf(p["1|kind"], 0, p["1|kind_sigma"]).sum()
    expected += stats.norm.logpdf(DATA.y, mean, p["sigma_row"] / np.sqrt(DATA.units)).sum()
    assert log_density(layout.build(), p, ["y", "field", "1|kind"]) == pytest.approx(expected)


def test_pymc_draws_the_contrasts_and_keeps_the_observed_means():
    layout = Layout("sac", "both")
    p, F = layout.somewhere(), layout.contrasts
    draws = pm.draw(pm.do(layout.build(), p)["y"], 500, random_seed=0, mode=PYTHON)
    L, (covariance,) = layout.parts(p)
    S = F.T @ np.linalg.inv(L)
    assert_moments(draws @ F, S @ layout.Z @ p["beta"], p["sigma"] ** 2 * S @ covariance @ S.T)
    change = draws - DATA.y.to_numpy()
    np.testing.assert_allclose(change, change @ F @ F.T, atol=1e-9)


@pytest.mark.parametrize(
    "layout",
    [
        case(Layout("mess", "both")),
        case(Layout("linear", groups=("place", "year"))),
        case(Layout("wcar", nested=True)),
    ],
)
def test_maximum_likelihood_finds_the_dense_maximum_and_its_curvature(layout):
    result, k = sz.fit_ml(layout.build()), layout.Z.shape[1]

    def depth(x):
        return -layout.log_likelihood(
            dict(zip(result.params.index, x, strict=True)) | {"beta": x[:k]}
        )

    x = result.params.to_numpy()
    assert result.log_likelihood == pytest.approx(-depth(x), abs=1e-8)
    hessian = optimize.approx_fprime(x, lambda z: optimize.approx_fprime(z, depth, 1e-5), 1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(result.standard_errors, errors, rtol=0.01)
    assert np.abs(optimize.approx_fprime(x, depth, 1e-8) * errors).max() < 1e-3


@pytest.mark.parametrize(
    "layout",
    [
        case(Layout("sar", groups=("place",))),
        case(Layout("bym2", groups=("kind",))),
        case(Layout("icar", groups=("kind",), nested=True)),
        case(Layout("sem", nested=True), slow=True),
        case(Layout("icar"), slow=True),
    ],
)
def test_counts_agree_with_weighted_draws_from_the_prior(layout):
    rng, y, size = np.random.default_rng(0), (DATA.y > 0.7).to_numpy() * 1, 20_000
    # Small exposures keep the posterior near enough to the prior for its draws to serve.
    y[rng.random(len(y)) < 0.6], draws, terms = 0, [], []
    # Near rho = 1 a period without any count has a field whose variance is infinite.
    prior = stats.uniform(0, 0.8) if layout.period.rho_names else None
    scales = [name for name in layout.scales if name != "sigma_row"]
    for share, weight in zip(*panels.dense.gauss(0, 1, 16), strict=True):
        p = {name: panels.SCALE.rvs((size, 1), rng) for name in scales}
        p |= {"beta": rng.normal(0, 0.3, (size, 3))} | ({"rho": prior.ppf(share)} if prior else {})
        L, (covariance, *_) = layout.parts(p)
        u = p["sigma"] * rng.multivariate_normal(np.zeros(len(y)), covariance, size, method="eigh")
        total = p["beta"] @ layout.Z.T + u
        for g in layout.groups:
            p[f"1|{g}"] = p[f"1|{g}_sigma"] * rng.normal(size=(size, DATA[g].nunique()))
            total += p[f"1|{g}"] @ layout.dummies(g).T
        field = np.clip(total @ np.linalg.inv(L).T, -50, 50)
        p["field"] = u[:, : panels.N] if layout.nested else field
        terms.append(
            (field + np.log(0.1)) @ y - 0.1 * np.exp(field).sum(axis=1) + np.log(weight / size)
        )
        draws.append({name: x * np.ones((size, 1)) for name, x in p.items()})
    weights = special.softmax(np.concatenate(terms))
    noise = np.sqrt(weights @ weights)
    assert noise < 0.02
    options = {"exposure": np.full(len(y), 0.1), "priors": {"beta": pm.Normal.dist(0, 0.3)}}
    options["priors"] |= {"rho": pm.Uniform.dist(0, 0.8)} if prior else {}
    model = layout.build(y, likelihood="poisson", **options)
    evidence = sz.marginal_likelihood(model, random_seed=0)
    assert abs(evidence.log_value - special.logsumexp(terms)) < 4 * np.hypot(evidence.mcse, noise)
    posterior = sz.fit(model, 2_500, method="fast", random_seed=0).posterior
    assert "ep_error" in posterior.attrs
    assert set(posterior) == set(draws[0])
    for name in posterior:
        x, ours = np.vstack([p[name] for p in draws]), flat(posterior[name])
        mean = weights @ x
        sd = np.sqrt(weights @ (x - mean) ** 2)
        assert np.abs((ours.mean(axis=0) - mean) / sd).max() < 0.1 + 3 * noise, name
        assert np.abs(ours.std(axis=0) / sd - 1).max() < 0.1 + 3 * noise, name


def test_missing_responses_are_integrated_out_of_the_contrasts():
    layout, hidden = Layout("sar", "both"), np.isin(np.arange(len(DATA)), [5])
    model = layout.build(DATA.y.mask(hidden), missing="impute")
    values = np.linspace(-6, 6, 41)
    logs = [
        sz.marginal_likelihood(layout.build(DATA.y.mask(hidden, x)), "quadrature").log_value
        for x in values
    ]
    found = sz.marginal_likelihood(model, random_seed=0)
    assert abs(found.log_value - special.logsumexp(logs, b=values[1] - values[0])) < 4 * found.mcse
    draws = flat(sz.fit(model, method="fast", random_seed=0).posterior.y_missing)
    assert_within_error(draws.mean() - special.softmax(logs) @ values, draws.std() / np.sqrt(3_600))


def test_a_model_survives_pickling():
    model = Layout("sem", "both").build(priors={"beta": "adaptive"})
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert sz.marginal_likelihood(copy, "quadrature") == sz.marginal_likelihood(model, "quadrature")


def real(shared_data, reference, source):
    graph = "produc_queen.gal" if source == "produc" else "cigar_contiguity.gal"
    formula = reference("panels")["meta"][source].partition(";")[0]
    return formula, pd.read_csv(shared_data / f"{source}.csv"), sz.weights.read(shared_data / graph)


def test_maximum_likelihood_matches_the_reference_rows(shared_data, reference):
    for row in reference("panels")["fits"]:
        formula, *given = real(shared_data, reference, row["data"])
        random = row["effects"] == "random"
        options = {
            "area": "state",
            "time": "year",
            "fixed_effects": None if random else row["effects"],
        }
        result = sz.fit_ml(
            getattr(sz, row["model"])(formula + " + (1|state)" * random, *given, **options)
        )
        scalars = [
            row[name.replace("1|state_sigma", "group_sd")]
            for name in result.params.index[len(row["beta"]) :]
        ]
        np.testing.assert_allclose(result.params, row["beta"] + scalars, atol=1e-4, rtol=0)
        assert result.log_likelihood == pytest.approx(row["log_likelihood"], abs=1e-3)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.AccuracyWarning")
def test_the_published_figures_of_cigar(shared_data, reference):
    given = real(shared_data, reference, "cigar")
    options = {"area": "state", "time": "year", "fixed_effects": "both"}
    model = sz.sdm(*given, **options)
    effects = sz.impacts_summary(sz.impacts(model, sz.fit_ml(model)))["mean"]
    np.testing.assert_allclose(effects["log(price/cpi)"], [-1.012, -0.213, -1.225], atol=5e-4)
    params = sz.fit_ml(sz.sdm(*given, **options, dynamic=True)).params
    np.testing.assert_allclose(params[["rho", "lag_y"]], [0.0769, 0.8236], atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("sem", "", {"time": "year", "fixed_effects": "both"}),
        ("sar", " + (1|state)", {"time": "year"}),
        ("wcar", "", {}),
        ("bym2", " + (1|year)", {"likelihood": "poisson"}),
    ],
    ids=["fixed", "random", "nested", "counts"],
)
def test_nuts_agrees_on_produc(shared_data, reference, name, formula, options):
    whole, data, graph = real(shared_data, reference, "produc")
    if "likelihood" in options:
        whole, data = "rate ~ log(pc)", data.assign(rate=np.round(2 * data.unemp))
    model = getattr(sz, name)(whole + formula, data, graph, area="state", **options)
    long = sz.fit(model, 2_000, 2, method="nuts", random_seed=0)
    assert not long.sample_stats.diverging.any()
    assert_agrees_with_nuts(model, long)
