"""The standard Normal distribution, cut to an interval."""

import numpy as np
from scipy import special


def truncated_scores(
    z: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map Normal scores z to those of the Normal cut to an interval, and give its log mass."""
    # Probabilities keep their digits in the lower tail, so an interval in the upper is mirrored.
    sign = np.where(low > -high, -1.0, 1.0)
    log_start, log_end = np.sort(special.log_ndtr(sign * np.array([low, high])), axis=0)
    log_mass = log_end + np.log(-np.expm1(log_start - log_end))
    log_level = np.logaddexp(log_start, log_mass + special.log_ndtr(sign * z))
    return np.clip(sign * special.ndtri_exp(np.minimum(log_level, -1e-300)), low, high), log_mass
