"""Messy input, end to end through the factories, `fit`, `impacts` and `predict`."""

import warnings
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from libpysal.graph import Graph
from scipy import sparse

import spatial_zoo as sz
from spatial_zoo.errors import (
    DataError,
    DataWarning,
    FormulaError,
    IslandWarning,
    ModelError,
    WeightsError,
)
from tests import dense
from tests.checks import flat, log_density
from tests.dense import FORMULA, Dense

DATA = dense.places().set_axis(range(1001, 1025))
A = dense.adjacency(DATA)
XY = ("east", "north")


def graph(matrix, ids):
    return Graph.from_sparse(sparse.csr_array(matrix), ids=list(ids))


GRAPH = graph(A, DATA.index)


def fit(model, draws=50):
    return sz.fit(model, draws, chains=1, random_seed=0)


def assert_same_draws(model, clean):
    """With one seed, equal posteriors give equal draws."""
    one, other = fit(model).posterior, fit(clean).posterior
    assert set(one.data_vars) == set(other.data_vars)
    for name in one.data_vars:
        np.testing.assert_allclose(one[name], other[name], rtol=1e-6, atol=1e-8)


def assert_evidence(model, truth):
    value = sz.marginal_likelihood(model, "quadrature").log_value
    assert value == pytest.approx(truth.evidence()[0], abs=1e-3)


def assert_impacts(model, W, inverse):
    """Check each draw's impacts against S (beta I + theta W), reading coefficients by name."""
    idata = fit(model, 5)
    effects, eye = sz.impacts(model, idata), np.eye(len(W))
    for i, p in enumerate(dense.each_draw(idata)):
        beta = dict(zip(model.coords["coef"], p["beta"], strict=True))
        for name in effects.coef.to_numpy():
            S = inverse(p) @ (beta[name] * eye + beta.get(f"W_{name}", 0) * W)
            found = effects.sel(coef=name, chain=0, draw=i)
            assert float(found.direct) == pytest.approx(np.trace(S) / len(W), abs=1e-6)
            assert float(found.total) == pytest.approx(S.sum() / len(W), abs=1e-6)
    return list(effects.coef.to_numpy())


@pytest.mark.parametrize("name", ["mess_durbin", "sac", "wcar"])
@pytest.mark.parametrize(
    ("in_data", "in_graph"),
    [(int, int), (str, int), (int, str), ("{:05}".format, int), (float, "{:05}".format)],
    ids=["shuffled", "text data", "text graph", "padded data", "padded graph"],
)
def test_shuffled_rows_and_retyped_ids_give_the_clean_posterior(name, in_data, in_graph):
    data = DATA.sample(frac=1, random_state=1).rename(index=in_data)
    model = getattr(sz, name)(FORMULA, data, graph(A, map(in_graph, DATA.index)))
    assert list(model.coords["area"]) == list(data.index)
    assert_same_draws(model, getattr(sz, name)(FORMULA, DATA, A))


def test_predictions_follow_ids_whatever_the_order_and_type():
    def trend(old, new, weights, joint):
        model = sz.sdm(FORMULA, old, weights)
        return sz.predict(model, fit(model), new, joint, kind="trend")

    old, new = DATA[:21], DATA[21:]
    clean = trend(old, new, A[:21, :21], A)
    old_text, new_text = (part[::-1].rename(index="{:05}".format) for part in (old, new))
    messy = trend(old_text, new_text, graph(A[:21, :21], old.index).to_W(), GRAPH)
    assert list(messy.area) == ["01024", "01023", "01022"]
    np.testing.assert_allclose(messy[..., ::-1], clean, rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.drop([1003, 1007]), "In the weights but not the data: 1003, 1007"),
        (DATA.rename(index={1003: 77}), "In the data but not the weights: 77.*not the data: 1003"),
        (DATA.reset_index(drop=True), r"0, 1, 2, 3, 4, \.\.\. \(24 in all\).*set_index"),
        (DATA.rename(index={1003: 1004}), "duplicate ids: 1004"),
    ],
)
def test_ids_that_do_not_match_are_listed_and_never_taken_by_position(data, message):
    with pytest.raises(sz.errors.SpatialZooError, match=message):
        sz.sar(FORMULA, data, GRAPH)


