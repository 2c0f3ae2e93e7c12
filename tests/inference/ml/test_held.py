"""Maximum likelihood holds a parameter that a number fixes."""

import numpy as np
import pytest
from scipy import optimize

import spatial_zoo as sz
from spatial_zoo.errors import ComparisonError, ModelError
from spatial_zoo.inference.ml import information
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.dense import FORMULA, Dense

DATA = dense.places()
A = dense.adjacency(DATA)
CASES = [
    ("linear", {"sigma": 0.5}),
    ("sar", {"rho": 0.3}),
    ("mess", {"sigma": 0.5}),
    ("mess", {"rho": -0.3, "sigma": 0.5}),
    ("wcar", {"sigma": 1.5}),
    ("sac", {"rho": 0.2}),
    ("sac", {"rho_error": 0.2}),
    ("sac", {"sigma": 0.7}),
]


def fitted(name, **priors):
    return sz.fit_ml(getattr(sz, name)(FORMULA, DATA, A, priors=priors))


def unpacked(x, result, fixed):
    return {"beta": x[:3], **dict(zip(result.params.index[3:], x[3:], strict=True)), **fixed}


@pytest.mark.parametrize(("name", "fixed"), CASES)
def test_the_estimates_maximise_the_dense_likelihood(name, fixed):
    case, result = Dense(name, DATA, A), fitted(name, **fixed)
    assert set(result.params.index[3:]) == {"sigma", *case.rho_names} - set(fixed)
    found = optimize.minimize(
        lambda x: -case.log_likelihood(unpacked(x, result, fixed)),
        0.9 * result.params.to_numpy(),
        method="SLSQP",
        bounds=[(x - 0.15 * abs(x), x + 0.15 * abs(x)) for x in result.params],
        tol=1e-12,
    )
    assert result.log_likelihood == pytest.approx(-found.fun, abs=1e-7)
    np.testing.assert_allclose(result.params, found.x, atol=1e-4)
    assert all(f"{key} fixed at {x}" in repr(result) for key, x in fixed.items())


@pytest.mark.parametrize(("name", "fixed"), [case for case in CASES if case[0] != "sar"])
def test_the_covariance_inverts_the_information_of_the_free_parameters(name, fixed, monkeypatch):
    case, result = Dense(name, DATA, A), fitted(name, **fixed)
    x, steps = result.params.to_numpy(), 1e-4 * np.eye(len(result.params))

    def moments(x):
        return case.moments(unpacked(x, result, fixed))

    P = np.linalg.inv(moments(x)[1])
    d, S = (np.array([moments(x + h)[i] - moments(x - h)[i] for h in steps]) / 2e-4 for i in (0, 1))
    fisher = d @ P @ d.T + np.einsum("aij,bji->ab", P @ S, P @ S) / 2
    np.testing.assert_allclose(result.covariance, np.linalg.inv(fisher), rtol=1e-4, atol=1e-8)

    def height(x):
        return case.log_likelihood(unpacked(x, result, fixed))

    def slope(x):
        return np.array([height(x + h) - height(x - h) for h in steps]) / 2e-4

    hessian = np.array([slope(x + h) - slope(x - h) for h in steps]) / 2e-4
    monkeypatch.setattr(information, "EXPECTED_UP_TO", 0)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(fitted(name, **fixed).standard_errors, errors, rtol=1e-3)


def test_rho_held_at_zero_is_least_squares():
    held, plain = fitted("sar", rho=0), fitted("linear")
    np.testing.assert_allclose(held.summary(), plain.summary())
    assert held.dependence_test is None


def test_the_likelihood_ratio_tests_a_value():
    free, zero = fitted("sar"), fitted("sar", rho=0)
    test = sz.likelihood_ratio_test(zero, free)
    assert (test.statistic, test.df) == pytest.approx((free.dependence_test.statistic, 1))
    both = fitted("sac", rho=0.2, sigma=0.7)
    test = sz.likelihood_ratio_test(fitted("sar", rho=0.2, sigma=0.7), both)
    assert (test.statistic, test.df) == pytest.approx((both.dependence_test.statistic, 1))


def test_models_that_fix_other_values_are_not_nested():
    with pytest.raises(ComparisonError, match=r"fixes rho at 0\.2"):
        sz.likelihood_ratio_test(fitted("linear"), fitted("sac", rho=0.2))
    with pytest.raises(ComparisonError, match="spatial process"):
        sz.likelihood_ratio_test(fitted("sem"), fitted("sdm", rho=0))
    weighted = sz.linear(FORMULA, DATA, case_weights=np.full(len(A), 4), priors={"sigma": 1})
    with pytest.raises(ComparisonError, match="different variances"):
        sz.likelihood_ratio_test(sz.fit_ml(weighted), fitted("sar", sigma=1))


def test_the_hausman_test_uses_the_held_values():
    free = fitted("sem")
    held = fitted("sem", rho=free.params["rho"], sigma=free.params["sigma"])
    assert sz.hausman_test(held).statistic == pytest.approx(sz.hausman_test(free).statistic)


def test_the_profile_of_learned_weights_holds_them():
    fixed, weights = {"rho": -0.4, "sigma": 0.7}, LearnedKNN([3, 5], 0.8)
    model = sz.mess(FORMULA, DATA, weights, coordinates=("east", "north"), priors=fixed)
    graphs = (dense.decaying(DATA, k, 0.8) for k in (3, 5))
    heights = [sz.fit_ml(sz.mess(FORMULA, DATA, W, priors=fixed)).log_likelihood for W in graphs]
    np.testing.assert_allclose(sz.profile_weights(model)["log_likelihood"][:, 0], heights)
    assert sz.fit_ml(model).log_likelihood == pytest.approx(max(heights))


@pytest.mark.parametrize("function", [sz.drop_terms, sz.drop_places])
def test_deletion_refuses_what_it_would_estimate_again(function):
    with pytest.raises(ModelError, match="this model fixes 'rho'"):
        function(sz.mess(FORMULA, DATA, A, priors={"rho": -0.3}))
