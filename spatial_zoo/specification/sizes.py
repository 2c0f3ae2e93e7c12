"""Tie a likelihood to its rows' exposures, trials and offsets, and catch the usual slips."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from spatial_zoo.aliases import Bounds
from spatial_zoo.design import Design, numeric_column
from spatial_zoo.errors import DataError, DataWarning, ModelError, listing, warn
from spatial_zoo.likelihoods import Likelihood
from spatial_zoo.likelihoods.counts import Counts

# As in R, a count may miss a whole number by this share of itself, as share * population does.
_WHOLE = 1e-7
# No population, area or sum of money has a logarithm above this.
_LARGEST_LOG = 50
# Logs that are this well correlated measure one size, as a population and its expected count do.
_SAME_SIZE = 0.95
# With fewer rows, chance could give the patterns that the warnings below look for.
_ENOUGH_ROWS = 10
# A size is on the wrong scale if another scale divides the counts' deviance by this much.
_FAR_BETTER = 3


def on_rows(
    likelihood: Likelihood, design: Design, data: pd.DataFrame
) -> tuple[Likelihood, Design]:
    """Return the likelihood of the design's rows, and the design with any counts made whole."""
    if not isinstance(likelihood, Counts):
        if design.offset is not None and likelihood.noiseless:
            _check_offset_is_a_log(design.offset, design.index)
        likelihood = likelihood.on(data, design.kept).with_trials(design.trials)
        return likelihood.with_offset(_known(design.offset, design.index)), design

    counts, unsized = _with_sizes(likelihood, design, data)
    trials, offset = design.trials, design.offset
    if trials is not None:
        unsized |= np.isnan(trials)
        trials = _whole(np.nan_to_num(trials))
    if offset is not None and counts.link == "log":
        unsized |= np.isnan(offset)
        offset = np.where(np.isnan(offset), -np.inf, offset)
    if unsized.any():
        warn(
            f"Rows {listing(design.index[unsized])} have neither a count nor its "
            f"{counts.option or 'trials'}. They keep their links and get a rate, but count as "
            "empty places, so their imputed counts are 0.",
            DataWarning,
        )
    design = replace(design, y=_whole(design.y), offset=_known(offset, design.index), trials=trials)
    counts = counts.with_trials(trials)
    if offset is not None:
        _check_offset_is_a_log(offset, design.index)
        _check_given_once(counts, offset)
    if counts.link == "log":
        _check_scales(design.y, counts.size, offset)
    return counts.with_offset(offset), design


def _with_sizes(counts: Counts, design: Design, data: pd.DataFrame) -> tuple[Counts, np.ndarray]:
    """Read the exposures or trials. Flag the rows that lack them and the count too, and give 0."""
    if counts.setting is None:
        return counts.on(data, design.kept), np.zeros(len(design.y), dtype=bool)
    sizes = numeric_column(data, counts.setting, counts.option)
    unsized = np.isnan(sizes[design.kept]) & np.isnan(design.y)
    sizes[design.kept[unsized]] = 0
    read = replace(counts, setting=sizes if counts.link == "log" else _whole(sizes))
    return replace(read.on(data, design.kept), setting=counts.setting), unsized


def _whole(values: np.ndarray) -> np.ndarray:
    """Round the values that only floating-point error keeps from being whole."""
    nearest = np.round(values) + 0.0
    return np.where(np.isclose(values, nearest, rtol=_WHOLE, atol=_WHOLE), nearest, values)


def _known(offset: np.ndarray | None, index: pd.Index) -> np.ndarray | None:
    if offset is not None and np.isnan(offset).any():
        raise DataError(
            f"The offset is missing in rows {listing(index[np.isnan(offset)])}, and their "
            "responses cannot be imputed without it. Fill it in, or use missing='drop'."
        )
    return offset


