# The smoothed indicator and excess of a threshold. See docs/methods/tail.md.
# It uses no other kernel.

cdef extern from *:
    const double NORMAL_REACH "9.0"  # Standard deviations, beyond which a normal tail counts as 0.
    const double INVERSE_ROOT_TWO_PI "0.3989422804014327"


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
    cdef double gap, spread, z, above, density, skew
    with nogil:
        for i in range(n):
            gap, spread = centres[i] - threshold, spreads[i]
            if fabs(gap) >= NORMAL_REACH * spread:
                out[0, i], out[1, i] = gap > 0, max(gap, 0)
                continue
            z = gap / spread
            above, density = erfc(-z * M_SQRT1_2) / 2, INVERSE_ROOT_TWO_PI * exp(-z * z / 2)
            skew = cumulants[i] / spread / spread / spread / 6
            out[0, i] = above + skew * (z * z - 1) * density
            out[1, i] = gap * above + spread * density * (1 - skew * z)
    return np.asarray(out)
