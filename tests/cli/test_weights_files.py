"""Weights files of every format, and how the command matches them to the rows."""

from pathlib import Path

import libpysal
import numpy as np
import pytest
from scipy import io, sparse

from tests.cli.helpers import gal_text, gwt_text, rook_neighbors

CODES = rook_neighbors()
RECORDS = {i - 1000: [j - 1000 for j in js] for i, js in CODES.items()}
MATRIX = sparse.csc_array([[float(j in js) for j in RECORDS] for js in RECORDS.values()])


def write_inla(path):
    lines = (" ".join(map(str, [i, len(js), *js])) for i, js in RECORDS.items())
    path.write_text("\n".join(["36", *lines]))


def write_with_libpysal(path, kind, neighbors):
    writer = libpysal.io.open(str(path), "w", kind)
    writer.varName = "CODE"
    writer.write(libpysal.weights.W(neighbors))
    writer.close()


NUMBERED = {
    "w.gal": lambda path: path.write_text(gal_text(RECORDS)),
    "w.gwt": lambda path: path.write_text(gwt_text(RECORDS)),
    "w.graph": write_inla,
    "w.mtx": lambda path: io.mmwrite(path, MATRIX),
    "w.mat": lambda path: io.savemat(path, {"W": MATRIX}),
    "w.txt": lambda path: write_with_libpysal(path, "geobugs_text", RECORDS),
}


@pytest.mark.parametrize("name", NUMBERED)
@pytest.mark.parametrize("data", ["towns.csv", "towns.csv --id code"])
def test_numbered_places_follow_the_rows_and_say_so(fit, name, data):
    NUMBERED[name](Path(name))
    result = fit(data=data, weights=name)
    assert result.parameters == pytest.approx(fit().parameters)
    assert result.err.count("matched to the rows in their order") == 1


@pytest.mark.parametrize(
    ("name", "kind"), [("w.swm", None), ("w.dbf", "arcgis_dbf"), ("w.txt", "arcgis_text")]
)
def test_arcgis_files_name_their_id_column(fit, towns, name, kind):
    expected = fit().parameters
    towns.sample(frac=1, random_state=3).to_csv("towns.csv")
    write_with_libpysal(name, kind, CODES)
    result = fit(data="towns.csv", weights=name)
    assert result.parameters == pytest.approx(expected, rel=1e-5)
    assert "by the column 'code'" in result.err


def test_a_column_that_may_hold_the_record_numbers(fit, squares):
    expected = fit().parameters
    write_inla(Path("w.graph"))
    squares.assign(area=np.arange(1, 37)).sample(frac=1, random_state=3).to_file("towns.gpkg")
    by_row = fit(data="towns.gpkg", weights="w.graph")
    assert "the column 'area', set --id" in by_row.err
    assert "do not follow the map" in by_row.err
    by_id = fit(data="towns.gpkg --id area", weights="w.graph")
    assert by_id.parameters == pytest.approx(expected, rel=1e-5)
    assert "Warning" not in by_id.err
