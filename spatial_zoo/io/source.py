"""Where a table's bytes are: in a file, or in a member of a ZIP archive."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath
from typing import IO

from spatial_zoo.errors import DataError, listing, suggestion
from spatial_zoo.io.text.decoding import read_bytes


@dataclass(frozen=True)
class Source:
    """A local file or folder and, if the table is packed in it, the member that holds it."""

    path: Path
    member: str | None = None

    @property
    def name(self) -> PurePath:
        """The path whose extension says what format to expect."""
        return self.path if self.member is None else member_path(self.member)

    @property
    def is_folder(self) -> bool:
        """Whether this is a folder, as a file geodatabase is."""
        return self.path.is_dir() if self.member is None else self.member.endswith("/")

    def head(self, size: int) -> bytes:
        """Return the first bytes, and none for a folder."""
        if self.is_folder:
            return b""
        if self.member is None:
            with self.path.open("rb") as stream:
                return stream.read(size)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as packed:
            return packed.read(size)

    def content(self) -> bytes:
        """Return all the bytes, unpacked, if they are within the limit."""
        return read_bytes(self.path, self.member)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Yield a stream in which seeking is cheap."""
        with self.path.open("rb") if self.member is None else io.BytesIO(self.content()) as stream:
            yield stream

    def choose(self, names: Sequence[str], wanted: str | None, option: str, noun: str) -> str:
        """Return the one of several tables that is `wanted`, or the only one."""
        if wanted is None and len(names) == 1:
            return names[0]
        if wanted is None:
            # The layer option may be needed to name the member as well.
            prefix = f"{self.name}/" if self.member and option == "layer" else ""
            choices = listing((prefix + name for name in names), 15)
            raise DataError(
                f"The file has several {noun}: {choices}. Set the {option} option to one of them."
            )
        if wanted not in names:
            raise DataError(f"There is no {option} called {wanted!r}. {suggestion(wanted, names)}")
        return wanted


def member_path(member: str) -> PurePosixPath:
    """Return the name of a member as a path. Some Windows programs store backslashes."""
    return PurePosixPath(member.replace("\\", "/"))
