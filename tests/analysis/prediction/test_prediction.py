import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import BoundaryWarning, DataError, ModelError, WeightsError
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import assert_mean, assert_moments, assert_within_error, flat
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
N = 24
ALL = dense.places(30)
OLD, NEW = ALL[:N], ALL[N:].drop(columns="y")
JOINT = dense.adjacency(ALL)
XY = ("east", "north")


def standardised(truth, p, field, draw):
    """Whiten one predicted draw by the dense conditional Normal."""
    mean, C = truth.moments(p)
    gain = C[N:, :N] @ np.linalg.inv(C[:N, :N])
    root = np.linalg.cholesky(C[N:, N:] - gain @ C[:N, N:])
    return np.linalg.solve(root, draw - mean[N:] - gain @ (field - mean[:N]))


def spread(truth, count=800):
    shares = np.linspace(-0.3, 0.9, count)
    return [truth.somewhere(share) | {"sigma": 0.5 + share} for share in shares]


@pytest.mark.parametrize("name", dense.NAMES)
def test_prediction_is_the_dense_conditional_normal(name):
    truth = Dense(name, ALL, JOINT, case_weights="units")
    model = Dense(name, OLD, JOINT[:N, :N], case_weights="units").build()
    points = spread(truth)
    idata = dense.as_draws(model, points)
    draws = sz.predict(model, idata, NEW, JOINT, random_seed=0)
    assert (draws.dims, list(draws.area)) == (("chain", "draw", "area"), list(NEW.index))
    z = [standardised(truth, p, OLD.y, y) for p, y in zip(points, flat(draws), strict=True)]
    assert_moments(np.array(z), np.zeros(6), np.eye(6))
    trend = flat(sz.predict(model, idata, NEW, JOINT, kind="trend"))[::99]
    np.testing.assert_allclose(trend, [truth.moments(p)[0][N:] for p in points[::99]], atol=1e-6)


