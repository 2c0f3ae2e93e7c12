"""A panel's later periods: y_t = L^-1 (Z_t beta + effects + lag_y y_(t-1) + ... + u_t)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Weights
from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.analysis.fitted.fixed_effects import draw_effects
from spatial_zoo.analysis.prediction.new_rows import (
    precisions_of,
    splines_of,
)
from spatial_zoo.design.temporal.periods import check_even, joined
from spatial_zoo.errors import DataError, ModelError, WeightsError, listing
from spatial_zoo.linalg.matrix import Matrix, prepare
from spatial_zoo.processes import NUMERIC, Process
from spatial_zoo.progress import track
from spatial_zoo.specification.graphs import read_graphs
from spatial_zoo.specification.keys import key_column, periods_of
from spatial_zoo.specification.panel import Panel
from spatial_zoo.specification.placement import places_of
from spatial_zoo.specification.spatial_design import SpatialDesign
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights.alignment.ids import find


def rolled(
    lag: Process,
    rho: Any,
    past: np.ndarray,
    y: np.ndarray,
    sources: Iterable[np.ndarray],
    offsets: Iterable[np.ndarray],
) -> Iterator[np.ndarray]:
    """Yield the field of each period, from the response y before them.

    `past` holds lag_y and W_lag_y, as far as the model has them. `sources` are the rest of each
    period's right side. The field lacks the period's offset, and the next period's past has it.
    """
    for source, offset in zip(sources, offsets, strict=True):
        carried = sum(c * x for c, x in zip(past, (y, lag.W.csr @ y), strict=False))
        field = lag.solve(rho, source + carried)
        yield field
        y = field + offset


@dataclass(frozen=True, eq=False)
class Future:
    """The `rows` of some later `periods`, period by period, and the design of each period."""

    rows: pd.DataFrame
    periods: pd.Index
    designs: list[SpatialDesign]

    @classmethod
    def of(
        cls,
        spec: Specification,
        panel: Panel,
        new_data: pd.DataFrame,
        weights: Weights | None,
        error_weights: Weights | None,
    ) -> Self:
        """Read a long table, in any order, that has every fitted place in each of its periods."""
        if panel.fixed_effects in ("time", "both"):
            kept = "fixed_effects='area'" if panel.fixed_effects == "both" else "no fixed_effects"
            raise ModelError(
                "The fixed effect of a period that was not fitted is unknown, so this model cannot "
                f"forecast. Fit it with {kept}, and with (1|{spec.options.time}) or a trend in the "
                "formula."
            )
        remedy = "A panel forecasts only the places that it fitted."
        place = places_of(new_data, str(spec.options.area), spec.areas, remedy)
        periods, period = periods_of(key_column(new_data, spec.options.time, "time"))
        _check_periods(panel, periods)
        N, cells = len(panel.areas), period.astype(np.int64) * len(panel.areas) + place
        index = Panel(panel.areas, periods, cells).index
        counts = np.bincount(cells, minlength=len(periods) * N)
        for wrong, what in ((counts > 1, "more than one row"), (counts == 0, "no row")):
            if wrong.any():
                raise DataError(
                    f"new_data has {what} for {listing(index(np.flatnonzero(wrong)))}. Give one "
                    "row for every fitted place in each period, since places depend on each other."
                )
        rows = new_data.iloc[np.argsort(cells)].set_axis(index(np.arange(len(cells))))

        W, W_error = _graphs(spec, panel, weights, error_weights)
        one = replace(spec.spatial, graph=W, W_error=W_error, panel=None, contrasts=None)
        X, smooth = spec.design.transform(rows), splines_of(spec, rows)
        precisions = None if one.precisions is None else precisions_of(spec, rows)
        terms = [term.on_rows(rows) for term in one.terms]

        def of_period(own: slice) -> SpatialDesign:
            return replace(
                one,
                X=X[own],
                smooth=None if smooth is None else smooth[own],
                precisions=None if precisions is None else precisions[own],
                terms=tuple(term.rows(own) for term in terms),
            )

        designs = [of_period(slice(start, start + N)) for start in range(0, len(rows), N)]
        return cls(rows, periods, designs)

    def field(
        self, draws: Draws, rng: np.random.Generator | None, of_effects: np.random.Generator | None
    ) -> np.ndarray:
        """Return the field, draws by rows. Without `rng` it has no errors, and so is the trend."""
        spec, draws = draws.spec, draws.with_levels_of(self.designs[0].terms, rng)
        N, count = len(spec.areas), len(spec.spatial.past_names)
        offset = spec.design.offset_at(self.rows) if count else None
        offsets = (np.zeros(len(self.rows)) if offset is None else offset).reshape(-1, N, 1)
        lag, (group,) = self.designs[0].typical.lag, draws.groups()
        result = np.empty((draws.size, len(self.rows)))
        for cut, batch in track(list(group.batches(len(spec.y) + len(self.rows))), "Forecasting"):
            fixed = 0.0 if spec.spatial.contrasts is None else draw_effects(batch, of_effects).area
            sources = (_source(batch, rng, design) + fixed for design in self.designs)
            past = batch.values["beta"].T[len(spec.names) - count :]
            fields = rolled(lag, batch.rhos[0], past, spec.design.y[-N:, None], sources, offsets)
            result[cut] = np.vstack(list(fields)).T
        return result


def _source(batch: Group, rng: np.random.Generator | None, design: SpatialDesign) -> np.ndarray:
    """Return one period's predictor plus its errors, places by draws."""
    equation, values = design.typical, batch.values
    total = equation.predictor(values)
    if rng is None:
        return total
    innovations = partial(batch.spec.likelihood.innovations, total.shape, values, rng)
    return total + values["sigma"] * equation.error.noise(batch.rhos[1], innovations, NUMERIC)


