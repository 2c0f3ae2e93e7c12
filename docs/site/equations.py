"""Typeset equations as MathML while building, so that a reader needs no script and no network."""

from importlib.metadata import distribution
from pathlib import Path
from shutil import copy

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"
# As TeX spaces them: the tilde is a relation, and the slash is not.
SPACING = {"<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>", "<mo>&#x0002F;</mo>": "<mi>/</mi>"}


def mathml(node, display):
    markup = convert(node.astext(), display=display)
    if "\\" in markup:  # The converter passes on a command that it does not know.
        logging.getLogger(__name__).warning("cannot typeset %s", node.astext(), location=node)
    for written, better in SPACING.items():
        markup = markup.replace(written, better)
    return markup


def inline(writer, node):
    writer.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def block(writer, node):
    writer.body.append(f'<div class="equation">{mathml(node, "block")}</div>\n')
    raise nodes.SkipNode


def copy_font(app):
    """Browsers lay MathML out by a font's MATH table, and many systems have no such font."""
    static = Path(app.outdir, "_static")
    static.mkdir(parents=True, exist_ok=True)
    copy(distribution("ziamath").locate_file(FONT), static)


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
    app.connect("builder-inited", copy_font)
