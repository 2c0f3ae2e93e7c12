import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import spatial_zoo as sz
from spatial_zoo.errors import BoundaryWarning, ModelError
from spatial_zoo.weights import LearnedKNN
from tests.dense import FORMULA, decaying, places

XY = {"coordinates": ("east", "north")}


def simulated(neighbors=5, decay=0.75, rho=-1.2):
    data = places(150)
    noise = np.random.default_rng(1).normal(0, 0.3, 150)
    return data.assign(y=linalg.expm(-rho * decaying(data, neighbors, decay)) @ (data.a + noise))


@pytest.mark.parametrize(
    ("name", "rho", "options"),
    [
        ("mess", -1.2, {"case_weights": "units", "splines": 2}),
        ("mess", -2.8, {}),
        ("mess", -5.0, {}),
        ("mess_durbin", 0.5, {}),
        ("mess_error", -1.2, {"durbin": True, "case_weights": "units"}),
    ],
)
def test_profile_matches_fits_on_fixed_graphs(name, rho, options):
    data, factory = simulated(rho=rho), getattr(sz, name)
    model = factory(FORMULA, data, LearnedKNN([1, 5, 9]), **XY, **options)
    profile = sz.profile_weights(model, decay=[1, 0.4])
    assert profile.rho.dims == ("neighbors", "decay")
    assert profile.decay.to_numpy().tolist() == [0.4, 1]
    for (k, decay), row in profile.to_dataframe().iterrows():
        fixed = sz.fit_ml(factory(FORMULA, data, decaying(data, k, decay), **XY, **options))
        assert_allclose(row, [fixed.log_likelihood, fixed.params["rho"]], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["mess", "mess_durbin"])
def test_fit_is_the_top_of_a_fine_profile(name):
    data, factory = simulated(), getattr(sz, name)
    model = factory(FORMULA, data, LearnedKNN(range(3, 9)), **XY)
    result = sz.fit_ml(model)
    fine = sz.profile_weights(model, np.linspace(0.5, 1, 101)).log_likelihood.to_series()
    assert list(result.params.index[-4:]) == ["sigma", "rho", "decay", "neighbors"]
    assert_allclose(result.params[["neighbors", "decay"]], fine.idxmax(), atol=0.005)
    assert fine.max() <= result.log_likelihood < fine.max() + 0.05
    assert result.standard_errors.isna().tolist()[-4:] == [False, False, False, True]
    assert np.isnan(result.dependence_test.p_value)

    W = decaying(data, int(result.params["neighbors"]), result.params["decay"])
    fixed = factory(FORMULA, data, W)
    assert_allclose(sz.impacts(model, result).direct, sz.impacts(fixed, sz.fit_ml(fixed)).direct)


def test_default_decays_span_the_range():
    def decays(given):
        return sz.profile_weights(sz.mess(FORMULA, simulated(), LearnedKNN(4, given), **XY)).decay

    assert_allclose(decays((0.4, 1)), [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
    assert_allclose(decays(0.8), [0.8])


def test_fixed_values_are_not_parameters():
    data = simulated()
    result = sz.fit_ml(sz.mess(FORMULA, data, LearnedKNN(4, 0.8), **XY))
    fixed = sz.fit_ml(sz.mess(FORMULA, data, decaying(data, 4, 0.8)))
    assert_allclose(result.summary(), fixed.summary(), rtol=1e-6)
    assert result.dependence_test.p_value == pytest.approx(fixed.dependence_test.p_value, 1e-6, 0)


@pytest.mark.parametrize(
    ("weights", "name", "end"),
    [
        (LearnedKNN([2, 3, 4], 0.75), "neighbors", 4),
        (LearnedKNN(5, (0.9, 1)), "decay", 0.9),
        (LearnedKNN(2, (0.2, 0.4)), "decay", 0.4),
    ],
)
def test_estimate_at_the_end_of_its_range(weights, name, end):
    with pytest.warns(BoundaryWarning, match=f"{name} = {end},.*Widen"):
        result = sz.fit_ml(sz.mess(FORMULA, simulated(), weights, **XY))
    assert result.params[name] == end
    assert result.params.index[result.standard_errors.isna()].tolist() == [name]


@pytest.mark.filterwarnings("error")
def test_one_neighbour_leaves_the_decay_undetermined():
    result = sz.fit_ml(sz.mess(FORMULA, simulated(1), LearnedKNN([1, 4, 8], (0.8, 1)), **XY))
    assert result.params["neighbors"] == 1
    assert result.standard_errors.isna().tolist()[-3:] == [False, True, True]


def test_refusals():
    data = simulated()
    with pytest.raises(ModelError, match="graph is fixed"):
        sz.profile_weights(sz.mess(FORMULA, data, decaying(data, 4)))
    model = sz.mess(FORMULA, data, LearnedKNN(4), **XY)
    for decay in (0, 7, [], "high", [0.5, np.nan]):
        with pytest.raises(ModelError, match="above 0 and at most 1"):
            sz.profile_weights(model, decay)
