import io
import sys

import pytest

import spatial_zoo as sz
from spatial_zoo import progress
from tests import dense


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "options", "variable", "shown"),
    [
        (Terminal, {}, "1", True),
        (Terminal, {"progressbar": False}, "1", False),
        (Terminal, {}, "0", False),
        (io.StringIO, {}, "1", False),
    ],
    ids=["terminal", "argument", "variable", "log"],
)
def test_a_bar_shows_only_where_it_is_wanted_and_watched(
    monkeypatch, stream, options, variable, shown
):
    data = dense.places()
    models = {
        name: getattr(sz, name)(dense.FORMULA, data, dense.adjacency(data))
        for name in ("sar", "sem")
    }
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("SPATIAL_ZOO_PROGRESS", variable)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert len(sz.compare(models, **options)) == 2
    assert bool(sys.stderr.getvalue()) == shown
