# The mixed-model equations M = W'W + 1 / variances, factored block by block. See "The
# factorisation" in docs/methods/crossed.md.
# Uses: sweep.


cdef struct Front:
    # A block of points, with the columns that they touch. The first `own` occur in no other block.
    int64_t own, width
    int64_t entries  # Where its columns begin in `columns` and in `places`.
    int64_t stored  # Where its swept rows begin.
    int64_t first, end  # Its blocks. At the last depth, its points.


cdef struct Factor:
    # The memory of one factorisation.
    double* rows  # Each front's swept rows.
    double* stack  # The fronts on the way to the present one.
    double* scratch
    double* variances  # By column, with 0 for a fixed effect.
    double* carried  # By column: what the blocks pass up in a solve, and then pass down.
    double* spare  # For the right sides of solves.
    double* logs  # The log-determinants of the fixed part, and of the random part.


cdef inline double quadratic_form(
    const double* a, Py_ssize_t n, const int32_t* places, const double* x, Py_ssize_t count
) noexcept nogil:
    """Returns that of the rows and columns of a symmetric matrix at these places."""
    cdef Py_ssize_t i, j
    cdef const double* line
    cdef double total = 0, even, odd
    for i in range(count):
        line = a + places[i] * n
        even, odd, j = line[places[i]] * x[i] / 2, 0, 0
        while j + 1 < i:
            even += line[places[j]] * x[j]
            odd += line[places[j + 1]] * x[j + 1]
            j += 2
        total += (even + odd + (line[places[j]] * x[j] if j < i else 0)) * x[i]
    return 2 * total


