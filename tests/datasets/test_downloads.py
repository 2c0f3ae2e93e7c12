"""Data that may not ship. Every address here is that of a server which the test starts."""

import hashlib
import io
import shutil
import socket
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import geopandas as gpd
import numpy as np
import pandas as pd
import pooch
import pytest
import rdata
import shapely

from spatial_zoo import datasets
from spatial_zoo.cli import main
from spatial_zoo.datasets.catalogue import CATALOGUE
from spatial_zoo.errors import DataError
from spatial_zoo.weights import read
from tests.weights.helpers import links, neighbors, square

COUNTIES = gpd.GeoDataFrame(
    {"FIPSNO": [7, 5, 9], "HR80": [1.5, 2.5, 4.0]},
    geometry=[square(x, 30) for x in range(3)],
    crs=4326,
)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = self.server.files.get(self.path)
        self.send_response(404 if body is None else 200)
        self.send_header("Content-Length", str(len(body or b"")))
        self.end_headers()
        self.wfile.write(body or b"")

    def log_message(self, *arguments):
        pass


def redirect(monkeypatch, name, port, **changes):
    dataset = CATALOGUE[name]
    url = f"http://127.0.0.1:{port}/{dataset.download.name}"
    download = replace(dataset.download, url=url, **changes)
    monkeypatch.setitem(CATALOGUE, name, replace(dataset, download=download))


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """The publisher of every download, with an empty cache and no folder of the user's."""
    monkeypatch.delenv("SPATIAL_ZOO_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / "cache" / project)
    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.files, running.asked = {}, []
        for name in datasets.available().query("downloaded").index:
            redirect(monkeypatch, name, running.server_port)
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture
def archive(server, monkeypatch, tmp_path):
    """Three counties, published in the place of the South."""
    COUNTIES.to_file(tmp_path / "counties.gpkg")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as files:
        files.write(tmp_path / "counties.gpkg", "south/south.gpkg")
        files.writestr("south/south.csv", "another,table\n1,2\n")
    content = server.files["/south.zip"] = packed.getvalue()
    redirect(monkeypatch, "south", server.server_port, sha256=hashlib.sha256(content).hexdigest())
    return content


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache" / "spatial_zoo"


@pytest.fixture
def folder(monkeypatch, tmp_path):
    (tmp_path / "own").mkdir()
    monkeypatch.setenv("SPATIAL_ZOO_DATA", str(tmp_path / "own"))
    return tmp_path / "own"


def rates():
    return datasets.load("south")["HR80"].to_dict()


def test_the_first_use_downloads_and_later_ones_read_the_cache(server, archive, cache):
    assert rates() == {7: 1.5, 5: 2.5, 9: 4.0}
    assert neighbors(datasets.weights("south")) == {7: {5}, 5: {7, 9}, 9: {5}}
    assert server.asked == ["/south.zip"]
    assert [file.read_bytes() for file in cache.iterdir()] == [archive]


def test_a_damaged_cache_is_replaced(server, archive, cache):
    before = rates()
    (cache / "south.zip").write_bytes(archive[:100])
    assert rates() == before
    assert server.asked == ["/south.zip"] * 2


def test_a_wrong_checksum_is_refused_and_nothing_is_kept(server, archive, cache):
    server.files["/south.zip"] = archive + b"\0"
    with pytest.raises(DataError, match="discarded, since its SHA-256 is not.*SPATIAL_ZOO_DATA"):
        rates()
    assert not list(cache.iterdir())


def test_a_file_that_has_gone():
    with pytest.raises(DataError, match="south.zip could not.*answered 404.*SPATIAL_ZOO_DATA"):
        rates()


def test_an_absent_server(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))  # The port is ours, and nothing listens on it.
        redirect(monkeypatch, "glasgow", deaf.getsockname()[1])
        with pytest.raises(DataError, match="connection failed.*copy of spatialhousedata.rda"):
            datasets.weights("glasgow")


def test_a_cache_that_cannot_be_written(archive, cache):
    cache.parent.write_text("a file, where a folder should be")
    with pytest.raises(DataError, match="cannot be kept in.*SPATIAL_ZOO_DATA"):
        rates()


def test_the_published_file_in_the_users_folder_is_checked_too(server, archive, folder):
    (folder / "south.zip").write_bytes(archive)
    assert rates() == {7: 1.5, 5: 2.5, 9: 4.0}
    (folder / "south.zip").write_bytes(archive + b"\0")
    with pytest.raises(DataError, match="south.zip is not the published file.*Remove it"):
        rates()
    assert not server.asked


