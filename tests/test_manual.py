"""Runs every Python example in the README, the docs, the docstrings and examples/."""

import doctest
import inspect
import re
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import ROOT, run_python

import varce

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
PRINTS = {
    "quickstart.py": r"between = 0\.02[78]",
    "delta_hedging.py": r"market risk: 0\.[456]",
    "ishigami.py": r"x1 +0\.3[012].* 0\.5[56].*\nx2 +0\.4[345].*\nx3 .* 0\.2[45]",
    "precision_study.py": r"repeatability +SD (0\.[89]|1\.[01])",
    "uncertain_queue.py": r"uncertain rates: \d",
    "searle.py": r"0\.3014",
    "embedding/in_numba.py": r"between = 0\.08[234]",
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def anchors_of(page):
    """Returns the anchors that GitHub and the site make of a page's headings."""
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#{1,3} (.+)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_page(page, capsys):
    """A page's examples share their names, and each prints just the text block that follows it."""
    namespace = {"__name__": "example"}
    for code, output in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        assert capsys.readouterr().out == output


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    prose = re.sub(
        r"^    .*|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.MULTILINE
    )  # Formulas look like links.
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_the_sources_cite_pages_and_sections_that_exist():
    sources = [path for kind in ("py", "pxi") for path in ROOT.glob(f"varce/**/*.{kind}")]
    text = "".join(path.read_text("utf-8") for path in sources)
    cited = re.findall(r'(?:"([^"\n]+)"\s+in\s+)?(docs/[\w/-]+\.md)', text)
    assert cited
    for section, path in cited:
        page = (ROOT / path).read_text("utf-8")
        assert not section or f"# {section}" in page, (path, section)


def test_docstrings():
    public = [getattr(varce, name) for name in varce.__all__]
    public += [member for owner in public for _, member in inspect.getmembers(owner, callable)]
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for text in {x.__doc__ for x in public if "varce." in (x.__doc__ or "")}:
        runner.run(parser.get_doctest(inspect.cleandoc(text), {"varce": varce}, "", None, 0))
    sources = Path(varce.__file__).parent.rglob("*.py")
    assert runner.tries == sum(path.read_text("utf-8").count(">>> ") for path in sources)
    assert runner.failures == 0


def sections_of(thing):
    return set(re.findall(r"^(\w+)\n-{3,}$", inspect.getdoc(thing), re.MULTILINE))


@pytest.mark.parametrize("name", [name for name in varce.__all__ if callable(getattr(varce, name))])
def test_every_public_name_is_documented_in_full(name):
    thing = getattr(varce, name)
    assert "Examples" in sections_of(thing)
    public = inspect.getmembers_static(thing) if inspect.isclass(thing) else []
    members = [each for key, each in public if not key.startswith("_")]
    assert all(inspect.getdoc(each) for each in members if isinstance(each, property))
    functions = [each for each in members if inspect.isfunction(each)]
    is_design = inspect.isclass(thing) and issubclass(thing, varce.Design) and name != "Design"
    if inspect.isfunction(thing) or is_design or name in ("Study", "Accumulator"):
        assert {"Notes", "References"} <= sections_of(thing)
        assert inspect.isclass(thing) or "Returns" in sections_of(thing)
        functions.append(thing)
    for function in functions:
        listed = re.findall(r"^[\w, ]+(?= :|$)", inspect.getdoc(function), re.MULTILINE)
        assert set(inspect.signature(function).parameters) - {"self"} <= set(
            ", ".join(listed).split(", ")
        )


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in varce.__all__ if not re.search(rf"`(varce\.)?{name}\b", text)] == []
    listed = re.findall(
        r"^ +(\w+)$", (ROOT / "docs/reference.rst").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted([*varce.__all__, "capi"])


@pytest.mark.parametrize("name", PRINTS)
def test_example(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "picture.png"])
    runpy.run_path(ROOT / "examples" / name)
    assert re.search(PRINTS[name], capsys.readouterr().out)


@pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")
@pytest.mark.slow
def test_an_external_program_over_several_processes(tmp_path):
    script = ROOT / "examples/external_program.py"
    *nights, last = (run_python(tmp_path, script, "nights") for _ in range(4))
    assert all(night.startswith("ran ") for night in nights)
    between, within = (
        float(re.search(rf"\n{name} +(\S+)", last)[1]) for name in ("between", "within")
    )
    # Four standard errors of each, for uniform noise of variance 3.
    assert (abs(between - 1) < 0.15, abs(within - 3) < 0.1, "Caution" in last) == (
        True,
        True,
        False,
    )


def test_the_readme_shows_the_quick_start(tmp_path):
    assert run_python(tmp_path, ROOT / "examples/quickstart.py") in PAGES[0].read_text("utf-8")
