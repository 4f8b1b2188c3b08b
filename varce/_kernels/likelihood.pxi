# REML and ML, as a global search over the ratio between / within. See docs/methods/fitting.md.
#
# The search is in a position, log(1 + ratio * largest size): linear in the ratio near 0,
# logarithmic far from it, and the same in any unit of measurement.
# Uses: rows, state, outputs.

cdef extern from *:
    # In the position. Every term of the deviance bends over a distance of about 1.
    const double GRID_STEP "0.1"
    # The deviance only rises beyond both these ratios: the first as it is, and the second times
    # df / (K - 1) and the unweighted squares of the means over SSW.
    const double LEAST_BOUND "2.0"
    const double BOUND_FACTOR "4.0"
    const double POSITION_TOLERANCE "1e-18"

cdef enum:
    MOST_MINIMA = 16  # Two is the most that has been seen.

LIKELIHOOD_GRID_STEP = GRID_STEP


cdef struct Sample:
    const Row* rows
    Py_ssize_t count
    bint restricted
    double n_groups, n_obs, ss_within
    double df  # C, less 1 for REML.


cdef struct Weighted:
    # With u = 1 / (ratio + 1/n), the precision of a group's mean in units of 1 / within.
    double total  # Of u.
    double centre  # The weighted mean, relative to the first row's.
    double squares  # G, the weighted sum of squares about it.


cdef struct Optimum:
    double between, within, mean, standard_error, log_likelihood


cdef Sample sample_of(const State* state, bint restricted) noexcept nogil:
    cdef Sample s = Sample(
        state.rows.slots, state.rows.used, restricted, state.n_groups, state.n_obs, 0,
        state.n_obs - restricted,
    )
    cdef Py_ssize_t i
    for i in range(s.count):
        s.ss_within += s.rows[i].count * s.rows[i].squares
    return s


cdef inline double ratio_at(const Sample* s, double position) noexcept nogil:
    return expm1(position) / s.rows[s.count - 1].size


cdef inline double precision_of(const Row* row, double ratio) noexcept nogil:
    """A negative ratio stands for equal weights."""
    return 1 / (ratio + 1.0 / row.size) if ratio >= 0 else 1


cdef inline double spread_of(const Sample* s, Py_ssize_t i, double centre) noexcept nogil:
    return s.rows[i].dd + s.rows[i].count * ((s.rows[i].mean - s.rows[0].mean) - centre) ** 2


cdef Weighted weighted(const Sample* s, double ratio) noexcept nogil:
    cdef Weighted sums = Weighted(0, 0, 0)
    cdef double weight
    cdef Py_ssize_t i
    for i in range(s.count):
        weight = s.rows[i].count * precision_of(&s.rows[i], ratio)
        sums.total += weight
        sums.centre += weight / sums.total * ((s.rows[i].mean - s.rows[0].mean) - sums.centre)
    for i in range(s.count):
        sums.squares += precision_of(&s.rows[i], ratio) * spread_of(s, i, sums.centre)
    return sums


cdef double deviance_at(const Sample* s, double position) noexcept nogil:
    """Minus twice the log-likelihood, with `within` profiled out, less a constant."""
    cdef double ratio = ratio_at(s, position)
    cdef Weighted sums = weighted(s, ratio)
    cdef double value = s.df * log1p(sums.squares / s.ss_within)
    cdef Py_ssize_t i
    for i in range(s.count):
        value += s.rows[i].count * log1p(ratio * s.rows[i].size)
    return value + log(sums.total) if s.restricted else value


cdef bint rises_at(const Sample* s, double position) noexcept nogil:
    """The sign of the derivative in the ratio, taken times 1 + ratio so that nothing underflows."""
    cdef double u, ratio = ratio_at(s, position), slope = 0
    cdef Weighted sums = weighted(s, ratio)
    cdef double of_squares = s.df / (s.ss_within + sums.squares)
    cdef double of_mean = 1 / sums.total if s.restricted else 0
    cdef Py_ssize_t i
    for i in range(s.count):
        u = precision_of(&s.rows[i], ratio)
        slope += u * (1 + ratio) * (
            s.rows[i].count * (1 - u * of_mean) - u * spread_of(s, i, sums.centre) * of_squares
        )
    return slope >= 0


cdef double last_position(const Sample* s) noexcept nogil:
    cdef double spread = weighted(s, -1).squares / s.ss_within
    cdef double bound = BOUND_FACTOR * s.df / (s.n_groups - 1) * spread
    return log(max(bound, LEAST_BOUND)) + log1p(s.rows[s.count - 1].size)


cdef double bisect_minimum(const Sample* s, double low, double high) noexcept nogil:
    cdef double middle = (low + high) / 2
    while low < middle < high and high - low > POSITION_TOLERANCE:
        if rises_at(s, middle):
            high = middle
        else:
            low = middle
        middle = (low + high) / 2
    return middle


