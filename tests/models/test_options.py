"""Walk the tables of docs/options.md, and check the count likelihoods against SciPy."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.initial_point import make_initial_point_expression
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import DataError, ModelError, SpatialZooError
from spatial_zoo.models.record import spec_of
from spatial_zoo.models.responses import impute_latent
from spatial_zoo.selection.evidence import evidence_spec
from tests import dense
from tests.checks import PYTHON, assert_mean, flat, log_density
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
PAGE = (Path(__file__).parents[2] / "docs/options.md").read_text(encoding="utf-8")
DATA = dense.places().assign(tested=12, low=1.0, high=9.0)
A, KNN = dense.adjacency(DATA), dense.adjacency(DATA, symmetric=False)
ENGINES = ("exact", "NUTS", "latent")
LIKELIHOODS = ["poisson", "negative_binomial", "binomial", "bernoulli"]


def table(heading):
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    header, _, *rows = (
        [cell.strip(" `") for cell in line.strip("|").split("|")]
        for line in section.splitlines()
        if line.startswith("|")
    )
    return header, rows


def cells():
    header, rows = table("Options by model")
    groups = [re.findall(r"\w+", names) for names in header[1:]]
    return {
        row[0]: {name: cell for names, cell in zip(groups, row[1:], strict=True) for name in names}
        for row in rows
    }


CELLS = cells()
EXCLUDED = [tuple(row[:2]) for row in table("Options together")[1]]
# What the error of each refused option must offer.
REMEDIES = {
    'priors="jeffreys"': "use priors='flat'|Use priors='default'",
    'priors={"rho"': "'beta', 'sigma'",
    "weights=knn": "sz.weights.symmetrize",
    "weights=sz.weights.LearnedKNN": "works with mess, mess_durbin, mess_error",
    "error_weights": "belongs to sac and gnm",
    'priors="flat"': "Use priors='default'",
    "censored": "Use missing='impute'|return pm.Censored",
    "nu": "belongs to likelihood='student_t'",
    "exposure": "'poisson', 'negative_binomial'",
    "trials": "'binomial'",
}


def remedy(option):
    (pattern,) = (text for start, text in REMEDIES.items() if option.startswith(start))
    return pattern


def own(field, data):
    return pm.Gamma.dist(mu=pm.math.exp(field), sigma=data["units"].to_numpy())


def keywords(*options):
    return eval(f"dict({', '.join(options)})", {"sz": sz, "pm": pm, "own": own, "knn": KNN})


def build(name, *options):
    """Call a factory with options as the page spells them, on data that suit them."""
    given, data = keywords(*options), DATA.copy()
    if given.get("likelihood") in ("poisson", "negative_binomial", "binomial"):
        data["y"] = data.y.round()
    elif given.get("likelihood") == "bernoulli":
        data["y"] = (data.y > data.y.median()) * 1.0
    if "missing" in given or "censored" in given:
        data.loc[["p3", "p8"], "y"] = np.nan
    defaults = {"weights": A, "coordinates": ("east", "north")}
    return getattr(sz, name)(dense.FORMULA, data, **defaults | given)


def engine(model):
    spec = spec_of(model)
    if spec.latent:
        assert not spec.exact
        with pytest.raises(ModelError, match=r"sz\.loo"):
            evidence_spec(model)
        return "latent"
    assert evidence_spec(model) is spec
    return "exact" if spec.exact else "NUTS"


def sampler_inputs(model):
    return [model.rvs_to_values[rv] for rv in model.free_RVs]


def initial_values(model):
    """Return where the sampler starts, on its own scale, without compiling."""
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    return pm.compile([], starts, mode=PYTHON)()


def initial_log_density(model):
    function = pm.compile(sampler_inputs(model), model.logp(), mode=PYTHON)
    return float(function(*initial_values(model)))


def test_the_table_has_every_factory_likelihood_and_preset():
    from spatial_zoo.models.likelihoods import COUNTS, DIRECT
    from spatial_zoo.models.priors import PRESETS

    for row in CELLS.values():
        assert sorted(row) == sorted(dense.NAMES)
        assert set(row.values()) <= {*ENGINES, "no"}
    named = set(re.findall(r'(?:likelihood|priors)="(\w+)"', " ".join(CELLS)))
    assert named | {"default"} == {*DIRECT, *COUNTS, *PRESETS}


@pytest.mark.parametrize("option", CELLS)
def test_every_cell_builds_with_its_engine_or_is_refused_with_a_remedy(option):
    for name, cell in CELLS[option].items():
        if cell == "no":
            with pytest.raises(SpatialZooError, match=remedy(option)):
                build(name, option)
        else:
            assert engine(build(name, option)) == cell, name


def allowed_cells():
    """Yield every allowed cell. All are slow but a diagonal that meets each row and factory."""
    for i, (option, row) in enumerate(CELLS.items()):
        names = [name for name, cell in row.items() if cell != "no"]
        turn = dense.NAMES[i % len(dense.NAMES)]
        quick = turn if turn in names else names[-1]
        for name in names:
            yield pytest.param(name, option, marks=[pytest.mark.slow] * (name != quick))


@pytest.mark.parametrize(("name", "option"), list(allowed_cells()))
def test_an_allowed_cell_has_a_finite_density_and_if_exact_an_evidence(name, option):
    model = build(name, option)
    assert np.isfinite(initial_log_density(model))
    if CELLS[option][name] == "exact":
        assert sz.fit(model, 20, random_seed=0).posterior.attrs["method"] == "exact"
        assert np.isfinite(sz.marginal_likelihood(model, "quadrature").log_value)


@pytest.mark.parametrize(("option", "other"), EXCLUDED)
def test_options_that_exclude_each_other_say_what_would_work(option, other):
    with pytest.raises(ModelError, match=remedy(option)):
        build("sar", option, other)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mess_durbin", "sac"])
def test_all_other_pairs_combine_and_take_the_later_engine(name):
    row = {option: cell[name] for option, cell in CELLS.items() if cell[name] != "no"}
    for pair in combinations(row, 2):
        expected = max((row[option] for option in pair), key=ENGINES.index)
        improper = {'priors="flat"', 'priors="jeffreys"'} & set(pair) and expected == "latent"
        repeated = keywords(pair[0]).keys() & keywords(pair[1]).keys()
        if not (improper or repeated or pair in EXCLUDED or pair[::-1] in EXCLUDED):
            assert engine(build(name, *pair)) == expected, pair


def test_the_errors_graph_cannot_be_learned():
    with pytest.raises(SpatialZooError, match="LearnedKNN"):
        build("sac", "error_weights=sz.weights.LearnedKNN(3)")


def scipy_count(likelihood, field, size, alpha=3.0):
    mean = size * np.exp(field)
    return {
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(alpha, alpha / (alpha + mean)),
        "binomial": lambda: stats.binom(size.astype(int), special.expit(field)),
        "bernoulli": lambda: stats.bernoulli(special.expit(field)),
    }[likelihood]()


def counted(likelihood, large=False):
    """Return data, sizes and options. Large, varied counts pin the field down."""
    rng = np.random.default_rng(3)
    size = np.ceil(DATA.units.to_numpy() * (300 if large else 3))
    y = scipy_count(likelihood, rng.normal(-0.5, 1.0 * large, len(DATA)), size).rvs(
        random_state=rng
    )
    role = {"binomial": {"trials": "size"}, "bernoulli": {}}.get(likelihood, {"exposure": "size"})
    return DATA.assign(y=y * 1.0, size=size), size, {"likelihood": likelihood} | role


def latent_point(truth):
    p = truth.somewhere(0.5) | {"alpha": 3.0}
    return p | {"field": np.random.default_rng(4).normal(-0.3, 0.6, len(DATA))}


@pytest.mark.parametrize("name", ["mess", "sac", "wcar"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_counts_have_scipys_density_over_the_dense_field(likelihood, name):
    data, size, options = counted(likelihood)
    truth = Dense(name, data, A, case_weights="units")
    model, p = truth.build(**options), latent_point(truth)
    expected = scipy_count(likelihood, p["field"], size).logpmf(truth.y).sum()
    expected += truth.log_likelihood(p, p["field"])
    assert log_density(model, p, ["field", "y"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "name", "large"),
    [
        ("poisson", "mess", True),
        ("poisson", "wcar", False),
        ("binomial", "sem", True),
        ("negative_binomial", "sac", False),
        ("bernoulli", "sar", False),
    ],
)
def test_the_samplers_coordinates_keep_that_density(likelihood, name, large):
    """On the sampler's scale it gains the log Jacobian, found here by differences."""
    data, size, options = counted(likelihood, large)
    truth = Dense(name, data, A, case_weights="units")
    model, rng = truth.build(**options), np.random.default_rng(5)
    names, inputs = [rv.name for rv in model.free_RVs], sampler_inputs(model)
    outputs = [
        *model.replace_rvs_by_values(model.free_RVs),
        model.logp([model["field"], model["y"]]),
    ]
    evaluate = pm.compile(inputs, outputs, mode=PYTHON)
    point = [start + rng.normal(0, 0.3, np.shape(start)) for start in initial_values(model)]
    *values, found = evaluate(*point)
    p, at, step = dict(zip(names, values, strict=True)), names.index("field"), 1e-5

    def field(change):
        return evaluate(*point[:at], point[at] + change, *point[at + 1 :])[at]

    jacobian = [(field(step * unit) - p["field"]) / step for unit in np.eye(len(data))]
    count = scipy_count(likelihood, p["field"], size, p.get("alpha"))
    expected = count.logpmf(truth.y).sum() + truth.log_likelihood(p, p["field"])
    assert found == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-4)


