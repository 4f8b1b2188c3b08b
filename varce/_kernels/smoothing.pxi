# The smoothed indicator and excess of a threshold. See docs/methods/tail.md.

cdef extern from *:
    const double NORMAL_REACH "9.0"  # Standard deviations, beyond which a normal tail counts as 0.
    const double INVERSE_ROOT_TWO_PI "0.3989422804014327"
    enum:
        TAIL_LEVELS "3"  # Of noise.
        TAIL_TERMS "8"


cdef struct Smoothed:
    double probability, excess
    double probability_by_skew, excess_by_skew  # Their derivatives in the third cumulant.


cdef inline Smoothed smoothed(double gap, double spread) noexcept nogil:
    """Returns the tail of a normal variable whose mean lies so far above the threshold."""
    if fabs(gap) >= NORMAL_REACH * spread:
        return Smoothed(gap > 0, max(gap, 0), 0, 0)
    cdef double z = gap / spread
    cdef double above = erfc(-z * M_SQRT1_2) / 2, density = INVERSE_ROOT_TWO_PI * exp(-z * z / 2)
    cdef double skew = density / (6 * spread * spread)
    return Smoothed(above, gap * above + spread * density, skew * (z * z - 1) / spread, -skew * z)


def smoothed_tails(
    const double[::1] centres not None,
    const double[::1] spreads not None,
    const double[::1] cumulants not None,
    double threshold,
):
    """Returns P(x > threshold) and E[max(x - threshold, 0)] for each x, in two lines.

    x has that centre and spread, and is normal but for Edgeworth's term of its third cumulant.
    """
    cdef Py_ssize_t i, n = centres.shape[0]
    if spreads.shape[0] != n or cumulants.shape[0] != n:
        raise ValueError("the arrays differ in length")
    cdef double[:, ::1] out = np.empty((2, n))
    cdef Smoothed tail
    with nogil:
        for i in range(n):
            tail = smoothed(centres[i] - threshold, spreads[i])
            out[0, i] = tail.probability + cumulants[i] * tail.probability_by_skew
            out[1, i] = tail.excess + cumulants[i] * tail.excess_by_skew
    return np.asarray(out)


cdef struct Simulated:
    double weight, mean, noise, cumulant, prediction, residual


cdef void fill_tail_terms(
    const Simulated* own, double smoothing, const double* orders, double threshold, double* terms
) noexcept nogil:
    cdef Smoothed seen, expected
    cdef double added, weight, cumulant
    cdef const double* levels
    cdef int level, order
    memset(terms, 0, TAIL_TERMS * sizeof(double))
    for level in range(TAIL_LEVELS):
        added = smoothing + level * (smoothing + own.noise)
        seen = smoothed(own.mean - threshold, sqrt(added))
        expected = smoothed(own.prediction - threshold, sqrt(added + own.noise + own.residual))
        for order in range(2):
            levels = orders + TAIL_LEVELS * order
            weight = own.weight * levels[level]
            terms[1 + 2 * order] += weight * (seen.probability - expected.probability)
            terms[2 + 2 * order] += weight * (seen.excess - expected.excess)
            if level == 1:
                cumulant = own.weight * own.cumulant * (-1 - 3 * levels[1] - 6 * levels[2])
                terms[1 + 2 * order] += cumulant * seen.probability_by_skew
                terms[2 + 2 * order] += cumulant * seen.excess_by_skew
    expected = smoothed(own.prediction - threshold, sqrt(own.residual))
    terms[0], terms[5], terms[6] = 1, expected.probability, expected.excess
    terms[7] = own.weight * (own.mean > threshold)


def tail_products(
    const double[:, ::1] scenarios not None,
    double smoothing,
    const double[:, ::1] orders not None,
    const double[::1] thresholds not None,
):
    """Returns, for each threshold, the sums of the products of the scenarios' terms.

    A scenario's row is a `Simulated`, and an order's row has the weights of the levels. The terms
    are 1, the corrections by order and figure, the predicted figures, and the raw indicator.
    """
    if scenarios.shape[1] * sizeof(double) != sizeof(Simulated):
        raise ValueError("each scenario needs six numbers")
    if (orders.shape[0], orders.shape[1]) != (2, TAIL_LEVELS):
        raise ValueError("each of two orders needs a weight for three levels")
    cdef double[:, :, ::1] out = np.zeros((thresholds.shape[0], TAIL_TERMS, TAIL_TERMS))
    cdef double terms[TAIL_TERMS]
    cdef double* sums
    cdef Py_ssize_t node, i, a, b
    with nogil:
        for node in range(thresholds.shape[0]):
            sums = &out[node, 0, 0]
            for i in range(scenarios.shape[0]):
                fill_tail_terms(
                    <const Simulated*>&scenarios[i, 0], smoothing, &orders[0, 0], thresholds[node],
                    terms,
                )
                for a in range(TAIL_TERMS):
                    for b in range(TAIL_TERMS):
                        sums[TAIL_TERMS * a + b] += terms[a] * terms[b]
    return np.asarray(out)
