"""Axes, colours and text that the plots share."""

from typing import TypedDict

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, SymLogNorm
from matplotlib.ticker import LogLocator, NullFormatter

from spatial_zoo.errors import ModelError

# Okabe and Ito's colours, and two scales, that stay distinct under colour blindness. The diverging
# scale is yellow in the middle, so that zero is told from the page and from the grey of no value.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#BDBDBD"
SEQUENTIAL, DIVERGING = "magma_r", "RdYlBu_r"


class _TextOptions(TypedDict):
    parse_math: bool
    usetex: bool


#: Text properties under which a user's `$` and `_` stay as they were typed.
LITERAL: _TextOptions = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.4) -> Axes:
    """Return `ax`, or the axes of a new figure of this size in inches."""
    if ax is None:
        # Importing pyplot picks a backend and keeps figures alive, which a server does not want.
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=(width, height), layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise ModelError(
            f"ax must be one matplotlib Axes, such as fig.add_subplot(), not {type(ax).__name__}."
        )
    return ax


def open_frame(ax: Axes) -> None:
    """Remove the top and right of the frame."""
    ax.spines[["top", "right"]].set_visible(False)


def colour_bar(ax: Axes, drawn: ScalarMappable, label: str, extend: str = "neither") -> Colorbar:
    """Add a colour bar, with plain numbers on a logarithmic scale too."""
    bar = ax.figure.colorbar(drawn, ax=ax, extend=extend, shrink=0.85, aspect=25, pad=0.03)
    bar.set_label(label, **LITERAL)
    norm = drawn.norm
    if isinstance(norm, LogNorm) and norm.vmax < 300 * norm.vmin:  # type: ignore[operator]
        bar.locator = LogLocator(subs=(1, 2, 5))
    if isinstance(norm, LogNorm | SymLogNorm):
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return bar
