import json
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box

from spatial_zoo.cli import main
from tests.cli.helpers import SIDE, gal_text, rook_neighbors


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def means(self):
        return {row["name"]: row["mean"] for row in self.json["coefficients"]}

    @property
    def parameters(self):
        """The means of rho and sigma. Unlike beta's, their draws survive a change of row order."""
        return self.means["rho"], self.means["sigma"]

    @property
    def error(self):
        """The one message of a refusal."""
        assert (self.status, self.out) == (1, "")
        (message,) = [line for line in self.err.splitlines() if line.startswith("Error: ")]
        assert self.err.endswith(f"{message}\n")
        return message


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. Later arguments are not split."""
    monkeypatch.chdir(tmp_path)

    def run(words, *arguments):
        with pytest.raises(SystemExit) as stop:
            main([*words.split(), *arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def towns(tmp_path):
    """A square lattice with a dependent response, also saved as towns.csv and towns.gal."""
    rng, n = np.random.default_rng(5), SIDE**2
    row, col = np.divmod(np.arange(n), SIDE)
    A = (abs(row[:, None] - row) + abs(col[:, None] - col) == 1).astype(float)
    a, b = rng.normal(size=n).round(3), rng.uniform(1, 9, n).round(3)
    y = np.linalg.solve(np.eye(n) - 0.6 * A / A.sum(1)[:, None], 2 * a - b + rng.normal(size=n))
    table = pd.DataFrame(
        {"y": y.round(3), "a": a, "b": b, "east": col, "north": row},
        pd.RangeIndex(1001, 1001 + n, name="code"),
    )
    table.to_csv(tmp_path / "towns.csv")
    (tmp_path / "towns.gal").write_text(gal_text(rook_neighbors()))
    return table


@pytest.fixture
def squares(towns):
    """The towns as polygons."""
    shapes = box(towns["east"], towns["north"], towns["east"] + 1, towns["north"] + 1)
    return gpd.GeoDataFrame(towns, geometry=np.asarray(shapes), crs=3857)


@pytest.fixture
def fit(cli, towns):
    """Fit the towns, or whatever has been written in their place, and ask for JSON."""

    def run(extra="", formula="y ~ a + b", model="sar", data="towns.csv --id code", weights=None):
        common = f"--weights {weights or 'towns.gal'} --draws 200 --chains 1 --format json"
        return cli(f"fit {data} --model {model} {common} {extra}", "--formula", formula)

    return run
