import importlib.metadata
import inspect
import pickle
import re
import shutil
import typing
from pathlib import Path

import pytest
from support import ROOT, run_python

import varce

PACKAGE = Path(varce.__file__).parent
# A module may import only from an earlier line of this list, or from its own package.
FLOW = [
    {"_types", "_checks", "_extras", "_records", "_package"},
    {"_estimators", "_parallel", "_streams", "_plots"},
    {"_core"},
    {"_input", "_storage"},
    {"_tallying", "_sheets", "_column_effect"},
    {"_screening", "_inference"},
    {"_result"},
    {"_run_design"},
    {"_sorted_runs"},
    {
        "_fit",
        "_nested",
        "_sensitivity",
        "_effects",
        "_chart",
        "_accumulator",
        "_simulation",
        "_distribution",
    },
    {"capi", "problems", "reference", "_deferred"},
]
STAGE = {name: number for number, names in enumerate(FLOW) for name in names}
# The same within the reading of input.
INPUT_FLOW = [
    {"containers", "native"},
    {"columns", "alignment"},
    {"numbers", "codes"},
    {"sizes", "tables", "times", "arrow_labels"},
    {"outputs", "labels", "paths"},
    {"forms", "ordinal"},
    {"missing", "suspicions"},
    {"grouped", "summaries"},
    {"nested", "runs"},
]
IMPORT = re.compile(r"^ *(?:from (varce[.\w]*) import (\([^)]*|.*)|import (varce[.\w]*))", re.M)


def imported_by(text):
    """Each import as a path within the package. It reads Cython too, which `ast` cannot."""
    for package, names, module in IMPORT.findall(text):
        for name in re.findall(r"\w+", names) if package == "varce" else [""]:
            yield f"{package or module}.{name}".rstrip(".").split(".")[1:] or ["varce"]


def against_the_flow(own, text):
    later = len(FLOW)  # What `varce` itself offers comes after everything.
    return [n for n, *_ in imported_by(text) if n != own and STAGE.get(n, later) >= STAGE[own]]


def test_imports_follow_the_flow():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert against_the_flow(own, path.read_text()) == [], path
    sources = [ROOT / "varce/_core.pyx", *ROOT.glob("varce/_kernels/*.pxi")]
    assert against_the_flow("_core", "\n".join(path.read_text() for path in sources)) == []
    for path in PACKAGE.glob("_inference/**/*.py"):
        assert "_input" not in {name for name, *_ in imported_by(path.read_text())}, path
    assert list(imported_by((PACKAGE / "reference.py").read_text())) == [["_types"]]


def test_input_is_read_in_one_direction():
    step = {name: number for number, names in enumerate(INPUT_FLOW) for name in names}
    for name in step:
        used = imported_by((PACKAGE / f"_input/{name}.py").read_text())
        assert all(step[path[1]] < step[name] for path in used if path[0] == "_input"), name
    assert {path.stem for path in PACKAGE.glob("_input/[a-z]*.py")} == step.keys()


@pytest.mark.parametrize(
    ("own", "line"),
    [
        ("_core", "    from varce import Accumulator"),
        ("_effects", "from varce._fit import fit"),
        ("_input", "import varce._result.estimate"),
        ("_input", "import varce"),
        ("_input", "from varce import (\n    _checks,\n    _tallying,\n)"),
    ],
)
def test_the_flow_refuses(own, line):
    assert len(against_the_flow(own, line)) == 1


def test_a_fit_loads_nothing_but_numpy(tmp_path):
    script = "import sys, varce; varce.fit([1, 2, 3], list('aab')); print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in run_python(tmp_path, "-c", script).split()}
    assert not loaded & {"scipy", "pandas", "polars", "pyarrow", "matplotlib", "tqdm"}


def test_deferred_names_are_there_for_every_first_use(tmp_path):
    check = "import sys, pickle, varce; assert 'varce._simulation' not in sys.modules; "
    stored = pickle.dumps(varce.Fixed(3))
    assert b"_simulation" not in stored
    for use, printed in [
        (f"print(pickle.dumps(pickle.loads({stored!r})))", repr(stored)),
        ("from varce import *; print(simulate.__name__)", "simulate"),
        ("print('Study' in dir(varce), hasattr(varce, 'Studies'))", "True False"),
    ]:
        assert run_python(tmp_path, "-c", check + use).strip() == printed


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
