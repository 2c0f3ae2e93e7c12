"""The notebooks run, and what is committed is clean and still true."""

import re
from copy import deepcopy

import nbformat
import pytest

from case_studies.run import FOLDER, NOTEBOOKS, execute
from spatial_zoo.datasets.catalogue import CATALOGUE
from tests.conftest import require

# These take more than about 20 s even without NUTS.
LONG = {
    "02_glasgow_house_prices",
    "03_car_or_sar",
    "04_boston_air_pollution",
    "05_reach_of_influence",
    "08_a_panel_of_incomes",
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.(\d+))?")
ABSOLUTE_PATH = re.compile(r"(?<![\w.<:/])/[\w.-]+/[\w.-]|\b[A-Z]:\\")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def tagged(cell, tag):
    return tag in cell.metadata.get("tags", [])


def printed(cell):
    """Return a cell's streams, whose order can vary, and then its results other than figures."""
    streams = [
        o.text for name in ("stdout", "stderr") for o in cell.outputs if o.get("name") == name
    ]
    results = [o.data for o in cell.outputs if "data" in o and "image/png" not in o.data]
    return "".join(streams) + "\n".join(data["text/plain"] for data in results)


def figures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


def agree(old, new):
    """Whether two texts differ at most in spacing and by one in the last decimal of a number."""
    if NUMBER.sub("#", old).split() != NUMBER.sub("#", new).split():
        return False
    for pair in zip(NUMBER.finditer(old), NUMBER.finditer(new), strict=True):
        a, b = (float(match[0].replace(",", "")) for match in pair)
        decimals = max(len(match[1] or "") for match in pair)
        if abs(a - b) > (1.5 * 10**-decimals if decimals else 0):
            return False
    return True


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("rho  -0.41 in 1,412", True),
        ("rho -0.42 in 1,412", False),
        ("rho 0.40 in 1,412", False),
        ("rho -0.40 in 1,413", False),
        ("rho nan in 1,412", False),
        ("sigma -0.40 in 1,412", False),
    ],
)
def test_outputs_may_differ_by_rounding_only(new, expected):
    assert agree("rho -0.40 in 1,412", new) is expected


def test_the_index_links_every_notebook():
    linked = re.findall(r"\]\((\S+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert linked
    assert linked == [path.name for path in NOTEBOOKS]


@each_notebook
def test_committed_outputs_are_complete_clean_and_small(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert path.stat().st_size < 400_000
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert sum(map(figures, cells)) >= 2
    assert "widgets" not in notebook.metadata
    for cell in cells:
        assert "execution" not in cell.metadata
        assert not ABSOLUTE_PATH.search(printed(cell))
        for output in cell.outputs:
            assert output.output_type != "error"
            assert set(output.get("data", {})) <= {"text/plain", "text/html", "image/png"}


@each_notebook
def test_links_resolve_in_the_repository(path):
    text = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells)
    assert "../shared" not in text
    for target in re.findall(r"\]\(([^)#\s]+)[^)\s]*\)", text):
        assert (FOLDER / target).is_file(), target


def runs():
    """Each notebook whole, which may be slow; and then, where it is quick, without NUTS."""
    for path in NOTEBOOKS:
        compiles = any(tagged(cell, "nuts") for cell in nbformat.read(path, as_version=4).cells)
        marks = [pytest.mark.slow] if compiles or path.stem in LONG else []
        yield pytest.param(path, True, id=path.stem, marks=marks)
        if compiles and path.stem not in LONG:
            yield pytest.param(path, False, id=f"{path.stem}-without-nuts")


@pytest.mark.parametrize(("path", "whole"), list(runs()))
def test_runs_and_prints_what_is_committed(path, whole, request, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells = [cell for cell in code_cells(notebook) if whole or not tagged(cell, "nuts")]
    for name, dataset in CATALOGUE.items():
        if dataset.downloaded and any(f'"{name}"' in cell.source for cell in notebook.cells):
            folder = request.getfixturevalue("shared_data")
            # Without its file, a notebook would turn to the network.
            require(folder / dataset.table)
            monkeypatch.setenv("SPATIAL_ZOO_DATA", str(folder))

    for old, new in zip(notebook.cells, execute(deepcopy(notebook)).cells, strict=True):
        assert figures(new) == figures(old)
        # A seeded Markov chain, or a resampling, takes another path on another processor.
        if not tagged(old, "nuts") and not tagged(old, "varies"):
            assert agree(printed(old), printed(new)), (
                f"Cell {old.id!r} printed\n{printed(new)}\nin place of\n{printed(old)}\n"
                "Run case_studies/run.py, and check the prose against the new output."
            )
