# How well the rows of a table agree on which of its columns are high.
# See "Shared columns" in docs/methods/fitting.md.


cdef struct Agreement:
    # Each row that varies is centred and scaled to length 1.
    double rows
    double correlations  # The sum of the products of all pairs of them.
    double fourth_powers


cdef Agreement sum_agreement(const double[:, :] table, double* scratch) noexcept nogil:
    """Takes four rows at a time. `scratch` has eight zeros for each column."""
    cdef Py_ssize_t i, j, block, height = table.shape[0], width = table.shape[1]
    cdef Py_ssize_t[4] at
    cdef double[4] scales
    cdef double* deviations = scratch
    cdef double* totals = scratch + 4 * width
    cdef double rows = 0, length = 0
    cdef lanes x, pivot, mean, squares, scale, total, fourths = repeat(0)
    for block in range((height + 3) // 4):
        for i in range(4):
            at[i] = min(4 * block + i, height - 1)
        # Less the first value, a constant row is exactly zero.
        pivot = lanes_of(table[at[0], 0], table[at[1], 0], table[at[2], 0], table[at[3], 0])
        total = squares = repeat(0)
        for j in range(width):
            x = lanes_of(table[at[0], j], table[at[1], j], table[at[2], j], table[at[3], j])
            x = sub(x, pivot)
            store(deviations + 4 * j, x)
            total, squares = add(total, x), add(squares, mul(x, x))
        mean = mul(total, repeat(1.0 / width))
        squares = sub(squares, mul(total, mean))
        store(scales, squares)
        for i in range(4):
            if scales[i] > 0 and 4 * block + i < height:
                scales[i] = 1 / sqrt(scales[i])
                rows += 1
            else:
                scales[i] = 0
        scale = lanes_of(scales[0], scales[1], scales[2], scales[3])
        for j in range(width):
            x = mul(sub(load(deviations + 4 * j), mean), scale)
            total = add(load(totals + 4 * j), x)
            store(totals + 4 * j, total)
            x = mul(x, x)
            fourths = add(fourths, mul(x, x))
    for j in range(width):
        total = load(totals + 4 * j)
        length += total_of(total) * total_of(total)
    return Agreement(rows, (length - rows) / 2, total_of(fourths))


def row_agreement(const double[:, :] table not None, double n):
    """The standard score of the sum of the rows' correlations, and a bound on its skewness.

    `n` is the effective number of columns. Both are NaN if the table holds one.
    """
    if table.shape[1] == 0:
        raise Rejected(VARCE_BAD_ARGUMENT)
    cdef Agreement s
    cdef double* scratch = <double*>calloc(8 * table.shape[1], sizeof(double))
    if scratch == NULL:
        raise MemoryError
    with nogil:
        s = sum_agreement(table, scratch)
        free(scratch)
    if not isfinite(s.correlations):
        return NAN, NAN
    if s.rows < 2:
        return 0.0, 0.0
    cdef double pairs = s.rows * (s.rows - 1) / 2, variance = pairs / (n - 1)
    cdef double third = 2 * variance * (s.rows - 2) / (n - 1)
    cdef double wide = max(n, 3.0)  # The formula has a pole at 2, where its term vanishes.
    third += pairs * s.fourth_powers / s.rows * wide / ((wide - 1) * (wide - 2))
    return s.correlations / sqrt(variance), third / (variance * sqrt(variance))