def _check_offset_is_a_log(offset: np.ndarray, index: pd.Index) -> None:
    if (huge := offset > _LARGEST_LOG).any():
        raise DataError(
            f"The offset reaches {offset[huge].max():,.6g}, in rows {listing(index[huge])}, but it "
            "is added on the scale of the link. For a population, write offset(log(population))."
        )


def _check_given_once(counts: Counts, offset: np.ndarray) -> None:
    """Catch an offset that repeats the exposure or the trials, in the same units or in others."""
    both = (counts.size > 0) & np.isfinite(offset)
    logs, offset = np.log(counts.size[both]), offset[both]
    if not both.any() or np.ptp(logs) == 0 or np.ptp(offset) == 0:
        return
    # An offset in a file may have been rounded to three decimals.
    if counts.link == "log" and np.ptp(offset - logs) < 2e-3 < np.ptp(logs):
        raise ModelError(
            "The offset is the log of the exposure, which would so count twice. Keep one of "
            "the two: take offset(...) out of the formula, or leave exposure out."
        )
    alike = 1 / 2 < offset.std() / logs.std() < 2 and np.corrcoef(logs, offset)[0, 1] > _SAME_SIZE
    if alike and len(logs) >= _ENOUGH_ROWS:
        warn(
            f"The offset follows the log of the {counts.option} closely, and both are in the "
            "model. If they measure one size, it counts twice: take offset(...) out.",
            DataWarning,
        )


def _check_scales(y: np.ndarray, exposure: np.ndarray, offset: np.ndarray | None) -> None:
    """Warn of an offset without its log, or an exposure with one, where the counts show it."""
    seen = (y >= 0) & np.isfinite(y) & (exposure > 0)
    if offset is not None:
        seen &= np.isfinite(offset)
    if seen.sum() < _ENOUGH_ROWS or not y[seen].any():
        return
    y, exposure = y[seen], exposure[seen]
    if offset is not None:
        offset = offset[seen]
        if offset.min() > 0 and _fits_far_better(y, exposure * offset, exposure * np.exp(offset)):
            warn(
                "The counts are in proportion to the offset itself, but it is added to the log of "
                "their mean. If it is a population or an expected count, write offset(log(...)).",
                DataWarning,
            )
    elif exposure.max() < _LARGEST_LOG and _fits_far_better(y, np.exp(exposure), exposure):
        warn(
            "The counts are in proportion to exp(exposure), so the exposure looks like a "
            "logarithm. Give the population or the expected count itself.",
            DataWarning,
        )


def _fits_far_better(y: np.ndarray, other: np.ndarray, given: np.ndarray) -> bool:
    """Whether `other` sizes explain the counts far better than those `given`, and than none."""

    def deviance(size: np.ndarray) -> float:
        return 2 * special.kl_div(y, size * y.sum() / size.sum()).sum()

    best = max(deviance(other), len(y))  # Poisson noise alone gives about 1 a row.
    return deviance(given) > _FAR_BETTER * best and deviance(np.ones(len(y))) > 2 * best


def check_missing_at_random(likelihood: Likelihood, y: np.ndarray, bounds: Bounds) -> None:
    """Warn if the counts that are to be imputed are the small ones, as suppressed counts are."""
    if not isinstance(likelihood, Counts):
        return
    size, seen = likelihood.size, ~np.isnan(y) & likelihood.informative
    absent = size[np.isnan(y)]
    absent = absent[np.isinf(bounds).all(axis=0) & (absent > 0)]
    if 2 * len(absent) < _ENOUGH_ROWS or seen.sum() < _ENOUGH_ROWS:
        return
    least, typical = y[seen].min(), np.median(absent) * y[seen].sum() / size[seen].sum()
    # No agency's rule hides only the ones.
    if least > 2 and typical < least:
        warn(
            f"No count is below {least:.0f}, and the {len(absent):,} that are missing are mostly "
            "where fewer would be expected. If they were suppressed, imputing them overstates the "
            f"rates: give their bounds, as in censored=(0, {least - 1:.0f}).",
            DataWarning,
        )
