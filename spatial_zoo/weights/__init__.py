"""Spatial weights: who neighbours whom, as libpysal graphs keyed by the data's index."""

from spatial_zoo.weights.connection import connect
from spatial_zoo.weights.distance import distance_band, knn
from spatial_zoo.weights.files import read
from spatial_zoo.weights.lattices import lattice
from spatial_zoo.weights.learned import LearnedKNN
from spatial_zoo.weights.polygons import contiguity
from spatial_zoo.weights.symmetry import symmetrize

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
