# Sums labelled values into a group table, in the order that they come.

cdef enum:
    CELLS_AHEAD = 16  # Rows between a cell's prefetch and its use.


cdef struct Cell:
    # A group's latest segment.
    int64_t count
    double first, total, squares


cdef inline void close_cell(Cell* cell, Group* group) noexcept nogil:
    join(group, group_from_sums(cell.count, cell.first, cell.total, cell.squares))
    cell[0] = Cell(0, 0, 0, 0)


cdef int scatter_values(
    const floating* x, const Py_buffer* codes, uint64_t low, Cell* cells, Group* groups,
    uint64_t span,
) noexcept nogil:
    cdef uint64_t[CODES + CELLS_AHEAD] index
    cdef Py_ssize_t i, n, done = 0, length = codes.len // codes.itemsize
    cdef Cell* cell
    cdef double d
    memset(index, 0, sizeof(index))
    while done < length:
        n = min(length - done, <Py_ssize_t>CODES)
        widen(codes, done, n, low, index)
        for i in range(n):
            if index[i] >= span:
                return VARCE_BAD_ARGUMENT
            prefetch(cells, index[i + CELLS_AHEAD] * sizeof(Cell))
            prefetch(codes.buf, (done + i + CODES) * codes.itemsize)
            prefetch(x + done + i, LOOK_AHEAD)
            cell = &cells[index[i]]
            if cell.count == 0:
                cell.first = x[done + i]
            d = x[done + i] - cell.first
            cell.total += d
            cell.squares += square(d)
            cell.count += 1
            if cell.count == SEGMENT:
                close_cell(cell, &groups[index[i]])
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
