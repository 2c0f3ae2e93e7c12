import pickle
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import AccuracyWarning, BoundaryWarning, ModelError, OptimaWarning
from spatial_zoo.inference.ml import information
from spatial_zoo.linalg import logdet, matrix
from tests.dense import CARS, DURBIN, FORMULA, NAMES, Dense, adjacency, decaying, places

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning",
    "ignore::spatial_zoo.errors.IslandWarning",
    "ignore:The likelihood has . local maxima",
)

DATA = places(60)
A = adjacency(DATA)
VARIANTS = {
    "plain": {"A": A},
    "weighted_island": {"A": adjacency(DATA, island=5), "case_weights": "units"},
    "binary": {"A": A, "standardize": False, "durbin": True},
    "asymmetric": {"A": adjacency(DATA, symmetric=False)},
    "self_links": {"A": A + np.diag(DATA.units)},
}
CASES = [
    pytest.param(Dense(name, DATA, **options), id=f"{name}-{variant}")
    for name in NAMES
    for variant, options in VARIANTS.items()
    if not (name in CARS and variant in ("asymmetric", "self_links"))
    and (name not in DURBIN or variant == "weighted_island")
]
CASES.append(
    pytest.param(Dense("sac", DATA, A, error_weights=decaying(DATA, 6)), id="sac-two_graphs")
)


def at(dense, x):
    """Return the dense model and its parameters, from beta, sigma, the rhos and perhaps decay."""
    k = dense.Z.shape[1]
    p = {"beta": x[:k]} | dict(zip(("sigma", *dense.rho_names, "decay"), x[k:], strict=False))
    if "decay" in p:
        dense = replace(dense, A=decaying(dense.data, np.count_nonzero(dense.A[0]), p["decay"]))
    return dense, p


def derivatives(function, x, steps):
    return [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in np.diag(steps)]


def height(dense, x):
    dense, p = at(dense, x)
    L, M = dense.filters(p)
    e = M @ (L @ dense.y - dense.Z @ p["beta"])
    return stats.norm.logpdf(e, scale=p["sigma"]).sum() + np.linalg.slogdet(M @ L)[1]


def fisher(dense, x):
    def moments(x):
        there, p = at(dense, x)
        return np.vstack(there.moments(p))

    P, slopes = np.linalg.inv(moments(x)[1:]), derivatives(moments, x, np.full(len(x), 1e-6))
    means, T = np.array([s[0] for s in slopes]), np.array([P @ s[1:] for s in slopes])
    return means @ P @ means.T + np.einsum("aij,bji->ab", T, T) / 2


def profile(dense, rhos):
    L, M = dense.filters(dict(zip(dense.rho_names, rhos, strict=True)))
    beta, (sse,) = np.linalg.lstsq(M @ dense.Z, M @ L @ dense.y)[:2]
    return height(dense, np.array([*beta, np.sqrt(sse / len(L)), *rhos]))


