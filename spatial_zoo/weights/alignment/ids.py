"""Compare the ids of places, however they are typed: "01001", 1001 and 1001.0 are one id."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.limits import check_places

_SCIENTIFIC = re.compile(r"(?<![^\s,(])[1-9](?:\.[0-9]+)?[eE]\+[01][0-9](?![^\s,)])")


def checked_ids(index: pd.Index, owner: str = "the data") -> pd.Index:
    """Return `index` as a flat index, refusing missing and repeated ids."""
    check_places(len(index))
    ids = index.to_flat_index()
    if isinstance(ids, pd.CategoricalIndex):
        ids = pd.Index(np.asarray(ids), name=ids.name)
    if ids.hasnans:
        raise WeightsError(
            f"Ids are missing in {owner}, at positions {listing(np.flatnonzero(ids.isna()))}. "
            "Give every place an id."
        )
    if not ids.is_unique:
        raise WeightsError(
            f"Duplicate ids in {owner}: {listing(ids[ids.duplicated()].unique())}. "
            "Give every place an id of its own, or remove the repeats."
        )
    return ids


def ids_of(data: pd.DataFrame | pd.Series) -> pd.Index:
    """Return the checked ids of a table that weights are to be built for."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise DataError(
            f"Weights are built from a GeoDataFrame or a DataFrame, not {type(data).__name__}."
        )
    if len(data) < 2:
        raise DataError(f"Weights need at least two places; the data have {len(data)}.")
    return checked_ids(data.index)


def written_in_full(text: str) -> str:
    """Spell out the whole numbers that are in scientific notation, as R writes 100000: 1e+05."""

    def in_full(found: re.Match[str]) -> str:
        number = Decimal(found[0])
        return str(int(number)) if number == int(number) else found[0]

    return _SCIENTIFIC.sub(in_full, text) if "+" in text else text


def id_keys(ids: pd.Index) -> pd.Index:
    """Spell each id as text, whole numbers without leading zeros or a decimal point."""
    text = ids.map(str) if ids.dtype == object else ids.astype(str)
    if ids.dtype.kind in "iu":
        return text
    text = text.str.strip()
    if text.str.contains("e+", regex=False).any():
        text = text.map(written_in_full)
    return text.str.replace(r"^0*([0-9]+)(?:\.0*)?$", r"\1", regex=True)


def row_numbers(ids: pd.Index) -> np.ndarray | None:
    """Return distinct ids counted from zero if they are 0 to n - 1 or 1 to n, in any order."""
    if ids.dtype.kind not in "iu":
        # One look settles most text ids, which are slow to convert.
        first = id_keys(ids[:1])
        if not first.str.fullmatch("[0-9]{1,9}").all() or (first.astype(int) > len(ids)).any():
            return None
        keys = id_keys(ids)
        if not keys.str.fullmatch("[0-9]{1,9}").all() or not keys.is_unique:
            return None
        ids = keys
    numbers = np.asarray(ids.astype(np.int64))
    if not len(numbers) or numbers.min() not in (0, 1) or np.ptp(numbers) != len(numbers) - 1:
        return None
    return numbers - numbers.min()


def find(wanted: pd.Index, ids: pd.Index) -> np.ndarray:
    """Return the position of each of `wanted` among the distinct `ids`, or -1."""
    found = ids.get_indexer(wanted)
    lost = found < 0
    if lost.any() and (keys := id_keys(ids)).is_unique:
        found[lost] = keys.get_indexer(id_keys(wanted[lost]))
    return found


def id_ranks(ids: pd.Index) -> np.ndarray:
    """Rank ids: numbers by value, then text by code point."""
    keys = id_keys(ids)
    # Later columns part long numbers that are equal as floats, and then "01" from "1".
    table = pd.DataFrame(
        {"number": pd.to_numeric(keys, errors="coerce"), "key": keys, "text": ids.map(str)}
    )
    return np.argsort(table.sort_values(["number", "key", "text"]).index.to_numpy())


def match(graph_ids: pd.Index, index: pd.Index) -> np.ndarray:
    """Return the position in `index` of each of a graph's ids; the two must be the same set."""
    data_ids = checked_ids(index)
    if len(graph_ids) == len(data_ids):
        positions = data_ids.get_indexer(graph_ids)
        if (positions >= 0).all():
            return positions

    graph_keys = unambiguous_keys(graph_ids, "the weights")
    data_keys = unambiguous_keys(data_ids, "the data")
    positions = data_keys.get_indexer(graph_keys)
    if len(graph_ids) == len(data_ids) and (positions >= 0).all():
        return positions
    message = _mismatch(graph_ids[positions < 0], data_ids, ~data_keys.isin(graph_keys))
    message += long_table_hint(len(data_ids), len(graph_ids))
    if len(graph_ids) == len(data_ids) and row_numbers(graph_ids) is not None:
        message += (
            " If the weights only number the rows, pass them as a matrix, or read their file "
            "with ids=data.index."
        )
    raise WeightsError(message)


def long_table_hint(rows: int, places: int) -> str:
    """Return a further sentence for an error, if there are rows enough for two in each place."""
    hint = " If a place has several rows, give area= for its column, and in a panel time= too."
    return hint * (rows >= 2 * places)


def unambiguous_keys(ids: pd.Index, owner: str) -> pd.Index:
    """Return `id_keys`, refusing ids that differ only in their spelling."""
    keys = id_keys(ids)
    if not keys.is_unique:
        raise WeightsError(
            f"Ambiguous ids in {owner}: {listing(ids[keys.duplicated(keep=False)])} differ only "
            "in zeros, spaces or type. Use the same ids, spelled alike, in data and weights."
        )
    return keys


def _mismatch(only_in_graph: pd.Index, data_ids: pd.Index, unmatched: np.ndarray) -> str:
    sentences = ["The weights and the data have different ids."]
    if unmatched.any():
        sentences.append(f"In the data but not the weights: {listing(data_ids[unmatched])}.")
    if len(only_in_graph):
        sentences.append(f"In the weights but not the data: {listing(only_in_graph)}.")
    if not unmatched.any():
        sentences.append("Add those rows, or cut the graph down, as in graph.subgraph(ids).")
    elif len(only_in_graph) and data_ids.equals(pd.RangeIndex(len(data_ids))):
        sentences.append(
            "The data are indexed by row number; make the id column the index, "
            "as in data.set_index('id')."
        )
    else:
        sentences.append("Index the data by the ids the weights use, or build the weights anew.")
    return " ".join(sentences)