def test_predict_lists_the_new_places_that_the_graph_lacks():
    model = sz.sar(FORMULA, DATA, GRAPH)
    with pytest.raises(WeightsError, match="In the data but not the weights: 77"):
        sz.predict(model, fit(model), DATA[:1].set_axis([77]), GRAPH)


@pytest.mark.parametrize("name", dense.NAMES)
def test_a_grid_with_a_detached_cell_fits_with_one_warning_and_a_zero_lag(name):
    x, y = np.append(np.divmod(np.arange(9), 3), [[7], [7]], axis=1)
    cells = gpd.GeoDataFrame(DATA[:10], geometry=shapely.box(x, y, x + 1, y + 1), crs=3857)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = getattr(sz, name)(FORMULA, cells, sz.weights.contiguity(cells, rook=True))
        effects = sz.impacts(model, fit(model))
    (warning,) = (w for w in caught if w.category is IslandWarning)
    assert "1010" in str(warning.message)
    assert np.isfinite(effects.to_dataarray()).all()
    truth = Dense(name, DATA[:10], (abs(x[:, None] - x) + abs(y[:, None] - y) == 1) * 1.0)
    p = truth.somewhere()
    assert log_density(model, p, ["y"]) == pytest.approx(truth.log_likelihood(p), abs=1e-7)


@pytest.mark.parametrize(("term", "value"), [("a", np.nan), ("a", np.inf), ("log(a)", -1.0)])
def test_a_bad_covariate_is_named_or_else_dropped_with_its_links(term, value):
    bad = DATA.index[A[0] > 0]
    data, formula = DATA.assign(a=DATA.a.mask(DATA.index.isin(bad), value)), f"y ~ {term} + b"
    with pytest.raises(DataError) as refusal:
        sz.sdm(formula, data, GRAPH)
    assert all(part in str(refusal.value) for part in (repr(term), str(bad[0]), 'missing="drop"'))

    islands = pytest.warns(IslandWarning, match="dropping rows: 1001")
    with pytest.warns(DataWarning, match="Dropped"), islands:
        model = sz.sdm(formula, data, GRAPH, missing="drop")
    kept = ~DATA.index.isin(bad)
    rest = DATA.assign(a=DATA.eval(term))[kept]
    assert list(model.coords["area"]) == list(rest.index)
    assert_evidence(model, Dense("sdm", rest, A[np.ix_(kept, kept)]))


def test_a_bad_covariate_of_a_new_place_is_named():
    model = sz.sar("y ~ log(a)", DATA[:23], A[:23, :23])
    with pytest.raises(DataError, match=r"'log\(a\)'.*rows 1024"):
        sz.predict(model, fit(model), DATA[23:].assign(a=-1), A)


def test_an_imputed_place_keeps_linking_its_neighbours():
    path = np.eye(7, k=1) + np.eye(7, k=-1)
    truth = Dense("sar", DATA[:7], path)
    model = sz.sar(FORMULA, DATA[:7].assign(y=DATA.y.drop(1004)), path, missing="impute")
    assert list(model.coords["area_missing"]) == [1004]
    p = truth.somewhere() | {"y_missing": truth.y[[3]]}
    assert log_density(model, p, ["y", "y_missing"]) == pytest.approx(truth.log_likelihood(p))
    effect = sz.spillover(model, dense.as_draws(model, [p | {"beta": [0, 1, 0]}]), 1003, "a")
    expected = np.linalg.inv(truth.filters(p)[0])[4, 2]
    assert effect.sel(area=1005).item() == pytest.approx(expected)


