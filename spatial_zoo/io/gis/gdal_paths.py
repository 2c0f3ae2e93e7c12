"""Spell the place of a file so that GDAL, through pyogrio, opens that very file."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spatial_zoo.io.source import Source

_HARMLESS = str.maketrans("!;", "__")


@contextmanager
def gdal_path(source: Source) -> Iterator[str]:
    """Yield a path that stays valid while the context lasts."""
    path = source.path
    if source.member is not None:
        # Without braces, GDAL finds where the archive's name ends by its extension.
        archive = str(path) if path.suffix.lower() == ".zip" else f"{{{path}}}"
        yield f"/vsizip/{archive}/{source.name}"
    elif "!" not in str(path) and ";" not in path.name:
        yield str(path)
    else:
        # pyogrio cuts a path at these signs, as if it were a URL, and has no way to escape them.
        with tempfile.TemporaryDirectory() as folder:
            for part in _parts(path):
                _link(part, Path(folder, part.name.translate(_HARMLESS)))
            yield str(Path(folder, path.name.translate(_HARMLESS)))


def _parts(path: Path) -> list[Path]:
    """Return a file and those that go with it, such as a shapefile's .dbf and .prj."""
    prefix = f"{path.stem}.".lower()
    beside = (file for file in path.parent.iterdir() if file.name.lower().startswith(prefix))
    return list({path, *beside})


def _link(original: Path, link: Path) -> None:
    try:
        link.symlink_to(original, target_is_directory=original.is_dir())
    except OSError:  # Windows allows links only to some users.
        copy = shutil.copytree if original.is_dir() else shutil.copyfile
        copy(original, link)
