import numpy as np
import pandas as pd
import pytest

from spatial_zoo.weights.locations.degrees import could_be_degrees
from spatial_zoo.weights.locations.points import locate
from tests.weights.helpers import frame, square


@pytest.mark.parametrize(
    "names",
    [
        ("decimalLatitude", "decimalLongitude"),
        ("INTPTLAT20", "INTPTLON20"),
        ("LATDD", "LONGDD"),
        ("ylat", "xlong"),
        ("latitud", "longitud"),
        ("Breitengrad", "Längengrad"),
        ("纬度", "经度"),
    ],
)
def test_latitude_first(names):
    points = locate(pd.DataFrame([[48, 11]], columns=names), names)
    assert (points.xy.tolist(), points.geographic) == ([[11, 48]], True)


def test_metres_under_names_that_only_resemble_degrees():
    assert not locate(pd.DataFrame({"LONGM": [5e5], "LATM": [4e6]}), ("LONGM", "LATM")).geographic


@pytest.mark.parametrize(("names", "corner"), [(("a", "b"), (10, 60)), (("Y", "X"), (40, 40))])
def test_the_geometry_shows_which_column_is_latitude(names, corner):
    lon, lat = corner[0] + 0.25, corner[1] + 0.75
    data = frame({1: square(*corner)}, crs=4326).assign(**dict(zip(names, (lat, lon), strict=True)))
    points = locate(data, names)
    assert (points.xy.tolist(), points.geographic) == ([[lon, lat]], True)


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        pytest.param((68, 8), (97, 35), True, id="India"),
        pytest.param((25, -125), (49, -67), True, id="latitude first"),
        pytest.param((190, 15), (300, 70), True, id="0 to 360"),
        pytest.param((-170, -55), (175, 70), True, id="world"),
        pytest.param((0, 0), (80, 80), False, id="from the origin"),
        pytest.param((-50, -50), (50, 50), False, id="about the origin"),
        pytest.param((5, 5), (15, 15), False, id="small"),
        pytest.param((500, 30), (900, 60), False, id="large"),
    ],
)
def test_values_that_could_be_degrees(low, high, expected):
    assert could_be_degrees(np.random.default_rng(0).uniform(low, high, (200, 2))) == expected


def test_a_stray_point_at_the_origin_hides_nothing():
    xy = np.random.default_rng(0).uniform((-6, 50), (2, 58), (30, 2))
    assert could_be_degrees(np.vstack([xy, [0, 0]]))
