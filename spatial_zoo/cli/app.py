"""The commands. Each imports what it needs when it runs, so that help appears at once."""

import inspect
import io
import json
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from spatial_zoo import __version__
from spatial_zoo.cli.messages import Messages, reporting, stopping_on_signals
from spatial_zoo.cli.options import Format, FormatOption, Request
from spatial_zoo.datasets.catalogue import CATALOGUE
from spatial_zoo.errors import SpatialZooError

_DEMO = "boston"
_SYMBOLS = (
    "W holds the weights, A is 1 for each pair of neighbours, and D counts each place's "
    "neighbours. e and v are independent noise. phi ~ ICAR has precision D - A, is scaled to a "
    "typical variance of 1, and sums to zero in each connected part. For a count or binary "
    "response, y stands for the latent field. Without --model, compare tries these:"
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status.

    Parameters
    ----------
    args : sequence of str, optional
        The arguments; by default the process's own.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name may hold letters that the terminal's code page lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    with stopping_on_signals():
        app(args, prog_name="spatial-zoo")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"spatial-zoo {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fit and compare Bayesian spatial regression models.

    Examples
    --------
      spatial-zoo compare
      spatial-zoo compare houses.gpkg --formula "log(price) ~ rooms" --out results
      spatial-zoo fit columbus --model sar
    """


def _command(function: Callable[[Request, Messages], None]) -> None:
    """Register a command that takes the fields of `Request` as its options."""

    def command(**options: Any) -> None:
        with reporting(options["quiet"]) as messages:
            function(Request(**options), messages)

    command.__signature__ = inspect.signature(Request)  # type: ignore[attr-defined]
    command.__annotations__ = inspect.get_annotations(Request)
    app.command(function.__name__, help=inspect.getdoc(function))(command)


@_command
def compare(request: Request, messages: Messages) -> None:
    """Rank models by posterior probability, and fit the best.

    Each --model is tried on each --weights. The defaults are the models that suit the
    --likelihood, and queen contiguity or an example's own graph. Without DATA, it runs on
    Boston house values.

    Examples
    --------
      spatial-zoo compare columbus --model sar --model sem --model mess
      spatial-zoo compare houses.gpkg --formula "log(price) ~ rooms + crime" \\
          --weights queen --weights knn:7 --out results
      spatial-zoo compare sales.csv --formula "price ~ rooms" --id sale --weights sales.gal
      spatial-zoo compare counties.gpkg --formula "cases ~ 1" \\
          --likelihood poisson --exposure population --out results
      spatial-zoo compare states.csv --formula "log(output) ~ log(capital)" \\
          --area state --time year --fixed-effects both --shapes states.gpkg
    """  # noqa: D301  (the backslash is shown to the user)
    _run(_DEMO if request.data is None else request.data, request, True, messages)


@_command
def fit(request: Request, messages: Messages) -> None:
    """Fit one model.

    Examples
    --------
      spatial-zoo fit columbus --model sdm --out results
      spatial-zoo fit baltimore --model mess --weights learned --splines 3
      spatial-zoo fit sids --model wcar --formula "SID74 ~ NWR74" \\
          --likelihood poisson --exposure BIR74 --method fast
      spatial-zoo fit us_income --model sar --fixed-effects both --dynamic
    """  # noqa: D301
    if request.data is None:
        raise SpatialZooError("Name the data, as in: spatial-zoo fit columbus --model sar")
    if not request.models:
        raise SpatialZooError("Name the model, as in --model sar. `spatial-zoo models` lists them.")
    if len(request.models) > 1 or "," in request.models[0] or len(request.weights or ()) > 1:
        raise SpatialZooError("fit takes one --model and one --weights. For several, use compare.")
    if "," in request.likelihood:
        raise SpatialZooError("fit takes one --likelihood. For several, use compare.")
    _run(request.data, request, False, messages)


def _run(source: str, request: Request, comparing: bool, messages: Messages) -> None:
    from spatial_zoo.cli.run import run
    from spatial_zoo.cli.text import summary
    from spatial_zoo.report.results import to_json

    results = run(source, request, comparing, messages)
    if request.format is Format.json:
        typer.echo(to_json(results.as_dict()))
    else:
        typer.echo(summary(results, saved=request.out is not None))


@app.command()
def models(format: FormatOption = Format.table) -> None:
    """List the models."""
    from spatial_zoo.cli.defaults import DEFAULT_MODELS
    from spatial_zoo.cli.terminal import paragraph
    from spatial_zoo.specification.model_types import MODEL_TYPES

    keys = ("name", "title", "equation")
    _list(
        [{key: getattr(model_type, key) for key in keys} for model_type in MODEL_TYPES.values()],
        format,
    )
    if format is Format.table:
        typer.echo(f"\n{paragraph(_SYMBOLS)}")
        for kind, names in DEFAULT_MODELS.items():
            typer.echo(paragraph(f"  for a {kind} response: {', '.join(names)}", "    "))


@app.command()
def datasets(format: FormatOption = Format.table) -> None:
    """List the example data sets, whose names work in place of a file."""
    _list([{"name": name} | dataset.listed for name, dataset in CATALOGUE.items()], format)


def _list(entries: list[dict[str, object]], format: Format) -> None:
    """Print entries whole as JSON, or their first three fields as a table."""
    from spatial_zoo.cli.terminal import table

    if format is Format.json:
        typer.echo(json.dumps(entries, indent=2))
    else:
        rows = [list(entry.values())[:3] for entry in entries]
        typer.echo(table(list(entries[0])[:3], rows, labels=3))