cdef Py_ssize_t find_minima(const Sample* s, double* found) noexcept nogil:
    """The position of every local minimum. Returns their number, or 0 for sums out of range."""
    cdef double top = last_position(s)
    if not isfinite(top):
        return 0
    cdef Py_ssize_t i, steps = <Py_ssize_t>ceil(top / GRID_STEP)
    cdef bint rises, rose = rises_at(s, 0)
    cdef Py_ssize_t count = rose
    found[0] = 0
    for i in range(steps):
        rises = rises_at(s, top * (i + 1) / steps)
        if rises and not rose:
            if count == MOST_MINIMA:
                return 0
            found[count] = bisect_minimum(s, top * i / steps, top * (i + 1) / steps)
            count += 1
        rose = rises
    return count


cdef struct Others:
    # Gives the sum over all groups but one. Subtracting from the total fails if one dominates.
    double largest, rest


cdef inline void count_in(Others* sums, double value, double count) noexcept nogil:
    sums.rest += min(value, sums.largest) + (count - 1) * value
    sums.largest = max(value, sums.largest)


cdef inline double all_but(Others sums, double value) noexcept nogil:
    return sums.rest + (sums.largest - value)


cdef double information(const Sample* s, double ratio, bint first, bint second) noexcept nogil:
    """tr(P A P B), where each of A and B is diag(1/n) for `within`, and otherwise the identity.

    P is the precision of the means times 1 + ratio, less its projection on the mean for REML.
    """
    cdef Others weights = Others(0, 0), seconds = Others(0, 0)
    cdef double u, a, b, trace = 0
    cdef Py_ssize_t i
    for i in range(s.count):
        u = precision_of(&s.rows[i], ratio) * (1 + ratio)
        count_in(&weights, u, s.rows[i].count)
        count_in(&seconds, u * u / (s.rows[i].size if second else 1), s.rows[i].count)
    for i in range(s.count):
        u = precision_of(&s.rows[i], ratio) * (1 + ratio)
        a, b = u * u / (s.rows[i].size if first else 1), 1.0 / (s.rows[i].size if second else 1)
        if s.restricted:
            b = b * all_but(weights, u) ** 2 + all_but(seconds, u * u * b)
            b /= all_but(weights, 0) ** 2
        trace += s.rows[i].count * a * b
    return trace


cdef double relative_error(const Sample* s, double ratio) noexcept nogil:
    """The standard error of `between` over the total, from the expected information."""
    cdef double on_within = information(s, ratio, True, True)
    on_within += (s.n_obs - s.n_groups) * (1 + ratio) * (1 + ratio)
    cdef double shared = information(s, ratio, False, True) ** 2 / on_within
    return sqrt(2 / (information(s, ratio, False, False) - shared))


cdef Optimum noiseless_optimum(const Sample* s) noexcept nogil:
    """The limit as `within` falls to 0, where the likelihood has no bound."""
    cdef Weighted sums = weighted(s, -1)
    cdef double df = s.n_groups - s.restricted, between = sums.squares / df
    return Optimum(between, 0, s.rows[0].mean + sums.centre, between * sqrt(2 / df), INFINITY)


cdef Optimum optimum_of(const Sample* s) noexcept nogil:
    """Its mean is relative to the pivot."""
    if s.ss_within == 0:
        return noiseless_optimum(s)
    cdef double[MOST_MINIMA] minima
    cdef double deviance, ratio = NAN, least = INFINITY
    cdef Py_ssize_t i
    for i in range(find_minima(s, minima)):
        deviance = deviance_at(s, minima[i])
        if deviance < least:
            least, ratio = deviance, ratio_at(s, minima[i])
    cdef Weighted sums = weighted(s, ratio)
    cdef double within = (s.ss_within + sums.squares) / s.df
    cdef double constant = s.df * (1 + log(2 * M_PI * s.ss_within / s.df))
    return Optimum(
        ratio * within, within, s.rows[0].mean + sums.centre,
        within * (1 + ratio) * relative_error(s, ratio), -0.5 * (constant + least),
    )


def likelihood_optima(rows, bint restricted, double[:, ::1] out not None):
    """Fill a line of `out` for each output with the fields of Optimum, or with NaN."""
    cdef Unpacked each = Unpacked(rows)
    cdef Optimum best
    cdef Sample sample
    cdef Py_ssize_t i
    if out.shape[0] != each.source.shape[0] or out.shape[1] * sizeof(double) != sizeof(Optimum):
        raise ValueError("the arrays differ in length")
    for i in range(out.shape[0]):
        best = Optimum(NAN, NAN, NAN, NAN, NAN)
        with nogil:
            if each.choose(i) == VARCE_OK:
                sample = sample_of(&each.state, restricted)
                best = optimum_of(&sample)
        memcpy(&out[i, 0], &best, sizeof(Optimum))
        PyErr_CheckSignals()


@final
cdef class Deviance:
    """One output's deviance, for the profile intervals."""

    cdef Unpacked output
    cdef Sample sample

    def __cinit__(self, rows, bint restricted):
        self.output = Unpacked(rows)
        if self.output.source.shape[0] != 1:
            raise ValueError("a deviance is that of one output")
        require(self.output.choose(0))
        self.sample = sample_of(&self.output.state, restricted)

    def at(self, const double[::1] positions not None):
        return [deviance_at(&self.sample, position) for position in positions]

    def last_position(self):
        return last_position(&self.sample)

    def minima(self):
        cdef double[MOST_MINIMA] found
        return [found[i] for i in range(find_minima(&self.sample, found))]

    def relative_error(self, double ratio):
        return relative_error(&self.sample, ratio)
