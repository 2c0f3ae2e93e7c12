"""What must not matter to a result, what must not be changed, and what must not be allocated."""

import tracemalloc
from copy import deepcopy
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal.graph import Graph
from scipy import sparse

import spatial_zoo as sz
from spatial_zoo import limits
from spatial_zoo.errors import LimitError
from spatial_zoo.inference.exact.grid import TOLERANCE
from tests import dense
from tests.checks import assert_within_error, flat, log_density

quick = settings(max_examples=3, deadline=None, derandomize=True, database=None)
DATA = dense.places().set_axis(range(1001, 1025)).assign(kind=list("uvw") * 8)
A, N = dense.adjacency(DATA), len(DATA)
GRAPH = Graph.from_sparse(sparse.csr_array(A), ids=list(DATA.index))
TERMS = ("a", "b", "kind", "a:b")
# Between them, these take every process and every option that reads the rows.
MODELS = {
    "mess": {"weights": sz.weights.LearnedKNN([2, 4], 0.8), "durbin": ["a"]},
    "mess_error": {"splines": 2},
    "sdm": {"durbin": ["b", "a"], "case_weights": "units"},
    "sac": {"error_weights": sz.weights.knn(DATA, 2, ("east", "north"))},
    "wcar": {"case_weights": "units"},
}
each_model = pytest.mark.parametrize("name", MODELS)
# Hypothesis starts from the simplest example, which must not be the clean input itself.
orders = st.permutations(range(N)[::-1])
powers = st.sampled_from([6, -6, 9, -9, 2, -2]).map(lambda power: 3.7 * 10.0**power)


def results(name, data=DATA, terms=TERMS, **changes):
    """Return the log evidence, and draws of the parameters and impacts by name."""
    options = {"weights": GRAPH, "coordinates": ("east", "north")} | MODELS[name] | changes
    model = getattr(sz, name)(f"y ~ {' + '.join(terms)}", data, **options)
    idata = sz.fit(model, draws=500, random_seed=0)
    draws = {key: flat(x) for key, x in idata.posterior.data_vars.items() if key != "beta"}
    effects = sz.impacts(model, idata)
    for label, values in (("beta", idata.posterior.beta), ("total", effects.total)):
        draws |= {f"{label} {c}": flat(values.sel(coef=c)) for c in values.coef.to_numpy()}
    return sz.marginal_likelihood(model, "quadrature").log_value, pd.DataFrame(draws)


clean = cache(results)


def assert_same_draws(name, evidence, draws):
    expected_evidence, expected = clean(name)
    assert evidence == pytest.approx(expected_evidence, abs=1e-8)
    pd.testing.assert_frame_equal(draws, expected, rtol=1e-6, atol=1e-7)


def assert_same_distribution(name, evidence, draws):
    """For changes that move the grid or reorder the noise: compare the mass below quartiles."""
    expected_evidence, expected = clean(name)
    assert evidence == pytest.approx(expected_evidence, abs=TOLERANCE)
    assert set(draws) == set(expected)
    for cut in (expected.quantile(q) for q in (0.25, 0.5, 0.75)):
        one, other = ((d[expected.columns] <= cut).mean() for d in (draws, expected))
        share = (one + other) / 2
        error = np.sqrt(2 * share * (1 - share) / len(draws))
        assert_within_error((one - other)[error > 0], error[error > 0])


@each_model
@quick
@given(order=orders)
def test_the_order_of_rows_does_not_matter(name, order):
    assert_same_draws(name, *results(name, DATA.iloc[order]))


@quick
@given(order=orders)
def test_case_weights_in_a_series_are_matched_by_id(order):
    assert_same_draws("wcar", *results("wcar", case_weights=DATA.units.iloc[order]))


@each_model
@quick
@given(spelling=st.sampled_from([str, float, "{:06}".format, "{}.0".format]), coded=st.booleans())
def test_the_type_of_ids_does_not_matter(name, spelling, coded):
    ids = DATA.index.map(spelling)
    data = DATA.set_axis(pd.CategoricalIndex(ids) if coded else ids)
    assert_same_draws(name, *results(name, data))


