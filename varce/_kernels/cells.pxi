# Passes over the rows and cells of a crossed design. A cell is one combination of all its labels.


cdef struct Member:
    int32_t row, label


cdef int check_codes(const int32_t[::1] codes, Py_ssize_t length, Py_ssize_t levels) except -1:
    cdef Py_ssize_t i
    cdef bint beyond = False
    if codes.shape[0] != length:
        raise ValueError("the arrays differ in length")
    for i in range(length):
        beyond |= <uint32_t>codes[i] >= <uint32_t>levels
    return require(VARCE_BAD_ARGUMENT if beyond or levels > INT32_MAX else VARCE_OK)


def number_cells(
    const int64_t[::1] outer not None,
    const int64_t[::1] inner not None,
    lows,
    spans,
    int32_t[:, ::1] cells not None,
    int32_t[::1] rows not None,
):
    """Groups rows by two codes, in linear time, and returns the count of cells.

    The lines of `cells` get each cell's outer code, inner code and size, and need room for every
    row. `rows` gets the rows' numbers, cell by cell.
    """
    cdef Py_ssize_t n = outer.shape[0], count = 0
    cdef int64_t[2] low = lows, span = spans
    if not 0 < n <= INT32_MAX or (inner.shape[0], rows.shape[0], *np.shape(cells)) != (n, n, 3, n):
        raise ValueError("the arrays differ in length")
    if not (0 < span[0] <= INT32_MAX and 0 < span[1] <= INT32_MAX):
        raise Rejected(VARCE_BAD_ARGUMENT)
    cdef int64_t[::1] ends = np.zeros(span[0] + 1, np.int64), latest = np.zeros(span[1], np.int64)
    cdef int32_t[:, ::1] pairs = np.empty((n, 2), np.int32)
    cdef Member* members = <Member*>&pairs[0, 0]
    cdef int status
    with nogil:
        status = bucket_rows(outer, inner, low, span, &ends[0], members)
        if status == VARCE_OK:
            count = split_buckets(&ends[0], span[0], &latest[0], members, cells, &rows[0])
    require(status)
    return count


cdef int bucket_rows(
    const int64_t[::1] outer, const int64_t[::1] inner, const int64_t* lows, const int64_t* spans,
    int64_t* ends, Member* members,
) noexcept nogil:
    """A counting sort by the outer code. It leaves the end of each code's rows in `ends`."""
    cdef Py_ssize_t i
    cdef uint64_t code, label
    for i in range(outer.shape[0]):
        code = <uint64_t>outer[i] - <uint64_t>lows[0]
        if code >= <uint64_t>spans[0]:
            return VARCE_BAD_ARGUMENT
        ends[code + 1] += 1
    for i in range(spans[0]):
        ends[i + 1] += ends[i]
    for i in range(outer.shape[0]):
        if i + CELLS_AHEAD < outer.shape[0]:
            code = <uint64_t>outer[i + CELLS_AHEAD] - <uint64_t>lows[0]
            prefetch(members, ends[code] * sizeof(Member))
        code, label = <uint64_t>outer[i] - <uint64_t>lows[0], <uint64_t>inner[i] - <uint64_t>lows[1]
        if label >= <uint64_t>spans[1]:
            return VARCE_BAD_ARGUMENT
        members[ends[code]] = Member(<int32_t>i, <int32_t>label)
        ends[code] += 1
    return VARCE_OK


cdef Py_ssize_t split_buckets(
    const int64_t* ends, Py_ssize_t span, int64_t* latest, const Member* members,
    int32_t[:, ::1] cells, int32_t* rows,
) noexcept nogil:
    """Makes a cell for each inner code in each bucket. Returns their count.

    `latest` has, for each inner code, the count of cells once its last one was made.
    """
    cdef int32_t* cursors = &cells[0, 0]  # Until they are overwritten by the outer codes.
    cdef int32_t* sizes = &cells[2, 0]
    cdef Py_ssize_t code, cell, first, i, start = 0, count = 0
    cdef int32_t label
    for code in range(span):
        first = count
        for i in range(start, ends[code]):
            label = members[i].label
            if latest[label] <= first:
                cells[1, count], sizes[count] = label, 0
                count += 1
                latest[label] = count
            sizes[latest[label] - 1] += 1
        for cell in range(first, count):
            cursors[cell] = cursors[cell - 1] + sizes[cell - 1] if cell > first else <int32_t>start
        for i in range(start, ends[code]):
            cell = latest[members[i].label] - 1
            rows[cursors[cell]] = members[i].row
            cursors[cell] += 1
        for cell in range(first, count):
            cells[0, cell] = <int32_t>code
        start = ends[code]
    return count


