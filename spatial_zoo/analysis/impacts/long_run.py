"""Long-run impacts of a dynamic panel: S (beta I + theta W), for S = (L - tau I - eta W)^-1.

tau is lag_y and eta is W_lag_y. If L is I - rho W, or I, then (1 - tau) S is the multiplier of a
SAR model at (rho + eta) / (1 - tau). Multipliers have the shape (direct or total, beta or theta,
draw, place), with one place that stands for their mean.
"""

from dataclasses import replace

import numpy as np

from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.impacts.multipliers import mean_sums
from spatial_zoo.analysis.impacts.stability import SMALL_MAP, Dynamics
from spatial_zoo.errors import BoundaryWarning, LimitError, ModelError, suggestion, warn
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.processes import Simultaneous

_HORIZONS = ("short", "long")
# The most that dense inverses may cost: draws times places cubed.
_DENSE_WORK = 1e11


def is_long(horizon: str) -> bool:
    """Check the option, and say whether it asks for the long run."""
    if not isinstance(horizon, str) or horizon not in _HORIZONS:
        raise ModelError(f"horizon={horizon!r} is unknown. {suggestion(horizon, _HORIZONS)}")
    return horizon == "long"


def long_run(draws: Draws, pairs: np.ndarray, by_place: bool) -> np.ndarray:
    """Return impacts by (direct or total, draw, column, place); NaN in the unstable draws."""
    dynamics = Dynamics.of(draws, "horizon='long'")
    W, lag, stable = dynamics.W, dynamics.lag, _stable(dynamics)
    multipliers = np.full((2, 2, draws.size, W.n if by_place else 1), np.nan)
    tau, rest = dynamics.tau, stable
    if not W.csr.nnz:
        multipliers[:, 0, stable], multipliers[:, 1, stable] = 1 / (1 - tau[stable, None]), 0
        rest = np.zeros_like(stable)
    elif isinstance(lag, Simultaneous) or not lag.dependent:
        # On an asymmetric graph a stable draw can lie below the range in which SAR is tabulated.
        rho, (low, high) = (dynamics.rho + dynamics.eta) / np.where(stable, 1 - tau, 1), W.bounds
        if (inside := stable & (rho > low) & (rho < high)).any():
            multipliers[:, :, inside] = _of_sar(W, rho[inside], by_place) / (1 - tau[inside, None])
        rest = stable & ~inside
    if rest.any():
        some = replace(dynamics, rho=dynamics.rho[rest], tau=tau[rest], eta=dynamics.eta[rest])
        multipliers[:, :, rest] = _on_a_small_map(some, dynamics.eigenvalues, by_place)
    return np.einsum("epdn,dcp->edcn", multipliers, pairs)


def _stable(dynamics: Dynamics) -> np.ndarray:
    stable = dynamics.radius() < 1
    advice = "See sz.stability. A trend in the response may need time effects, or differences."
    if not stable.any():
        raise ModelError(f"The fitted process is not stable, so it has no long run. {advice}")
    if not stable.all():
        warn(
            f"{(~stable).sum():,} of {len(stable):,} draws are not stable and have no long run. "
            "Their impacts are NaN, and summaries are of the others. Impacts grow without bound "
            f"near instability, so trust their intervals and not their means. {advice}",
            BoundaryWarning,
        )
    return stable


def _of_sar(W: Matrix, rho: np.ndarray, by_place: bool) -> np.ndarray:
    lag = Simultaneous(W)
    if not by_place:
        return np.array([lag.inverse_traces(rho).T, mean_sums(lag, rho).T])[..., None]
    smooth, sources = lag.interpolation(rho, inverse=True), np.c_[np.ones(W.n), W.row_sums]
    sums = np.stack([lag.solve(node, sources).T for node in smooth.nodes], axis=1)
    return smooth.weights @ np.array([lag.inverse_diagonals(smooth.nodes), sums])


def _on_a_small_map(dynamics: Dynamics, x: np.ndarray | None, by_place: bool) -> np.ndarray:
    """Return the multipliers from W's eigenvalues x, or where they do not suffice by inversion."""
    W, lag, parameters = dynamics.W, dynamics.lag, (dynamics.rho, dynamics.tau, dynamics.eta)
    if x is None:
        raise LimitError(
            f"This model's long run needs every eigenvalue of the weights, for {W.n:,} places; the "
            f"limit is {SMALL_MAP:,}. sz.sar and sz.sdm have a long run at any size."
        )
    result = np.empty((2, 2, len(dynamics.tau), W.n if by_place else 1))
    if not by_place and (c := W.growth) is not None:
        share, x = W.row_sums.mean(), np.append(x, [0, c])
        for i, (rho, tau, eta) in enumerate(zip(*parameters, strict=True)):
            s = 1 / (lag.symbol(rho, x) - tau - eta * x)
            direct = s[:-2].mean(), (s * x)[:-2].mean()
            total = s[-2] + share * (s[-1] - s[-2]) / c, share * s[-1]
            result[:, :, i, 0] = np.real([direct, total])
        return result
    if len(dynamics.tau) > (most := int(_DENSE_WORK / W.n**3)):
        raise LimitError(
            f"This long run inverts a matrix of {W.n:,} places for each of {len(dynamics.tau):,} "
            f"draws; the limit is {most:,} draws. Thin them first, as in "
            "idata.isel(draw=slice(None, None, 10))."
        )
    eye, links = np.eye(W.n), W.csr.toarray()
    for i, (rho, tau, eta) in enumerate(zip(*parameters, strict=True)):
        S = np.linalg.inv(lag.apply(rho, eye) - tau * eye - eta * links)
        own = np.array([[S.diagonal(), (S * links.T).sum(axis=1)], [S.sum(axis=1), S @ W.row_sums]])
        result[:, :, i] = own if by_place else own.mean(axis=-1, keepdims=True)
    return result
