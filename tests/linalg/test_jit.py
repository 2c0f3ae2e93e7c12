"""The cache of machine code, as a later process would find it."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from spatial_zoo.linalg.jit import compiled, compiled_with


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


def test_an_edit_of_another_module_is_compiled_in(source, tmp_path):
    other = SimpleNamespace(__file__=tmp_path / "constants.py")
    for factor, hits in [(2, 0), (2, 1), (3, 0)]:
        other.__file__.write_text(f"FACTOR = {factor}")
        times = compiled_with(other)(source(factor))
        assert (times(5), len(times.stats.cache_hits)) == (5 * factor, hits)
