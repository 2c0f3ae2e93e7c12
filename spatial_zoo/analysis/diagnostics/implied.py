"""The correlations between places that a model implies.

With A = M L, the response has precision P = A'A and covariance S = P^-1, up to sigma^2. Both are
reached a block of columns at a time.
"""

from collections.abc import Hashable, Iterator
from numbers import Integral, Real

import numpy as np
import pandas as pd
import pymc as pm
from scipy.sparse import csgraph

from spatial_zoo.aliases import Seed
from spatial_zoo.analysis.diagnostics.thinning import check_count
from spatial_zoo.analysis.draws import Draws, Node
from spatial_zoo.analysis.sections import Section
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.processes import NUMERIC
from spatial_zoo.seeds import generator
from spatial_zoo.specification.spec import Specification

# Up to this many places every column is computed by default, and beyond it only `_SOME`.
_ALL = 2_000
_SOME = 200
# Values in a block of columns.
_BLOCK = 1_000_000


def correlations(
    model: pm.Model,
    idata: Fitted | dict[str, float],
    place: Hashable,
    *,
    max_order: int | None = None,
    period: Hashable = None,
) -> pd.DataFrame:
    """Return the correlations of one place's response with the others', given the covariates.

    With precision ``P = L'Q L`` and covariance ``S = P^-1``::

        marginal_ij =  S_ij / sqrt(S_ii S_jj)
        partial_ij  = -P_ij / sqrt(P_ii P_jj)

    The partial correlation holds all other places fixed. With a latent field, both are the field's.
    An `icar` sums to zero, so the others would settle a place. Its P is that of ``D - A``, which
    leaves each part's level free, and its S is the pseudo-inverse.

    They are given any intercepts of groups. A panel's are within one period, given the fixed
    effects and the past. Where rows share places, they are those of the places' field.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree, result of `fit_ml`, or dict
        Draws are reduced to their mean. A dict, such as ``{"rho": 0.5}``, needs no fit: it gives
        those of ``rho``, ``rho_error``, ``neighbors`` and ``decay`` that the model has.
    place : hashable
        An id from the data's index, or from the column ``area=``.
    max_order : int, optional
        The farthest order of neighbour to list. By default every place is listed, or, past 2,000
        places, the orders that hold the nearest 200.
    period : hashable, optional
        Of a panel; by default the last. Periods differ only by dropped rows and case weights.

    Returns
    -------
    pandas.DataFrame
        ``order``, ``marginal`` and ``partial`` by place, nearest first, from `place` itself at
        order 0. The order is the fewest links, followed either way in any of the model's graphs,
        and is missing where no path leads.

    Examples
    --------
    >>> sz.correlations(model, {"rho": 0.5}, place=1).groupby("order").mean()  # doctest: +SKIP
    """
    check_count("max_order", max_order, 0)
    section, node = _node(model, idata, period)
    start, equation = section.position(place), node.equation
    links = equation.W.csr + equation.error.W.csr
    order = csgraph.dijkstra(links, directed=False, indices=start, unweighted=True)
    places = np.argsort(order, kind="stable")
    if max_order is not None:
        places = places[order[places] <= max_order]
    elif len(places) > _ALL:
        places = places[np.isfinite(order[places]) & (order[places] <= order[places[_SOME]])]

    from_start, diagonals = [], []
    for block, columns in _columns(node, places):
        # Both matrices are symmetric, so row `start` of these columns is column `start`.
        from_start.append(columns[:, start].copy())
        diagonals.append(columns[:, block, np.arange(len(block))])
    diagonal = np.hstack(diagonals)
    marginal, opposite = np.hstack(from_start) / np.sqrt(diagonal * diagonal[:, :1])
    table = {
        "order": pd.array(np.where(np.isfinite(order), order, np.nan)[places], dtype="Int64"),
        "marginal": marginal,
        "partial": np.where(places == start, 1.0, 0 - opposite),
    }
    return pd.DataFrame(table, section.ids[places])


