import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PYTHON = 'echo "python $*" >> log; [ "$2" != venv ] || { mkdir -p .venv/bin; cp "$0" .venv/bin; }'


def test_environment_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    section = (ROOT / "environment.yml").read_text().partition("dependencies:")[2]
    section = section.replace("qdldl-python", "qdldl")  # Its name on conda-forge
    listed = set(re.findall(r"^  - (\S+)$", section, re.MULTILINE)) - {"pip", "pip:"}
    required = {line.partition(";")[0] for line in project["dependencies"]}  # Without platforms
    assert listed == {f"python{project['requires-python']}", *required}


@pytest.fixture
def install(tmp_path):
    """Run the install script in an empty project, with no Python on the PATH."""
    (tmp_path / ".ci").mkdir()
    (tmp_path / "bin").mkdir()
    shutil.copy(ROOT / ".ci" / "install", tmp_path / ".ci")
    (tmp_path / "pyproject.toml").write_text("first")
    for tool in ("cat", "cmp", "cp", "dirname", "mkdir", "rm"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    command = [shutil.which("sh"), tmp_path / ".ci" / "install", "dev"]
    environment = {"PATH": str(tmp_path / "bin")}
    return lambda **more: subprocess.run(
        command, env=environment | more, capture_output=True, text=True
    )


def stub(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def test_without_python_it_says_how_to_get_one(install, tmp_path):
    stub(tmp_path / "bin" / "python3", "exit 1")
    result = install()
    assert result.returncode == 1
    assert "uv python install 3.12" in result.stderr


@pytest.mark.parametrize(
    ("manager", "answer"), [("uv", "my pythons/versions/3.13/bin/python"), ("pyenv", "my pythons")]
)
def test_installs_once_for_each_pyproject(install, tmp_path, manager, answer):
    stub(tmp_path / "bin" / manager, f'echo "$*" >> log; echo "{tmp_path / answer}"')
    stub(tmp_path / "my pythons/versions/3.13/bin/python", PYTHON)

    def installs_so_far():
        assert install().returncode == 0
        return (tmp_path / "log").read_text().count("--editable .[dev]")

    assert [installs_so_far(), installs_so_far()] == [1, 1]
    (tmp_path / "pyproject.toml").write_text("second")
    assert installs_so_far() == 2


@pytest.mark.parametrize(
    ("uv", "environment", "expected"),
    [
        (None, {}, ["python"]),
        ("true", {}, ["uv"]),
        ("true", {"INSTALLER": "pip"}, ["python"]),
        ('[ "$1" != pip ]', {}, ["uv", "python"]),
    ],
    ids=["no uv", "uv", "pip is asked for", "uv fails"],
)
def test_uv_installs_where_it_can_and_otherwise_pip(install, tmp_path, uv, environment, expected):
    stub(tmp_path / "bin" / "python", PYTHON)
    if uv:
        stub(tmp_path / "bin" / "uv", f'echo "uv $*" >> log; {uv}')
    assert install(**environment).returncode == 0
    assert re.findall(r"(?m)^(\w+) .*--editable", (tmp_path / "log").read_text()) == expected


def test_a_failed_install_is_not_taken_for_done(install, tmp_path):
    stub(tmp_path / "bin" / "python", PYTHON + '; [ "$3" != install ]')
    assert [install().returncode, install().returncode] == [1, 1]
