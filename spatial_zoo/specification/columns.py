"""Which columns a model lags, and whether the data can tell its columns apart."""

from collections.abc import Sequence

import numpy as np

from spatial_zoo.design import Design, check_rank
from spatial_zoo.errors import DataError, FormulaError, listing
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.processes.within import Contrasts
from spatial_zoo.specification.graphs import LearnedGraph
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.spatial_design import SpatialDesign

# What is left of a column that the fixed effects absorb, as a share of it.
_ROUNDING = 1e-13


def vanished(whole: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Mark the columns of which nothing but rounding errors is `left`."""
    return np.linalg.norm(left, axis=0) <= _ROUNDING * np.linalg.norm(whole, axis=0)


def _sums_vary(W: Matrix) -> bool:
    """Whether the row sums differ, by more than the rounding of standardised weights explains."""
    if np.ptp(W.row_sums) <= 1e-9 * W.norm:
        return False
    values = W.csr.data
    # Six significant digits, as in many files, or single precision; or a few decimals.
    exact = (d for d in range(2, 6) if np.abs(values.round(d) - values).max() < 1e-12)
    slack = np.diff(W.csr.indptr) * 0.5 * 10.0 ** -next(exact, 6)
    # Weights of no more than one decimal were not rounded to it.
    plain = np.abs(values.round(1) - values).max() < 1e-12
    return bool(plain or (np.abs(W.row_sums - 1) > slack + 1e-12).any())


def _of_periods(design: Design) -> list[int]:
    """Return a panel's columns that are the same for every place in a period.

    Like the intercept, such a column is its own lag, except at an island, where a lag is zero.
    """
    period = design.index.codes[1]
    follows = period[1:] == period[:-1]
    changes = np.diff(design.X, axis=0)[follows]
    return np.flatnonzero(vanished(design.X, changes)).tolist()


def lagged_columns(
    design: Design, durbin: bool | Sequence[str], options: Options, W: Matrix | LearnedGraph
) -> tuple[int, ...]:
    """Return the columns of X that are to be lagged."""
    if not durbin:
        return ()
    varying = isinstance(W, Matrix) and not options.standardize and _sums_vary(W)
    first = int(design.intercept and not varying)
    if isinstance(durbin, bool):
        has_islands = isinstance(W, Matrix) and not W.row_sums.all()
        can_repeat = options.time is not None and not varying and not has_islands
        own_lags = _of_periods(design) if can_repeat else []
        return tuple(j for j in range(first, len(design.names)) if j not in own_lags)
    columns = design.columns_of(durbin)
    if columns[0] < first:
        raise FormulaError(
            "The intercept can be lagged only with standardize=False and row sums that vary; "
            "otherwise its lag repeats it. Take 'Intercept' out of durbin."
        )
    return tuple(columns)


def check_columns(spatial: SpatialDesign, names: Sequence[str]) -> None:
    """Refuse columns and groups that the data cannot tell apart."""
    if not names and spatial.contrasts is not None:
        raise FormulaError("Fixed effects absorb the intercept. Add a term, or dynamic=True.")
    if not names:
        raise FormulaError("The formula has no columns. Keep the intercept or add a term.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise FormulaError(
            f"The formula's column {repeated[0]!r} has the name of a column that "
            "the model adds. Rename it in the data."
        )
    if spatial.contrasts is not None:
        _check_unabsorbed(spatial, spatial.contrasts, names)
    if spatial.lagged and (empty := spatial.placement.counts == 0).any():
        raise DataError(
            "The lag of a covariate needs its mean in every place, and these have no rows: "
            f"{listing(spatial.field.levels[empty])}. Take them out of the graph, "
            "or add a lag of your own as a column."
        )
    check_rank(spatial.typical.Z, names)
    if (learned := spatial.learned) is not None and spatial.lagged:
        # A lag is most likely to repeat its column when the neighbours are fewest.
        fewest = {"neighbors": learned.neighbors[0], "decay": learned.decay[0]}
        check_rank(spatial.at(fewest).Z, names)


def _check_unabsorbed(spatial: SpatialDesign, contrasts: Contrasts, names: Sequence[str]) -> None:
    whole, left = spatial.columns(spatial.typical.W), spatial.typical.Z
    gone = vanished(whole, left)
    absorbed = [name for name, lost in zip(names, gone, strict=True) if lost]
    for term in spatial.terms:
        probe = term.projector @ np.random.default_rng(0).standard_normal(term.gmrf.size)
        if np.abs(contrasts.within(probe)).max() < 1e-9:
            absorbed.append(f"({term.name})")
    if absorbed:
        how = "never changes within a place" if contrasts.by_area else ""
        if contrasts.of_periods is not None:
            same = "is the same for every place in a period"
            how = f"{how}, or {same}, or is a sum of two such" if how else same
        raise FormulaError(
            f"The fixed effects absorb {listing(absorbed)}: each {how}. Take those out of the "
            "formula, or keep them with (1|place) and factor(period) in place of fixed_effects."
        )
    if contrasts.size <= len(names):
        raise DataError(
            f"The fixed effects leave {contrasts.size:,} contrasts for {len(names):,} "
            "coefficients. Use fewer terms or more periods."
        )
