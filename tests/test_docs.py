"""The manual's examples run and print what it shows, its links lead somewhere, and it is whole."""

import inspect
import io
import re
import shlex
from contextlib import redirect_stdout
from itertools import takewhile
from pathlib import Path

import matplotlib
import pytest

import spatial_zoo as sz
from spatial_zoo.cli import main
from spatial_zoo.factories import FACTORIES
from tests.test_case_studies import agree

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("models/*.md")), *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:\$ )?(?:\S*/)?spatial-zoo(?= |$)(.*)", re.MULTILINE)
SHELLS = ("sh", "bash", "shell", "console")
NOT_CODE = ("", "math", "text", "json", "toml", "yaml")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(text):
    """Yield each block's language and code, padded so that tracebacks give the page's lines."""
    for found in FENCE.finditer(text):
        indent, language, code = found.groups()
        padding = "\n" * text.count("\n", 0, found.start(3))
        yield language, padding + re.sub(f"(?m)^{indent}", "", code)


def commands(code):
    """Yield the arguments of each spatial-zoo command, up to any pipe or redirection."""
    for line in COMMAND.findall(code.replace("\\\n", " ")):
        words = shlex.split(line, comments=True)
        yield list(takewhile(lambda word: word not in ("|", ">"), words))


def run(text, filename):
    """Run a page's blocks. A block of text straight after one of Python is what that prints."""
    namespace, printed, end = {"__name__": "__main__"}, "", None
    for language, code in blocks(text):
        if language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(compile(code, filename, "exec"), namespace)
            printed, end = output.getvalue(), code.count("\n")
        elif language == "text" and len(code) - len(code.lstrip("\n")) - 3 == end:
            assert agree(code, printed), f"{filename} shows another output than:\n{printed}"
        elif language in SHELLS:
            for arguments in commands(code):
                with pytest.raises(SystemExit) as stop:
                    main(arguments)
                assert stop.value.code == 0, f"spatial-zoo {shlex.join(arguments)}"
        else:
            assert language in NOT_CODE, f"a block marked {language!r} would go untested"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", FENCE.sub("", read(page)))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in read(page)], ids=name_of)
def test_the_examples_of_a_page_run(page, workspace):
    text = read(page)
    assert "```" not in FENCE.sub("", text), "a block is not closed, or its fence is unusual"
    run(text, str(page))


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("```python\nx = 0\n```\n- then\n  ```python\n  1 / x\n  ```", ZeroDivisionError),
        (
            "```sh\nspatial-zoo --version\n$ bin/spatial-zoo \\\n  fit  # no data\n```",
            AssertionError,
        ),
        ("```py\npass\n```", AssertionError),
        ("```python\nprint(0.25)\n```\n\n```text\n0.35\n```", AssertionError),
    ],
    ids=["python", "shell", "unknown language", "stale output"],
)
def test_a_broken_example_is_noticed(text, error, workspace):
    with pytest.raises(error):
        run(text, "page.md")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_each_factory_has_a_page_with_an_example_and_a_place_in_the_index():
    assert {page.stem for page in ROOT.glob("models/*.md")} == {"README", *FACTORIES}
    index = read(ROOT / "models/README.md")
    for name in FACTORIES:
        assert f"]({name}.md)" in index
        code = [code for kind, code in blocks(read(ROOT / f"models/{name}.md")) if kind == "python"]
        assert re.search(rf'sz\.{name}\b|"{name}"', "".join(code)), name


def public_names():
    modules = [name for name in sz.__all__ if inspect.ismodule(getattr(sz, name))]
    inner = {f"sz.{module}.{name}" for module in modules for name in getattr(sz, module).__all__}
    return inner | {f"sz.{name}" for name in sz.__all__ if name not in modules}


def test_the_api_page_lists_each_public_name_once():
    """The site makes its reference from the lists that open this page's sections."""
    lists = re.findall(r"(?m)^## .+\n\n((?:`sz[\w.]+`,\s)*`sz[\w.]+`)$", read(ROOT / "docs/api.md"))
    assert sorted(re.findall(r"sz[\w.]+", "".join(lists))) == sorted(public_names())


def test_a_docstring_describes_the_arguments_that_there_are():
    """The reference is made from these, and Sphinx would not notice one that is left out."""
    wrong = []
    for name in public_names():
        documented = eval(name)
        if not name.startswith("sz.errors."):
            section = inspect.getdoc(documented).partition("Parameters\n----------\n")[2]
            lines = re.findall(r"(?m)^\**(\w+(?:, \w+)*)(?: : .*)?$", section.partition("\n\n")[0])
            described = {word for line in lines for word in line.split(", ")}
            wrong += [(name, a) for a in described ^ set(inspect.signature(documented).parameters)]
    assert wrong == []


def test_the_calls_in_the_prose_have_real_arguments():
    prose = FENCE.sub("", "".join(map(read, PAGES)))
    calls = re.findall(r"`(sz(?:\.\w+)+)\((.*?)\)`", prose)
    assert calls
    for name, arguments in calls:
        keywords = dict.fromkeys(re.findall(r"(\w+)=", arguments))
        inspect.signature(eval(name)).bind_partial(**keywords)