@each_model
@quick
@given(factor=powers, sign=st.sampled_from([1, -1]))
def test_a_covariates_units_scale_only_its_own_coefficients(name, factor, sign):
    evidence, draws = results(name, DATA.assign(a=DATA.a * factor * sign))
    draws[draws.filter(regex=r" (W_)?a(:b)?$").columns] *= factor * sign
    assert_same_distribution(name, evidence, draws)


@each_model
@quick
@given(factor=powers, shift=st.sampled_from([0, 1000, -40]))
def test_the_responses_units_and_origin_leave_the_dependence_alone(name, factor, shift):
    evidence, draws = results(name, DATA.assign(y=(DATA.y + shift) * factor))
    draws[draws.filter(regex="^(beta|total|sigma)").columns] /= factor
    rho = draws["rho"]
    draws["beta Intercept"] -= shift * {"mess": np.exp(rho), "sdm": 1 - rho, "sac": 1 - rho}.get(
        name, 1
    )
    assert_same_distribution(name, evidence + N * np.log(factor), draws)


@each_model
@quick
@given(terms=st.permutations(["kind", "a:b", "b", "a"]))
def test_the_order_of_terms_does_not_matter(name, terms):
    evidence, draws = results(name, terms=terms)
    assert_same_distribution(
        name, evidence, draws.rename(columns=lambda c: c.replace("b:a", "a:b"))
    )


def messy_matrix():
    """The links as a CSR matrix with unsorted indices and stored zeros, which invite tidying."""
    return sparse.csr_array(
        (A[:, ::-1].ravel(), np.tile(np.arange(N)[::-1], N), np.arange(N + 1) * N)
    )


WEIGHTS = {
    "array": (A.copy, lambda w: [w]),
    "sparse": (messy_matrix, lambda w: [w.data, w.indices, w.indptr]),
    "graph": (lambda: deepcopy(GRAPH), lambda w: [w.adjacency.reset_index(), w.transformation]),
    "w": (GRAPH.to_W, lambda w: [w.neighbors, w.weights, w.id_order, w.transform]),
}


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
@pytest.mark.parametrize("name", ["mess_durbin", "sac", "acar"])
@pytest.mark.parametrize("form", WEIGHTS)
def test_the_callers_data_and_weights_are_never_changed(name, form):
    make, contents = WEIGHTS[form]
    shapes = shapely.box(DATA.east, DATA.north, DATA.east + 1, DATA.north + 1).to_numpy().copy()
    shapes[0] = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    data, weights = gpd.GeoDataFrame(DATA, geometry=shapes, crs=3857, copy=True), make()
    holed = data.assign(y=data.y.drop(1024))
    frames, before = [data.copy(), holed.copy()], deepcopy(contents(weights))

    options = {"missing": "drop", "splines": 2, "case_weights": "units"}
    model = getattr(sz, name)("y ~ scale(a) + kind", holed, weights, **options)
    idata = sz.fit(model, 20, random_seed=0)
    sz.impacts(model, idata)
    sz.predict(model, idata, data[23:], weights, random_seed=0)
    getattr(sz, name)("y ~ a", holed, weights, missing="impute", standardize=False)
    sz.weights.symmetrize(weights)
    sz.weights.knn(data, 2)

    for frame, copy in zip((data, holed), frames, strict=True):
        pd.testing.assert_frame_equal(frame.to_wkb(), copy.to_wkb())
    for now, then in zip(contents(weights), before, strict=True):
        np.testing.assert_array_equal(now, then)
        assert not isinstance(now, np.ndarray) or now.flags.writeable


