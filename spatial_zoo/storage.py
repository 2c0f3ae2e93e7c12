"""Save draws as netCDF, and load them again."""

import errno
import io
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from spatial_zoo import __version__
from spatial_zoo.errors import DataError, ModelError

_FORMAT = 1
_FORMAT_KEY = "spatial_zoo_format"
# One JSON object, which holds the attributes that netCDF has no type for.
_NESTED_KEY = "spatial_zoo_attrs"
# Draws of up to this many bytes are put together in memory, where a second copy does no harm.
_MOST_IN_MEMORY = 2**28
# Room for what a large file holds beside its arrays: their headers, attributes and text labels.
_OVERHEAD = 1.1


def save_draws(idata: xr.DataTree, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write draws to a netCDF file, which `load_draws` and ``arviz.from_netcdf`` both open.

    The file records its format, the package's version, and the specification and seed that `fit`
    put in ``posterior.attrs``. It holds neither the model nor any pickle. It appears whole or not
    at all.

    Parameters
    ----------
    idata : xarray.DataTree
        As `fit` or `pymc.sample` returns.
    path : str or path-like
        The file, by convention ending in ``.nc``.
    overwrite : bool, default False
        Whether to replace an existing file.

    Raises
    ------
    DataError
        If the file exists already, or cannot be written.
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise ModelError(
            f"Expected the result of sz.fit or pm.sample, but got {type(idata).__name__}."
        )
    file = Path(path).expanduser()
    taken = DataError(f"{file} exists already. Choose another name, or pass overwrite=True.")
    if os.path.lexists(file) and not overwrite:
        raise taken
    groups = {name: _storable(group) for name, group in idata.to_dict(relative=True).items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs |= {_FORMAT_KEY: _FORMAT, "spatial_zoo_version": __version__}
    try:
        with tempfile.TemporaryDirectory(prefix=".spatial-zoo-", dir=file.parent) as folder:
            draft = Path(folder) / "draws.nc"
            _write(tree, draft)
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if os.path.lexists(file) and not overwrite:
                raise taken
            os.replace(draft, file)
    except OSError as error:
        raise DataError(
            f"Cannot write {file}: {error.strerror or error}. Check that its folder exists, is "
            "writable and has room."
        ) from error


def _write(tree: xr.DataTree, file: Path) -> None:
    """Write the file so that HDF5 does not meet a full disk, on which it crashes the process."""
    if tree.nbytes <= _MOST_IN_MEMORY:
        image = io.BytesIO()
        tree.to_netcdf(image, engine="h5netcdf")
        file.write_bytes(image.getbuffer())
    else:
        _check_room(file, int(tree.nbytes * _OVERHEAD))
        tree.to_netcdf(file, engine="h5netcdf")


def _check_room(file: Path, size: int) -> None:
    """Raise OSError unless the file can grow to `size` bytes."""
    if shutil.disk_usage(file.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with file.open("wb") as trial:
        trial.truncate(size)  # This meets any limit on the size of one file.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(trial.fileno(), 0, size)  # This meets a quota too.


def load_draws(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read the draws that `save_draws` or the command line wrote. Nothing in them is evaluated.

    To use them with `impacts` or `predict`, build the model again by the same call. Those
    functions refuse draws that belong to another model.

    Parameters
    ----------
    path : str or path-like
        A local file.

    Returns
    -------
    xarray.DataTree
        Wholly in memory; the file is closed.

    Raises
    ------
    DataError
        If the file is absent, damaged, not from `save_draws`, or in a newer format.
    """
    file = Path(path).expanduser().absolute()
    if not file.is_file():
        raise DataError(f"There is no file {os.fspath(path)!r}. Check the path.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            _check_format(tree, file)
            groups = tree.load().to_dict(relative=True)
        return xr.DataTree.from_dict({n: _with_attrs(g, _unpacked) for n, g in groups.items()})
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{file.name} is not a whole netCDF file of draws ({error}). Copy or save it again."
        ) from error


def _check_format(tree: xr.DataTree, file: Path) -> None:
    version = tree.attrs.get(_FORMAT_KEY, 0)
    if isinstance(version, int | np.integer) and version > _FORMAT:
        raise DataError(
            f"{file.name} has format {version}, written by spatial_zoo "
            f"{tree.attrs.get('spatial_zoo_version', 'of a later version')}. This is "
            f"{__version__}, which reads up to format {_FORMAT}. Upgrade spatial_zoo."
        )
    if not np.array_equal(version, _FORMAT) or "posterior" not in tree.children:
        raise DataError(
            f"{file.name} was not written by save_draws. Open it with arviz.from_netcdf."
        )


def _storable(group: xr.Dataset) -> xr.Dataset:
    labels = {
        name: (variable.dims, _labels(variable.to_numpy()), variable.attrs)
        for name, variable in group.coords.items()
        if not isinstance(variable.dtype, np.dtype) or variable.dtype == object
    }
    # An encoding left by an earlier read could cut text short or name that file's chunks.
    return _with_attrs(group.drop_vars(labels).assign_coords(labels).drop_encoding(), _packed)


def _labels(values: np.ndarray) -> np.ndarray:
    """Return ids as numbers if they all are numbers, and otherwise as text."""
    inferred = pd.Series(values.ravel()).infer_objects()
    numeric = inferred.dtype.kind in "iuf"
    return np.array(inferred if numeric else [str(x) for x in values.flat]).reshape(values.shape)


def _with_attrs(group: xr.Dataset, change: Callable[[Mapping], dict]) -> xr.Dataset:
    """Return a shallow copy with `change` applied to its attributes and to its variables'."""
    group = group.copy()
    holders: list[xr.Dataset | xr.Variable] = [group, *group.variables.values()]
    for holder in holders:
        holder.attrs = change(holder.attrs)
    return group


def _packed(attrs: Mapping) -> dict:
    plain = {name: value for name, value in attrs.items() if _is_native(value)}
    if nested := {name: value for name, value in attrs.items() if name not in plain}:
        plain[_NESTED_KEY] = json.dumps(nested, default=_jsonable)
    return plain


def _is_native(value: object) -> bool:
    if isinstance(value, list):  # A list of one would come back as its only item.
        return len(value) > 1 and all(isinstance(item, str) for item in value)
    if isinstance(value, int):
        return not isinstance(value, bool) and abs(value) < 2**63
    return isinstance(value, str | float | np.number)


def _jsonable(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _unpacked(attrs: Mapping) -> dict:
    plain = dict(attrs)
    nested = json.loads(plain.pop(_NESTED_KEY, "{}"))
    return plain | nested
