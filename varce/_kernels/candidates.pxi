# Frugal's passes over all its candidate scenarios. See docs/methods/frugal.md.
# Uses: sampler.

cdef extern from *:
    const double POWER_REACH "4.0"  # Standard deviations, beyond which only linear terms grow.
    const double LINEAR_REACH "1e9"  # The same, for those terms.
    const Py_ssize_t CANDIDATES_AT_ONCE "128"  # So that their terms stay in the cache.


def shuffled_rows(bit_generator, int64_t[::1] rows not None):
    """Fills in the order that `Generator.permutation` gives, with no branch to mispredict."""
    cdef BitGenerator* bits = functions_of(bit_generator)
    cdef int64_t i, j, drawn, last = rows.shape[0] - 1, mask = UINT32_MAX
    if last > mask:
        raise ValueError("there are too many rows to shuffle")
    with bit_generator.lock, nogil:
        for i in range(last + 1):
            rows[i] = i
        while last > 0:
            while mask >> 1 >= last:
                mask >>= 1
            drawn = bits.next_uint32(bits.state) & mask
            j = min(drawn, last)  # A number that is too large changes nothing.
            rows[last], rows[j] = rows[j], rows[last]
            last -= drawn <= last


cdef inline double clipped(double x, double bound) noexcept nogil:
    return copysign(bound, x) if unlikely(fabs(x) > bound) else x


@final
cdef class Polynomial:
    """The products, up to some degree, of the standardised features whose factors are not 0.

    Each feature's own higher powers follow, up to `power`.
    """

    cdef const double[::1] shifts, factors
    cdef int degree, power
    cdef readonly Py_ssize_t n_terms  # Without the constant.

    def __cinit__(self, const double[::1] shifts not None, const double[::1] factors not None,
                  int degree, int power=0):
        if shifts.shape[0] != factors.shape[0] or not 1 <= degree <= 3:
            raise ValueError("a polynomial needs a factor for each shift, and a degree up to 3")
        self.shifts, self.factors, self.degree = shifts, factors, degree
        self.power, used = max(power, degree), int(np.count_nonzero(factors))
        self.n_terms = comb(used + degree, degree) - 1 + (self.power - degree) * used

    def terms(self, const double[:, :] features not None):
        """Returns a row for each term, in rising degree, and a column for each row of features."""
        cdef int64_t[::1] rows = np.arange(features.shape[0], dtype=np.int64)
        self.check(features, rows)
        terms = np.empty((self.n_terms, rows.shape[0]))
        cdef double[:, ::1] out = terms, bounded = np.empty((features.shape[1], rows.shape[0]))
        if terms.size:
            self.fill(features, &rows[0], rows.shape[0], &out[0, 0], &bounded[0, 0])
        return terms

    def predict(
        self, const double[:, :] features not None, const int64_t[::1] rows not None,
        const double[:, :] coefficients not None, const double[::1] bounds not None,
        double[:, ::1] out not None,
    ):
        """Fills in a row for each output, and a column for each of these rows of the features."""
        self.check(features, rows)
        if (coefficients.shape[0], coefficients.shape[1]) != (self.n_terms + 1, bounds.shape[0]):
            raise ValueError("the coefficients do not fit the polynomial")
        if (out.shape[0], out.shape[1]) != (bounds.shape[0], rows.shape[0]):
            raise ValueError("there is no room for the predictions")
        cdef double[::1] terms = np.empty((self.n_terms + 1) * CANDIDATES_AT_ONCE)
        cdef double[::1] bounded = np.empty((features.shape[1] + 1) * CANDIDATES_AT_ONCE)
        cdef Py_ssize_t i, n, term, output, start = 0
        cdef double* sums
        cdef const double* own
        cdef double factor
        with nogil:
            while start < rows.shape[0]:
                n = min(CANDIDATES_AT_ONCE, rows.shape[0] - start)
                self.fill(features, &rows[start], n, &terms[0], &bounded[0])
                for output in range(bounds.shape[0]):
                    sums, factor = &out[output, start], coefficients[0, output]
                    for i in range(n):
                        sums[i] = factor
                    for term in range(self.n_terms):
                        factor, own = coefficients[term + 1, output], &terms[term * n]
                        for i in range(n):
                            sums[i] += factor * own[i]
                    factor = bounds[output]
                    for i in range(n):
                        sums[i] = clipped(sums[i], factor)
                start += n

    cdef int check(self, const double[:, :] features, const int64_t[::1] rows) except -1:
        cdef bint beyond = features.shape[1] != self.shifts.shape[0]
        cdef Py_ssize_t i
        for i in range(rows.shape[0]):
            beyond |= <uint64_t>rows[i] >= <uint64_t>features.shape[0]
        if beyond:
            raise ValueError("the features do not fit the polynomial or the rows")
        return 0

    cdef void fill(
        self, const double[:, :] features, const int64_t* rows, Py_ssize_t n, double* out,
        double* bounded,
    ) noexcept nogil:
        """Writes n numbers for each term. `bounded` has room for as many of each feature."""
        cdef Py_ssize_t i, a, b, c, used = 0
        cdef double score, shift, factor
        cdef const double* square
        for a in range(features.shape[1]):
            shift, factor = self.shifts[a], self.factors[a]
            if factor:
                for i in range(n):
                    score = (features[rows[i], a] - shift) * factor
                    if unlikely(not fabs(score) <= LINEAR_REACH):
                        # Any prediction is valid, so a gap counts as the average.
                        score = copysign(LINEAR_REACH, score) if score == score else 0
                    out[i], bounded[used * n + i] = score, clipped(score, POWER_REACH)
                out, used = out + n, used + 1
        square = out
        for a in range(used if self.degree > 1 else 0):
            for b in range(a, used):
                out = multiply(bounded + a * n, bounded + b * n, n, out)
        for a in range(used if self.degree > 2 else 0):
            for b in range(a, used):
                for c in range(b, used):
                    out = multiply(square, bounded + c * n, n, out)
                square += n
        for b in range(self.degree, self.power):
            for a in range(used):
                memcpy(out, bounded + a * n, n * sizeof(double))
                for c in range(b):
                    multiply(out, bounded + a * n, n, out)
                out += n


