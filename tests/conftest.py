import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def require(path):
    if not path.exists():
        reason = f"{path} is absent; set SPATIAL_ZOO_DATA to the folder of data that cannot ship"
        if os.environ.get("CI"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)
    return path


@pytest.fixture(autouse=True)
def _fast_engine_already_mentioned():
    """Only the first fit by NUTS in a process says so, and no test should depend on being first."""
    from spatial_zoo.inference.fit import _mentioned

    _mentioned[:] = [True]


@pytest.fixture(scope="session")
def shared_data():
    """The folder of data sets that stay out of the repository."""
    folder = os.environ.get("SPATIAL_ZOO_DATA") or ROOT.parent / "shared" / "data"
    return require(Path(folder).resolve())


@pytest.fixture(scope="session")
def reference(shared_data):
    """A function from a name, such as "glasgow", to its parsed reference values."""

    def load(name):
        path = require(shared_data.parent / "reference" / f"{name}.json")
        return json.loads(path.read_text(encoding="utf-8"))

    return load
