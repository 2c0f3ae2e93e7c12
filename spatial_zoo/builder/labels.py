"""Ids as a model's coordinates, which samplers take only in a few types."""

import pandas as pd
import xarray as xr

from spatial_zoo.specification.spec import Specification

_PLAIN = ("integer", "floating", "string", "boolean", "datetime64", "timedelta64")


def places(spec: Specification) -> dict[str, pd.Index]:
    """Return the ids along each dim that runs over rows, places or groups."""
    index, absent = spec.index.to_flat_index(), spec.missing
    ids = {spec.dim: index}
    if absent.any():
        ids |= {f"{spec.dim}_observed": index[~absent], f"{spec.dim}_missing": index[absent]}
    return ids | {component.dim: component.levels for component in spec.components}


def dims_of(spec: Specification) -> dict[str, str]:
    """Return the dim of each variable that may have one."""
    return {
        "beta": "coef",
        "width": "block",
        "field": spec.dim,
        "y": f"{spec.dim}_observed" if spec.missing.any() else spec.dim,
        "y_missing": f"{spec.dim}_missing",
    } | {component.name: component.dim for component in spec.components}


def _plain(index: pd.Index) -> bool:
    values = index.to_numpy()
    return pd.api.types.infer_dtype(values) in _PLAIN and values.dtype.kind != "u"


def as_coords(spec: Specification) -> dict[str, list]:
    """Return the model's coordinates: the ids, or their text if they are unusual."""
    return {
        dim: ids.tolist() if _plain(ids) else list(map(str, ids))
        for dim, ids in places(spec).items()
    }


def restore_ids(spec: Specification, idata: xr.DataTree) -> None:
    """Put the ids back where a sampler's result has their text."""
    unusual = {dim: ids.to_numpy() for dim, ids in places(spec).items() if not _plain(ids)}
    for group in idata.subtree:
        if own := {dim: ids for dim, ids in unusual.items() if dim in group.dims}:
            group.dataset = group.to_dataset().assign_coords(own)
