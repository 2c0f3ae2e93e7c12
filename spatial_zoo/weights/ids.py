"""Compare the ids of places, however they are typed: "01001", 1001 and 1001.0 are one id."""

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.limits import check_places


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


def id_keys(ids: pd.Index) -> pd.Index:
    """Spell each id as text, whole numbers without leading zeros or a decimal point."""
    text = ids.map(str) if ids.dtype == object else ids.astype(str)
    if ids.dtype.kind in "iu":
        return text
    return text.str.strip().str.replace(r"^0*([0-9]+)(?:\.0*)?$", r"\1", regex=True)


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
    raise WeightsError(_mismatch(graph_ids[positions < 0], data_ids, ~data_keys.isin(graph_keys)))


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
