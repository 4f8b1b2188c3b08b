# Many outputs that share their groups, with a lane for each output.
#
# Their rows lie in a plain array of doubles, of shape (outputs, distinct sizes, ROW_FIELDS).
# Uses: groups, rows, state, estimators.

cdef enum:
    ROW_FIELDS = 10
    MOMENT_FIELDS = 17
    BUNCH = 64  # Groups that make one partial row.
    QUADS = 8  # Sets of four outputs that are read together.


cdef inline Row load_row(const double* x) noexcept nogil:
    return Row(<int64_t>x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9])


cdef inline void add_row(double* x, Row row) noexcept nogil:
    """Merge a row into a stored one, which may be empty."""
    cdef Row whole = row
    if x[1]:
        whole = load_row(x)
        merge_row(&whole, row)
    x[0], x[1], x[2], x[3], x[4] = row.size, whole.count, whole.mean, whole.squares, whole.dd
    x[5], x[6], x[7], x[8], x[9] = whole.ddd, whole.dddd, whole.dw, whole.ddw, whole.ww


cdef struct Sheet:
    # Groups of one size, in a matrix with a column for each output.
    const void* values
    bint is_double
    Py_ssize_t stride, width  # Of the matrix, in values.
    const int64_t* index  # The matrix's row for each value, group after group.
    Py_ssize_t size, count
    const double* pivots
    double* rows


cdef struct Bunch:
    double[QUADS][BUNCH * LANES] means
    double[QUADS][BUNCH * LANES] squares


cdef inline void sum_quad(
    const floating* x, const Sheet* sheet, const int64_t* index, Py_ssize_t ahead,
    const double* pivots, double* means_out, double* squares_out,
) noexcept nogil:
    """One group of four outputs. As in `summarise`, each segment is summed about its start."""
    cdef lanes d, firsts, offsets, gap, share, origin = load(x + index[0] * sheet.stride)
    cdef lanes whole = repeat(0), squares = repeat(0)
    cdef Sums sums
    cdef Py_ssize_t j, n, done = 0
    while done < sheet.size:
        n = min(sheet.size - done, <Py_ssize_t>SEGMENT)
        firsts, d = load(x + index[done] * sheet.stride), repeat(0)
        prefetch(x + index[done + ahead] * sheet.stride, 0)
        start_sums(&sums, &d)
        for j in range(done + 1, done + n):
            prefetch(x + index[j + ahead] * sheet.stride, 0)
            d = sub(load(x + index[j] * sheet.stride), firsts)
            add_to_sums(&sums, &d)
        offsets = mul(sums.totals, repeat(1.0 / n))
        squares = add(squares, sub(sums.squares, mul(sums.totals, offsets)))
        if done:
            gap, share = add(sub(firsts, origin), sub(offsets, whole)), repeat(n / (done + 0.0 + n))
            squares = add(squares, mul(mul(gap, gap), mul(share, repeat(done))))
            whole = add(whole, mul(gap, share))
        else:
            whole = offsets
        done += n
    whole = add(sub(origin, load(pivots)), whole)
    store(means_out, whole)
    store(squares_out, squares)


cdef inline void add_bunch(
    const Sheet* sheet, const double* means, const double* squares, Py_ssize_t n,
    Py_ssize_t column, Py_ssize_t first_lane,
) noexcept nogil:
    """Add n groups to the rows of the four outputs from `column`, less those before a lane."""
    cdef lanes centre = repeat(0), typical = repeat(0), d, w
    cdef Products sums
    cdef Py_ssize_t i
    for i in range(n):
        centre = add(centre, load(means + i * LANES))
        typical = add(typical, load(squares + i * LANES))
    centre, typical = div(centre, repeat(n)), div(typical, repeat(n))
    clear_products(&sums)
    for i in range(n):
        d, w = sub(load(means + i * LANES), centre), sub(load(squares + i * LANES), typical)
        add_products(&sums, &d, &w)
    for i in range(first_lane, LANES):
        add_row(
            sheet.rows + (column + i) * ROW_FIELDS,
            Row(
                sheet.size, n, lane(centre, i), lane(typical, i),
                lane(sums.dd, i), lane(sums.ddd, i), lane(sums.dddd, i),
                lane(sums.dw, i), lane(sums.ddw, i), lane(sums.ww, i),
            ),
        )


