"""Labels that are probably one, though they differ in case, spacing or a full stop."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, listing, warn

# Codes this short, such as the grades "a" and "A", may differ by case on purpose.
_SHORT = 2


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def _by_spelling(levels: Iterable[object]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[_plain(level)].append(level)
    return groups


def warn_of_look_alikes(label: str, levels: Iterable[object]) -> None:
    """Point out the levels of a term that are spelled almost alike."""
    groups = _by_spelling(x for x in levels if isinstance(x, str) and len(x) > _SHORT).values()
    if alike := [level for group in groups if len(group) > 1 for level in group]:
        warn(
            f"{label!r} has levels that differ only in case, spacing or a full stop: "
            f"{listing(alike)}. Each gets its own effect; if they are one, spell them alike.",
            DataWarning,
        )


def find_look_alikes(label: str, unseen: pd.Index, levels: pd.Index) -> np.ndarray:
    """Return the position of the one fitted level that each `unseen` label resembles, or -1."""
    groups, meant, doubtful = _by_spelling(levels), {}, []
    for text in (x for x in unseen.unique() if isinstance(x, str)):
        alike = groups.get(_plain(text), [])
        if len(alike) == 1 and len(text) > _SHORT:
            meant[text] = alike[0]
        elif alike:
            doubtful.append(text)
    if meant:
        warn(
            f"In the new data, {listing(meant)} of {label!r} were taken for the fitted groups "
            f"{listing(meant.values())}. If they are new groups, give them other names.",
            DataWarning,
        )
    if doubtful:
        warn(
            f"In the new data, {listing(doubtful)} of {label!r} are predicted as new groups, but "
            "differ from fitted ones only in case or spacing. If they are those, spell them alike.",
            DataWarning,
        )
    position = {text: levels.get_loc(level) for text, level in meant.items()}
    return np.array([position.get(text, -1) for text in unseen], dtype=np.intp)
