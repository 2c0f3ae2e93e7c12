"""What a model knows of rows that it was not fitted to: their places and columns."""

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Weights
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.design.options import check_named, positive_column
from spatial_zoo.errors import DataError, WeightsError
from spatial_zoo.latent import Predictor
from spatial_zoo.specification.graphs import read_graphs
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights.locations.points import locate


def numbered(new_data: pd.DataFrame) -> pd.DataFrame:
    """Check a long table. If its index repeats, its rows go by their numbers."""
    if not isinstance(new_data, pd.DataFrame) or len(new_data) == 0:
        raise DataError("new_data must be a data frame with one row for each prediction.")
    return new_data if new_data.index.is_unique else new_data.reset_index(drop=True)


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


def in_places(draws: Draws, new_data: pd.DataFrame, rng: np.random.Generator | None) -> np.ndarray:
    """Return the linear predictor, draws by new rows; without `rng`, less the places' field.

    A lagged covariate belongs to the place, and keeps the value that the fitted rows gave it.
    """
    spec, spatial = draws.spec, draws.spec.spatial
    rows = numbered(new_data)
    field = spatial.field.on_rows(new_data)
    columns = [spec.design.transform(rows)]
    if spatial.lagged:
        columns.append(field.projector @ spatial.lags_by_place(spec.equation.W))
    if (smooth := splines_of(spec, rows)) is not None:
        columns.append(smooth)
    terms = [term.on_rows(rows) for term in spatial.terms]
    predictor = Predictor.of(np.hstack(columns), terms if rng is None else [*terms, field])
    return predictor(draws.with_levels_of(terms, rng).values).T