cdef inline void sum_sheet_of(const floating* x, const Sheet* sheet) noexcept nogil:
    """A last set of fewer than four outputs is filled up with those before it."""
    cdef Bunch bunch
    cdef Py_ssize_t n, quads, group, quad, column, ahead, left, done = 0
    cdef Py_ssize_t last = sheet.width - LANES
    while done < sheet.count:
        n, left = min(sheet.count - done, <Py_ssize_t>BUNCH), 0
        while left < sheet.width:
            quads = min((sheet.width - left + LANES - 1) // LANES, <Py_ssize_t>QUADS)
            for group in range(n):
                ahead = min(max(2 * sheet.size, 32), (sheet.count - done - group - 1) * sheet.size)
                for quad in range(quads):
                    column = min(left + quad * LANES, last)
                    sum_quad(
                        x + column, sheet, sheet.index + (done + group) * sheet.size, ahead,
                        sheet.pivots + column,
                        &bunch.means[quad][group * LANES], &bunch.squares[quad][group * LANES],
                    )
            for quad in range(quads):
                column = min(left + quad * LANES, last)
                add_bunch(
                    sheet, bunch.means[quad], bunch.squares[quad], n, column,
                    left + quad * LANES - column,
                )
            left += quads * LANES
        done += n


cdef inline void sum_sheet "varce_sum_sheet"(const Sheet* sheet) noexcept nogil:
    if sheet.is_double:
        sum_sheet_of(<const double*>sheet.values, sheet)
    else:
        sum_sheet_of(<const float*>sheet.values, sheet)


def sum_outputs(
    const floating[:, :] values not None,
    const int64_t[::1] index not None,
    Py_ssize_t size,
    const double[::1] pivots not None,
    double[:, ::1] rows not None,
):
    """Add the groups values[index].reshape(-1, size, outputs) to a row for each output.

    Underflow is not guarded against: the caller looks again at any output that seems constant.
    """
    cdef Py_ssize_t i, width = values.shape[1], item = sizeof(floating)
    if width < LANES or values.strides[1] != item or values.strides[0] % item:
        raise ValueError("the core needs four outputs or more, side by side in memory")
    if (pivots.shape[0], rows.shape[0], rows.shape[1]) != (width, width, ROW_FIELDS):
        raise ValueError("the arrays differ in length")
    if size < 1 or index.shape[0] == 0 or index.shape[0] % size:
        raise Rejected(VARCE_BAD_SIZE)
    for i in range(index.shape[0]):
        if not 0 <= index[i] < values.shape[0]:
            raise Rejected(VARCE_BAD_ARGUMENT)
    cdef Sheet sheet = Sheet(
        &values[0, 0], floating is double, values.strides[0] // item, width,
        &index[0], size, index.shape[0] // size, &pivots[0], &rows[0, 0],
    )
    with nogil:
        if avx2_in_use:
            sum_sheet_avx2(&sheet)
        else:
            sum_sheet(&sheet)


def join_rows(double[:, :] rows not None, const double[:, ::1] later not None):
    """Merge each row of `later` into the same one of `rows`."""
    cdef Py_ssize_t i
    if not (rows.shape[0] == later.shape[0] and rows.shape[1] == later.shape[1] == ROW_FIELDS):
        raise ValueError("the arrays differ in length")
    if rows.strides[1] != sizeof(double):
        raise ValueError("a row must be contiguous")
    with nogil:
        for i in range(rows.shape[0]):
            add_row(&rows[i, 0], load_row(&later[i, 0]))


@final
cdef class Unpacked:
    """A state for one output at a time. Its rows are a list by size, and not a hash table."""

    cdef State state
    cdef const double[:, :, ::1] source

    def __cinit__(self, const double[:, :, ::1] source not None):
        if source.shape[1] == 0 or source.shape[2] != ROW_FIELDS:
            raise ValueError("rows need the shape (outputs, distinct sizes, 10)")
        self.source, self.state = source, empty_state(VARCE_ANOVA, 0)
        self.state.rows = Rows(<Row*>calloc(source.shape[1], sizeof(Row)), 0, 0)
        if self.state.rows.slots == NULL:
            raise MemoryError
        self.state.rows.capacity = self.state.rows.used = source.shape[1]

    def __dealloc__(self):
        free(self.state.rows.slots)

    cdef int choose(self, Py_ssize_t output) noexcept nogil:
        cdef Row* rows = self.state.rows.slots
        cdef const double* stored
        cdef Py_ssize_t i
        self.state.n_groups = self.state.n_obs = 0
        for i in range(self.state.rows.used):
            stored = &self.source[output, i, 0]
            if not (1 <= stored[0] <= MAX_VALUES and stored[1] >= 1):  # The size and the count.
                return VARCE_BAD_SIZE
            rows[i] = load_row(stored)
            self.state.n_groups += rows[i].count
            self.state.n_obs += rows[i].count * rows[i].size
        return check_rows(&self.state.rows, 0) if self.state.n_obs <= MAX_VALUES else VARCE_BAD_SIZE


def moments_of_outputs(rows, const double[::1] pivots not None, double[:, ::1] out not None):
    """Fill a line of `out` for each output, as Tally.moments would, or with NaN if it would not."""
    cdef Unpacked each = Unpacked(rows)
    cdef Moments moments
    cdef Py_ssize_t i, j
    if not (each.source.shape[0] == pivots.shape[0] == out.shape[0]):
        raise ValueError("the arrays differ in length")
    if out.shape[1] != MOMENT_FIELDS:
        raise ValueError("there is no room for the moments")
    with nogil:
        for i in range(out.shape[0]):
            each.state.pivot = pivots[i]
            if (
                each.choose(i) == VARCE_OK
                and estimate_sorted(&each.state, each.state.rows.slots, &moments) == VARCE_OK
            ):
                memcpy(&out[i, 0], &moments, MOMENT_FIELDS * sizeof(double))
            else:
                for j in range(MOMENT_FIELDS):
                    out[i, j] = NAN
