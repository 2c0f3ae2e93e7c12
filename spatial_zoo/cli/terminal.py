"""Lay out tables and prose for a terminal."""

import io
import shutil
import textwrap
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from spatial_zoo.cli.messages import printable

_RULED = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int) -> str:
    """Lay out a table whose first `labels` columns are text and the rest numbers."""
    grid = Table(box=_RULED, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for position, name in enumerate(header):
        grid.add_column(name, justify="left" if position < labels else "right")
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    # So wide that no number is ever cut short, whatever the terminal.
    buffer = io.StringIO()
    Console(file=buffer, width=10_000, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def paragraph(text: str, indent: str = "") -> str:
    """Wrap prose to the terminal."""
    width = max(40, min(100, shutil.get_terminal_size((100, 24)).columns))
    return textwrap.fill(
        printable(text),
        width,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
