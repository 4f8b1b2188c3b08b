# The sums of squares of complete tables of subjects by raters, for many outputs at once.

cdef enum:
    RATED_OUTPUTS = 256  # At a time, so that the second pass finds them in the cache.

# The lines of the sums, as `RatingSums` explains them.
cdef enum:
    SUBJECTS_2, RATERS_2, RESIDUALS_2, SUBJECTS_4, RATERS_4, RESIDUALS_4, WITHIN_2
    SUBJECTS_3, SUBJECTS_WITHIN, SUBJECTS_2_WITHIN, PRECISIONS_2, RATING_SUMS


cdef void sum_rated_block(
    const double* x, Py_ssize_t n, Py_ssize_t k, Py_ssize_t m, Py_ssize_t width, double* raters,
    double* out,
) noexcept nogil:
    """`x` and `out` have m numbers to a line, of which `width` are used here.

    `raters` has room for each rater's effects, and then for each one's squared residuals.
    """
    cdef double[RATED_OUTPUTS] grand, mean, within, all_within
    cdef double[RATING_SUMS][RATED_OUTPUTS] sums
    cdef Py_ssize_t i, j, o
    cdef const double* line
    cdef double* effects
    cdef double* residuals
    cdef double gap, square
    memset(raters, 0, 2 * k * RATED_OUTPUTS * sizeof(double))
    memset(grand, 0, sizeof(grand))
    memset(all_within, 0, sizeof(all_within))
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
            square = effects[o] * effects[o]
            sums[<int>RATERS_2][o] += square
            sums[<int>RATERS_4][o] += square * square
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
            residuals = effects + k * RATED_OUTPUTS
            for o in range(width):
                gap = (line[o] - x[o]) - mean[o]
                within[o] += gap * gap
                square = (gap - effects[o]) * (gap - effects[o])
                residuals[o] += square
                sums[<int>RESIDUALS_4][o] += square * square
        for o in range(width):
            gap = mean[o] - grand[o]
            square = gap * gap
            all_within[o] += within[o]
            sums[<int>SUBJECTS_2][o] += square
            sums[<int>SUBJECTS_3][o] += square * gap
            sums[<int>SUBJECTS_4][o] += square * square
            sums[<int>SUBJECTS_WITHIN][o] += gap * within[o]
            sums[<int>SUBJECTS_2_WITHIN][o] += square * within[o]
            sums[<int>WITHIN_2][o] += within[o] * within[o]
    residuals = raters + k * RATED_OUTPUTS
    for o in range(width):
        sums[<int>SUBJECTS_2_WITHIN][o] -= sums[<int>SUBJECTS_2][o] * all_within[o] / n
        for j in range(k):
            sums[<int>RESIDUALS_2][o] += residuals[j * RATED_OUTPUTS + o]
        for j in range(k):
            gap = residuals[j * RATED_OUTPUTS + o] - sums[<int>RESIDUALS_2][o] / k
            sums[<int>PRECISIONS_2][o] += gap * gap
    for j in range(RATING_SUMS):
        memcpy(out + j * m, sums[j], width * sizeof(double))


def sum_ratings(const double[:, :, ::1] table not None, double[:, ::1] out not None):
    """Fills a line for each sum, and a column for each output of (subjects, raters, outputs)."""
    cdef Py_ssize_t n = table.shape[0], k = table.shape[1], m = table.shape[2], start = 0
    if min(n, k, m) < 1 or (out.shape[0], out.shape[1]) != (RATING_SUMS, m):
        raise ValueError("the arrays differ in length")
    cdef double[::1] raters = np.empty(2 * k * RATED_OUTPUTS)
    with nogil:
        while start < m:
            sum_rated_block(
                &table[0, 0, start], n, k, m, min(m - start, <Py_ssize_t>RATED_OUTPUTS),
                &raters[0], &out[0, start],
            )
            start += RATED_OUTPUTS
