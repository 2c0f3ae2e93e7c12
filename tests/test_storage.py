import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatial_zoo as sz
from spatial_zoo import storage
from spatial_zoo.errors import DataError, ModelError

FORMULA = "CRIME ~ INC + HOVAL"


@pytest.fixture(scope="module")
def columbus():
    return sz.datasets.load("columbus"), sz.datasets.weights("columbus")


@pytest.fixture(scope="module")
def idata(columbus):
    return sz.fit(sz.sar(FORMULA, *columbus), draws=20, chains=2, random_seed=7)


@pytest.fixture
def path(idata, tmp_path):
    sz.save_draws(idata, tmp_path / "draws.nc")
    return tmp_path / "draws.nc"


def test_draws_come_back_as_they_were(idata, path):
    loaded = sz.load_draws(path)
    path.unlink()
    for group in idata.children:
        xr.testing.assert_identical(loaded[group].to_dataset(), idata[group].to_dataset())
    assert idata.attrs == {}


def test_plain_arviz_opens_the_file_and_finds_its_record(path):
    with az.from_netcdf(path) as opened:
        assert "beta[INC]" in az.summary(opened, kind="stats").index
        assert opened.attrs == {"spatial_zoo_format": 1, "spatial_zoo_version": sz.__version__}
        attrs = opened.posterior.attrs
    assert (attrs["random_seed"], json.loads(attrs["specification"])["formula"]) == ("7", FORMULA)


def test_another_model_refuses_loaded_draws(columbus, path):
    data, graph = columbus
    for other in (sz.sem(FORMULA, data, graph), sz.sar(FORMULA, data, sz.weights.knn(data, 4))):
        with pytest.raises(ModelError, match="belong to another model"):
            sz.impacts(other, sz.load_draws(path))


def test_the_opposite_offset_is_another_model(columbus):
    data, graph = columbus
    data = data.assign(yes=1 * (data.CRIME > 35), o=np.sin(np.arange(len(data))))
    one, other = (
        sz.linear("yes ~ offset(o)", data.assign(o=sign * data.o), graph, likelihood="bernoulli")
        for sign in (1, -1)
    )
    idata = sz.fit(one, 20, method="fast", random_seed=0)
    assert np.isfinite(sz.fitted(one, idata)).all(axis=None)
    with pytest.raises(ModelError, match="their offset differs"):
        sz.fitted(other, idata)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pd.Index(["01001", "Doña"]), ["01001", "Doña"]),
        (pd.Index([2**60 + 1, 3], dtype="Int64"), [2**60 + 1, 3]),
        (pd.Index([5, 3], dtype=object), [5, 3]),
        (pd.CategoricalIndex(["b", "a"]), ["b", "a"]),
        (pd.CategoricalIndex([20, 10]), [20, 10]),
        (pd.Index([1, "a"]), ["1", "a"]),
    ],
)
def test_ids_of_every_type(tmp_path, ids, expected):
    posterior = xr.Dataset({"field": (("chain", "draw", "area"), [[[0.5, 1.5]]])}, {"area": ids})
    sz.save_draws(xr.DataTree.from_dict({"posterior": posterior}), tmp_path / "a.nc")
    assert sz.load_draws(tmp_path / "a.nc").posterior["area"].values.tolist() == expected


def test_a_samplers_statistics_and_nested_attributes(idata, tmp_path):
    attrs = {"settings": {"a": [1, None]}, "tuned": True, "none": None, "one": ["x"], "big": 2**70}
    diverging = xr.Variable(("chain", "draw"), np.eye(2, 20, dtype=bool), attrs)
    tree = idata.copy()
    tree["sample_stats"] = xr.Dataset({"diverging": diverging}, attrs=attrs)
    sz.save_draws(tree, tmp_path / "first.nc")
    sz.save_draws(sz.load_draws(tmp_path / "first.nc"), tmp_path / "second.nc")
    loaded = sz.load_draws(tmp_path / "second.nc").sample_stats
    xr.testing.assert_identical(loaded.to_dataset(), tree.sample_stats.to_dataset())
    assert loaded["diverging"].dtype == bool


