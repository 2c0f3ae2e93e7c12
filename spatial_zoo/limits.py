"""Limits on size, checked before anything is allocated."""

from spatial_zoo.errors import LimitError

MAX_PLACES = 10_000_000
MAX_LINKS = 200_000_000
MAX_DRAWS = 10_000_000
MAX_POINTWISE = 500_000_000
MAX_MODELS = 20_000
MAX_DESIGN_VALUES = 1_000_000_000
MAX_FILE_BYTES = 2_000_000_000
# What a formula may expand to.
MAX_TERMS = 10_000
MAX_TERM_PRODUCTS = 1_000_000
MAX_CATEGORIES_IN_TERM = 10
MAX_NESTING = 100
MAX_SEQUENCE = 100_000
MAX_SPLINE_DEGREE = 100
#: A design wider than it is long cannot be fitted. Up to this width it is built all the same, so
#: that the check of rank can count its columns together with the lags.
MAX_SURPLUS_WIDTH = 2_000
#: Work with a value for each draw and place goes in batches of about this many values.
BATCH = 2_000_000


def _check(size: int, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise LimitError(f"This needs {size:,} {what}; the limit is {limit:,}. {remedy}")


def check_places(places: int) -> None:
    """Refuse more places than `MAX_PLACES`."""
    _check(places, MAX_PLACES, "places", "Aggregate the data or model one region at a time.")


def check_links(links: int, remedy: str = "Use a graph with fewer neighbours.") -> None:
    """Refuse more links than `MAX_LINKS`."""
    _check(links, MAX_LINKS, "links", remedy)


def check_design(rows: int, columns: int, remedy: str) -> None:
    """Refuse a design matrix with more values than `MAX_DESIGN_VALUES`."""
    what = f"values ({rows:,} rows by {columns:,} columns)"
    _check(rows * columns, MAX_DESIGN_VALUES, what, remedy)


def check_formula(count: float, limit: int, what: str, remedy: str) -> None:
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


def check_bytes(size: int) -> None:
    """Refuse a file that unpacks to more than `MAX_FILE_BYTES`."""
    remedy = "Keep only the columns you need, or save the file as Parquet."
    _check(size, MAX_FILE_BYTES, "bytes or more", remedy)


def check_models(models: int) -> None:
    """Refuse a search over more subsets than `MAX_MODELS`."""
    _check(models, MAX_MODELS, "models or more", "List terms in keep=, or use fewer terms.")


def check_draws(draws: int) -> None:
    """Refuse more draws, over all chains, than `MAX_DRAWS`."""
    _check(draws, MAX_DRAWS, "draws", "Ask for fewer draws or chains.")


def check_impacts(draws: int, covariates: int, places: int) -> None:
    """Refuse more impacts by place, of all three kinds, than `MAX_POINTWISE`."""
    values = 3 * draws * covariates * places
    sizes = f"3 impacts by {draws:,} draws, {covariates:,} covariates and {places:,} places"
    remedy = "Thin the draws first, as in idata.isel(draw=slice(None, None, 10))."
    _check(values, MAX_POINTWISE, f"values ({sizes}, {8 * values / 1e9:,.1f} GB)", remedy)


def check_pointwise(draws: int, places: int, remedy: str | None = None) -> None:
    """Refuse a result with one value per draw and place that is past `MAX_POINTWISE`."""
    values = draws * places
    _check(
        values,
        MAX_POINTWISE,
        f"values ({draws:,} draws by {places:,} places, {8 * values / 1e9:,.1f} GB)",
        remedy or "Thin the draws first, as in idata.isel(draw=slice(None, None, 10)).",
    )
