import importlib.metadata
import inspect
import pickle
import re
import shutil
import typing
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from support import ROOT, run_python

import varce

PACKAGE = Path(varce.__file__).parent
# A folder imports only from the lines above its own, so no job imports another's insides.
LAYERS = [
    {"_base"},
    {"_input", "_report"},
    {"_oneway"},
    {"_tail"},
    {"_components", "_sensitivity", "_simulation", "_distribution"},
    {"capi", "problems", "reference", "_deferred"},
]
LAYER = {name: number for number, names in enumerate(LAYERS) for name in names}
IMPORT = re.compile(r"^ *(?:from (varce[.\w]*) import (\([^)]*|.*)|import (varce[.\w]*))", re.M)


def imported_by(text):
    """Yields each module's name, within varce. It reads Cython too, which `ast` cannot."""
    for package, names, module in IMPORT.findall(text):
        if module:
            yield module
        for name in re.findall(r"(\w+)(?: as \w+)?", names):
            inner = PACKAGE.parent / f"{package}.{name}".replace(".", "/")
            is_module = package == "varce" or inner.is_dir() or inner.with_suffix(".py").exists()
            yield f"{package}.{name}" if is_module else package


def against_the_layers(own, text):
    folders = {[*name.split("."), "varce"][1] for name in imported_by(text)} - {own, "_core"}
    return {name for name in folders - {"_legacy"} if LAYER.get(name, len(LAYERS)) >= LAYER[own]}


def sources():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        if parts[-1] != "__init__":
            yield ".".join(parts), path.read_text("utf-8")


def test_imports_follow_the_layers():
    for name, text in sources():
        if not name.startswith("varce._legacy"):
            assert not against_the_layers(name.split(".")[1], text), name
    kernels = [ROOT / "varce/_core.pyx", *ROOT.glob("varce/_kernels/*.pxi")]
    assert not against_the_layers("_base", "\n".join(path.read_text("utf-8") for path in kernels))
    assert set(imported_by((PACKAGE / "reference.py").read_text("utf-8"))) == {"varce._base.types"}


@pytest.mark.parametrize(
    ("own", "line"),
    [
        ("_base", "    from varce import Accumulator"),
        ("_sensitivity", "from varce._simulation.simulate import simulate"),
        ("_input", "import varce._oneway.fit"),
        ("_input", "import varce"),
        ("_input", "from varce import (\n    _core,\n    _report,\n)"),
    ],
)
def test_the_layers_refuse(own, line):
    assert len(against_the_layers(own, line)) == 1


def test_no_imports_form_a_cycle():
    """Not even for annotations. The readers of old formats are called back only on demand."""
    graph = {name: set(imported_by(text)) for name, text in sources() if "_legacy" not in name}
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


def test_only_the_stored_form_knows_the_insides_of_frugal():
    knowing = {name for name, text in sources() if "varce._simulation.frugal" in text}
    outside = {name for name in knowing if not name.startswith("varce._simulation.frugal")}
    assert outside == {"varce._deferred", "varce._simulation.checkpoint.document"}


@pytest.mark.slow
def test_old_readers_stay_out_of_todays_path(tmp_path):
    script = (
        "import sys, pickle, varce, samples\n"
        "for _ in '12':\n"
        "    result = varce.simulate(samples.outer, samples.inner, 500, checkpoint='run')\n"
        "    samples.finish(varce.Study(samples.outer, 500, checkpoint='study')).told()\n"
        "pickle.loads(pickle.dumps(result))\n"
        "print(*[name for name in sys.modules if name.startswith('varce._legacy.')])"
    )
    assert run_python(tmp_path, "-c", script).split() == ["varce._legacy.modules"]


def test_a_fit_loads_nothing_but_numpy(tmp_path):
    script = "import sys, varce; varce.fit([1, 2, 3], list('aab')); print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in run_python(tmp_path, "-c", script).split()}
    assert not loaded & {"scipy", "pandas", "polars", "pyarrow", "matplotlib", "tqdm"}


@pytest.mark.slow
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
    shutil.copytree(PACKAGE, tmp_path / "varce", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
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
