"""Which row of the user's table each row of a model is, whatever its layout.

A panel sorts its rows by period and labels them by place and period. Any other model keeps the
table's order and index.
"""

import numpy as np
import pandas as pd

from spatial_zoo.specification.spec import Specification


def ids_in_table(spec: Specification) -> pd.Index:
    """Return each row's id in the table: its label, or its number if the labels repeat.

    That of a row which a panel has added means nothing.
    """
    if (panel := spec.spatial.panel) is None or panel.source is None:
        return spec.index
    index, positions = panel.source.index, panel.rows_in_source()
    return index[positions] if index.is_unique else pd.Index(positions)


def in_order_of_table(spec: Specification, rows: np.ndarray) -> np.ndarray | slice:
    """Return the order that puts the `rows` that are marked as they stand in the table."""
    if (panel := spec.spatial.panel) is None or panel.source is None:
        return slice(None)
    return np.argsort(panel.rows_in_source()[rows], kind="stable")
