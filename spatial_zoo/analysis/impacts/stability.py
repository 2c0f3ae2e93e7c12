"""Whether a dynamic panel settles: y_t = A y_(t-1) + ..., for A = L^-1 (lag_y I + W_lag_y W).

A is a function of W, so its eigenvalues are (lag_y + W_lag_y x) / L(x) at each eigenvalue x of W.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.analysis.draws import Draws
from spatial_zoo.errors import AccuracyWarning, ModelError, warn
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.processes import Process

#: Up to this many places, all the eigenvalues of W are computed.
SMALL_MAP = 1_500
_OUTLINE = np.linspace(0, np.pi, 513)
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Dynamics:
    """One period's `lag` process, and in each draw its `rho`, lag_y `tau` and W_lag_y `eta`."""

    lag: Process
    rho: np.ndarray
    tau: np.ndarray
    eta: np.ndarray

    @classmethod
    def of(cls, draws: Draws, purpose: str) -> Self:
        """Read the draws of a dynamic model, and refuse any other for `purpose`."""
        spec = draws.spec
        if not (names := spec.spatial.past_names):
            raise ModelError(
                f"{purpose} belongs to a dynamic panel, and in this model no period depends on the "
                "one before. Build it with area=, time= and dynamic=True."
            )
        N, (group,) = len(spec.areas), draws.groups()
        past = draws.values["beta"][:, -len(names) :]
        lag = spec.model_type.lag.on(prepare(spec.equation.W.csr[:N, :N]))
        return cls(lag, group.rhos[0], past[:, 0], past[:, 1:].sum(axis=1))

    @property
    def W(self) -> Matrix:
        """One period's weights."""
        return self.lag.W

    @cached_property
    def eigenvalues(self) -> np.ndarray | None:
        """All of W's, if the map is small."""
        if not self.W.csr.nnz:
            return np.zeros(1)
        if (W := self.W.block).n > SMALL_MAP:
            return None
        if W.symmetric is None:
            return np.linalg.eigvals(W.csr.toarray())
        return np.linalg.eigvalsh(W.symmetric.toarray())

    def _largest(self, x: np.ndarray) -> np.ndarray:
        """Return in each draw the largest modulus that A has at eigenvalues x of W."""
        parts = np.array_split(np.arange(len(self.tau)), 1 + len(self.tau) * len(x) // BATCH)
        moduli = (
            abs((self.tau[i, None] + self.eta[i, None] * x) / self.lag.symbol(self.rho[i, None], x))
            for i in parts
        )
        return np.concatenate([own.max(axis=1) for own in moduli])

    def radius(self) -> np.ndarray:
        """Return the spectral radius of A in each draw, or with a warning a bound on it.

        On a large map the largest modulus is sought along an outline of W's spectrum: the interval
        if it is real, and else the circle. That is exact where it lies at a known eigenvalue.
        """
        if self.eigenvalues is not None:
            return self._largest(self.eigenvalues)
        low, high = self.W.extremes
        if self.W.symmetric is None:
            known, outline = [high], high * np.exp(1j * _OUTLINE)
        else:
            known, outline = [low, high], low + (high - low) * (1 + np.cos(_OUTLINE)) / 2
        least, most = self._largest(np.array(known)), self._largest(outline)
        if (loose := most > least + _TOLERANCE).any():
            warn(
                f"Past {SMALL_MAP:,} places the weights' eigenvalues are not all computed, so in "
                f"{loose.sum():,} of {len(most):,} draws the spectral radius is an upper bound, "
                f"too high by {(most - least).max():.2g} at most. That leaves the stability of "
                f"{((least < 1) & (most >= 1)).sum():,} in doubt, and they count as unstable.",
                AccuracyWarning,
            )
        return most


def stability(model: pm.Model, idata: Fitted, prob: float = 0.95) -> pd.Series:
    """Return the posterior probability that a dynamic panel is stable.

    It is stable, so that a shock dies away and impacts have a long run, if the spectral radius of
    ``L^-1 (lag_y I + W_lag_y W)`` is below 1.

    Parameters
    ----------
    model : pymc.Model
        Built with ``dynamic=True``.
    idata : DataTree or result of `fit_ml`
        The latter is one draw, so the probability is 0 or 1.
    prob : float, default 0.95
        The probability of the equal-tailed interval.

    Returns
    -------
    pandas.Series
        ``p_stable``, and the radius's mean ``radius`` and interval, ``lower`` to ``upper``.

    Warns
    -----
    AccuracyWarning
        If the radius is only bounded from above, as it can be past 1,500 places under MESS or on
        an asymmetric graph.
    """
    if not 0 < prob < 1:
        raise ModelError(f"prob must lie between 0 and 1, not {prob!r}.")
    radius = Dynamics.of(Draws.of(model, idata), "Stability").radius()
    values = (
        (radius < 1).mean(),
        radius.mean(),
        *np.quantile(radius, [0.5 - prob / 2, 0.5 + prob / 2]),
    )
    return pd.Series(values, ["p_stable", "radius", "lower", "upper"], name="stability")
