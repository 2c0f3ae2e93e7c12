"""Take the sidebar from the tables of contents that the Markdown pages have anyway.

A README's tables list its pages in their first column. In the top one, a row in bold starts a part.
Sphinx warns of a page that no README lists.
"""

import re
from pathlib import Path
from shutil import copy

ROW = re.compile(r"^\| (?:\*\*(.+?)\*\*|\[(.+?)\]\(([^)#]+)\.(?:md|ipynb)\)) \|", re.MULTILINE)


def toctree(entries, caption=""):
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "\n".join(entries) + "\n```\n"


def add_contents(app, page, source):
    if page == "case_studies/README":
        notebooks = Path(app.srcdir, "case_studies").glob("*.ipynb")
        source[0] += toctree(sorted(notebook.stem for notebook in notebooks))
    elif page.endswith("README"):
        parts, caption = {}, ""
        for part, title, target in ROW.findall(source[0]):
            if part:
                caption = part
            else:
                parts.setdefault(caption, []).append(f"{title.strip('`')} <{target}>")
        source[0] += "".join(toctree(entries, caption) for caption, entries in parts.items())


def add_index(app, error):
    if error is None:
        copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
