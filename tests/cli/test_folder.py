import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.cli import folder

COMPARE = "compare towns.csv --id code --weights towns.gal --formula y~a+b --model sar,linear"
FILES = {"results.json", "coefficients.csv", "impacts.csv", "draws.nc", "report.html"}


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


@pytest.fixture
def earlier(cli, towns):
    assert cli(f"{COMPARE} --out out").status == 0
    Path("out/notes.txt").write_text("mine")
    return contents()


def test_the_files_hold_what_was_printed(cli, towns):
    printed = cli(f"{COMPARE} --out out --format json").json
    record = json.loads(Path("out/results.json").read_text())
    assert set(record.pop("files")) == set(contents()) == FILES | {"comparison.csv"}
    assert record == printed
    for name in ("comparison", "coefficients", "impacts"):
        table = pd.read_csv(f"out/{name}.csv")
        pd.testing.assert_frame_equal(table, pd.DataFrame(printed[name]))


@pytest.mark.slow
def test_the_printed_python_gives_impacts_and_predictions_in_a_new_process(cli, towns, tmp_path):
    towns.iloc[:-1].to_csv("some.csv")
    words = "fit some.csv --id code --coordinates east,north --model sdm --weights symmetric:knn:3"
    printed = cli(f"{words} --formula y~a+log(b) --splines 1 --priors conjugate --out out").out
    code = printed.partition("with the saved draws:\n\n")[2].replace("    ", "")
    code += f"""
everything = sz.read_data({str(tmp_path / "towns.csv")!r}, id="code", coordinates=("east", "north"))
joint = sz.weights.symmetrize(sz.weights.knn(everything, 3))
print(float(sz.impacts(model, idata)["total"].sel(coef="a").mean()))
print(*sz.predict(model, idata, everything.iloc[-1:], joint).quantile([0.001, 0.999]).values)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd="out")
    assert run.returncode == 0, run.stderr
    total, low, high = map(float, run.stdout.split())
    assert total == pytest.approx(pd.read_csv("out/impacts.csv")["mean"][2])
    assert low < towns["y"].iloc[-1] < high


def test_overwriting_is_asked_for_and_leaves_nothing_stale(fit, earlier):
    refused = fit("--out out")
    assert "--overwrite" in refused.error
    assert "Reading" not in refused.err
    assert contents() == earlier
    assert fit("--out out --overwrite", model="sem").status == 0
    assert set(contents()) == FILES | {"notes.txt"}
    assert contents()["notes.txt"] == b"mine"
    assert '"sem"' in sz.load_draws("out/draws.nc").posterior.attrs["specification"]


@pytest.mark.parametrize("name", ["report.html", "results.json"])
def test_a_file_of_the_users_is_never_replaced(fit, name):
    Path("out").mkdir()
    Path("out", name).write_text('{"files": ["results.json"]}')
    assert name in fit("--out out --overwrite").error
    assert contents() == {name: b'{"files": ["results.json"]}'}


def test_a_file_of_the_users_is_not_taken_for_a_stale_one(fit):
    fit("--out out")
    Path("out/comparison.csv").write_text("mine")
    assert fit("--out out --overwrite").status == 0
    assert contents()["comparison.csv"] == b"mine"


def test_an_edited_record_cannot_reach_other_files(fit, earlier):
    record = json.loads(earlier["results.json"])
    record["files"] += ["notes.txt", "../towns.csv"]
    Path("out/results.json").write_text(json.dumps(record))
    assert fit("--out out --overwrite").status == 0
    assert Path("out/notes.txt").exists()
    assert Path("towns.csv").exists()


def test_a_file_in_the_way_is_found_before_the_work(fit):
    result = fit("--out towns.csv/out")
    assert "is a file" in result.error
    assert "Reading" not in result.err


def test_a_full_disk_leaves_earlier_results_whole(fit, earlier, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(folder, "save_draws", full)
    assert "No space left" in fit("--out out --overwrite").error
    assert contents() == earlier


@pytest.mark.parametrize("moves", [1, 6, 8, 11])
def test_an_interruption_among_the_moves_is_undone(fit, earlier, monkeypatch, moves):
    done = []

    def replace(source, target, real=os.replace):
        real(source, target)
        if "out" in (Path(source).parent.name, Path(target).parent.name):
            done.append(target)
            if len(done) == moves:
                raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", replace)
    assert fit("--out out --overwrite").status == 130
    assert contents() == earlier
