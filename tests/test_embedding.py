import ctypes
import importlib.util
import os
import re
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from support import ROOT, TESTS, assert_same, grouped, run_python

import varce
from varce import capi

TABLE = grouped([6] * 500).reshape(500, 6)


def load(path):
    spec = importlib.util.spec_from_file_location(path.name.partition(".")[0], path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = os.environ.get("VARCE_BUILT_EXAMPLES")  # For a platform with no compiler.
    if not folder:
        folder = shutil.copytree(ROOT / "examples/embedding", tmp_path_factory.mktemp("e") / "x")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CFLAGS", "-O0")
            run_python(folder, "setup.py", "build_ext", "--inplace")
    paths = [path for path in Path(folder).resolve().iterdir() if path.suffix in (".so", ".pyd")]
    return {path.name.partition(".")[0]: load(path) for path in paths}


@pytest.mark.parametrize("method", ["anova", "2ts"])
@pytest.mark.slow
def test_cython_example(built, method):
    accumulator = varce.Accumulator(method)
    built["in_cython"].add_rows(accumulator, TABLE)
    assert_same(accumulator.result(), varce.fit(TABLE, method=method))
    with pytest.raises(ValueError, match=f"row 0 was refused with status {capi.VARCE_NOT_FINITE}"):
        built["in_cython"].add_rows(accumulator, TABLE * np.nan)
    with pytest.raises(TypeError, match=r"expected a varce\.Accumulator"):
        built["in_cython"].add_rows(None, TABLE)


@pytest.mark.slow
def test_cython_example_with_sizes(built):
    accumulator = varce.Accumulator()
    built["in_cython"].add_ragged(accumulator, TABLE[0], np.array([1, 2, 3]))
    assert_same(accumulator.result(), varce.fit(TABLE[0], sizes=[1, 2, 3]))


SIZES_FROM_CYTHON = """
from libc.stdint cimport int32_t, int64_t
from varce.capi cimport varce_add_groups, varce_from_python, varce_import, varce_int64

varce_import()
"""
ADD_WITH_SIZES = """
def add_{0}(accumulator):
    cdef double[3] x = [1, 2, 4]
    cdef {1}[2] own = [1, 2]
    cdef const {1}* given = own
    acc = varce_from_python(accumulator)
    return [
        varce_add_groups(acc, &x[0], given, 2),
        varce_add_groups(acc, &x[0], own, 2),
        varce_add_groups(acc, NULL, NULL, 0),
    ]
"""


@pytest.mark.parametrize("compiler", ["cc -x c", "c++ -x c++"])
@pytest.mark.slow
def test_cython_takes_sizes_of_every_64_bit_type_and_no_other(compiler, tmp_path):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"needs {compiler.split()[0]}")

    def build(name, types):
        functions = [ADD_WITH_SIZES.format(*pair) for pair in enumerate(types)]
        (tmp_path / f"{name}.pyx").write_text(SIZES_FROM_CYTHON + "".join(functions))
        packages = Path(varce.__file__).parents[1]
        run_python(tmp_path, "-m", "cython", "-3", "-I", packages, f"{name}.pyx")
        includes = ["-I", varce.get_include(), "-isystem", sysconfig.get_path("include")]
        command = [*compiler.split(), f"{name}.c", *includes, "-shared", "-fPIC", f"-o{name}.so"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    done = build("wide", ["int64_t", "long long", "varce_int64"])
    assert done.returncode == 0, done.stderr
    module, accumulator = load(tmp_path / "wide.so"), varce.Accumulator()
    for add in (module.add_0, module.add_1, module.add_2):
        assert add(accumulator) == [capi.VARCE_OK] * 3
    assert_same(accumulator.result(), varce.fit([[1], [2, 4]] * 6))
    assert "varce_sizes" in build("narrow", ["int32_t"]).stderr
    assert not (tmp_path / "narrow.so").exists()


def test_the_compiled_standard_error_of_two_groups():
    accumulator, out = varce.Accumulator(), np.zeros(3)
    accumulator.add_groups([[10.1, 10.3, 9.9, 10.2], [12.0, 12.4, 11.8, 12.1]])
    capi.varce_result(accumulator.address, *(out[i:].ctypes.data for i in range(3)))
    assert out[2] == pytest.approx(2.69, rel=0.015)


def test_threads_without_the_gil_lose_nothing(built):
    accumulator, table = varce.Accumulator(), np.tile(TABLE, (400, 1))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(built["in_cython"].add_rows, [accumulator] * 4, np.split(table, 4)))
    assert_same(accumulator.result(), varce.fit(table), rtol=1e-11)


def test_c_example(built):
    result = built["in_c"].simulate(20_000).result()
    assert result.n_obs == 200_000
    assert abs(result.between - 1 / 12) < 4 * result.standard_error < 0.005