def test_nothing_is_overwritten_unasked(idata, path):
    fewer = idata.isel(draw=slice(5))
    with pytest.raises(DataError, match="overwrite=True"):
        sz.save_draws(fewer, path)
    assert sz.load_draws(path).posterior.sizes["draw"] == 20
    sz.save_draws(fewer, path, overwrite=True)
    assert sz.load_draws(path).posterior.sizes["draw"] == 5


@pytest.mark.parametrize("most_in_memory", [0, 10**9])
def test_an_interrupted_write_leaves_the_old_file(idata, path, monkeypatch, most_in_memory):
    write = xr.DataTree.to_netcdf

    def interrupted(self, target, **options):
        write(self.isel(draw=[0]), target, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(storage, "_MOST_IN_MEMORY", most_in_memory)
    before = path.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sz.save_draws(idata, path, overwrite=True)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"spatial_zoo_format": 2}, "has format 2.*Upgrade"),
        ({"spatial_zoo_format": "one"}, "not written by save_draws"),
        ({"spatial_zoo_attrs": "dict(a=1)"}, "not a whole netCDF"),
    ],
)
def test_other_formats_are_refused(path, attrs, message):
    with h5py.File(path, "r+") as file:
        file.attrs.update(attrs)
    with pytest.raises(DataError, match=message):
        sz.load_draws(path)


def test_unusable_files_and_arguments(idata, path):
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(DataError, match="not a whole netCDF"):
        sz.load_draws(path)
    with pytest.raises(DataError, match="no file"):
        sz.load_draws(path.with_name("absent.nc"))
    with pytest.raises(DataError, match="Cannot write"):
        sz.save_draws(idata, path.parent / "absent" / "draws.nc")
    with pytest.raises(ModelError, match="result of sz.fit"):
        sz.save_draws(path, idata)


def test_a_file_in_format_1_stays_usable(columbus):
    # Never write this file again: it stands for those that users have kept. It came from
    # spatial-zoo fit columbus --model sar --draws 10 --chains 2 --seed 1 --out FOLDER
    saved = sz.load_draws(Path(__file__).parent / "data" / "draws_format_1.nc")
    beta, rho = saved.posterior["beta"].sel(coef="INC"), saved.posterior["rho"]
    assert (float(beta.mean()), float(rho.mean())) == pytest.approx((-1.22968109, 0.39220317))
    assert (saved.attrs["spatial_zoo_format"], saved.posterior.attrs["random_seed"]) == (1, "1")
    total = sz.impacts(sz.sar(FORMULA, *columbus), saved)["total"].sel(coef="INC")
    np.testing.assert_allclose(total, beta / (1 - rho))
    with pytest.raises(ModelError, match="belong to another model"):
        sz.impacts(sz.sar(FORMULA, *columbus, priors="flat"), saved)


WITHOUT_ROOM = """
import resource, signal, sys
import numpy as np, xarray as xr
from spatial_zoo import errors, storage

posterior = xr.Dataset({"field": (("chain", "draw", "area"), np.ones((2, 500, 100)))})
idata = xr.DataTree.from_dict({"posterior": posterior})
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
for storage._MOST_IN_MEMORY in (10**9, 0):
    try:
        storage.save_draws(idata, sys.argv[1], overwrite=True)
    except errors.DataError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="a limit on file size stands for a full disk")
def test_without_room_small_and_large_draws_give_an_error_and_keep_the_old_file(tmp_path):
    file = tmp_path / "draws.nc"
    file.write_text("earlier")
    command = [sys.executable, "-B", "-c", WITHOUT_ROOM, file]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert printed.count("has room") == 2
    assert (list(tmp_path.iterdir()), file.read_text()) == ([file], "earlier")


def test_large_draws_go_straight_to_the_disk_and_keep_none_of_the_trial_room(monkeypatch, tmp_path):
    posterior = xr.Dataset({"field": (("chain", "draw"), np.arange(200_000.0).reshape(2, -1))})
    monkeypatch.setattr(storage, "_MOST_IN_MEMORY", 0)
    sz.save_draws(xr.DataTree.from_dict({"posterior": posterior}), tmp_path / "draws.nc")
    assert sz.load_draws(tmp_path / "draws.nc").posterior.to_dataset().equals(posterior)
    assert (tmp_path / "draws.nc").stat().st_size < 1.02 * posterior.nbytes
