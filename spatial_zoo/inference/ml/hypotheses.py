"""The likelihood-ratio test between two fits, and the spatial Hausman test."""

from collections.abc import Callable

import numpy as np

from spatial_zoo.errors import ComparisonError, ModelError
from spatial_zoo.inference.ml.layouts import added_scales, check_contrasts, order_of_places
from spatial_zoo.inference.ml.likelihood import Held
from spatial_zoo.inference.ml.result import (
    ChiSquaredTest,
    MLResult,
    Sample,
    chi_squared,
    on_boundary,
)
from spatial_zoo.inference.ml.search import AT_END
from spatial_zoo.processes import NUMERIC, Process, Simultaneous
from spatial_zoo.processes.within import Within
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.graphs import LearnedGraph

_SAME = 1e-8
# Variances of the two estimators that differ by less than this share are equal.
_EQUAL_VARIANCE = 1e-11


def _sample_of(result: object, caller: str) -> Sample:
    if not isinstance(result, MLResult):
        raise ModelError(
            f"{caller} takes what sz.fit_ml returns, not {type(result).__name__}. Call "
            "sz.fit_ml(model) first."
        )
    return result._sample


def _proportional(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.linalg.norm(a / np.linalg.norm(a) - b / np.linalg.norm(b)) < _SAME)


def _spanned(columns: np.ndarray, large: Equation) -> bool:
    left = np.linalg.norm(large.residuals(columns), axis=0)
    return bool((left <= _SAME * np.linalg.norm(columns, axis=0)).all())


def _plain(process: Process) -> Process:
    return process.whole if isinstance(process, Within) else process


def _demeaned(equation: Equation, columns: np.ndarray) -> np.ndarray:
    """Return columns less any fixed effects, with zeros for those that the effects absorb."""
    if not isinstance(equation.error, Within):
        return columns
    left = equation.error.confined(columns)
    return left * (np.linalg.norm(left, axis=0) > _SAME * np.linalg.norm(columns, axis=0))


def _obstacle(
    small: Equation, large: Equation, order: np.ndarray, places: np.ndarray, sample: Sample
) -> str | None:
    """Say why `small`, whose rows `order` and `places` are those of `large`, is no special case.

    A parameter that the large model's `sample` holds cannot make up for a change of scale.
    """
    held, probe = sample.held, np.random.default_rng(0).standard_normal(len(places))

    def agree(own: Process, other: Process, feature: Callable, value: float | None) -> bool:
        a, b = feature(own, probe)[places], feature(other, probe[places])
        return _proportional(a, b) if value is None else np.allclose(a, b, _SAME, _SAME)

    def within(own: Process, other: Process, rho: float | None) -> bool:
        same_kind = type(_plain(own)) is type(_plain(other))
        return not own.dependent or (same_kind and agree(own, other, lambda p, v: p.W.csr @ v, rho))

    if not agree(small.error, large.error, lambda p, v: NUMERIC.scale(p.scale, v), held.sigma):
        return (
            "they give the places different variances, through case weights or, in wcar and "
            "acar, the numbers of neighbours"
        )
    if not _spanned(small.Z[order], large):
        return "it has columns that the second lacks"
    if within(small.lag, large.lag, held.rho) and within(small.error, large.error, held.rho_error):
        return None
    # The common factor: the error model is (I - rho W) y = Z beta - W Z rho beta + e.
    error_model = isinstance(_plain(small.error), Simultaneous) and not small.lag.dependent
    if not (error_model and held.rho is None and within(small.error, large.lag, None)):
        return "it has a spatial process or a graph that the second lacks"
    if sample.spatial.terms:
        return "a lag model spreads the intercepts of groups to neighbours, and an error model not"
    if not _spanned(_demeaned(large, (small.error.W.csr @ small.Z)[order]), large):
        return (
            "a lag model contains an error model only if it has the lag of every column, and with "
            "islands that includes the intercept"
        )
    return None


