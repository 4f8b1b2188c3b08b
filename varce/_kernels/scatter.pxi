# Sums labelled values into a group table, in the order that they come.
# Uses: groups.

cdef enum:
    CACHED_CELLS = 4096  # So few need no prefetch.


cdef struct Cell:
    # A group's latest segment.
    int64_t count
    double first, total, squares


cdef inline void close_cell(Cell* cell, Group* group) noexcept nogil:
    join(group, group_from_sums(cell.count, cell.first, cell.total, cell.squares))
    cell[0] = Cell(0, 0, 0, 0)


cdef inline void add_to_cell(Cell* cell, Group* group, double value) noexcept nogil:
    cdef int64_t count = cell.count
    if unlikely(count & (SEGMENT - 1) == 0):  # It is empty or full.
        if count:
            close_cell(cell, group)
        cell.first, count = value, 0
    cdef double d = value - cell.first
    cdef double total = cell.total + d, squares = cell.squares + square(d)
    cell.count, cell.total, cell.squares = count + 1, total, squares


cdef inline int scatter_part(
    const floating* x, const uint64_t* codes, Py_ssize_t n, uint64_t low, Cell* cells,
    Group* groups, uint64_t span,
) noexcept nogil:
    """Four at a time, whose loads then need not wait for each other's stores."""
    cdef uint64_t[LANES] places
    cdef double[LANES] values
    cdef Py_ssize_t j, i = 0
    while i + LANES <= n:
        prefetch(codes + i, LOOK_AHEAD)
        prefetch(x + i, LOOK_AHEAD)
        if span > CACHED_CELLS and i + CELLS_AHEAD + LANES <= n:
            for j in range(LANES):
                prefetch(cells, (codes[i + CELLS_AHEAD + j] - low) * sizeof(Cell))
        for j in range(LANES):
            places[j], values[j] = codes[i + j] - low, x[i + j]
            if places[j] >= span:
                return VARCE_BAD_ARGUMENT
        for j in range(LANES):
            add_to_cell(&cells[places[j]], &groups[places[j]], values[j])
        i += LANES
    for j in range(i, n):
        if codes[j] - low >= span:
            return VARCE_BAD_ARGUMENT
        add_to_cell(&cells[codes[j] - low], &groups[codes[j] - low], x[j])
    return VARCE_OK


cdef int scatter_values(
    const floating* x, const Py_buffer* codes, uint64_t low, Cell* cells, Group* groups,
    uint64_t span,
) noexcept nogil:
    cdef uint64_t[CODES] widened
    cdef const uint64_t* wide = <const uint64_t*>codes.buf
    cdef Py_ssize_t i, done = 0, length = codes.len // codes.itemsize, n = length
    while done < length:
        if codes.itemsize < 8:
            n, wide = min(length - done, <Py_ssize_t>CODES), widened
            widen(codes, done, n, widened)
        if scatter_part(x + done, wide, n, low, cells, groups, span) != VARCE_OK:
            return VARCE_BAD_ARGUMENT
        done += n
    for i in range(<Py_ssize_t>span):
        if cells[i].count:
            close_cell(&cells[i], &groups[i])
    return VARCE_OK


def scatter(
    values, codes, int64_t low, double[:, ::1] table not None, double[:, ::1] scratch not None
):
    """Add values[i] to row codes[i] - low of a table. `scratch` is zeros of the same shape."""
    cdef Buffer x = open_reals(values), c = open_buffer(codes, INTEGER_CODES)
    cdef Group* groups = groups_of(table)
    cdef Cell* cells = <Cell*>groups_of(scratch)
    cdef uint64_t span = table.shape[0]
    cdef int status
    if x.count != c.count or table.shape[0] != scratch.shape[0]:
        raise ValueError("the arrays differ in length")
    with nogil:
        if x.code == b"d":
            status = scatter_values(<const double*>x.data, &c.view, low, cells, groups, span)
        else:
            status = scatter_values(<const float*>x.data, &c.view, low, cells, groups, span)
    require(status)
