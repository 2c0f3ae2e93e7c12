"""Build the response and the design matrix."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.coding.encoding import Encoding, encode, learn_encoding
from spatial_zoo.design.columns import check_frame
from spatial_zoo.design.computing.variables import Recipe, Role, Variable, compute
from spatial_zoo.design.groups import Grouping
from spatial_zoo.design.parsing.expressions import Expression
from spatial_zoo.design.parsing.formula import ParsedFormula, parse_formula
from spatial_zoo.design.parsing.tokens import canonical, outermost, tokenize
from spatial_zoo.design.rows import drop_bad_rows, on_new_rows, refuse_bad_rows
from spatial_zoo.design.temporal.history import History
from spatial_zoo.design.temporal.operations import split
from spatial_zoo.errors import DataError, FormulaError, ModelError, suggestion
from spatial_zoo.limits import check_width

_MISSING = ("raise", "drop", "impute")


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on the rows `kept` of a table, whose ids are `index`.

    `y` has NaN only under ``missing="impute"``. `X` is in Fortran order, and its `names` are
    "Intercept" if there is one, then the terms in the order written. `offset` is the sum of the
    ``offset(...)`` terms, finite or -inf. For ``cbind(k, n - k)``, `y` is k and `trials` is n.
    Those two may be NaN where `y` is.
    """

    formula: str
    response: str
    y: NDArray[np.float64] = field(repr=False)
    X: NDArray[np.float64] = field(repr=False)
    names: tuple[str, ...]
    intercept: bool
    index: pd.Index = field(repr=False)
    kept: NDArray[np.intp] = field(repr=False)
    offset: NDArray[np.float64] | None = field(repr=False)
    trials: NDArray[np.float64] | None = field(repr=False)
    _recipes: tuple[Recipe, ...] = field(repr=False)
    _encoding: Encoding = field(repr=False)
    #: The terms (1|...), which have no columns in `X`.
    groupings: tuple[Grouping, ...] = field(default=(), repr=False)
    #: Whether the formula's intercept has been left to a panel's fixed effects.
    absorbed: bool = False
    #: The columns of the encoding that `X` goes without, since a panel's effects stand for them.
    _omitted: frozenset[int] = field(default=frozenset(), repr=False)
    #: A panel's terms that look at other periods, if it has any.
    history: History | None = field(default=None, repr=False)

    def without_intercept(self) -> "Design":
        """Return the design without that column, and with the others coded as beside it."""
        if not self.intercept:
            return self
        return replace(self.without([0]), intercept=False, absorbed=True)

    def without(self, columns: Sequence[int]) -> "Design":
        """Return the design without some columns of `X`. A term that has none left is gone."""
        shown = self._shown
        return replace(
            self,
            X=np.asfortranarray(np.delete(self.X, columns, axis=1)),
            names=tuple(name for j, name in enumerate(self.names) if j not in columns),
            _omitted=self._omitted | {shown[j] for j in columns},
        )

    @property
    def _shown(self) -> list[int]:
        """The column of the encoding that each column of `X` is."""
        return [j for j in range(len(self._encoding.names)) if j not in self._omitted]

    @property
    def terms(self) -> dict[str, Sequence[int]]:
        """The columns of `X` that each term but the intercept stands for."""
        return {":".join(term): own for term, own in self._columns.items()}

    @property
    def _columns(self) -> dict[tuple[str, ...], Sequence[int]]:
        moved = {j: i for i, j in enumerate(self._shown)}
        terms = self._encoding.terms.items()
        columns = {term: tuple(moved[j] for j in own if j in moved) for term, own in terms}
        return {term: own for term, own in columns.items() if term and own}

    @property
    def margins(self) -> list[int]:
        """The columns of each term that is part of an interaction, as a is of a:b."""
        terms = self._columns
        inner = (term for term in terms if any(set(term) < set(other) for other in terms))
        return [j for term in inner for j in terms[term]]

    def dummies_of(self, column: Hashable) -> list[int]:
        """Return the columns of `X` of any term that is only the categories of this `column`."""
        expressions = (r.expression for r in self._recipes if r.role == "term")
        labels = (e.label for e in expressions if e.columns == (column,))
        terms = self._columns
        return [j for x in labels if x in self._encoding.levels for j in terms.get((x,), ())]

    @property
    def past_responses(self) -> list[str]:
        """The terms and offsets that read the response of other periods, such as ``lag(y)``."""
        if self.history is None:
            return []
        expressions = (r.expression for r in self._recipes if r.role != "trial count")
        return [e.label for e in expressions if set(e.columns) & set(self.history.of_response)]

    @property
    def tied_to_offset(self) -> list[str]:
        """The `names` of the columns whose term reads a variable that an offset reads too."""
        read = {c for r in self._recipes if r.role == "offset" for c in r.expression.columns}
        expressions = (r.expression for r in self._recipes if r.role == "term")
        tied = {e.label for e in expressions if read.intersection(e.columns)}
        terms = self._columns.items()
        return [self.names[j] for term, own in terms if tied.intersection(term) for j in own]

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
        X = encode(self._encoding, self._at("term", new_data), new_data.index)
        return X[:, self._shown] if self._omitted else X

    def offset_at(self, new_data: pd.DataFrame) -> NDArray[np.float64] | None:
        """Return `offset` for new rows."""
        return _total(self._at("offset", new_data), "offset")

    def trials_at(self, new_data: pd.DataFrame) -> NDArray[np.float64] | None:
        """Return `trials` for new rows; for ``cbind(k, n - k)`` they need only ``n``."""
        return _total(self._at("trial count", new_data), "trial count")

    def _at(self, role: Role, new_data: pd.DataFrame) -> list[Variable]:
        recipes = [recipe for recipe in self._recipes if recipe.role == role]
        if self.history is not None:
            new_data = self.history.continued(new_data, [recipe.expression for recipe in recipes])
        return on_new_rows(recipes, new_data)


