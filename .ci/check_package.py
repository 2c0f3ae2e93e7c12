"""Build the distributions and use them from outside the checkout.

Without arguments, check the wheel against this environment's dependencies. Given Python
interpreters, install the wheel, the sdist and the git checkout, each in a fresh environment.
"""

import re
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, folder):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def check_contents(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    files = [name for name in names if not re.match(r"spatial_zoo-[^/]+\.dist-info/", name)]
    tracked = run("git", "ls-files", "spatial_zoo", folder=ROOT).split()
    assert sorted(files) == sorted(tracked), set(files) ^ set(tracked)
    assert "spatial_zoo/py.typed" in files
    assert any(name.startswith("spatial_zoo/datasets/data/CREDITS") for name in files)


def check_use(python, source, borrow):
    """Install `source` in a new environment, then run the README's example and the demo."""
    with tempfile.TemporaryDirectory() as folder:
        run(python, "-m", "venv", "env", folder=folder)
        scripts = Path(folder, "env", "bin")
        options = ["--no-compile", *["--no-deps"] * borrow]
        run(scripts / "pip", "install", *options, source, folder=folder)
        if borrow:
            site = next(Path(folder).glob("env/lib/*/site-packages"))
            (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        example, shown = re.search(
            r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.S
        ).groups()
        where = "import sys\nassert sz.__file__.startswith(sys.prefix), sz.__file__"
        printed = run(scripts / "python", "-c", example + where, folder=folder)
        assert printed.split() == shown.split(), f"The README shows another output than:\n{printed}"
        assert "model probabilities" in run(scripts / "spatial-zoo", "compare", folder=folder)
        print(
            f"ok: {Path(str(source)).name} on {run(scripts / 'python', '-V', folder=folder)}",
            end="",
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        run(sys.executable, "-m", "build", "--outdir", folder, folder=ROOT)
        wheel, sdist = next(Path(folder).glob("*.whl")), next(Path(folder).glob("*.tar.gz"))
        check_contents(wheel)
        if not sys.argv[1:]:
            check_use(sys.executable, wheel, borrow=True)
        for python in sys.argv[1:]:
            python = Path(python).absolute() if "/" in python else python
            for source in (wheel, sdist, f"git+{ROOT.as_uri()}"):
                check_use(python, source, borrow=False)


if __name__ == "__main__":
    main()
