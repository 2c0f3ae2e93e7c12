"""Read the columns that a model's options name."""

import numpy as np
import pandas as pd

from spatial_zoo.design.columns import numeric_column
from spatial_zoo.errors import DataError, ModelError, listing


def refuse_rows(
    bad: np.ndarray, index: pd.Index, requirement: str, remedy: str = "Correct or remove them"
) -> None:
    """Raise a DataError that names the `bad` rows, if there are any."""
    if bad.any():
        raise DataError(f"{requirement}, which fails in rows {listing(index[bad])}. {remedy}.")


def positive_column(data: pd.DataFrame, column: object, role: str, kept: np.ndarray) -> np.ndarray:
    """Return the `kept` rows of a column that must be positive."""
    values = numeric_column(data, column, role)[kept]
    bad = ~(np.isfinite(values) & (values > 0))
    refuse_rows(bad, data.index[kept], f"{role} must be positive and finite")
    return values


def check_named(given: object, role: str) -> None:
    """Refuse to read new places by an option that was given as values."""
    if given is not None and not isinstance(given, str):
        raise ModelError(
            f"New places need their {role}, but the model was given values, not a column. Build "
            f"it with {role}='<column name>'."
        )
