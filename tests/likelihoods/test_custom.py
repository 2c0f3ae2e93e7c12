"""Likelihood functions as people write them."""

import geopandas as gpd
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from tests import dense
from tests.checks import log_density

PLAIN = dense.places()
DATA = gpd.GeoDataFrame(PLAIN, geometry=gpd.points_from_xy(PLAIN.east, PLAIN.north))
FIELD = np.linspace(1, 2, len(DATA))
POINT = {"beta": np.zeros(2), "sigma": 1.0, "field": FIELD}


@pytest.mark.parametrize(
    "mean",
    [
        lambda field, data: data["units"] * field,
        lambda field, data: data.units + field,
        lambda field, data: np.log(data.units) / 2 - field,
        lambda field, data: (data.units * data["b"]) / field,
        lambda field, data: data.units**field,
        lambda field, data: field * data.geometry.x.to_numpy(),
    ],
)
def test_a_column_may_stand_on_either_side_of_the_field(mean):
    model = sz.linear("y ~ a", DATA, likelihood=lambda *given: pm.Normal.dist(mean(*given), 2))
    expected = stats.norm(mean(FIELD, DATA), 2).logpdf(DATA.y).sum()
    assert log_density(model, POINT, ["y"]) == pytest.approx(expected)


def noisy(field, data):
    return pm.Normal.dist(field + pm.Normal("extra", dims="area"), 2)


def test_a_variable_by_place_serves_the_fitted_places_only():
    model = sz.linear("y ~ a", DATA[:-2], likelihood=noisy)
    point = POINT | {"field": FIELD[:-2], "extra": np.full(22, 0.5)}
    expected = stats.norm(FIELD[:-2] + 0.5, 2).logpdf(DATA.y[:-2]).sum()
    assert log_density(model, point, ["y"]) == pytest.approx(expected)
    with pytest.raises(ModelError, match="'extra' has the dim 'area'"):
        sz.predict(model, dense.as_draws(model, [POINT | {"field": FIELD[:-2]}]), DATA[-2:])
    gaps = DATA.assign(y=DATA.y.mask(DATA.index == "p1"))
    with pytest.raises(ModelError, match="'extra' has the dim 'area'"):
        sz.linear("y ~ a", gaps, likelihood=noisy, missing="impute")
