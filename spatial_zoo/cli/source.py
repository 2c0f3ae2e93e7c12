"""Read the data that a request names."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from spatial_zoo.cli.calls import Call
from spatial_zoo.cli.options import FixedEffects, Request, pair
from spatial_zoo.cli.places import Places, places_of
from spatial_zoo.datasets.catalogue import CATALOGUE
from spatial_zoo.errors import DataError, DataWarning, FormulaError, suggestion, warn
from spatial_zoo.weights.formats.files import id_column, numbers_records

_READER_OPTIONS: tuple[str, ...] = (
    "id",
    "coordinates",
    "crs",
    "layer",
    "sheet",
    "encoding",
    "separator",
    "decimal",
)
_READER_OPTIONS += ("missing_codes",)


@dataclass(frozen=True)
class Source:
    """A table, the call that read it, the formula to fit to it, and the places of its rows."""

    name: str
    call: Call
    data: pd.DataFrame
    formula: str
    places: Places
    example: bool = False


def with_defaults(source: str, request: Request) -> Request:
    """Give an example panel its columns, and with its own formula the options that go with that."""
    example = CATALOGUE.get(source)
    if example is None or example.time is None:
        return request
    if request.area is None:
        request = replace(request, area=example.id, time=request.time or example.time)
    if request.formula is not None or request.time is None:
        return request
    effects = None if example.fixed_effects is None else FixedEffects(example.fixed_effects)
    return replace(
        request,
        fixed_effects=request.fixed_effects or effects,
        dynamic=request.dynamic or example.dynamic,
    )


def read_source(source: str, request: Request, weights_files: Sequence[str]) -> Source:
    """Load an example, or read a file with ids that the `weights_files` can be matched by."""
    options = {name: getattr(request, name) for name in _READER_OPTIONS}
    joined = request.shapes is not None and request.area is None
    if joined:
        options |= {"shapes": request.shapes, "shapes_id": request.shapes_id}
    if source in CATALOGUE:
        if given := [name for name, value in options.items() if value is not None]:
            flag = given[0].replace("missing_codes", "missing-code")
            raise DataError(
                f"--{flag} is for reading files, and {source!r} is an example data set. "
                f"Leave it out, or write ./{source} for a file of that name."
            )
        call = Call("datasets.load", source)
        formula = CATALOGUE[source].formula if request.formula is None else request.formula
        data = call.run()
        return Source(source, call, data, formula, places_of(data, request), example=True)

    path = os.path.abspath(os.path.expanduser(source))
    if not source or (source.isidentifier() and not os.path.exists(path)):
        raise DataError(
            f"There is no file or example data set {source!r}. {suggestion(source, CATALOGUE)}"
        )
    options["coordinates"] = pair(request.coordinates, "--coordinates", "x,y")
    if request.shapes is not None and request.coordinates is None and not joined:
        options["crs"] = None  # It is the shapes'.
    # The reader sees the name as typed, so that it can refuse a URL as one.
    data = Call("read_data", source, **options).run()
    if request.formula is None:
        columns = ", ".join(map(str, data.columns[:30]))
        raise FormulaError(
            f'Say what to fit, as in --formula "y ~ x1 + x2". The columns include: {columns}.'
        )
    if weights_files and request.id is None and request.area is None:
        options["id"] = _id_from_headers(data, weights_files, request.encoding)
        if options["id"] is not None:
            data = Call("read_data", source, **options).run()
    if joined:
        options["shapes"] = os.path.abspath(os.path.expanduser(options["shapes"]))
    call = Call("read_data", path, **options)
    return Source(Path(path).name, call, data, request.formula, places_of(data, request))


def _id_from_headers(data: pd.DataFrame, files: Sequence[str], encoding: str | None) -> str | None:
    """Return the id column that every file's header names, or None to keep the index."""
    columns = {file: id_column(file, encoding) for file in files}
    # Files that number their places go by the order of the rows, whatever the index is.
    files = [file for file in files if columns[file] or not numbers_records(file, encoding)]
    if not files:
        return None
    headers = {columns[file] for file in files}
    header = next(iter(headers)) if len(headers) == 1 else None
    if header is not None:
        # Shapefiles change the case of column names.
        alike = [name for name in data.columns if str(name).lower() == header.lower()]
        if header in alike or len(alike) == 1:
            column = header if header in alike else alike[0]
            warn(
                f"Rows are matched to the weights by the column {column!r}, which the header of "
                f"{Path(files[0]).name} names. Set --id to confirm or change that.",
                DataWarning,
            )
            return column
    if data.index.name is not None:
        return None
    hint = "" if header is None else f" Its header names {header!r}, which the data lack."
    raise DataError(
        f"{Path(files[0]).name} is matched to the data by id, never by the order of the rows."
        f"{hint} Name the column that holds its ids, with --id COLUMN."
    )
