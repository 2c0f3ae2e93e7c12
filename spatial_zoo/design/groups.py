"""Terms such as (1|g): an intercept for each level of some columns."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spatial_zoo.design.columns import get_column, with_levels
from spatial_zoo.design.options import refuse_rows
from spatial_zoo.design.parsing.tokens import Token, closing, outermost, spelling
from spatial_zoo.design.spellings import warn_of_look_alikes
from spatial_zoo.errors import DataError, FormulaError, suggestion

type Columns = tuple[Hashable, ...]


def split_groups(
    formula: str, right: Sequence[Token], known: Mapping[str, Hashable]
) -> tuple[list[Token], tuple[Columns, ...]]:
    """Take the groups out of a formula's right side, and return the rest and their columns."""
    rest: list[Token] = []
    groups: list[Columns] = []
    position = 0
    while position < len(right):
        end = closing(right, position) if right[position].is_symbol("(", "[", "{") else position
        term, following = right[position : end + 1], right[end + 1 : end + 2]
        position = end + 1
        inside = term[1:-1]
        called = bool(rest) and rest[-1].kind == "name"
        bars = [i for i in outermost(inside) if inside[i].is_symbol("|", "||")]
        if called or not bars or not term[0].is_symbol("("):
            rest += term
            continue
        typed = spelling(formula, term)
        added = not rest or rest.pop().is_symbol("+")
        if not added or not all(token.is_symbol("+", "-") for token in following):
            raise FormulaError(f"In {formula!r}, {typed} must be a term of its own, joined by +.")
        position += not rest and any(token.is_symbol("+") for token in following)
        if [token.text for token in inside[: bars[0]]] != ["1"]:
            raise FormulaError(
                f"{typed} asks for a slope in each group, and there are only intercepts, as in "
                "(1|g). For a slope of each of a few groups, write x:factor(g)."
            )
        groups += _columns(typed, inside[bars[0] + 1 :], known)
    alone = Token("number", "1", right[0].start, right[-1].end)
    distinct = tuple(dict.fromkeys(groups))
    _check_names(distinct)
    return rest or [alone], distinct


def _label(columns: Columns) -> str:
    # Neither xarray nor NetCDF allows a slash in a name, nor PyMC a colon at its end.
    return re.sub("/|:$", "_", ":".join(map(str, columns)))


def _check_names(groups: Sequence[Columns]) -> None:
    """Refuse groups whose variables in the model would share a name."""
    names = [f"1|{_label(columns)}{end}" for columns in groups for end in ("", "_sigma")]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FormulaError(
            f"Two terms (1|...) would each have a variable called {repeated[0]!r}. Rename one of "
            "their columns in the data."
        )


def _columns(typed: str, tokens: Sequence[Token], known: Mapping[str, Hashable]) -> list[Columns]:
    """Read g, a:b for the pairs of two columns' levels, or a/b for a and a:b."""
    names, joints = tokens[::2], tokens[1::2]
    plain = all(token.kind in ("name", "column") for token in names) and len(names) > len(joints)
    if not plain or not all(token.is_symbol(":", "/") for token in joints):
        raise FormulaError(
            f"In {typed}, the groups must be columns: (1|g), (1|a:b) or (1|a/b). Compute anything "
            "else as a column of the data; for crossed groups write (1|a) + (1|b)."
        )
    for token in names:
        if token.text not in known:
            raise FormulaError(
                f"{typed} names {token.text!r}, which is not a column of the data. "
                + suggestion(token.text, known)
            )
    columns = tuple(known[token.text] for token in names)
    return [columns[: i + 1] for i, joint in enumerate(joints) if joint.is_symbol("/")] + [columns]


@dataclass(frozen=True, eq=False)
class Grouping:
    """The `levels` that some `columns` take, and each row's position among them in `codes`."""

    columns: Columns
    levels: pd.Index
    codes: np.ndarray

    @classmethod
    def of(cls, columns: Columns, data: pd.DataFrame) -> Self:
        """Find the levels in the rows of the data."""
        codes, levels = pd.factorize(labels_of(columns, data))
        # Levels of mixed types cannot be compared, and go by their text.
        order = (levels.map(str) if levels.dtype == object else levels).argsort()
        made = cls(columns, levels[order], np.argsort(order)[codes])
        if len(levels) < 2:
            raise FormulaError(
                f"({made.name}) has one level, {levels[0]!r}, and so is the intercept. Take it out."
            )
        warn_of_look_alikes(f"({made.name})", made.levels)
        return made

    @property
    def label(self) -> str:
        """The names of the columns, as the model's variables and dims have them."""
        return _label(self.columns)

    @property
    def name(self) -> str:
        """The name of the variable that holds the intercepts."""
        return f"1|{self.label}"


def labels_of(columns: Columns, data: pd.DataFrame) -> pd.Index:
    """Return each row's level: a value, or for several columns their texts joined by colons."""
    data = with_levels(data, columns)
    values = [get_column(data, name, "a term (1|...)") for name in columns]
    for name, column in zip(columns, values, strict=True):
        blank = column.isna()
        if column.dtype.kind == "O":
            blank |= column.astype(str).str.strip() == ""
        refuse_rows(blank.to_numpy(), data.index, f"Every row needs a group in {name!r}")
    parts = [_plain(column) for column in values]
    *outer, labels = parts
    for part in reversed(outer):
        labels = part.astype(str) + ":" + labels.astype(str)
    if outer:
        _refuse_shared_labels(columns, parts, labels)
    return labels


def _refuse_shared_labels(columns: Columns, parts: Sequence[pd.Index], labels: pd.Index) -> None:
    """Refuse combinations such as ("1:2", "3") and ("1", "2:3"), which would become one group."""
    combinations = pd.MultiIndex.from_arrays([part.astype(str) for part in parts])
    of_distinct = labels[~combinations.duplicated()]
    if of_distinct.has_duplicates:
        term, shared = ":".join(map(str, columns)), of_distinct[of_distinct.duplicated()][0]
        raise DataError(
            f"The groups of {term} are named by joining labels with a colon, and two of them would "
            f"be {shared!r}. Replace the colons in the labels with another character."
        )


def _plain(column: pd.Series) -> pd.Index:
    """Return the values in NumPy's types, and whole numbers as integers."""
    index = pd.Index(np.asarray(column))
    whole = index.dtype.kind == "f" and bool((index % 1 == 0).all()) and abs(index).max() < 2**53
    return index.astype(np.int64) if whole else index