@pytest.mark.parametrize("form", ["array", "sparse", "w"])
@pytest.mark.parametrize("name", ["mess", "sdem"])
def test_later_changes_to_the_inputs_do_not_reach_a_built_model(name, form):
    def inputs():
        values, ids = (
            DATA[["y", "a", "b", "east", "north"]].to_numpy(copy=True),
            np.array(DATA.index),
        )
        # The frame shares its memory with these arrays, past pandas' copy-on-write.
        data = pd.DataFrame(
            values, pd.Index(ids, copy=False), [*"yab", "east", "north"], copy=False
        )
        precisions, lagged, weights = np.array(DATA.units), ["a"], WEIGHTS[form][0]()
        options = {"standardize": False, "splines": 2, "coordinates": ("east", "north")}
        model = getattr(sz, name)(
            "y ~ 0 + a + b", data, weights, case_weights=precisions, durbin=lagged, **options
        )
        return model, values, ids, precisions, lagged, weights

    model, values, ids, precisions, lagged, weights = inputs()
    values[:], ids[:], precisions[:], lagged[:] = 0, 0, 0, ["b"]
    if form == "w":
        weights.transform = "r"
    else:
        (weights if form == "array" else weights.data)[:] = 7

    seen = []
    for built in (model, inputs()[0]):
        idata = sz.fit(built, 20, random_seed=0)
        density = log_density(built, dense.each_draw(idata)[0], ["y"])
        seen.append((idata.posterior.beta, idata.observed_data.y, sz.impacts(built, idata).total))
        seen[-1] = [array.assign_attrs(density=density) for array in seen[-1]]
    assert all(one.identical(other) for one, other in zip(*seen, strict=True))


def test_changing_a_fit_does_not_reach_the_model():
    model = sz.sar(dense.FORMULA, DATA, GRAPH)
    first = sz.fit(model, 20, random_seed=0)
    expected = first.copy(deep=True)
    for group in (first.posterior, first.observed_data):
        for values in group.data_vars.values():
            values.values[:] = 0
    assert sz.fit(model, 20, random_seed=0).equals(expected)


def many_places(n):
    values = np.random.default_rng(0).uniform(size=(n, 3))
    return pd.DataFrame(values, columns=["y", "east", "north"]).assign(code=np.arange(n) // 2)


def too_many_places():
    data = pd.DataFrame(index=pd.RangeIndex(limits.MAX_PLACES + 1))
    return lambda: sz.linear("y ~ 1", data)


def too_large_a_lattice():
    return lambda: sz.weights.lattice(100_000, 100_000)


def too_wide_a_band():
    data = many_places(30_000)
    return lambda: sz.weights.distance_band(data, 2.0, ("east", "north"))


def too_many_neighbors():
    data, weights = many_places(30_000), sz.weights.LearnedKNN(10_000)
    return lambda: sz.mess("y ~ 1", data, weights, coordinates=("east", "north"))


def too_many_columns():
    data = many_places(50_000)
    return lambda: sz.linear("y ~ factor(code)", data)


def too_many_draws():
    model = sz.sar(dense.FORMULA, DATA, A)
    return lambda: sz.fit(model, draws=limits.MAX_DRAWS, chains=2)


def too_many_predictions():
    data = many_places(30_000)
    model = sz.linear("y ~ east", data[:20])
    idata = sz.fit(model, draws=5_000, random_seed=0)
    return lambda: sz.predict(model, idata, data[20:])


def too_large_a_latent_field():
    data = many_places(30_000)
    model = sz.linear("y ~ east", data.assign(y=data.y.round()), likelihood="bernoulli")
    return lambda: sz.fit(model, draws=5_000)


@pytest.mark.parametrize(
    "prepare",
    [
        *(too_many_places, too_large_a_lattice, too_wide_a_band, too_many_neighbors),
        *(too_many_columns, too_many_draws, too_many_predictions, too_large_a_latent_field),
    ],
)
def test_a_request_past_a_limit_is_refused_with_its_size_before_allocating(prepare):
    request = prepare()
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match=r"\d,\d{3},\d{3}.* limit .*\d,000,000"):
            request()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The smallest of these requests would need 80 MB for a single array.
    assert peak < 40e6
