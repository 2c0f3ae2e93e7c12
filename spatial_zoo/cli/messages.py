"""Progress, warnings and errors on stderr, worded for someone who types flags."""

import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from spatial_zoo.errors import IslandWarning, SpatialZooError, SpatialZooWarning

_KEYWORDS = "method|missing|likelihood|priors|censored|trials|exposure|splines|area|time"
_READER = "id|shapes|coordinates|crs|layer|sheet|encoding|separator|decimal"

BY_NUTS = "To fit it alone, use `spatial-zoo fit` with --method nuts."
_LONG = "If places have several rows, use --area in place of --id, and for a panel --time too."
_CONNECT = "To rank them together, link the islands with --connect."

# The library's remedies are Python. Each pattern here gives the same remedy in flags.
_REMEDIES = [
    (r"Pass sz\.weights\.symmetrize\(weights\)", "Write symmetric: first, as in symmetric:knn:7"),
    (r"sz\.weights\.symmetrize(\(weights\))?", "symmetric: before the weights"),
    # The links are added before any row is dropped.
    (
        r"(New islands after .*sz\.weights\.connect\(weights, data\))",
        r"\1 on the complete rows alone",
    ),
    (r"(use|with) sz\.weights\.connect\(weights, data\)", r"\1 --connect"),
    (r"Use sz\.(bym2|leroux)\b", r"Use --model \1"),
    (r"^ModelError: (?=Over a latent field)", ""),
    (r"Compare such models with sz\.loo and az\.compare\.", BY_NUTS),
    (r"Leave out mutual=True", "Write symmetric: in place of mutual:"),
    (r"fixed sz\.weights\.knn graphs( of the places)?", "fixed graphs, such as knn:7"),
    (r"its weights: LearnedKNN works", "its weights: --weights learned works"),
    (r"LearnedKNN's neighbors", "the range of neighbours, as in --weights learned:1-60"),
    (r"LearnedKNN's decay", "the range of decay, as in --weights learned:1-30:0.2-1"),
    (r"such as 6 or range\(1, 31\), not range\(.*\)", "as in learned:6 or learned:1-30"),
    (r"such as 0\.9 or \(0\.5, 1\.0\)", "as in learned:6:0.9 or learned:6:0.5-1"),
    (r"with binary=True; binary=False", "as binary:FILE; weighted:FILE"),
    (r"; ids has", "; the data have"),
    (r"cut the graph down, as in graph\.subgraph\(ids\)", "export weights for just these places"),
    (r"Index the data by the ids the weights use", "Set --id to the column that the weights use"),
    (r"Pass a GeoDataFrame, or name two columns: \S+ 'y'\)", "Add --coordinates X,Y"),
    (r"as in data\.set_crs\(4326\)", "as in --crs EPSG:4326"),
    (r"It is the index: keep it .*?drop=False\)", "It holds the ids: copy it to another column"),
    (r"Convert (it|them) with pandas\.to_numeric", "Write plain numbers in the file"),
    (r"convert (it|them) with pandas\.to_numeric", "write plain numbers in the file"),
    (r"pass durbin=True or a list of terms", "add --durbin or --durbin-term TERM"),
    (r"in durbin=\[\.\.\.\]", "with --durbin-term"),
    (r"out of durbin\b", "out of --durbin-term"),
    (r"\bstandardize=False", "--no-standardize"),
    (r"\bstandardize=True", "leaving out --no-standardize"),
    (r"\bRaise target_accept", "Raise --target-accept"),
    (r"\bmore tune and draws", "more --tune and --draws"),
    (r"Pass idata= with more draws", "Read close probabilities as ties"),
    (r"Set the censored responses to NaN", "Leave the censored responses blank"),
    (r"\bleave (censored|nu|exposure|trials) out", r"leave --\1 out"),
    (r"^(nu|exposure|trials) (belongs|must)", r"--\1 \2"),
    (r"(which|given for) (censored|exposure|trials)\b", r"\1 --\2"),
    (r"(^|which |given for )case_weights\b", r"\1--case-weights"),
    (r"\b[Tt]he missing_codes option\b", "--missing-code"),
    (r"\b[Tt]he shapes_id option\b", "--shapes-id"),
    (r", as in data\.set_geometry\(data\.buffer\(([^)]*)\)\)", r" with a buffer of \1"),
    (r"sorting and reset_index\(\)", "sorting and numbering again"),
    (r"(read\(path, )?ids=data\.index\)?", "--id COLUMN"),
    (r"^\w+ lags the response, which needs", "A lag of the response needs"),
    (r"(Keep one row for each place, or set the id option to another column\.)", rf"\1 {_LONG}"),
    (r"(area|time)= names", r"--\1 names"),
    (r"\bfixed_effects=(['\"])(\w+)\1", r"--fixed-effects \2"),
    (r"\bdynamic=True", "--dynamic"),
    (r"\bcensored=\((\d+), (\d+)\)", r"--censored \1,\2"),
    (r"\bwithout censored=", "without --censored"),
    (r"use exposure= or trials=", "use --exposure or --trials"),
    (r"With area=, case_weights", "With --area, --case-weights"),
    (r" and index the data by place\.", ", and name the places with --id."),
    (r"Give both the same weights, or link the islands with sz\.weights\.connect\.", _CONNECT),
    (r"See sz\.stability\. ", ""),
    (r", or an ordered Categorical", ""),
    # These remedies exist only in Python.
    (r" A function \(field, data\) -> distribution also works\.", ""),
    (r" To change single priors pass a dict, .*\}\.| For a prior, use priors=.*\}\.", ""),
    (r"Build the models with it, or pass check_priors=False .*", "Run it again with that."),
    (r"; a likelihood function reads such columns from its data", ""),
    (r", 'conjugate' or a dict of proper priors", " or 'conjugate'"),
    (r"method='quadrature'", r"method='quadrature' in Python"),
    (rf"\b({_KEYWORDS}|encoding)=(['\"])(?!quadrature)([\w-]+)\2", r"--\1 \3"),
    (rf"\b({_KEYWORDS})=(?=[ ,])", r"--\1"),
    (rf"\b[Tt]he ({_READER}) option\b", r"--\1"),
]


