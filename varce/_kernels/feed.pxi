# Feeds many groups to a state, in batches small enough to stay in the first-level cache.

cdef enum:
    BATCH = 128


cdef struct Source:
    const void* data
    char code  # "d" or "f" for values laid end to end, "g" for Group summaries.
    Py_ssize_t length  # Of data.
    const int64_t* sizes  # NULL when every group has `size` values.
    int64_t size
    Py_ssize_t n_groups
    double origin  # Already taken from the values.


cdef struct Batch:
    double[BATCH] sizes
    double[BATCH] means  # Relative to the pivot.
    double[BATCH] offsets
    double[BATCH] squares
    Py_ssize_t count
    bint uniform  # All groups have sizes[0] values.


cdef inline void put_group(Batch* batch, Py_ssize_t i, Group group, double base) noexcept nogil:
    batch.sizes[i] = group.size
    batch.means[i] = (group.first - base) + group.offset
    batch.offsets[i] = group.offset
    batch.squares[i] = group.squares


cdef inline int absorb(State* state, const Batch* batch) noexcept nogil:
    cdef Py_ssize_t i, bulk = batch.count - batch.count % LANES if batch.uniform else 0
    if reserve_rows(&state.rows, 1 if batch.uniform else batch.count) != VARCE_OK:
        return VARCE_NO_MEMORY
    if bulk:
        put_row(&state.rows, row_of_many(<int64_t>batch.sizes[0], batch.means, batch.squares, bulk))
    for i in range(bulk, batch.count):
        put_row(&state.rows, row_of_one(<int64_t>batch.sizes[i], batch.means[i], batch.squares[i]))
    if batch.uniform and state.method == VARCE_ANOVA:
        state.n_groups += batch.count
        state.n_obs += batch.count * batch.sizes[0]
    else:
        for i in range(batch.count):
            count_group(state, batch.sizes[i], batch.means[i], batch.offsets[i])
    return VARCE_OK


cdef inline void fill_uniform(
    Batch* batch, const floating* x, Py_ssize_t size, double base
) noexcept nogil:
    cdef Py_ssize_t i
    if size == 2:
        for i in range(2 * batch.count * <Py_ssize_t>sizeof(floating) // LINE):
            prefetch(x, LOOK_AHEAD + i * LINE)
        for i in range(batch.count):
            put_group(batch, i, summarise_pair(x + 2 * i), base)
    else:
        for i in range(batch.count):
            put_group(batch, i, summarise(x + i * size, size), base)


cdef inline Py_ssize_t fill_ragged(
    Batch* batch, const floating* x, Py_ssize_t length, const int64_t* sizes, double base
) noexcept nogil:
    """Returns the number of values used, or -1 if the sizes do not fit."""
    cdef Py_ssize_t i, used = 0
    cdef int64_t size, differences = 0
    for i in range(batch.count):
        size = sizes[i]
        if size < 1 or size > length - used:
            return -1
        put_group(batch, i, summarise(x + used, size), base)
        differences |= size ^ sizes[0]
        used += size
    batch.uniform = differences == 0
    return used


cdef inline int feed_values(State* state, const floating* x, const Source* source) noexcept nogil:
    cdef Batch batch
    cdef Py_ssize_t done = 0, position = 0, used
    cdef double base
    state.pivot = source.origin + x[0]
    base = state.pivot - source.origin
    while done < source.n_groups:
        batch.count = min(source.n_groups - done, <Py_ssize_t>BATCH)
        if source.sizes == NULL:
            batch.uniform = True
            fill_uniform(&batch, x + position, source.size, base)
            used = batch.count * source.size
        else:
            used = fill_ragged(
                &batch, x + position, source.length - position, source.sizes + done, base
            )
        if used < 0:
            return VARCE_BAD_SIZE
        if absorb(state, &batch) != VARCE_OK:
            return VARCE_NO_MEMORY
        done += batch.count
        position += used
    return VARCE_OK if position == source.length else VARCE_BAD_SIZE


cdef inline int feed_summaries(State* state, const Source* source) noexcept nogil:
    cdef const Group* groups = <const Group*>source.data
    cdef Batch batch
    cdef Py_ssize_t i = 0
    cdef double room = MAX_VALUES
    while i < source.length:
        batch.count = 0
        batch.uniform = True
        while i < source.length and batch.count < BATCH:
            if groups[i].size != 0:
                if not 1 <= groups[i].size <= room:
                    return VARCE_BAD_SIZE
                if room == MAX_VALUES:
                    state.pivot = source.origin + groups[i].first
                room -= groups[i].size
                put_group(&batch, batch.count, groups[i], state.pivot - source.origin)
                batch.uniform &= groups[i].size == batch.sizes[0]
                batch.count += 1
            i += 1
        if batch.count and absorb(state, &batch) != VARCE_OK:
            return VARCE_NO_MEMORY
    return VARCE_OK


cdef inline int feed_baseline(State* state, const Source* source) noexcept nogil:
    if source.code == b"d":
        return feed_values(state, <const double*>source.data, source)
    if source.code == b"f":
        return feed_values(state, <const float*>source.data, source)
    return feed_summaries(state, source)


cdef int feed_avx2 "varce_feed_avx2"(void* state, void* source) noexcept nogil:
    """The same code, which platform.h has the compiler inline here with wider vectors."""
    return feed_baseline(<State*>state, <const Source*>source)


cdef bint avx2_in_use = cpu_has_avx2()


def use_avx2(bint wanted):
    """Choose a path, so that tests can compare the two. Returns whether AVX2 is now in use."""
    global avx2_in_use
    avx2_in_use = wanted and cpu_has_avx2()
    return avx2_in_use


cdef int feed(State* state, Source* source) noexcept nogil:
    """Fill an empty state. After a failure it is fit only to be freed."""
    cdef int status
    if source.length == 0:
        return VARCE_BAD_SIZE if source.n_groups else VARCE_OK
    status = feed_avx2(state, source) if avx2_in_use else feed_baseline(state, source)
    return check_rows(&state.rows, 0) if status == VARCE_OK else status


def cut_blocks(sizes, int64_t most):
    """Cut groups into blocks of at most `most` values; a longer group is a block by itself.

    Returns the (group, value) index at which each block starts, and at which the last ends.
    """
    cdef Buffer buffer = open_sizes(sizes)
    cdef const int64_t* size = <const int64_t*>buffer.data
    cdef Py_ssize_t i = 0, count = buffer.count
    cdef int64_t position = 0, filled
    cuts = [(0, 0)]
    most = min(most, <int64_t>MAX_VALUES)
    while i < count:
        filled = size[i]
        if not 1 <= filled <= <int64_t>MAX_VALUES - position:
            raise Rejected(VARCE_BAD_SIZE)
        with nogil:
            i += 1
            while i < count and 1 <= size[i] <= most - filled:
                filled += size[i]
                i += 1
        position += filled
        cuts.append((i, position))
    return cuts
