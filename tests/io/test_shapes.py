"""A table in one file, and its shapes in another."""

import geopandas as gpd
import pytest
import shapely

from spatial_zoo.errors import DataError, DataWarning
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")


@pytest.fixture
def join(tmp_path):
    """The shape of the place 00k has the area k."""
    outlines = [shapely.box(0, 0, k, 1) for k in (1, 2, 3)]
    shapes = gpd.GeoDataFrame({"GEOID": ["001", "002", "003"]}, geometry=outlines, crs=3857)
    shapes.to_file(tmp_path / "map.shp")

    def join(ids, **options):
        (tmp_path / "a.csv").write_text("key,x\n" + "".join(f"{i},5\n" for i in ids))
        usual = {"id": "key", "shapes": tmp_path / "map.shp", "shapes_id": "GEOID"}
        return read_data(tmp_path / "a.csv", **usual | options)

    return join


def test_each_row_takes_the_shape_of_its_id(join):
    table = join([3, 1, 2])
    assert list(table.area.items()) == [(3, 3), (1, 1), (2, 2)]
    assert (table.crs.to_epsg(), list(table)) == (3857, ["x", "geometry"])


def test_shapes_without_rows_are_reported(join):
    with pytest.warns(DataWarning, match="no rows for '002'"):
        assert join([3, 1]).area.tolist() == [3, 1]


@pytest.mark.parametrize(
    ("ids", "options", "message"),
    [
        ([1, 2, 4], {}, "no shapes for the ids 4. Its own are '001'"),
        (["01", "1", "2"], {}, "differ only in their spelling"),
        ([1, 2], {"id": None}, "Set the id option"),
        ([1, 2], {"shapes_id": None}, "map.shp.*'key'.*shapes_id option"),
        ([1, 2], {"shapes": None}, "Set the shapes option"),
        ([1, 2], {"coordinates": ("x", "key")}, "Keep one of them"),
    ],
)
def test_refusals(join, ids, options, message):
    with pytest.raises(DataError, match=message):
        join(ids, **options)
