"""Write CSV in which text never becomes a spreadsheet formula."""

import csv
import io
import os
from numbers import Number
from pathlib import Path

import numpy as np
import pandas as pd


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` with its index, unless that is only an unnamed count from zero.

    Text that a spreadsheet would evaluate gets a leading apostrophe. Numbers are written in full.
    """
    counter = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(
        pd.RangeIndex(len(frame))
    )
    if not counter or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_STRINGS, lineterminator="\n")
    for level in range(frame.columns.nlevels):
        writer.writerow(map(_cell, frame.columns.get_level_values(level)))
    writer.writerows(map(_cell, row) for row in frame.itertuples(index=False, name=None))
    text = buffer.getvalue()
    # Excel needs the byte-order mark to recognise UTF-8; without need, it only troubles others.
    Path(path).write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _cell(value: object) -> object:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, Number | np.bool_):
        return value
    text = str(value)
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text
