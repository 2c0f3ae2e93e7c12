"""Several rows in a place, which share its field."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Weights
from spatial_zoo.errors import WeightsError, listing
from spatial_zoo.specification.keys import distinct, in_a_matrix, key_column
from spatial_zoo.weights.alignment.align import is_matrix
from spatial_zoo.weights.alignment.graphs import links_of
from spatial_zoo.weights.alignment.ids import checked_ids, find


@dataclass(frozen=True, eq=False)
class Nest:
    """The places `areas`, which the column `area` names, and each row's position in `codes`."""

    area: str
    areas: pd.Index
    codes: np.ndarray
    #: The index of the table as it was given, which may repeat.
    source: pd.Index

    @classmethod
    def of(cls, data: pd.DataFrame, area: str, weights: Weights | None) -> Self:
        """Match the rows to the places of the graph, some of which may have none."""
        column = key_column(data, area, "area")
        ids, codes = distinct(column)
        if weights is None:
            return cls(area, ids, codes, data.index)
        if is_matrix(weights):
            areas = in_a_matrix(column, weights.shape[0])
        else:
            areas = checked_ids(links_of(weights).ids, "the weights")
        if (found := find(ids, areas)).min() < 0:
            raise WeightsError(
                f"The column {area!r} has places that the weights lack: {listing(ids[found < 0])}. "
                "Add them to the graph, or remove their rows."
            )
        return cls(area, areas.rename(area), found[codes], data.index)

    @property
    def counts(self) -> np.ndarray:
        """The number of rows in each place."""
        return np.bincount(self.codes, minlength=len(self.areas))

    def means(self, X: np.ndarray) -> np.ndarray:
        """Return each place's mean of each column, and zero where it has no rows."""
        totals = [np.bincount(self.codes, column, len(self.areas)) for column in X.T]
        return np.transpose(totals) / np.maximum(self.counts, 1)[:, None]