def _check_held(small: Sample, large: Sample) -> None:
    """Refuse a smaller model that does not fix all that the larger one does, at the same values."""
    own, other = small.spatial.model_type, large.spatial.model_type
    values = Held(
        small.held.rho if own.lag.dependent else 0.0,
        small.held.rho_error if own.error.dependent else 0.0,
        small.held.sigma,
    )
    names = other.lag_parameter, other.error_parameter, "sigma"
    for name, value, wanted in zip(names, values, large.held, strict=True):
        if wanted is not None and value != wanted:
            raise ComparisonError(
                f"The second model fixes {name} at {wanted:g} and the first does not, so the first "
                "is not a special case of it. Compare their aic, or use sz.compare."
            )


def _estimated(weights: LearnedGraph | None) -> bool:
    return weights is not None and (len(weights.neighbors) > 1 or len(set(weights.decay)) > 1)


def _check_learned(small: LearnedGraph | None, large: LearnedGraph | None) -> None:
    """Refuse estimated weights unless both models search the same numbers of neighbours."""
    if (_estimated(small) or _estimated(large)) and not (
        small is not None
        and large is not None
        and small.neighbors == large.neighbors
        and (small.decay == large.decay or small.decay[0] == small.decay[1])
        and large.decay[0] <= small.decay[0] <= large.decay[1]
    ):
        raise ComparisonError(
            "With estimated weights the likelihood ratio is chi-squared only if both models have "
            "the same LearnedKNN, or the first fixes the decay within the second's range. Use "
            "sz.compare, or look at sz.profile_weights."
        )


def _check_offsets(small: Sample, large: Sample, equation: Equation, order: np.ndarray) -> None:
    """Refuse different offsets, unless the coefficients of the larger `equation` can make it up."""
    difference = np.broadcast_to(small.offset, len(order))[order] - large.offset
    if np.abs(difference).max() <= _SAME * np.std(large.y - large.offset):
        return
    if equation.lag.dependent or not _spanned(_demeaned(equation, difference[:, None]), equation):
        raise ComparisonError(
            "The offsets differ. The test allows that only if there is no lag process, and their "
            "difference is a combination of the second model's columns. Give both models the "
            "same offset, compare their aic, or use sz.compare."
        )


def likelihood_ratio_test(restricted: MLResult, full: MLResult) -> ChiSquaredTest:
    """Test a model against a larger one that contains it.

    The statistic ``2 (l_full - l_restricted)`` is referred to chi-squared, with a degree of freedom
    for each further parameter. Nesting is checked on the columns, processes and graphs themselves,
    and includes the common-factor test of `sem` within `sdm`. To test a value of rho or sigma, fix
    it in the first model's ``priors``. Independent errors are at the end of the range of `bym2` and
    `leroux`; the reference is then an equal mixture of chi-squared with df and df - 1. So
    it is for a term (1|g) that only the second model has. With several such ends the p-value is
    too large, if anything. The models must have the same fixed effects. A static panel is within
    a dynamic one if it is fitted without the first period.

    Parameters
    ----------
    restricted, full : results of `fit_ml`
        For the same response at the same places, in any order.

    Returns
    -------
    ChiSquaredTest
        With ``statistic``, ``df`` and ``p_value``.

    Raises
    ------
    ComparisonError
        If the data differ, or the first model is not a special case of the second.
    """
    small, large = (_sample_of(r, "likelihood_ratio_test") for r in (restricted, full))
    order = small.y.index.get_indexer(large.y.index)
    if len(small.y) != len(order) or (order < 0).any():
        raise ComparisonError(
            f"The models were fitted to different places ({len(small.y):,} and {len(order):,} of "
            "them). Build both from the same rows, with the same ids."
            + " A dynamic panel is fitted without its first period."
            * (bool(small.spatial.past_names) != bool(large.spatial.past_names))
        )
    if np.abs(small.y.to_numpy()[order] - large.y.to_numpy()).max() > _SAME * large.y.std():
        raise ComparisonError(
            f"The responses differ ({small.y.name!r} and {large.y.name!r}), so "
            "their likelihoods cannot be compared. Use the same values on the same scale."
        )
    check_contrasts(small, large, order)
    df = len(full.params) - len(restricted.params)
    if df <= 0:
        remedy = "Put the smaller model first." if df else "Compare their aic, or use sz.compare."
        raise ComparisonError(
            f"The first model has {len(restricted.params)} parameters and the second "
            f"{len(full.params)}, so the first is not a restriction of the second. {remedy}"
        )
    places, ends = order_of_places(small, large, order), added_scales(small, large, order)
    _check_held(small, large)
    _check_learned(small.spatial.learned, large.spatial.learned)
    weights = small.weights if _estimated(large.spatial.learned) else large.weights
    pair = small.spatial.at(small.weights), large.spatial.at(weights)
    if reason := _obstacle(*pair, order, places, large):
        raise ComparisonError(
            f"The first model is not a special case of the second: {reason}. Compare their aic, "
            "or use sz.compare."
        )
    _check_offsets(small, large, pair[1], order)
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if pair[1].error.one_sided and not pair[0].error.dependent:
        return on_boundary(statistic, df, full.params["rho"])
    if ends:
        # An estimate at the end of its range has no standard error.
        return on_boundary(statistic, df, float(full.standard_errors[ends].notna().any()))
    return chi_squared(statistic, df)


