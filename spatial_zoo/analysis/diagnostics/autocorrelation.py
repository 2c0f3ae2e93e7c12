"""Moran's I of the residuals, as a posterior predictive check."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from spatial_zoo.aliases import Function, Seed, Weights
from spatial_zoo.analysis.diagnostics.lookup import positions_in
from spatial_zoo.analysis.diagnostics.misfit import KINDS, less_effects
from spatial_zoo.analysis.diagnostics.thinning import affordable, check_count, thinned
from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.analysis.low_rank import filtered, mapped
from spatial_zoo.errors import ModelError, WeightsError
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.limits import check_draws
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.threads import in_threads
from spatial_zoo.processes import Process
from spatial_zoo.processes.within import Within
from spatial_zoo.progress import obeys_progressbar, track
from spatial_zoo.seeds import generator
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.graphs import read_graph
from spatial_zoo.specification.panel import Panel
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.alignment.align import is_matrix
from spatial_zoo.weights.alignment.graphs import links_of

_REPLICATES = 1_000
# From this many places on, building a draw's own learned W costs less than mixing several.
_OWN_GRAPH = 2_000
# A thread takes about this many values at a time, which the processor's cache can hold; but enough
# draws to be worth a factorisation.
_PART_VALUES, _PART_DRAWS = 200_000, 64


class _Part(NamedTuple):
    """Some draws, what gives their raw and filtered residuals, and innovations for replicates."""

    draws: Group
    observed: Callable[[], list[np.ndarray]]
    innovations: np.ndarray


@obeys_progressbar
def moran(
    model: pm.Model,
    idata: Fitted,
    weights: Weights | None = None,
    *,
    by_period: bool = False,
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Compare Moran's I of the residuals with that of data replicated from the model.

    With z the residuals less their mean, over all n places, islands included::

        I = (n / sum(W)) z'W z / z'z

    Each draw gives I for the observed residuals, and for those of a response simulated at the same
    parameters. In a spatial model the raw residuals should be as dependent as their replicates,
    and the filtered ones should not be dependent at all; `residuals` defines the two.

    In a panel z is less its period's mean, and each sum runs over all periods. Replicates lose
    their fixed effects as the data do. Where rows share places, z is of the places' field.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
        A single estimate is held fixed over up to 1,000 replicates.
    weights : Graph, W or matrix, optional
        The graph of the statistic, standardised if the model's is. By default the model's own; with
        learned weights, that at the commonest number of neighbours and its mean decay. With
        ``area=``, it is a graph of the places.
    by_period : bool, default False
        Give a panel's statistic for each period, on the further dim ``time``.
    draws : int, optional
        The most draws to use over all chains, evenly spaced. By default ``2,000,000 / n``, and at
        least 200.
    random_seed : int or Generator, optional
    progressbar : bool, default True

    Returns
    -------
    xarray.Dataset
        ``observed`` and ``replicated`` over ``residuals`` ("raw", "filtered"), ``chain`` and
        ``draw``; and ``p_value``, the share of draws with ``replicated >= observed``. Near 0, the
        data hold more dependence than the model does; near 1, less.
    """
    check_count("draws", draws, 1)
    sample, rng = _sample(Draws.of(model, idata), draws), generator(random_seed)
    panel, coords = sample.spec.spatial.panel, {"residuals": np.array(KINDS)}
    if by_period:
        if panel is None:
            raise ModelError("by_period=True needs a panel, built with area= and time=.")
        coords["time"] = panel.periods.to_numpy()
    W = _graph(sample, weights)
    values = np.empty((sample.size, 2, *map(len, coords.values())))
    statistic = _statistic(W, panel, by_period)

    def both(part: _Part) -> tuple[np.ndarray, list]:
        kinds = part.observed(), _replicated(part.draws, part.innovations)
        return part.draws.positions, [[statistic(x) for x in pair] for pair in kinds]

    for positions, found in track(in_threads(both, _parts(sample, rng)), "Replicating residuals"):
        values[positions] = np.moveaxis(np.array(found), -1, 0)
    observed, replicated = (
        sample.labelled(values[:, i], None, **coords).transpose("residuals", ...) for i in range(2)
    )
    p_value = (replicated >= observed).where(observed.notnull()).mean(("chain", "draw"))
    return xr.Dataset({"observed": observed, "replicated": replicated, "p_value": p_value})


def _sample(draws: Draws, most: int | None) -> Draws:
    if draws.size > 1:
        return thinned(draws, most)
    if draws.spec.spatial.nest is not None:
        raise ModelError(
            "Where rows share places, one estimate of the field is smoother than the field, and "
            "would look too dependent. Pass the draws of sz.fit, or use the dependence_test of "
            "sz.fit_ml."
        )
    count = most or min(_REPLICATES, affordable(len(draws.spec.y)))
    check_draws(count)
    repeated = draws.posterior.isel(draw=np.zeros(count, dtype=int))
    return Draws(draws.spec, repeated.assign_coords(draw=np.arange(count)))


