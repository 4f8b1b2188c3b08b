"""Builds the compiled core. Set VARCE_CHECKED=1 for bounds checks and debug symbols."""

import os
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("VARCE_CHECKED") == "1"

# A user's CFLAGS replaces Python's own, so the optimisation level has to be stated here.
# Fused multiply-add stays off: it would make the rounding depend on the CPU.
GCC_FLAGS = ["-O3", "-ffp-contract=off", "-fno-trapping-math", "-g" if CHECKED else "-g0"]
MSVC_FLAGS = ["/O2", "/fp:precise"]


class BuildWithFlags(build_ext):
    def build_extensions(self) -> None:
        flags = MSVC_FLAGS if self.compiler.compiler_type == "msvc" else GCC_FLAGS
        for extension in self.extensions:
            extension.extra_compile_args = flags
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
