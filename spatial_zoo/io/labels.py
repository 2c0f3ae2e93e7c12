"""Numbers that carry value labels, as Stata's and SPSS's do."""

from collections import Counter
from collections.abc import Mapping

import pandas as pd

from spatial_zoo.errors import DataWarning, listing, warn
from spatial_zoo.io.missing import MissingCodes, is_coded


def with_labels(
    name: str, values: pd.Series, labels: Mapping[object, str], codes: MissingCodes
) -> pd.Series:
    """Return categories in the order of their numbers, or the numbers if some have no label."""
    listed = codes.of(name) or frozenset()
    missing_labels = [value for value, label in labels.items() if label in listed]
    values = values.mask(is_coded(values, listed) | values.isin(missing_labels))
    present = sorted(values.dropna().unique().tolist())
    used = {value: labels[value] for value in present if value in labels}
    if not used:
        return values
    if len(used) < len(present):
        pairs = listing((f"{_spelled(value)} = {label}" for value, label in used.items()), 3)
        warn(
            f"Only some values of the column {name!r} have labels ({pairs}), so the labels were "
            "left out. If those values stand for no answer, list them in the missing_codes option.",
            DataWarning,
        )
        return values
    counts = Counter(used.values())
    levels = {
        value: label if counts[label] == 1 else f"{label} ({_spelled(value)})"
        for value, label in used.items()
    }
    return values.map(levels).astype(pd.CategoricalDtype(list(levels.values())))


def _spelled(value: object) -> str:
    return str(value).removesuffix(".0")


def with_plain_ids(frame: pd.DataFrame, id: str | None) -> pd.DataFrame:
    """Turn an id column of categories into their text."""
    if id in frame.columns and isinstance(frame[id].dtype, pd.CategoricalDtype):
        return frame.astype({id: "str"})
    return frame
