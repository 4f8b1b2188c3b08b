# The compiled interface to varce.Accumulator. Each function is described in varce.h.
# Add varce.get_include() to the extension's include_dirs, and call varce_import() first.

cdef extern from "varce.h" nogil:
    """
    /* Checks the type of the sizes that Cython passes to varce_add_groups. */
    #if defined(__cplusplus)
    static inline const int64_t *varce_sizes(const int64_t *sizes) { return sizes; }
    /* A template, since long long may be the very same type. */
    template <int = 0> static inline const int64_t *varce_sizes(const long long *sizes) {
        return reinterpret_cast<const int64_t *>(sizes);
    }
    #elif defined(__GNUC__) || __STDC_VERSION__ >= 201112L
    #define varce_points_to(p, type) _Generic((p), type *: 1, const type *: 1, default: 0)
    #define varce_sizes(p) ((void)sizeof(struct { int sizes_must_be_64_bit_integers : ( \\
        varce_points_to(p, int64_t) || varce_points_to(p, long long) || varce_points_to(p, void) \\
    ); }), (const int64_t *)(p))
    #else
    #define varce_sizes(p) (p)
    #endif
    #define varce_add_groups(acc, x, sizes, n) (varce_add_groups)(acc, x, varce_sizes(sizes), n)
    """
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
    # sizes points to int64_t, long long or varce_int64. To Cython these are different types, and no
    # one declaration admits just them, so it is the C compiler that refuses any other pointer.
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
