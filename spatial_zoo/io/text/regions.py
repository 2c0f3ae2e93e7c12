"""Tell the code NA (Namibia, North America, Naples) from the NA that means "missing"."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, warn
from spatial_zoo.io.missing import MissingCodes
from spatial_zoo.io.text.cells import MISSING, looks_numeric

_WORLD_REGIONS = frozenset({"AF", "AN", "AS", "EU", "OC", "SA", "AMER", "APAC", "EMEA", "LATAM"})
_US_STATES = (
    "A[KLRZ]|C[AOT]|D[CE]|FL|GA|HI|I[ADLN]|K[SY]|LA|M[ADEINOST]|N[CDEHJMVY]|O[HKR]|P[AR]|RI|"
    "S[CD]|T[NX]|UT|V[AT]|W[AIVY]"
)


def columns_with_code_na(
    columns: Mapping[str, pd.Series],
    bare_na: Mapping[str, pd.Series],
    codes: MissingCodes,
    id: str | None,
) -> set[str]:
    """Name the columns in which NA is a value, and say how it was read where that is in doubt.

    `bare_na` marks each NA without quotes in a file that quotes its codes. R writes missing
    values so.
    """
    with_na = {
        name: cells
        for name, cells in columns.items()
        if ((cells == "NA") & np.logical_not(bare_na.get(name, False))).any()
    }
    others = {name: cells[~cells.isin(MISSING)] for name, cells in with_na.items()}
    among_numbers = any(len(cells) and all(map(looks_numeric, cells)) for cells in others.values())
    quotes_decide = any(marks.any() for marks in bare_na.values())
    kept = set()
    for name, cells in others.items():
        if name == id or codes.of(name) is not None or cells.empty:
            continue
        regions = cells.str.upper().isin(_WORLD_REGIONS).all()
        # Lists of countries often have a few aggregates, such as EU27, among them.
        two_letters = cells.drop_duplicates().str.fullmatch("[A-Z]{2}").mean() > 0.5
        if not (regions or two_letters):
            continue
        doubtful = among_numbers or cells.str.fullmatch(_US_STATES).all()
        if quotes_decide or regions or not doubtful:
            kept.add(name)
        reading = "kept as a code" if name in kept else "read as missing, though it may be a code"
        warn(
            f"In the column {name!r}, 'NA' was {reading} like {cells.iloc[0]!r}. Set the "
            "missing_codes option to say what is missing.",
            DataWarning,
        )
    return kept