def in_flags(message: str) -> str:
    """Reword a message of the library for the command line."""
    for pattern, replacement in _REMEDIES:
        message = re.sub(pattern, replacement, message)
    return message


def printable(text: object) -> str:
    """Spell out control characters, with which a file could rewrite the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], str(text))


def _say(text: str) -> None:
    typer.echo(printable(text), err=True)


class Messages:
    """What a run tells its user while it works. `warnings` keeps each distinct one."""

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self._seen: set[str] = set()

    def progress(self, step: str) -> None:
        """Name the step that is starting."""
        if not self.quiet:
            _say(f"{step} ...")

    def show_warning(self, message: Warning | str, *_: object, **__: object) -> None:
        """Stand in for `warnings.showwarning`."""
        text = in_flags(str(message))
        # Each kind of model has its own words for the same islands.
        key = text.split(":")[1].split(". ")[0] if isinstance(message, IslandWarning) else text
        if key not in self._seen:
            self._seen.add(key)
            self.warnings.append(text)
            _say(f"Warning: {text}")


@contextmanager
def reporting(quiet: bool) -> Iterator[Messages]:
    """Show warnings as they arise, and end a user's mistake with one message and status 1."""
    messages = Messages(quiet)
    with warnings.catch_warnings(action="always", category=SpatialZooWarning):
        warnings.showwarning = messages.show_warning
        try:
            yield messages
        except SpatialZooError as error:
            _say(f"Error: {in_flags(str(error))}")
            raise typer.Exit(1) from None
        except MemoryError:
            _say("Error: There is not enough memory. Use fewer --draws, models or neighbours.")
            raise typer.Exit(1) from None


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn Ctrl-C and a request to terminate into an orderly exit.

    Samplers catch KeyboardInterrupt and return the draws so far, which would then be saved as if
    they were whole. They let SystemExit through.
    """
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        sys.exit(128 + number)

    numbers = [signal.SIGINT, signal.SIGTERM] * (
        threading.current_thread() is threading.main_thread()
    )
    before = {
        number: signal.signal(number, stop)
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    except BaseException:
        if not received:
            raise
        # Compiled code may have wrapped the exit in an error of its own.
        _say("Interrupted.")
        raise SystemExit(128 + received[0]) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
