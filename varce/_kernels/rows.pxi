# From group summaries to one row of moments for each distinct group size.
# Uses: groups.


cdef struct Row:
    int64_t size  # 0 marks a free slot.
    double count
    double mean  # Of the group means, relative to the state's pivot.
    double squares  # The mean of the groups' sums of squares.
    # Sums of products of d, a group's mean less `mean`, and w, its squares less `squares`.
    double dd, ddd, dddd, dw, ddw, ww


cdef struct Rows:
    Row* slots  # A hash table by size, at most half full.
    Py_ssize_t capacity
    Py_ssize_t used


cdef inline Row row_of_one(int64_t size, double mean, double squares) noexcept nogil:
    return Row(size, 1, mean, squares, 0, 0, 0, 0, 0, 0)


cdef struct Products:
    lanes dd, ddd, dddd, dw, ddw, ww


cdef inline void clear_products(Products* sums) noexcept nogil:
    sums.dd = sums.ddd = sums.dddd = sums.dw = sums.ddw = sums.ww = repeat(0)


cdef inline void add_products(Products* sums, const lanes* d, const lanes* w) noexcept nogil:
    cdef lanes d2 = mul(d[0], d[0])
    sums.dd = add(sums.dd, d2)
    sums.ddd = add(sums.ddd, mul(d2, d[0]))
    sums.dddd = add(sums.dddd, mul(d2, d2))
    sums.dw = add(sums.dw, mul(d[0], w[0]))
    sums.ddw = add(sums.ddw, mul(d2, w[0]))
    sums.ww = add(sums.ww, mul(w[0], w[0]))


cdef inline Row row_of_many(
    int64_t size, const double* means, const double* squares, Py_ssize_t n
) noexcept nogil:
    """The row of n groups of one size, where n is a multiple of LANES."""
    cdef double centre = sum_of(means, n) / n, typical = sum_of(squares, n) / n
    cdef lanes d, w
    cdef Products sums
    cdef Py_ssize_t i
    clear_products(&sums)
    for i in range(n // LANES):
        d = sub(load(means + i * LANES), repeat(centre))
        w = sub(load(squares + i * LANES), repeat(typical))
        add_products(&sums, &d, &w)
    return Row(
        size, n, centre, typical, unless_underflowed(total_of(sums.dd), means, n),
        total_of(sums.ddd), total_of(sums.dddd), total_of(sums.dw), total_of(sums.ddw),
        total_of(sums.ww),
    )


cdef inline Row displaced(Row row, double a, double b) noexcept nogil:
    """The row's sums with d + a for d and w + b for w."""
    cdef double a2 = square(a)
    cdef double dd = row.dd + row.count * a2
    return Row(
        row.size, row.count, row.mean - a, row.squares - b,
        dd,
        row.ddd + a * (2 * row.dd + dd),
        row.dddd + 4 * a * row.ddd + a2 * (5 * row.dd + dd),
        row.dw + row.count * a * b,
        row.ddw + 2 * a * row.dw + b * dd,
        row.ww + row.count * b * b,
    )


cdef inline void merge_row(Row* row, Row other) noexcept nogil:
    cdef double count = row.count + other.count
    cdef double share = other.count / count, rest = row.count / count
    cdef double gap = other.mean - row.mean, excess = other.squares - row.squares
    cdef Row x = displaced(row[0], -share * gap, -share * excess)
    cdef Row y = displaced(other, rest * gap, rest * excess)
    row[0] = Row(
        x.size, count, x.mean, x.squares,
        x.dd + y.dd, x.ddd + y.ddd, x.dddd + y.dddd, x.dw + y.dw, x.ddw + y.ddw, x.ww + y.ww,
    )


cdef inline Row* slot_for(Rows* rows, int64_t size) noexcept nogil:
    cdef size_t mask = rows.capacity - 1
    # Small sizes map to themselves, so the commonest ones never collide.
    cdef size_t i = (size + scramble(size >> 8)) & mask
    while rows.slots[i].size != size and rows.slots[i].size != 0:
        i = (i + 1) & mask
    return &rows.slots[i]


cdef int grow_rows(Rows* rows, Py_ssize_t needed) noexcept nogil:
    cdef Rows grown = Rows(NULL, 8, rows.used)
    cdef Py_ssize_t i
    while grown.capacity < 2 * needed:
        grown.capacity *= 2
    grown.slots = <Row*>calloc(grown.capacity, sizeof(Row))
    if grown.slots == NULL:
        return VARCE_NO_MEMORY
    for i in range(rows.capacity):
        if rows.slots[i].size:
            slot_for(&grown, rows.slots[i].size)[0] = rows.slots[i]
    free(rows.slots)
    rows[0] = grown
    return VARCE_OK


cdef inline int reserve_rows(Rows* rows, Py_ssize_t extra) noexcept nogil:
    if 2 * (rows.used + extra) <= rows.capacity:
        return VARCE_OK
    return grow_rows(rows, rows.used + extra)


cdef inline void put_row(Rows* rows, Row row) noexcept nogil:
    """Room must have been reserved."""
    cdef Row* slot = slot_for(rows, row.size)
    if slot.size:
        merge_row(slot, row)
    else:
        slot[0] = row
        rows.used += 1


cdef inline int put_groups(
    Rows* rows, int64_t size, const double* means, const double* squares, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, bulk = n - n % LANES
    if reserve_rows(rows, 1) != VARCE_OK:
        return VARCE_NO_MEMORY
    if bulk:
        put_row(rows, row_of_many(size, means, squares, bulk))
    for i in range(bulk, n):
        put_row(rows, row_of_one(size, means[i], squares[i]))
    return VARCE_OK


cdef int compare_rows(const void* a, const void* b) noexcept nogil:
    cdef int64_t left = (<const Row*>a).size, right = (<const Row*>b).size
    return (left > right) - (left < right)


cdef void sort_rows(Rows* rows) noexcept nogil:
    """Turn the hash table into a list by size, so that no sum depends on the table's history."""
    cdef Py_ssize_t i, n = 0
    for i in range(rows.capacity):
        if rows.slots[i].size:
            rows.slots[n] = rows.slots[i]
            n += 1
    qsort(rows.slots, n, sizeof(Row), compare_rows)