def build_design(
    formula: str,
    data: pd.DataFrame,
    *,
    missing: str = "raise",
    required: Sequence[str] = (),
    history: History | None = None,
) -> Design:
    """Evaluate an R-style formula on a table, which is neither changed nor kept.

    `missing` is the factories' option. Under "drop", a gap in a `required` column drops a row too.
    A panel's rows are among those of its `history`.
    """
    if not isinstance(missing, str) or missing not in _MISSING:
        raise ModelError(f"missing={missing!r} is not an option. {suggestion(missing, _MISSING)}")
    check_frame(data)
    parsed = parse_formula(formula, data)
    if history is not None:
        data = history.beside(data)
    variables = _compute_all(parsed, data, in_panel=history is not None)
    kept = np.arange(len(data))
    grouped = list(dict.fromkeys(name for columns in parsed.groups for name in columns))
    if missing == "drop":
        kept, variables = drop_bad_rows(variables, data, [*required, *grouped])
    else:
        refuse_bad_rows(variables, data.index, impute=missing == "impute")
    index = data.index.copy(deep=True) if len(kept) == len(data) else data.index[kept]

    response = variables[0]
    y = np.where(response.absent, np.nan, np.asarray(response.values))
    offset, trials = _total(variables, "offset"), _total(variables, "trial count")
    # Equal counts out of unequal exposures or trials still leave something to explain.
    has_scale = any(
        x is not None and np.fmin.reduce(x) < np.fmax.reduce(x) for x in (offset, trials)
    )
    _check_varies(y, response.label, may_be_constant=has_scale)
    covariates = [variable for variable in variables if variable.recipe.role == "term"]
    encoding = learn_encoding(parsed, covariates, len(index))
    return Design(
        formula=formula,
        response=parsed.left_side,
        y=y,
        X=encode(encoding, covariates, index),
        names=encoding.names,
        intercept=parsed.intercept,
        index=index,
        kept=kept,
        offset=offset,
        trials=trials,
        _recipes=tuple(variable.recipe for variable in variables[1:]),
        _encoding=encoding,
        groupings=tuple(Grouping.of(own, data[list(own)].iloc[kept]) for own in parsed.groups),
        history=history,
    )


def _compute_all(parsed: ParsedFormula, data: pd.DataFrame, in_panel: bool) -> Sequence[Variable]:
    """Compute every variable of the formula, the response first."""
    check_width(len(data), len(parsed.terms), "Use fewer terms.")
    roles: dict[Role, Iterable[Expression]] = {
        "response": [parsed.response],
        "trial count": filter(None, [parsed.trials]),
        "term": parsed.variables,
        "offset": parsed.offsets,
    }
    return [
        compute(split(expression)[0] if in_panel else expression, role, data)
        for role, expressions in roles.items()
        for expression in expressions
    ]


def _total(variables: Sequence[Variable], role: Role) -> NDArray[np.float64] | None:
    """Add up the variables that have `role`; None if there are none."""
    parts = [np.asarray(v.values) for v in variables if v.recipe.role == role]
    return np.sum(parts, axis=0) if parts else None


def _check_varies(y: NDArray[np.float64], label: str, may_be_constant: bool) -> None:
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    if np.isnan(low):
        raise DataError(f"The response {label!r} is missing in every row. Check the column.")
    if not may_be_constant and high - low <= 4 * np.finfo(np.float64).eps * abs(high):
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
