"""Give a table the shapes that another file holds for its ids."""

import pandas as pd

from spatial_zoo.errors import DataError, DataWarning, listing, warn
from spatial_zoo.weights.alignment.ids import find
from spatial_zoo.weights.locations.geometry import geometry_column


def with_shapes(table: pd.DataFrame, shapes: pd.DataFrame, file: str) -> pd.DataFrame:
    """Return the table, in its own order, with each row's shape. Both are indexed by id."""
    import geopandas

    if (geometry := geometry_column(shapes)) is None:
        raise DataError(f"{file} has no geometry. Give a GIS file, such as a GeoPackage.")
    found = find(table.index, shapes.index)
    if (found < 0).any():
        raise DataError(
            f"{file} has no shapes for the ids {listing(table.index[found < 0])}. Its own are "
            f"{listing(shapes.index, 3)}. Remove those rows, or name another of its columns in the "
            "shapes_id option."
        )
    if (shared := pd.Index(found).duplicated(keep=False)).any():
        raise DataError(
            f"The ids {listing(table.index[shared])} differ only in their spelling, and so would "
            f"share a shape of {file}. Keep one row for each place."
        )
    if len(spare := shapes.index.delete(found)):
        warn(
            f"The table has no rows for {listing(spare)}, whose shapes are left out. To keep them "
            "as neighbours, add their rows with the response blank, and use missing='impute'.",
            DataWarning,
        )
    if (own := geometry_column(table)) is not None:
        table = pd.DataFrame(table.drop(columns=own.name))
    if "geometry" in table.columns:
        raise DataError(
            "The table's column 'geometry' has the name that the shapes need. Rename it."
        )
    return geopandas.GeoDataFrame(table, geometry=geometry.array[found])
