import io

import pytest
from matplotlib.figure import Figure

import spatial_zoo as sz


@pytest.fixture
def ax():
    """Axes that pyplot does not know, rendered at the end so that a late failure shows."""
    figure = Figure()
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), dpi=30)


@pytest.fixture(scope="session")
def data():
    return sz.datasets.load("columbus")


@pytest.fixture(scope="session")
def graph():
    return sz.datasets.weights("columbus")


@pytest.fixture(scope="session")
def fitted(data, graph):
    model = sz.mess("CRIME ~ INC + HOVAL", data, graph)
    return model, sz.fit(model, draws=100, chains=2, random_seed=1)


@pytest.fixture(scope="session")
def mapped():
    """A function that reads a map back: the value on the polygon drawn at each place."""

    def read(ax, data):
        drawn, inside = ax.collections[-1], data.representative_point()
        paths, values = drawn.get_paths(), drawn.get_array()
        found = inside.map(lambda p: [path.contains_point((p.x, p.y)) for path in paths])
        return found[found.map(any)].map(lambda hits: float(values[hits.index(True)]))

    return read
