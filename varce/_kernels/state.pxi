# The one state behind fit, simulate and Accumulator.
# Uses: groups, rows, two_timescale.

cdef enum:
    PAIRS = 2  # Follows VARCE_ANOVA and VARCE_2TS; the public interface does not offer it.

cdef extern from *:
    # Standard errors need the squares of variances.
    const double MAX_VARIANCE "1e145"
    const double MIN_VARIANCE "1e-145"


cdef struct State:
    int method
    long lock
    double n_groups, n_obs
    double pivot  # A value from the data. Means are kept relative to it.
    double offsets  # For pairs: the sum of each group's mean less its first value.
    Scan scan
    Rows rows


cdef inline void lock_state(State* state) noexcept nogil:
    # Held briefly as a rule, and never while waiting for the GIL, so spinning beats a system lock.
    while not try_lock(&state.lock):
        yield_cpu()


cdef inline State empty_state(int method, double start) noexcept nogil:
    cdef State state
    memset(&state, 0, sizeof(State))
    state.method = method
    state.scan.start = start
    return state


cdef inline int check_row(Row row) noexcept nogil:
    if not (isfinite(row.mean) and isfinite(row.squares)):
        return VARCE_NOT_FINITE
    if row.mean * row.mean + row.dd / row.count + row.squares / row.size <= MAX_VARIANCE:
        return VARCE_OK
    return VARCE_OUT_OF_RANGE


cdef inline int check_rows(const Rows* rows, double shift) noexcept nogil:
    cdef Py_ssize_t i
    cdef Row row
    cdef int status = VARCE_OK
    for i in range(rows.capacity):
        row = rows.slots[i]
        if row.size and status == VARCE_OK:
            row.mean += shift
            status = check_row(row)
    return status


cdef inline void count_groups(
    State* state, const double* means, const double* offsets, const int64_t* sizes,
    Py_ssize_t step, Py_ssize_t count,
) noexcept nogil:
    """Everything but the rows. Group i has sizes[i * step] values."""
    cdef Scan scan
    cdef int64_t values = 0
    cdef Py_ssize_t i
    if state.method == VARCE_2TS:
        scan = state.scan  # A copy can stay in registers.
        for i in range(count):
            scan_group(&scan, state.n_obs + values, sizes[i * step], means[i])
            values += sizes[i * step]
        state.scan = scan
    else:
        for i in range(count):
            values += sizes[i * step]
    if state.method == PAIRS:
        state.offsets += sum_of(offsets, count)
    state.n_groups += count
    state.n_obs += values


cdef inline int add_group(State* state, Group group) noexcept nogil:
    """Add one group, or change nothing. The caller holds the lock."""
    cdef double pivot = state.pivot if state.n_groups else group.first
    cdef double mean = mean_of(group, pivot)
    cdef Row row = row_of_one(<int64_t>group.size, mean, group.squares)
    cdef int status = check_row(row)
    if status == VARCE_OK and group.size > MAX_VALUES - state.n_obs:
        status = VARCE_BAD_SIZE
    if status == VARCE_OK:
        status = reserve_rows(&state.rows, 1)
    if status == VARCE_OK:
        state.pivot = pivot
        put_row(&state.rows, row)
        count_groups(state, &mean, &group.offset, &row.size, 0, 1)
    return status


cdef bint can_follow(const State* state, const State* later) noexcept nogil:
    if state.method != later.method:
        return False
    return state.method != VARCE_2TS or later.scan.start == state.scan.start + state.n_obs


cdef int merge_state(State* state, const State* later) noexcept nogil:
    """Add the groups of a state that no one else is using, or change nothing."""
    cdef double pivot = state.pivot if state.n_groups else later.pivot
    cdef double shift = later.pivot - pivot
    cdef Py_ssize_t i
    cdef Row row
    if not can_follow(state, later):
        return VARCE_CANNOT_MERGE
    if later.n_obs > MAX_VALUES - state.n_obs:
        return VARCE_BAD_SIZE
    if check_rows(&later.rows, shift) != VARCE_OK:
        return VARCE_OUT_OF_RANGE
    if reserve_rows(&state.rows, later.rows.used) != VARCE_OK:
        return VARCE_NO_MEMORY
    for i in range(later.rows.capacity):
        row = later.rows.slots[i]
        if row.size:
            row.mean += shift
            put_row(&state.rows, row)
    if state.method == VARCE_2TS and later.n_groups:
        append_scan(&state.scan, later.scan, later.n_obs, shift)
    state.pivot = pivot
    state.offsets += later.offsets
    state.n_groups += later.n_groups
    state.n_obs += later.n_obs
    return VARCE_OK


cdef int snapshot(State* state, State* out) noexcept nogil:
    """Copy a shared state. The caller frees out.rows.slots."""
    cdef Row* slots
    lock_state(state)
    slots = <Row*>calloc(state.rows.capacity + 1, sizeof(Row))
    if slots != NULL:
        out[0] = empty_state(state.method, 0)
        out.n_groups, out.n_obs = state.n_groups, state.n_obs
        out.pivot, out.offsets, out.scan = state.pivot, state.offsets, state.scan
        out.rows = Rows(slots, state.rows.capacity, state.rows.used)
        if state.rows.used:
            memcpy(slots, state.rows.slots, state.rows.capacity * sizeof(Row))
    unlock(&state.lock)
    return VARCE_OK if slots != NULL else VARCE_NO_MEMORY


cdef int merge_shared(State* state, State* other) noexcept nogil:
    """Merge between states that others may be using. One lock at a time cannot deadlock."""
    cdef State copy
    cdef int status = snapshot(other, &copy)
    if status == VARCE_OK:
        lock_state(state)
        status = merge_state(state, &copy)
        unlock(&state.lock)
        free(copy.rows.slots)
    return status
