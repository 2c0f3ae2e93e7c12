"""The layout of the fitted places and new ones together."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, ModelError, WeightsError, listing
from spatial_zoo.limits import check_places
from spatial_zoo.models.layout import Layout
from spatial_zoo.models.likelihoods import positive_column
from spatial_zoo.models.spec import Spec
from spatial_zoo.models.specify import read_graphs, read_size
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.nearest import nearest
from spatial_zoo.weights.points import locate


def _check_new_places(spec: Spec, new_data: Any) -> None:
    if not isinstance(new_data, pd.DataFrame) or len(new_data) == 0:
        raise DataError("new_data must be a data frame with one row for each new place.")
    check_places(len(spec.y) + len(new_data))
    if (repeated := new_data.index.duplicated()).any():
        raise DataError(
            f"new_data repeats the ids {listing(new_data.index[repeated])}. Keep one each."
        )
    if (known := new_data.index.isin(spec.index)).any():
        raise DataError(
            f"The ids {listing(new_data.index[known])} of new_data belong to fitted places. Give "
            "only new places, with ids of their own. Imputed responses are the fit's y_missing."
        )


def _column_name(spec: Spec, option: str) -> Any:
    given = getattr(spec.options, option)
    if given is not None and not isinstance(given, str):
        raise ModelError(
            f"New places need their {option}, but the model was given values, not a column. Build "
            f"it with {option}='<column name>'."
        )
    return given


def joint_layout(spec: Spec, new_data: Any, weights: Any, error_weights: Any) -> Layout:
    """Return the layout of the fitted places followed by those of `new_data`."""
    _check_new_places(spec, new_data)
    layout, options, index = spec.layout, spec.options, spec.index.append(new_data.index)
    changes: dict[str, Any] = {"X": np.vstack([layout.X, spec.design.transform(new_data)])}
    if (column := _column_name(spec, "case_weights")) is not None:
        added = positive_column(new_data, column, "case_weights", np.arange(len(new_data)))
        changes["precisions"] = np.append(layout.precisions, added)  # type: ignore[arg-type]
    if spec.points is not None:
        if spec.crs is not None and getattr(new_data, "crs", None) not in (None, spec.crs):
            new_data = new_data.to_crs(spec.crs)
        xy = locate(new_data, options.coordinates).xy
        points = replace(spec.points, xy=np.vstack([spec.points.xy, xy]))
        if spec.spline_basis is not None:
            changes["smooth"] = spec.spline_basis.transform(points.xy)
        if layout.learned is not None:
            if not (weights is None or isinstance(weights, LearnedKNN)):
                raise WeightsError(
                    "This model learns its weights from coordinates; leave them out."
                )
            return replace(
                layout, nearest=nearest(points, layout.learned.neighbors[-1], index), **changes
            )

    if weights is None and (spec.processes or layout.lagged):
        raise WeightsError(
            "predict needs weights: a graph of the fitted and the new places together, such as "
            "sz.weights.contiguity(pd.concat([data, new_data]))."
        )
    if (error_weights is None) != (layout.W_error is None):
        raise WeightsError(
            "Give error_weights to predict exactly when the model was built with them."
        )
    graphs = read_graphs(spec.family, weights, error_weights, options, index, np.arange(len(index)))
    return replace(layout, **graphs, **changes)


def likelihood_inputs(spec: Spec, new_data: pd.DataFrame) -> Any:
    """Return what a likelihood over a latent field must know of the new places."""
    if spec.counts is None:
        return new_data
    if spec.counts.size_option is not None:
        _column_name(spec, spec.counts.size_option)
    return read_size(spec.options, new_data, np.arange(len(new_data)))
