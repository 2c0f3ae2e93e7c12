from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from spatial_zoo.errors import DataWarning, LimitError, WeightsError
from spatial_zoo.weights import read
from spatial_zoo.weights.alignment.align import align
from spatial_zoo.weights.formats.files import id_column
from tests.weights.helpers import links, neighbors

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.SpatialZooWarning")

EXAMPLES = Path(libpysal.__file__).with_name("examples")
BANNER = "%%MatrixMarket matrix coordinate"
# One link runs one way, and place 3 is an island.
GRAPH = {1: {2}, 2: {1, 4}, 3: set(), 4: {1, 2}}
DENSE = np.array([[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [1, 1, 0, 0]], dtype=float)
NUMBERED = {
    "a.graph": "4\n1 1 2\n2 2 1 4\n3 0\n4 2 1 2\n",
    "unnamed inla": "4\n3 0\n4 2 1 2\n1 1 2\n2 2 1 4\n",
    "wrapped.adj": "# four places\n4\n1 1 2 2 2\n1 4 3 0 4 2 1 2\n",
    "a.gal": "4\n4 2\n1 2\n1 1\n2\n2 2\n1 4\n3 0\n",
    "a.gwt": "4\n2 1 1\n1 2 1\n2 4 1\n4 1 1\n4 2 1\n",
    "a.mtx": f"{BANNER} pattern general\n% by hand\n4 4 5\n1 2\n2 1\n2 4\n4 1\n4 2",
    "bugs.txt": "list(sumNumNeigh=5, # num = c(9)\nadj = c(2, 1,4,\n1, 2), num = c(1L,2L,0L,2L))",
}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="weights", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", NUMBERED)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_numbered_formats(saved, name, encoding):
    path = saved(NUMBERED[name].replace("\n", "\r\n"), name, encoding)
    assert neighbors(read(path)) == GRAPH


@pytest.mark.parametrize("name", NUMBERED)
def test_numbered_places_take_other_ids_only_when_asked(saved, name):
    path = saved(NUMBERED[name], name)
    for index in (pd.Index(["d", "a", "c", "b"]), pd.RangeIndex(4)):
        assert (align(read(path, ids=index), index).toarray() == DENSE).all()
        with pytest.raises(WeightsError, match=r"different ids.*ids=data\.index"):
            align(read(path), index)


@pytest.mark.parametrize("name", NUMBERED)
def test_ids_that_are_the_numbers_themselves(saved, name):
    index = pd.Index([2, 3, 4, 1])
    graph = read(saved(NUMBERED[name], name), ids=index)
    assert neighbors(graph) == GRAPH
    with pytest.warns(DataWarning, match="ids or positions"):
        align(graph, index)


def test_a_named_id_column_settles_the_match(saved):
    path = saved(NUMBERED["a.gwt"].replace("4", '1 4 "my map" "the id"', 1))
    assert id_column(path) == "the id"
    assert neighbors(read(path)) == GRAPH
    assert (align(read(path), pd.Index([4, 3, 2, 1])).toarray() == DENSE[::-1, ::-1]).all()


def test_inla_may_count_from_zero(saved):
    assert neighbors(read(saved("3\n0 2 1 2\n1 1 0\n2 1 0"))) == {0: {1, 2}, 1: {0}, 2: {0}}


@pytest.mark.parametrize(("header", "island"), [("3", 2), ("0 3 Unknown Unknown", 0)])
def test_islands_that_hide_where_the_numbers_start(saved, header, island):
    with pytest.warns(DataWarning, match="where its numbers start"):
        graph = read(saved(f"{header}\n1 2 1\n2 1 1\n"), ids=range(3))
    assert list(graph.isolates) == [island]


@pytest.mark.parametrize("convert", [np.array, sparse.csc_array])
def test_matrices_that_scipy_writes(tmp_path, convert):
    values = DENSE * [1, 2, 3, 0.5]
    io.mmwrite(tmp_path / "w.mtx", convert(values))
    io.savemat(tmp_path / "w.mat", {"n": 4, "xy": np.ones((4, 2)), "W": convert(values)})
    io.savemat(tmp_path / "old.mat", {"W": convert(values)}, format="4")
    for name in ("w.mtx", "w.mat", "old.mat"):
        assert (read(tmp_path / name).sparse.toarray() == values).all()
        assert (read(tmp_path / name, binary=True).sparse.toarray() == DENSE).all()


def test_symmetric_matrix_market(saved):
    path = saved(f"{BANNER} real symmetric\n2 2 1\n2 1 2.5e-1\n")
    assert links(read(path)) == {(1, 2): 0.25, (2, 1): 0.25}


def test_geobugs_weights(saved):
    path = saved("list(num = c(1, 1), adj = c(2, 1), weights = c(.5, 2))")
    assert links(read(path)) == {(1, 2): 0.5, (2, 1): 2}


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully", "ignore:DBF relating")
@pytest.mark.parametrize(
    ("file", "kind", "column"),
    [
        ("wmat/ohio.swm", None, "RECORD_ID"),
        ("wmat/us48_CONTIGUITY_EDGES_ONLY.swm", None, "ST_FIP_INT"),
        ("arcgis/arcgis_ohio.dbf", "arcgis_dbf", "RECORD_ID"),
        ("arcgis/arcgis_txt.txt", "arcgis_text", "StationID"),
        ("wmat/geobugs_scot", "geobugs_text", None),
        ("wmat/wmat.mtx", None, None),
    ],
)
def test_published_files(file, kind, column):
    reader = libpysal.io.open(str(EXAMPLES / file), "r", kind)
    w = reader.read()
    reader.close()
    expected = {(i, j): value for i, row in w for j, value in row.items() if value}
    assert links(read(EXAMPLES / file)) == expected
    assert id_column(EXAMPLES / file) == column


def test_arcgis_text_takes_its_islands_from_ids(saved):
    graph = read(saved("CODE\n11 12 1\n12 11 1\n"), ids=[13, 12, 11])
    assert neighbors(graph) == {11: {12}, 12: {11}, 13: set()}


def test_scientific_ids(saved):
    graph = read(saved("2\n2e+05 1\n1.5e+07\n15000000 1\n200000\n"))
    assert neighbors(graph) == {200_000: {15_000_000}, 15_000_000: {200_000}}
    assert align(graph, pd.Index(["1.5e+07", "2e+05"])).nnz == 2


@pytest.mark.parametrize(
    "body",
    [
        "New York 2\nYork Ward 7\nYork 1\nNew York\nWard 7 0\n\n",
        "York 1\nNew York\nWard 7 0\nNew York 2\nWard 7 York\n",
        '"New York" 2\n"York" "Ward 7"\n"York" 1\n"New York"\n"Ward 7" 0\n',
        "New York York 1\nNew York Ward 7 1\nYork New York 1\n",
        "New_York York 1\nNew_York Ward_7 1\nYork New_York 1\n",
    ],
)
def test_ids_with_spaces(saved, body):
    expected = {"New York": {"York", "Ward 7"}, "York": {"New York"}, "Ward 7": set()}
    assert neighbors(read(saved(f"3\n{body}"), ids=list(expected))) == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w", "4\na 2\na b c\na b 0\nb c 0\nc 0\n", "spaces in them, and line 3"),
        ("w", "2\nNew York York 1\n", "ids with spaces in quotes"),
        ("w.graph", "3\n1 1 2\n2 1 1\n", "counts 3 places, but the file has 2"),
        ("w.graph", "2\n1 1 2\n2 2 1\n", "ends within the entry of place 2"),
        ("w.graph", "2\n1 1 2\n2 1 5\n", "no entry: 5"),
        ("w", "list(num = c(1, 2), adj = c(2, 1))", "num counts 3 neighbours, but adj lists 2"),
        ("w", "list(num = c(1, 1), adj = c(2, 0))", "no entry: 0"),
        ("w", "list(num = c(1, 1), adj = c(2, 1.5))", "whole numbers"),
        ("w", "list(adj = c(2, 1))", "give num once"),
        ("w", f"{BANNER} real general\n2 2 1\n1 2 1,5\n", "Line 3.*decimal comma"),
        ("w", f"{BANNER} real general\n2 2 2\n1 2 1\n", "malformed"),
        ("w", f"{BANNER} real general\n2 2 1\n0 1 1\n", "malformed"),
        ("w", f"{BANNER} real general\n2 3 1\n1 2 1\n", "must be square"),
        ("w", f"{BANNER} real general\n2 2 2\n1 2 1\n1 2 1\n", "more than once"),
        ("w", f"{BANNER} complex general\n2 2 1\n1 2 1 1\n", "a banner such as"),
        ("w.mat", "MATLAB 5.0", "damaged"),
        ("w.swm", "id;Unknown\n\x05", "damaged"),
        ("w.dbf", "nothing", "damaged"),
        ("w.csv", "a,b\n", "The formats are: MATLAB"),
    ],
)
def test_faulty_files(saved, name, text, message):
    with pytest.raises(WeightsError, match=message):
        read(saved(text, name))


