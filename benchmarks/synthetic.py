"""Random maps, with their rows in random order."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

import spatial_zoo as sz

FORMULA = "y ~ a + b + c + d"
XY = ("east", "north")
TRUTH = {"beta": [1, 1, -1, 0.5, 2], "sigma": 1}


def places(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    return data.assign(east=rng.uniform(0, 1e5, n), north=rng.uniform(0, 1e5, n))


def _standardised(indptr, indices):
    counts = np.diff(indptr)
    arrays = np.repeat(1 / counts, counts), indices.astype(np.int32), indptr.astype(np.int32)
    return sparse.csr_array(arrays, shape=(len(counts),) * 2).sorted_indices()


def nearest(data, k):
    xy = data[list(XY)].to_numpy()
    return _standardised(
        np.arange(len(xy) + 1) * k, KDTree(xy).query(xy, k + 1, workers=-1)[1][:, 1:].ravel()
    )


def triangulation(data):
    """Return symmetric links, six a place on average, as contiguity gives."""
    return _standardised(*Delaunay(data[list(XY)].to_numpy()).vertex_neighbor_vertices)


def with_response(name, data, W, rho, **options):
    y = sz.simulate(getattr(sz, name), FORMULA, data, W, rho=rho, random_seed=1, **TRUTH, **options)
    return data.assign(y=y)


def counts(n):
    """Return Poisson counts over a SEM's field, and their graph."""
    data = places(n)
    W = triangulation(data)
    field = with_response("sem", data, W, 0.7).y
    return data.assign(y=np.random.default_rng(0).poisson(np.exp(1 + 0.3 * field))), W