def add_mean_squares(
    risk, double emphasis, double n, const double[:, :] predictions not None,
    double[::1] sums not None,
):
    """Adds emphasis times S(g) to each unit's sum. `predictions` has a row for each half."""
    cdef double residual, residual_square, unevenness, constant, above, below, square
    residual, residual_square, unevenness, constant, above, below, square = risk
    cdef double g, noise, squares, uneven, share = 1 / n, pairs = 2 * n / (n - 1)
    cdef Py_ssize_t i, count = sums.shape[0]
    check_halves(predictions, count)
    cdef const double* x = &predictions[0, 0]
    cdef const double* y = &predictions[predictions.shape[0] - 1, 0]
    cdef double of_y = M_SQRT1_2 if predictions.shape[0] == 2 else 0, of_x = of_y or 1
    cdef double* out = &sums[0]
    with nogil:
        for i in range(count):
            g = of_x * x[i] - of_y * y[i]
            noise = share * (constant + above * max(g, 0) - below * min(g, 0) + square * g * g)
            squares, uneven = 4 * g * g, unevenness * (4 * residual + noise * pairs)
            out[i] += emphasis * (residual_square + squares * residual + noise * (squares + uneven))


cdef int check_halves(const double[:, :] predictions, Py_ssize_t count) except -1:
    if not 1 <= predictions.shape[0] <= 2 or not 2 <= count == predictions.shape[1]:
        raise ValueError("a pool needs one or two halves, each with all its two or more candidates")
    if predictions.strides[1] != sizeof(double):
        raise ValueError("the predictions of a half must be contiguous")
    return 0


def sample_systematically(const double[::1] odds not None, Py_ssize_t k, double u):
    """Returns k places, and the probability with which each was taken. `u` is uniform.

    Those are in proportion to the odds, which must be above 0, but at most 1.
    """
    cdef Py_ssize_t i, j = 0, n = odds.shape[0], certain = -1, before
    if not 0 < k < n:
        raise ValueError("there must be more candidates than are taken")
    places, probabilities = np.empty(k, np.int64), np.empty(k)
    cdef int64_t[::1] taken = places
    cdef double[::1] inclusions = probabilities
    cdef double factor = 0, rest, end = 0, inclusion
    with nogil:
        while True:  # What the certain ones cannot take goes to the rest.
            before, certain, rest = certain, 0, 0
            for i in range(n):
                certain += odds[i] * factor >= 1
                rest += 0 if odds[i] * factor >= 1 else odds[i]
            if not before < certain < k:
                break
            factor = (k - certain) / rest
        for i in range(n):
            # Each is written, and stays only if j moves on. That saves a branch.
            inclusion = min(odds[i] * factor, 1)
            taken[j], inclusions[j], end = i, inclusion, end + inclusion
            j += end > u + j or n - i <= k - j
            if j == k:
                break
    return places, probabilities


def pool_moments(const double[:, :] predictions not None):
    """Returns the means, and then the variances, of the candidates' terms and levels."""
    cdef Py_ssize_t i, n = predictions.shape[1]
    check_halves(predictions, n)
    cdef bint paired = predictions.shape[0] == 2
    cdef const double* x = &predictions[0, 0]
    cdef const double* y = &predictions[paired, 0]
    cdef double level = 0, term = 0, of_levels = 0, of_terms = 0, centre, gap
    with nogil:
        for i in range(n):
            level += x[i] + y[i]
        level /= 2 * n
        centre = level if paired else 0
        for i in range(n):
            term += (x[i] - centre) * (x[i] - centre) + (y[i] - centre) * (y[i] - centre)
            gap = (x[i] + y[i]) / 2 - level
            of_levels += gap * gap
        term /= n
        for i in range(n):
            gap = (x[i] - centre) * (x[i] - centre) + (y[i] - centre) * (y[i] - centre) - term
            of_terms += gap * gap
    # For pairs, the variance of all predictions is more precise than the mean square of the gaps.
    cdef double share = n / (2.0 * n - 1) if paired else 0.5
    return (share * term, level), (share * share * of_terms / (n - 1), of_levels / (n - 1))
