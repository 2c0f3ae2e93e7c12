"""Find some places among more places."""

import numpy as np
import pandas as pd

from spatial_zoo.weights.alignment.ids import checked_ids, unambiguous_keys


def positions_in(ids: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return where each of `wanted` lies in `ids`, or -1; "01001" and 1001 are one id."""
    ids, wanted = checked_ids(ids), checked_ids(wanted, "the values")
    found = ids.get_indexer(wanted)
    if (found >= 0).all():
        return found
    return unambiguous_keys(ids, "the data").get_indexer(unambiguous_keys(wanted, "the values"))
