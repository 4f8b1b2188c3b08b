# The search for a surrogate's terms. See "The surrogate" in docs/methods/total-indices.md.

cdef double LEAST_NEW = 1e-6  # The share of a term that the chosen ones must leave unexplained.
cdef double FOR_SIZE = 10  # The penalty on a coefficient of one standard deviation of the values.
cdef double MOST_LEVERAGE = 0.999


def polynomials_at(const double[:, ::1] recurrence not None, const double[:] x not None):
    """Returns a row for each degree from 1 of a `polynomial_recurrence`, at each x."""
    cdef Py_ssize_t i, k, n = x.shape[0]
    if recurrence.shape[1] != 2:
        raise ValueError("each degree needs a shift and a scale")
    table = np.empty((recurrence.shape[0] + 2, n))
    cdef double[:, ::1] p = table  # It starts with the degrees -1 and 0.
    cdef double shift, inverse, before = 0
    with nogil:
        for i in range(n):
            p[0, i], p[1, i] = 0, 1
        for k in range(recurrence.shape[0]):
            shift, inverse = recurrence[k, 0], 1 / recurrence[k, 1]
            for i in range(n):
                p[k + 2, i] = ((x[i] - shift) * p[k + 1, i] - before * p[k, i]) * inverse
            before = recurrence[k, 1]
    return table[2:]


def multiply_factors(const double[:, ::1] table not None, const int64_t[:, ::1] rows not None):
    """Returns the product of the table's rows that each row of `rows` lists. Row 0 is all ones."""
    cdef Py_ssize_t term, k, n = table.shape[1]
    if not rows.shape[1]:
        raise ValueError("a term has no factors")
    for term in range(rows.shape[0]):
        for k in range(rows.shape[1]):
            if not 0 <= rows[term, k] < table.shape[0]:
                raise ValueError("a factor is not in the table")
    products = np.empty((rows.shape[0], n))
    cdef double[:, ::1] out = products
    with nogil:
        for term in range(rows.shape[0] if n else 0):
            memcpy(&out[term, 0], &table[rows[term, 0], 0], n * sizeof(double))
            for k in range(1, rows.shape[1]):
                if rows[term, k]:
                    multiply(&out[term, 0], &table[rows[term, k], 0], n, &out[term, 0])
    return products


@final
cdef class Regression:
    """Least squares on some of the columns, by the sweep operator on their matrix of products."""

    cdef const double[:, ::1] columns
    cdef double[:, ::1] swept  # Its last row and column are for the values. Only j <= i is kept.
    cdef double[::1] residuals, leverages, pivots
    cdef double[::1] direction  # The part of one column that the other chosen ones do not explain.
    cdef uint8_t[::1] chosen
    cdef Py_ssize_t m, n, count

    def __init__(self, columns, products, values):
        self.columns, self.m, self.n = columns, columns.shape[0], columns.shape[1]
        self.residuals, self.leverages = np.array(values), np.zeros(self.n)
        self.direction, self.pivots = np.empty(self.n), np.empty(self.m + 1)
        self.chosen = np.zeros(self.m, np.uint8)
        swept = np.zeros((self.m + 1, self.m + 1))
        swept[: self.m, : self.m] = products
        self.swept = swept
        cdef Py_ssize_t j
        for j in range(self.m):
            self.swept[self.m, j] = dot_product(&self.columns[j, 0], &self.residuals[0], self.n)
        self.swept[self.m, self.m] = dot_product(&self.residuals[0], &self.residuals[0], self.n)

    cdef inline double change(self, Py_ssize_t j) noexcept nogil:
        """Returns what the sum of squares would lose if column j entered, or gain if it left."""
        return self.swept[self.m, j] * self.swept[self.m, j] / fabs(self.swept[j, j])

    cdef void aim(self, Py_ssize_t j) noexcept nogil:
        """Sets the pivots and the direction for column j."""
        cdef Py_ssize_t i
        for i in range(self.m + 1):
            self.pivots[i] = self.swept[i, j] if i >= j else self.swept[j, i]
        self.direction[:] = 0
        if not self.chosen[j]:
            subtract_multiple(&self.direction[0], -1, &self.columns[j, 0], self.n)
        for i in range(self.m):
            if self.chosen[i]:
                subtract_multiple(&self.direction[0], self.pivots[i], &self.columns[i, 0], self.n)

    cdef bint predicts_better(self, Py_ssize_t j) noexcept nogil:
        """Whether the column that was aimed at would lower the leave-one-out error."""
        cdef Py_ssize_t i
        cdef double size = self.pivots[j], slope = self.pivots[self.m] / size
        cdef double q, before, after, leverage, saved = 0
        for i in range(self.n):
            q = self.direction[i]
            leverage = min(self.leverages[i] + q * q / size, MOST_LEVERAGE)
            before = self.residuals[i] / (1 - min(self.leverages[i], MOST_LEVERAGE))
            after = (self.residuals[i] - slope * q) / (1 - leverage)
            saved += before * before - after * after
        return saved > 0

    cdef void toggle(self, Py_ssize_t j) noexcept nogil:
        """Lets the column that was aimed at enter, or leave if it was chosen."""
        cdef Py_ssize_t i
        cdef double size = self.pivots[j], slope = self.pivots[self.m] / size, scaled
        subtract_multiple(&self.residuals[0], slope, &self.direction[0], self.n)
        for i in range(self.n):
            self.leverages[i] += self.direction[i] * self.direction[i] / size
        for i in range(self.m + 1):
            subtract_multiple(&self.swept[i, 0], self.pivots[i] / size, &self.pivots[0], i + 1)
        for i in range(self.m + 1):
            scaled = self.pivots[i] / fabs(size)
            self.swept[max(i, j), min(i, j)] = scaled
        self.swept[j, j] = -1 / size
        self.count += -1 if self.chosen[j] else 1
        self.chosen[j] = not self.chosen[j]


