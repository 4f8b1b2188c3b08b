"""Builds the Cython and C examples: python setup.py build_ext --inplace"""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

import varce

headers = [varce.get_include()]
in_cython = Extension("in_cython", ["in_cython.pyx"], include_dirs=headers)
in_c = Extension("in_c", ["in_c.c"], include_dirs=headers)

# An editable install is not on sys.path, where Cython looks for varce/capi.pxd.
packages = [str(Path(varce.__file__).parents[1])]
setup(ext_modules=[*cythonize([in_cython], include_path=packages, language_level=3), in_c])
