"""The design of the fitted places and new ones together."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Weights
from spatial_zoo.analysis.prediction.new_rows import coordinates_of, precisions_of
from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.limits import check_places
from spatial_zoo.specification.graphs import LearnedGraph, read_graphs
from spatial_zoo.specification.spatial_design import SpatialDesign
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights import LearnedKNN


def _check_new_places(spec: Specification, new_data: pd.DataFrame) -> None:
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


def joint_design(
    spec: Specification,
    new_data: pd.DataFrame,
    weights: Weights | LearnedKNN | None,
    error_weights: Weights | None,
) -> SpatialDesign:
    """Return the design of the fitted places followed by those of `new_data`."""
    _check_new_places(spec, new_data)
    options = spec.options
    index = spec.index.append(new_data.index)
    joint = replace(spec.spatial, X=np.vstack([spec.spatial.X, spec.design.transform(new_data)]))
    terms = (term.on_rows(new_data).after(term) for term in joint.terms)
    joint = replace(joint, terms=tuple(terms))
    if joint.precisions is not None:
        added = precisions_of(spec, new_data)
        joint = replace(joint, precisions=np.append(joint.precisions, added))
    if spec.points is not None:
        xy = coordinates_of(spec, new_data)
        points = replace(spec.points, xy=np.vstack([spec.points.xy, xy]))
        if spec.spline_basis is not None:
            joint = replace(joint, smooth=spec.spline_basis.transform(points.xy))
        if joint.learned is not None:
            if not (weights is None or isinstance(weights, LearnedKNN)):
                raise WeightsError(
                    "This model learns its weights from coordinates; leave them out."
                )
            return replace(joint, graph=LearnedGraph.of(joint.learned, points, index))

    if weights is None and (spec.model_type.main_process.spatial or joint.lagged):
        raise WeightsError(
            "predict needs weights: a graph of the fitted and the new places together, such as "
            "sz.weights.contiguity(pd.concat([data, new_data]))."
        )
    if (error_weights is None) != (joint.W_error is None):
        raise WeightsError(
            "Give error_weights to predict exactly when the model was built with them."
        )
    try:
        graphs = read_graphs(spec.model_type, weights, error_weights, options.standardize, index)
    except WeightsError as error:
        raise WeightsError(
            f"predict needs one joint graph, of the {len(spec.y):,} fitted places and the "
            f"{len(new_data):,} new ones, even if no link joins the two sets. {error}"
        ) from None
    return replace(joint, graph=graphs[0], W_error=graphs[1])