@pytest.mark.parametrize("compiler", ["cc -std=c99 -pedantic -x c", "c++ -x c++"])
def test_every_function_of_the_header(compiler, tmp_path):
    if folder := os.environ.get("VARCE_BUILT_EXAMPLES"):
        return check_every_function(Path(folder, f"header-{compiler.split()[0]}.lib").resolve())
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"needs {compiler.split()[0]}")
    includes = ["-I", varce.get_include(), "-isystem", sysconfig.get_path("include")]
    flags = ["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o", tmp_path / "header.so"]
    subprocess.run([*compiler.split(), TESTS / "every_function.c", *includes, *flags], check=True)
    return check_every_function(tmp_path / "header.so")


def check_every_function(library):
    out = (ctypes.c_double * 3)()
    assert ctypes.PyDLL(str(library)).use_every_function(out) == 0
    expected = varce.fit([[1, 2, 4], [1], [2, 4], [7, 9]])
    assert list(out) == pytest.approx([expected.between, expected.within, expected.standard_error])


def test_constants_agree_in_all_three_interfaces():
    header = Path(varce.get_include(), "varce.h").read_text()
    constants = {name: int(value) for name, value in re.findall(r"(VARCE_\w+) = (\d+)", header)}
    assert constants == {name: x for name, x in vars(capi).items() if name.startswith("VARCE_")}
    declared = Path(varce.__file__).with_name("capi.pxd").read_text()
    assert set(re.findall(r"VARCE_\w+", declared)) == set(constants)


@pytest.mark.slow
def test_every_function_from_numba():
    @numba.njit
    def run(address, values, sizes):
        handle, out = np.zeros(1, np.uintp), np.zeros(3)
        status = capi.varce_create(capi.VARCE_ANOVA, handle.ctypes)
        status += capi.varce_add_groups(handle[0], values.ctypes, sizes.ctypes, sizes.size)
        status += capi.varce_add_summary(handle[0], 2, 8.0, 2.0)
        status += capi.varce_merge(address, handle[0])
        capi.varce_destroy(handle[0])
        return status + capi.varce_result(address, out.ctypes, out[1:].ctypes, out[2:].ctypes), out[
            0
        ]

    accumulator = varce.Accumulator()
    status, between = run(accumulator.address, np.array([1.0, 2, 4]), np.array([1, 2]))
    assert (status, between) == (capi.VARCE_OK, accumulator.result().between)
    assert_same(accumulator.result(), varce.fit([[1], [2, 4], [7, 9]]))


def test_statuses_and_that_a_refusal_changes_nothing():
    accumulator, ordered = varce.Accumulator(), varce.Accumulator("2ts")
    address, out = accumulator.address, ctypes.byref(ctypes.c_double())

    def array(*items, kind=ctypes.c_double):
        return (kind * len(items))(*items)

    assert capi.varce_result(address, out, out, out) == capi.VARCE_TOO_FEW_GROUPS
    accumulator.add_groups([[1], [2]])
    before, sizes = accumulator.to_dict(), array(1, 2, 0, kind=ctypes.c_int64)
    outcomes = {
        capi.VARCE_NO_REPLICATES: [capi.varce_result(address, out, out, out)],
        capi.VARCE_NOT_FINITE: [
            capi.varce_add_group(address, array(1, np.nan), 2),
            capi.varce_add_groups(address, array(1, 2, np.inf), sizes, 2),
            capi.varce_add_summary(address, 2, 0, np.nan),
        ],
        capi.VARCE_OUT_OF_RANGE: [
            capi.varce_add_group(address, array(0, 1e200), 2),
            capi.varce_add_groups(address, array(1e100, 1e100, 1e100), sizes, 2),
            capi.varce_add_summary(address, 9, 0, 1e308),
        ],
        capi.VARCE_BAD_SIZE: [
            capi.varce_add_group(address, array(1), 0),
            capi.varce_add_groups(address, array(1, 2, 3), sizes, 3),
            capi.varce_add_summary(address, 2**53, 0, 1),
        ],
        capi.VARCE_BAD_ARGUMENT: [
            capi.varce_create(2, out),
            capi.varce_add_group(None, array(1), 1),
            capi.varce_add_group(address, None, 1),
            capi.varce_add_groups(address, array(1), None, 1),
            capi.varce_add_summary(address, 2, 0, -1),
            capi.varce_merge(address, None),
            capi.varce_result(address, None, out, out),
        ],
        capi.VARCE_CANNOT_MERGE: [
            capi.varce_merge(address, ordered.address),
            capi.varce_merge(ordered.address, ordered.address),
        ],
    }
    assert all(set(found) == {status} for status, found in outcomes.items()), outcomes
    assert accumulator.to_dict() == before
