"""What the caller of `read_data` says about a file."""

from dataclasses import dataclass

from spatial_zoo.io.missing import MissingCodes

#: The options that only some formats take.
FORMAT_OPTIONS = ("layer", "sheet", "encoding", "separator", "decimal")


@dataclass(frozen=True)
class ReadOptions:
    """The options that the reader of a format may need; None leaves one to be worked out."""

    missing_codes: MissingCodes
    id: str | None
    layer: str | None
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
