"""Moran's I of the residuals, as a posterior predictive check."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from spatial_zoo.aliases import Fitted, Seed, Weights
from spatial_zoo.analysis.diagnostics.lookup import positions_in
from spatial_zoo.analysis.diagnostics.misfit import KINDS
from spatial_zoo.analysis.diagnostics.thinning import affordable, check_count, thinned
from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.errors import WeightsError
from spatial_zoo.limits import check_draws
from spatial_zoo.processes import Process
from spatial_zoo.progress import obeys_progressbar, track
from spatial_zoo.seeds import generator
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.graphs import read_graph
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.align import is_matrix
from spatial_zoo.weights.graphs import links_of

_REPLICATES = 1_000
# From this many places on, building a draw's own learned W costs less than mixing several.
_OWN_GRAPH = 2_000


@obeys_progressbar
def moran(
    model: pm.Model,
    idata: Fitted,
    weights: Weights | None = None,
    *,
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

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
        A single estimate is held fixed over up to 1,000 replicates.
    weights : Graph, W or matrix, optional
        The graph of the statistic, standardised if the model's is. By default the model's own; with
        learned weights, that at the commonest number of neighbours and its mean decay.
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
    W = _graph(sample, weights)
    values = np.empty((sample.size, 2, len(KINDS)))
    for batch in track(_batches(sample), "Replicating residuals"):
        values[batch.positions] = np.transpose(_statistic(W, _both(batch, rng)), (2, 0, 1))
    observed, replicated = (
        sample.labelled(values[:, i], residuals=list(KINDS)).transpose("residuals", ...)
        for i in range(2)
    )
    p_value = (replicated >= observed).mean(("chain", "draw"))
    return xr.Dataset({"observed": observed, "replicated": replicated, "p_value": p_value})


def _sample(draws: Draws, most: int | None) -> Draws:
    if draws.size > 1:
        return thinned(draws, most)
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
    # The graph may still hold the rows that missing="drop" took out of the model.
    index, kept = spec.index, np.arange(len(spec.index))
    if not is_matrix(weights):
        ids = links_of(weights).ids
        if len(ids) > len(index) and ((found := positions_in(ids, index)) >= 0).all():
            index, kept = ids, found
    return read_graph(weights, Process, spec.options.standardize, index, kept)[0].csr


def _batches(draws: Draws) -> Iterator[Group]:
    spatial, n = draws.spec.spatial, len(draws.spec.y)
    if spatial.learned is None or n < _OWN_GRAPH:
        yield from (batch for group in draws.groups() for _, batch in group.batches(n))
        return
    for i in range(draws.size):
        values = {name: x[i : i + 1] for name, x in draws.values.items()}
        own = spatial.at({name: x[0] for name, x in values.items()})
        yield Group(draws.spec, np.array([i]), values, [own], np.ones((1, 1)))


def _both(batch: Group, rng: np.random.Generator) -> np.ndarray:
    """Return residuals over sigma, by (observed or replicated, raw or filtered, place, draw)."""
    (rho, rho_error), y = batch.rhos, batch.field()
    e = batch.spec.likelihood.innovations(y.shape, batch.values, rng)

    def at(s: Equation) -> np.ndarray:
        u = batch.errors(s, y)
        observed = s.lag.solve(rho, u), s.error.apply(rho_error, u)
        return np.array(
            [observed, (s.lag.solve(rho, s.error.solve(rho_error, e)), s.error.confined(e))]
        )

    return batch.mix(at)


def _statistic(W: sparse.csr_array, residuals: np.ndarray) -> np.ndarray:
    """Return Moran's I for each column of each matrix in the last two axes."""
    z = residuals - residuals.mean(axis=-2, keepdims=True)
    ratios = [[(x * (W @ x)).sum(axis=0) / (x * x).sum(axis=0) for x in pair] for pair in z]
    return np.array(ratios) * W.shape[0] / W.sum()