def censored(likelihood, bounds, large=False):
    """Hide the first responses behind these (lower, upper) bounds."""
    data, size, options = counted(likelihood, large)
    data = data.assign(low=np.nan, high=np.nan)
    data.loc[data.index[: len(bounds)], ["y", "low", "high"]] = [[np.nan, *b] for b in bounds]
    truth = Dense("sar", data, A)
    model = truth.build(**options, censored=("low", "high"), missing="impute")
    return truth, model, size


def masses_within(count, bounds):
    """Return the counts 0..2999 and their log masses by place, -inf outside the bounds."""
    values, (lower, upper) = np.arange(3000)[:, None], np.array(bounds, dtype=float).T
    return values, np.where((values < lower) | (values > upper), -np.inf, count.logpmf(values))


BOUNDS = [(1, 3), (np.nan, 1), (2, np.nan), (0.5, 2.5), (2, 2), (np.nan, np.nan), (-3, 5000)]
BINARY_BOUNDS = [(1, np.nan), (np.nan, 0), (0, 1), (np.nan, np.nan)]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_censored_count_adds_the_probability_of_its_bounds(likelihood):
    bounds = BINARY_BOUNDS if likelihood == "bernoulli" else BOUNDS
    truth, model, size = censored(likelihood, bounds)
    p, m = latent_point(truth), len(bounds)
    _, masses = masses_within(scipy_count(likelihood, p["field"][:m], size[:m]), bounds)
    expected = special.logsumexp(masses, axis=0).sum()
    expected += scipy_count(likelihood, p["field"][m:], size[m:]).logpmf(truth.y[m:]).sum()
    terms = [rv.name for rv in (*model.observed_RVs, *model.potentials)]
    assert log_density(model, p, terms) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_count_censored_far_in_a_tail_has_a_finite_density_at_the_start(likelihood, tail):
    size = counted(likelihood, large=True)[1][0]
    bounds = (size * (0.95 if likelihood == "binomial" else 3), np.nan)
    _, model, _ = censored(likelihood, [bounds if tail == "upper" else (np.nan, 4)], large=True)
    assert np.isfinite(initial_log_density(model))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_imputed_counts_follow_their_distribution_cut_to_the_bounds(likelihood):
    bounds = BINARY_BOUNDS if likelihood == "bernoulli" else BOUNDS
    truth, model, size = censored(likelihood, bounds)
    field, m = np.linspace(-0.5, 0.5, len(DATA)), len(bounds)
    posterior = dense.as_draws(model, [{"field": field, "alpha": 3.0}] * 4000).posterior
    imputed = impute_latent(spec_of(model), posterior.to_dataset(), np.random.default_rng(0))
    assert list(imputed.area_missing) == list(truth.data.index[:m])

    draws = flat(imputed)
    values, masses = masses_within(scipy_count(likelihood, field[:m], size[:m]), bounds)
    assert draws.min() >= 0
    assert np.isfinite(masses[draws, np.arange(m)]).all()
    free, shares = np.isfinite(masses).sum(axis=0) > 1, special.softmax(masses, axis=0)
    for power in (1, 2):
        assert_mean(draws[:, free] ** power, (shares * values**power).sum(axis=0)[free])


