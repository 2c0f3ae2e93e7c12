"""Maps of panels, of groups and of rows in places."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import spatial_zoo as sz
from spatial_zoo.errors import DataError, ModelError
from tests.layouts import PLACES, Nested, case

PANEL = case("sar", groups=True, absent=(3, 20))
COUNTS = case("wcar", Nested, likelihood="poisson", exposure="units", absent=(1,))
XY = "east", "north"


def drawn(plot, *arguments, **options):
    """Return the values on a map of points, by place, and its title."""
    ax = plot(*arguments, ax=Figure().add_subplot(), **options)
    points = ax.collections[-1]
    place = dict(zip(PLACES.east, PLACES.index, strict=True))
    ids = [place[east] for east in points.get_offsets()[:, 0]]
    return pd.Series(points.get_array().data, ids).sort_index(), ax.get_title()


def located(data):
    return gpd.GeoDataFrame(data, geometry=gpd.points_from_xy(data.east, data.north))


def tables(layout):
    long = located(layout.data.sample(frac=1, random_state=0))
    return (
        long,
        long.set_index("place"),
        located(PLACES),
        located(PLACES).reset_index(names="place"),
    )


def test_one_period_on_any_table():
    model, draws = PANEL.model, PANEL.draws(PANEL.points())
    raw, means = sz.residuals(model, draws).raw, sz.fitted(model, draws)
    indexed = located(PANEL.data).set_index(["place", "year"])
    for data in (*tables(PANEL), indexed):
        for period, year in (None, 2003), (2001, 2001):
            mean = means.sel(time=year).mean(("chain", "draw")).to_series().dropna()
            for expected, (values, title) in (
                (raw[:, year], drawn(sz.plots.residuals, model, draws, data, "raw", period=period)),
                (raw[:, year], drawn(sz.plots.choropleth, raw, data, period=period)),
                (mean, drawn(sz.plots.choropleth, means, data, period=period)),
                (mean, drawn(sz.plots.choropleth, means.sel(time=year), data)),
            ):
                assert values.to_dict() == pytest.approx(expected.to_dict())
                assert title == f"year {year}"
    with pytest.raises(ModelError, match="not one of the periods"):
        sz.plots.choropleth(raw, indexed, period=1999)
    with pytest.raises(ModelError, match="belongs to a panel"):
        sz.plots.choropleth(PLACES.a, located(PLACES), period=2001)
    with pytest.raises(DataError, match="column 'place' has no places"):
        sz.plots.residuals(model, draws, located(PANEL.data.query("place != 'p1'")))


def test_places_that_are_pairs_are_not_periods():
    data = located(PLACES).set_axis(pd.MultiIndex.from_product([list("abc"), range(3)]))
    values, title = drawn(sz.plots.choropleth, data.a, data)
    assert (values.to_dict(), title) == (PLACES.a.to_dict(), "")


def test_each_place_takes_the_value_of_its_group():
    data = located(PLACES).assign(g=np.arange(9) // 3)
    effects = xr.DataArray([7.0, 5.0, 6.0], {"g__factor_dim": [2, 0, 1]})
    assert_allclose(drawn(sz.plots.choropleth, effects, data)[0], 5 + data.g)
    plain = effects.to_series().rename_axis(None)
    assert_allclose(drawn(sz.plots.choropleth, plain, data, area="g")[0], 5 + data.g)


def test_the_other_maps_of_a_panel():
    layout = case("mess", likelihood="student_t", nu=4, absent=(20,))
    model, draws, data = layout.model, layout.draws(layout.points()), located(layout.data)
    values, title = drawn(sz.plots.spillover, model, draws, data, "p1", "a", period=2002)
    assert_allclose(values, sz.spillover(model, draws, "p1", "a", period=2002)[0].mean("draw"))
    assert title.endswith("year 2002")
    v = sz.outlier_variances(model, draws, 0).sel(time=2003).dropna("area")
    assert_allclose(drawn(sz.plots.outlier_variances, model, draws, data)[0], v[0].median("draw"))
    p = sz.exceedance(model, draws, 1.0)[:, 2003]
    assert_allclose(drawn(sz.plots.exceedance, model, draws, data, 1.0)[0], p)
    model = case("mess").model
    assert_allclose(
        drawn(sz.plots.leverage, model, data)[0], sz.drop_places(model).leverage[:, 2003]
    )


def test_the_spline_surface_of_a_dynamic_panel_has_none_of_the_past():
    layout = case("linear", dynamic=True, splines=2, coordinates=XY)
    names = np.array(layout.model.coords["coef"])
    beta = np.char.endswith(names, "lag_y") * 1.0
    draws = layout.draws([{"beta": beta, "sigma": 1.0}])
    assert not drawn(sz.plots.spline_surface, layout.model, draws, layout.data)[0].any()


def test_rows_in_places_are_added_up():
    model, points, rows = COUNTS.model, COUNTS.points(20), COUNTS.data
    draws = COUNTS.draws(points)
    counts = pd.DataFrame(
        [rows.units * np.exp(COUNTS.mean(p) + p["field"][COUNTS.codes]) for p in points]
    )
    rates = counts.T.groupby(COUNTS.codes).sum().T / rows.units.groupby(COUNTS.codes).sum()
    field = np.mean([p["field"] for p in points], axis=0)
    for data in tables(COUNTS):
        risk = drawn(sz.plots.relative_risk, model, draws, data, reference=1)[0]
        assert_allclose(risk, rates.mean())
        assert_allclose(
            drawn(sz.plots.exceedance, model, draws, data, 1.5)[0], (rates > 1.5).mean()
        )
        values = drawn(sz.plots.residuals, model, draws, data, "raw")[0]
        assert_allclose(values, field if len(data) == len(PLACES) else field[:-1])
        spread = drawn(sz.plots.spillover, model, draws, data, "p3", "a")[0]
        assert_allclose(spread, np.eye(8)[3] * np.mean([p["beta"][1] for p in points]))
