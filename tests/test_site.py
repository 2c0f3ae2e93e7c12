"""The site's build fails on each kind of fault. `make docs` shows that the manual has none."""

import io
import shutil
import sys
from pathlib import Path

import nbformat
import pytest

application = pytest.importorskip("sphinx.application", reason="`make docs` installs Sphinx")
docutils = pytest.importorskip("sphinx.util.docutils")
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # Sphinx's own

SETTINGS = Path(__file__).resolve().parents[1] / "docs/site"
SOUND = r"""# Home

| page | about |
|---|---|
| [API](docs/api.md) | `sz.fit(model)` and [its section](docs/api.md#fitting) |
| [Cases](case_studies/README.md) | $\rho^2$ |
"""
FAULTS = {
    "[a](docs/nowhere.md)": "docs/nowhere",
    "[a](docs/api.md#no-such-heading)": "no-such-heading",
    "[a](#nor-here)": "nor-here",
    "![a](absent.png)": "absent.png",
    '<a href="docs/gone.html">a</a>': "broken link: docs/gone.html",
    '<a href="docs/api.html#lost">a</a>': "broken anchor: docs/api.html#lost",
    '<script src="https://localhost/a.js"></script>': "loads from the network",
    "`sz.fitt`": "spatial_zoo.fitt",
    r"$\rhoo$": "cannot typeset",
}


@pytest.fixture
def build(tmp_path, monkeypatch):
    """A function from a home page to the exit status and the warnings of a small site."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    shutil.copytree(SETTINGS, tmp_path / "docs/site")
    (tmp_path / "docs/api.md").write_text("# API\n\n## Fitting\n\n`sz.fit`\n")
    (tmp_path / "case_studies").mkdir()
    (tmp_path / "case_studies/README.md").write_text("# Cases\n")
    stored = [nbformat.v4.new_output("stream", text="as stored")]
    cells = nbformat.v4.new_markdown_cell("# New"), nbformat.v4.new_code_cell("1/0", outputs=stored)
    notebook = nbformat.v4.new_notebook(cells=cells, metadata={"language_info": {"name": "python"}})
    nbformat.write(notebook, tmp_path / "case_studies/99_new.ipynb")

    def run(home):
        (tmp_path / "README.md").write_text(home)
        folders = (tmp_path / name for name in ("", "docs/site", "build/html", "build/doctrees"))
        warnings = io.StringIO()
        with docutils.docutils_namespace():
            app = application.Sphinx(
                *folders, "html", status=None, warning=warnings, warningiserror=True
            )
            app.build()
        return app.statuscode, warnings.getvalue()

    return run


def test_a_sound_site_has_equations_docstrings_and_stored_outputs(build, tmp_path):
    assert build(SOUND) == (0, "")
    for page, part in [
        ("index", "<msup>"),
        ("index", 'href="docs/api/fitting.html#spatial_zoo.fit"'),
        ("docs/api/fitting", "For each chain."),
        ("case_studies/99_new", "as stored"),
    ]:
        assert part in (tmp_path / f"build/html/{page}.html").read_text(encoding="utf-8")


def test_each_fault_is_named_and_fails_the_build(build, tmp_path):
    (tmp_path / "docs/unlisted.md").write_text("# Unlisted\n")
    status, warnings = build("\n\n".join([SOUND, *FAULTS]))
    assert status == 1
    assert [message for message in (*FAULTS.values(), "unlisted") if message not in warnings] == []
