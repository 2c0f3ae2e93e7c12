"""Match values to the shapes of a table that may have several rows for a place."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatial_zoo.analysis.diagnostics.lookup import positions_in
from spatial_zoo.analysis.sections import NO_PERIODS, period_among
from spatial_zoo.errors import DataError, ModelError, listing
from spatial_zoo.specification.keys import distinct, key_column
from spatial_zoo.weights.alignment.ids import find
from spatial_zoo.weights.locations.geometry import geometry_column

type Coordinates = tuple[str, str] | None

_LEVELS = "__factor_dim"


def as_series(values: object) -> pd.Series:
    """Return numbers by id. The index is named for the data's column of ids, if that is known."""
    if isinstance(values, xr.DataArray):
        values = _flattened(values.mean([dim for dim in ("chain", "draw") if dim in values.dims]))
    if not isinstance(values, pd.Series):
        raise DataError(
            f"Values are matched to places by id, which a {type(values).__name__} does not give. "
            "Pass a column, or pd.Series(values, data.index)."
        )
    if not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"A map needs numbers, but the values are {values.dtype}. Convert them.")
    return values


def _flattened(values: xr.DataArray) -> pd.Series:
    if values.dims == ("area",) and "time" in values.coords and not values["time"].ndim:
        values = values.expand_dims("time")
    if set(values.dims) == {"area", "time"}:
        names = [values[dim].attrs.get("column") for dim in ("area", "time")]
        series = values.transpose("area", "time").to_series()
        return series.rename_axis([names[0], names[1] or "time"])
    if values.ndim != 1:
        raise DataError(
            f"A map needs one value a place, but the values have dims {values.dims}. Select "
            "from the others with .sel()."
        )
    series, dim = values.to_series(), str(values.dims[0])
    if dim == "row" and all(isinstance(pair, tuple) for pair in series.index):
        return series.set_axis(pd.MultiIndex.from_tuples(series.index))
    column = dim.removesuffix(_LEVELS) if dim.endswith(_LEVELS) else None
    return series.rename_axis(values[dim].attrs.get("column", column))


def in_period(
    values: pd.Series, data: pd.DataFrame, period: Hashable, coordinates: Coordinates
) -> tuple[pd.Series, str]:
    """Return the values of one period, by default the last, and its name; or all, and no name."""
    index = values.index
    # Places may themselves be pairs, as of a state and a county.
    paired = index.nlevels == 2 and not (period is None and _are_places(index, data, coordinates))
    if not paired:
        if period is not None:
            raise ModelError(NO_PERIODS)
        return values, ""
    periods = index.unique(1).sort_values()
    chosen = periods[[period_among(periods, period)]]
    name = f"{index.names[1] or 'period'} {chosen.astype(str)[0]}"
    return values[index.get_level_values(1).isin(chosen)].droplevel(1), name


def _are_places(index: pd.Index, data: pd.DataFrame, coordinates: Coordinates) -> bool:
    """Say whether pairs are ids of the data, whose first parts do not settle the location."""
    if not index.to_flat_index().isin(data.index.to_flat_index()).all():
        return False
    codes, firsts = pd.factorize(pd.Index([pair[0] for pair in data.index]))
    return len(firsts) == len(data) or _first_of_each(codes, data, coordinates).sum() > len(firsts)


def _bounds(geometry: pd.Series) -> np.ndarray:
    return shapely.bounds(np.asarray(geometry.array))


def has_column(data: pd.DataFrame, name: Hashable) -> bool:
    """Say whether a column, or a level of the index, has this name."""
    return isinstance(name, str) and name in (*data.columns, *data.index.names)


def check_table(data: object) -> None:
    """Refuse anything but a table."""
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"A map needs the table of places, not a {type(data).__name__}.")


def matched(
    ids: pd.Index, data: pd.DataFrame, area: str | None, coordinates: Coordinates
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the rows to draw, and the position of each among `ids`, or -1.

    The ids are looked for in the column `area`; else in one that has their name, or in the index.
    """
    indexed = ids.name == data.index.name and data.index.is_unique
    name = area or (ids.name if has_column(data, ids.name) and not indexed else None)
    if name is not None:
        keys, codes = distinct(key_column(data, name, "area"))
        found = find(ids, keys)
        if (found >= 0).all():
            kept = _first_of_each(codes, data, coordinates)
            return data[kept], _inverse(found, len(keys))[codes[kept]]
        if area is not None or not data.index.is_unique:
            raise DataError(
                f"The column {name!r} has no places {listing(ids[found < 0])}. Pass the table that "
                "the model was built on."
            )
    rows = positions_in(data.index, ids)
    if (rows < 0).any():
        raise DataError(
            f"The data have no places {listing(ids[rows < 0])}. Pass the table that the model was "
            "built on, with the same index, or name its column of ids in choropleth's area=."
        )
    return data, _inverse(rows, len(data))


def _inverse(positions: np.ndarray, size: int) -> np.ndarray:
    inverse = np.full(size, -1)
    inverse[positions] = np.arange(len(positions))
    return inverse


def _first_of_each(codes: np.ndarray, data: pd.DataFrame, coordinates: Coordinates) -> np.ndarray:
    """Flag the rows that do not repeat an earlier one's id and location."""
    geometry = geometry_column(data) if coordinates is None else None
    named = data.columns.isin(coordinates if isinstance(coordinates, tuple | list) else ())
    where = pd.DataFrame(data.loc[:, named].to_numpy() if geometry is None else _bounds(geometry))
    located = where.notna().all(axis=1).to_numpy()
    spare = ~located & np.isin(codes, codes[located])
    return ~where.assign(id=codes).duplicated().to_numpy() & ~spare
