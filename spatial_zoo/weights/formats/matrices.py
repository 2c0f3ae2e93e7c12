"""Matrix Market and MATLAB files, read by SciPy. Their places are numbered from 1."""

import re
import zlib
from io import BytesIO

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from spatial_zoo.errors import WeightsError, listing
from spatial_zoo.limits import check_links, check_places
from spatial_zoo.weights.alignment.align import as_matrix
from spatial_zoo.weights.alignment.links import Links
from spatial_zoo.weights.formats.source import Contents, File, unexpected

_WHOLE = r"[0-9]+"
_VALUES = {
    "pattern": [],
    "integer": [r"-?[0-9]+"],
    "real": [r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"],
}
_DAMAGED = (ValueError, TypeError, IndexError, OSError, zlib.error)


def is_matrix_market(file: File) -> bool:
    """Whether the file starts with Matrix Market's banner."""
    return "".join(file.head[0]).lower().startswith("%%matrixmarket")


def read_matrix_market(file: File) -> Contents:
    """Read a coordinate or an array file; a symmetric one gives each link both ways."""
    content = _tidy_matrix_market(file)
    try:
        rows, columns, entries, *_ = scipy.io.mminfo(BytesIO(content))
    except (ValueError, OverflowError) as error:
        raise _malformed(error) from None
    if rows != columns:
        raise WeightsError(f"The matrix is {rows:,} by {columns:,}, but weights must be square.")
    check_places(rows)
    check_links(entries)
    try:
        matrix = scipy.io.mmread(BytesIO(content), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise _malformed(error) from None
    return _numbered(sparse.coo_array(matrix))


def is_matlab(file: File) -> bool:
    """Whether the file has MATLAB's header, or its extension: version 4 has no header."""
    return file.raw.startswith(b"MATLAB") or (file.suffix == ".mat" and b"\0\0" in file.raw[:4])


def read_matlab(file: File) -> Contents:
    """Read the file's one square matrix, sparse or full."""
    try:
        variables = scipy.io.loadmat(BytesIO(file.raw), spmatrix=False)
    except NotImplementedError:
        raise WeightsError(
            "MATLAB's format 7.3 is not read. Save the matrix again: save('W.mat', 'W', '-v7')."
        ) from None
    except (scipy.io.matlab.MatReadError, *_DAMAGED) as error:
        raise WeightsError(f"The MATLAB file is damaged ({error}). Save it again.") from None
    names = [name for name in variables if not name.startswith("__")]
    square = [name for name in names if _is_square(variables[name])]
    if len(square) != 1:
        raise WeightsError(
            f"The file should hold one square matrix, but has {len(square)} among its variables "
            f"{listing(square or names)}. Save the weights alone, or load the file with "
            "scipy.io.loadmat and pass the matrix."
        )
    return _numbered(as_matrix(variables[square[0]]).tocoo())


def _tidy_matrix_market(file: File) -> bytes:
    """Check every entry, since SciPy reads "0,5" as 0 and passes over what follows a number."""
    banner = "%%MatrixMarket " + " ".join(file.head[0][1:]).lower()
    found = re.fullmatch(rf"\S+ matrix (coordinate|array) ({'|'.join(_VALUES)}) \S+", banner)
    if found is None:
        example = "a banner such as '%%MatrixMarket matrix coordinate real general'"
        raise unexpected(1, file.head[0], example)
    layout, field = found.groups()
    fields = [_WHOLE] * (2 if layout == "coordinate" else 0) + _VALUES[field]
    entry = re.compile(" ".join(fields))
    lines = [banner]
    for number, words in file.lines("%"):
        lines.append(" ".join(words))
        # The first line after the banner gives the size.
        if len(lines) > 2 and not entry.fullmatch(lines[-1]):
            raise unexpected(number, words, f"one {field} entry, with no decimal comma")
    return "\n".join([*lines, ""]).encode()


def _malformed(error: Exception) -> WeightsError:
    reason = re.sub(r"^Line \d+: ", "", str(error)).rstrip(".")
    return WeightsError(f"The Matrix Market file is malformed: {reason}. Export it again.")


def _is_square(value: object) -> bool:
    if not isinstance(value, np.ndarray | sparse.sparray) or value.dtype.kind not in "biufc":
        return False
    return value.ndim == 2 and value.shape[0] == value.shape[1] > 1


def _numbered(entries: sparse.coo_array) -> Contents:
    ids = pd.RangeIndex(1, entries.shape[0] + 1)
    return Contents(Links(ids, entries.row, entries.col, entries.data), len(ids))
