# The functions behind varce.h, published as one table of pointers.
# Uses: groups, state, feed, estimators, tally.


cdef int name_failure(int status, const double* values, int64_t count) noexcept nogil:
    """Finite values can overflow on the way to their sums; that is a matter of range."""
    cdef int64_t i
    if status != VARCE_NOT_FINITE:
        return status
    for i in range(count):
        if not isfinite(values[i]):
            return VARCE_NOT_FINITE
    return VARCE_OUT_OF_RANGE


cdef int api_create(int method, State** out) noexcept nogil:
    if out == NULL or method not in (VARCE_ANOVA, VARCE_2TS):
        return VARCE_BAD_ARGUMENT
    out[0] = <State*>calloc(1, sizeof(State))
    if out[0] == NULL:
        return VARCE_NO_MEMORY
    out[0].method = method
    return VARCE_OK


cdef void api_destroy(State* state) noexcept nogil:
    if state != NULL:
        free(state.rows.slots)
        free(state)


cdef int api_add_group(State* state, const double* values, int64_t size) noexcept nogil:
    return name_failure(add_values(state, values, size), values, size)


cdef int api_add_groups(
    State* state, const double* values, const int64_t* sizes, int64_t n_groups
) noexcept nogil:
    cdef Source source = Source(values, b"d", 0, sizes, 0, n_groups, 0)
    cdef int64_t i
    if state == NULL or n_groups < 0 or (n_groups and (values == NULL or sizes == NULL)):
        return VARCE_BAD_ARGUMENT
    for i in range(n_groups):
        if not 1 <= sizes[i] <= <int64_t>MAX_VALUES - source.length:
            return VARCE_BAD_SIZE
        source.length += sizes[i]
    return name_failure(feed_shared(state, &source), values, source.length)


cdef int api_add_summary(State* state, int64_t size, double mean, double variance) noexcept nogil:
    cdef double[2] given = [mean, variance if size > 1 else 0]
    if state == NULL or given[1] < 0:
        return VARCE_BAD_ARGUMENT
    if not 1 <= size <= <int64_t>MAX_VALUES:
        return VARCE_BAD_SIZE
    cdef double squares = max((size - 1) * given[1], FAINT) if given[1] > 0 else given[1]
    return name_failure(add_shared(state, Group(size, mean, 0, squares)), given, 2)


cdef int api_merge(State* state, State* other) noexcept nogil:
    if state == NULL or other == NULL:
        return VARCE_BAD_ARGUMENT
    return VARCE_CANNOT_MERGE if state.method == VARCE_2TS else merge_shared(state, other)


cdef int api_result(State* state, double* between, double* within, double* error) noexcept nogil:
    cdef Moments moments
    if state == NULL or between == NULL or within == NULL or error == NULL:
        return VARCE_BAD_ARGUMENT
    cdef int status = estimate(state, &moments)
    if status == VARCE_OK:
        between[0], within[0], error[0] = moments.between, moments.within, sqrt(moments.var_between)
    return status


cdef object accumulator_class = None


def use_accumulator_class(kind):
    """The Python class around a tally announces itself here, when varce is imported."""
    global accumulator_class
    accumulator_class = kind


cdef State* api_from_python(object accumulator) except NULL:
    if not isinstance(accumulator, accumulator_class):
        raise TypeError(f"expected a varce.Accumulator, got {type(accumulator).__name__}")
    cdef Tally tally = accumulator._tally
    return &tally.state


cdef object api_to_python(State* state):
    if state == NULL:
        raise ValueError("the accumulator is a null pointer")
    return accumulator_class._holding(tally_from(state))


# In the order of varce_function_table, after its size.
cdef void* api_table[10]
api_table[:] = [
    <void*>sizeof(api_table),
    <void*>api_create,
    <void*>api_destroy,
    <void*>api_add_group,
    <void*>api_add_groups,
    <void*>api_add_summary,
    <void*>api_merge,
    <void*>api_result,
    <void*>api_from_python,
    <void*>api_to_python,
]
function_table = PyCapsule_New(api_table, "varce._core.function_table", NULL)
function_addresses = {
    name: <size_t>api_table[i + 1]
    for i, name in enumerate(
        ["create", "destroy", "add_group", "add_groups", "add_summary", "merge", "result"]
    )
}