@pytest.mark.parametrize("name", ["mess", "sac", "wcar"])
def test_on_a_larger_graph_the_conditional_mean_is_exact(name):
    data = dense.places(700)
    A, n = dense.adjacency(data), 680
    truth, model = Dense(name, data, A), Dense(name, data[:n], A[:n, :n]).build()
    points = [truth.somewhere(share) | {"sigma": 1e-9} for share in np.linspace(0.4, 0.8, 30)]
    got = flat(sz.predict(model, dense.as_draws(model, points), data[n:], A))[11]
    mean, C = truth.moments(points[11])
    expected = mean[n:] + C[n:, :n] @ np.linalg.solve(C[:n, :n], truth.y[:n] - mean[:n])
    np.testing.assert_allclose(got, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BoundaryWarning")
def test_learned_weights_are_laid_anew_over_all_the_places():
    model = sz.mess_durbin(dense.FORMULA, OLD, LearnedKNN((2, 5)), coordinates=XY)
    idata = sz.fit(model, draws=200, random_seed=0)
    z = [
        standardised(
            Dense("mess_durbin", ALL, dense.decaying(ALL, p["neighbors"], p["decay"])), p, OLD.y, y
        )
        for p, y in zip(
            dense.each_draw(idata), flat(sz.predict(model, idata, NEW, random_seed=0)), strict=True
        )
    ]
    assert_moments(np.array(z), np.zeros(6), np.eye(6))


def test_imputed_responses_and_latent_fields_condition_each_draw():
    truth, rng = Dense("sar", ALL, JOINT), np.random.default_rng(0)
    absent = JOINT[N:, :N].any(axis=0)
    model = sz.sar(dense.FORMULA, OLD.assign(y=OLD.y.mask(absent)), JOINT[:N, :N], missing="impute")
    fields = np.where(absent, rng.normal(0, 5, (800, N)), OLD.y)
    points = [p | {"y_missing": y[absent]} for p, y in zip(spread(truth), fields, strict=True)]
    imputed = sz.predict(model, dense.as_draws(model, points), NEW, JOINT, random_seed=0)

    def noiseless(field, data):
        return pm.Normal.dist(field + data["east"].to_numpy(), 1e-9)

    model = sz.sar(dense.FORMULA, OLD, JOINT[:N, :N], likelihood=noiseless)
    latent = [p | {"field": y} for p, y in zip(spread(truth), fields, strict=True)]
    shifted = sz.predict(model, dense.as_draws(model, latent), NEW, JOINT, random_seed=1)
    for draws in (flat(imputed), flat(shifted) - NEW.east.to_numpy()):
        z = [standardised(truth, *row) for row in zip(points, fields, draws, strict=True)]
        assert_moments(np.array(z), np.zeros(6), np.eye(6))


def test_counts_are_predicted_on_the_response_scale():
    model = sz.linear("y ~ a", OLD.round({"y": 0}), likelihood="poisson", exposure="units")
    p = {"beta": [0.5, 0.25], "sigma": 0.4, "field": np.zeros(N)}
    counts = flat(sz.predict(model, dense.as_draws(model, [p] * 3000), NEW, random_seed=0))
    assert counts.dtype.kind == "i"
    assert_mean(counts, (NEW.units * np.exp(0.5 + 0.25 * NEW.a + 0.08)).to_numpy())


@pytest.mark.parametrize("name", ["mess", "sem", "wcar"])
def test_student_t_prediction_matches_the_density_on_a_grid(name):
    data = ALL[:26].copy()
    data.loc["p25", ["east", "north"]] = data.loc["p24", ["east", "north"]] + 0.1
    A = dense.adjacency(data)
    data.iloc[np.flatnonzero(A[24])[0], data.columns.get_loc("y")] += 8
    truth = Dense(name, data, A)
    p = truth.somewhere() | {
        "beta": np.array([2.0, 1, -0.5]) / (2 if name == "mess" else 1),
        "nu": 3,
    }
    model = Dense(name, data[:N], A[:N, :N]).build(likelihood="student_t")
    draws = flat(sz.predict(model, dense.as_draws(model, [p] * 3000), data[N:], A, random_seed=0))

    x = np.median(draws) + np.sinh(np.linspace(-5, 5, 301))
    y = np.tile(truth.y, (301, 301, 1))
    y[..., 24], y[..., 25] = x[:, None], x
    mass = special.softmax(
        truth.log_likelihood(p, y) + np.log(np.outer(np.gradient(x), np.gradient(x)))
    )
    for axis in (0, 1):
        marginal = mass.sum(axis=1 - axis)
        quantiles = np.interp(draws[:, axis], x, np.cumsum(marginal) - marginal / 2)
        assert stats.kstest(quantiles, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("name", "rho"), [("mess", -0.8), ("sdem", 0.7), ("wcar", 0.9)])
def test_ninety_percent_intervals_cover_held_out_places(name, rho):
    graph, factory, rng = sz.weights.lattice(50, 50), getattr(sz, name), np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=2500)}, index=graph.unique_ids)
    beta = [1, 2, 0.5][: 2 + (name == "sdem")]
    data["y"] = sz.simulate(factory, "~ a", data, graph, beta=beta, sigma=1, rho=rho, random_seed=1)
    # A block is held out, which leaves the graph of the fitted places as it was away from its edge.
    old, new = data[:1900], data[1900:].sample(frac=1, random_state=0)
    model = factory("y ~ a", old, graph.subgraph(old.index))
    draws = flat(sz.predict(model, sz.fit(model, 250, random_seed=0), new, graph, random_seed=0))
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    covered = (low < new.y) & (new.y < high)
    # Neighbours' misses are correlated; the error comes from the spread over strips of the block.
    strips = covered.groupby(new.index % 50 // 5).mean()
    assert_within_error(covered.mean() - 0.9, strips.std() / np.sqrt(10))


def test_splines_and_transforms_keep_what_they_learned():
    model = sz.linear(
        "y ~ scale(a) + poly(b, 2)", OLD, splines=sz.Splines(2, tensor=True), coordinates=XY
    )
    result = sz.fit_ml(model)
    twins = OLD.rename(index=lambda name: name + "'")
    everyone = flat(sz.predict(model, result, twins, kind="trend"))[0]
    assert np.mean((OLD.y - everyone) ** 2) == pytest.approx(result.params["sigma"] ** 2)
    np.testing.assert_allclose(
        flat(sz.predict(model, result, twins[:2], kind="trend"))[0], everyone[:2]
    )


def test_draws_outside_the_joint_range_of_rho_are_replaced_with_a_warning():
    truth, model = Dense("hcar", ALL, JOINT), Dense("hcar", OLD, JOINT[:N, :N]).build()
    beyond = truth.somewhere(1.001) | {"beta": np.full(3, 1e6)}
    idata = dense.as_draws(model, [truth.somewhere(0.5)] * 7 + [beyond] * 3)
    with pytest.warns(BoundaryWarning, match="3 of 10 draws"):
        assert np.abs(sz.predict(model, idata, NEW, JOINT)).max() < 100
    with pytest.raises(ModelError, match="missing='impute'"):
        sz.predict(model, dense.as_draws(model, [beyond]), NEW, JOINT)


def test_bad_requests_are_named():
    model = sz.sar(dense.FORMULA, OLD, JOINT[:N, :N])
    idata = sz.fit(model, draws=5)
    with pytest.raises(DataError, match="belong to fitted places"):
        sz.predict(model, idata, ALL, JOINT)
    with pytest.raises(WeightsError, match="fitted and the new places together"):
        sz.predict(model, idata, NEW)
    with pytest.raises(WeightsError, match="30"):
        sz.predict(model, idata, NEW, JOINT[:N, :N])
    with pytest.raises(ModelError, match="defined for sem and sdem"):
        sz.predict(model, idata, NEW, JOINT, kind="kp2")
