from pathlib import Path

import libpysal
import pytest

from spatial_zoo.errors import DataWarning, LimitError, WeightsError
from spatial_zoo.weights import read
from tests.weights.helpers import links, neighbors

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.SpatialZooWarning")

GAL = "01001 2\n20005 01003\n09009 0\n\n01003 1\n01001\n20005 0\n\n"
GWT = "01001 20005 1\n01001 01003 1.0\n01003 01001 1e0\n"
EXPECTED = {"01001": {"20005", "01003"}, "09009": set(), "01003": {"01001"}, "20005": set()}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "weights.txt"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("body", [GAL, GWT], ids=["gal", "gwt"])
@pytest.mark.parametrize("header", ["4", "0 4 counties FIPS", '0 4 "São Paulo" id'])
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8", "\r"),
        ("utf-8-sig", "\r\n"),
        ("cp1252", " \r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
        ("utf-16-be", "\n"),
        ("utf-32", "\n"),
    ],
)
def test_headers_encodings_and_line_ends(saved, body, header, encoding, newline):
    path = saved(f"{header}\n{body}".replace("\n", newline), encoding)
    assert neighbors(read(path, ids=list(EXPECTED))) == EXPECTED


@pytest.mark.parametrize(
    "body",
    [GAL.replace("\n\n", "\n"), GAL.rstrip(), GAL.replace(" ", "\t"), GAL.replace("5 01", "5\n01")],
    ids=["no blank lines", "no last newline", "tabs", "wrapped list"],
)
def test_gal_layouts(saved, body):
    assert neighbors(read(saved(f"4\n{body}"))) == EXPECTED


@pytest.mark.parametrize("file", ["sids2/sids2.gal", "baltim/baltim_k4.gwt"])
def test_agrees_with_libpysals_reader(file):
    path = Path(libpysal.__file__).with_name("examples") / file
    reader = libpysal.graph.read_gal if file.endswith("gal") else libpysal.graph.read_gwt
    assert links(read(path)) == {(int(i), int(j)): w for (i, j), w in links(reader(path)).items()}


@pytest.mark.parametrize("writer", ["to_gal", "to_gwt"])
def test_reads_what_libpysal_writes(writer, tmp_path):
    getattr(libpysal.graph.Graph.from_dicts(EXPECTED), writer)(tmp_path / "w")
    assert neighbors(read(tmp_path / "w")) == EXPECTED


def test_ids_that_look_like_missing_values_stay_text(saved):
    assert neighbors(read(saved("2\nNA 1\nnan\nnan 0\n"))) == {"NA": {"nan"}, "nan": set()}


def test_ids_in_a_code_page_need_its_name(saved):
    path = saved("2\nKöln 1\nBonn\nBonn 1\nKöln\n", "cp1252")
    with pytest.raises(WeightsError, match="encoding='cp1252'"):
        read(path)
    assert neighbors(read(path, encoding="cp1252"))["Bonn"] == {"Köln"}


def test_gwt_values_that_could_be_distances(saved):
    path = saved("3\n1 1 0\n1 2 0\n1 3 2.5\n3 1 2.5\n")
    with pytest.warns(DataWarning, match="binary=True"):
        assert links(read(path)) == {(1, 3): 2.5, (3, 1): 2.5}
    assert links(read(path, binary=False)) == {(1, 3): 2.5, (3, 1): 2.5}
    assert links(read(path, binary=True)) == {(1, 2): 1, (1, 3): 1, (3, 1): 1}
    assert links(read(saved("3\n1 2 .25\n1 3 .75\n"))) == {(1, 2): 0.25, (1, 3): 0.75}


def test_gwt_islands(saved):
    assert list(read(saved("3\n1 3 1\n3 1 1\n")).isolates) == [2]
    assert list(read(saved("3\n0 2 1\n2 0 1\n")).isolates) == [1]
    path = saved(f"4\n{GWT}")
    assert set(read(path, ids=[1001, 1003, 9009, 20005]).isolates) == {"9009", "20005"}
    with pytest.raises(WeightsError, match=r"ids=data\.index"):
        read(path)
    with pytest.raises(WeightsError, match="lacks '01003'"):
        read(path, ids=[1001, 1004, 9009, 20005])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Line 1 should hold a GAL or GWT header"),
        ("id,x,y\n1,2,3\n", "Line 1 should hold a GAL or GWT header"),
        ("1 2 1\n2 1 1\n", "Line 1 should hold a GAL or GWT header"),
        ("2\n", "no links"),
        ("2\n1 0\n\n2 0\n\n", "no links"),
        ("3\n1 1\n2\n2 1\n1\n", "counts 3 places, but the file has 2"),
        ("2\n1 2\n2\n2 1\n1\n", "Line 2 gives '1' 2 neighbours"),
        ("2\n1 1\n2\n2 1\n", "Line 4 gives '2' 1 neighbours"),
        ("2\n1 1\n2\n2 one\n1\n", "Line 4 should hold an id"),
        ("2\n1 1\n3\n2 1\n1\n", "no entry of their own: '3'"),
        ("2\n1 1\n1\n1 1\n1\n", "Duplicate ids in the file: '1'"),
        ("2\n1 2\n2 2\n2 1\n1\n", r"more than once: \(1, 2\)"),
        ("2\n1 2 1\n2 1 0,5\n", "Line 3 should hold two ids and a number"),
        ("2\n1 2 1\n2 1\n", "Line 3 should hold two ids and a number"),
        ("2\n1 2 1\n2 3 1\n", "counts 2 places, but the file has 3"),
        ("2\n1 2 -1\n2 1 -1\n", "negative in the rows of 1, 2"),
        ("2\n1 2 nan\n2 1 1\n", "not finite in the rows of 1"),
    ],
)
def test_faulty_files(saved, text, message):
    with pytest.raises(WeightsError, match=rf"weights\.txt.*{message}"):
        read(saved(text), binary=False)


def test_absent_file(tmp_path):
    with pytest.raises(WeightsError, match="No such file"):
        read(tmp_path / "absent.gal")


def test_header_past_the_limit(saved):
    with pytest.raises(LimitError):
        read(saved("99999999999\n1 2 1\n"))
