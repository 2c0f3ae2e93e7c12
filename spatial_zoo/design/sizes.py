"""Limits on what a formula may expand to, checked before the work is done."""

from spatial_zoo.errors import LimitError
from spatial_zoo.limits import check_design

MAX_TERMS = 10_000
MAX_TERM_PRODUCTS = 1_000_000
MAX_CATEGORIES_IN_TERM = 10
MAX_NESTING = 100
MAX_SEQUENCE = 100_000
MAX_SPLINE_DEGREE = 100
#: A design wider than it is long cannot be fitted. Up to this width it is built all the same, so
#: that the check of rank can count its columns together with the lags.
MAX_SURPLUS_WIDTH = 2_000


def check_count(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a formula that needs more than `limit` of something."""
    if count > limit:
        raise LimitError(f"The formula needs more than {limit:,} {what}, the limit. {remedy}")


def check_width(rows: int, columns: int, remedy: str) -> None:
    """Refuse far more columns than `rows` rows can fit, or more values than a design may hold."""
    limit = max(rows, MAX_SURPLUS_WIDTH)
    if columns > limit:
        raise LimitError(
            f"The formula needs {columns:,} columns or more; with {rows:,} rows the limit is "
            f"{limit:,}. {remedy}"
        )
    check_design(rows, columns, remedy)