def test_redundant_columns_are_named():
    west = (np.arange(24) < 12) * 1.0
    data = DATA.assign(west=west, other=1 - west, same=5.0)
    halves = np.kron(np.eye(2), np.eye(12, k=1) + np.eye(12, k=-1))
    for factory, formula, message in [
        (sz.sar, "y ~ west + other", "'other' is a combination of 'Intercept', 'west'"),
        (sz.sdm, "y ~ a + west", "'W_west' duplicates 'west'.*durbin="),
        (sz.sem, "y ~ a + same", "'same' is constant"),
    ]:
        with pytest.raises(FormulaError, match=message):
            factory(formula, data, halves)
    assert "W_a" in fit(sz.sdm("y ~ a + west", data, halves, durbin=["a"])).posterior.coef


@pytest.mark.parametrize(
    ("formula", "options", "names"),
    [
        ("y ~ 0 + a + b", {}, ["a", "b", "W_a", "W_b"]),
        ("y ~ a + b", {"durbin": ["b"]}, ["Intercept", "a", "b", "W_b"]),
        ("y ~ a", {"standardize": False}, ["Intercept", "a", "W_Intercept", "W_a"]),
        ("y ~ a * b", {"durbin": ["b:a", "a"]}, ["Intercept", "a", "b", "a:b", "W_a", "W_a:b"]),
    ],
    ids=["no intercept", "some lags", "lagged intercept", "interaction"],
)
def test_impacts_and_predictions_match_coefficients_by_name(formula, options, names):
    old, joint = (Dense("sdm", DATA[:n], A[:n, :n], "standardize" not in options) for n in (22, 24))
    model = sz.sdm(formula, old.data, old.A, **options)
    assert list(model.coords["coef"]) == names
    covariates = assert_impacts(model, old.W, lambda p: np.linalg.inv(old.filters(p)[0]))
    assert covariates == [name for name in names if not name.startswith(("W_", "Intercept"))]

    columns = {"Intercept": np.ones(24), "a": DATA.a, "b": DATA.b, "a:b": DATA.a * DATA.b}
    columns |= {f"W_{name}": joint.W @ values for name, values in columns.items()}
    Z, idata = np.column_stack([columns[name] for name in names]), fit(model, 1)
    (p,) = dense.each_draw(idata)
    expected = np.linalg.solve(joint.filters(p)[0], Z @ p["beta"])[22:]
    found = sz.predict(model, idata, DATA[22:], A, kind="trend")
    np.testing.assert_allclose(flat(found)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["sar", "mess_durbin"])
def test_rows_that_do_not_sum_to_one_keep_their_range_and_their_impacts(name):
    truth = Dense(name, DATA, A * np.outer(DATA.units, DATA.units) / 3, standardize=False)
    model = truth.build()
    assert_evidence(model, truth)
    assert_impacts(model, truth.W, lambda p: np.linalg.inv(truth.filters(p)[0]))


@pytest.mark.parametrize("form", ["columns", "geometry"])
def test_at_sixty_north_a_degree_east_is_nearer_than_seven_tenths_north(form):
    lon = np.repeat(np.arange(8) * 10.0, 3) + np.tile([0, 1, 0], 8)
    lat = np.tile([60, 60, 60.7], 8)
    data, where = DATA.assign(lon=lon, lat=lat), {"coordinates": ("lon", "lat")}
    if form == "geometry":
        data, where = gpd.GeoDataFrame(DATA, geometry=shapely.points(lon, lat), crs=4326), {}
    nearest = np.kron(np.eye(8), [[0, 1, 0], [1, 0, 0], [1, 0, 0]])
    clean = sz.mess(FORMULA, DATA, nearest)
    assert_same_draws(sz.mess(FORMULA, data, sz.weights.knn(data, 1, **where)), clean)
    assert_same_draws(sz.mess(FORMULA, data, sz.weights.LearnedKNN(1, 1.0), **where), clean)
    # A degree east is 56 km, 0.7 north is 78 km, and the diagonal is 95 km.
    band = sz.sar(FORMULA, data, sz.weights.distance_band(data, 85, **where))
    assert_same_draws(band, sz.sar(FORMULA, DATA, np.maximum(nearest, nearest.T)))


