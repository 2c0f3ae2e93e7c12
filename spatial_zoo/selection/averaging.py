"""Bayesian model averaging."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from spatial_zoo.aliases import Seed
from spatial_zoo.errors import ComparisonError, listing
from spatial_zoo.seeds import generator

# Models that together are less probable than this need no results.
_NEGLIGIBLE = 1e-3
_ROWS = ("area", "row")


def average[T: (xr.Dataset, xr.DataArray)](
    comparison: pd.DataFrame,
    results: Mapping[str, T],
    random_seed: Seed = None,
) -> T:
    """Mix impacts or predictions over models, by posterior model probability.

    Each draw of the result is a draw of one model, so intervals include the uncertainty about the
    model. A covariate that a model leaves out has an impact of zero there.

    Parameters
    ----------
    comparison : DataFrame
        The result of `compare`.
    results : dict
        By model name, the results of `impacts`, or of `fitted`, `predict` or `spillover`, on one
        scale and with equal numbers of draws. Models whose probabilities sum to less than 0.001
        may be left out.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset or DataArray
        Like the `results`; the coordinate ``model`` says where each draw came from.

    Examples
    --------
    >>> table = sz.compare(models)  # doctest: +SKIP
    >>> effects = {name: sz.impacts(m, sz.fit(m)) for name, m in models.items()}  # doctest: +SKIP
    >>> sz.average(table, effects)  # doctest: +SKIP
    """
    if not isinstance(comparison, pd.DataFrame) or "probability" not in comparison:
        raise ComparisonError("average takes the table from sz.compare first, then the results.")
    probability = comparison["probability"].fillna(0)
    if unknown := [name for name in results if name not in probability.index]:
        raise ComparisonError(f"The comparison has no model {listing(unknown)}. Use its names.")
    absent = probability.drop(list(results))
    if absent.sum() >= _NEGLIGIBLE:
        raise ComparisonError(
            f"There are no results for {listing(absent.index[absent > 0])}, with probability "
            f"{absent.sum():.3g} together. Add them, or compare without those models."
        )
    parts = _conformed(results)
    shape = parts[0].sizes["chain"], parts[0].sizes["draw"]
    size, rng = shape[0] * shape[1], generator(random_seed)
    # Evenly spaced quantiles give each model its share of the draws to within one.
    cumulative = np.cumsum(probability[list(results)].to_numpy())
    source = np.searchsorted(cumulative / cumulative[-1], (np.arange(size) + rng.random()) / size)
    chosen = xr.DataArray(rng.permutation(source).reshape(shape), dims=("chain", "draw"))
    mixed = parts[0]
    for i, part in enumerate(parts[1:], start=1):
        mixed = mixed.where(chosen != i, part)
    names = np.array([str(name) for name in results])[chosen]
    return mixed.assign_coords(model=(chosen.dims, names)).assign_attrs(parts[0].attrs)


def _conformed[T: (xr.Dataset, xr.DataArray)](results: Mapping[str, T]) -> list[T]:
    """Give all results the same coefficients and order of places, or say why they differ."""
    (first_name, first), parts = next(iter(results.items())), []
    for name, part in results.items():
        sampled = isinstance(part, xr.Dataset | xr.DataArray) and {"chain", "draw"} <= set(
            part.dims
        )
        if not sampled:
            raise ComparisonError(f"The result of {name!r} is not from sz.impacts or sz.predict.")
        sizes = [{dim: n for dim, n in x.sizes.items() if dim != "coef"} for x in (first, part)]
        places = [[set(x.indexes.get(dim, ())) for dim in _ROWS] for x in (first, part)]
        alike = type(part) is type(first) and part.attrs == first.attrs
        alike = alike and np.array_equal(*(x.coords.get("time", ()) for x in (first, part)))
        if not alike or sizes[0] != sizes[1] or places[0] != places[1]:
            raise ComparisonError(
                f"The results of {first_name!r} and {name!r} differ in kind, scale, places, "
                "periods or numbers of draws. Make them with the same calls."
            )
        parts.append(part.assign_coords(chain=first["chain"], draw=first["draw"]))
    labels = {
        dim: list(dict.fromkeys(label for part in parts for label in part.indexes[dim]))
        for dim in ("coef", *_ROWS)
        if dim in first.dims
    }
    return [part.reindex(labels, fill_value=0) for part in parts]
