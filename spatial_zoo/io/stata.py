"""Read Stata's .dta files."""

import io
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, warn
from spatial_zoo.io.labels import with_labels, with_plain_ids
from spatial_zoo.io.options import ReadOptions
from spatial_zoo.io.source import Source
from spatial_zoo.io.text.decoding import decode_values
from spatial_zoo.limits import check_places

# Files are in UTF-8 from format 118 (Stata 14), and in an unstated code page before.
_UNICODE = re.compile(rb"<stata_dta><header><release>(?!117)")


def read_stata(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read a data set, with its dates and value labels. `.`, `.a` to `.z` and "" are missing."""
    content = source.content()
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    check_places(len(frame))
    labels = _value_labels(content, frame)
    texts = [name for name in frame if pd.api.types.is_string_dtype(frame[name])]
    if not _UNICODE.match(content):
        found = [text for name in texts for text in frame[name].unique()]
        found += [label for known in labels.values() for label in known.values()]
        right = _respellings([*frame.columns, *found], options.encoding)
        frame = frame.replace(dict.fromkeys(texts, right)) if right and texts else frame
        labels = {
            right.get(name, name): {value: right.get(text, text) for value, text in known.items()}
            for name, known in labels.items()
        }
        frame = frame.rename(columns=right)
    columns = {name: _widened(column) for name, column in frame.items()}
    for name, known in labels.items():
        columns[name] = with_labels(name, columns[name], known, options.missing_codes)
    return with_plain_ids(pd.DataFrame(columns).reset_index(drop=True), options.id)


def _widened(column: pd.Series) -> pd.Series:
    if pd.api.types.is_string_dtype(column):
        return column.mask(column == "").astype("str")
    # Stata's one-byte integers would overflow in ordinary arithmetic.
    return column.astype(np.int64) if column.dtype.kind == "i" else column


def _value_labels(content: bytes, numbers: pd.DataFrame) -> dict[str, dict[object, str]]:
    """Return the labels in use in each column. pandas shows which those are by applying them."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        if not reader.value_labels():
            return {}
    names = [name for name in numbers if numbers[name].dtype.kind in "iuf"]
    labels = {}
    for name, column in _labelled(content, names).items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            first = ~numbers[name].duplicated()
            pairs = zip(numbers[name][first].tolist(), column[first], strict=True)
            labels[name] = {value: label for value, label in pairs if isinstance(label, str)}
    return labels


def _labelled(content: bytes, names: list[str]) -> dict[str, pd.Series]:
    """Apply labels, halving `names` to single out the columns that pandas refuses."""
    if not names:
        return {}
    try:
        return dict(pd.read_stata(io.BytesIO(content), columns=names).items())
    except ValueError:
        if len(names) > 1:
            half = len(names) // 2
            return _labelled(content, names[:half]) | _labelled(content, names[half:])
    warn(
        f"Several values of the column {names[0]!r} share a label, so it keeps its numbers. "
        "Wrap it in factor(...) to use it as categories.",
        DataWarning,
    )
    return {}


def _respellings(texts: list[str], encoding: str | None) -> Mapping[str, str]:
    """Map the texts that pandas took for Latin-1 to what they say."""
    doubtful = [text for text in dict.fromkeys(texts) if not text.isascii()]
    decoded = decode_values([text.encode("latin-1") for text in doubtful], encoding)
    return dict(zip(doubtful, decoded, strict=True))
