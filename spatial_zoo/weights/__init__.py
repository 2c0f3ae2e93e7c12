"""Spatial weights: who neighbours whom, as libpysal graphs keyed by the data's index."""

from spatial_zoo.weights.building.connection import connect
from spatial_zoo.weights.building.distance import distance_band, knn
from spatial_zoo.weights.building.lattices import lattice
from spatial_zoo.weights.building.polygons import contiguity
from spatial_zoo.weights.building.symmetry import symmetrize
from spatial_zoo.weights.formats.files import read
from spatial_zoo.weights.learned import LearnedKNN

__all__ = [
    "LearnedKNN",
    "connect",
    "contiguity",
    "distance_band",
    "knn",
    "lattice",
    "read",
    "symmetrize",
]
