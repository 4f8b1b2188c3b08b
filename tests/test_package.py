import ast
import importlib.metadata
import inspect
import shutil
import typing
from pathlib import Path

import pytest
from support import run_python

import varce

PACKAGE = Path(varce.__file__).parent
# A module may import only from its own line of this list, or from an earlier one.
FLOW = [
    {"_types", "_checks", "_extras", "_records", "_estimators"},
    {"_core", "_parallel", "_streams", "_plots", "_package"},
    {"_input", "_storage"},
    {"_tallying"},
    {"_inference"},
    {"_result"},
    {"_fit", "_simulation", "_distribution"},
    {"_effects", "_accumulator", "capi", "problems", "reference"},
]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == "varce":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("varce."):
            yield node.module.split(".")[1]


def test_imports_follow_the_flow():
    stage = {name: number for number, names in enumerate(FLOW) for name in names}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert all(stage[name] <= stage[own] for name in imported_by(path)), path
    assert set(imported_by(PACKAGE / "reference.py")) == {"_types"}


def test_a_fit_loads_nothing_but_numpy(tmp_path):
    script = "import sys, varce; varce.fit([1, 2, 3], list('aab')); print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in run_python(tmp_path, "-c", script).split()}
    assert not loaded & {"scipy", "pandas", "polars", "pyarrow", "matplotlib", "tqdm"}


def test_a_checkout_without_its_binary_explains_itself(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "varce", ignore=shutil.ignore_patterns("*.so"))
    script = "try:\n import varce\nexcept ImportError as error:\n print(error)"
    assert "hiding the installed package" in run_python(tmp_path, "-S", "-c", script)


@pytest.mark.parametrize("name", varce.__all__)
def test_public_names_can_be_inspected(name):
    public = getattr(varce, name)
    assert inspect.getsource(public)
    for member in (public, *vars(public).values()):
        if inspect.isclass(member) or inspect.isfunction(member):
            assert typing.get_type_hints(member).keys() >= inspect.get_annotations(member).keys()


def test_version_and_typing_files():
    assert varce.__version__ == importlib.metadata.version("varce")
    assert all((PACKAGE / name).is_file() for name in ("py.typed", "_core.pyi", "capi.pxd"))
