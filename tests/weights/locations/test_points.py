import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

from spatial_zoo.errors import DataError
from spatial_zoo.weights.locations.points import locate
from tests.weights.helpers import XY, frame, square


def test_mixed_and_invalid_shapes_without_a_crs():
    shapes = {
        "point": shapely.Point(3, 4),
        "line": shapely.LineString([(0, 0), (2, 0)]),
        "square": square(0, 0),
        "bow tie": shapely.Polygon([(0, 0), (4, 2), (4, 0), (0, 2)]),
    }
    data = frame(shapes)
    points = locate(data, None)
    assert_allclose(points.xy, [[3, 4], [1, 0], [0.5, 0.5], [2, 1]])
    assert not points.geographic
    assert list(data.geometry) == list(shapes.values())


def test_shape_cut_by_the_180th_meridian():
    halves = shapely.MultiPolygon([square(179, -17), square(-180, -17)])
    points = locate(frame({"fiji": halves, "other": square(-10, 0)}, crs=4326), None)
    assert_allclose(points.xy, [[180, -16.5], [-9.5, 0.5]])
    assert points.take([1]).geographic
    assert points.take([1]).xy.tolist() == [[-9.5, 0.5]]


def test_grads_become_degrees():
    assert_allclose(locate(frame({1: shapely.Point(10, 100)}, crs=4807), None).xy, [[9, 90]])


@pytest.mark.parametrize(
    ("names", "xy", "geographic"),
    [
        (("lon", "lat"), [1, 2], True),
        (("Latitude", "Longitude"), [2, 1], True),
        (("pickup_lng", "pickup_lat"), [1, 2], True),
        (("along", "plateau"), [1, 2], False),
        (XY, [1, 2], False),
    ],
)
def test_column_names_mark_degrees(names, xy, geographic):
    points = locate(pd.DataFrame([[1, 2]], columns=names), names)
    assert (points.xy.tolist(), points.geographic) == ([xy], geographic)


def test_columns_share_a_geographic_crs_only_if_they_lie_on_the_geometry():
    data = frame({1: square(10, 60)}, crs=4326)
    assert locate(data.assign(x=10.5, y=60.5), XY).geographic
    assert not locate(data.assign(x=3, y=4), XY).geographic


@pytest.mark.parametrize("shape", [None, shapely.Polygon(), shapely.Point(np.inf, 0)])
def test_unusable_shape_is_named(shape):
    with pytest.raises(DataError, match="in rows 'b'"):
        locate(frame({"a": square(0, 0), "b": shape}), None)


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        (None, "no geometry.*coordinates="),
        ("xy", "two columns"),
        (("lon", "lon"), "twice"),
        (("lon", "latt"), "Did you mean 'lat'"),
        (("lon", "gap"), "missing or infinite in rows 'b'"),
        (("lon", "text"), "not a number in rows 'b', such as '1,5'"),
        (("lon", "lat"), "out of range in rows 'a'"),
    ],
)
def test_unusable_columns(coordinates, message):
    columns = {"lon": [0, 1], "lat": [120, 0], "gap": [0, None], "text": ["1", "1,5"]}
    with pytest.raises(DataError, match=message):
        locate(pd.DataFrame(columns, index=["a", "b"]), coordinates)
