"""The likelihood over the number of neighbours and the decay of learned weights."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

from spatial_zoo.errors import ModelError
from spatial_zoo.inference.exact.collapse import Collapse
from spatial_zoo.inference.ml.likelihood import NOTHING, Held, concentrated, gaussian_spec
from spatial_zoo.inference.ml.polynomial import Expansion, lowest
from spatial_zoo.inference.ml.search import has_closed_form, local_maxima
from spatial_zoo.progress import obeys_progressbar, track
from spatial_zoo.specification.graphs import LearnedGraph
from spatial_zoo.specification.spec import Specification

_DECAYS = 7
_DECAY_PRECISION = 1e-6
# One series about zero serves up to this |rho|, where cancellation costs sse three digits.
_LONGEST_SERIES = 3.5


class _Profile:
    """Maximises over rho at one set of weights after another."""

    def __init__(self, spec: Specification, graph: LearnedGraph) -> None:
        spatial = spec.spatial
        # In a k-d tree's order, neighbours are near each other in memory too.
        order = KDTree(graph.points.xy, balanced_tree=False).indices
        position = np.argsort(order).astype(graph.nearest.dtype)
        self.y = spec.y[order]
        self.spatial = replace(
            spatial,
            X=spatial.X[order],
            smooth=None if spatial.smooth is None else spatial.smooth[order],
            precisions=None if spatial.precisions is None else spatial.precisions[order],
            graph=replace(graph, nearest=position[graph.nearest[order]]),
        )
        self.held = Held.of(spec)
        self._last_rho = 0.0

    def at(self, neighbors: int, decay: float) -> tuple[float, float]:
        """Return rho and the log-likelihood."""
        equation = self.spatial.at({"neighbors": neighbors, "decay": decay})
        # Similar weights have a similar rho, and a series that need only reach that far is shorter.
        reach = 1.1 * abs(self._last_rho) + 0.1
        if has_closed_form(equation) and self.held == NOTHING and reach <= _LONGEST_SERIES:
            design = equation if self.spatial.lagged else self.spatial.typical
            (x,), (sse,) = lowest(Expansion.of(equation.lag, design, self.y, 0.0, reach).sse[None])
            if abs(x) < 1:
                self._last_rho = x * reach
                return x * reach, float(
                    concentrated(sse, design.error.log_det(np.zeros(())), len(self.y))
                )
        best = local_maxima(Collapse(equation, self.y), held=self.held)[0]
        self._last_rho = best.rho if equation.lag.dependent else best.rho_error
        return self._last_rho, best.log_likelihood

    def over(self, counts: Iterable[int], decays: np.ndarray) -> np.ndarray:
        """Return rho and the log-likelihood, each by number of neighbours and decay."""
        rows = []
        for i, count in enumerate(track(counts, "Numbers of neighbours")):
            # Going back and forth keeps each set of weights next to the one before.
            turn = -1 if i % 2 else 1
            rows.append([self.at(count, decay) for decay in decays[::turn]][::turn])
        return np.moveaxis(np.array(rows), -1, 0)


def _default_decays(graph: LearnedGraph) -> np.ndarray:
    return np.unique(np.linspace(*graph.decay, _DECAYS))


def _checked_decays(given: object) -> np.ndarray:
    try:
        decays = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        decays = np.empty(0)
    if len(decays) == 0 or not ((decays > 0) & (decays <= 1)).all():
        raise ModelError(
            "decay must be one or more values above 0 and at most 1, such as [0.8, 0.9, 1.0], "
            f"not {given!r}."
        )
    return decays


@obeys_progressbar
def profile_weights(
    model: pm.Model, decay: float | Iterable[float] | None = None, *, progressbar: bool = True
) -> xr.Dataset:
    """Return the profile log-likelihood over the number of neighbours and the decay.

    At each ``W = sum_i decay^i N_i / sum_i decay^i``, the likelihood is maximised over beta, sigma
    and rho, except where a number in ``priors`` fixes one. Other priors play no part.

    Parameters
    ----------
    model : pymc.Model
        A Gaussian model with `LearnedKNN` weights, which give the numbers of neighbours.
    decay : float or sequence of float, optional
        The decays to try, in (0, 1]. By default, seven evenly spaced across the model's range.
    progressbar : bool, default True

    Returns
    -------
    xarray.Dataset
        ``log_likelihood`` and ``rho`` over ``neighbors`` and ``decay``, both ascending.
    """
    spec = gaussian_spec(model, "profile_weights")
    if (graph := spec.spatial.learned) is None:
        raise ModelError(
            "profile_weights needs learned weights, and this model's graph is fixed. Build it "
            "with sz.weights.LearnedKNN() as its weights."
        )
    if spec.components:
        raise ModelError(
            "profile_weights cannot integrate out the intercepts of groups. Write factor(g) for "
            "(1|g), or use sz.fit, which learns the weights beside them."
        )
    counts = list(graph.neighbors)
    decays = _default_decays(graph) if decay is None else _checked_decays(decay)
    rho, heights = _Profile(spec, graph).over(counts, decays)
    dims = "neighbors", "decay"
    return xr.Dataset(
        {"log_likelihood": (dims, heights), "rho": (dims, rho)},
        {"neighbors": counts, "decay": decays},
    )


def _maximize(spec: Specification, graph: LearnedGraph) -> tuple[int, float]:
    counts = graph.neighbors
    decays = _default_decays(graph)
    profile = _Profile(spec, graph)
    heights = profile.over(counts, decays)[1]
    row, column = np.unravel_index(heights.argmax(), heights.shape)
    best = heights.max(), counts[row], decays[column]
    if len(decays) < 3:
        return best[1:]

    for row in track(np.argsort(-heights.max(axis=1)), "Decay"):
        count, column = counts[row], heights[row].argmax()
        # Between grid points, a concave curve gains less than its second difference there.
        gain = abs(np.diff(heights[row], 2).take(column - 1, mode="clip"))
        if count > 1 and heights[row, column] + gain > best[0]:
            found = minimize_scalar(
                lambda decay, count=count: -profile.at(count, decay)[1],
                bounds=decays.take([column - 1, column + 1], mode="clip"),
                options={"xatol": _DECAY_PRECISION},
            )
            best = max(best, (-found.fun, count, found.x))
    # With one neighbour every decay gives the same weights.
    return best[1], decays[-1] if best[1] == 1 else best[2]


def best_weights(spec: Specification) -> dict[str, float]:
    """Return the most likely ``decay`` and ``neighbors``, fixed or free; none for a fixed graph."""
    if (graph := spec.spatial.learned) is None:
        return {}
    if "ml_weights" not in spec.cache:
        neighbors, decay = _maximize(spec, graph)
        spec.cache["ml_weights"] = {"decay": float(decay), "neighbors": neighbors}
    return dict(spec.cache["ml_weights"])
