"""The folder of results: checked before the work, and changed all at once after it."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from spatial_zoo.errors import DataError, listing
from spatial_zoo.io import write_csv
from spatial_zoo.report.intercepts import has_intercepts
from spatial_zoo.report.results import Results, to_json
from spatial_zoo.report.risks import has_risks
from spatial_zoo.storage import save_draws

if TYPE_CHECKING:
    from pymc import Model

    from spatial_zoo.specification.spec import Specification

# It lists the files of its run, which is how a later run knows what it may replace.
_RECORD = "results.json"
_FILES = (_RECORD, "coefficients.csv", "impacts.csv", "draws.nc", "report.html")
_COMPARISON = "comparison.csv"
# What only some models add, and how to tell which.
_EXTRAS: dict[str, Callable[["Specification"], object]] = {
    "response_impacts.csv": has_risks,
    "risks.csv": has_risks,
    "long_run_impacts.csv": lambda spec: spec.options.dynamic,
    "intercepts.csv": has_intercepts,
}
_HIDDEN = ".spatial-zoo-"


class Folder:
    """Where ``--out`` points."""

    def __init__(self, path: str, overwrite: bool, comparing: bool) -> None:
        if not path:
            raise DataError("--out is empty. Name a folder, such as --out results.")
        self.path = Path(os.path.abspath(os.path.expanduser(path)))
        self.draws = self.path / "draws.nc"
        self.overwrite = overwrite
        self.files = [*_FILES, *[_COMPARISON] * comparing]

    def check(self) -> list[str]:
        """Refuse a folder that cannot take the results; return the earlier ones to replace."""
        nearest = next(path for path in (self.path, *self.path.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise DataError(f"--out needs a folder, but {nearest} is a file. Choose another name.")
        try:
            # Only trying can tell, on network drives and read-only disks.
            os.rmdir(tempfile.mkdtemp(prefix=_HIDDEN, dir=nearest))
        except OSError as error:
            raise self._unwritable(error) from error
        earlier = self._earlier()
        present = [name for name in self.files if os.path.lexists(self.path / name)]
        if foreign := [name for name in present if name not in earlier]:
            raise DataError(
                f"{self.path} holds {listing(foreign)}, which no earlier run is known to have "
                "written and which would be lost. Move that away, or choose another --out."
            )
        if earlier and not self.overwrite:
            raise DataError(
                f"{self.path} holds the results of an earlier run. Add --overwrite to replace "
                "them, or choose another --out."
            )
        return earlier

    def expect(self, models: "Iterable[Model]") -> None:
        """Check the folder again, for the files that these models add."""
        from spatial_zoo.builder.snapshot import spec_of

        specs = [spec_of(model) for model in models]
        self.files += [name for name, adds in _EXTRAS.items() if any(map(adds, specs))]
        self.check()

    def write(self, results: Results) -> None:
        """Write every file aside, and only then put them in place."""
        from spatial_zoo.report.page import render

        page = render(results)
        absent = set(_EXTRAS) - {f"{name}.csv" for name in results.tables}
        self.files = [name for name in self.files if name not in absent]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=_HIDDEN, dir=self.path) as hidden:
                new = Path(hidden)
                for name, table in results.tables.items():
                    write_csv(table.reset_index(drop=True), new / f"{name}.csv")
                save_draws(results.idata, new / self.draws.name)
                (new / "report.html").write_text(page, encoding="utf-8", errors="replace")
                record = results.as_dict() | {"files": self.files}
                (new / _RECORD).write_text(to_json(record) + "\n", encoding="utf-8")
                self._swap(new, self.check())
        except OSError as error:
            raise self._unwritable(error) from error

    def _swap(self, new: Path, earlier: list[str]) -> None:
        """Move the earlier files out and the new ones in; on any fault, move them all back."""
        old = Path(tempfile.mkdtemp(prefix=_HIDDEN, dir=self.path))
        moves = [(self.path / name, old / name) for name in earlier]
        moves += [(new / name, self.path / name) for name in self.files]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                os.replace(source, target)
        except BaseException:
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    os.replace(target, source)
            old.rmdir()
            raise
        shutil.rmtree(old)

    def _earlier(self) -> list[str]:
        try:
            record = json.loads((self.path / _RECORD).read_bytes())
            listed = list(record["files"]) if "spatial_zoo_version" in record else []
        except (OSError, ValueError, KeyError, TypeError):
            return []
        ours = (*_FILES, _COMPARISON, *_EXTRAS)
        return [name for name in ours if name in listed and (self.path / name).is_file()]

    def _unwritable(self, error: OSError) -> DataError:
        return DataError(
            f"Cannot write to {self.path}: {error.strerror or error}. Close any of its files that "
            "are open elsewhere, make room, or choose another --out."
        )
