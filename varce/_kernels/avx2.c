/* The AVX2 variants: the generated source, compiled a second time with vectors of four doubles.
 * The module's own entry is made private here, so the compiler keeps only the loops named below. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "platform.h"

#if VARCE_HAS_AVX2_VARIANT

#undef PyMODINIT_FUNC
#define PyMODINIT_FUNC static __attribute__((unused)) PyObject *
#define __pyx_module_is_main_varce___core varce_avx2_is_main
#define VARCE_WIDE_LANES
#include "varce/_core.c"

#define VARCE_AVX2 __attribute__((target("avx2"), flatten))
VARCE_AVX2 int varce_feed_avx2(void *state, void *source) { return varce_feed(state, source); }
VARCE_AVX2 void varce_sum_sheet_avx2(void *sheet) { varce_sum_sheet(sheet); }
VARCE_AVX2 void varce_sum_bins_avx2(void *bins) { varce_sum_bins(bins); }

#endif
