"""The likelihood over the number of neighbours and the decay of learned weights."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

from spatial_zoo.errors import ModelError
from spatial_zoo.inference.collapse import Collapse
from spatial_zoo.inference.ml.likelihood import concentrated, gaussian_spec
from spatial_zoo.inference.ml.polynomial import Expansion, lowest
from spatial_zoo.inference.ml.search import has_closed_form, local_maxima
from spatial_zoo.models.spec import Spec
from spatial_zoo.progress import obeys_progressbar, track

_DECAYS = 7
_DECAY_PRECISION = 1e-6
# One series about zero serves up to this |rho|, where cancellation costs sse three digits.
_LONGEST_SERIES = 3.5


class _Profile:
    """Maximises over rho at one set of weights after another."""

    def __init__(self, spec: Spec) -> None:
        layout = spec.layout
        assert spec.points is not None and layout.nearest is not None
        # In a k-d tree's order, neighbours are near each other in memory too.
        order = KDTree(spec.points.xy, balanced_tree=False).indices
        position = np.argsort(order).astype(layout.nearest.dtype)
        self.y = spec.y[order]
        self.layout = replace(
            layout,
            X=layout.X[order],
            smooth=None if layout.smooth is None else layout.smooth[order],
            precisions=None if layout.precisions is None else layout.precisions[order],
            nearest=position[layout.nearest[order]],
        )
        self._last_rho = 0.0

    def at(self, neighbors: int, decay: float) -> tuple[float, float]:
        """Return rho and the log-likelihood."""
        structure = self.layout.at(neighbors, decay)
        # Similar weights have a similar rho, and a series that need only reach that far is shorter.
        reach = 1.1 * abs(self._last_rho) + 0.1
        if has_closed_form(structure) and reach <= _LONGEST_SERIES:
            design = structure if self.layout.lagged else self.layout.typical
            (x,), (sse,) = lowest(Expansion.of(structure.lag, design, self.y, 0.0, reach).sse[None])
            if abs(x) < 1:
                self._last_rho = x * reach
                return x * reach, float(concentrated(sse, design.error.log_det(0.0), len(self.y)))
        best = local_maxima(Collapse(structure, self.y))[0]
        self._last_rho = best.rho if structure.lag.dependent else best.rho_error
        return self._last_rho, best.log_likelihood

    def over(self, counts: Iterable[int], decays: np.ndarray) -> np.ndarray:
        """Return rho and the log-likelihood, each by number of neighbours and decay."""
        rows = []
        for i, count in enumerate(track(counts, "Numbers of neighbours")):
            # Going back and forth keeps each set of weights next to the one before.
            turn = -1 if i % 2 else 1
            rows.append([self.at(count, decay) for decay in decays[::turn]][::turn])
        return np.moveaxis(np.array(rows), -1, 0)


def _default_decays(spec: Spec) -> np.ndarray:
    assert spec.layout.learned is not None
    return np.unique(np.linspace(*spec.layout.learned.decay, _DECAYS))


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
    and rho. Priors play no part.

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
    if spec.layout.learned is None:
        raise ModelError(
            "profile_weights needs learned weights, and this model's graph is fixed. Build it "
            "with sz.weights.LearnedKNN() as its weights."
        )
    counts = list(spec.layout.learned.neighbors)
    decays = _default_decays(spec) if decay is None else _checked_decays(decay)
    rho, heights = _Profile(spec).over(counts, decays)
    dims = "neighbors", "decay"
    return xr.Dataset(
        {"log_likelihood": (dims, heights), "rho": (dims, rho)},
        {"neighbors": counts, "decay": decays},
    )


def _maximize(spec: Spec) -> tuple[int, float]:
    assert spec.layout.learned is not None
    counts, decays = spec.layout.learned.neighbors, _default_decays(spec)
    profile = _Profile(spec)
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


def best_weights(spec: Spec) -> dict[str, float]:
    """Return the most likely ``decay`` and ``neighbors``, fixed or free; none for a fixed graph."""
    if spec.layout.learned is None:
        return {}
    if "ml_weights" not in spec.cache:
        neighbors, decay = _maximize(spec)
        spec.cache["ml_weights"] = {"decay": float(decay), "neighbors": neighbors}
    return dict(spec.cache["ml_weights"])
