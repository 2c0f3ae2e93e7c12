"""Walk the tables of docs/options.md."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import DataError, ModelError, SpatialZooError
from spatial_zoo.inference.fast.engine import obstacle
from spatial_zoo.selection.evidence import evidence_spec
from tests import dense
from tests.checks import initial_log_density

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
PAGE = (Path(__file__).parents[2] / "docs/options.md").read_text(encoding="utf-8")
DATA = dense.places().assign(tested=12, low=1.0, high=9.0)
A, KNN = dense.adjacency(DATA), dense.adjacency(DATA, symmetric=False)
NAMES = (*dense.NAMES, *dense.FIELDS)
ENGINES = ("exact", "fast", "NUTS")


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
COUNTS = ("poisson", "negative_binomial", "binomial")
COUNTS += ("zero_inflated_poisson", "zero_inflated_negative_binomial")
EXCLUDED = [tuple(row[:2]) for row in table("Options together")[1]]
# What the error of each refused option must offer.
REMEDIES = {
    'priors="jeffreys"': "[Uu]se priors='flat'|Use priors='default'",
    'priors={"rho"': "'sigma'",
    'priors={"sigma"': "Take sigma out of priors",
    "likelihood": "Use sz.bym2|Use sz.leroux",
    "weights=knn": "sz.weights.symmetrize",
    "weights=sz.weights.LearnedKNN": "works with mess, mess_durbin, mess_error",
    "error_weights": "belongs to sac and gnm",
    'priors="flat"': "Use priors='default'",
    "censored": "Use missing='impute'|return pm.Censored",
    "nu": "belongs to likelihood='student_t'",
    "exposure": "'poisson', 'negative_binomial', 'zero_inflated_poisson', 'zero_inflated_neg",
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
    if name == "icar":
        given.setdefault("likelihood", "poisson")
    if given.get("likelihood") in COUNTS:
        data["y"] = data.y.round()
    elif given.get("likelihood") in ("bernoulli", "probit"):
        data["y"] = (data.y > data.y.median()) * 1.0
    if "missing" in given or "censored" in given:
        data.loc[["p3", "p8"], "y"] = np.nan
    defaults = {"weights": A, "coordinates": ("east", "north")}
    return getattr(sz, name)(dense.FORMULA, data, **defaults | given)


def engine(model):
    spec = spec_of(model)
    if not spec.exact and obstacle(spec) is not None:
        return "NUTS"
    assert evidence_spec(model) is spec
    return "exact" if spec.exact else "fast"


def test_the_table_has_every_factory_likelihood_and_preset():
    from spatial_zoo.likelihoods import LIKELIHOODS
    from spatial_zoo.priors.presets import PRESETS

    for row in CELLS.values():
        assert sorted(row) == sorted(NAMES)
        assert set(row.values()) <= {*ENGINES, "no"}
    named = set(re.findall(r'(?:likelihood|priors)="(\w+)"', " ".join(CELLS)))
    assert named | {"default"} == {*LIKELIHOODS, *PRESETS}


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
        turn = NAMES[i % len(NAMES)]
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
@pytest.mark.parametrize("name", ["mess_durbin", "sac", "bym2", "leroux"])
def test_all_other_pairs_combine_and_take_the_later_engine(name):
    row = {option: cell[name] for option, cell in CELLS.items() if cell[name] != "no"}
    for pair in combinations(row, 2):
        expected = max((row[option] for option in pair), key=ENGINES.index)
        if expected == "fast" and "LearnedKNN" in " ".join(pair):
            expected = "NUTS"
        latent = re.search(r'likelihood=("poisson|"neg|"zero|"b|own)', " ".join(pair))
        improper = {'priors="flat"', 'priors="jeffreys"'} & set(pair) and latent
        repeated = keywords(pair[0]).keys() & keywords(pair[1]).keys()
        scaled = 'likelihood="probit"' in pair and '"sigma"' in " ".join(pair)
        if not (improper or repeated or scaled or pair in EXCLUDED or pair[::-1] in EXCLUDED):
            assert engine(build(name, *pair)) == expected, pair


def test_the_errors_graph_cannot_be_learned():
    with pytest.raises(SpatialZooError, match="LearnedKNN"):
        build("sac", "error_weights=sz.weights.LearnedKNN(3)")


COUNT_DATA = DATA.assign(y=DATA.y.round())
POISSON, BINOMIAL = {"likelihood": "poisson"}, {"likelihood": "binomial", "trials": "tested"}
CENSORED = {"censored": ("low", "high")}


@pytest.mark.parametrize(
    ("options", "row", "message"),
    [
        (POISSON, {"y": -1}, "whole number, zero or more"),
        ({"likelihood": "negative_binomial"}, {"y": 2.5}, "whole number, zero or more"),
        (BINOMIAL, {"y": 13}, "not exceed the number of trials"),
        (BINOMIAL, {"tested": -1}, "trials must be"),
        (BINOMIAL, {"tested": 12.5}, "trials must be whole"),
        (POISSON | {"exposure": "units"}, {"units": 0}, "zero without any exposure"),
        (POISSON | {"exposure": "units"}, {"units": np.nan}, "exposure must be finite"),
        (POISSON | {"exposure": "units"}, {"units": np.inf}, "exposure must be finite"),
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
            "nu=4 fixes nu, and priors names it too",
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
