"""Limits on size, checked before anything is allocated."""

from spatial_zoo.errors import LimitError

MAX_PLACES = 10_000_000
MAX_LINKS = 200_000_000
MAX_DRAWS = 10_000_000
MAX_POINTWISE = 500_000_000
MAX_MODELS = 20_000
MAX_DESIGN_VALUES = 1_000_000_000
MAX_FILE_BYTES = 2_000_000_000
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


def check_bytes(size: int) -> None:
    """Refuse a text file or a workbook that unpacks to more than `MAX_FILE_BYTES`."""
    remedy = "Keep only the columns you need, or save the file as Parquet."
    _check(size, MAX_FILE_BYTES, "bytes of text or more", remedy)


def check_models(models: int) -> None:
    """Refuse a search over more subsets than `MAX_MODELS`."""
    _check(models, MAX_MODELS, "models or more", "List terms in keep=, or use fewer terms.")


def check_draws(draws: int) -> None:
    """Refuse more draws, over all chains, than `MAX_DRAWS`."""
    _check(draws, MAX_DRAWS, "draws", "Ask for fewer draws or chains.")


def check_pointwise(draws: int, places: int, remedy: str | None = None) -> None:
    """Refuse a result with one value per draw and place that is past `MAX_POINTWISE`."""
    values = draws * places
    _check(
        values,
        MAX_POINTWISE,
        f"values ({draws:,} draws by {places:,} places, {8 * values / 1e9:,.1f} GB)",
        remedy or "Thin the draws first, as in idata.isel(draw=slice(None, None, 10)).",
    )