def sum_cells(
    const double[:, ::1] values not None,
    const int32_t[::1] rows not None,
    const int32_t[::1] sizes not None,
):
    """Returns, for each line of values, each cell's mean less the first value, and four sums.

    With S a cell's sum of squares, on d degrees of freedom, those are of S, S^2, S d and d^2.
    """
    cdef Py_ssize_t output, cell, i, start, n = values.shape[1]
    check_codes(rows, n, n)
    if not n or np.min(sizes) < 1 or np.sum(sizes, dtype=np.int64) != n:
        raise Rejected(VARCE_BAD_ARGUMENT)
    cdef double[:, ::1] means = np.empty((values.shape[0], sizes.shape[0]))
    cdef double[:, ::1] sums = np.zeros((values.shape[0], 4))
    cdef const double* line
    cdef double first, total, squares, df
    with nogil:
        for output in range(values.shape[0]):
            line, start = &values[output, 0], 0
            for cell in range(sizes.shape[0]):
                if start + CELLS_AHEAD < n:
                    prefetch(line, <Py_ssize_t>rows[start + CELLS_AHEAD] * sizeof(double))
                first, total, squares, df = line[rows[start]], 0, 0, sizes[cell] - 1
                if df:
                    for i in range(start + 1, start + sizes[cell]):
                        total += line[rows[i]] - first
                    total /= sizes[cell]
                    for i in range(start, start + sizes[cell]):
                        squares += (line[rows[i]] - first - total) * (line[rows[i]] - first - total)
                    sums[output, 0] += squares
                    sums[output, 1] += squares * squares
                    sums[output, 2] += squares * df
                    sums[output, 3] += df * df
                means[output, cell] = (first - line[0]) + total
                start += sizes[cell]
    return np.asarray(means), np.asarray(sums)


def count_by_level(
    const int32_t[::1] codes not None, const int32_t[::1] sizes not None, Py_ssize_t levels
):
    """Returns a line for each level, with the sums of its cells' sizes and of their squares."""
    cdef Py_ssize_t i
    check_codes(codes, sizes.shape[0], levels)
    cdef double[:, ::1] out = np.zeros((levels, 2))
    with nogil:
        for i in range(sizes.shape[0]):
            out[codes[i], 0] += sizes[i]
            out[codes[i], 1] += <double>sizes[i] * sizes[i]
    return np.asarray(out)


def sum_by_level(
    const int32_t[::1] codes not None,
    const int32_t[::1] sizes not None,
    const double[:, ::1] values not None,
    const int32_t[::1] places,
    Py_ssize_t levels,
):
    """Returns, for each line of values, each level's sum of its cells' sizes times their values.

    A cell's value is the one at `places[cell]`, or at `cell` if `places` is None.
    """
    cdef Py_ssize_t output, i, n = sizes.shape[0]
    cdef bint is_direct = places is None
    check_codes(codes, n, levels)
    if not is_direct:
        check_codes(places, n, values.shape[1])
    elif values.shape[1] != n:
        raise ValueError("the arrays differ in length")
    cdef double[:, ::1] out = np.zeros((values.shape[0], levels))
    with nogil:
        for output in range(values.shape[0]):
            for i in range(n):
                out[output, codes[i]] += sizes[i] * values[output, i if is_direct else places[i]]
    return np.asarray(out)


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
    cdef int64_t[::1] forest = np.arange(levels, dtype=np.int64)
    cdef int64_t* parents = &forest[0]
    with nogil:
        for i in range(first.shape[0]):
            if parents[first[i]] != parents[<int64_t>p + second[i]]:
                one, other = root_of(parents, first[i]), root_of(parents, <int64_t>p + second[i])
                parents[max(one, other)] = min(one, other)
                parents[first[i]] = parents[<int64_t>p + second[i]] = min(one, other)
                pieces -= one != other
                if pieces == 1:
                    break
    return pieces
