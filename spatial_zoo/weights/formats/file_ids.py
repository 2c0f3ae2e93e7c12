"""Decide who a file's places are: name its islands, and give ids to its numbered records."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, WeightsError, listing, warn
from spatial_zoo.weights.alignment.ids import checked_ids, find, row_numbers
from spatial_zoo.weights.alignment.links import Links
from spatial_zoo.weights.formats.geoda import check_count
from spatial_zoo.weights.formats.source import Contents
from spatial_zoo.weights.keying import Keying

_UNDECODED = "\N{REPLACEMENT CHARACTER}"
# What libpysal and R's spdep write where they know of no id column.
_NO_COLUMN = ("unknown", "na")


def is_column(name: str | None) -> bool:
    """Whether a header's word for the id column is a real name."""
    return name is not None and name.lower() not in _NO_COLUMN


def first_number(contents: Contents) -> int | None:
    """Return 1 or 0 if the ids could be record numbers that start there, else None."""
    names = _typed(contents.links.ids)
    if names.dtype.kind != "i" or not len(names):
        return None
    start = 0 if names.min() == 0 else 1
    end = start + (contents.places or len(names))
    return start if names.min() >= 0 and names.max() < end else None


def identified(contents: Contents, column: str | None, ids: pd.Index | None) -> Links:
    """Return the links with the ids of all places. `column` is the one that the header names."""
    links, places = contents.links, contents.places
    start = None if is_column(column) else first_number(contents)
    if start is None or places is None or _counted_from_zero(contents, column, ids):
        names = _with_islands(_respelled(links.ids, ids), places, ids)
        return replace(links, ids=_typed(names), keying=Keying.IDS)
    records = pd.RangeIndex(start, start + places)
    numbers = _typed(_with_islands(links.ids, places, records))
    if ids is not None and len(ids) == places:
        ids = checked_ids(ids, "ids")
        if (find(records, ids) < 0).any():
            return replace(links, ids=ids[numbers.to_numpy() - start], keying=Keying.ORDER)
    return replace(links, ids=numbers, keying=Keying.NUMBERS)


def _counted_from_zero(contents: Contents, column: str | None, ids: pd.Index | None) -> bool:
    """Decide where numbers start if neither 0 nor n has a link, and the caller's start at 0."""
    numbers = _typed(contents.links.ids)
    if ids is None or numbers.min() == 0 or numbers.max() == contents.places:
        return False
    ids = checked_ids(ids, "ids")
    if row_numbers(ids) is None or find(pd.Index([0]), ids)[0] < 0:
        return False
    # A header of n alone means records from 1; libpysal, which counts from 0, writes more.
    from_zero = column is not None
    warn(
        f"Neither 0 nor {contents.places} has a link in the file, so it does not show where its "
        f"numbers start. They are taken to start at {0 if from_zero else 1}. To be sure, add a "
        "link of weight 0 from each island to itself.",
        DataWarning,
    )
    return from_zero


def _respelled(names: pd.Index, ids: pd.Index | None) -> pd.Index:
    """Restore the spaces in `ids`, for which libpysal writes underscores."""
    if ids is None or not pd.api.types.is_string_dtype(ids):
        return names
    spaced = ids[ids.str.contains(" ", regex=False) & ~ids.isin(names)]
    spellings = {name.replace(" ", "_"): name for name in spaced}
    return names.map(lambda name: spellings.get(name, name)) if spellings else names


def _with_islands(named: pd.Index, places: int | None, ids: pd.Index | None) -> pd.Index:
    """Add the places that no link mentions."""
    if places is None:
        known = ids is not None and (find(named, checked_ids(ids, "ids")) >= 0).all()
        places = len(ids) if known and ids is not None else len(named)
    if len(named) >= places:
        check_count(len(named), places)
        return named
    named = named.astype(str)
    # A wrong guess at consecutive numbers cannot pass unseen: it would not match the data's ids.
    start = 0 if find(pd.Index([0]), named)[0] >= 0 else 1
    everyone = pd.RangeIndex(start, start + places) if ids is None else checked_ids(ids, "ids")
    found = find(named, everyone)
    strangers = named[found < 0]
    if not len(strangers) and len(everyone) == places:
        return checked_ids(named.append(everyone.delete(found).astype(str)), "the file")
    if ids is not None:
        lacking = f" and lacks {listing(strangers)}" if len(strangers) else ""
        raise WeightsError(
            f"The header counts {places:,} places; ids has {len(everyone):,}{lacking}. "
            "Give the ids of exactly the places that the file was made for."
        )
    raise WeightsError(
        f"The header counts {places:,} places, but the links name only {len(named):,}. "
        "If the others are islands, say who they are: read(path, ids=data.index)."
    )


def _typed(names: pd.Index) -> pd.Index:
    """Return ids as integers if that loses nothing."""
    if not pd.api.types.is_string_dtype(names):
        return names
    garbled = names.str.contains(_UNDECODED, regex=False)
    if garbled.any():
        raise WeightsError(
            f"The ids {listing(names[garbled])} cannot be decoded. "
            "Save the file as UTF-8, or name its encoding, as in encoding='cp1252'."
        )
    plain = names.str.fullmatch("(?:0|-?[1-9][0-9]{0,17})").all()
    return names.astype(np.int64) if plain else names