def _graph(draws: Draws, weights: Weights | None) -> sparse.csr_array:
    """Return the matrix of the statistic."""
    spec = draws.spec
    if weights is None:
        own = next(draws.typical().groups()).equations[0].W
        if own.csr.nnz == 0:
            raise WeightsError(
                "This model was built without weights, and Moran's I needs a graph. Pass one, as "
                "in sz.moran(model, idata, sz.weights.contiguity(data))."
            )
        return own.csr
    if isinstance(weights, LearnedKNN):
        raise WeightsError("Moran's I needs one fixed graph, such as sz.weights.knn(data, 6).")
    return _given_graph(spec, weights)


def _given_graph(spec: Specification, weights: Weights) -> sparse.csr_array:
    # The graph may still hold the rows that missing="drop" took out of the model.
    index, kept = spec.areas, np.arange(len(spec.areas))
    if not is_matrix(weights):
        ids = links_of(weights).ids
        if len(ids) > len(index) and ((found := positions_in(ids, index)) >= 0).all():
            index, kept = ids, found
    standardize = spec.options.standardize
    if (panel := spec.spatial.panel) is None:
        return read_graph(weights, Process, standardize, index, kept)[0].csr
    links = read_graph(weights, Process, False, index, kept)[0].csr
    whole = sparse.kron(sparse.eye_array(len(panel.periods)), links, "csr")
    return Process.weights_from(whole[panel.cells][:, panel.cells], standardize).csr


def _groups(draws: Draws) -> Iterator[Group]:
    spatial, n = draws.spec.spatial, len(draws.spec.y)
    if spatial.learned is None or n < _OWN_GRAPH:
        yield from draws.groups()
        return
    for i in range(draws.size):
        values = {name: x[i : i + 1] for name, x in draws.values.items()}
        own = spatial.at({name: x[0] for name, x in values.items()})
        yield Group(draws.spec, np.array([i]), values, [own], np.ones((1, 1)))


def _parts(draws: Draws, rng: np.random.Generator) -> Iterator[_Part]:
    n = len(draws.spec.y)
    for group in _groups(draws):
        timed = isinstance(group.equations[0].error, Within)
        maps = mapped(group, _raw, inverse=True, error=timed), mapped(group, filtered)
        for cut, batch in group.batches(n):
            size = len(batch.positions)
            e = batch.spec.likelihood.innovations((batch.equations[0].W.n, size), batch.values, rng)
            count = max(1, size // max(_PART_DRAWS, _PART_VALUES // n))
            for start, stop in pairwise(np.arange(count + 1) * size // count):
                own = slice(cut.start + start, cut.start + stop)
                observed = partial(_each, maps, own)
                yield _Part(group.part(own), observed, np.ascontiguousarray(e[:, start:stop]))


def _each(maps: tuple[Callable[[slice], np.ndarray], ...], cut: slice) -> list[np.ndarray]:
    return [function(cut) for function in maps]


def _raw(s: Equation, rho: np.ndarray, rho_error: np.ndarray, u: np.ndarray) -> np.ndarray:
    return s.lag.solve(rho, less_effects(s.error, rho_error, u))


def _replicated(batch: Group, e: np.ndarray) -> np.ndarray:
    """Return the residuals over sigma that innovations give, by (raw or filtered, place, draw)."""
    rho, rho_error = batch.rhos

    def at(s: Equation) -> np.ndarray:
        u = s.error.solve(rho_error, e)
        if isinstance(s.error, Within):
            return np.array([kind(s, rho, rho_error, u) for kind in (_raw, filtered)])
        return np.array([s.lag.solve(rho, u), s.error.confined(e)])

    return batch.mix(at)


def _statistic(W: sparse.csr_array, panel: Panel | None, by_period: bool) -> Function:
    """Return the function that gives Moran's I for each column of a matrix."""
    n, T = W.shape[0], 1 if panel is None else len(panel.periods)
    period = np.zeros(n, dtype=int) if panel is None else panel.cells // len(panel.areas)
    periods = sparse.csr_array((np.ones(n), (period, np.arange(n))), shape=(T, n))
    sizes = np.maximum(periods.sum(axis=1), 1)[:, None]
    total = periods.dot if by_period else partial(np.sum, axis=0)
    scale = total(np.ones((n, 1))), total(W.sum(axis=1)[:, None])
    operator = Matrix(W).operator

    def of(x: np.ndarray) -> np.ndarray:
        z = x - (periods @ x / sizes)[period]
        # A period that is left without links has no statistic.
        with np.errstate(invalid="ignore"):
            return np.asarray(scale[0] * total(z * (operator @ z)) / (scale[1] * total(z * z)))

    return of
