# Feeds many groups to a state.
# Uses: groups, batch, rows, queues, state.


cdef struct Source:
    const void* data
    char code  # "d" or "f" for values laid end to end, "g" for Group summaries.
    Py_ssize_t length  # Of data.
    const int64_t* sizes  # NULL when every group has `size` values.
    int64_t size
    Py_ssize_t n_groups
    double origin  # Already taken from the values.


cdef inline int feed_equal(State* state, const floating* x, const Source* source) noexcept nogil:
    cdef Batch batch
    cdef Py_ssize_t count, done = 0
    batch.base = state.pivot - source.origin
    while done < source.n_groups:
        count = min(source.n_groups - done, <Py_ssize_t>BATCH)
        fill_equal(&batch, x + done * source.size, source.size, count)
        if put_groups(&state.rows, source.size, batch.means, batch.squares, count) != VARCE_OK:
            return VARCE_NO_MEMORY
        count_groups(state, batch.means, batch.offsets, &source.size, 0, count)
        done += count
    return VARCE_OK


cdef inline int feed_ragged(State* state, const floating* x, const Source* source) noexcept nogil:
    cdef Batch batch
    cdef Queues queues
    cdef Py_ssize_t count, used, done = 0, position = 0
    cdef const int64_t* sizes
    batch.base = state.pivot - source.origin
    clear_queues(&queues)
    while done < source.n_groups:
        sizes, count = source.sizes + done, min(source.n_groups - done, <Py_ssize_t>BATCH)
        used = fill_ragged(&batch, x + position, source.length - position, sizes, count)
        if used < 0:
            return VARCE_BAD_SIZE
        if enqueue(&queues, &state.rows, &batch, sizes, count) != VARCE_OK:
            return VARCE_NO_MEMORY
        count_groups(state, batch.means, batch.offsets, sizes, 1, count)
        done += count
        position += used
    return flush_queues(&queues, &state.rows) if position == source.length else VARCE_BAD_SIZE


cdef inline int feed_values(State* state, const floating* x, const Source* source) noexcept nogil:
    state.pivot = source.origin + x[0]
    return feed_equal(state, x, source) if source.sizes == NULL else feed_ragged(state, x, source)


cdef inline int feed_summaries(State* state, const Source* source) noexcept nogil:
    cdef const Group* groups = <const Group*>source.data
    cdef Batch batch
    cdef Queues queues
    cdef int64_t[BATCH] sizes
    cdef Py_ssize_t count, i = 0
    cdef double room = MAX_VALUES
    while i < source.length - 1 and groups[i].size == 0:
        i += 1
    state.pivot = source.origin + groups[i].first
    batch.base = state.pivot - source.origin
    clear_queues(&queues)
    while i < source.length:
        count = 0
        while i < source.length and count < BATCH:
            if groups[i].size != 0:
                if not 1 <= groups[i].size <= room:
                    return VARCE_BAD_SIZE
                room -= groups[i].size
                sizes[count] = <int64_t>groups[i].size
                put_group(&batch, count, groups[i])
                count += 1
            i += 1
        if count and enqueue(&queues, &state.rows, &batch, sizes, count) != VARCE_OK:
            return VARCE_NO_MEMORY
        count_groups(state, batch.means, batch.offsets, sizes, 1, count)
    return flush_queues(&queues, &state.rows)


cdef inline int feed_baseline "varce_feed"(State* state, const Source* source) noexcept nogil:
    if source.code == b"d":
        return feed_values(state, <const double*>source.data, source)
    if source.code == b"f":
        return feed_values(state, <const float*>source.data, source)
    return feed_summaries(state, source)


cdef int feed(State* state, Source* source) noexcept nogil:
    """Fill an empty state. After a failure it is fit only to be freed."""
    cdef int status
    if source.length == 0:
        return VARCE_BAD_SIZE if source.n_groups else VARCE_OK
    status = feed_avx2(state, source) if avx2_in_use else feed_baseline(state, source)
    return check_rows(&state.rows, 0) if status == VARCE_OK else status
