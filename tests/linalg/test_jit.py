"""The cache of machine code, as a later process would find it."""

import runpy
import sys
from importlib import import_module
from pathlib import Path

import pytest

from spatial_zoo.linalg import jit
from spatial_zoo.linalg.jit import compiled


@pytest.fixture
def source(tmp_path):
    """Return a fresh function from one unchanging file, with a given value for its constant."""
    (tmp_path / "kernel.py").write_text("def times(x):\n    return FACTOR * x\n")
    settings = {"run_name": __name__}
    return lambda k: runpy.run_path(str(tmp_path / "kernel.py"), {"FACTOR": k}, **settings)["times"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda x: x[:-9], lambda x: bytes(len(x))])
def test_a_damaged_file_is_written_again(source, suffix, damage):
    first = compiled(source(2))
    first(1)
    (file,) = Path(first.stats.cache_path).glob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    second, third = compiled(source(2)), compiled(source(2))
    assert (second(4), third(4)) == (8, 8)
    assert (len(second.stats.cache_hits), len(third.stats.cache_hits)) == (0, 1)


@pytest.mark.parametrize(
    ("imported", "used"),
    [
        ("from tables import constants", "constants.FACTOR * x"),
        ("from tables.constants import scaled", "scaled(x)"),
    ],
)
def test_an_edit_of_an_imported_file_is_compiled_in(tmp_path, monkeypatch, imported, used):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/kernel.py").write_text(f"{imported}\ndef times(x):\n    return {used}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    helper = "import numba\nscaled = numba.njit(lambda x: FACTOR * x)\n"
    for factor, hits in [(2, 0), (2, 1), (3, 0)]:
        (tmp_path / "tables/constants.py").write_text(f"{helper}FACTOR = {factor}")
        jit._source_of.cache_clear()
        try:
            times = compiled(import_module("tables.kernel").times)
            assert (times(5), len(times.stats.cache_hits)) == (5 * factor, hits)
        finally:
            for name in ("tables", "tables.kernel", "tables.constants"):
                sys.modules.pop(name, None)
