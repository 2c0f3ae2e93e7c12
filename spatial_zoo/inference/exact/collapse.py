"""Reduce a Gaussian model to small matrices, after which nothing depends on the number of places.

At given rho the model is an ordinary regression of M L y on M Z. With Z = U R and gamma = R beta,

    |M (L y - Z beta)|^2 = |root gamma - projection|^2 + sse.

Both L and M are short sums of fixed matrices with coefficients in rho, so every product over
places is taken once.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self, override

import numpy as np
from scipy.linalg import block_diag

from spatial_zoo.aliases import Function, Numbers
from spatial_zoo.linalg.interpolation import chebyshev_error, chebyshev_weights
from spatial_zoo.linalg.stacks import ROUNDING, cholesky, forward_solve, times, triangular
from spatial_zoo.priors.coefficients import BetaPrior
from spatial_zoo.processes import NUMERIC, Algebra
from spatial_zoo.processes.base import piecewise
from spatial_zoo.specification.equation import Equation


class Regression(NamedTuple):
    """The regression at each of an array of parameters; the leading axes broadcast together.

    `log_jacobian` is log|L| + log|M|. Under a Normal prior, gamma = mean + spread z.
    """

    root: np.ndarray
    projection: np.ndarray
    sse: np.ndarray
    log_jacobian: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


_CORE_AXES = Regression(2, 1, 0, 0, 2, 1, 2)  # type: ignore[arg-type]


class Collapse:
    """The regressions of one response on one equation; `under` gives them a prior on beta."""

    def __init__(self, equation: Equation, y: np.ndarray, R: np.ndarray | None = None) -> None:
        self.equation = equation
        # Fixed effects may dwarf the rest, and would leave it few digits.
        self.y = equation.error.confined(y)
        self.R = equation.orthogonal[1] if R is None else R
        self.levelled = False
        self.mean = np.zeros(len(self.R))
        self.spread = np.zeros(self.R.shape)
        self._pieces: dict[int, tuple[np.ndarray, Function]] = {}

    def under(self, prior: BetaPrior) -> Self:
        """Return a copy with a Normal or flat prior, which shares all the work over places."""
        other = copy(self)
        if (moments := prior.normal(self.equation)) is not None:
            other.mean = self.R @ moments[0]
            other.spread = self.R @ moments[1]
            other.levelled = prior.levelled
        return other

    def _piece(self, piece: int) -> tuple[np.ndarray, Function]:
        """Return the least-squares fit of L y's terms, and the Gram function of [U, residuals]."""
        if piece not in self._pieces:
            equation = self.equation
            U, terms = equation.orthogonal[0], equation.lag.basis(piece, self.y)
            # Taking the fit out first keeps a small sse from being a difference of large numbers.
            fit = equation.least_squares(terms.T)
            stack = np.empty((len(fit) + len(terms), len(U)))
            stack[: len(fit)] = U.T
            residuals = np.matmul(fit.T, U.T, out=stack[len(fit) :])
            np.subtract(terms, residuals, out=residuals)
            self._pieces[piece] = fit, equation.error.gram(stack.T)
        return self._pieces[piece]

    def at(self, rho: Numbers, rho_error: Numbers, on: Algebra | None = NUMERIC) -> Regression:
        """Return the regression at the lag's and the error's parameter, arrays that broadcast.

        The Jacobian is taken `on` an algebra. Draws need none, and with None it is left at zero.
        """
        lag, k = self.equation.lag, len(self.R)
        rho, rho_error = np.asarray(rho), np.asarray(rho_error)
        roots = []

        def evaluate(piece: int) -> np.ndarray:
            fit, gram_at = self._piece(piece)
            gram, c = gram_at(rho_error), lag.coefficients(piece, rho)
            lower = cholesky(gram[..., :k, :k])
            roots.append(lower.mT)
            explained = forward_solve(lower[..., None, :, :], gram[..., k:, :k]).mT
            total = np.vecdot(c, times(gram[..., k:, k:], c))
            fitted = times(explained, c)
            sse = np.maximum(total - np.vecdot(fitted, fitted), ROUNDING * np.abs(total) + 1e-290)
            return np.concatenate([times(explained + lower.mT @ fit, c), sse[..., None]], axis=-1)

        both = piecewise(np.broadcast_arrays(lag.piece(rho), rho_error)[0], evaluate)
        level = np.asarray(lag.level(rho))[..., None] if self.levelled else 1
        log_jacobian = np.asarray(
            0.0 if on is None else self.equation.log_jacobian(rho, rho_error, on)
        )
        return Regression(
            roots[0],
            both[..., :k],
            both[..., k],
            log_jacobian,
            self.R,
            self.mean * level,
            self.spread,
        )


class SubsetCollapse(Collapse):
    """The regressions on some `columns` of those of `whole`, from its products over places."""

    def __init__(self, equation: Equation, whole: Collapse, columns: Sequence[int]) -> None:
        super().__init__(equation, whole.y, triangular(whole.R[:, columns]))
        self.whole = whole
        #: This design's orthonormal basis, in terms of the whole one's.
        self.basis = np.linalg.solve(self.R.T, whole.R[:, columns].T).T

    @override
    def _piece(self, piece: int) -> tuple[np.ndarray, Function]:
        if piece not in self._pieces:
            fit, gram = self.whole._piece(piece)
            own = self.basis.T @ fit
            # What the other columns explained goes back into the residuals.
            change = block_diag(self.basis, np.eye(fit.shape[1]))
            change[: len(fit), len(own) :] = fit - self.basis @ own
            self._pieces[piece] = own, lambda rho: change.T @ gram(rho) @ change
        return self._pieces[piece]


def between(
    regressions: Sequence[Regression], decay: np.ndarray, low: float, high: float
) -> Regression:
    """Interpolate regressions taken at the Chebyshev nodes of the decay's range."""
    if len(regressions) == 1:
        return regressions[0]
    weights = chebyshev_weights(decay, low, high, len(regressions))
    fields = []
    for core, *values in zip(_CORE_AXES, *regressions, strict=True):
        spread_out = weights.reshape(*decay.shape, *(1,) * int(core), -1)
        fields.append(np.vecdot(np.stack(values, axis=-1), spread_out))
    mixed = Regression(*fields)
    # Far from the posterior the sse spans orders of magnitude, and must not dip to zero.
    return mixed._replace(sse=np.maximum(mixed.sse, sse_error(regressions)))


def sse_error(regressions: Sequence[Regression]) -> np.ndarray:
    """Estimate the error of the sse that `between` interpolates."""
    return chebyshev_error(np.stack([fit.sse for fit in regressions], axis=-1))
