# Sums labelled values into a group table, in the order that they come.

cdef enum:
    CODES = 1024  # Codes widened at a time.
    CELLS_AHEAD = 16  # Rows between a cell's prefetch and its use.


cdef struct Cell:
    # A group's latest segment.
    int64_t count
    double first, total, squares


ctypedef fused integer:
    int8_t
    uint8_t
    int16_t
    uint16_t
    int32_t
    uint32_t
    uint64_t


cdef inline void widen_as(
    const integer* codes, Py_ssize_t n, uint64_t low, uint64_t* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = <uint64_t>codes[i] - low


cdef void widen(
    const Py_buffer* codes, Py_ssize_t start, Py_ssize_t n, uint64_t low, uint64_t* out
) noexcept nogil:
    """Copy n integer codes of any width, less `low` and modulo 2^64."""
    cdef const void* data = <const char*>codes.buf + start * codes.itemsize
    cdef bint has_sign = codes.format[0] >= b"a"
    if codes.itemsize == 8:
        widen_as(<const uint64_t*>data, n, low, out)
    elif codes.itemsize == 4 and has_sign:
        widen_as(<const int32_t*>data, n, low, out)
    elif codes.itemsize == 4:
        widen_as(<const uint32_t*>data, n, low, out)
    elif codes.itemsize == 2 and has_sign:
        widen_as(<const int16_t*>data, n, low, out)
    elif codes.itemsize == 2:
        widen_as(<const uint16_t*>data, n, low, out)
    elif has_sign:
        widen_as(<const int8_t*>data, n, low, out)
    else:
        widen_as(<const uint8_t*>data, n, low, out)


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
    cdef Buffer x = open_reals(values), c = open_buffer(codes, "bBhHiIlLqQ")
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
