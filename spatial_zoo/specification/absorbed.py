"""Drop the columns of a panel that its effects make redundant, as R does.

The effects are fixed effects, or dummies of the places or the periods. Of the columns
``treated:factor(year)`` they absorb the sum, so the last one goes and its year is the reference.
A covariate that they absorb whole is a mistake, and is left for `check_columns` to refuse.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spatial_zoo.design import Design
from spatial_zoo.design.coding.rank import redundant_columns
from spatial_zoo.errors import DataWarning, listing, warn
from spatial_zoo.specification.columns import vanished
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.spatial_design import SpatialDesign


def without_absorbed(
    design: Design, spatial: SpatialDesign, options: Options
) -> tuple[Design, SpatialDesign]:
    """Return both designs without the columns and lags that add nothing to a panel's effects."""
    if spatial.panel is None:
        return design, spatial
    dummies = [*design.dummies_of(options.area), *design.dummies_of(options.time)]
    if spatial.contrasts is None and not dummies:
        return design, spatial
    lost = _absorbed_columns(design, spatial, dummies)
    names = _named(design, lost)
    has_reference = any(name not in design.terms for name in names)
    if lost:
        kept = [j for j in range(len(design.names)) if j not in lost]
        moved = {j: i for i, j in enumerate(kept)}
        design = design.without(lost)
        lagged = tuple(moved[j] for j in spatial.lagged if j in moved)
        spatial = replace(spatial, X=design.X, lagged=lagged)
        dummies = [moved[j] for j in dummies if j in moved]
    if lags := _absorbed_lags(design, spatial, dummies):
        # That a dummy of a place or period gets no lag needs no saying.
        names += [f"W_{name}" for name in _named(design, [j for j in lags if j not in dummies])]
        spatial = replace(spatial, lagged=tuple(j for j in spatial.lagged if j not in lags))
    if names:
        effects = "dummies of places or periods" if spatial.contrasts is None else "fixed effects"
        reference = " A level that is left out is the reference for the rest of its term."
        warn(
            f"Beside the {effects} these are redundant, and are left out: {listing(names, 10)}."
            + reference * has_reference,
            DataWarning,
        )
    return design, spatial


def _named(design: Design, columns: Sequence[int]) -> list[str]:
    """Name some columns of X. Those that make up a whole term go by its name."""
    names = {j: design.names[j] for j in columns}
    for term, own in design.terms.items():
        if names.keys() >= set(own):
            names |= dict.fromkeys(own, term)
    return list(dict.fromkeys(names.values()))


def _effects(
    design: Design, spatial: SpatialDesign, dummies: Sequence[int]
) -> tuple[Callable[[np.ndarray], np.ndarray], list[int]]:
    """Return the function that takes the effects out of columns, and their own columns in X."""
    if spatial.contrasts is not None and not dummies:
        return spatial.contrasts.within, []
    own = [*[0] * design.intercept, *dummies]
    within = (lambda v: v) if spatial.contrasts is None else spatial.contrasts.within
    left = within(design.X[:, own])
    own = [j for j, gone in zip(own, vanished(design.X[:, own], left), strict=True) if not gone]
    basis = np.linalg.qr(within(design.X[:, own]))[0]

    def without_effects(columns: np.ndarray) -> np.ndarray:
        columns = within(columns)
        for _ in range(2):  # The second pass removes what rounding left of the first.
            columns = columns - basis @ (basis.T @ columns)
        return columns

    return without_effects, own


def _spanned(whole: np.ndarray, left: np.ndarray, names: Sequence[str]) -> list[int]:
    """Return the columns of which nothing is `left`, or only what is left of earlier ones."""
    return list(redundant_columns(np.where(vanished(whole, left), 0, left), names))


def _has_room_for(columns: np.ndarray, spatial: SpatialDesign) -> bool:
    """Tell whether there are more rows than columns, without which any column is redundant."""
    rows = len(columns) if spatial.contrasts is None else spatial.contrasts.size
    return 0 < columns.shape[1] < rows


def _absorbed_columns(design: Design, spatial: SpatialDesign, dummies: Sequence[int]) -> list[int]:
    """Return the columns of X to drop; none if the formula has a fault that must be refused."""
    X, names = design.X, design.names
    if not _has_room_for(X, spatial):
        return []
    if spatial.contrasts is None and not redundant_columns(X, names):
        return []
    without_effects, own = _effects(design, spatial, dummies)
    others = [j for j in range(len(names)) if j not in own]
    if redundant_columns(X[:, others], [names[j] for j in others]):
        return []
    left = without_effects(X)
    gone = set(np.flatnonzero(vanished(X, left))) - {*dummies, *design.margins}
    if any(gone.issuperset(columns) for columns in design.terms.values()):
        return []
    found = _spanned(X[:, others], left[:, others], [names[j] for j in others])
    return [others[i] for i in found]


def _absorbed_lags(design: Design, spatial: SpatialDesign, dummies: Sequence[int]) -> list[int]:
    """Return the columns of X whose lags the effects and the other columns span."""
    if not spatial.lagged:
        return []
    count = len(design.names)
    names = [*design.names, *(f"W_{design.names[j]}" for j in spatial.lagged)]
    Z = spatial.columns(spatial.typical.W)[:, : len(names)]
    without_effects, own = _effects(design, spatial, dummies)
    others = [j for j in range(len(names)) if j not in own]
    if not _has_room_for(Z[:, others], spatial):
        return []
    found = _spanned(Z[:, others], without_effects(Z[:, others]), [names[j] for j in others])
    spanned = [others[i] for i in found]
    return [spatial.lagged[j - count] for j in spanned] if min(spanned, default=0) >= count else []
