"""What a model knows of rows that it was not fitted to: their groups, places and columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Weights
from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.design.groups import labels_of
from spatial_zoo.design.options import check_named, positive_column
from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.specification.graphs import read_graphs
from spatial_zoo.specification.keys import key_column
from spatial_zoo.specification.nest import Nest
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights.alignment.ids import find, id_keys
from spatial_zoo.weights.locations.points import locate


class NewGroups:
    """The groups of new rows. A level that was not fitted gets one draw, or without `rng` zero.

    The mean of the `new` rows, or of the fitted and new ones (`joint`), gains that matrix times
    ``spec.effects`` of a batch that has been `extended`.
    """

    def __init__(self, draws: Draws, rows: pd.DataFrame, rng: np.random.Generator | None) -> None:
        spec, n = draws.spec, len(draws.spec.y)
        blocks, self._values = [sparse.csr_array((n + len(rows), 0))], {}
        for grouping in spec.design.groupings:
            labels = labels_of(grouping.columns, rows)
            codes = find(labels, grouping.levels)
            own, unseen = pd.factorize(id_keys(labels[codes < 0]))
            codes[codes < 0] = len(grouping.levels) + own
            shape = draws.size, len(unseen)
            fresh = np.zeros(shape) if rng is None else rng.standard_normal(shape)
            fresh *= draws.values[grouping.scale][:, None]
            self._values[grouping.name] = np.hstack([draws.values[grouping.name], fresh])
            at = np.arange(n + len(rows)), np.append(grouping.codes, codes)
            size = n + len(rows), len(grouping.levels) + len(unseen)
            blocks.append(sparse.csr_array((np.ones(size[0]), at), size))
        self.joint = sparse.hstack(blocks, format="csr")
        self.new = self.joint[n:]

    def extended(self, group: Group) -> Group:
        """Return the draws with the intercepts of the new levels after those of the fitted ones."""
        own = {name: values[group.positions] for name, values in self._values.items()}
        return replace(group, values={**group.values, **own})


def numbered(new_data: pd.DataFrame) -> pd.DataFrame:
    """Check a long table. If its index repeats, its rows go by their numbers."""
    if not isinstance(new_data, pd.DataFrame) or len(new_data) == 0:
        raise DataError("new_data must be a data frame with one row for each prediction.")
    return new_data if new_data.index.is_unique else new_data.reset_index(drop=True)


def places_of(spec: Specification, new_data: pd.DataFrame, remedy: str) -> np.ndarray:
    """Return each row's position among the model's places, refusing any other place."""
    ids = pd.Index(np.asarray(key_column(new_data, spec.options.area, "area")))
    if (codes := find(ids, spec.areas)).min() < 0:
        raise DataError(
            f"The column {spec.options.area!r} of new_data has places that the model lacks: "
            f"{listing(ids[codes < 0].unique())}. {remedy}"
        )
    return codes


def coordinates_of(spec: Specification, rows: pd.DataFrame) -> np.ndarray:
    """Return the rows' points, in the fitted data's reference system."""
    if spec.crs is not None and getattr(rows, "crs", None) not in (None, spec.crs):
        rows = rows.to_crs(spec.crs)
    return locate(rows, spec.options.coordinates).xy


def splines_of(spec: Specification, rows: pd.DataFrame) -> np.ndarray | None:
    """Return the rows' spline columns, if the model has any."""
    basis = spec.spline_basis
    return None if basis is None else basis.transform(coordinates_of(spec, rows))


def precisions_of(spec: Specification, rows: pd.DataFrame) -> np.ndarray:
    """Return the rows' case weights."""
    check_named(spec.options.case_weights, "case_weights")
    return positive_column(rows, spec.options.case_weights, "case_weights", np.arange(len(rows)))


def check_same_graph(spec: Specification, weights: Weights | None, others: Weights | None) -> None:
    """Refuse weights for rows in places, unless they are the model's own."""
    if weights is None and others is None:
        return
    message = (
        "With area=, new rows lie in the places of the fitted graph, and predict takes no other. "
        "Leave the weights out; to add places, fit on a graph that has them, even without rows."
    )
    try:
        W, other = read_graphs(
            spec.model_type, weights, others, spec.options.standardize, spec.areas
        )
    except WeightsError:
        raise WeightsError(message) from None
    if other is not None or W.key != spec.equation.W.key:
        raise WeightsError(message)


def in_places(
    draws: Draws, nest: Nest, new_data: pd.DataFrame, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the linear predictor, draws by new rows; without `rng`, less the places' field.

    A lagged covariate belongs to the place, and keeps the value that the fitted rows gave it.
    """
    spec, rows = draws.spec, numbered(new_data)
    codes = places_of(spec, new_data, "Fit on a graph that has them: a place needs no rows.")
    columns = [spec.design.transform(rows)]
    if lagged := spec.spatial.lagged:
        columns.append((spec.equation.W.csr @ nest.means(spec.spatial.X[:, lagged]))[codes])
    if (smooth := splines_of(spec, rows)) is not None:
        columns.append(smooth)
    groups, (group,) = NewGroups(draws, rows, rng), draws.groups()
    result = draws.values["beta"] @ np.hstack(columns).T
    if spec.design.groupings:
        result += spec.effects(groups.extended(group).values) @ groups.new.T
    return result if rng is None else result + draws.values["field"][:, codes]
