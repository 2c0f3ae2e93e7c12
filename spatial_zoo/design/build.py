"""Build the response and the design matrix, and decide which rows they keep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.columns import check_frame, get_column
from spatial_zoo.design.encoding import Encoding, encode, learn_encoding
from spatial_zoo.design.expressions import Expression, State
from spatial_zoo.design.formula import ParsedFormula, parse_formula
from spatial_zoo.design.tokens import canonical, outermost, tokenize
from spatial_zoo.design.variables import Variable, compute
from spatial_zoo.errors import (
    DataError,
    DataWarning,
    FormulaError,
    ModelError,
    listing,
    suggestion,
    warn,
)

_MISSING = ("raise", "drop", "impute")


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on the rows `kept` of a table, whose ids are `index`.

    `y` has NaN only under ``missing="impute"``. `X` is in Fortran order, and its `names` are
    "Intercept" if there is one, then the terms in the order written.
    """

    formula: str
    response: str
    y: NDArray[np.float64] = field(repr=False)
    X: NDArray[np.float64] = field(repr=False)
    names: tuple[str, ...]
    intercept: bool
    index: pd.Index = field(repr=False)
    kept: NDArray[np.intp] = field(repr=False)
    _states: Mapping[Expression, State] = field(repr=False)
    _encoding: Encoding = field(repr=False)

    @property
    def terms(self) -> dict[str, Sequence[int]]:
        """The columns of `X` that each term but the intercept stands for."""
        return {":".join(term): found for term, found in self._encoding.terms.items() if term}

    def columns_of(self, terms: Sequence[str]) -> list[int]:
        """Return the columns of `X`, ascending, of terms in any spacing or of some `names`."""
        exact = self.terms | {name: (j,) for j, name in enumerate(self.names)}
        loose = {term_key(name): found for name, found in exact.items()}
        positions: set[int] = set()
        for term in [terms] if isinstance(terms, str) else terms:
            text = str(term)
            found = exact.get(text) or exact.get(text.strip("`")) or loose.get(term_key(text))
            if found is None:
                raise FormulaError(
                    f"{term!r} is not a term of {self.formula!r}. {suggestion(term, exact)}"
                )
            positions.update(found)
        return sorted(positions)

    def transform(self, new_data: pd.DataFrame) -> NDArray[np.float64]:
        """Return `X` for new rows, with the centres, bases and levels learned from the old."""
        check_frame(new_data, "new_data")
        variables = [compute(e, new_data, state=state) for e, state in self._states.items()]
        if faults := _faults(variables, new_data.index):
            raise DataError(f"In the new data, {faults}. Fill in those values or remove the rows.")
        return encode(self._encoding, variables, new_data.index)


def build_design(
    formula: str, data: pd.DataFrame, *, missing: str = "raise", required: Sequence[str] = ()
) -> Design:
    """Evaluate an R-style formula on a table, which is neither changed nor kept.

    `missing` is the factories' option. Under "drop", a gap in a `required` column drops a row too.
    """
    if not isinstance(missing, str) or missing not in _MISSING:
        raise ModelError(f"missing={missing!r} is not an option. {suggestion(missing, _MISSING)}")
    check_frame(data)
    parsed = parse_formula(formula, data)
    response, variables = _compute_all(parsed, data, None)
    kept = np.arange(len(data))
    if missing == "drop":
        kept, response, variables = _drop(parsed, data, required, response, variables)
    else:
        _refuse_bad_rows(response, variables, data.index, impute=missing == "impute")
    index = data.index.copy(deep=True) if len(kept) == len(data) else data.index[kept]

    y = np.where(response.absent, np.nan, np.asarray(response.values))
    _check_varies(y, parsed.response.label)
    encoding, matrix = learn_encoding(parsed, variables, index)
    return Design(
        formula=formula,
        response=parsed.response.label,
        y=y,
        X=matrix,
        names=encoding.names,
        intercept=parsed.intercept,
        index=index,
        kept=kept,
        _states={variable.expression: variable.state for variable in variables},
        _encoding=encoding,
    )


def _compute_all(
    parsed: ParsedFormula, data: pd.DataFrame, rows: NDArray[np.intp] | None
) -> tuple[Variable, list[Variable]]:
    response = compute(parsed.response, data, rows, is_response=True)
    return response, [compute(expression, data, rows) for expression in parsed.variables]


def _faults(variables: Sequence[Variable], index: pd.Index, absent_too: bool = True) -> str:
    """Say which variables fail in which rows; empty if none does."""
    faults = []
    for variable in variables:
        label, undefined = variable.expression.label, variable.bad & ~variable.absent
        if absent_too and variable.absent.any():
            faults.append(f"{label!r} is missing in rows {listing(index[variable.absent])}")
        if undefined.any():
            cause = "" if variable.expression.code == "_c0" else " or undefined, like log(0),"
            faults.append(f"{label!r} is infinite{cause} in rows {listing(index[undefined])}")
    more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
    return "; ".join(faults[:5]) + more


def _refuse_bad_rows(
    response: Variable, variables: Sequence[Variable], index: pd.Index, impute: bool
) -> None:
    faults = [_faults([response], index, absent_too=not impute), _faults(variables, index)]
    if not any(faults):
        return
    remedy = 'Correct the values, or pass missing="drop" to leave those rows out'
    if impute:
        remedy += '; missing="impute" fills in only a response that is NaN in the data'
    elif response.absent.any():
        remedy += ', or missing="impute" to keep places that lack only the response'
    raise DataError(f"{'; '.join(filter(None, faults))}. {remedy}.")


def _drop(
    parsed: ParsedFormula,
    data: pd.DataFrame,
    required: Sequence[str],
    response: Variable,
    variables: list[Variable],
) -> tuple[NDArray[np.intp], Variable, list[Variable]]:
    """Drop bad rows and learn again on the rest, until every row left is good."""
    kept = np.arange(len(data))
    flags = {name: get_column(data, name, "an option").isna().to_numpy() for name in required}
    causes: dict[str, None] = {}
    while True:
        failures = [*((v.expression.label, v.bad) for v in (response, *variables)), *flags.items()]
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
        response, variables = _compute_all(parsed, data, kept)
    if causes:
        dropped = data.index.delete(kept)
        warn(
            f"Dropped {len(dropped):,} of {len(data):,} rows for missing or non-finite values in "
            f"{listing(causes)}: rows {listing(dropped)}.",
            DataWarning,
        )
    return kept, response, variables


def _check_varies(y: NDArray[np.float64], label: str) -> None:
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    if np.isnan(low):
        raise DataError(f"The response {label!r} is missing in every row. Check the column.")
    if high - low <= 4 * np.finfo(np.float64).eps * abs(high):
        raise DataError(
            f"The response {label!r} is constant ({high:g} in every row used), so there is nothing "
            "to explain. Check the column and the left side of the formula."
        )


@lru_cache(maxsize=4096)
def term_key(term: str) -> frozenset[tuple[str, ...]]:
    """Identify a term regardless of spacing, quoting and the order of its variables."""
    tokens = tokenize(term)
    try:
        cuts = [tokens[i] for i in outermost(tokens) if tokens[i].is_symbol(":")]
    except FormulaError:  # A level's name may hold a lone bracket.
        cuts = []
    starts, ends = [0, *(cut.end for cut in cuts)], [*(cut.start for cut in cuts), len(term)]
    parts = (term[start:end].replace("`", "") for start, end in zip(starts, ends, strict=True))
    return frozenset(map(canonical, parts))
