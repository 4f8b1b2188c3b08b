"""The hot loops. Each included file has one job, and may use the first two.

It names any others that it uses in its opening comment. They come before it here.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.dict cimport PyDict_Next
from cpython.exc cimport PyErr_CheckSignals
from cpython.list cimport PyList_GET_ITEM
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer, PyCapsule_New
from cython cimport final, floating
from libc.float cimport DBL_EPSILON
from libc.math cimport (
    INFINITY, M_PI, M_SQRT1_2, NAN, atan2, ceil, copysign, cos, cosh, erfc, exp, expm1, fabs, floor,
    hypot, isfinite, log, log1p, pow, remainder, sin, sinh, sqrt, tan, trunc,
)
from libc.stdint cimport (
    INT32_MAX, INT64_MAX, UINT32_MAX, UINT64_MAX, int8_t, int16_t, int32_t, int64_t, uint8_t,
    uint16_t, uint32_t, uint64_t,
)
from libc.stdlib cimport calloc, free, qsort
from libc.string cimport memcmp, memcpy, memset

from varce.capi cimport (
    VARCE_2TS, VARCE_ANOVA, VARCE_BAD_ARGUMENT, VARCE_BAD_SIZE, VARCE_CANNOT_MERGE,
    VARCE_NO_MEMORY, VARCE_NO_REPLICATES, VARCE_NOT_FINITE, VARCE_OK, VARCE_OUT_OF_RANGE,
    VARCE_TOO_FEW_GROUPS,
)

from math import comb
from operator import is_
from threading import RLock
from weakref import getweakrefcount

import numpy as np

from varce._base import records


cdef extern from "platform.h" nogil:
    void prefetch "varce_prefetch"(const void* base, Py_ssize_t bytes_ahead)
    bint try_lock "varce_try_lock"(long* flag)
    void unlock "varce_unlock"(long* flag)
    void yield_cpu "varce_yield"()
    bint cpu_has_avx2 "varce_cpu_has_avx2"()
    int feed_avx2 "varce_feed_avx2"(void* state, void* source)
    void sum_sheet_avx2 "varce_sum_sheet_avx2"(void* sheet)
    void sum_bins_avx2 "varce_sum_bins_avx2"(void* bins)

cdef extern from * nogil:
    bint unlikely(bint condition)  # Cython's own hint to the compiler.

cdef extern from "lanes.h" nogil:
    ctypedef struct lanes:
        pass
    lanes lanes_of(double a, double b, double c, double d)
    lanes repeat "lanes_all"(double x)
    lanes load "lanes_load"(const void* x)  # Macros, which take doubles or floats.
    lanes load_every "lanes_every"(const void* x, Py_ssize_t step)
    void store "lanes_store"(double* out, lanes v)
    lanes add "lanes_add"(lanes u, lanes v)
    lanes sub "lanes_sub"(lanes u, lanes v)
    lanes mul "lanes_mul"(lanes u, lanes v)
    lanes div "lanes_div"(lanes u, lanes v)
    lanes keep_first "lanes_first"(lanes v, Py_ssize_t n)
    lanes evens "lanes_evens"(lanes u, lanes v)
    lanes odds "lanes_odds"(lanes u, lanes v)
    lanes fold "lanes_fold"(lanes u, lanes v)
    lanes finish "lanes_finish"(lanes u, lanes v)
    double lane "lanes_at"(lanes v, Py_ssize_t i)
    double total_of "lanes_total"(lanes v)


include "_kernels/buffers.pxi"
include "_kernels/shared.pxi"
include "_kernels/groups.pxi"
include "_kernels/batch.pxi"
include "_kernels/rows.pxi"
include "_kernels/queues.pxi"
include "_kernels/two_timescale.pxi"
include "_kernels/state.pxi"
include "_kernels/feed.pxi"
include "_kernels/estimators.pxi"
include "_kernels/tally.pxi"
include "_kernels/outputs.pxi"
include "_kernels/columns.pxi"
include "_kernels/counts.pxi"
include "_kernels/variates.pxi"
include "_kernels/sampler.pxi"
include "_kernels/candidates.pxi"
include "_kernels/likelihood.pxi"
include "_kernels/integers.pxi"
include "_kernels/scatter.pxi"
include "_kernels/encode.pxi"
include "_kernels/paths.pxi"
include "_kernels/levels.pxi"
include "_kernels/cells.pxi"
include "_kernels/sweep.pxi"
include "_kernels/fronts.pxi"
include "_kernels/ratings.pxi"
include "_kernels/strata.pxi"
include "_kernels/terms.pxi"
include "_kernels/smoothing.pxi"
include "_kernels/embedding.pxi"
include "_kernels/chisquare.pxi"
include "_kernels/inversion.pxi"
include "_kernels/copying.pxi"
