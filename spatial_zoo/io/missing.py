"""Values that stand for "missing": those the caller lists, or else the US census's numbers."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, DataWarning, listing, suggestion, warn

type Code = str | float
#: The codes of every column, or of each column by name.
type CodeChoice = Code | Collection[Code] | Mapping[str, Code | Collection[Code]]

# Each gives a different reason why the American Community Survey has no estimate or margin.
_CENSUS = frozenset(f"-{digit * 9}" for digit in "235689")


@dataclass(frozen=True)
class MissingCodes:
    """The codes that the caller gave, as text: for `every` column, or for some `by_column`."""

    every: frozenset[str] | None = None
    by_column: Mapping[Hashable, frozenset[str]] = field(default_factory=dict)

    @classmethod
    def parse(cls, choice: CodeChoice | None) -> "MissingCodes":
        """Check the `missing_codes` option."""
        if choice is None:
            return cls()
        if isinstance(choice, Mapping):
            return cls(by_column={name: _spellings(codes) for name, codes in choice.items()})
        return cls(every=_spellings(choice))

    def of(self, column: Hashable) -> frozenset[str] | None:
        """Return the codes of a column, or None if they are left to be worked out."""
        return self.by_column.get(column, self.every)

    def anywhere(self) -> frozenset[str]:
        """Return the codes of all columns together."""
        return frozenset().union(self.every or (), *self.by_column.values())


def _spellings(codes: object) -> frozenset[str]:
    listed = list(codes) if isinstance(codes, Collection) and not _is_code(codes) else [codes]
    if isinstance(codes, bytes) or not all(map(_is_code, listed)):
        raise DataError(
            "The missing_codes option must list numbers or text, as in [-999, 'n/a'], or give "
            f"such a list for each of some columns, not {codes!r}."
        )
    return frozenset(
        code.strip() if isinstance(code, str) else str(code).removesuffix(".0") for code in listed
    )


def _is_code(value: object) -> bool:
    return isinstance(value, str | Real) and not isinstance(value, bool)


def without_codes(frame: pd.DataFrame, codes: MissingCodes, id: str | None) -> pd.DataFrame:
    """Make missing the values that are codes, in every column but the ids."""
    for name in codes.by_column:
        if name not in (*frame.columns, *frame.index.names):
            raise DataError(
                f"The file has no column {name!r}, which the missing_codes option names. "
                + suggestion(name, frame.columns)
            )
    frame = frame.copy(deep=False)
    assumed = {}
    for name, column in frame.items():
        if name == id:
            continue
        listed = codes.of(name)
        coded = is_coded(column, _CENSUS if listed is None else listed)
        if not coded.any():
            continue
        if listed is None:
            assumed[name] = column[coded]
        frame[name] = _masked(column, coded)
    if assumed:
        _report_census(assumed)
    return frame


def is_coded(column: pd.Series, codes: frozenset[str]) -> pd.Series:
    """Mark the values that are among `codes`, as text or as numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.to_series()
        return column.isin(levels[is_coded(levels, codes)])
    if column.dtype.name == "geometry":
        return pd.Series(False, index=column.index)
    content = pd.api.types.infer_dtype(column)
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return column.isin(_as_stored(codes, column))
    if content == "string":
        return column.str.strip().isin({*codes, *(f"{code}.0" for code in codes)})
    return pd.Series(False, index=column.index)


def _as_stored(codes: frozenset[str], column: pd.Series) -> list[float]:
    """Return the numbers among `codes`, rounded as the column would have rounded them."""
    parsed = pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce")
    numbers = [number for number in parsed.tolist() if not math.isnan(number)]
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        with np.errstate(over="ignore"):
            return np.array(numbers, dtype=np.float32).tolist()
    return numbers


def _masked(column: pd.Series, coded: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[coded].unique().tolist())
    return column.mask(coded)


def _report_census(found: Mapping[Hashable, pd.Series]) -> None:
    present = [
        int(code)
        for code in sorted(_CENSUS)
        if any(is_coded(cells, frozenset({code})).any() for cells in found.values())
    ]
    count = sum(map(len, found.values()))
    warn(
        f"The US census's codes for no estimate ({listing(present, 6)}) were read as missing in "
        f"the columns {listing(found)}, {count:,} in all. Set the missing_codes option to say "
        "what is missing.",
        DataWarning,
    )
