"""Maximum likelihood against R's spatialreg."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ComparisonError, SpatialZooWarning

FORMULA = (
    "log(median) ~ CRIM + ZN + INDUS + CHAS + I((10*NOX)**2) + I(RM**2) + AGE + log(DIS)"
    " + log(RAD) + TAX + PTRATIO + I(BB/100) + log(LSTAT/100)"
)
SETS = {"boston_489": "boston", "boston_94": "boston_zones"}
MODELS = ["OLS", "SLX", "SLM", "SDM", "SEM", "SDEM", "SAC", "GNM", "OLSw", "SLXw", "SEMw", "SDEMw"]
each_set = pytest.mark.parametrize("places", SETS)


@cache
def example(name):
    return sz.datasets.load(name), sz.datasets.weights(name)


@cache
def fitted(places, name):
    plain = name.removesuffix("w")
    factory = getattr(sz, {"OLS": "linear", "SLM": "sar"}.get(plain, plain.lower()))
    case_weights = "units" if name != plain else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatialZooWarning)
        model = factory(FORMULA, *example(SETS[places]), missing="drop", case_weights=case_weights)
        return model, sz.fit_ml(model)


@pytest.fixture(scope="module")
def boston(reference):
    return reference("boston")


def assert_same_test(test, expected):
    assert test.df == expected["df"]
    assert test.statistic == pytest.approx(expected["statistic"], rel=1e-5)
    assert test.p_value == pytest.approx(expected["p_value"], rel=1e-3, abs=1e-15)


@each_set
@pytest.mark.parametrize("name", MODELS)
def test_fit(boston, places, name):
    expected, (model, result) = boston[places]["models"][name], fitted(places, name)
    k, rhos = len(expected["coefficients"]), [key for key in ("rho", "lambda") if key in expected]
    values = [*expected["coefficients"].values(), expected["sigma2"] ** 0.5]
    assert_allclose(result.params, values + [expected[key] for key in rhos], rtol=0, atol=1e-4)
    assert list(result.params.index[k:]) == ["sigma", "rho", "rho_error"][: 1 + len(rhos)]
    assert result.log_likelihood == pytest.approx(expected["logLik"], abs=1e-4)
    assert result.aic == pytest.approx(2 * (expected["n_parameters"] - expected["logLik"]))

    errors = result.standard_errors.to_numpy()
    assert_allclose(errors[:k], list(expected["std_errors"].values()), rtol=1e-4)
    if not name.endswith("w"):
        assert_allclose(errors[k + 1 :], [expected[f"{key}_se"] for key in rhos], rtol=1e-4)

    if name == "GNM":
        against_ols = sz.likelihood_ratio_test(fitted(places, "OLS")[1], result)
        assert_same_test(against_ols, expected["LR_vs_nonspatial"])
    elif rhos:
        assert_same_test(result.dependence_test, expected["LR_vs_nonspatial"])
    else:
        assert result.dependence_test is None
    if "hausman_textbook" in expected:
        assert_same_test(sz.hausman_test(result), expected["hausman_textbook"])
    for kind, effects in expected.get("impacts_exact", {}).items():
        ours = sz.impacts(model, result)[kind].squeeze()
        assert_allclose(ours, list(effects.values()), rtol=1e-4, atol=1e-6)


@each_set
@pytest.mark.parametrize("name", ["SEMw", "SDEMw"])
def test_spatialreg_leaves_case_weights_out_of_the_error_of_rho(boston, places, name):
    model, result = fitted(places, name)
    spatial = spec_of(model).spatial
    W, root = spatial.graph.csr.toarray(), np.sqrt(spatial.precisions)
    G = W @ np.linalg.inv(np.eye(len(W)) - result.params["rho"] * W)

    def error(K):
        return (np.sum(K * K.T) + np.sum(K**2) - 2 * np.trace(K) ** 2 / len(K)) ** -0.5

    assert error(G) == pytest.approx(boston[places]["models"][name]["lambda_se"], rel=1e-5)
    assert error(root[:, None] * G / root) == pytest.approx(result.standard_errors["rho"])


@each_set
def test_likelihood_ratios(boston, places):
    for pair, expected in boston[places]["LR"].items():
        results = [fitted(places, name)[1] for name in pair.split("_vs_")]
        if expected["statistic"] > 0:
            assert_same_test(sz.likelihood_ratio_test(*results), expected)
        else:
            with pytest.raises(ComparisonError, match="with islands"):
                sz.likelihood_ratio_test(*results)


@each_set
@pytest.mark.parametrize("name", ["SAC", "GNM"])
def test_local_maxima(boston, places, name):
    (expected,) = boston[places]["models"][name]["local_maxima_multistart"]
    model, result = fitted(places, name)
    assert_allclose(result.optima.iloc[0], list(expected.values()), rtol=0, atol=1e-4)
    # The island gives the tracts a lower peak, above rho_error = 0.99, that the reference lacks.
    assert len(result.optima) == {"boston_489": 2, "boston_94": 1}[places]

    spec = spec_of(model)
    W, Z, n = spec.equation.W.csr.toarray(), spec.equation.Z, len(spec.y)
    eigenvalues = np.linalg.eigvals(W).real

    def height(rho, rho_error):
        y = spec.y - rho * W @ spec.y
        (sse,) = np.linalg.lstsq(Z - rho_error * W @ Z, y - rho_error * W @ y)[1]
        jacobian = np.log((1 - rho * eigenvalues) * (1 - rho_error * eigenvalues)).sum()
        return jacobian - n / 2 * np.log(2 * np.pi * np.e * sse / n)

    for *at, top in result.optima.to_numpy():
        found = optimize.minimize(
            lambda x: -height(*x),
            at,
            method="Nelder-Mead",
            options={"initial_simplex": at - 5e-4 * np.eye(3, 2), "fatol": 1e-8},
        )
        assert_allclose([*found.x, -found.fun], [*at, top], rtol=0, atol=1e-4)


@pytest.mark.parametrize(("kind", "key"), [("trend", "TS"), ("kp2", "KP2"), ("kp5", "KP5")])
def test_predictions(boston, kind, key):
    (data, weights), rows = example("boston"), boston["predictions_SDEM_489"]
    new = data.loc[[row["id"] for row in rows]]
    predicted = sz.predict(*fitted("boston_489", "SDEM"), new, weights, kind=kind).squeeze()
    assert predicted.shape == (17,)
    assert_allclose(predicted, [row["log"][key] for row in rows], rtol=0, atol=1e-5)


def lucas(name):
    return getattr(sz, name)(sz.datasets.available().formula["lucas"], *example("lucas"))


@pytest.mark.parametrize(
    ("name", "rho", "height"), [("sar", 0.522814, -7670.3624), ("mess", -0.5543, None)]
)
def test_lucas_lag_models(name, rho, height):
    result = sz.fit_ml(lucas(name))
    assert result.params["rho"] == pytest.approx(rho, abs=5e-5 if height is None else 1e-6)
    assert height is None or result.log_likelihood == pytest.approx(height, abs=1e-4)


def test_lucas_error_model():
    model = lucas("sem")
    result, spec = sz.fit_ml(model), spec_of(model)
    assert result.log_likelihood == pytest.approx(-9180.4579, abs=1e-4)

    def height(rho):
        A = (sparse.eye_array(len(spec.y)) - rho * spec.equation.W.csr).tocsc()
        (sse,) = np.linalg.lstsq(A @ spec.design.X, A @ spec.y)[1]
        return np.log(np.abs(splu(A).U.diagonal())).sum() - len(spec.y) / 2 * np.log(sse)

    # spatialreg's 0.619405 is 2e-6 short of the peak; one Newton step from it gives the peak.
    down, centre, up = (height(0.619405 + h) for h in (-1e-4, 0, 1e-4))
    curvature = (2 * centre - up - down) / 1e-8
    peak = 0.619405 + (up - down) / 2e-4 / curvature
    assert result.params["rho"] == pytest.approx(peak, abs=2e-7)
    assert result.information == "observed"
    assert result.standard_errors["rho"] == pytest.approx(curvature**-0.5, rel=1e-3)