def hausman_test(result: MLResult) -> ChiSquaredTest:
    """Test whether an error model's coefficients differ from least squares by more than chance.

    If the model is right, both estimate the same beta, and the model's estimate is efficient. With
    d their difference, ``H = (Z'Z)^-1 Z'`` and Q the precision of the errors, the statistic is::

        d' [sigma^2 H Q^-1 H' - sigma^2 (Z'QZ)^-1]^-1 d

    A small p-value points to omitted variables or a missing lag. With case weights, and in `wcar`
    and `acar`, H is that of the weighted least squares at rho = 0.

    Parameters
    ----------
    result : result of `fit_ml`
        For `sem`, `sdem`, `mess_error`, `bym2` or a CAR model, without groups or rows that share
        places. Under fixed effects, both estimators are those of the contrasts.

    Returns
    -------
    ChiSquaredTest
        With ``statistic``, ``df`` and ``p_value``. df is the rank of the bracket, as a rule the
        number of coefficients.
    """
    sample = _sample_of(result, "hausman_test")
    model_type = sample.spatial.model_type
    if model_type.lag.dependent or not model_type.error.dependent:
        raise ModelError(
            f"The Hausman test compares an error model with least squares, and {model_type.name} "
            "is not one. Use sem, sdem, mess_error, hcar, wcar, acar, bym2 or leroux."
        )
    spatial = sample.spatial
    if spatial.components:
        raise ModelError(
            "The Hausman test needs errors that the process alone describes, without (1|g) or rows "
            "that share places. Write factor(g) for the groups, or average each place's rows."
        )
    if spatial.past_names and spatial.contrasts is not None and spatial.contrasts.by_area:
        raise ModelError(
            "Effects of places bias both estimators of a dynamic panel, so their difference says "
            "nothing of the model. Test the static panel."
        )
    equation, (_, rho, sigma) = sample.spatial.at(sample.weights), sample.held
    rho = result.params["rho"] if rho is None else rho
    sigma = result.params["sigma"] if sigma is None else sigma
    # In the orthonormal basis the units of the columns cannot hide a direction.
    (U, R), error = equation.orthogonal, equation.error
    H = NUMERIC.scale(error.scale, NUMERIC.scale(error.scale, U))
    if isinstance(error, Within):
        H = error.precision(0.0, U)
        H = H @ np.linalg.inv(U.T @ H)
    plain = H.T @ _plain(error).covariance(rho, H)
    excess, directions = np.linalg.eigh(plain - np.linalg.inv(U.T @ error.precision(rho, U)))
    differ = excess > _EQUAL_VARIANCE * np.trace(plain)
    if not differ.any() or (error.one_sided and rho < AT_END):
        raise ModelError(
            "Least squares and the error model have the same estimator here, because rho is zero "
            "or the graph leaves the columns unchanged. There is nothing to test."
        )
    y = sample.y.to_numpy() - sample.offset
    d = directions.T @ (H.T @ y - R @ result.params.to_numpy()[: len(R)])
    statistic = (d[differ] ** 2 / excess[differ]).sum() / sigma**2
    return chi_squared(statistic, int(differ.sum()))
