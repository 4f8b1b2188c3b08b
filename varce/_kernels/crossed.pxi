# The likelihood of a crossed design, from its cells. See docs/methods/crossed.md,
# whose letters these are. Variances are in units of `within`, and matrices are lower triangles.

cdef extern from *:
    # A smaller ratio counts as this. Slopes at 0 are then quotients of two tiny numbers, not 0 / 0.
    const double LEAST_RATIO "1e-60"


cdef double invert_in_place(double[:, ::1] a) noexcept nogil:
    """Returns the log-determinant, by Cholesky's method. NaN if it is not positive definite."""
    cdef Py_ssize_t i, j, k, m = a.shape[0]
    cdef double total, logs = 0
    for i in range(m):
        for j in range(i + 1):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            a[i, j] = sqrt(total) if i == j else total / a[j, j]
        logs += 2 * log(a[i, i])
    for i in range(m):  # The factor's inverse.
        for j in range(i):
            total = a[i, j] * a[j, j]
            for k in range(j + 1, i):
                total += a[i, k] * a[k, j]
            a[i, j] = -total / a[i, i]
        a[i, i] = 1 / a[i, i]
    for i in range(m):  # Its transpose times itself.
        for j in range(i + 1):
            total = 0
            for k in range(i, m):
                total += a[k, i] * a[k, j]
            a[i, j] = total
    return logs


