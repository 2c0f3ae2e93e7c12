"""The geometry and coordinate systems of R's packages sf and sp."""

from collections.abc import Callable

import geopandas
import numpy as np
import pyproj
import shapely

from spatial_zoo.errors import DataError, DataWarning, warn
from spatial_zoo.io.r.objects import RValue

# Each type of sf: its class in shapely, and how many lists lie round its matrices of points.
_SF_TYPES: dict[str | None, tuple[Callable[..., shapely.Geometry], int]] = {
    "POINT": (lambda points: shapely.Point(*points), 0),
    "MULTIPOINT": (shapely.MultiPoint, 0),
    "LINESTRING": (shapely.LineString, 0),
    "MULTILINESTRING": (shapely.MultiLineString, 1),
    "POLYGON": (lambda rings: _polygon(rings), 1),
    "MULTIPOLYGON": (lambda parts: shapely.MultiPolygon([_polygon(p) for p in parts]), 2),
}
type _Nested = np.ndarray | list[_Nested]


def sf_geometry(column: RValue) -> geopandas.GeoSeries:
    """Return a geometry column of sf."""
    crs = dict(column.attributes["crs"].pairs()) if "crs" in column.attributes else {}
    # Before version 0.9, sf kept an EPSG code and a PROJ string in place of well-known text.
    spellings = [crs[key].strings()[0] for key in ("wkt", "input", "proj4string") if _has(crs, key)]
    if "epsg" in crs and crs["epsg"].kind in ("INT", "REAL"):
        codes = np.ma.masked_invalid(crs["epsg"].numbers()).compressed()
        spellings = [*(f"EPSG:{int(code)}" for code in codes), *spellings]
    shapes = [_sf_shape(shape) for shape in column.elements()]
    return geopandas.GeoSeries(shapes, crs=_first_crs(spellings))


def sp_geometry(spatial: RValue) -> geopandas.GeoSeries:
    """Return the polygons, lines or points of an object of sp."""
    slots = spatial.attributes
    slot = next((name for name in _SP_SLOTS if name in slots), None)
    if slot is None:
        raise _unknown(spatial.classes[0])
    system = slots["proj4string"]
    crs = _first_crs([system.text("comment"), system.text("projargs")])
    return geopandas.GeoSeries(_SP_SLOTS[slot](slots[slot]), crs=crs)


def _has(crs: dict[str, RValue], key: str) -> bool:
    return key in crs and crs[key].kind == "STR"


def _first_crs(spellings: list[str | None]) -> pyproj.CRS | None:
    stated = [spelling for spelling in spellings if spelling]
    for spelling in stated:
        try:
            return pyproj.CRS.from_user_input(spelling)
        except pyproj.exceptions.CRSError:
            continue
    if stated:
        warn(
            f"The file's coordinate system ({stated[-1][:60]!r}) is not a known one, and was left "
            "out. Set the crs option to declare it.",
            DataWarning,
        )
    return None


def _unknown(kind: str | None) -> DataError:
    return DataError(
        f"Geometry of the kind {kind} is not read. In R, convert it to points, lines or polygons "
        "with sf::st_as_sf or sf::st_cast."
    )


def _sf_shape(shape: RValue) -> shapely.Geometry | None:
    if "sfg" not in shape.classes:
        return None
    axes, kind = shape.classes[:2]
    if kind == "GEOMETRYCOLLECTION":
        return shapely.GeometryCollection([_sf_shape(part) for part in shape.elements()])
    if kind not in _SF_TYPES:
        raise _unknown(kind)
    build, depth = _SF_TYPES[kind]
    return build(_points(shape, depth, width=3 if "Z" in str(axes) else 2))


def _points(shape: RValue, depth: int, width: int) -> _Nested:
    if depth:
        return [_points(part, depth - 1, width) for part in shape.elements()]
    points = shape.matrix()[:, :width]
    # An empty point is stored as NA.
    return points[~np.isnan(points).all(axis=1)]


def _polygon(rings: list[np.ndarray]) -> shapely.Polygon:
    return shapely.Polygon(rings[0], rings[1:]) if rings else shapely.Polygon()


def _sp_polygons(place: RValue) -> shapely.Geometry:
    """Put each hole in the smallest outer ring round it; sp keeps all rings in one list."""
    outer: list[shapely.Polygon] = []
    holes: list[shapely.Polygon] = []
    for ring in place.attributes["Polygons"].elements():
        group = holes if ring.attributes["hole"].numbers()[0] else outer
        group.append(shapely.Polygon(ring.attributes["coords"].matrix()))
    parts = [[shell.exterior] for shell in outer]
    for hole in holes:
        inside = hole.representative_point()
        round_it = [i for i, s in enumerate(outer) if s.area > hole.area and s.intersects(inside)]
        if round_it:
            parts[min(round_it, key=lambda i: outer[i].area)].append(hole.exterior)
        else:
            parts.append([hole.exterior])  # An island that was drawn the wrong way round.
    polygons = [_polygon(rings) for rings in parts]
    return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)


def _sp_lines(place: RValue) -> shapely.Geometry:
    lines = [line.attributes["coords"].matrix() for line in place.attributes["Lines"].elements()]
    return shapely.LineString(lines[0]) if len(lines) == 1 else shapely.MultiLineString(lines)


def _sp_points(coords: RValue) -> list[shapely.Geometry]:
    if coords.kind == "VEC":
        return [shapely.MultiPoint(place.matrix()) for place in coords.elements()]
    return list(shapely.points(coords.matrix()))


_SP_SLOTS: dict[str, Callable[[RValue], list[shapely.Geometry]]] = {
    "polygons": lambda places: [_sp_polygons(place) for place in places.elements()],
    "lines": lambda places: [_sp_lines(place) for place in places.elements()],
    "coords": _sp_points,
}
