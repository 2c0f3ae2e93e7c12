"""From the bytes of a text file, perhaps compressed, to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from spatial_zoo.errors import DataError, DataWarning, warn
from spatial_zoo.limits import check_bytes

COMPRESSIONS: dict[str, Callable] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_STARTS = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz"}
_MOST_COMPRESSIONS = 3

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other code pages look like through Windows-1252: undefined bytes, runs of accented
# letters, or symbols within a word.
_SYMBOLS = bytes([*b"\x83\x86\x87\x88\x89\x8b\x98\x9b\xd7\xf7", *range(0xA1, 0xC0)]).translate(
    None,
    delete=b"\xaa\xb4\xb7\xba",  # Ordinals, the acute as an apostrophe, the Catalan dot.
)
_NOT_WESTERN = re.compile(rf"\ufffd|[À-ÿ]{{4}}|[^\W\d][{_SYMBOLS.decode('cp1252')}][^\W\d]")


def read_text(path: Path, encoding: str | None, member: str | None = None) -> str:
    """Return the text of a file, or of a `member` of a ZIP archive."""
    raw = read_bytes(path, member)
    text = _decode(raw, _marked_encoding(raw, encoding))
    if "\0" in text:
        raise DataError(
            "This is not a text file, or not in the encoding assumed. Give it the extension of "
            "its real format, or set the encoding option, for example to 'utf-16-le'."
        )
    # Joined files carry byte-order marks in the middle; DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def decode_values(values: Sequence[bytes], encoding: str | None) -> list[str]:
    """Decode the strings of a binary file, which share one encoding."""
    if all(value.isascii() for value in values):
        return [value.decode() for value in values]
    return _decode(b"\0".join(values), encoding, "Some text").split("\0")


def read_bytes(path: Path, member: str | None = None) -> bytes:
    """Return the unpacked content of a file, or of a `member` of a ZIP archive."""
    with _unpacking():
        if member is None:
            check_bytes(path.stat().st_size)
            raw = path.read_bytes()
        else:
            with zipfile.ZipFile(path) as archive:
                check_bytes(archive.getinfo(member).file_size)
                raw = archive.read(member)
    suffix = Path(member or path).suffix.lower()
    return _unpacked(raw, suffix) if suffix in COMPRESSIONS else raw


def decompressed(raw: bytes) -> bytes:
    """Undo the compression that the first bytes show, whatever the file is called."""
    for _ in range(_MOST_COMPRESSIONS):
        suffix = next((name for start, name in _STARTS.items() if raw.startswith(start)), None)
        if suffix is None:
            return raw
        raw = _unpacked(raw, suffix)
    raise DataError("The file is compressed several times over. Unpack it first.")


def _unpacked(raw: bytes, suffix: str) -> bytes:
    chunks, size = [], 0
    with _unpacking(), COMPRESSIONS[suffix](io.BytesIO(raw), "rb") as stream:
        while chunk := stream.read(1 << 24):
            size += len(chunk)
            check_bytes(size)
            chunks.append(chunk)
    return b"".join(chunks)


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (
        EOFError,
        OSError,
        RuntimeError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(
            f"The file cannot be unpacked ({error}). Save or fetch it again."
        ) from error


def _marked_encoding(raw: bytes, encoding: str | None) -> str | None:
    known = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    head = raw[:4096]
    if known is None and head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return known


def _decode(raw: bytes, known: str | None, subject: str | None = None) -> str:
    """Decode text. A message names the line at fault, unless it is given another `subject`."""
    try:
        return raw.decode(known or "utf-8")
    except LookupError:
        raise DataError(
            f"There is no text encoding called {known!r}. Set the encoding option to a name such "
            "as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        fault = f"{subject or f'Line {line}'} is not valid {(known or 'utf-8').upper()}"
        start = error.start
    remedy = (
        "set the encoding option, for example to 'cp1252' (Western European), 'cp1250' (Central "
        "European), 'cp1251' (Cyrillic) or 'cp932' (Japanese), or save the file as UTF-8"
    )
    text = raw.decode("cp1252", errors="replace")
    if known or _NOT_WESTERN.search(text):
        raise DataError(f"{fault}. To read it, {remedy}.")
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", raw):
        raise DataError(f"{fault}, though other lines are. Save all of the file in one encoding.")
    before = re.split(r"[\0\n\r,;\t]", text[max(start - 20, 0) : start])[-1]
    sample = before + re.split(r"[\0\n\r,;\t]", text[start : start + 20])[0]
    warn(
        f"{fault}, so the file was read as Windows-1252, which gives {sample!r}. "
        f"If that is misspelled, {remedy}.",
        DataWarning,
    )
    return text
