"""How a model's rows lie on its graph: one for each place, several in a place, or a panel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Weights
from spatial_zoo.design import Design, build_design
from spatial_zoo.design.columns import check_frame, with_levels
from spatial_zoo.design.parsing.formula import parse_formula
from spatial_zoo.design.parsing.tokens import names_in
from spatial_zoo.design.temporal.operations import split
from spatial_zoo.errors import (
    DataError,
    DataWarning,
    ModelError,
    WeightsError,
    listing,
    suggestion,
    warn,
)
from spatial_zoo.likelihoods import Likelihood
from spatial_zoo.limits import check_links
from spatial_zoo.linalg.matrix import Matrix, repeated
from spatial_zoo.processes.within import Contrasts
from spatial_zoo.specification.graphs import read_graphs
from spatial_zoo.specification.model_types import ModelType
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.panel import FIXED_EFFECTS, Table
from spatial_zoo.specification.panel_design import lay_out
from spatial_zoo.specification.placement import Nest
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.alignment.align import align

_OWN_EFFECTS = (
    "Under time effects they have period effects of their own, so a lone one adds nothing."
)


class Rows(NamedTuple):
    """The `data`, of which the `design` keeps some rows, and `options` whose arrays follow them."""

    data: pd.DataFrame
    design: Design
    options: Options
    table: Table | None = None
    nest: Nest | None = None


def check_layout(
    model_type: ModelType, weights: object, options: Options, likelihood: Likelihood
) -> None:
    """Refuse the options of panels and of rows in places where they cannot work."""
    for role, name in {"area": options.area, "time": options.time}.items():
        if not isinstance(name, str | None):
            raise ModelError(f"{role} must be the name of a column, not {type(name).__name__}.")
    effects = options.fixed_effects
    if effects is not None and effects not in FIXED_EFFECTS:
        raise ModelError(
            f"There is no fixed_effects={effects!r}. {suggestion(effects, FIXED_EFFECTS)}"
        )
    if not isinstance(options.dynamic, bool | np.bool_):
        raise ModelError(f"dynamic must be True or False, not {options.dynamic!r}.")
    if options.time is None:
        _check_without_periods(options)
    else:
        _check_panel(options, likelihood)
    if options.area is not None and isinstance(weights, LearnedKNN):
        raise ModelError(
            "With area=, the weights cannot be learned. Compare fixed sz.weights.knn graphs of the "
            "places."
        )
    if options.area is not None and options.time is None:
        _check_rows_in_places(model_type, options, likelihood)


def _check_without_periods(options: Options) -> None:
    if options.fixed_effects or options.dynamic:
        raise ModelError(
            "fixed_effects= and dynamic= belong to a panel. Give area= and time=, the columns of "
            "each row's place and period."
        )


def _check_panel(options: Options, likelihood: Likelihood) -> None:
    named = f"likelihood={likelihood.name!r}"
    if options.area is None:
        raise ModelError("A panel needs area= too: the column that gives each row's place.")
    if options.area == options.time:
        raise ModelError("area= and time= must name two different columns.")
    if options.fixed_effects and not likelihood.gaussian:
        raise ModelError(
            f"Contrasts remove fixed effects only from a Normal response, and not under {named}. "
            "Add (1|place) or factor(period) to the formula instead."
        )
    if options.fixed_effects and options.censored is not None:
        raise ModelError(
            "Contrasts cannot remove fixed effects from censored responses. Add factor(place) or "
            "(1|place) to the formula instead."
        )
    if options.dynamic and likelihood.latent:
        raise ModelError(
            f"dynamic=True adds the response's own past, which under {named} is not on the scale "
            "of the field. Add a column of your own, such as log(1 + last period's count)."
        )
    if options.dynamic and (options.missing == "impute" or options.censored is not None):
        raise ModelError(
            "A dynamic model needs every response, since each is a covariate of the next period. "
            "Use missing='drop', without censored=."
        )


def _check_rows_in_places(model_type: ModelType, options: Options, likelihood: Likelihood) -> None:
    if model_type.lag.dependent:
        raise ModelError(
            f"{model_type.name} lags the response, which needs one row for each place. With area= "
            "use an error or CAR kind; for a panel, give time= too."
        )
    if likelihood.gaussian:
        if options.censored is not None:
            raise ModelError(
                "With area=, only counts can be censored. For others, return "
                "pm.Censored.dist(...) from a likelihood function."
            )
    elif not likelihood.noisy:
        raise ModelError(
            "Rows of a place need noise of their own beside its field, and "
            f"likelihood={likelihood.name!r} has none that area= can use. Use 'normal', a count "
            "or 'bernoulli', or a function."
        )
    elif options.case_weights is not None:
        raise ModelError(
            "With area=, case_weights are the precisions of a Normal response's rows. For counts, "
            "use exposure= or trials=."
        )


def read_rows(
    formula: str,
    data: pd.DataFrame,
    weights: Weights | None,
    options: Options,
    required: Sequence[str],
) -> Rows:
    """Evaluate the formula on the rows, in the order that the model keeps them."""
    bounded = options.censored is not None and options.missing == "raise"
    missing = "impute" if bounded else options.missing
    build = partial(build_design, formula, missing=missing, required=required)
    if isinstance(data, pd.DataFrame) and isinstance(formula, str):
        data = with_levels(data, names_in(formula))
    if options.area is None:
        return Rows(data, build(data), options)
    check_frame(data.reset_index(drop=True) if isinstance(data, pd.DataFrame) else data)
    if options.time is not None:
        table, design = lay_out(formula, data, weights, options, missing, required)
        design = design.without_intercept() if options.fixed_effects else design
        return Rows(table.rows, design, table.options, table)
    nest = Nest.of(data, options.area, weights)
    # An index that repeats is the place's, and the rows then go by their numbers.
    data = data if data.index.is_unique else data.reset_index(drop=True)
    design = build(data)
    _warn_of_terms_across_places(formula, data)
    return Rows(data, design, options, nest=replace(nest, codes=nest.codes[design.kept]))


def _warn_of_terms_across_places(formula: str, data: pd.DataFrame) -> None:
    """Warn of terms such as x.shift() where rows have places, but no periods to order them."""
    expressions = parse_formula(formula, data).expressions
    if labels := [e.label for e in expressions if not all(op.grouped for op in split(e)[1])]:
        warn(
            f"{listing(labels)} runs across places, down the rows of the table. To act within "
            "each place, give time= too, or compute it as a column with groupby.",
            DataWarning,
        )


def graphs_of(
    rows: Rows, model_type: ModelType, weights: Weights | None
) -> tuple[Matrix, Matrix | None]:
    """Return the graph that the processes act on, and any second one of the errors."""
    options, table = rows.options, rows.table
    read = partial(read_graphs, model_type, standardize=options.standardize)
    if rows.nest is not None:
        return read(weights, None, index=rows.nest.areas)
    given = weights, options.error_weights
    if table is None:
        return read(*given, index=rows.data.index, kept=rows.design.kept, data=rows.data)
    places, (T, N) = table.places, table.panel.shape
    if table.panel.balanced:
        note = _OWN_EFFECTS if options.fixed_effects in ("time", "both") else ""
        W, other = read(*given, index=places.index, kept=table.kept, data=places, note=note)
        check_links(T * W.csr.nnz)
        return repeated(W, T), other and repeated(other, T)
    # Each period has the graph of the places that it has.
    each = (None if w is None else align(w, places.index, places) for w in given)
    whole = (None if A is None else sparse.kron(sparse.eye_array(T), A, "csr") for A in each)
    return read(*whole, index=table.panel.index(np.arange(T * N)), kept=table.panel.cells)


def contrasts_of(
    rows: Rows, model_type: ModelType, graphs: Sequence[Matrix], precisions: np.ndarray | None
) -> Contrasts | None:
    """Return the contrasts that remove a panel's fixed effects, on the lag's and errors' graphs."""
    if rows.table is None or (effects := rows.options.fixed_effects) is None:
        return None
    panel = rows.table.panel
    T, N = panel.shape
    if precisions is not None and np.ptp(precisions.reshape(T, N), axis=0).any():
        raise DataError(
            "Under fixed effects a place's case weight must be the same in every period. Use its "
            "mean over the periods, or (1|place) in place of the fixed effects."
        )
    classes = np.ones((N, int(effects != "area")))
    if effects != "area" and graphs[0].growth is not None:
        # A lag spreads a period's effect over the linked places alone.
        alone = graphs[0].row_sums[:N] == 0
        classes = np.column_stack([~alone, alone]) * 1.0 if alone.any() else classes
        if any(
            (W.csr[:N, :N] @ classes * classes[:, ::-1]).any() for W in graphs[1:] if alone.any()
        ):
            raise WeightsError(
                "Under time effects, error_weights cannot link the islands of weights to other "
                "places. Link them in both, as by sz.weights.connect."
            )
    elif effects != "area" and model_type.lag.dependent:
        raise WeightsError(
            "Contrasts remove time effects from a lag model only if the rows of the weights have "
            f"equal sums. Use standardize=True, or factor({rows.options.time}) in the formula."
        )
    contrasts = Contrasts(N, T, effects != "time", classes)
    for parts in filter(None, (contrasts.of_areas, contrasts.of_periods)):
        unseen = parts.totals(~np.isnan(rows.design.y) * 1.0) == 0
        if unseen.any():
            raise DataError(
                f"No response is left to estimate the fixed effect of "
                f"{listing(rows.design.index[unseen])}. Remove that place or period."
            )
    return contrasts