def select_terms(
    const double[:, ::1] columns not None,
    const double[:, ::1] products not None,
    const double[::1] values not None,
    const double[::1] penalties not None,
    Py_ssize_t start,
    Py_ssize_t most,
    double n_points,
    double exact,
    bint guarded,
):
    """Returns a stepwise regression's coefficients, 0 if left out, and its leave-one-out errors.

    It starts from the first `start` columns, never drops the very first, and takes at most `most`.
    A sum of squares under `exact` counts as that. A column that has left does not enter again.
    If it is `guarded`, a column must lower the leave-one-out error to enter.
    """
    cdef Py_ssize_t m = columns.shape[0], n = columns.shape[1], j, best
    if not (products.shape[0] == products.shape[1] == penalties.shape[0] == m >= start >= 1):
        raise ValueError("the arrays differ in length")
    if not values.shape[0] == n > 0:
        raise ValueError("the arrays differ in length")
    cdef Regression fit = Regression(columns, products, values)
    cdef uint8_t[::1] barred = np.zeros(m, np.uint8)
    cdef double squares, df, merit, best_merit, penalty, variance = (fit.swept[m, m] + exact) / n
    with nogil:
        for j in range(start):
            if fit.swept[j, j] > LEAST_NEW * products[j, j]:
                fit.aim(j)
                fit.toggle(j)
        while True:
            squares, df = max(fit.swept[m, m], 0) + exact, n_points - fit.count
            best, best_merit = 0, 0
            for j in range(1, m):  # A term that is not worth its penalty leaves first.
                if fit.chosen[j]:
                    merit = penalties[j] - df * log1p(fit.change(j) / squares)
                    if merit > best_merit:
                        best, best_merit = j, merit
            for j in range(1, m if best == 0 and fit.count < most else 0):
                if fit.chosen[j] or barred[j] or fit.swept[j, j] <= LEAST_NEW * products[j, j]:
                    continue
                # A term that is small at the runs, and large elsewhere, is a greater risk.
                penalty = penalties[j] * max(n / products[j, j], 1)
                # So is one whose coefficient is huge, since it nearly cancels another at the runs.
                penalty += FOR_SIZE * fit.change(j) / fit.swept[j, j] / variance
                merit = (df - 1) * log(squares / max(squares - fit.change(j), exact)) - penalty
                if merit > best_merit:
                    best, best_merit = j, merit
            if best == 0:
                break
            fit.aim(best)
            if fit.chosen[best] or not guarded or fit.predicts_better(best):
                fit.toggle(best)
            barred[best] = True
    errors = np.asarray(fit.residuals) / (1 - np.minimum(fit.leverages, MOST_LEVERAGE))
    return np.asarray(fit.swept)[m, :m] * np.asarray(fit.chosen), errors