COUNT_DATA = DATA.assign(y=DATA.y.round())
POISSON, BINOMIAL = {"likelihood": "poisson"}, {"likelihood": "binomial", "trials": "tested"}
CENSORED = {"censored": ("low", "high")}


@pytest.mark.parametrize(
    ("options", "row", "message"),
    [
        (POISSON, {"y": -1}, "whole number, zero or more"),
        ({"likelihood": "negative_binomial"}, {"y": 2.5}, "whole number, zero or more"),
        (BINOMIAL, {"y": 13}, "not exceed the number of trials"),
        (BINOMIAL, {"tested": 0}, "trials must be positive"),
        (BINOMIAL, {"tested": 12.5}, "trials must be whole"),
        (POISSON | {"exposure": "units"}, {"units": 0}, "exposure must be positive"),
        (POISSON | {"exposure": "units"}, {"units": np.nan}, "exposure must be positive"),
        (POISSON | {"exposure": "units"}, {"units": np.inf}, "positive and finite"),
        ({"case_weights": "units"}, {"units": -1}, "case_weights must be positive"),
        (CENSORED, {"y": np.nan, "low": 9}, "lower bound must be below the upper"),
        (CENSORED, {"y": np.nan, "low": np.nan, "high": np.nan}, "missing='impute'"),
        (CENSORED | POISSON, {"y": np.nan, "low": 1.2, "high": 1.8}, "a possible count"),
        (CENSORED | POISSON, {"y": np.nan, "low": -5, "high": -1}, "a possible count"),
        (CENSORED | POISSON, {"y": np.nan, "low": np.inf, "high": np.inf}, "bound"),
        (CENSORED | BINOMIAL, {"y": np.nan, "low": 13, "high": 20}, "a possible count"),
    ],
)
def test_a_bad_value_is_refused_with_its_row(options, row, message):
    data = COUNT_DATA.astype(float)
    data.loc["p5", list(row)] = list(row.values())
    with pytest.raises(DataError, match=f"{message}.* rows 'p5'\\."):
        sz.sar(dense.FORMULA, data, A, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"likelihood": "bernoulli"}, DataError, "'bernoulli' the response must"),
        ({"likelihood": "binomial"}, ModelError, "needs trials=.*'bernoulli'"),
        (POISSON | {"exposure": "unit"}, DataError, "Did you mean 'units'"),
        (POISSON | {"exposure": [1, 2]}, DataError, "one value for each row"),
        *(
            ({"likelihood": "student_t", "nu": nu}, ModelError, "nu must be a positive number")
            for nu in (0, -2, np.inf, np.nan, "4")
        ),
        (
            {"likelihood": "student_t", "nu": 4, "priors": {"nu": pm.Exponential.dist(0.1)}},
            ModelError,
            "no free parameter 'nu'",
        ),
        ({"censored": "low"}, ModelError, "a pair of columns"),
        (CENSORED, DataError, "none is missing"),
        ({"likelihood": lambda field, data: 2 * field.sum()}, ModelError, "unnamed distribution"),
        ({"likelihood": lambda field, data: pm.math.exp(field)}, ModelError, "unnamed distri"),
    ],
)
def test_a_bad_option_is_refused_with_a_remedy(options, error, message):
    with pytest.raises(error, match=message):
        sz.sar(dense.FORMULA, COUNT_DATA, A, **options)
