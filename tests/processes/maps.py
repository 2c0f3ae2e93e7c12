"""A 3 x 3 grid, a detached pair and an island, with responses of each kind."""

import numpy as np
import pytest

from tests import dense
from tests.dense import Dense

A = dense.archipelago()
DATA = dense.places(12).assign(a=lambda d: d.a - 3, b=lambda d: d.b + 1)
DATA["exposure"] = DATA.units[::-1].to_numpy()
SIGNAL = DATA.a / 2 + np.cos(np.arange(12) / 2)
COUNTS = DATA.assign(y=np.round(DATA.exposure * np.exp(SIGNAL) / 2))
BINARY = DATA.assign(y=[1, 1, 0, 1, 0, 0, 0, 1, 0, 1, 1, 0])
POISSON = {"likelihood": "poisson", "exposure": "exposure"}
PROPER = ("bym2", "leroux")
WEIGHTED = {"case_weights": "units", "durbin": True}
QUIET = ("ignore::spatial_zoo.errors.IslandWarning", "error::RuntimeWarning")


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def field_at(truth, p, rng, size=None):
    """Draw the field, from the dense moments."""
    mean, C = truth.moments(p)
    values, vectors = np.linalg.eigh(C)
    root = vectors * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0))
    return mean + rng.standard_normal((size, len(C)) if size else len(C)) @ root.T


def counted(name, **options):
    """Return the dense model of a Poisson response, and the package's."""
    truth = Dense(name, COUNTS, A, **options)
    return truth, truth.build(**POISSON)
