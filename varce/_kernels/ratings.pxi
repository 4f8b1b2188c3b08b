# The sums of squares of complete tables of subjects by raters, for many outputs at once.

cdef enum:
    RATED_OUTPUTS = 256  # At a time, so that the second pass finds them in the cache.


cdef void sum_rated_block(
    const double* x, Py_ssize_t n, Py_ssize_t k, Py_ssize_t m, Py_ssize_t width, double* raters,
    double* out,
) noexcept nogil:
    """`x` and `out` have m numbers to a line, of which `width` are used here."""
    cdef double[RATED_OUTPUTS] grand, mean, within
    cdef double[7][RATED_OUTPUTS] sums
    cdef Py_ssize_t i, j, o
    cdef const double* line
    cdef double* effects
    cdef double gap, term
    memset(raters, 0, k * RATED_OUTPUTS * sizeof(double))
    memset(grand, 0, sizeof(grand))
    memset(sums, 0, sizeof(sums))
    for i in range(n * k):
        line, effects = x + i * m, raters + i % k * RATED_OUTPUTS
        for o in range(width):
            effects[o] += line[o] - x[o]
    for j in range(k):
        for o in range(width):
            grand[o] += raters[j * RATED_OUTPUTS + o] / (<double>n * k)
    for j in range(k):
        effects = raters + j * RATED_OUTPUTS
        for o in range(width):
            effects[o] = effects[o] / n - grand[o]
            term = effects[o] * effects[o]
            sums[1][o], sums[4][o] = sums[1][o] + term, sums[4][o] + term * term
    for i in range(n):
        memset(mean, 0, width * sizeof(double))
        memset(within, 0, width * sizeof(double))
        for j in range(k):
            line = x + (i * k + j) * m
            for o in range(width):
                mean[o] += line[o] - x[o]
        for o in range(width):
            mean[o] /= k
        for j in range(k):
            line, effects = x + (i * k + j) * m, raters + j * RATED_OUTPUTS
            for o in range(width):
                gap = (line[o] - x[o]) - mean[o]
                within[o] += gap * gap
                term = (gap - effects[o]) * (gap - effects[o])
                sums[2][o], sums[5][o] = sums[2][o] + term, sums[5][o] + term * term
        for o in range(width):
            term = (mean[o] - grand[o]) * (mean[o] - grand[o])
            sums[0][o], sums[3][o] = sums[0][o] + term, sums[3][o] + term * term
            sums[6][o] += within[o] * within[o]
    for j in range(7):
        memcpy(out + j * m, sums[j], width * sizeof(double))


def sum_ratings(const double[:, :, ::1] table not None, double[:, ::1] out not None):
    """Fills seven lines, with a column for each output of a table (subjects, raters, outputs).

    They are the sums of the squared effects of subjects, of raters and of residuals; the same of
    fourth powers; and the sum of the squares of each subject's own sum of squares.
    """
    cdef Py_ssize_t n = table.shape[0], k = table.shape[1], m = table.shape[2], start = 0
    if min(n, k, m) < 1 or (out.shape[0], out.shape[1]) != (7, m):
        raise ValueError("the arrays differ in length")
    cdef double* raters = <double*>calloc(k, RATED_OUTPUTS * sizeof(double))
    if raters == NULL:
        raise MemoryError
    with nogil:
        while start < m:
            sum_rated_block(
                &table[0, 0, start], n, k, m, min(m - start, <Py_ssize_t>RATED_OUTPUTS), raters,
                &out[0, start],
            )
            start += RATED_OUTPUTS
        free(raters)
