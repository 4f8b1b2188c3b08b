"""Builds the compiled core. Set VARCE_CHECKED=1 for bounds checks and debug symbols."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("VARCE_CHECKED") == "1"

# A user's CFLAGS replaces Python's own, so the optimisation level has to be stated here.
# Fused multiply-add stays off: it would make the rounding depend on the CPU.
GCC_FLAGS = ["-O3", "-ffp-contract=off", "-fno-trapping-math", "-g" if CHECKED else "-g0"]
MSVC_FLAGS = ["/O2", "/fp:precise"]


def side_by_side(compile_files: Callable[..., list[str]]) -> Callable[..., list[str]]:
    """Returns the same function with a thread for each file. setuptools takes them in turn."""

    def compile_each(sources: list[str], **options: Any) -> list[str]:
        with ThreadPoolExecutor() as pool:
            objects = pool.map(lambda source: compile_files([source], **options), sources)
        return [name for names in objects for name in names]

    return compile_each


class BuildWithFlags(build_ext):
    def build_extensions(self) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        if not is_msvc:  # MSVC's driver sets itself up in its first call.
            self.compiler.compile = side_by_side(self.compiler.compile)
        for extension in self.extensions:
            extension.extra_compile_args = MSVC_FLAGS if is_msvc else GCC_FLAGS
        super().build_extensions()


core = Extension(
    "varce._core",
    ["varce/_core.pyx", "varce/_kernels/avx2.c"],
    include_dirs=["varce/include", "varce/_kernels", "build"],
    depends=glob("varce/*/*.h"),
    define_macros=[("CYTHON_CCOMPLEX", "0")],
)

setup(
    cmdclass={"build_ext": BuildWithFlags},
    ext_modules=cythonize(
        [core],
        build_dir="build",
        force=True,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
)
