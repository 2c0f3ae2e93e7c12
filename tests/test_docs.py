"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import inspect
import re
import shlex
from itertools import takewhile
from pathlib import Path

import matplotlib
import pytest

import spatial_zoo as sz
from spatial_zoo.cli import main
from spatial_zoo.factories import FACTORIES

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("models/*.md")), *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:\$ )?(?:\S*/)?spatial-zoo(?= |$)(.*)", re.MULTILINE)
SHELLS = ("sh", "bash", "shell", "console")
NOT_CODE = ("", "text", "json", "toml", "yaml")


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
    namespace = {"__name__": "__main__"}
    for language, code in blocks(text):
        if language == "python":
            exec(compile(code, filename, "exec"), namespace)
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
    ],
    ids=["python", "shell", "unknown language"],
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


def test_the_api_page_lists_exactly_the_public_names():
    public = {f"sz.{name}" for name in sz.__all__}
    for module in ("weights", "plots", "ops", "datasets", "errors"):
        public |= {f"sz.{module}.{name}" for name in getattr(sz, module).__all__}
    assert set(re.findall(r"`(sz(?:\.\w+)+)", read(ROOT / "docs/api.md"))) == public


def test_the_api_page_gives_real_arguments_and_every_option():
    text = read(ROOT / "docs/api.md")
    for path, arguments in re.findall(r"`(sz(?:\.\w+)+)\((.*?)\)`", text):
        parameters = inspect.signature(eval(path)).parameters
        shown = re.findall(r"(?:^|, )([a-zA-Z_]\w*)", arguments)
        open_ended = path == "sz.simulate"
        assert open_ended or set(shown) <= set(parameters), path
    options = list(inspect.signature(sz.sac).parameters)[3:]
    assert [name for name in options if f"`{name}`" not in text] == []
