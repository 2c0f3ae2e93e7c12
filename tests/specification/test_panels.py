"""The awkward inputs of panels, groups and rows in places."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import (
    ComparisonError,
    DataError,
    DataWarning,
    FormulaError,
    IslandWarning,
    ModelError,
    WeightsError,
)
from tests import dense
from tests.panels import DATA, GRAPH, KEYS, PLACES, A, N, T

FORMULA = dense.FORMULA
BLANK = DATA.assign(y=DATA.y.mask(DATA.index == 13))


def evidence(model):
    return sz.marginal_likelihood(model, random_seed=0).log_value


def panel(data=DATA, formula=FORMULA, weights=GRAPH, name="sar", **options):
    return getattr(sz, name)(formula, data, weights, **KEYS | options)


@pytest.mark.parametrize("options", [{"fixed_effects": "both"}, {"dynamic": True}], ids=str)
def test_the_order_of_the_rows_changes_nothing(options):
    def draws(data):
        model = panel(data, case_weights=data.units.to_numpy(), **options)
        return sz.fit(model, 10, random_seed=0).posterior.to_dataset()[["beta", "rho", "sigma"]]

    shuffled = DATA.sample(frac=1, random_state=0)
    indexed = shuffled.set_index(["place", "year"]), shuffled.set_index("place", drop=False)
    for data in (DATA.sort_values(["place", "year"]), shuffled, *indexed):
        assert draws(data).equals(draws(DATA))


def test_a_repeated_place_and_period_is_listed():
    with pytest.raises(DataError, match=r"more than one row: \('p4', 2002\)"):
        panel(pd.concat([DATA, DATA.iloc[[13]]], ignore_index=True))


def test_a_matrix_needs_ids_that_say_which_row_is_whose():
    expected, backwards = evidence(panel()), DATA[::-1]
    numbered = backwards.assign(place=backwards.place.str[1:].astype(int) + 1)
    listed = backwards.assign(place=pd.Categorical(backwards.place, PLACES.index[::-1]))
    for data, matrix in ((DATA, A), (numbered, A), (listed, A[::-1, ::-1])):
        assert evidence(panel(data, weights=matrix)) == pytest.approx(expected)
    with pytest.raises(WeightsError, match="do not first appear in their sorted order"):
        panel(backwards, weights=A)


@pytest.mark.parametrize("options", [{}, {"fixed_effects": "area"}, {"dynamic": True}], ids=str)
def test_an_absent_row_is_treated_as_a_blank_one(options):
    specs = []
    for data in (DATA.drop(13), BLANK):
        with pytest.raises(DataError, match=r"\('p4', 2002\).*missing="):
            panel(data, **options)
        with pytest.warns(DataWarning, match="p4"):
            specs.append(spec_of(panel(data, missing="drop", **options)))
    assert specs[0].describe() == specs[1].describe()
    gone = DATA.place == "p4" if options else DATA.index == 13
    left = DATA[~gone & (DATA.year > 2000 + ("dynamic" in options))]
    assert list(specs[0].index) == list(zip(left.place, left.year, strict=True))
    np.testing.assert_array_equal(specs[0].y, left.y)
    links = np.kron(np.eye(T), A)[np.ix_(left.index, left.index)]
    np.testing.assert_allclose(specs[0].equation.W.csr.toarray(), links / links.sum(1)[:, None])


def test_an_absent_row_is_imputed_if_it_lacks_only_the_response():
    absent, blank = (panel(x, "y ~ year", missing="impute") for x in (DATA.drop(13), BLANK))
    assert evidence(absent) == pytest.approx(evidence(blank))
    assert absent.coords["row_missing"] == ("('p4', 2002)",)
    with pytest.raises(DataError, match=r"'a' is missing in rows \('p4', 2002\)"):
        panel(DATA.drop(13), missing="impute")


@pytest.mark.parametrize(("likelihood", "role"), [("poisson", "exposure"), ("binomial", "trials")])
def test_an_absent_row_of_counts_keeps_its_place_and_adds_nothing(likelihood, role):
    data = DATA.assign(y=np.arange(N * T) % 7, size=20.0)
    options = {"likelihood": likelihood, role: "size", "missing": "impute", "name": "leroux"}
    with pytest.warns(DataWarning, match=rf"no rows for \('p4', 2002\).*{role} of zero"):
        absent = panel(data.drop(13), "y ~ 1", **options)
    blank = panel(data.assign(y=data.y.mask(data.index == 13)), "y ~ 1", **options)
    one, other = (sz.marginal_likelihood(model, random_seed=0) for model in (absent, blank))
    assert abs(one.log_value - other.log_value) < 4 * np.hypot(one.mcse, other.mcse)
    with pytest.raises(DataError, match=r"no rows for \('p4', 2002\).*'log\(size\)' is missing"):
        panel(data.drop(13), "y ~ log(size)", **options)


def test_a_formula_reads_the_levels_of_the_index():
    formula = "y ~ a + year + (1|place) + (1|kind)"
    indexed = panel(DATA.set_index(["kind", "place", "year"]), formula)
    assert spec_of(indexed).describe() == spec_of(panel(DATA, formula)).describe()
    data = DATA.set_index(["place", "year"])
    model = panel(data.query("year < 2004"), "y ~ year + (1|place)")
    forecast = sz.predict(model, sz.fit_ml(model), data.query("year == 2004"), kind="trend")
    assert forecast.sizes["area"] == N


def test_a_long_table_without_area_is_pointed_to_it():
    with pytest.raises(DataError, match="duplicate ids.*area="):
        sz.sar(FORMULA, DATA.set_index("place"), GRAPH)
    for weights in (GRAPH, A):
        with pytest.raises(WeightsError, match="several rows, give area="):
            sz.sar(FORMULA, DATA, weights)


FIXED = DATA.assign(
    size=np.tile(1e9 * PLACES.units, T),
    rate=np.sin(DATA.year),
    age=DATA.year - np.tile(1900 + PLACES.east, T),
)


@pytest.mark.parametrize(
    ("effects", "column"), [("area", "size"), ("time", "rate"), ("both", "age")]
)
def test_a_column_that_the_effects_absorb_is_named_with_its_lag(effects, column):
    with pytest.raises(FormulaError, match=f"absorb '{column}'" + ", 'W_" * (column == "size")):
        panel(FIXED, f"y ~ a + {column}", name="sdm", fixed_effects=effects)


def test_random_effects_allow_what_fixed_ones_absorb():
    model = panel(FIXED, "y ~ a + size + factor(year) + (1|place)")
    assert np.isfinite(evidence(model))
    with pytest.raises(FormulaError, match=r"absorb '\(1\|place\)'"):
        panel(DATA, "y ~ a + (1|place)", fixed_effects="area")


def test_effects_of_any_size_leave_the_posterior_as_it_is():
    shifted = FIXED.assign(y=FIXED.y + FIXED["size"] / 1e3 + 1e6 * FIXED.rate)
    for name in ("sar", "wcar"):
        one, other = (evidence(panel(x, name=name, fixed_effects="both")) for x in (DATA, shifted))
        assert one == pytest.approx(other, abs=1e-6)


def in_periods(periods, **options):
    return panel(DATA.assign(year=pd.Series(periods).take(DATA.year - 2001).array), **options)


@pytest.mark.parametrize(
    "periods",
    [
        [1980, 1990, 2000, 2010],
        ["9", "10", "11", "12"],
        pd.date_range("2020-01-31", periods=4, freq="ME"),
        pd.date_range("2020-03-15", periods=4, freq="W", tz="Europe/London"),
        pd.period_range("2020Q3", periods=4, freq="Q"),
        pd.Categorical(["t9", "t10", "t11", "t12"], ["t9", "t10", "t11", "t12"], ordered=True),
    ],
    ids=["decades", "digits", "months", "weeks", "quarters", "ordered"],
)
def test_a_dynamic_model_takes_any_even_step(periods):
    assert evidence(in_periods(periods, dynamic=True)) == pytest.approx(
        evidence(panel(dynamic=True))
    )


def test_a_dynamic_model_refuses_a_gap_and_text_without_an_order():
    with pytest.raises(DataError, match="gap from 2 to 4"):
        in_periods([1, 2, 4, 5], dynamic=True)
    with pytest.raises(DataError, match="holds text"):
        in_periods(["t9", "t10", "t11", "t12"], dynamic=True)
    assert evidence(in_periods(["t9", "t10", "t11", "t12"])) == pytest.approx(evidence(panel()))


def test_the_first_period_of_a_dynamic_model_needs_only_its_response():
    lagged = DATA.assign(a=DATA.a.mask(DATA.year == 2001))
    assert evidence(panel(lagged, dynamic=True)) == pytest.approx(evidence(panel(dynamic=True)))
    spec = spec_of(panel(DATA, "scale(y) ~ a", dynamic=True))
    np.testing.assert_array_equal(spec.equation.Z[N:, spec.names.index("lag_y")], spec.y[:-N])


def test_a_large_panel_with_an_island_forms_no_large_matrix_and_warns_once():
    places, periods, rng = 5_000, 25, np.random.default_rng(0)
    links = sparse.diags_array([np.arange(places - 1) > 0] * 2, offsets=[-1, 1], dtype=float)
    data = pd.DataFrame(rng.normal(size=(places * periods, 3)), columns=["y", "a", "b"])
    data["year"], data["place"] = np.divmod(data.index, places)
    tracemalloc.start()
    with warnings.catch_warnings(record=True, action="always") as caught:
        idata = sz.fit(panel(data, weights=links, fixed_effects="both"), 100, random_seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [w.category for w in caught] == [IslandWarning]
    assert "of zero: 0. Under time effects" in str(caught[0].message)
    assert peak < 8 * places**2
    assert abs(idata.posterior.rho.mean()) < 4 * idata.posterior.rho.std()


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
@pytest.mark.parametrize("name", ["sar", "sem"])
def test_under_time_effects_a_lone_island_adds_nothing(name):
    links = dense.adjacency(PLACES, island=N - 1)
    fits = [
        sz.fit_ml(panel(data, weights=matrix, name=name, fixed_effects="both"))
        for data, matrix in ((DATA, links), (DATA[DATA.place != "p8"], links[:-1, :-1]))
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-6)
    models = {
        "one": panel(weights=links, fixed_effects="time"),
        "other": panel(fixed_effects="time"),
    }
    with pytest.raises(ComparisonError, match="only one of .* has the islands 'p8'"):
        sz.compare(models)


def test_evidence_compares_only_under_the_same_fixed_effects():
    with pytest.raises(ComparisonError, match="fixed_effects=None and 'area'"):
        sz.compare({"pooled": panel(), "within": panel(fixed_effects="area")})


def test_rows_are_matched_to_places_by_id_and_an_empty_place_keeps_its_links():
    graph = {1: [2], 2: [1, 5], 5: [2, 10], 10: [5]}
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"tract": rng.permutation(["1", "2", "10"] * 30)})
    data["y"] = data.tract.map({"1": -3, "2": 1, "10": 2}) + rng.normal(0, 0.1, len(data))
    priors = {"rho": 0.8, "sigma": 2, "sigma_row": 0.1}
    posterior = sz.fit(
        sz.wcar("y ~ 1", data, graph, area="tract", priors=priors), random_seed=0
    ).posterior
    level = (posterior.field + posterior.beta.sel(coef="Intercept")).mean(("chain", "draw"))
    np.testing.assert_allclose(level.sel(area=[1, 2, 10]), [-3, 1, 2], atol=0.08)
    # Given its neighbours, a place without rows has the prior's conditional distribution.
    own = posterior.field.sel(area=5) - 0.8 * posterior.field.sel(area=[2, 10]).mean("area")
    assert abs(own.mean()) < 4 * np.sqrt(2 / own.size)
    assert own.var() == pytest.approx(2, rel=4 * np.sqrt(2 / own.size))
    with pytest.raises(WeightsError, match="places that the weights lack: '10'"):
        sz.wcar("y ~ 1", data, {1: [2], 2: [1]}, area="tract")
    with pytest.raises(DataError, match="no rows: 5"):
        sz.sdem("y ~ a", data.assign(a=data.y**2), graph, area="tract")


def test_a_lag_among_rows_in_places_is_of_the_places_means():
    Z = spec_of(sz.sdem("y ~ a", DATA, GRAPH, area="place")).equation.Z
    means = DATA.groupby("place").a.mean()
    np.testing.assert_allclose(Z[:, 2], np.tile(A @ means / A.sum(axis=1), T))


@pytest.mark.parametrize(
    ("right", "groups", "columns"),
    [
        ("(1|kind)", ["1|kind"], ["Intercept"]),
        ("(1 | kind) + a - 1", ["1|kind"], ["a"]),
        ("0 + a + (1|kind) + (1|place) + (1|kind)", ["1|kind", "1|place"], ["a"]),
        ("a + (1|place/kind) + I((a > 0) | (b > 0))", ["1|place", "1|place:kind"], None),
        (
            ". + (1|place) + (1|`year`) - units - kind",
            ["1|place", "1|year"],
            ["Intercept", "a", "b"],
        ),
    ],
)
def test_groups_are_read_as_lme4_reads_them(right, groups, columns):
    model = sz.linear(f"y ~ {right}", DATA)
    assert set(model.named_vars) == {"y", "beta", "sigma", *groups, *(f"{g}_sigma" for g in groups)}
    assert columns is None or list(model.coords["coef"]) == columns


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("a + (a|kind)", "slope in each group"),
        ("a + (1 + a||kind)", "slope in each group"),
        ("a * (1|kind)", "term of its own"),
        ("(1|kind):a", "term of its own"),
        ("a + (1|knid)", "Did you mean 'kind'"),
        ("a + (1|kind + place)", "for crossed groups"),
        ("a + (1|one)", "has one level"),
    ],
)
def test_other_group_terms_are_refused(right, message):
    with pytest.raises(FormulaError, match=message):
        sz.linear(f"y ~ {right}", DATA.assign(one=1))


def test_a_row_without_a_group_is_named_or_dropped():
    data = DATA.assign(kind=DATA.kind.mask(DATA.index == 3))
    with pytest.raises(DataError, match="needs a group in 'kind'.*rows 3"):
        sz.linear("y ~ a + (1|kind)", data)
    with pytest.warns(DataWarning, match="'kind': rows 3"):
        model = sz.linear("y ~ a + (1|kind)", data, missing="drop")
    assert model.coords["kind__factor_dim"] == (0, 1, 2, 3, 4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"area": None}, ModelError, "needs area= too"),
        ({"area": DATA.place}, ModelError, "name of a column, not Series"),
        ({"time": "place"}, ModelError, "two different columns"),
        ({"time": "yaer"}, DataError, "Did you mean 'year'"),
        ({"time": None}, ModelError, "lags the response"),
        ({"time": None, "name": "sem", "dynamic": True}, ModelError, "belong to a panel"),
        ({"time": None, "name": "sem", "likelihood": "probit"}, ModelError, "noise of their own"),
        ({"fixed_effects": "twoways"}, ModelError, "no fixed_effects='twoways'"),
        ({"fixed_effects": "area", "likelihood": "poisson"}, ModelError, r"\(1\|place\)"),
        ({"fixed_effects": "area", "case_weights": DATA.a**2}, DataError, "same in every period"),
        ({"fixed_effects": "time", "standardize": False}, WeightsError, "equal sums"),
        ({"dynamic": True, "likelihood": "poisson"}, ModelError, "own past"),
        ({"dynamic": True, "missing": "impute"}, ModelError, "needs every response"),
        ({"name": "mess", "weights": sz.weights.LearnedKNN(2)}, ModelError, "cannot be learned"),
        ({"data": DATA[:N]}, DataError, "more periods"),
        ({"data": DATA[DATA.place != "p2"]}, WeightsError, "not the data: 'p2'"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, error, message):
    with pytest.raises(error, match=message):
        panel(**options)
