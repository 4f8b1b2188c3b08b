"""The functions of varce.h as ctypes objects, which Numba's ``@njit`` can call.

An accumulator is passed as ``Accumulator.address``, and an array as ``array.ctypes``. The arrays
must be contiguous, of float64 for values and int64 for sizes: a pointer cannot be checked.
Each function but `varce_destroy` returns a status.
"""

from ctypes import CFUNCTYPE, c_double, c_int, c_int64, c_void_p
from typing import Any

from varce._core import function_addresses

VARCE_OK = 0
VARCE_NOT_FINITE = 1
VARCE_OUT_OF_RANGE = 2
VARCE_BAD_SIZE = 3
VARCE_BAD_ARGUMENT = 4
VARCE_NO_MEMORY = 5
VARCE_CANNOT_MERGE = 6
VARCE_TOO_FEW_GROUPS = 7
VARCE_NO_REPLICATES = 8
VARCE_NOT_IMPORTED = 9

VARCE_ANOVA = 0
VARCE_2TS = 1


def _function(name: str, *arguments: Any, returns: Any = c_int) -> Any:
    return CFUNCTYPE(returns, *arguments)(function_addresses[name])


varce_create = _function("create", c_int, c_void_p)
varce_destroy = _function("destroy", c_void_p, returns=None)
varce_add_group = _function("add_group", c_void_p, c_void_p, c_int64)
varce_add_groups = _function("add_groups", c_void_p, c_void_p, c_void_p, c_int64)
varce_add_summary = _function("add_summary", c_void_p, c_int64, c_double, c_double)
varce_merge = _function("merge", c_void_p, c_void_p)
varce_result = _function("result", c_void_p, c_void_p, c_void_p, c_void_p)