def test_matlab_file_with_two_matrices(tmp_path):
    io.savemat(tmp_path / "w.mat", {"rook": DENSE, "queen": DENSE})
    with pytest.raises(WeightsError, match="has 2 among its variables 'rook', 'queen'"):
        read(tmp_path / "w.mat")


def test_table_of_attributes_is_not_weights():
    with pytest.raises(WeightsError, match="NID and WEIGHT"):
        read(EXAMPLES / "columbus/columbus.dbf")


def test_size_is_checked_before_reading(saved):
    with pytest.raises(LimitError):
        read(saved(f"{BANNER} real general\n9 9 900000000\n1 2 1\n"))


INLA_NUMBERS = [4, 1, 1, 2, 2, 2, 1, 4, 3, 0, 4, 2, 1, 2]


@pytest.mark.parametrize("name", ["a.graph", "a.dat"])
@pytest.mark.parametrize("width", [2, 4, 14])
def test_inla_lines_may_break_anywhere(saved, name, width):
    lines = [INLA_NUMBERS[start : start + width] for start in range(0, 14, width)]
    text = "\n".join(" ".join(map(str, line)) for line in lines)
    assert neighbors(read(saved(text, name))) == GRAPH


def test_binary_inla(tmp_path):
    whole = np.array([-1, *INLA_NUMBERS], "<i4").tobytes()
    (tmp_path / "graph.dat").write_bytes(whole)
    assert neighbors(read(tmp_path / "graph.dat")) == GRAPH
    for size in (4, 22, 56):
        (tmp_path / "graph.dat").write_bytes(whole[:size])
        with pytest.raises(WeightsError, match="INLA graph"):
            read(tmp_path / "graph.dat")


def test_a_numbered_gal_file_as_a_matrix_goes_by_position(saved):
    matrix = read(saved("4\n1 1\n2\n2 2\n1 4\n3 0\n\n4 2\n1 2\n", "a.gal")).sparse
    assert (align(matrix, pd.Index([2, 3, 4, 1])).toarray() == DENSE).all()
