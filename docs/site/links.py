"""Check the built pages: each link inside the site leads somewhere, and nothing loads from outside.

Sphinx checks the links that it makes. This also sees raw HTML, notebooks' outputs and the theme.
"""

from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

from sphinx.util import logging


class Page(HTMLParser):
    """The anchors of an HTML file, and its addresses with their tags."""

    def __init__(self, path):
        super().__init__()
        self.anchors, self.addresses = {"", "top"}, set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        for name, value in attrs:
            if name == "id":
                self.anchors.add(value)
            elif name in ("href", "src") and value:
                self.addresses.add((tag, value))


def faults(site):
    pages = {path: Page(path) for path in sorted(site.rglob("*.html"))}
    for path, page in pages.items():
        for tag, address in sorted(page.addresses):
            url = urlsplit(address)
            if url.scheme or url.netloc:
                if tag != "a" and url.scheme != "data":
                    yield path, f"loads from the network: {address}"
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            if not (target.is_file() and target.is_relative_to(site)):
                yield path, f"broken link: {address}"
            elif target in pages and unquote(url.fragment) not in pages[target].anchors:
                yield path, f"broken anchor: {address}"


def check(app, error):
    if error is None:
        for path, fault in faults(Path(app.outdir).resolve()):
            logging.getLogger(__name__).warning("%s: %s", path, fault)


def setup(app):
    app.connect("build-finished", check, priority=900)
