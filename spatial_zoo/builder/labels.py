"""The places' ids as a model's coordinates, which samplers take only in a few types."""

import pandas as pd
import xarray as xr

from spatial_zoo.specification.spec import Specification

_PLAIN = ("integer", "floating", "string", "boolean", "datetime64", "timedelta64")


def places(spec: Specification) -> dict[str, pd.Index]:
    """Return the ids along each dim that runs over places."""
    index = spec.index.to_flat_index()
    if not spec.missing.any():
        return {"area": index}
    absent = spec.missing
    return {"area": index, "area_observed": index[~absent], "area_missing": index[absent]}


def _plain(index: pd.Index) -> bool:
    values = index.to_numpy()
    return pd.api.types.infer_dtype(values) in _PLAIN and values.dtype.kind != "u"


def as_coords(spec: Specification) -> dict[str, list]:
    """Return the model's coordinates over places: the ids, or their text if they are unusual."""
    plain = _plain(spec.index)
    return {
        dim: ids.tolist() if plain else list(map(str, ids)) for dim, ids in places(spec).items()
    }


def restore_ids(spec: Specification, idata: xr.DataTree) -> None:
    """Put the ids back where a sampler's result has their text."""
    if _plain(spec.index):
        return
    for group in idata.subtree:
        own = {dim: ids.to_numpy() for dim, ids in places(spec).items() if dim in group.dims}
        group.dataset = group.to_dataset().assign_coords(own)
