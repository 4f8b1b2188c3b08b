# The compiled interface to varce.Accumulator. Each function is described in varce.h.
# Add varce.get_include() to the extension's include_dirs, and call varce_import() first.

cdef extern from "varce.h" nogil:
    ctypedef long long varce_int64 "int64_t"

    ctypedef struct varce_accumulator:
        pass

    enum:
        VARCE_OK
        VARCE_NOT_FINITE
        VARCE_OUT_OF_RANGE
        VARCE_BAD_SIZE
        VARCE_BAD_ARGUMENT
        VARCE_NO_MEMORY
        VARCE_CANNOT_MERGE
        VARCE_TOO_FEW_GROUPS
        VARCE_NO_REPLICATES
        VARCE_NOT_IMPORTED

    enum:
        VARCE_ANOVA
        VARCE_2TS

    int varce_create(int method, varce_accumulator** out) noexcept
    void varce_destroy(varce_accumulator* acc) noexcept
    int varce_add_group(varce_accumulator* acc, const double* values, varce_int64 size) noexcept
    # `sizes` points to 64-bit integers. Cython has several types for those and mixes none of them,
    # so the check is left to the C compiler.
    int varce_add_groups(
        varce_accumulator* acc, const double* values, const void* sizes, varce_int64 n_groups
    ) noexcept
    int varce_add_summary(
        varce_accumulator* acc, varce_int64 size, double mean, double variance
    ) noexcept
    int varce_merge(varce_accumulator* acc, varce_accumulator* other) noexcept
    int varce_result(
        varce_accumulator* acc, double* between, double* within, double* standard_error
    ) noexcept

cdef extern from "varce.h":
    int varce_import() except -1
    varce_accumulator* varce_from_python(object accumulator) except NULL
    object varce_to_python(varce_accumulator* acc)
