"""Generate the API reference from the docstrings, and link the manual's `sz.` names to it.

In `docs/api.md`, a paragraph of nothing but names becomes a table of their summaries, and a page
in `docs/api/` under the heading above it.
"""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name
from shutil import rmtree

from docutils import nodes
from sphinx import addnodes
from sphinx.ext.napoleon import NumpyDocstring

import spatial_zoo as sz
from spatial_zoo.factories import FACTORIES

NAME = r"`sz\.([\w.]+)`"
GROUP = re.compile(rf"^## (?P<title>.+)\n\n(?P<names>{NAME}(?:,\s{NAME})*)$", re.MULTILINE)


def names_in(group):
    return re.findall(NAME, group["names"])


def slug(group):
    return group["title"].lower().replace(" ", "-")


def entry(name):
    path = f"spatial_zoo.{name}"
    found = resolve_name(path)
    if not inspect.isclass(found):
        return f".. autofunction:: {path}\n"
    return f".. auto{'exception' if issubclass(found, Exception) else 'class'}:: {path}\n"


def factories(config):
    """The factories differ in their first line alone, so their arguments are given once."""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(sz.sac).parameters.values()]
    shared = sz.sac.__doc__[sz.sac.__doc__.index("Parameters\n") :]
    yield f".. py:function:: factory{inspect.Signature(bare)}\n   :no-index:\n   :module:\n"
    yield "   The arguments of every factory below. Only sac and gnm take `error_weights`.\n"
    yield from (f"   {line}" for line in NumpyDocstring(shared, config).lines())
    for name, factory in FACTORIES.items():
        yield f"\n.. py:function:: {name}(formula, data, weights=None, **options)\n"
        yield f"   {factory.__doc__.splitlines()[0]} See :doc:`its page </models/{name}>`."


def write_pages(app):
    folder = Path(app.srcdir, "docs/api")
    rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for group in GROUP.finditer(folder.with_suffix(".md").read_text(encoding="utf-8")):
        names, title = names_in(group), group["title"]
        body = factories(app.config) if set(names) == set(FACTORIES) else map(entry, names)
        head = f"{title}\n{'=' * len(title)}\n\n.. py:currentmodule:: spatial_zoo\n"
        (folder / f"{slug(group)}.rst").write_text("\n".join([head, *body, ""]), encoding="utf-8")


def summary(group):
    rows = "".join(f"   {name}\n" for name in names_in(group))
    return (
        f"## {group['title']}\n\n```{{eval-rst}}\n.. py:currentmodule:: spatial_zoo\n\n"
        f".. autosummary::\n   :signatures: none\n\n{rows}```"
    )


def add_summaries(app, page, source):
    if page == "docs/api":
        pages = "".join(f"api/{slug(group)}\n" for group in GROUP.finditer(source[0]))
        source[0] = GROUP.sub(summary, source[0]) + f"\n```{{toctree}}\n:hidden:\n\n{pages}```\n"


def link_pages(app, what, name, documented, options, lines):
    """Make a link of a page that a docstring names by its file."""
    lines[:] = [re.sub(r"``((?:docs|models)/[\w-]+)\.md``", r":doc:`/\1`", line) for line in lines]


def link_names(app, doctree):
    """Make a link of code such as `sz.fit(model)`. Sphinx warns if there is no such name."""
    for code in list(doctree.findall(nodes.literal)):
        found = re.match(r"sz\.([\w.]*\w)", code.astext())
        inside = isinstance(code.parent, nodes.reference | nodes.title | nodes.Inline)
        if found and not inside and not inspect.ismodule(getattr(sz, found[1], None)):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=f"spatial_zoo.{found[1]}", refwarn=True
            )
            link.source, link.line = code.source, code.line
            code.replace_self(link)
            link += code


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", add_summaries)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("doctree-read", link_names)
