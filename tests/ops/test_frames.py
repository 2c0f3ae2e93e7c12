import operator

import geopandas as gpd
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

from spatial_zoo.ops.frames import beside_tensors
from tests.checks import PYTHON

PLAIN = pd.DataFrame({"n": [1.0, 2.0, 4.0]}, index=list("abc"))
MAP = gpd.GeoDataFrame(PLAIN, geometry=gpd.points_from_xy([0, 1, 2], [3, 4, 5]), crs=3857)
FIELD = np.array([0.5, 2.0, 5.0])


@pytest.mark.parametrize("frame", [PLAIN, MAP], ids=["plain", "with geometry"])
@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge"])
def test_a_column_can_stand_to_the_left_of_a_tensor(frame, name):
    apply, data, n = getattr(operator, name), beside_tensors(frame), PLAIN.n.to_numpy()
    for column, values in ((data["n"], n), (data.n / 2, n / 2), (np.log(data["n"]), np.log(n))):
        result = apply(column, pt.as_tensor(FIELD))
        np.testing.assert_allclose(result.eval(mode=PYTHON), apply(values, FIELD))
    assert apply(data["n"], 2).tolist() == apply(n, 2).tolist()


def test_the_copy_keeps_geometry_and_attributes_and_leaves_the_original_alone():
    given = MAP.rename_geometry("centre")
    given.attrs["source"] = "census"
    data = beside_tensors(given)
    assert isinstance(data, gpd.GeoDataFrame)
    assert (data.crs, data.geometry.name, data.attrs) == (MAP.crs, "centre", {"source": "census"})
    assert data["centre"].y.tolist() == [3, 4, 5]
    assert isinstance(data[data.n > 1], gpd.GeoDataFrame)
    data.loc["a", "n"] = 9
    assert (given.n["a"], type(given), type(given["n"])) == (1, gpd.GeoDataFrame, pd.Series)
    assert not isinstance(beside_tensors(PLAIN), gpd.GeoDataFrame)
