"""Small inputs for the tests of weights, and a view of a graph through libpysal alone."""

import geopandas as gpd
import shapely

XY = ("x", "y")


def links(graph):
    """Map each (focal, neighbour) to its non-zero weight."""
    return {pair: weight for pair, weight in graph.adjacency.items() if weight}


def neighbors(graph):
    return {place: set(others) for place, others in graph.neighbors.items()}


def frame(shapes, **options):
    """A GeoDataFrame from a mapping of ids to shapes."""
    return gpd.GeoDataFrame(geometry=list(shapes.values()), index=list(shapes), **options)


def square(x, y):
    return shapely.box(x, y, x + 1, y + 1)
