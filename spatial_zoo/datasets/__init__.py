"""Example data sets; those that may not ship are downloaded on first use."""

from spatial_zoo.datasets.loading import available, load, weights

__all__ = ["available", "load", "weights"]
