"""A graph as arrays of links, the form that every kind of weights passes through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.errors import WeightsError, listing
from spatial_zoo.limits import check_links
from spatial_zoo.weights.alignment.ids import checked_ids, find
from spatial_zoo.weights.keying import Keying


@dataclass(frozen=True, eq=False)
class Links:
    """Link i gives ``ids[tails[i]]`` the weight ``values[i]`` in the row of ``ids[heads[i]]``."""

    ids: pd.Index
    heads: np.ndarray
    tails: np.ndarray
    values: np.ndarray
    keying: Keying = Keying.UNKNOWN

    def to_matrix(self) -> sparse.csr_array:
        """Return the links as a matrix with sorted indices, refusing a link given twice."""
        n = len(self.ids)
        positions = (self.heads.astype(np.int32), self.tails.astype(np.int32))
        matrix = sparse.coo_array((self.values, positions), shape=(n, n)).tocsr()
        if matrix.nnz < len(self.values):
            repeated = pd.MultiIndex.from_arrays(positions).duplicated()
            pairs = zip(self.ids[self.heads[repeated]], self.ids[self.tails[repeated]], strict=True)
            raise WeightsError(
                f"The weights list these links more than once: {listing(pairs)}. "
                "Remove the repeats, and check for duplicate ids."
            )
        return matrix


def listed_links(
    ids: pd.Index, counts: Sequence[int], neighbors: Sequence[object], values: np.ndarray
) -> Links:
    """Return the links of places that each take the next `counts` of `neighbors` and `values`."""
    ids = checked_ids(ids, "the weights")
    check_links(len(neighbors))
    named = pd.Index(neighbors, tupleize_cols=False)
    codes, distinct = named.factorize(use_na_sentinel=False)
    found = find(distinct, ids)
    if (found < 0).any():
        raise WeightsError(
            f"The weights name neighbours that have no entry: {listing(distinct[found < 0])}."
            " Add an entry for each, or remove those links."
        )
    return Links(ids, np.repeat(np.arange(len(ids)), counts), found[codes], values)


def paired_links(focal: pd.Index, neighbors: pd.Index, values: np.ndarray) -> Links:
    """Return the links from each of `focal` to the same item of `neighbors`."""
    check_links(len(values))
    codes, ids = focal.append(neighbors).factorize()
    heads, tails = codes.reshape(2, -1)
    return Links(ids, heads, tails, values)
