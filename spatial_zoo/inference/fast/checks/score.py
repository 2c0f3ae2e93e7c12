"""Hold finished draws to an identity that the true posterior obeys exactly.

Raise the intercept, and with it the field in every row. The slope of the log posterior in that
direction has a mean of zero, as any score has. For Poisson counts this says that the fitted counts
add up to the observed total, but for the pull of the intercept's prior. A few impossible draws
break it at once, wherever on the map they are.
"""

import numpy as np

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.coefficients import normal_prior
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.likelihoods import Latent
from spatial_zoo.specification.spec import Specification

# The mean score may be this many of its standard deviations from zero. On a large map it may be
# the second number times the root of the rows, which is an error of that many sd in every row.
_TOLERANCE, _TOLERANCE_OF_A_ROW = 0.1, 0.01
# Beyond that, it is allowed this many Monte Carlo standard errors.
_STANDARD_ERRORS = 4
# Draws are used until they hold about this many values, but at least the second number of them.
_VALUES, _FEWEST_DRAWS = 300_000, 50
# The step of the differences that give the slope and the curvature.
_DIFFERENCE = 1e-3


def _rise_of_field(spec: Specification, values: Values) -> np.ndarray | None:
    """Return how far each draw's field rises with the intercept, if all its rows rise alike."""
    lag, size = spec.equation.lag, len(values["beta"])
    if lag.dependent and np.ptp(lag.W.row_sums) > 1e-9:
        return None
    return 1 / np.broadcast_to(lag.level(spec.rhos(values)[0]), size)


def _of_prior(spec: Specification, values: Values) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the slope of a Normal or flat log prior in the intercept, and minus its curvature."""
    prior, size = spec.priors.beta, len(values["beta"])
    if prior.kind == "flat":
        return np.zeros(size), np.zeros(size)
    if prior.kind == "other":
        return None
    (origin, spread), R = normal_prior(spec), spec.equation.orthogonal[1]
    if prior.levelled:
        origin = np.multiply.outer(spec.equation.lag.level(spec.rhos(values)[0]), origin)
    unit = values["sigma"] if prior.kind == "conjugate" else np.ones(size)
    effects = np.linalg.solve(spread, (values["beta"] @ R.T - origin).T).T
    direction = np.linalg.solve(spread, R[:, 0])
    return -(effects @ direction) / unit**2, (direction @ direction) / unit**2


def check_score(spec: Specification, values: Values) -> None:
    """Raise a `CheckError` if the draws break the identity. Some models have none that is cheap."""
    likelihood = spec.likelihood
    if not (isinstance(likelihood, Latent) and likelihood.noisy and spec.design.intercept):
        return
    count = max(_FEWEST_DRAWS, _VALUES // len(spec.y))
    values = spec.with_fixed({name: x[:count] for name, x in values.items()})
    rise, of_prior = _rise_of_field(spec, values), _of_prior(spec, values)
    if rise is None or of_prior is None:
        return
    field, log_density = spec.unknown_field(values), likelihood.density_of_all(spec.y, spec.bounds)
    with np.errstate(all="ignore"):
        steps = -_DIFFERENCE, 0, _DIFFERENCE
        down, here, up = (log_density(field + step, values).sum(axis=1) for step in steps)
        # The score is that in the field's level, so that no draw counts more for its rho.
        score = (up - down) / (2 * _DIFFERENCE) + of_prior[0] / rise
        curvature = (2 * here - up - down) / _DIFFERENCE**2 + of_prior[1] / rise**2
    # The score's variance is the mean curvature. The median is not led astray by the very draws
    # that are being looked for. A kink has no curvature, and there the score's own spread must do.
    spread = np.subtract(*np.quantile(score, [0.84, 0.16])) / 2
    sd = max(np.sqrt(max(np.median(curvature), 0)), spread)
    allowed = max(_TOLERANCE, _TOLERANCE_OF_A_ROW * np.sqrt(len(spec.y)))
    error = abs(score.mean()) / sd
    if not error <= allowed + _STANDARD_ERRORS / np.sqrt(len(score)):
        raise CheckError(f"its draws miss the mean score of the intercept by {error:.2g} sd")
