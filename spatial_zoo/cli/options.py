"""The options of `compare` and `fit`, declared once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

import typer

from spatial_zoo.errors import SpatialZooError


class Format(StrEnum):
    """How results are printed."""

    table = "table"
    json = "json"


class Method(StrEnum):
    """The engines of `sz.fit`."""

    auto = "auto"
    exact = "exact"
    fast = "fast"
    nuts = "nuts"


class FixedEffects(StrEnum):
    """What has an intercept of its own in a panel."""

    area = "area"
    time = "time"
    both = "both"


def _panel(title: str) -> Callable:
    def option(flag: str, metavar: str | None, help: str, **settings: Any) -> object:
        return typer.Option(flag, metavar=metavar, help=help, rich_help_panel=title, **settings)

    return option


_what, _file, _model = _panel("What to fit"), _panel("Reading the data"), _panel("The model")
_rows = _panel("Panels, and several rows in a place")
_risk = _panel("Risks, for counts and binary responses")
_sampling, _output = _panel("Sampling"), _panel("Output")

FormatOption = Annotated[Format, _output("--format", None, "How to print the results.")]


@dataclass(frozen=True)
class Request:
    """One run, as typed. Each field is an argument or option of both commands."""

    data: Annotated[
        str | None,
        typer.Argument(
            metavar="DATA",
            help="A GIS, CSV, Excel, Parquet, Stata, R or ZIP file, or an example's name.",
        ),
    ] = None
    formula: Annotated[
        str | None,
        _what(
            "--formula",
            "FORMULA",
            'As in R: "log(price) ~ rooms + crime"; (1|g) adds an intercept for each group. It '
            "runs as Python code, so never take one from a stranger.",
        ),
    ] = None
    models: Annotated[
        list[str] | None,
        _what("--model", "NAME", "A name from `spatial-zoo models`. For compare, repeat it."),
    ] = None
    weights: Annotated[
        list[str] | None,
        _what(
            "--weights",
            "WEIGHTS",
            "queen, rook, knn:K, band:DISTANCE, learned, a file such as a GAL, or bundled (an "
            "example's own graph). symmetric:knn:K makes links run both ways. For compare, "
            "repeat it.",
        ),
    ] = None
    connect: Annotated[
        bool, _what("--connect", "", "Link islands and separate parts to their nearest places.")
    ] = False

    id: Annotated[
        str | None, _file("--id", "COLUMN", "The ids, by which a weights file is matched.")
    ] = None
    shapes: Annotated[
        str | None,
        _file("--shapes", "FILE", "A GIS file of the places' shapes, matched by --id or --area."),
    ] = None
    shapes_id: Annotated[
        str | None, _file("--shapes-id", "COLUMN", "Its ids, if they have another name there.")
    ] = None
    coordinates: Annotated[
        str | None, _file("--coordinates", "X,Y", "The two columns that locate each place.")
    ] = None
    crs: Annotated[
        str | None, _file("--crs", "CODE", "The coordinate system, such as EPSG:4326.")
    ] = None
    layer: Annotated[
        str | None,
        _file("--layer", "NAME", "The layer of a GIS file, or the table in a ZIP or R file."),
    ] = None
    sheet: Annotated[str | None, _file("--sheet", "NAME", "The sheet of a workbook.")] = None
    encoding: Annotated[
        str | None, _file("--encoding", "NAME", "A legacy code page, such as cp1250.")
    ] = None
    separator: Annotated[
        str | None, _file("--separator", "CHAR", "What parts values: a character, tab or space.")
    ] = None
    decimal: Annotated[str | None, _file("--decimal", "CHAR", "The decimal mark: . or ,")] = None
    missing_codes: Annotated[
        list[str] | None,
        _file(
            "--missing-code", "TEXT", "What stands for no value, not the usual codes. Repeat it."
        ),
    ] = None

    area: Annotated[
        str | None,
        _rows("--area", "COLUMN", "Each row's place, by which a weights file is then matched."),
    ] = None
    time: Annotated[
        str | None, _rows("--time", "COLUMN", "Each row's period. With --area, it makes a panel.")
    ] = None
    fixed_effects: Annotated[
        FixedEffects | None,
        _rows("--fixed-effects", None, "An intercept for each place, each period, or both."),
    ] = None
    dynamic: Annotated[
        bool, _rows("--dynamic", "", "Add last period's response, and its spatial lag.")
    ] = False

    priors: Annotated[
        str,
        _model(
            "--priors",
            "PRESET",
            "default, adaptive (best where columns differ), conjugate, flat or jeffreys.",
        ),
    ] = "default"
    likelihood: Annotated[
        str,
        _model(
            "--likelihood",
            "NAME",
            "normal or student_t. For counts poisson, negative_binomial, zero_inflated_poisson, "
            "zero_inflated_negative_binomial or binomial. For zeros and ones probit or bernoulli "
            "(logit). compare takes several, with commas between them.",
        ),
    ] = "normal"
    nu: Annotated[
        float | None, _model("--nu", "NUMBER", "Fix the degrees of freedom of student_t.")
    ] = None
    exposure: Annotated[
        str | None, _model("--exposure", "COLUMN", "A count's population or expected count.")
    ] = None
    trials: Annotated[
        str | None, _model("--trials", "COLUMN", "The numbers of trials of binomial.")
    ] = None
    durbin: Annotated[bool, _model("--durbin", "", "Add the spatial lag of every term.")] = False
    durbin_terms: Annotated[
        list[str] | None, _model("--durbin-term", "TERM", "Lag only this term. Repeat it.")
    ] = None
    splines: Annotated[
        int | None, _model("--splines", "DF", "Add a spline of each coordinate.")
    ] = None
    tensor: Annotated[bool, _model("--tensor", "", "Add the splines' products too.")] = False
    case_weights: Annotated[
        str | None, _model("--case-weights", "COLUMN", "The precision of each place.")
    ] = None
    missing: Annotated[
        str, _model("--missing", "RULE", "raise (stop), drop (the rows) or impute (the response).")
    ] = "raise"
    censored: Annotated[
        str | None,
        _model(
            "--censored",
            "LOWER,UPPER",
            "Columns or numbers that bound missing responses; one may be blank.",
        ),
    ] = None
    unstandardized: Annotated[
        bool, _model("--no-standardize", "", "Do not divide the weights by their row sums.")
    ] = False

    threshold: Annotated[
        float | None,
        _risk("--threshold", "RISK", "The relative risk whose exceedance is mapped; by default 1."),
    ] = None
    reference: Annotated[
        float | None,
        _risk(
            "--reference",
            "RATE",
            "The rate that is a relative risk of 1; by default the overall rate. Give 1 to keep "
            "expected counts from an outside standard.",
        ),
    ] = None

    method: Annotated[
        Method,
        _sampling(
            "--method",
            None,
            "fast fits counts and the like in seconds, and checks itself. compare uses it for "
            "counts and binary responses.",
        ),
    ] = Method.auto
    draws: Annotated[int, _sampling("--draws", "N", "Draws in each chain.", min=10)] = 1000
    chains: Annotated[int, _sampling("--chains", "N", "Chains.", min=1)] = 4
    tune: Annotated[int, _sampling("--tune", "N", "Warm-up steps, under NUTS.", min=1)] = 1000
    target_accept: Annotated[
        float | None, _sampling("--target-accept", "P", "Raise it if NUTS diverges.")
    ] = None
    seed: Annotated[int, _sampling("--seed", "N", "The random seed.", min=0)] = 0

    format: FormatOption = Format.table
    out: Annotated[
        str | None, _output("--out", "FOLDER", "Write tables, draws and an HTML report here.")
    ] = None
    overwrite: Annotated[
        bool, _output("--overwrite", "", "Replace the results of an earlier run.")
    ] = False
    quiet: Annotated[bool, _output("--quiet", "", "Show warnings but no progress.")] = False

    def __post_init__(self) -> None:
        if self.tensor and self.splines is None:
            raise SpatialZooError("--tensor multiplies splines. Add --splines, as in --splines 5.")
        if self.shapes_id is not None and self.shapes is None:
            raise SpatialZooError("--shapes-id names a column of a GIS file. Add --shapes FILE.")
        if self.id is not None and self.id == self.area:
            raise SpatialZooError(
                "--id names single rows, and --area already matches places to the weights. Leave "
                "--id out."
            )
        if self.overwrite and self.out is None:
            raise SpatialZooError("--overwrite applies to a folder of results. Add --out FOLDER.")
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise SpatialZooError("--target-accept must lie between 0 and 1, such as 0.99.")
        for flag, value in (("--threshold", self.threshold), ("--reference", self.reference)):
            if value is not None and not 0 < value < math.inf:
                raise SpatialZooError(f"{flag} must be a positive number, such as 1 or 1.5.")

    def check_layout(self) -> None:
        """Refuse the options of panels without the columns that they need."""
        if (self.fixed_effects or self.dynamic) and self.time is None:
            raise SpatialZooError(
                f"{'--dynamic' if self.dynamic else '--fixed-effects'} belongs to a panel. Name "
                "the columns of each row's place and period, as in --area state --time year."
            )
        if self.time is not None and self.area is None:
            raise SpatialZooError(
                "--time needs --area too: the column that gives each row's place."
            )


def pair(text: str | None, flag: str, example: str) -> tuple[str | None, ...] | None:
    """Split the two column names of an option; a blank one is None."""
    if text is None:
        return None
    names = tuple(name.strip() or None for name in text.split(","))
    if len(names) != 2 or not any(names):
        raise SpatialZooError(
            f"{flag} takes two columns with a comma between them, as in {flag} {example}, "
            f"not {text!r}."
        )
    return names