def test_sales_at_one_address_follow_the_tie_rule_in_any_order():
    data = DATA.assign(east=np.repeat(np.arange(6.0), 4), north=0.0)
    by_smallest_id = np.kron(np.eye(6), [[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0], [1, 1, 0, 0]])
    clean, data = sz.mess(FORMULA, DATA, by_smallest_id), data.sample(frac=1, random_state=2)
    for weights in (sz.weights.knn(data, 2, XY), sz.weights.LearnedKNN(2, 1.0)):
        assert_same_draws(sz.mess(FORMULA, data, weights, coordinates=XY), clean)


@pytest.mark.parametrize("name", ["sar", "sem", "mess", "mess_error"])
def test_an_asymmetric_graph_is_exact(name):
    model = getattr(sz, name)(FORMULA, DATA, sz.weights.knn(DATA, 3, XY))
    assert fit(model).posterior.attrs["method"] == "exact"
    assert_evidence(model, Dense(name, DATA, dense.adjacency(DATA, symmetric=False)))


@pytest.mark.parametrize("name", dense.CARS)
def test_a_car_model_refuses_an_asymmetric_graph_and_its_remedy_works(name):
    nearest = sz.weights.knn(DATA, 3, XY)
    with pytest.raises(WeightsError, match=r"sz\.weights\.symmetrize\(weights\)"):
        getattr(sz, name)(FORMULA, DATA, nearest)
    model = getattr(sz, name)(FORMULA, DATA, sz.weights.symmetrize(nearest))
    assert_evidence(model, Dense(name, DATA, A))


def spoiled(value):
    matrix = A.copy()
    matrix[2, 5] = value
    return matrix


@pytest.mark.parametrize("factory", [sz.mess, sz.wcar])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (spoiled(-1), "negative in the rows of 1003"),
        (graph(spoiled(-1), DATA.index), "negative in the rows of 1003"),
        (spoiled(np.nan), "not finite in the rows of 1003"),
        (sparse.coo_array(spoiled(np.inf)), "not finite in the rows of 1003"),
        (A[:, :20], "not square"),
        (A[:20, :20], "20 by 20 but the data have 24 rows"),
        (0 * A, "no links"),
        (None, "needs weights"),
    ],
)
def test_unusable_weights_say_what_is_wrong(factory, weights, message):
    with pytest.raises(WeightsError, match=message):
        factory(FORMULA, DATA, weights)


def test_more_columns_than_rows_are_refused():
    with pytest.raises(FormulaError, match=r"more columns than rows \(5 columns, 4 rows\)"):
        sz.sdm(FORMULA, DATA[:4], 1 - np.eye(4))


@pytest.mark.parametrize(
    ("name", "parameter", "ends"),
    [("sar", "rho", 1.0), ("sac", "rho_error", 1.0), ("wcar", "rho", 1.0), ("acar", "rho", 0.5)],
)
def test_rho_at_the_true_end_of_its_range_has_no_density(name, parameter, ends):
    ring = np.roll(np.eye(24), 1, axis=0) + np.roll(np.eye(24), -1, axis=0)
    truth = Dense(name, DATA, ring)
    model = truth.build()
    for rho in (-ends, ends):
        assert log_density(model, truth.somewhere() | {parameter: rho}) == -np.inf


WHOLE = np.arange(24) % 7
GROUP = np.arange(24) % 3