def _check_periods(panel: Panel, periods: pd.Index) -> None:
    fitted = panel.periods_with_first
    if (known := find(pd.Index(np.asarray(periods)), pd.Index(np.asarray(fitted))) >= 0).any():
        raise DataError(
            f"The periods {listing(periods[known])} of new_data were fitted. Give only later "
            "periods; sz.fitted has the means of the fitted ones."
        )
    if panel.past is None:
        return
    whole = joined(fitted, periods)
    follows = whole is not None
    try:
        check_even(fitted if whole is None else whole)
    except DataError:
        follows = False
    if not follows:
        raise DataError(
            f"A dynamic model is rolled forward from its last period, {fitted[-1]}, in the steps "
            f"of the fitted ones, but new_data has {listing(periods)}. Give the periods that "
            "follow it, of the same type and without a gap."
        )


def _graphs(
    spec: Specification, panel: Panel, weights: Weights | None, error_weights: Weights | None
) -> tuple[Matrix, Matrix | None]:
    """Return the graphs of a period that has every place: those given, or else the fitted ones."""
    if weights is not None or error_weights is not None:
        if weights is None or (error_weights is None) != (spec.spatial.W_error is None):
            raise WeightsError(
                "Give predict all the graphs that the panel was built with, or none."
            )
        options = spec.model_type, weights, error_weights, spec.options.standardize
        try:
            return read_graphs(*options, panel.areas)
        except WeightsError as error:
            raise WeightsError(
                f"A forecast is on a graph of the fitted places, by default the model's. {error}"
            ) from None
    N, W, other = len(panel.areas), spec.equation.W, spec.spatial.W_error
    if not W.csr.nnz:
        return prepare(W.csr[:N, :N]), None
    if not len(complete := np.flatnonzero(np.bincount(panel.cells // N) == N)):
        raise WeightsError(
            "No fitted period has every place, so the model lacks their whole graph. Give predict "
            "the weights."
        )
    first = np.searchsorted(panel.cells, complete[0] * N)
    own = slice(first, first + N)
    return prepare(W.csr[own, own]), other and prepare(other.csr[own, own])
