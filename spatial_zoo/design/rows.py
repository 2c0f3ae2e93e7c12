"""Decide what becomes of the rows in which a variable has no usable value."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.columns import check_frame, get_column, with_levels
from spatial_zoo.design.computing.variables import Recipe, Variable, compute, recompute
from spatial_zoo.errors import DataError, DataWarning, listing, warn


def refuse_bad_rows(variables: Sequence[Variable], index: pd.Index, impute: bool) -> None:
    """Name the rows that fail. The response is the first variable, and may be left to impute."""
    response, *others = variables
    if impute:
        others = [_excused(variable, response.absent) for variable in others]
    faults = [_faults([response], index, absent_too=not impute), _faults(others, index)]
    if not any(faults):
        return
    remedy = 'Correct the values, or pass missing="drop" to leave those rows out'
    if impute:
        remedy += '; missing="impute" fills in only a response that is NaN in the data'
    elif response.absent.any():
        remedy += ', or missing="impute" to keep places that lack only the response'
    raise DataError(f"{'; '.join(filter(None, faults))}. {remedy}.")


def _excused(variable: Variable, no_response: NDArray[np.bool_]) -> Variable:
    """Let an offset or the trials be missing with the response; the likelihood judges that."""
    if variable.recipe.role == "term":
        return variable
    excused = variable.absent & no_response
    return replace(variable, absent=variable.absent & ~excused, bad=variable.bad & ~excused)


def drop_bad_rows(
    variables: Sequence[Variable], data: pd.DataFrame, required: Sequence[Hashable]
) -> tuple[NDArray[np.intp], Sequence[Variable]]:
    """Drop bad rows and learn again on the rest. Return the positions kept, and the variables."""
    kept = np.arange(len(data))
    flags = {name: get_column(data, name, "an option").isna().to_numpy() for name in required}
    causes: dict[Hashable, None] = {}
    while True:
        failures = [*((variable.label, variable.bad) for variable in variables), *flags.items()]
        causes |= {label: None for label, rows in failures if rows.any()}
        bad = np.logical_or.reduce([rows for _, rows in failures])
        if bad.all():
            raise DataError(
                f"No rows are left: each has a missing or non-finite value in {listing(causes)}. "
                "Correct those values or take the terms out of the formula."
            )
        if not bad.any():
            break
        kept, flags = kept[~bad], {}
        variables = [_relearn(variable, ~bad, data, kept) for variable in variables]
    if causes:
        dropped = data.index.delete(kept)
        warn(
            f"Dropped {len(dropped):,} of {len(data):,} rows for missing or non-finite values in "
            f"{listing(causes)}: rows {listing(dropped)}.",
            DataWarning,
        )
    return kept, variables


def _relearn(
    variable: Variable, good: NDArray[np.bool_], data: pd.DataFrame, kept: NDArray[np.intp]
) -> Variable:
    """Learn from the rows kept, unless that spoils more: log(x - min(x)) would lose them all."""
    again = compute(variable.recipe.expression, variable.recipe.role, data, kept)
    if not again.bad.any():
        return again
    as_before = variable.take(good)
    return again if as_before.bad.any() else as_before


def on_new_rows(recipes: Sequence[Recipe], new_data: pd.DataFrame) -> list[Variable]:
    """Compute variables for new rows, none of which may fail."""
    check_frame(new_data, "new_data")
    new_data = with_levels(new_data, {name for r in recipes for name in r.expression.columns})
    variables = [recompute(recipe, new_data) for recipe in recipes]
    if faults := _faults(variables, new_data.index):
        raise DataError(f"In the new data, {faults}. Fill in those values or remove the rows.")
    return variables


def _faults(variables: Sequence[Variable], index: pd.Index, absent_too: bool = True) -> str:
    """Say which variables fail in which rows; empty if none does."""
    faults = []
    for variable in variables:
        label, undefined = variable.label, variable.bad & ~variable.absent
        if absent_too and variable.absent.any():
            faults.append(f"{label!r} is missing in rows {listing(index[variable.absent])}")
        if undefined.any():
            faults.append(
                f"{label!r} is {_undefined(variable)} in rows {listing(index[undefined])}"
            )
    more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
    return "; ".join(faults[:5]) + more


def _undefined(variable: Variable) -> str:
    expression = variable.recipe.expression
    if any(step.kind == "function" and step.name == "cut" for step in expression.steps):
        return "outside its breaks (see include.lowest) or undefined"
    return "infinite" if expression.is_name else "infinite or undefined, like log(0),"
