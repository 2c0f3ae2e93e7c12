"""Which place each row is in: one row for each place, or several that share its field."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, override

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Function, Weights
from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.latent import GMRF, Predictor
from spatial_zoo.latent.component import Component, indicator
from spatial_zoo.processes import Process
from spatial_zoo.specification.equation import Equation, SharedFieldEquation
from spatial_zoo.specification.keys import distinct, in_a_matrix, key_column
from spatial_zoo.weights.alignment.align import is_matrix
from spatial_zoo.weights.alignment.graphs import links_of
from spatial_zoo.weights.alignment.ids import checked_ids, find


def places_of(new_data: pd.DataFrame, area: str, areas: pd.Index, remedy: str) -> np.ndarray:
    """Return each new row's position among a model's `areas`, refusing any other place."""
    ids = pd.Index(np.asarray(key_column(new_data, area, "area")))
    if (codes := find(ids, areas)).min() < 0:
        raise DataError(
            f"The column {area!r} of new_data has places that the model lacks: "
            f"{listing(ids[codes < 0].unique())}. {remedy}"
        )
    return codes


@dataclass(frozen=True, eq=False)
class SharedField(Component):
    """The spatial field of ``area=``, whose value in a place is added to all that place's rows."""

    #: The column that gives each row's place.
    area: str

    @override
    def on_rows(self, rows: pd.DataFrame) -> Self:
        remedy = "Fit on a graph that has them: a place needs no rows."
        codes = places_of(rows, self.area, self.levels, remedy)
        return replace(self, projector=indicator(codes, len(self.levels)))


@dataclass(frozen=True, eq=False)
class Placement:
    """Each row's position in the graph, in `codes`. Here each row has a place to itself."""

    codes: np.ndarray

    #: Whether the spatial field is a component that several rows can share.
    shared: ClassVar[bool] = False

    @property
    def counts(self) -> np.ndarray:
        """The number of rows in each place."""
        return np.ones(len(self.codes), dtype=int)

    def ids(self, rows: pd.Index) -> pd.Index:
        """Return the ids of the places, given those of the rows."""
        return rows

    def to_rows(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Give each row the value of its place."""
        return values

    def means(self, X: np.ndarray) -> np.ndarray:
        """Return each place's mean of each column, and zero where it has no rows."""
        return X

    def pooling(self, rows: pd.Index, sizes: np.ndarray) -> tuple[pd.Index, Function]:
        """Return the places that have a rate, and what turns the rows' rates into theirs.

        Each row has a size, such as its exposure. The rates run along a last axis.
        """
        return rows, np.asarray

    def field(self, gmrf: GMRF) -> Component:
        """Return the spatial errors as a component, whose sigma and rho have no prefix.

        They are what the equation leaves over, so no variable holds them.
        """
        return Component("errors", gmrf, indicator(self.codes, gmrf.size), "", "")

    def equation(self, lag: Process, error: Process, predictor: Predictor) -> Equation:
        """Return the equation with these processes, and the `predictor` without the field."""
        return Equation(lag, error, predictor.Z, predictor.projectors)


@dataclass(frozen=True, eq=False)
class Nest(Placement):
    """Rows that share the places `areas`, which the column `area` names."""

    area: str
    areas: pd.Index
    #: The index of the table as it was given, which may repeat.
    source: pd.Index

    shared = True

    @classmethod
    def of(cls, data: pd.DataFrame, area: str, weights: Weights | None) -> Self:
        """Match the rows to the places of the graph, some of which may have none."""
        column = key_column(data, area, "area")
        ids, codes = distinct(column)
        if weights is None:
            return cls(codes, area, ids, data.index)
        if is_matrix(weights):
            areas = in_a_matrix(column, weights.shape[0])
        else:
            areas = checked_ids(links_of(weights).ids, "the weights")
        if (found := find(ids, areas)).min() < 0:
            raise WeightsError(
                f"The column {area!r} has places that the weights lack: {listing(ids[found < 0])}. "
                "Add them to the graph, or remove their rows."
            )
        return cls(found[codes], area, areas.rename(area), data.index)

    @property
    def _projector(self) -> sparse.csr_array:
        return indicator(self.codes, len(self.areas))

    @property
    @override
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.areas))

    @override
    def ids(self, rows: pd.Index) -> pd.Index:
        return self.areas

    @override
    def to_rows(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        return values.take(self.codes, axis=axis)

    @override
    def means(self, X: np.ndarray) -> np.ndarray:
        return self._projector.T @ X / np.maximum(self.counts, 1)[:, None]

    @override
    def pooling(self, rows: pd.Index, sizes: np.ndarray) -> tuple[pd.Index, Function]:
        totals = sizes @ self._projector
        exposed = np.flatnonzero(totals > 0)
        shares = sparse.diags_array(sizes) @ self._projector[:, exposed] / totals[exposed]
        return self.areas[exposed], lambda rates: rates @ shares

    @override
    def field(self, gmrf: GMRF) -> SharedField:
        labelled = replace(gmrf, levels=self.areas)
        return SharedField("field", labelled, self._projector, "area", "", self.area)

    @override
    def equation(self, lag: Process, error: Process, predictor: Predictor) -> Equation:
        projectors = {"field": self._projector, **predictor.projectors}
        return SharedFieldEquation(lag, error, predictor.Z, projectors)
