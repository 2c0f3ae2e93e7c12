"""Turn computed variables into the columns of a design matrix."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.coding.contrasts import Coding, code_levels
from spatial_zoo.design.coding.margins import Block, Labels, Part, choose_blocks, margins_of
from spatial_zoo.design.computing.categories import Categories, level_key, ordered_levels, positions
from spatial_zoo.design.computing.variables import Variable
from spatial_zoo.design.parsing.formula import ParsedFormula, Term
from spatial_zoo.design.spellings import warn_of_look_alikes
from spatial_zoo.errors import DataError, FormulaError, listing
from spatial_zoo.limits import MAX_CATEGORIES_IN_TERM, check_formula, check_width

type Levels = Mapping[str, Sequence[Hashable]]


@dataclass(frozen=True, eq=False)
class Encoding:
    """How variables become columns. `terms` maps a term's labels to its columns' positions."""

    levels: Levels
    codings: Mapping[Part, Coding]
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    terms: Mapping[Labels, tuple[int, ...]]


def learn_encoding(parsed: ParsedFormula, variables: Sequence[Variable], rows: int) -> Encoding:
    """Choose the columns for `variables`."""
    values = {variable.label: variable.values for variable in variables}
    levels = {k: _levels(k, x) for k, x in values.items() if isinstance(x, Categories)}
    widths = {k: x.size // rows for k, x in values.items() if isinstance(x, np.ndarray)}
    widths |= {label: len(found) for label, found in levels.items()}
    written = _labels(parsed.terms, parsed.intercept)
    _check_size(written, widths, levels, rows)
    blocks = choose_blocks(written, _labels(parsed.terms_in_r, parsed.intercept), levels)
    parts = dict.fromkeys(part for found in blocks.values() for block in found for part in block)
    codings = {part: _coding(part, values[part.label], levels) for part in parts}

    names: list[str] = []
    terms = {}
    for term in written:
        first = len(names)
        for block in blocks[term]:
            # The first variable's columns change fastest, as in R.
            choices = product(*(codings[part].names for part in reversed(block)))
            names += [":".join(reversed(choice)) or "Intercept" for choice in choices]
        terms[term] = tuple(range(first, len(names)))
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise FormulaError(f"Two columns of the design would be called {name!r}. Rename one.")
    in_order = tuple(block for term in written for block in blocks[term])
    return Encoding(levels, codings, in_order, tuple(names), terms)


def encode(
    encoding: Encoding, variables: Sequence[Variable], index: pd.Index
) -> NDArray[np.float64]:
    """Return the learned columns, in Fortran order."""
    values = {variable.label: _values(variable, encoding.levels, index) for variable in variables}
    matrix = np.ones((len(index), len(encoding.names)), order="F")
    columns = iter(matrix.T)
    for block in encoding.blocks:
        parts = [(values[part.label], encoding.codings[part]) for part in reversed(block)]
        for choice in product(*(range(len(coding.names)) for _, coding in parts)):
            column = next(columns)
            for (x, coding), j in zip(reversed(parts), reversed(choice), strict=True):
                column *= x[:, j] if coding.matrix is None else coding.matrix[x, j]
    return matrix


def _labels(terms: Sequence[Term], intercept: bool) -> list[Labels]:
    labelled = [tuple(variable.label for variable in term) for term in terms]
    return [(), *labelled] if intercept else labelled


def _values(variable: Variable, levels: Levels, index: pd.Index) -> np.ndarray:
    """Return numbers as a matrix, and categories as positions among their levels."""
    label, values = variable.label, variable.values
    if label not in levels:
        if isinstance(values, Categories):
            raise DataError(
                f"{label!r} held numbers when the model was built, but holds text or categories "
                "in the new data. Convert it with pandas.to_numeric."
            )
        return values.reshape(len(index), -1)
    found = values.values if isinstance(values, Categories) else pd.Series(values)
    codes = positions(found, levels[label])
    if (codes < 0).any():
        raise DataError(
            f"{label!r} has levels that the model has not seen: "
            f"{listing(found[codes < 0].unique())}, in rows {listing(index[codes < 0])}"
            f". Recode them as one of {listing(levels[label], 10)}, or leave those rows out."
        )
    return codes


def _coding(part: Part, values: NDArray[np.float64] | Categories, levels: Levels) -> Coding:
    if isinstance(values, Categories):
        return code_levels(part.label, levels[part.label], values.contrasts, part.reduced)
    if values.ndim == 1:
        return Coding((part.label,))
    return Coding(tuple(f"{part.label}[{j + 1}]" for j in range(values.shape[1])))


def _levels(label: str, categories: Categories) -> list[Hashable]:
    """Return the levels that occur, the reference first."""
    present = set(map(level_key, categories.values.unique().tolist()))
    declared = ordered_levels(label, categories)
    if categories.references and level_key(declared[0]) not in present:
        raise FormulaError(
            f"{label!r} has no row at its reference level, {declared[0]!r}. Choose another."
        )
    levels = [level for level in declared if level_key(level) in present]
    if len(levels) < 2:
        raise FormulaError(
            f"{label!r} has the single level {listing(levels)} in the rows used, so it has no "
            "effect to estimate. Remove it from the formula."
        )
    warn_of_look_alikes(label, levels)
    return levels


def _check_size(
    terms: Sequence[Labels], widths: Mapping[str, int], levels: Levels, rows: int
) -> None:
    """Catch an id used as a category before it becomes a square matrix of dummies."""
    for label, found in levels.items():
        if len(found) == rows > 3:
            raise FormulaError(
                f"{label!r} has a different value in each of the {rows:,} rows, like an id or a "
                f"name, and would get a column for each. Remove it; after a '.', write '- {label}'."
            )
    sizes = {term: math.prod(widths[label] for label in term) for term in terms}
    widest = max(sizes, key=sizes.__getitem__)
    remedy = f"The widest term is {':'.join(widest)!r}: remove it or merge its levels."
    check_width(rows, sizes[widest], remedy)
    crossed = max(sum(label in levels for label in term) for term in terms)
    check_formula(crossed, MAX_CATEGORIES_IN_TERM, "categories in one term", "Cross fewer.")
    # Each set of variables that some term spans is counted once, with its contrasts.
    seen: set[frozenset[str]] = set()
    total = 0
    for term in terms:
        for margin in set(map(frozenset, margins_of(term, levels))) - seen:
            seen.add(margin)
            total += math.prod(widths[label] - (label in levels) for label in margin)
        check_width(rows, total, remedy)