@pytest.mark.parametrize(
    ("formula", "columns", "meant"),
    [
        ("y ~ I(x^2)", {"x": WHOLE}, [WHOLE**2]),
        ("y ~ log(x)", {"x": WHOLE + 1}, [np.log(WHOLE + 1)]),
        ("y ~ factor(g)", {"g": GROUP}, [GROUP == 1, GROUP == 2]),
        ("y ~ .", {"x": WHOLE, "house price": DATA.a}, [WHOLE, DATA.a]),
        ("y ~ median.value", {"median.value": DATA.a}, [DATA.a]),
        ("y ~ `house price`", {"house price": DATA.a}, [DATA.a]),
        ("y ~ type + area", {"type": np.where(GROUP, "b", "a"), "area": WHOLE}, [GROUP > 0, WHOLE]),
        ("y ~ yield", {"yield": DATA.a}, [DATA.a]),
    ],
)
def test_a_formula_means_what_it_does_in_r(formula, columns, meant):
    points = shapely.points(DATA.east, DATA.north)
    typed = gpd.GeoDataFrame(DATA[["y"]].assign(**columns), geometry=points)
    plain = pd.DataFrame({f"c{j}": np.array(c, float) for j, c in enumerate(meant)}, DATA.index)
    right, results = " + ".join(plain.columns), []
    for text, data in ((formula, typed), (f"y ~ {right}", plain.assign(y=DATA.y))):
        model = sz.sdm(text, data[:22], A[:22, :22])
        idata = fit(model)
        new = sz.predict(model, idata, data[22:].drop(columns="y"), A, random_seed=0)
        results.append((idata.posterior.beta, sz.impacts(model, idata).total, new))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_name_that_python_cannot_read_is_shown_with_backticks():
    with pytest.raises(FormulaError, match="`house price`"):
        sz.sar("y ~ house price", DATA.assign(**{"house price": DATA.a}), A)


@pytest.mark.parametrize(
    ("formula", "options", "meant"),
    [
        ("y ~ unit", {}, "units"),
        ("y ~ units", {"durbin": ["unit"]}, "units"),
        (FORMULA, {"case_weights": "Units"}, "units"),
        (FORMULA, {"splines": 2, "coordinates": ("east", "nort")}, "north"),
        (FORMULA, {"priors": {"sigam": pm.HalfNormal.dist()}}, "sigma"),
        (FORMULA, {"priors": "jefreys"}, "jeffreys"),
        (FORMULA, {"likelihood": "student-t"}, "student_t"),
        (FORMULA, {"missing": "imputed"}, "impute"),
    ],
)
def test_a_mistyped_name_brings_the_nearest(formula, options, meant):
    with pytest.raises((DataError, FormulaError, ModelError), match=f"Did you mean '{meant}'"):
        sz.sar(formula, DATA, A, **options)


def test_a_mistyped_model_brings_the_nearest():
    with pytest.raises(AttributeError, match="Did you mean 'mess_durbin'"):
        sz.messdurbin(FORMULA, DATA, A)


def squares(replaced):
    """The data on a 4 by 6 grid without a CRS, with some shapes replaced by position."""
    x, y = np.divmod(np.arange(24.0), 6)
    shapes = shapely.box(x, y, x + 1, y + 1)
    shapes[list(replaced)] = list(replaced.values())
    return gpd.GeoDataFrame(DATA, geometry=shapes)


def test_invalid_and_mixed_shapes_without_a_crs_work_where_they_can():
    bow_tie = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])

    def model(data, weights):
        return sz.mess(FORMULA, data, weights(data), splines=2)

    clean, invalid = squares({}), squares({0: bow_tie})
    assert_same_draws(*(model(data, sz.weights.contiguity) for data in (invalid, clean)))
    mixed = squares({0: bow_tie, 1: shapely.Point(0.5, 1.5)})
    band = partial(sz.weights.distance_band, threshold=1.1)
    assert_same_draws(model(mixed, band), model(clean, band))
    with pytest.raises(DataError, match="1002"):
        sz.weights.contiguity(mixed)


def test_empty_shapes_are_named_only_when_the_model_needs_them():
    data = squares({2: None, 5: shapely.Polygon()})
    assert_same_draws(sz.mess(FORMULA, data, GRAPH), sz.mess(FORMULA, DATA, A))
    for weights, options in ((GRAPH, {"splines": 2}), (sz.weights.LearnedKNN(3), {})):
        with pytest.raises(DataError, match="missing or empty in rows 1003, 1006"):
            sz.mess(FORMULA, data, weights, **options)