def sign_disagreement(
    model: pm.Model,
    idata: Fitted | dict[str, float],
    *,
    places: int | None = None,
    tolerance: float = 1e-10,
    period: Hashable = None,
    random_seed: Seed = None,
) -> pd.Series:
    """Return the share of pairs of places whose marginal and partial correlations differ in sign.

    The share is over all ``n (n - 1)`` ordered pairs. A pair disagrees when one of ``S_ij / S_ii``
    and ``-P_ij / P_ii`` is above `tolerance` and the other below ``-tolerance``; these regression
    coefficients have the signs of the two `correlations`. A zero disagrees with nothing.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree, result of `fit_ml`, or dict
        As for `correlations`.
    places : int, optional
        How many places i to draw at random, each with all its pairs. By default all of them, which
        is exact, or 200 past 2,000 places.
    tolerance : float, default 1e-10
        The size up to which a coefficient counts as zero. MESS has no exact zeros among connected
        places, so its share depends on this. Rounding decides signs below about 1e-14.
    period : hashable, optional
        As for `correlations`.
    random_seed : int or Generator, optional

    Returns
    -------
    pandas.Series
        ``share``; its standard error ``se``, zero when exact; and ``share_zero``, the share of
        pairs in which either coefficient counts as zero.
    """
    check_count("places", places, 2)
    if not isinstance(tolerance, int | float) or not 0 <= tolerance < 1:
        raise ModelError(f"tolerance must be a number from 0 to below 1, not {tolerance!r}.")
    section, node = _node(model, idata, period)
    n = len(section.ids)
    count = min(n, places or (n if n <= _ALL else _SOME))
    chosen = generator(random_seed).choice(n, count, replace=False)

    counts = []
    for block, columns in _columns(node, np.sort(chosen)):
        own = columns[:, block, np.arange(len(block))]
        signs = np.sign(columns) * (np.abs(columns) > tolerance * own[:, None])
        # A partial correlation has the opposite sign to P. The diagonal is no pair.
        product = signs[0] * signs[1]
        counts.append([(product > 0).sum(axis=0) - 1, (product == 0).sum(axis=0)])
    differ, zero = np.hstack(counts) / (n - 1)
    se = differ.std(ddof=1) * np.sqrt(1 / count - 1 / n)
    values = {"share": differ.mean(), "se": se, "share_zero": zero.mean()}
    return pd.Series(values, name="sign_disagreement")


def _columns(node: Node, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of `places`, each with its columns of S and of P along a first axis."""
    lag, error, rho = node.equation.lag, node.equation.error, node.rho
    n = lag.W.n
    step = max(1, _BLOCK // n)
    for start in range(0, len(places), step):
        block = places[start : start + step]
        units = np.zeros((n, len(block)))
        units[block, np.arange(len(block))] = 1
        back = lag.unfilter(rho, units, NUMERIC, transpose=True)
        covariance = lag.solve(rho, error.covariance(node.rho_error, back))
        forth = error.precision(node.rho_error, lag.apply(rho, units))
        yield block, np.array([covariance, lag.apply_transposed(rho, forth)])


def _node(
    model: pm.Model, idata: Fitted | dict[str, float], period: Hashable
) -> tuple[Section, Node]:
    """Return the places, and their structure at the typical draw or the given values."""
    if isinstance(idata, dict):
        spec = spec_of(model)
        values = _checked(spec, idata)
    else:
        draws = Draws.of(model, idata).typical()
        spec, values = draws.spec, {name: x[0] for name, x in draws.values.items()}
    section = Section.of(spec, period)
    return section, Node(section.cut(spec.spatial.at(values)), *map(float, spec.rhos(values)))


def _checked(spec: Specification, given: dict[str, float]) -> dict[str, float]:
    known = ["beta", *spec.priors.hyperparameters, *spec.fixed]
    if unknown := [name for name in given if name not in known]:
        raise ModelError(
            f"This model has no parameter {unknown[0]!r}. {suggestion(unknown[0], known)}"
        )
    values = spec.fixed | given
    if absent := [name for name in spec.ranges if name not in values]:
        raise ModelError(f"The correlations depend on {listing(absent)}. Add it to the dict.")
    for name, (low, high) in spec.ranges.items():
        value, whole = values[name], name == "neighbors"
        kind = Integral if whole else Real
        if not (isinstance(value, kind) and low < float(value) < high):
            raise ModelError(
                f"{name} must be one {'whole ' * whole}number strictly between {low:.6g} and "
                f"{high:.6g}, not {value!r}."
            )
    return values
