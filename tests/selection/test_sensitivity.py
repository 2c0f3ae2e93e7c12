"""The default prior says when it misleads, and only then."""

import warnings

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import PriorWarning
from spatial_zoo.inference.shrinkage import warn_of_shrinkage
from tests import choices, dense

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.PriorWarning")


def boston(names=("sar", "sdm"), **options):
    return {name: getattr(sz, name)(*choices.load("Boston"), **options) for name in names}


def test_a_comparison_that_the_prior_decides_gives_both_verdicts():
    expected = sz.compare(boston(priors="adaptive"), random_seed=0)["probability"]
    pattern = r"favours 'sar' at 1\.00\. priors='adaptive'.* favours 'sdm' at 1\.00.*check_priors"
    with pytest.warns(PriorWarning, match=pattern):
        table = sz.compare(boston(), random_seed=0)
    assert table.attrs["adaptive"] == pytest.approx(expected.to_dict(), abs=1e-3)
    unchecked = sz.compare(boston(), random_seed=0, check_priors=False)
    pd.testing.assert_frame_equal(table, unchecked)
    assert "adaptive" not in unchecked.attrs


def test_the_check_uses_the_prior_probabilities():
    assert sz.compare(boston(), {"sar": 1, "sdm": 1e-9}).index[0] == "sar"


@pytest.mark.parametrize("names", [("linear", "sar", "sem"), ("slx", "sdm"), ("slx", "sem")])
def test_a_comparison_is_quiet_with_equal_columns_or_one_verdict(names):
    assert "adaptive" not in sz.compare(boston(names)).attrs


def test_a_search_over_subsets_is_checked_too():
    keep = choices.BOSTON.split(" + ")[1:]
    expected = sz.compare(sz.subsets(boston(priors="adaptive"), keep))["probability"]
    with pytest.warns(PriorWarning, match="favours 'sar: CRIM.*favours 'sdm: CRIM"):
        table = sz.compare(sz.subsets(boston(), keep))
    assert table.attrs["adaptive"] == pytest.approx(expected.to_dict())


def years(curve):
    rng = np.random.default_rng(0)
    data = dense.places(200).assign(year=rng.uniform(1900, 2000, 200))
    return data.assign(y=curve * (data.year - 1950) ** 2 + 0.1 * data.a + rng.normal(0, 0.3, 200))


@pytest.mark.parametrize("name", ["linear", "sar", "sem", "mess_durbin"])
def test_a_fit_names_the_columns_that_the_prior_has_flattened(name):
    data = years(3e-4)
    graph, factory = dense.adjacency(data), getattr(sz, name)
    model = factory("y ~ a + year + I(year^2)", data, graph)
    with pytest.warns(PriorWarning, match=r"moved 'Intercept', 'year', 'I\(year\^2\)'") as seen:
        flattened = sz.fit(model, random_seed=0).posterior["beta"].sel(coef="I(year^2)").mean()
    estimate = sz.fit_ml(model).summary().loc["I(year^2)"]
    stated = float(str(seen[0].message).split("up to ")[1].split()[0])
    assert stated == pytest.approx((estimate.estimate - flattened) / estimate.std_error, rel=0.25)

    adaptive = factory("y ~ a + year + I(year^2)", data, graph, priors="adaptive")
    found = sz.fit(adaptive, random_seed=0).posterior["beta"].sel(coef="I(year^2)").mean()
    assert abs(found - estimate.estimate) < estimate.std_error
    sz.fit(factory("y ~ a + poly(year, 2)", data, graph), random_seed=0)


@pytest.mark.parametrize("likelihood", ["student_t", "poisson"])
def test_a_fit_by_another_engine_is_checked_too(likelihood):
    data = years(1e-3)
    data["y"] = np.random.default_rng(1).poisson(np.exp(1 + data.y))
    point = {"sigma": data.y.std() / 2 if likelihood == "student_t" else 0.3, "nu": 30.0}
    for formula, flattened in (("y ~ year + I(year^2)", True), ("y ~ poly(year, 2)", False)):
        model = sz.linear(formula, data, likelihood=likelihood)
        draws = dense.as_draws(model, [point | {"beta": np.zeros(3)}]).posterior.to_dataset()
        with warnings.catch_warnings(record=True, action="always") as seen:
            warn_of_shrinkage(spec_of(model), draws)
        assert len(seen) == flattened


@pytest.mark.parametrize("source", ["baltimore", "columbus", "sids", "wheat", "lucas"])
def test_the_examples_fit_quietly(source):
    formula = sz.datasets.available().loc[source, "formula"]
    for factory in (sz.sdm, sz.sem):
        model = factory(formula, sz.datasets.load(source), sz.datasets.weights(source))
        assert sz.fit(model, 50, random_seed=0).posterior.attrs["method"] == "exact"


@pytest.mark.parametrize(
    "names", [(None, 3), (None, "b"), (False, True), (1, 0), (sz.sar, sz.sdm), (("a", 1), ("a", 2))]
)
def test_any_names_give_what_text_names_give(names):
    plain = boston()
    models = dict(zip(names, plain.values(), strict=True))
    with pytest.warns(PriorWarning) as seen:
        expected, table = (sz.compare(given, [1, 3], random_seed=0) for given in (plain, models))
    np.testing.assert_array_equal(table, expected)
    assert [table.attrs["adaptive"][name] for name in names] == [
        expected.attrs["adaptive"][name] for name in plain
    ]
    assert f"favours {names[0]!r} at" in str(seen[-1].message)
    pd.testing.assert_frame_equal(sz.inclusion(table, models), sz.inclusion(expected, plain))
