"""Turn computed variables into the columns of a design matrix, with formulaic's coding."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C
from numpy.typing import NDArray

from spatial_zoo.design.formula import ParsedFormula
from spatial_zoo.design.functions import Categories
from spatial_zoo.design.variables import Variable
from spatial_zoo.errors import (
    DataError,
    DataWarning,
    FormulaError,
    listing,
    suggestion,
    warn,
)
from spatial_zoo.limits import check_design


@dataclass(frozen=True, eq=False)
class Encoding:
    """How variables become columns. `terms` maps a term's labels to its columns' positions."""

    spec: ModelSpec
    levels: Mapping[str, pd.Index]
    names: tuple[str, ...]
    terms: Mapping[tuple[str, ...], tuple[int, ...]]


def learn_encoding(
    parsed: ParsedFormula, variables: Sequence[Variable], index: pd.Index
) -> tuple[Encoding, NDArray[np.float64]]:
    """Choose the columns for `variables`, and return the choice with the matrix."""
    levels = {
        variable.expression.label: _levels(variable.expression.label, variable.values)
        for variable in variables
        if isinstance(variable.values, Categories)
    }
    written = [tuple(variable.label for variable in term) for term in parsed.terms]
    _check_size(written, variables, levels, len(index))
    written = [(), *written] if parsed.intercept else written

    # Main effects are coded before interactions, as in R, wherever the user wrote them.
    coded = sorted(written, key=len)
    one = [Factor("1", eval_method="literal")]
    terms = [Term([Factor(label, eval_method="lookup") for label in t] or one) for t in coded]
    spec = ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="ignore", output="pandas")
    frame = _materialise(spec, variables, levels, index)
    columns = {t: s.columns for t, s in zip(coded, frame.model_spec.structure, strict=True)}
    names = tuple(name for term in written for name in columns[term])
    if len(set(names)) < len(names):
        name = max(names, key=names.count)
        raise FormulaError(f"Two columns of the design would be called {name!r}. Rename one.")
    position = {name: j for j, name in enumerate(names)}
    positions = {t: tuple(position[name] for name in columns[t]) for t in written}
    return Encoding(frame.model_spec, levels, names, positions), _gather(frame, names)


def encode(
    encoding: Encoding, variables: Sequence[Variable], index: pd.Index
) -> NDArray[np.float64]:
    """Return the learned columns for new rows."""
    for variable in variables:
        label = variable.expression.label
        if isinstance(variable.values, Categories) and label not in encoding.levels:
            raise DataError(
                f"{label!r} held numbers when the model was built, but holds text or categories "
                "in the new data. Convert it with pandas.to_numeric."
            )
    return _gather(_materialise(encoding.spec, variables, encoding.levels, index), encoding.names)


def _levels(label: str, categories: Categories) -> pd.Index:
    """Return the levels that occur, the reference first."""
    # Sorting follows a pandas Categorical's own order.
    levels = pd.factorize(categories.values, sort=True)[1].tolist()
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        levels = [int(level) for level in levels]
    if categories.levels is not None:
        present = set(levels)
        levels = [level for level in dict.fromkeys(categories.levels) if level in present]
        if unlisted := present.difference(levels):
            raise DataError(
                f"{label!r} has values that are not among its levels: "
                f"{listing(sorted(unlisted, key=str))}. Add them to the levels."
            )
    if categories.reference is not None:
        first = [level for level in levels if str(level) == str(categories.reference)]
        if not first:
            raise FormulaError(
                f"{label!r} has no level {categories.reference!r}. "
                + suggestion(categories.reference, levels)
            )
        levels = first + [level for level in levels if level not in first]
    if len(levels) < 2:
        raise FormulaError(
            f"{label!r} has the single level {listing(levels)} in the rows used, so it has no "
            "effect to estimate. Remove it from the formula."
        )
    _warn_of_look_alikes(label, levels)
    return pd.Index(levels, tupleize_cols=False)


def _warn_of_look_alikes(label: str, levels: Sequence[object]) -> None:
    groups = defaultdict(list)
    for level in levels:
        # Short codes, such as grades "a" and "A", differ by case on purpose.
        if isinstance(level, str) and len(level) > 2:
            plain = unicodedata.normalize("NFKC", level).casefold()
            groups[" ".join(plain.split()).rstrip(".")].append(level)
    if alike := [level for group in groups.values() if len(group) > 1 for level in group]:
        warn(
            f"{label!r} has levels that differ only in case, spacing or a full stop: "
            f"{listing(alike)}. Each gets its own effect; if they are one, spell them alike.",
            DataWarning,
        )


def _check_size(
    terms: Sequence[tuple[str, ...]],
    variables: Sequence[Variable],
    levels: Mapping[str, pd.Index],
    rows: int,
) -> None:
    """Catch an id used as a category before it becomes a square matrix of dummies."""
    widths = {label: len(found) for label, found in levels.items()}
    for label, width in widths.items():
        if width == rows > 3:
            raise FormulaError(
                f"{label!r} has a different value in each of the {rows:,} rows, like an id or a "
                f"name, and would get a column for each. Remove it; after a '.', write '- {label}'."
            )
    for variable in variables:
        if not isinstance(variable.values, Categories):
            widths[variable.expression.label] = variable.values.size // rows
    sizes = {":".join(term): math.prod(widths[label] for label in term) for term in terms}
    widest = max(sizes, key=sizes.__getitem__, default="")
    remedy = f"The widest term is {widest!r}: remove it or merge its levels."
    check_design(rows, sum(sizes.values()), remedy)


def _materialise(
    spec: ModelSpec, variables: Sequence[Variable], levels: Mapping[str, pd.Index], index: pd.Index
) -> pd.DataFrame:
    context: dict[str, object] = {}
    for variable in variables:
        label, values = variable.expression.label, variable.values
        if label in levels:
            marked = values if isinstance(values, Categories) else Categories(pd.Series(values))
            context[label] = _categorical(label, marked, levels[label], index)
        elif isinstance(values, np.ndarray) and values.ndim == 2:
            numbers = tuple(str(j + 1) for j in range(values.shape[1]))
            context[label] = FactorValues(values, column_names=numbers)
        else:
            context[label] = values
    try:
        return spec.get_model_matrix(pd.DataFrame(index=range(len(index))), context=context)
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"The categories of {listing(levels)} cannot be coded as the formula asks ({error}). "
            "Check the contrasts and their reference level."
        ) from error


def _categorical(label: str, categories: Categories, levels: pd.Index, index: pd.Index) -> object:
    codes, found = pd.factorize(categories.values)
    position = {level: j for j, level in enumerate(levels)}
    codes = np.array([position.get(level, -1) for level in found])[codes]
    if (codes < 0).any():
        raise DataError(
            f"{label!r} has levels that the model has not seen: "
            f"{listing(categories.values[codes < 0].unique())}, in rows {listing(index[codes < 0])}"
            f". Recode them as one of {listing(levels, 10)}, or leave those rows out."
        )
    return C(pd.Series(pd.Categorical.from_codes(codes, levels)), categories.contrasts)


def _gather(frame: pd.DataFrame, names: Sequence[str]) -> NDArray[np.float64]:
    matrix = np.empty((len(frame), len(names)), order="F")
    for j, name in enumerate(names):
        matrix[:, j] = frame[name].to_numpy()
    return matrix