@final
cdef class Elimination:
    """Eliminates the cells' own term and one other, and keeps a dense matrix for the rest.

    Cells are sorted by the eliminated term, whose level a has those from `starts[a]` on. `columns`
    has a line for each cell, with its rising places among the rest's m levels, and `terms` says
    whose each of those is. Ratios and sums are in the order: the rest, eliminated, cells.
    """

    cdef const int64_t[::1] starts
    cdef const double[::1] sizes
    cdef const int32_t[:, ::1] columns
    cdef const int32_t[::1] terms
    cdef int64_t[::1] entry_starts
    cdef int32_t[::1] entries  # The distinct columns that each level of the eliminated term meets.
    cdef double[::1] w, kappa, roots, b, dense, other
    cdef double[:, ::1] scaled, inverse
    cdef Py_ssize_t n, q, m, width  # Cells, eliminated levels, other levels, and other terms.

    def __cinit__(self, starts, sizes, columns, terms):
        self.starts, self.sizes, self.columns, self.terms = starts, sizes, columns, terms
        self.n, self.width = self.columns.shape[0], self.columns.shape[1]
        self.q, self.m = self.starts.shape[0] - 1, self.terms.shape[0]
        counts = np.diff(starts)
        if min(self.q, self.width) < 1 or counts.min() < 1 or len(sizes) != self.n:
            raise ValueError("the arrays differ in length")
        if starts[0] != 0 or starts[self.q] != self.n or (np.diff(columns) <= 0).any():
            raise Rejected(VARCE_BAD_ARGUMENT)
        check_codes(np.ravel(columns), self.n * self.width, self.m)
        check_codes(terms, self.m, self.width)
        keys = np.sort(np.arange(self.q).repeat(counts)[:, None] * self.m + columns, axis=None)
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self.entries = (keys % self.m).astype(np.int32)
        self.entry_starts = np.searchsorted(keys, np.arange(self.q + 1) * self.m).astype(np.int64)
        self.w, self.kappa, self.b = np.zeros(self.n), np.zeros(self.q), np.zeros(len(keys))
        self.roots, self.dense, self.other = np.zeros((3, self.m))
        self.scaled, self.inverse = np.zeros((2, self.m, self.m))

    def factor(self, const double[::1] ratios not None, invert):
        """Returns log det H, and tr(Z' inv(H) Z) for each term. It prepares `solve`.

        `invert` is like `invert_in_place`, which serves if it is None.
        """
        if ratios.shape[0] != self.width + 2:
            raise ValueError("the arrays differ in length")
        cdef double[::1] traces = np.zeros(self.width + 2)
        cdef double logs
        with nogil:
            logs = self.form(&ratios[0])
        if invert is None:
            logs += invert_in_place(self.inverse)
        else:
            logs += invert(np.asarray(self.inverse))
        with nogil:
            self.add_dense_traces(&ratios[0], &traces[0])
            self.add_sparse_traces(ratios[self.width], &traces[self.width])
        return logs, np.asarray(traces)

    cdef double form(self, const double* ratios) noexcept nogil:
        """Forms I + L S L. Returns the log-determinant of the eliminated part."""
        cdef double of_level = ratios[self.width], of_cell = ratios[self.width + 1]
        cdef double total, scale, logs = 0
        cdef Py_ssize_t a, c, i, j, first
        cdef double* line
        for i in range(self.m):
            self.roots[i] = sqrt(max(ratios[self.terms[i]], LEAST_RATIO))
            self.dense[i] = 0
            memset(&self.scaled[i, 0], 0, (i + 1) * sizeof(double))
        for a in range(self.q):
            total, first = 0, self.entry_starts[a]
            for c in range(self.starts[a], self.starts[a + 1]):
                self.w[c] = self.sizes[c] / (1 + of_cell * self.sizes[c])
                logs += log1p(of_cell * self.sizes[c]) if of_cell else 0
                total += self.w[c]
                for i in range(self.width):
                    self.dense[self.columns[c, i]] += self.w[c]
                    for j in range(i + 1):
                        self.scaled[self.columns[c, i], self.columns[c, j]] += self.w[c]
            self.kappa[a] = of_level / (1 + of_level * total)
            logs += log1p(of_level * total)
            for i in range(first, self.entry_starts[a + 1]):
                self.b[i], self.dense[self.entries[i]] = self.dense[self.entries[i]], 0
                scale, line = self.kappa[a] * self.b[i], &self.scaled[self.entries[i], 0]
                for j in range(first, i + 1):
                    line[self.entries[j]] -= scale * self.b[j]
        for i in range(self.m):
            for j in range(i + 1):
                self.scaled[i, j] *= self.roots[i] * self.roots[j]
                self.inverse[i, j] = self.scaled[i, j]
            self.inverse[i, i] += 1
        return logs

    cdef void add_dense_traces(self, const double* ratios, double* traces) noexcept nogil:
        """Adds the diagonal of inv(M) L S L over each ratio. I - inv(M) would lose small ones."""
        cdef Py_ssize_t i, j
        cdef double product, total
        for i in range(self.m):
            total = 0
            for j in range(i):
                product = self.inverse[i, j] * self.scaled[i, j]
                total += product
                self.other[j] += product
            self.other[i] = total + self.inverse[i, i] * self.scaled[i, i]
        for i in range(self.m):
            traces[self.terms[i]] += self.other[i] / max(ratios[self.terms[i]], LEAST_RATIO)

    cdef void add_sparse_traces(self, double ratio, double* traces) noexcept nogil:
        """Adds those of the eliminated term and of the cells."""
        cdef Py_ssize_t a, c, i, j, k, first
        cdef double total, kept, own, across, form, kappa, product
        cdef double* line
        for a in range(self.q):
            first, kappa, form, total = self.entry_starts[a], self.kappa[a], 0, 0
            # `other` is L b, and `dense` is inv(M) L b.
            for i in range(first, self.entry_starts[a + 1]):
                k = self.entries[i]
                line, own = &self.inverse[k, 0], self.roots[k] * self.b[i]
                product = line[k] * own
                for j in range(first, i):
                    product += line[self.entries[j]] * self.other[self.entries[j]]
                    self.dense[self.entries[j]] += line[self.entries[j]] * own
                self.other[k], self.dense[k] = own, product
            for i in range(first, self.entry_starts[a + 1]):
                form += self.other[self.entries[i]] * self.dense[self.entries[i]]
            for c in range(self.starts[a], self.starts[a + 1]):
                own, across = 0, 0
                for i in range(self.width):
                    k = self.columns[c, i]
                    across += self.roots[k] * self.dense[k]
                    for j in range(i + 1):
                        product = self.roots[k] * self.roots[self.columns[c, j]]
                        own += (1 if i == j else 2) * product * self.inverse[k, self.columns[c, j]]
                own += kappa * (1 - 2 * across + kappa * form)
                traces[1] += self.w[c] * (1 - self.w[c] * own)
                total += self.w[c]
            kept = 1 / (1 + ratio * total)
            traces[0] += kept * (total - kept * form)

    cdef void whiten(self, double* x) noexcept nogil:
        """Multiplies by the inverse of the eliminated part of H."""
        cdef Py_ssize_t a, c
        cdef double total
        for a in range(self.q):
            total = 0
            for c in range(self.starts[a], self.starts[a + 1]):
                total += self.w[c] * x[c]
            for c in range(self.starts[a], self.starts[a + 1]):
                x[c] = self.w[c] * (x[c] - self.kappa[a] * total)

    cdef void sum_columns(self, const double* x) noexcept nogil:
        """Puts R' x in `other`."""
        cdef Py_ssize_t c, i
        memset(&self.other[0], 0, self.m * sizeof(double))
        for c in range(self.n):
            for i in range(self.width):
                self.other[self.columns[c, i]] += x[c]

    cdef double solve_one(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t c, i, j
        cdef double total, form = 0
        memcpy(out, x, self.n * sizeof(double))
        self.whiten(out)
        self.sum_columns(out)
        for i in range(self.m):
            self.other[i] *= self.roots[i]
            total = self.inverse[i, i] * self.other[i]
            for j in range(i):
                total += self.inverse[i, j] * self.other[j]
                self.dense[j] += self.inverse[i, j] * self.other[i]
            self.dense[i] = total
        for i in range(self.m):
            form += self.dense[i] * self.dense[i]
            self.dense[i] *= self.roots[i]
        for c in range(self.n):
            out[c] = x[c] - self.fitted(c)
        self.whiten(out)
        for c in range(self.n):
            form += (x[c] - self.fitted(c)) * out[c]
        return form

    cdef inline double fitted(self, Py_ssize_t c) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.width):
            total += self.dense[self.columns[c, i]]
        return total

    def solve(self, const double[:, ::1] x not None):
        """Returns inv(H) x and x' inv(H) x for each line. The second is a least penalised sum of
        squares, so errors in the first hardly move it.
        """
        cdef Py_ssize_t k
        if x.shape[1] != self.n:
            raise ValueError("the arrays differ in length")
        cdef double[:, ::1] out = np.empty((x.shape[0], self.n))
        cdef double[::1] forms = np.empty(x.shape[0])
        with nogil:
            for k in range(x.shape[0]):
                forms[k] = self.solve_one(&x[k, 0], &out[k, 0])
        return np.asarray(out), np.asarray(forms)

    def spread(self, const double[::1] x not None):
        """Returns Z Z' x for each term: every cell gets the sum of x over its level."""
        cdef Py_ssize_t a, c, i
        cdef double total
        if x.shape[0] != self.n:
            raise ValueError("the arrays differ in length")
        cdef double[:, ::1] out = np.empty((self.width + 2, self.n))
        with nogil:
            self.sum_columns(&x[0])
            for a in range(self.q):
                total = 0
                for c in range(self.starts[a], self.starts[a + 1]):
                    total += x[c]
                for c in range(self.starts[a], self.starts[a + 1]):
                    for i in range(self.width):
                        out[i, c] = self.other[self.columns[c, i]]
                    out[self.width, c], out[self.width + 1, c] = total, x[c]
        return np.asarray(out)
