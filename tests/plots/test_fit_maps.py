import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import spatial_zoo as sz

SAMPLE = ("chain", "draw")


@pytest.mark.parametrize("kind", ["raw", "filtered"])
def test_residuals(ax, data, fitted, mapped, kind):
    sz.plots.residuals(*fitted, data.iloc[::-1], kind, ax=ax)
    np.testing.assert_allclose(mapped(ax, data), sz.residuals(*fitted)[kind])


def test_spline_surface_is_the_centred_fit_on_the_models_coordinates(ax, data):
    table = pd.DataFrame(data[["CRIME", "X", "Y"]])
    model = sz.linear("CRIME ~ 1", table, None, splines=1, coordinates=("X", "Y"), priors="flat")
    sz.plots.spline_surface(model, sz.fit_ml(model), table, ax=ax)
    xy = (table - table.mean())[["X", "Y"]]
    slopes = np.linalg.lstsq(xy, table["CRIME"])[0]
    points = ax.collections[0].get_offsets() - table[["X", "Y"]].mean().to_numpy()
    np.testing.assert_allclose(ax.collections[0].get_array(), points.data @ slopes)


def test_outlier_variances_are_posterior_medians(ax, data, mapped):
    model, count = sz.linear("CRIME ~ 1", data, None, likelihood="student_t", nu=4), 4000
    values = {"beta": ((*SAMPLE, "coef"), np.full((1, count, 1), 35.0))}
    posterior = xr.Dataset(values | {"sigma": (SAMPLE, np.full((1, count), 8.0))})
    sz.plots.outlier_variances(model, xr.DataTree.from_dict({"posterior": posterior}), data, ax=ax)
    levels = stats.chi2(5).cdf((4 + ((data["CRIME"] - 35) / 8) ** 2) / mapped(ax, data))
    assert np.abs(levels - 0.5).max() < 4.5 * np.sqrt(0.25 / count)


@pytest.mark.parametrize("kind", ["leverage", "rho_change"])
def test_leverage(ax, data, fitted, mapped, kind):
    sz.plots.leverage(fitted[0], data, kind, ax=ax)
    np.testing.assert_allclose(mapped(ax, data), sz.drop_places(fitted[0])[kind])
    assert ax.collections[0].colorbar.extend == "neither"


def test_spillover_rings_its_source(ax, data, fitted, mapped):
    sz.plots.spillover(*fitted, data.iloc[::-1], 20, "INC", ax=ax)
    np.testing.assert_allclose(mapped(ax, data), sz.spillover(*fitted, 20, "INC").mean(SAMPLE))
    assert data.geometry[20].centroid.coords[0] == pytest.approx(ax.lines[0].get_xydata()[0])


def test_spillover_on_a_large_map_shows_the_surroundings(ax):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2100, 4)), columns=["x", "y", "u", "v"])
    model = sz.mess("v ~ u", table, sz.weights.knn(table, 4, ("x", "y")))
    idata = sz.fit(model, draws=10, random_seed=1)
    sz.plots.spillover(model, idata, table, 7, "u", coordinates=("x", "y"), ax=ax)
    near = np.hypot(table["x"] - table["x"][7], table["y"] - table["y"][7]).nsmallest(300).index
    assert sorted(ax.collections[0].get_offsets()[:, 0]) == sorted(table["x"][near])


def test_maps_that_the_model_lacks_are_refused(data, fitted):
    with pytest.raises(sz.errors.ModelError, match="splines="):
        sz.plots.spline_surface(*fitted, data)
    with pytest.raises(sz.errors.ModelError, match="student_t"):
        sz.plots.outlier_variances(*fitted, data)
    with pytest.raises(sz.errors.ModelError, match="Did you mean 'filtered'"):
        sz.plots.residuals(*fitted, data, "filter")
