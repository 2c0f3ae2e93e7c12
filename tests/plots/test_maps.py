import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba

import spatial_zoo as sz
from spatial_zoo.plots.style import GREY


def test_values_are_matched_by_id_and_the_rest_are_grey(ax, data, mapped):
    values = data["CRIME"].drop([7, 20]).sample(frac=1, random_state=0)
    assert sz.plots.choropleth(values.rename(index="{:03}".format), data, ax=ax) is ax
    assert mapped(ax, data).to_dict() == values.to_dict()
    absent, drawn = ax.collections
    assert len(absent.get_paths()) == 2 and tuple(absent.get_facecolor()[0]) == to_rgba(GREY)
    assert drawn.get_clim() == (values.min(), values.max())


def test_signed_values_are_centred_on_zero_and_labels_stay_text(ax, data):
    sz.plots.choropleth((data["CRIME"] - 10).rename(r"$\bad_$"), data, ax=ax)
    drawn = ax.collections[0]
    assert drawn.get_clim() == (10 - data["CRIME"].max(), data["CRIME"].max() - 10)
    assert drawn.colorbar.ax.get_ylabel() == r"$\bad_$"


def test_many_points_ignore_an_outlier_in_the_scale_and_draw_it_on_top(ax):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 3)), columns=["x", "y", "v"])
    table.loc[0, "v"] = 1000
    sz.plots.choropleth(table["v"], table, coordinates=("x", "y"), ax=ax)
    drawn = ax.collections[0]
    shown = np.column_stack([drawn.get_offsets(), drawn.get_array()])
    np.testing.assert_array_equal(shown, table.sort_values("v", key=abs))
    assert (table["v"].abs() > drawn.norm.vmax).sum() == 50 and drawn.colorbar.extend == "both"


def test_holes_stay_empty_and_degrees_keep_their_shape(ax):
    ring = shapely.box(0, 58, 4, 62).difference(shapely.box(1, 59, 3, 61))
    table = gpd.GeoDataFrame({"v": [3.0]}, geometry=[ring], crs=4326)
    sz.plots.choropleth(table["v"], table, ax=ax)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    x, y = ax.transData.transform([(2, 60), (0.5, 60)]).astype(int).T
    assert (pixels[y, x] == 255).all(axis=1).tolist() == [True, False]
    assert ax.get_aspect() == pytest.approx(2)


def test_a_place_without_a_shape_is_named_and_left_out(ax, data):
    broken = data.set_geometry(data.geometry.where(data.index != 9))
    with pytest.warns(sz.errors.DataWarning, match="leaves out 9"):
        sz.plots.choropleth(data["INC"], broken, ax=ax)
    assert sorted(ax.collections[0].get_array()) == sorted(data["INC"].drop(9))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: (d["INC"].to_numpy(), d), "by id"),
        (lambda d: (d["INC"].astype(str), d), "needs numbers"),
        (lambda d: (d["INC"], d.drop(3)), "no places 3"),
        (lambda d: (d["INC"] * np.nan, d), "nothing to map"),
        (lambda d: (d["INC"], d[["INC"]]), "coordinates="),
    ],
)
def test_what_cannot_be_mapped_is_refused(data, arguments, message):
    with pytest.raises(sz.errors.DataError, match=message):
        sz.plots.choropleth(*arguments(data))


def test_only_a_call_without_axes_opens_a_pyplot_figure(ax, data):
    plt.switch_backend("agg")
    sz.plots.choropleth(data["INC"], data, ax=ax)
    assert plt.get_fignums() == []
    figure = sz.plots.choropleth(data["INC"], data).figure
    assert plt.get_fignums() == [figure.number]
    plt.close(figure)