cdef inline Py_ssize_t start_of_last_run(
    const int32_t* places, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    """Returns from where on the places follow one another, so that they need no look-up."""
    end -= 1
    while end > first and places[end - 1] + 1 == places[end]:
        end -= 1
    return end


@final
cdef class Fronts:
    """The analysis of a design, which any number of threads can use at one time.

    `fronts` has a line for each `Front`. The first holds the fixed effects, which are the last
    columns of all. `places` says where each column that is not a front's own lies in the front
    above, and `point_places` where each point's random columns lie in its front. A point stands for
    `sizes` rows, whose fixed part is its line of `x`. Term t has the columns from `starts[t]` on.
    """

    cdef const int64_t[:, ::1] table
    cdef const int32_t[::1] columns, places, terms
    cdef const int32_t[:, ::1] point_places, point_columns
    cdef const double[::1] sizes
    cdef const double[:, ::1] x
    cdef const int64_t[::1] starts
    cdef const Front* fronts
    cdef Py_ssize_t depth, n_points, n_terms, n_random, n_fixed, n_columns, widest
    cdef Py_ssize_t n_stored, n_stacked, n_measured

    def __cinit__(self, fronts, depth, columns, places, point_places, sizes, x, starts):
        self.table, self.depth, self.columns, self.places = fronts, depth, columns, places
        self.point_places, self.sizes, self.x, self.starts = point_places, sizes, x, starts
        self.n_points, self.n_terms = point_places.shape
        self.n_random, self.n_fixed = starts[self.n_terms], self.x.shape[1]
        self.n_columns = self.n_random + self.n_fixed
        if fronts.shape[1] != 6 or not (len(sizes) == len(x) == self.n_points > 0 < self.n_fixed):
            raise ValueError("the arrays differ in length")
        if depth < 1 or tuple(fronts[0, :2]) != (self.n_fixed, self.n_fixed):
            raise Rejected(VARCE_BAD_ARGUMENT)
        if len(places) != len(columns) or starts[0] or np.diff(starts).min() < 1:
            raise Rejected(VARCE_BAD_ARGUMENT)
        if columns.min() < 0 or columns.max() >= self.n_columns:
            raise Rejected(VARCE_BAD_ARGUMENT)
        terms = np.arange(self.n_terms, dtype=np.int32).repeat(np.diff(starts))
        self.terms = np.pad(terms, (0, self.n_fixed))
        self.fronts = <const Front*>&self.table[0, 0]
        point_columns = np.zeros_like(point_places)
        cdef int32_t[:, ::1] found = point_columns
        require(self.measure(self.fronts, 0, 0, 0, &found[0, 0]))
        if self.n_measured != len(fronts):  # A solve visits them all.
            raise Rejected(VARCE_BAD_ARGUMENT)
        self.point_columns = point_columns
        load_blas()

    cdef int measure(
        self, const Front* front, Py_ssize_t depth, Py_ssize_t above, Py_ssize_t stacked,
        int32_t* point_columns,
    ) noexcept:
        """Checks every index in a front and those below it, and notes the memory that they need."""
        cdef Py_ssize_t i, t, place, width = front.width
        cdef Py_ssize_t limit = self.n_points if depth == self.depth else self.table.shape[0]
        if not (
            0 <= front.own <= width and self.n_fixed <= width <= self.n_columns
            and 0 <= front.entries <= self.columns.shape[0] - width
            and 0 <= front.first <= front.end <= limit and 0 <= front.stored < INT64_MAX // 32
        ):
            return VARCE_BAD_ARGUMENT
        for i in range(front.own, width):
            if not 0 <= self.places[front.entries + i] < above:
                return VARCE_BAD_ARGUMENT
        self.n_measured += 1
        stacked += width * width
        self.widest, self.n_stacked = max(self.widest, width), max(self.n_stacked, stacked)
        self.n_stored = max(self.n_stored, front.stored + front.own * width)
        for i in range(front.first, front.end):
            if depth < self.depth:
                if self.measure(self.fronts + i, depth + 1, width, stacked, point_columns):
                    return VARCE_BAD_ARGUMENT
                continue
            for t in range(self.n_terms):
                place = self.point_places[i, t]
                if not 0 <= place < width:
                    return VARCE_BAD_ARGUMENT
                point_columns[i * self.n_terms + t] = self.columns[front.entries + place]
        return VARCE_OK

    @property
    def n_doubles(self):
        """The memory of one factorisation, which has to start as zeros."""
        spare = 2 + (self.n_terms + 1) * (self.n_columns + 2 * self.widest)
        return self.n_stored + self.n_stacked + 3 * PANEL * self.widest + 2 * self.n_columns + spare

    cdef Factor factor_in(self, double[::1] memory) except *:
        cdef Factor factor
        if memory.shape[0] != self.n_doubles:
            raise ValueError("the arrays differ in length")
        factor.rows = &memory[0]
        factor.stack = factor.rows + self.n_stored
        factor.scratch = factor.stack + self.n_stacked
        factor.variances = factor.scratch + 3 * PANEL * self.widest
        factor.carried = factor.variances + self.n_columns
        factor.logs = factor.carried + self.n_columns
        factor.spare = factor.logs + 2
        return factor

    cdef int factorise(self, Factor* factor, const double* ratios) except -1 nogil:
        cdef Py_ssize_t t, j
        cdef bint is_done = True  # Whether the memory holds this very factorisation.
        for t in range(self.n_terms):
            is_done &= factor.variances[self.starts[t]] == ratios[t]
            for j in range(self.starts[t], self.starts[t + 1]):
                factor.variances[j] = ratios[t]
        if is_done:
            return 0
        factor.logs[0] = factor.logs[1] = 0
        return self.eliminate(factor, self.fronts, 0, factor.stack)

    cdef int eliminate(
        self, Factor* factor, const Front* front, Py_ssize_t depth, double* a
    ) except -1 nogil:
        """Sums a front into `a`, and sweeps its own columns. The rest is for the front above."""
        cdef Py_ssize_t i, j, n = front.width
        cdef double* rows = factor.rows + front.stored
        memset(a, 0, n * n * sizeof(double))
        for i in range(front.first, front.end):
            if depth == self.depth:
                self.add_point(i, a, n)
            else:
                self.eliminate(factor, self.fronts + i, depth + 1, a + n * n)
                self.add_front(self.fronts + i, a + n * n, a, n)
        sweep(
            a, n, front.own, &self.columns[front.entries], factor.variances, factor.scratch,
            &factor.logs[depth > 0],
        )
        memcpy(rows, a, front.own * n * sizeof(double))
        if front.own > PANEL:  # A single panel is symmetric already.
            for i in range(front.own):
                for j in range(i):
                    rows[i * n + j] = a[j * n + i]
        return 0

    cdef inline void add_point(self, Py_ssize_t point, double* a, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t i, j, p = self.n_fixed, k = self.n_terms
        cdef const int32_t* places = &self.point_places[point, 0]
        cdef const double* x = &self.x[point, 0]
        cdef double size = self.sizes[point]
        cdef double* line
        for i in range(k):
            line = a + places[i] * n
            for j in range(i, k):
                line[places[j]] += size
            subtract_multiple(line + n - p, -size, x, p)
        for i in range(p):
            subtract_multiple(a + (n - p + i) * (n + 1), -size * x[i], x + i, p - i)

    cdef inline void add_front(
        self, const Front* front, const double* rest, double* a, Py_ssize_t n
    ) noexcept nogil:
        cdef Py_ssize_t i, j, width = front.width
        cdef const int32_t* places = &self.places[front.entries]
        cdef Py_ssize_t run = start_of_last_run(places, front.own, width), start
        cdef double* line
        for i in range(front.own, width):
            line, start = a + places[i] * n, max(i, run)
            for j in range(i, start):
                line[places[j]] += rest[i * width + j]
            subtract_multiple(line + places[start], -1, rest + i * width + start, width - start)

    cdef void invert(
        self, Factor* factor, const Front* front, Py_ssize_t depth, const double* above,
        Py_ssize_t n_above, double* a, double* lost,
    ) noexcept nogil:
        """Puts a front's part of the inverse in `a`, from that of the front above.

        `lost` gets each column's variance less its entry on the inverse's diagonal.
        """
        cdef Py_ssize_t i, j, n = front.width, own = front.own
        cdef const int32_t* places = &self.places[front.entries]
        cdef const int32_t* columns = &self.columns[front.entries]
        cdef double* rows = factor.rows + front.stored
        cdef const double* line
        cdef Py_ssize_t run = start_of_last_run(places, own, n)
        cdef Matrix gains = Matrix(rows + own, n)
        if own == 1 and depth == self.depth:  # Most fronts. They pass nothing down.
            lost[columns[0]] = rows[0] - quadratic_form(above, n_above, places + 1, rows + 1, n - 1)
            return
        for i in range(own, n):
            line = above + places[i] * n_above
            for j in range(own, run):
                a[i * n + j] = line[places[j]]
            memcpy(a + i * n + run, line + places[run], (n - run) * sizeof(double))
        for i in range(own):
            for j in range(own):
                a[i * n + j] = -rows[i * n + j]
            memset(a + i * n + own, 0, (n - own) * sizeof(double))
        subtract_product(
            Matrix(a + own, n), gains, False, Matrix(a + own * (n + 1), n), own, n - own, n - own
        )
        for i in range(own):
            for j in range(own, n):
                a[j * n + i] = a[i * n + j]
        subtract_product(Matrix(a, n), gains, False, Matrix(a + own * n, n), own, own, n - own)
        for i in range(own):
            lost[columns[i]] = -a[i * (n + 1)]
            a[i * (n + 1)] += factor.variances[columns[i]]
        if depth < self.depth:
            for i in range(front.first, front.end):
                self.invert(factor, self.fronts + i, depth + 1, a, n, a + n * n, lost)

    cdef void invert_all(self, Factor* factor, bint with_fixed, double* lost) noexcept nogil:
        """Without the fixed effects, it is the inverse of the random effects' own equations."""
        cdef Py_ssize_t i, n = self.fronts.width
        cdef double* a = factor.stack
        for i in range(n * n):
            a[i] = -factor.rows[self.fronts.stored + i] if with_fixed else 0
        for i in range(self.fronts.first, self.fronts.end):
            self.invert(factor, self.fronts + i, 1, a, n, a + n * n, lost)

    cdef void solve(self, Factor* factor, const double* right) noexcept nogil:
        """Puts inv(M) right in `factor.carried`."""
        cdef Py_ssize_t f, i, j, n, own
        cdef const Front* front
        cdef const int32_t* columns
        cdef const double* row
        cdef double* carried = factor.carried
        cdef double* local = factor.scratch
        cdef double total
        memset(carried, 0, self.n_columns * sizeof(double))
        for f in reversed(range(self.table.shape[0])):  # The deepest come last.
            front = self.fronts + f
            columns, n = &self.columns[front.entries], front.width
            own = front.own
            for j in range(own, n):
                local[j] = carried[columns[j]]
            for i in range(own):
                total = right[columns[i]] + carried[columns[i]]
                if total:
                    row = factor.rows + front.stored + i * n
                    subtract_multiple(local + own, total, row + own, n - own)
            for j in range(own, n):
                carried[columns[j]] = local[j]
        for f in range(self.table.shape[0]):
            front = self.fronts + f
            columns, n = &self.columns[front.entries], front.width
            for j in range(n):
                local[j] = carried[columns[j]]
            for j in range(front.own):
                local[j] += right[columns[j]]
            for i in range(front.own):
                j = columns[i]
                total = dot_product(factor.rows + front.stored + i * n, local, n)
                carried[j] = factor.variances[j] * local[i] - total

    cdef double misfit(
        self, const double* y, const double* effects, double* sums
    ) noexcept nogil:
        """Returns the residuals' sum of squares, and puts their sum for each column in `sums`."""
        cdef Py_ssize_t i, t, k = self.n_terms, p = self.n_fixed
        cdef const int32_t* columns
        cdef double residual, squares = 0
        memset(sums, 0, self.n_columns * sizeof(double))
        for i in range(self.n_points):
            columns, residual = &self.point_columns[i, 0], y[i]
            for t in range(k):
                residual -= effects[columns[t]]
            for t in range(p):
                residual -= effects[self.n_random + t] * self.x[i, t]
            squares += self.sizes[i] * residual * residual
            residual *= self.sizes[i]
            for t in range(k):
                sums[columns[t]] += residual
            subtract_multiple(sums + self.n_random, -residual, &self.x[i, 0], p)
        return squares

    cdef double fit_one(
        self, Factor* factor, const double* y, const double* ratios, const double* floors,
        Py_ssize_t passes, double* effects,
    ) noexcept nogil:
        """Finds the effects. Returns the residuals' sum of squares.

        Each floor above 0 makes a pass, toward the effects for these ratios times the floor, or for
        the factored ratios if those are larger.
        """
        cdef Py_ssize_t i, t, j
        cdef double* right = factor.spare
        memset(effects, 0, self.n_columns * sizeof(double))
        for i in range(passes):
            if not floors[i]:
                continue
            self.misfit(y, effects, right)
            for t in range(self.n_terms):
                j = self.starts[t]
                subtract_multiple(
                    right + j, 1 / max(ratios[t] * floors[i], factor.variances[j]), effects + j,
                    self.starts[t + 1] - j,
                )
            self.solve(factor, right)
            for j in range(self.n_columns):
                effects[j] += factor.carried[j]
        return self.misfit(y, effects, right)

    cdef void multiply_scores(
        self, Factor* factor, const double* effects, const double* ratios, double* products,
        double* memory,
    ) noexcept nogil:
        """Adds z(s)' Z(s)' P Z(t) z(t) to `products`. z is a term's effects over its ratio.

        That takes the first half of a solve, with a right side for each term.
        """
        cdef Py_ssize_t f, i, j, s, t, own, n, k = self.n_terms
        cdef const Front* front
        cdef const int32_t* columns
        cdef double* rows
        cdef double* carried = memory
        cdef double* local = carried + self.n_columns * k
        cdef double* solved = local + self.widest * k
        cdef double right, variance
        cdef Matrix sides
        memset(carried, 0, self.n_columns * k * sizeof(double))
        for f in reversed(range(self.table.shape[0])):
            front = self.fronts + f
            columns, own, n = &self.columns[front.entries], front.own, front.width
            rows = factor.rows + front.stored
            for i in range(own):
                j, t, variance = columns[i], self.terms[columns[i]], factor.variances[columns[i]]
                right = effects[j] / (ratios[t] * variance) if variance else 0
                for s in range(k):
                    local[i * k + s] = carried[j * k + s]
                    solved[i * k + s] = variance * carried[j * k + s]
                    products[t * k + s] -= right * solved[i * k + s]
                local[i * k + t] += right
            sides = Matrix(local, k)
            subtract_product(Matrix(solved, k), Matrix(rows, n), False, sides, own, k, own)
            subtract_product(Matrix(products, k), Matrix(solved, k), True, sides, k, k, own)
            if own == 1:
                for j in range(1, n):
                    subtract_multiple(carried + columns[j] * k, rows[j], local, k)
                continue
            memset(solved, 0, (n - own) * k * sizeof(double))
            subtract_product(Matrix(solved, k), Matrix(rows + own, n), True, sides, n - own, k, own)
            for j in range(own, n):
                subtract_multiple(carried + columns[j] * k, -1, solved + (j - own) * k, k)

    def fit(
        self,
        const double[:, ::1] values not None,
        const int64_t[::1] outputs not None,
        const double[:, ::1] ratios not None,
        const double[:, ::1] factored not None,
        const double[:, ::1] floors not None,
        double[::1] memory not None,
        bint restricted,
        int detail,
    ):
        """Fits each of `outputs`, which are lines of `values`, with its own line of `ratios`.

        The factorisation is at `factored`, for which the passes of `fit_one` correct the effects.
        It returns, for each fit: the two log-determinants and the residuals' squares; the effects;
        from `detail` 1, what `invert` calls lost; and from 2, the products of `multiply_scores`.
        """
        cdef Py_ssize_t i, count = outputs.shape[0], k = self.n_terms
        shapes = np.shape(ratios), np.shape(factored), floors.shape[0], values.shape[1]
        if shapes != ((count, k), (count, k), count, self.n_points):
            raise ValueError("the arrays differ in length")
        for i in range(count):
            if not 0 <= outputs[i] < values.shape[0]:
                raise Rejected(VARCE_BAD_ARGUMENT)
        cdef Factor factor = self.factor_in(memory)
        found = (
            np.empty((count, 3)), np.empty((count, self.n_columns)),
            np.zeros((count, self.n_columns)), np.zeros((count, k, k)),
        )
        cdef double[:, ::1] sums = found[0], effects = found[1], lost = found[2]
        cdef double[:, :, ::1] products = found[3]
        with nogil:
            for i in range(count):
                self.factorise(&factor, &factored[i, 0])
                sums[i, 0], sums[i, 1] = factor.logs[0], factor.logs[1]
                sums[i, 2] = self.fit_one(
                    &factor, &values[outputs[i], 0], &ratios[i, 0], &floors[i, 0], floors.shape[1],
                    &effects[i, 0],
                )
                if detail >= 1:
                    self.invert_all(&factor, restricted, &lost[i, 0])
                if detail >= 2:
                    self.multiply_scores(
                        &factor, &effects[i, 0], &ratios[i, 0], &products[i, 0, 0], factor.spare
                    )
        return found

    def solved(
        self,
        const double[:, ::1] ratios not None,
        const double[:, ::1] right not None,
        double[::1] memory not None,
    ):
        """Returns inv(M) times each line of `right`, for each line of `ratios`."""
        cdef Py_ssize_t i, j
        if ratios.shape[1] != self.n_terms or right.shape[1] != self.n_columns:
            raise ValueError("the arrays differ in length")
        cdef Factor factor = self.factor_in(memory)
        cdef double[:, :, ::1] out = np.zeros((ratios.shape[0], right.shape[0], self.n_columns))
        with nogil:
            for i in range(ratios.shape[0]):
                self.factorise(&factor, &ratios[i, 0])
                for j in range(right.shape[0]):
                    self.solve(&factor, &right[j, 0])
                    memcpy(&out[i, j, 0], factor.carried, self.n_columns * sizeof(double))
        return np.asarray(out)
