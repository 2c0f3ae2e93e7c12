"""Refuse comparisons that mean nothing."""

from collections.abc import Mapping

import numpy as np

from spatial_zoo.errors import ComparisonError, listing
from spatial_zoo.priors.presets import IMPROPER
from spatial_zoo.specification.identity import ids_in_table
from spatial_zoo.specification.spec import Specification

type Rows = np.ndarray | slice

_LOST_PERIODS = (
    " A lag, a difference or dynamic=True costs the first periods: fit the models without one to "
    "the periods that are left."
)


def check_comparable(specs: Mapping[str, Specification]) -> None:
    """Require the same response at the same places, and improper priors only on equal terms."""
    (first_name, first), *others = specs.items()
    for name, spec in others:
        pair = f"{first_name!r} and {name!r}"
        own, theirs = _matching_rows(first, spec, pair)
        check_contrasts(first, spec, pair)
        known = _response(first)[:, own], _response(spec)[:, theirs]
        if not np.allclose(*known, 1e-10, 0, equal_nan=True):
            responses = first.design.response, spec.design.response
            what = " and ".join(responses) if len(set(responses)) > 1 else "their values differ"
            raise ComparisonError(
                f"{pair} have different responses ({what}), so their marginal likelihoods are "
                "densities of different things. Use one response, on one scale, in every model."
            )
        if first.likelihood.discrete != spec.likelihood.discrete:
            raise ComparisonError(
                f"Of {pair}, one gives the response a probability and the other a density, which "
                "depends on its units. Compare counts only under likelihoods of counts."
            )
        presets = first.priors.preset, spec.priors.preset
        if not set(presets) & set(IMPROPER):
            continue
        if presets[0] != presets[1]:
            raise ComparisonError(
                f"{pair} have the priors {presets[0]!r} and {presets[1]!r}. An improper preset "
                "has an arbitrary constant, which cancels only against the same preset. Use one "
                "preset throughout, or priors='default'."
            )
        if ("sigma" in first.fixed) != ("sigma" in spec.fixed):
            raise ComparisonError(
                f"Of {pair} only one fixes sigma, and priors={presets[0]!r} is improper in the "
                "other's: its arbitrary constant would decide the comparison. Use priors='default'."
            )
        if not same_columns(first, spec):
            raise ComparisonError(
                f"{pair} have different columns in their designs, and priors={presets[0]!r} is "
                "improper: its arbitrary constant would decide the comparison. Use "
                "priors='adaptive' to compare designs."
            )


def check_contrasts(first: Specification, other: Specification, pair: str) -> None:
    """Require the same fixed effects, since the likelihood is that of what they leave."""
    kinds = first.options.fixed_effects, other.options.fixed_effects
    if kinds[0] != kinds[1]:
        raise ComparisonError(
            f"{pair} have fixed_effects={kinds[0]!r} and {kinds[1]!r}, so their likelihoods are of "
            "different contrasts. Use the same in every model, or weigh the effects themselves "
            "as (1|place) and (1|period) terms."
        )
    apart = [
        set()
        if (c := spec.spatial.contrasts) is None
        else set(map(str, spec.areas[c.classes[:, 1:].any(axis=1)]))
        for spec in (first, other)
    ]
    if apart[0] != apart[1]:
        raise ComparisonError(
            f"Under time effects islands have period effects of their own, and only one of {pair} "
            f"has the islands {listing(sorted(apart[0] ^ apart[1]))}. Give both the same weights, "
            "or link the islands with sz.weights.connect."
        )


def _matching_rows(first: Specification, other: Specification, pair: str) -> tuple[Rows, Rows]:
    """Return the rows of each model, in an order that pairs them."""
    if first.index.equals(other.index):
        return slice(None), slice(None)
    ids, other_ids = first.index.map(str), other.index.map(str)
    rows = np.arange(len(ids)), np.arange(len(other_ids))
    one_panel = (first.spatial.panel is None) != (other.spatial.panel is None)
    if one_panel and not ids.isin(other_ids).any():
        # A row that a panel has added has no response, and so no part in the evidence.
        rows = _given_rows(first), _given_rows(other)
        ids, other_ids = (
            ids_in_table(first)[rows[0]].map(str),
            ids_in_table(other)[rows[1]].map(str),
        )
    if len(unshared := ids.symmetric_difference(other_ids)):
        raise ComparisonError(
            f"{pair} use different rows; only one of them has {listing(unshared)}. Build every "
            "model on the same rows, dropping incomplete ones beforehand."
            + _LOST_PERIODS
            * any(map(_loses_periods, (first, other)))
        )
    return rows[0], rows[1][other_ids.get_indexer(ids)]


def _given_rows(spec: Specification) -> np.ndarray:
    panel = spec.spatial.panel
    return np.arange(len(spec.y)) if panel is None else np.flatnonzero(panel.rows_in_source() >= 0)


def _loses_periods(spec: Specification) -> bool:
    return spec.design.history is not None or bool(spec.spatial.past_names)


def _response(spec: Specification) -> np.ndarray:
    """Return the interval that each response is known to lie in."""
    known = np.array([spec.design.y, spec.design.y])
    known[:, spec.missing] = spec.bounds
    return known


def same_columns(first: Specification, other: Specification) -> bool:
    """Whether the designs hold the same columns, in any order."""
    if any(spec.spatial.learned is not None and spec.spatial.lagged for spec in (first, other)):
        return False
    own, theirs = _matching_rows(first, other, "The models")
    A, B = first.equation.Z[own], other.equation.Z[theirs]
    if A.shape != B.shape:
        return False
    sizes = np.abs(A).max(axis=0)
    return all(
        any(np.abs(a[:9] - b[:9]).max() <= 1e-9 * size >= np.abs(a - b).max() for b in B.T)
        for a, size in zip(A.T, sizes, strict=True)
    )