def assert_covariance(ours, theirs, tolerance):
    scale = np.sqrt(np.outer(np.diag(theirs), np.diag(theirs)))
    assert_allclose(ours / scale, theirs / scale, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dense", CASES)
def test_maximum_and_expected_information_match_dense_algebra(dense):
    result = sz.fit_ml(dense.build())
    x, errors = result.params.to_numpy(), result.standard_errors.to_numpy()
    assert result.log_likelihood == pytest.approx(dense.log_likelihood(at(dense, x)[1]), abs=1e-7)
    score = derivatives(lambda x: height(dense, x), x, errors * 1e-5)
    assert np.abs(result.covariance.to_numpy() @ score / errors).max() < 1e-4

    grids = [np.linspace(*dense.bounds(name), 8)[1:-1] * 0.99 for name in dense.rho_names]
    for rhos in np.ndindex(*map(len, grids)):
        rhos = [grid[i] for grid, i in zip(grids, rhos, strict=True)]
        assert profile(dense, rhos) < result.log_likelihood + 1e-9

    covariance, (n, k) = np.linalg.inv(fisher(dense, x)), dense.Z.shape
    if dense.rho_names:
        independent = profile(dense, [0.0] * len(grids))
        statistic = 2 * (result.log_likelihood - independent)
        assert result.dependence_test.statistic == pytest.approx(statistic, abs=1e-7)
    else:
        covariance[:k, :k] *= n / (n - k)
    assert_covariance(result.covariance.to_numpy(), covariance, 1e-5)


def learned(name):
    data = places(80, seed=1)
    W, noise = decaying(data, 6, 0.7), np.random.default_rng(2).normal(size=80)
    spread = linalg.expm(1.5 * W)
    data["y"] = data.a + spread @ noise if name == "mess_error" else spread @ (data.a + noise / 2)
    weights = sz.weights.LearnedKNN(6, (0.3, 1))
    model = getattr(sz, name)(FORMULA, data, weights, coordinates=("east", "north"))
    return Dense(name, data, W), model


@pytest.mark.parametrize("name", ["mess", "mess_durbin", "mess_error"])
def test_decay_has_a_standard_error(name):
    dense, model = learned(name)
    result = sz.fit_ml(model)
    assert list(result.params.index[-3:]) == ["sigma", "rho", "decay"]
    covariance = np.linalg.inv(fisher(dense, result.params.to_numpy()))
    assert_covariance(result.covariance.to_numpy(), covariance, 1e-5)


@pytest.mark.parametrize("name", ["sdm", "sem", "sac", "mess", "mess_error", "wcar", "learned"])
def test_observed_information_is_the_hessian(name, monkeypatch):
    monkeypatch.setattr(information, "EXPECTED_UP_TO", 0)
    if name == "learned":
        dense, model = learned("mess_durbin")
    else:
        dense = Dense(name, DATA, A, case_weights="units")
        model = dense.build()
    result = sz.fit_ml(model)
    x, steps = result.params.to_numpy(), result.standard_errors.to_numpy() * 1e-4

    def score(x):
        return np.array(derivatives(lambda x: height(dense, x), x, steps))

    assert result.information == "observed"
    hessian = np.array(derivatives(score, x, steps))
    assert_covariance(result.covariance.to_numpy(), np.linalg.inv(-hessian), 1e-3)


@pytest.mark.parametrize("name", ["mess", "mess_error"])
@pytest.mark.parametrize("rho", [-0.5, -1.9, 1.4])
def test_mess_is_found_far_from_the_first_series(name, rho):
    # A hub makes the norm far larger than the spectral radius, so the pieces are short.
    links = A / 5
    links[0, 1:] = 0.25
    noise = np.random.default_rng(3).normal(size=60)
    spread = linalg.expm(-rho * links)
    y = spread @ (DATA.a + noise) if name == "mess" else DATA.a + spread @ noise
    dense = Dense(name, DATA.assign(y=y), links, standardize=False)
    result = sz.fit_ml(dense.build())
    best = optimize.minimize_scalar(lambda r: -profile(dense, [r]), bracket=(rho, rho + 0.1))
    assert result.params["rho"] == pytest.approx(best.x, abs=1e-5)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_splines_are_columns_like_any_other():
    model = sz.sem(FORMULA, DATA, A, splines=2, coordinates=("east", "north"))
    columns = {f"s{j}": column for j, column in enumerate(spec_of(model).spatial.smooth.T)}
    by_hand = sz.sem(f"{FORMULA} + {' + '.join(columns)}", DATA.assign(**columns), A)
    assert_allclose(sz.fit_ml(model).summary(), sz.fit_ml(by_hand).summary(), rtol=1e-5)


def test_priors_play_no_part():
    tight = sz.sar(FORMULA, DATA, A, priors={"rho": pm.Uniform.dist(-0.5, -0.4)})
    result, plain = sz.fit_ml(tight), sz.sar(FORMULA, DATA, A)
    assert result.params.equals(sz.fit_ml(plain).params)
    assert sz.impacts(plain, result).equals(sz.impacts(tight, result))
    with pytest.raises(ModelError, match="another model"):
        sz.impacts(sz.sar(FORMULA, DATA.assign(y=DATA.y**2), A), result)


def test_summary_and_pickle():
    result = pickle.loads(pickle.dumps(sz.fit_ml(sz.sar(FORMULA, DATA, A))))
    table = result.summary()
    z = result.params["rho"] / result.standard_errors["rho"]
    assert_allclose(table.loc["rho", ["z", "p_value"]], [z, stats.chi2.sf(z**2, 1)])
    assert table.index[table.z.isna()].tolist() == ["sigma"]
    assert "Spatial lag model" in repr(result)


def test_two_peaks_are_reported():
    # Without covariates, rho and rho_error can change places.
    noise, W = np.random.default_rng(4).normal(size=60), Dense("sac", DATA, A).W
    y = np.linalg.solve((np.eye(60) - 0.9 * W) @ (np.eye(60) + 0.9 * W), noise)
    with pytest.warns(OptimaWarning, match="2 local maxima"):
        first, second = sz.fit_ml(sz.sac("y ~ 1", DATA.assign(y=y), A)).optima.to_numpy()
    assert abs(first[0] - first[1]) > 1
    assert_allclose(first, second[[1, 0, 2]], atol=1e-5)


def test_flat_likelihood_has_no_standard_errors():
    # Two factors of the same sign merge, and at rho = rho_error the information is singular.
    W, y = Dense("sac", DATA, A).W, np.random.default_rng(4).normal(size=60)
    with pytest.warns(AccuracyWarning, match="do not determine"):
        result = sz.fit_ml(sz.sac("y ~ 1", DATA.assign(y=linalg.expm(2 * W) @ y), A))
    assert result.standard_errors[["rho", "rho_error"]].isna().all()


@pytest.mark.parametrize("name", ["sar", "sem"])
def test_rho_at_the_end_of_its_range(name):
    W, noise = decaying(DATA, 8), np.random.default_rng(5).normal(size=60)
    y = np.linalg.solve(np.eye(60) + 2.5 * W, noise)
    with pytest.warns(BoundaryWarning, match="rho = -1,"):
        result = sz.fit_ml(getattr(sz, name)(FORMULA, DATA.assign(y=y), W))
    assert -1 < result.params["rho"] < -1 + 1e-6
    assert result.standard_errors.isna().tolist() == [False] * 4 + [True]


def on_a_lattice(name, rho):
    path = sparse.diags_array([np.ones(39)] * 2, offsets=[-1, 1])
    links, data = sparse.csr_array(sparse.kronsum(path, path)), places(1600)
    W = sparse.diags_array(1 / links.sum(axis=1)) @ links
    noise = np.random.default_rng(6).normal(size=1600)
    data["y"] = sparse.linalg.spsolve((sparse.eye_array(1600) - rho * W).tocsc(), data.a + noise)
    matrix.clear_cache()
    model = getattr(sz, name)(FORMULA, data, links)
    matrix.clear_cache()
    return model


@pytest.mark.parametrize(("rho", "panels"), [(0.5, 1), (-0.5, 2), (0.98, 3)])
def test_log_determinants_are_taken_only_on_the_way_to_the_peak(rho, panels):
    model = on_a_lattice("sar", rho)
    result = sz.fit_ml(model)
    assert abs(result.params["rho"] - rho) < 4 * result.standard_errors["rho"]
    assert np.isfinite(spec_of(model).equation.W.log_det._table[:, 0]).sum() == panels


@pytest.mark.parametrize("rho", [0.5, 0.98])
def test_stochastic_log_determinant_keeps_its_tolerance(rho, monkeypatch):
    exact = sz.fit_ml(on_a_lattice("sar", rho))
    monkeypatch.setattr(logdet, "DIRECT_LIMIT", 100)
    model = on_a_lattice("sar", rho)
    shift = sz.fit_ml(model).params["rho"] - exact.params["rho"]
    assert spec_of(model).equation.W.log_det.error(rho) > 0
    assert abs(shift) < logdet.SHIFT_TOLERANCE * exact.standard_errors["rho"]


@pytest.mark.parametrize("call", ["fit_ml", "drop_terms", "drop_places", "profile_weights"])
def test_refusals(call):
    call = getattr(sz, call)
    with pytest.raises(ModelError, match="likelihood='normal'.*'student_t'"):
        call(sz.mess(FORMULA, DATA, A, likelihood="student_t"))
    with pytest.raises(ModelError, match="lacks 1.*missing='drop'"):
        call(sz.mess(FORMULA, DATA.assign(y=DATA.y.drop("p3")), A, missing="impute"))
    with sz.mess(FORMULA, DATA, A) as changed:
        pm.Potential("penalty", -(changed["rho"] ** 2))
    with pytest.raises(ModelError, match="changed after it was built"):
        call(changed)


def test_column_named_like_a_parameter():
    data = DATA.assign(rho=DATA.a)
    with pytest.raises(ModelError, match=r"I\(rho\)"):
        sz.fit_ml(sz.sar("y ~ rho", data, A))
    assert "I(rho)" in sz.fit_ml(sz.sar("y ~ I(rho)", data, A)).params
