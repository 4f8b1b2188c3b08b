# Summaries of many groups, four at a time, so that each lane ends up with one group.
# Vectors are passed by address: by value, the ABI would depend on the instruction set.
# Uses: groups.

cdef enum:
    BATCH = 256  # Small enough to stay in the first-level cache.
    SHORT = 12  # Unequal groups up to this size are summed with no branch on their sizes.
    LONG = 128  # Beyond this size, little is gained by taking four groups together.


cdef struct Batch:
    double[BATCH] means  # Relative to `base`.
    double[BATCH] offsets
    double[BATCH] squares
    double base


cdef inline void put_group(Batch* batch, Py_ssize_t i, Group group) noexcept nogil:
    batch.means[i] = mean_of(group, batch.base)
    batch.offsets[i] = group.offset
    batch.squares[i] = group.squares


cdef inline void put_lanes(
    Batch* batch, Py_ssize_t i, const lanes* firsts, const lanes* offsets, const lanes* squares
) noexcept nogil:
    cdef lanes means = add(sub(firsts[0], repeat(batch.base)), offsets[0])
    store(&batch.means[i], means)
    store(&batch.offsets[i], offsets[0])
    store(&batch.squares[i], squares[0])


cdef inline void put_sums(
    Batch* batch, Py_ssize_t i, const lanes* firsts, const lanes* sizes, const Sums* sums
) noexcept nogil:
    cdef lanes offsets = div(sums.totals, sizes[0])
    cdef lanes squares = sub(sums.squares, mul(sums.totals, offsets))
    put_lanes(batch, i, firsts, &offsets, &squares)


cdef inline void gather_sums(Sums* sums, const Sums* own) noexcept nogil:
    """Lane i receives the totals of own[i]."""
    cdef lanes u = fold(own[0].totals, own[2].totals), v = fold(own[1].totals, own[3].totals)
    sums.totals = finish(u, v)
    u, v = fold(own[0].squares, own[2].squares), fold(own[1].squares, own[3].squares)
    sums.squares = finish(u, v)


cdef inline void put_four_pairs(Batch* batch, Py_ssize_t i, const floating* x) noexcept nogil:
    cdef lanes low = load(x), high = load(x + LANES)
    cdef lanes firsts = evens(low, high)
    cdef lanes d = sub(odds(low, high), firsts)
    cdef lanes offsets = mul(d, repeat(0.5))
    cdef lanes squares = mul(d, offsets)
    prefetch(x, LOOK_AHEAD)
    put_lanes(batch, i, &firsts, &offsets, &squares)


cdef inline void put_four_equal(
    Batch* batch, Py_ssize_t i, const floating* x, Py_ssize_t n
) noexcept nogil:
    cdef Sums[LANES] own
    cdef Sums sums
    cdef lanes d = repeat(0), firsts = load_every(x, n), sizes = repeat(n)
    cdef Py_ssize_t group, j = 0, ahead = LOOK_AHEAD + LANES * n * sizeof(floating)
    start_sums(&sums, &d)
    if n >= LANES:
        for group in range(LANES):
            d = sub(load(x + group * n), repeat(x[group * n]))
            start_sums(&own[group], &d)
        prefetch_square(x, ahead)
        j = LANES
        while j + LANES <= n:
            prefetch_square(x + LANES * j, ahead)
            for group in range(LANES):
                d = sub(load(x + group * n + j), repeat(x[group * n]))
                add_to_sums(&own[group], &d)
            j += LANES
        gather_sums(&sums, own)
    while j < n:
        prefetch(x + LANES * j, ahead)
        d = sub(load_every(x + j, n), firsts)
        add_to_sums(&sums, &d)
        j += 1
    put_sums(batch, i, &firsts, &sizes, &sums)


cdef inline void prefetch_square(const floating* x, Py_ssize_t ahead) noexcept nogil:
    """Sixteen values: one cache line of floats, or two of doubles."""
    prefetch(x, ahead)
    if floating is double:
        prefetch(x + 2 * LANES, ahead)


cdef inline void put_four_short(
    Batch* batch, Py_ssize_t i, const floating* x, const int64_t* n
) noexcept nogil:
    """Reads SHORT values for each group, and ignores those that belong to the next."""
    cdef Sums[LANES] own
    cdef Sums sums
    cdef lanes d
    cdef lanes firsts = lanes_of(x[0], x[n[0]], x[n[0] + n[1]], x[n[0] + n[1] + n[2]])
    cdef lanes sizes = lanes_of(n[0], n[1], n[2], n[3])
    cdef Py_ssize_t group, j
    for group in range(LANES):
        prefetch(x, LOOK_AHEAD)
        d = keep_first(sub(load(x), repeat(x[0])), n[group])
        start_sums(&own[group], &d)
        for j in range(1, SHORT // LANES):
            d = keep_first(sub(load(x + j * LANES), repeat(x[0])), n[group] - j * LANES)
            add_to_sums(&own[group], &d)
        x += n[group]
    gather_sums(&sums, own)
    put_sums(batch, i, &firsts, &sizes, &sums)


cdef inline bint all_faint(const Batch* batch, Py_ssize_t count) noexcept nogil:
    """If so, only `summarise` can tell constant groups from squares that underflowed."""
    cdef Py_ssize_t i
    for i in range(count):
        if batch.squares[i] >= FAINT:
            return False
    return True


cdef inline void fill_equal(
    Batch* batch, const floating* x, Py_ssize_t size, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i, done = count - count % LANES if size <= LONG else 0
    if size == 2:
        for i in range(done // LANES):
            put_four_pairs(batch, i * LANES, x + i * LANES * 2)
    else:
        for i in range(done // LANES):
            put_four_equal(batch, i * LANES, x + i * LANES * size, size)
    for i in range(0 if all_faint(batch, done) else done, count):
        put_group(batch, i, summarise(x + i * size, size))


cdef inline bint are_short(const int64_t* sizes) noexcept nogil:
    return (
        (<uint64_t>sizes[0] - 1 < SHORT) & (<uint64_t>sizes[1] - 1 < SHORT)
        & (<uint64_t>sizes[2] - 1 < SHORT) & (<uint64_t>sizes[3] - 1 < SHORT)
    )


cdef inline Py_ssize_t fill_ragged(
    Batch* batch, const floating* x, Py_ssize_t length, const int64_t* sizes, Py_ssize_t count
) noexcept nogil:
    """Returns the number of values used, or -1 if the sizes do not fit."""
    cdef Py_ssize_t i = 0, used = 0
    while i < count:
        if i + LANES <= count and are_short(sizes + i) and used + LANES * SHORT <= length:
            put_four_short(batch, i, x + used, sizes + i)
            used += sizes[i] + sizes[i + 1] + sizes[i + 2] + sizes[i + 3]
            i += LANES
        elif 1 <= sizes[i] <= length - used:
            put_group(batch, i, summarise(x + used, sizes[i]))
            used += sizes[i]
            i += 1
        else:
            return -1
    if all_faint(batch, count):
        for i in range(count):
            put_group(batch, i, summarise(x, sizes[i]))
            x += sizes[i]
    return used