def test_the_users_own_table_and_graph_come_first(server, archive, folder):
    COUNTIES.assign(HR80=0.5).to_file(folder / "south.gpkg")
    assert rates() == {7: 0.5, 5: 0.5, 9: 0.5}
    assert neighbors(datasets.weights("south")) == {7: {5}, 5: {7, 9}, 9: {5}}
    (folder / "south_queen.gal").write_text("0 3 south FIPSNO\n7 2\n5 9\n5 1\n7\n9 1\n7\n")
    assert neighbors(datasets.weights("south")) == {7: {5, 9}, 5: {7}, 9: {7}}
    assert not server.asked


def test_what_the_users_folder_lacks_is_downloaded(server, archive, folder):
    assert len(rates()) == 3
    assert server.asked == ["/south.zip"]


def test_a_mistyped_folder_does_not_start_a_download(server, archive, folder):
    folder.rmdir()
    with pytest.raises(DataError, match="SPATIAL_ZOO_DATA names .*own, which is not a folder"):
        rates()
    assert not server.asked


def test_commands_download_only_the_example_that_is_named(server, capsys):
    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(list(words))
        return stop.value.code, " ".join("".join(capsys.readouterr()).split())

    code, text = run("datasets")
    assert not code and "glasgow" in text and "downloaded" in text
    code, text = run("fit", "glasgw", "--model", "sar")
    assert code and "Did you mean 'glasgow'" in text
    assert not server.asked
    code, text = run("fit", "glasgow", "--model", "sar")
    assert code and "answered 404" in text and "Traceback" not in text
    assert server.asked == ["/spatialhousedata.rda"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Missing constructor")
def test_glasgow_is_the_same_by_either_route(server, shared_data, monkeypatch, tmp_path):
    original = shared_data / "spatialhousedata.rda"
    server.files["/spatialhousedata.rda"] = original.read_bytes()
    downloaded, touching = datasets.load("glasgow"), datasets.weights("glasgow")
    assert (len(downloaded), downloaded.crs) == (CATALOGUE["glasgow"].rows, "EPSG:27700")
    assert links(touching) == links(read(shared_data / "glasgow_queen.gal"))
    in_r = rdata.read_rda(original)["spatialhousedata"].polygons.values()
    np.testing.assert_allclose(downloaded[["x", "y"]], [z.labpt for z in in_r], rtol=0, atol=1e-6)

    for name in ("glasgow.gpkg", "glasgow_queen.gal"):
        shutil.copy(shared_data / name, tmp_path)
    monkeypatch.setenv("SPATIAL_ZOO_DATA", str(tmp_path))
    own = datasets.load("glasgow")
    assert links(datasets.weights("glasgow")) == links(touching)
    pd.testing.assert_frame_equal(
        own.drop(columns="geometry"),
        downloaded.drop(columns="geometry").astype({"type": "str"}),
        check_dtype=False,
        rtol=1e-12,
    )
    # The GeoPackage lacks the smaller part of one zone.
    assert list(own.index[~shapely.equals(own.geometry, downloaded.geometry)]) == ["S02000673"]


def test_the_souths_polygons_give_its_published_graph(shared_data, folder):
    shutil.copy(shared_data / "south.gpkg", folder)
    assert len(datasets.load("south")) == CATALOGUE["south"].rows
    assert links(datasets.weights("south")) == links(read(shared_data / "south_queen.gal"))


@pytest.mark.parametrize("name", ["new!", "a;b", "maps.zip"])
def test_the_folder_may_have_any_name(archive, monkeypatch, tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "south.zip").write_bytes(archive)
    monkeypatch.setenv("SPATIAL_ZOO_DATA", str(tmp_path / name))
    assert rates() == {7: 1.5, 5: 2.5, 9: 4.0}


def test_a_server_that_stays_silent(server, monkeypatch):
    monkeypatch.setattr("spatial_zoo.datasets.downloads._PATIENCE", 0.05)
    monkeypatch.setattr("pooch.downloaders.DEFAULT_TIMEOUT", None, raising=False)
    # It is bound, so it takes the connection, but it never serves.
    with HTTPServer(("127.0.0.1", 0), Handler) as silent:
        redirect(monkeypatch, "south", silent.server_port)
        with pytest.raises(DataError, match="the connection failed"):
            rates()
