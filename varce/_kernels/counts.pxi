# Quantiles of the Poisson, binomial and hypergeometric laws, at a mean cost that does not grow with
# their parameters. See "Draws that stay in step" in docs/methods/frugal.md.

cdef extern from *:
    const double SMALL_MEAN "16.0"  # Below it, counting up from 0 is the quickest way.
    const double FAR_TAIL "1e-6"  # Beyond it, a sum from 0 has too few digits left.
    # The expansion is within (SLACK + CUBIC_SLACK |z|^3) / sd of the quantile, while |z| < sd.
    const double SLACK "0.04"
    const double CUBIC_SLACK "0.03"

ctypedef double (*SpecialFunction)(double, int) noexcept nogil
cdef SpecialFunction scipy_ndtri = NULL


cdef int load_ndtri() except -1:
    """SciPy's is taken at run time, so that the build does not need SciPy."""
    global scipy_ndtri
    if scipy_ndtri == NULL:
        from scipy.special import cython_special
        scipy_ndtri = <SpecialFunction>PyCapsule_GetPointer(
            cython_special.__pyx_capi__["ndtri"], b"double (double, int __pyx_skip_dispatch)"
        )
    return 0


cdef inline double normal_quantile(double u) noexcept nogil:
    return scipy_ndtri(u, 0)


cdef struct Count:
    # A law on 0, 1, ... with P(k + 1) / P(k) = (a - da k) (b - db k) / ((k + 1) (c + db k)).
    double a, da, b, db, c
    double mean, variance, skew  # The last is the third cumulant over the variance.


cdef inline double step_up(const Count* law, double k) noexcept nogil:
    return (law.a - law.da * k) * (law.b - law.db * k) / ((k + 1) * (law.c + law.db * k))


cdef inline double step_down(const Count* law, double k) noexcept nogil:
    """Returns P(k - 1) / P(k)."""
    k -= 1
    return (k + 1) * (law.c + law.db * k) / ((law.a - law.da * k) * (law.b - law.db * k))


cdef double summed_quantile(const Count* law, double u) noexcept nogil:
    """Sums the probabilities outward from the mean, and then inward from the nearer tail."""
    cdef double tail = min(u, 1 - u), least = DBL_EPSILON * tail, total = 1
    cdef double low = floor(law.mean), high = low, at_low = 1, at_high = 1, term
    while low > 0:
        term = at_low * step_down(law, low)
        if term < least:
            break
        low, at_low, total = low - 1, term, total + term
    while True:
        term = at_high * step_up(law, high)
        if term < least:
            break
        high, at_high, total = high + 1, term, total + term
    tail *= total
    if u <= 0.5:
        while tail > at_low:
            tail, at_low, low = tail - at_low, at_low * step_up(law, low), low + 1
        return low
    while tail >= at_high:
        tail, at_high, high = tail - at_high, at_high * step_down(law, high), high - 1
    return high


cdef inline double expanded_quantile(const Count* law, double u) noexcept nogil:
    """Rounds a Cornish-Fisher expansion, unless its error could change the result."""
    cdef double z = normal_quantile(u), sd = sqrt(law.variance), whole = floor(law.mean)
    cdef double x = law.mean - whole + sd * z + law.skew * (z * z - 1) * (1.0 / 6) + 0.5
    cdef double k = floor(x), slack = SLACK + CUBIC_SLACK * fabs(z * z * z)
    if fabs(z) < sd and (0.5 - fabs(x - k - 0.5)) * sd > slack:
        return whole + k
    if slack < DBL_EPSILON * law.variance:  # The error is like that of rounding u.
        return whole + k
    return summed_quantile(law, u)


cdef inline double counted_quantile(double at_zero, double a, double da, double u) noexcept nogil:
    cdef double k = 0, term = at_zero
    while u > term:
        u, term, k = u - term, term * ((a - da * k) / (k + 1)), k + 1
    return k


cdef inline double poisson_quantile(double mean, double u) noexcept nogil:
    if mean < SMALL_MEAN and FAR_TAIL < 1 - u:
        return counted_quantile(exp(-mean), mean, 0, u)
    cdef Count law = Count(mean, 0, 1, 0, 1, mean, mean, 1)
    return expanded_quantile(&law, u) if mean >= SMALL_MEAN else summed_quantile(&law, u)


cdef double binomial_quantile(double n, double p, double u) noexcept nogil:
    if p > 0.5:
        return n - binomial_quantile(n, 1 - p, 1 - u)
    cdef double odds = p / (1 - p), mean = n * p
    if mean < SMALL_MEAN and FAR_TAIL < 1 - u:
        return counted_quantile(exp(n * log1p(-p)), n * odds, odds, u)
    cdef Count law = Count(n * odds, odds, 1, 0, 1, mean, mean * (1 - p), 1 - 2 * p)
    return expanded_quantile(&law, u) if mean >= SMALL_MEAN else summed_quantile(&law, u)


cdef double hypergeometric_quantile(double good, double bad, double n, double u) noexcept nogil:
    cdef double total = good + bad
    if good > bad:
        return n - hypergeometric_quantile(bad, good, n, 1 - u)
    if 2 * n > total:
        return good - hypergeometric_quantile(good, bad, total - n, 1 - u)
    if good == 0 or n == 0:
        return 0
    cdef Count law = Count(good, 1, n, 1, bad - n + 1, n * good / total, 0, 0)
    if law.mean < SMALL_MEAN:
        return summed_quantile(&law, u)
    law.variance = law.mean * bad / total * (total - n) / (total - 1)
    law.skew = (bad - good) / total * (total - 2 * n) / (total - 2)
    return expanded_quantile(&law, u)


def count_quantile(str law, double u, double a, double b=0, double c=0):
    """Returns the quantile that a draw takes for this uniform. The parameters must be valid."""
    load_ndtri()
    if law == "poisson":
        return poisson_quantile(a, u)
    return binomial_quantile(a, b, u) if law == "binomial" else hypergeometric_quantile(a, b, c, u)
