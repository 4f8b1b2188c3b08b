# Passes over the rows and cells of a crossed design. A cell is one combination of all its labels.


cdef struct CellNoise:
    # Over the cells, each with a sum of squares S on d degrees of freedom: of S, S^2, S d and d^2.
    double squares, squares_squared, squares_by_df, df_squared


cdef struct OpenCell:
    int64_t cell  # The latest cell that has this inner label.
    double squares


cdef int check_codes(const int32_t[::1] codes, Py_ssize_t length, Py_ssize_t levels) except -1:
    cdef Py_ssize_t i
    cdef bint beyond = False
    if codes.shape[0] != length:
        raise ValueError("the arrays differ in length")
    for i in range(length):
        beyond |= <uint32_t>codes[i] >= <uint32_t>levels
    return require(VARCE_BAD_ARGUMENT if beyond or levels > INT32_MAX else VARCE_OK)


def sum_cells(
    const double[::1] values not None,
    const int64_t[::1] outer not None,
    const int64_t[::1] inner not None,
    lows,
    spans,
    int32_t[:, ::1] cells not None,
    double[::1] means not None,
):
    """Groups rows by two codes, in linear time. Returns the count of cells, and their noise.

    The lines of `cells` get each cell's outer code, inner code and size, and `means` its mean less
    the first value. They need room for every row.
    """
    cdef Py_ssize_t n = values.shape[0], count = 0
    cdef CellNoise noise = CellNoise(0, 0, 0, 0)
    cdef int64_t[2] low = lows, span = spans
    lengths = outer.shape[0], inner.shape[0], cells.shape[1], means.shape[0]
    if not 0 < n <= INT32_MAX or lengths != (n, n, n, n) or cells.shape[0] != 3:
        raise ValueError("the arrays differ in length")
    if not (0 < span[0] <= INT32_MAX and 0 < span[1] <= INT32_MAX):
        raise Rejected(VARCE_BAD_ARGUMENT)
    cdef int64_t* ends = <int64_t*>calloc(span[0] + 1, sizeof(int64_t))
    cdef OpenCell* slots = <OpenCell*>calloc(span[1], sizeof(OpenCell))
    cdef int status = VARCE_NO_MEMORY
    with nogil:
        if ends != NULL and slots != NULL:
            status = bucket_rows(values, outer, inner, low, span, ends, &cells[1, 0], &means[0])
        if status == VARCE_OK:
            count = merge_buckets(ends, span[0], slots, cells, &means[0], &noise)
        free(ends)
        free(slots)
    require(status)
    return count, <dict>noise


cdef int bucket_rows(
    const double[::1] values, const int64_t[::1] outer, const int64_t[::1] inner,
    const int64_t* lows, const int64_t* spans, int64_t* ends, int32_t* labels, double* out,
) noexcept nogil:
    """A counting sort by the outer code. It leaves the end of each code's rows in `ends`."""
    cdef Py_ssize_t i
    cdef uint64_t code, label
    cdef int64_t place
    cdef double first = values[0]
    for i in range(values.shape[0]):
        code = <uint64_t>outer[i] - <uint64_t>lows[0]
        if code >= <uint64_t>spans[0]:
            return VARCE_BAD_ARGUMENT
        ends[code + 1] += 1
    for i in range(spans[0]):
        ends[i + 1] += ends[i]
    for i in range(values.shape[0]):
        if i + CELLS_AHEAD < values.shape[0]:
            place = ends[<uint64_t>outer[i + CELLS_AHEAD] - <uint64_t>lows[0]]
            prefetch(labels, place * sizeof(int32_t))
            prefetch(out, place * sizeof(double))
        code, label = <uint64_t>outer[i] - <uint64_t>lows[0], <uint64_t>inner[i] - <uint64_t>lows[1]
        if label >= <uint64_t>spans[1]:
            return VARCE_BAD_ARGUMENT
        place = ends[code]
        labels[place], out[place], ends[code] = <int32_t>label, values[i] - first, place + 1
    return VARCE_OK


cdef Py_ssize_t merge_buckets(
    const int64_t* ends, Py_ssize_t span, OpenCell* slots, int32_t[:, ::1] cells, double* means,
    CellNoise* noise,
) noexcept nogil:
    """Joins the sorted rows that share both codes, in place. Returns the count of cells."""
    cdef int32_t* labels = &cells[1, 0]
    cdef int32_t* sizes = &cells[2, 0]
    cdef Py_ssize_t code, cell, first, row, start = 0, count = 0
    cdef OpenCell* slot
    cdef double gap, df
    for code in range(span):
        first = count
        for row in range(start, ends[code]):
            slot = &slots[labels[row]]
            cell = slot.cell - 1
            if cell < first:
                labels[count], sizes[count], means[count] = labels[row], 1, means[row]
                cells[0, count] = <int32_t>code
                count += 1
                slot.cell, slot.squares = count, 0
            else:
                sizes[cell] += 1
                gap = means[row] - means[cell]
                means[cell] += gap / sizes[cell]
                slot.squares += gap * gap * (sizes[cell] - 1) / sizes[cell]
        for cell in range(first, count if count - first < ends[code] - start else first):
            if sizes[cell] > 1:
                slot, df = &slots[labels[cell]], sizes[cell] - 1
                noise.squares += slot.squares
                noise.squares_squared += slot.squares * slot.squares
                noise.squares_by_df += slot.squares * df
                noise.df_squared += df * df
        start = ends[code]
    return count


def sum_by_level(
    const int32_t[::1] codes not None,
    const int32_t[::1] sizes not None,
    const double[::1] values not None,
    const int32_t[::1] places,
    double[:, ::1] out not None,
):
    """Adds each cell's size, size squared, and size times value to its level's line of `out`.

    A cell's value is `values[places[cell]]`, or `values[cell]` if `places` is None.
    """
    cdef Py_ssize_t i, n = sizes.shape[0]
    cdef bint is_direct = places is None
    cdef double size
    cdef double* line
    check_codes(codes, n, out.shape[0])
    if not is_direct:
        check_codes(places, n, values.shape[0])
    if out.shape[1] != 3 or (is_direct and values.shape[0] != n):
        raise ValueError("the arrays differ in length")
    with nogil:
        for i in range(n):
            size, line = sizes[i], &out[codes[i], 0]
            line[0] += size
            line[1] += size * size
            line[2] += size * values[i if is_direct else places[i]]


cdef inline int64_t root_of(int64_t* parents, int64_t node) noexcept nogil:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


def count_pieces(
    const int32_t[::1] first not None, const int32_t[::1] second not None, int32_t p, int32_t q
):
    """Returns the connected components of the graph whose edges join p levels to q others."""
    cdef Py_ssize_t i, levels = <Py_ssize_t>p + q, pieces = levels
    cdef int64_t one, other
    check_codes(first, first.shape[0], p)
    check_codes(second, first.shape[0], q)
    if min(p, q) < 1:
        raise Rejected(VARCE_BAD_ARGUMENT)
    cdef int64_t* parents = <int64_t*>calloc(levels, sizeof(int64_t))
    if parents == NULL:
        raise MemoryError
    with nogil:
        for i in range(levels):
            parents[i] = i
        for i in range(first.shape[0]):
            if parents[first[i]] != parents[<int64_t>p + second[i]]:
                one, other = root_of(parents, first[i]), root_of(parents, <int64_t>p + second[i])
                parents[max(one, other)] = min(one, other)
                parents[first[i]] = parents[<int64_t>p + second[i]] = min(one, other)
                pieces -= one != other
                if pieces == 1:
                    break
        free(parents)
    return pieces
