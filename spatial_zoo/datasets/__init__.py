"""Example data sets that load without a network."""

from spatial_zoo.datasets.loading import available, load, weights

__all__ = ["available", "load", "weights"]
