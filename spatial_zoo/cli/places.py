"""The table with one row for each place, where the data have several."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from spatial_zoo.cli.calls import Call, Named
from spatial_zoo.cli.options import Request
from spatial_zoo.errors import DataError, DataWarning, SpatialZooError, listing, warn
from spatial_zoo.specification.keys import distinct, key_column
from spatial_zoo.weights.alignment.ids import find
from spatial_zoo.weights.locations.geometry import geometry_column


@dataclass(frozen=True)
class Places:
    """The places by id, with any shapes; and the `code` for them, unless they are the data."""

    table: pd.DataFrame
    code: str | None = None

    @property
    def named(self) -> Named:
        """The table, as printed code calls it."""
        return Named("data" if self.code is None else "places", self.table)


def places_of(data: pd.DataFrame, request: Request) -> Places:
    """Return the places that ``--area`` names, with their shapes from ``--shapes`` or the rows."""
    if (area := request.area) is None:
        return Places(data)
    ids, _ = distinct(key_column(data, area, "area"))
    if request.shapes is not None:
        return _from_file(request.shapes, ids, request)
    rows, code = (data, "data") if area in data else (data.reset_index(), "data.reset_index()")
    if len(ids) < rows[area].nunique():
        spellings = pd.Index(rows[area].unique()).difference(ids)
        raise DataError(
            f"The column {area!r} spells some ids in two ways: {listing(spellings)}. Spell each "
            "place's id alike in all of its rows."
        )
    geometry = geometry_column(rows)
    if geometry is None or _one_shape_each(np.asarray(geometry.array), rows[area]):
        table = rows.drop_duplicates(area).set_index(area)
        return Places(table, f"{code}.drop_duplicates({area!r}).set_index({area!r})")
    # No one row can stand for its place, so the place is the union of them all.
    columns = [area, geometry.name]
    try:
        table = rows[columns].dissolve(area, sort=False, observed=True)
    except shapely.errors.GEOSException as error:
        raise DataError(
            f"The rows' shapes cannot be merged by {area!r}: {error}. Mend them, or give a file "
            "with a shape for each place, as --shapes FILE."
        ) from None
    return Places(table, f"{code}[{columns!r}].dissolve({area!r}, sort=False, observed=True)")


def _one_shape_each(shapes: np.ndarray, ids: pd.Series) -> bool:
    codes, _ = pd.factorize(ids)
    first = np.unique(codes, return_index=True)[1]
    return bool(shapely.equals_exact(shapes, shapes[first[codes]]).all())


def _from_file(file: str, ids: pd.Index, request: Request) -> Places:
    options = {"id": request.shapes_id or request.area}
    if request.coordinates is None:
        options["crs"] = request.crs
    try:
        table = Call("read_data", file, **options).run()
    except SpatialZooError as error:
        advice = " --shapes-id names its column of ids." * (repr(options["id"]) in str(error))
        raise type(error)(f"--shapes {file}: {error}{advice}") from None
    if geometry_column(table) is None:
        raise DataError(f"--shapes {file} has no geometry. Give a GIS file, such as a GeoPackage.")
    # The maps look for a place's id under the name of --area.
    table = table[[table.geometry.name]].rename_axis(request.area)
    code = repr(Call("read_data", os.path.abspath(os.path.expanduser(file)), **options))
    if (found := find(ids, table.index)).min() < 0:
        raise DataError(
            f"The column {request.area!r} has places that --shapes {file} lacks: "
            f"{listing(ids[found < 0])}. Its ids are {listing(table.index, 3)}. Add those places, "
            "or name another column of ids with --shapes-id."
        )
    # Beside --area alone, a place without rows keeps its links and gets a field.
    if request.time is not None and len(spare := table.index.delete(found)):
        warn(f"The panel has no rows for {listing(spare)}, whose shapes are left out.", DataWarning)
        return Places(table.drop(index=spare), f"{code}.drop(index={spare.tolist()!r})")
    return Places(table, code)
